"""The public lag models. Each lists its arguments in full, so that help and editors show them."""

from collections.abc import Sequence
from typing import Any

from .._types import Seed
from ..inputs._priors import Priors
from ..inputs.options._panel import Panel
from ..inputs.weights._matrix import MAX_FACTOR_GB
from ..methods._settings import SD_ERROR, check_spreg_method
from ._bayesian import BayesianModel
from ._docstrings import shared_docstring
from ._lag_model import LagModel
from ._selection_model import SelectionModel


@shared_docstring
class VB_Lag_MAR(LagModel, BayesianModel):
    """Spatial lag model whose responses are missing at random, by variational Bayes.

    The model is y = rho W y + X beta + e, with normal errors e. `slx_lags` makes it the spatial
    Durbin model. A covariate's effect on the response is in `impacts`, and is not its coefficient.

    Parameters
    ----------
    [data]
    method : {"hvb", "exact", "hmc"}, default "hvb"
        Quadrature with the missing values integrated out, the same more finely, or NUTS.
    [impacts]
    [output]
    [bounds]
    [nugget]
    [counts]
    [se]
    [transform]
    [panel]
    [random]
    [no unit]
    [no omit]
    [options]
    [tuning]
    [others]

    Attributes
    ----------
    [results]
    [lag results]
    [posterior]

    Examples
    --------
    >>> from pysal_semvb import VB_Lag_MAR, datasets
    >>> gdf, w = datasets.load_boston()
    >>> VB_Lag_MAR(gdf["median"], gdf[["RM", "LSTAT"]], w, seed=0).impacts.shape
    (6, 5)
    """

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        regimes: Any = None,
        method: str = "hvb",
        epsilon: float = 1e-7,
        spat_impacts: Any = "full",
        vm: bool = False,
        spat_diag: bool = True,
        name_y: str | None = None,
        name_x: Sequence[str] | None = None,
        name_w: str | None = None,
        name_ds: str | None = None,
        latex: bool = False,
        *,
        priors: Priors | None = None,
        bounds: Any = None,
        nugget: Any = False,
        nugget_x: Any = None,
        family: str = "normal",
        exposure: Any = None,
        totals: Any = None,
        se: Any = None,
        transform: str | None = None,
        panel: Panel | None = None,
        unit: Any = None,
        random: Any = None,
        structure: str = "sar",
        missing_x: str = "raise",
        seed: Seed = None,
        level: float = 0.95,
        sd_error: float = SD_ERROR,
        missing_values: Any = None,
        align: str = "auto",
        progress: bool | None = None,
        n_threads: int | None = None,
        max_factor_gb: float = MAX_FACTOR_GB,
        tol: float | None = None,
        max_iter: int | None = None,
        **others: Any,
    ) -> None:
        self._construct("MAR", locals())


@shared_docstring
class VB_Lag_MNAR(LagModel, SelectionModel):
    """Spatial lag model whose responses are missing not at random, by variational Bayes.

    It is the model of `VB_Lag_MAR`, with the selection model of `VB_Error_MNAR`.

    Parameters
    ----------
    [data]
    method : {"hvb", "hmc"}, default "hvb"
        Expectation propagation with quadrature, or NUTS.
    [impacts]
    [output]
    [selection]
    [bounds]
    [nugget]
    [no counts]
    [se]
    [transform]
    [panel]
    [random]
    [no unit]
    [no omit]
    [options]
    [tuning]
    n_sweeps : int, optional
        Accepted, so that older programs run. It changes nothing.
    [others]

    Attributes
    ----------
    [results]
    [lag results]
    [posterior]
    [psi]
    """

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        regimes: Any = None,
        method: str = "hvb",
        epsilon: float = 1e-7,
        spat_impacts: Any = "full",
        vm: bool = False,
        spat_diag: bool = True,
        name_y: str | None = None,
        name_x: Sequence[str] | None = None,
        name_w: str | None = None,
        name_ds: str | None = None,
        latex: bool = False,
        *,
        x_miss: Any = None,
        name_x_miss: Sequence[str] | None = None,
        psi_y: float | None = None,
        spatial_selection: bool = False,
        priors: Priors | None = None,
        bounds: Any = None,
        nugget: Any = False,
        nugget_x: Any = None,
        family: str = "normal",
        exposure: Any = None,
        totals: Any = None,
        se: Any = None,
        transform: str | None = None,
        panel: Panel | None = None,
        unit: Any = None,
        random: Any = None,
        structure: str = "sar",
        missing_x: str = "raise",
        seed: Seed = None,
        level: float = 0.95,
        sd_error: float = SD_ERROR,
        missing_values: Any = None,
        align: str = "auto",
        progress: bool | None = None,
        n_threads: int | None = None,
        max_factor_gb: float = MAX_FACTOR_GB,
        tol: float | None = None,
        max_iter: int | None = None,
        n_sweeps: int | None = None,
        **others: Any,
    ) -> None:
        self._construct("MNAR", locals())


@shared_docstring
class ML_Lag_MAR(LagModel):
    """Spatial lag model whose responses are missing at random, by marginal maximum likelihood.

    On complete data its estimates and standard errors equal those of ``spreg.ML_Lag``. With gaps,
    standard errors come from the observed information. The impacts' intervals, and `impute`, draw
    the parameters from their asymptotic normal distribution.

    Parameters
    ----------
    [data]
    method : {"full", "LU", "ord"}, default "full"
        Accepted so that calls written for spreg run. All give the same fit.
    [impacts]
    [output]
    bounds : None
        Only the VB classes can use bounds.
    [nugget]
    [no counts]
    [se]
    [transform]
    [panel]
    [random]
    [no unit]
    [no omit]
    [options]
    [others]

    Attributes
    ----------
    [results]
    [lag results]
    """

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        regimes: Any = None,
        method: str = "full",
        epsilon: float = 1e-7,
        spat_impacts: Any = "full",
        vm: bool = False,
        spat_diag: bool = True,
        name_y: str | None = None,
        name_x: Sequence[str] | None = None,
        name_w: str | None = None,
        name_ds: str | None = None,
        latex: bool = False,
        *,
        bounds: Any = None,
        nugget: Any = False,
        nugget_x: Any = None,
        family: str = "normal",
        exposure: Any = None,
        totals: Any = None,
        se: Any = None,
        transform: str | None = None,
        panel: Panel | None = None,
        unit: Any = None,
        random: Any = None,
        structure: str = "sar",
        missing_x: str = "raise",
        seed: Seed = None,
        level: float = 0.95,
        sd_error: float = SD_ERROR,
        missing_values: Any = None,
        align: str = "auto",
        progress: bool | None = None,
        n_threads: int | None = None,
        max_factor_gb: float = MAX_FACTOR_GB,
        **others: Any,
    ) -> None:
        check_spreg_method(method)
        self._construct("ML", locals() | {"method": "ml"})
