"""The public error models. Each lists its arguments in full, so that help and editors show them."""

from collections.abc import Sequence
from typing import Any

from .._types import Seed
from ..inputs._priors import Priors
from ..inputs.options._panel import Panel
from ..inputs.weights._matrix import MAX_FACTOR_GB
from ..methods._settings import SD_ERROR, check_spreg_method
from ._bayesian import BayesianModel
from ._docstrings import shared_docstring
from ._error_model import ErrorModel
from ._selection_model import SelectionModel


@shared_docstring
class VB_Error_MAR(ErrorModel, BayesianModel):
    """Spatial error model whose responses are missing at random, by variational Bayes.

    The model is y = X beta + u, with u = lambda W u + e and normal errors e. Whether a response is
    missing may depend on anything observed, but not on its own value. A complete y is valid.

    Parameters
    ----------
    [data]
    method : {"hvb", "exact", "hmc", "hvb-nob", "hvb-g", "jvb"}, default "hvb"
        Quadrature with the missing values integrated out, the same more finely, NUTS, or one of
        the source paper's algorithms. "jvb" is badly biased when much is missing.
    [output]
    [bounds]
    [nugget]
    [counts]
    [se]
    [transform]
    [panel]
    [unit]
    [random]
    [structure]
    [omit]
    [options]
    [tuning]
    [paper tuning]
    [others]

    Attributes
    ----------
    [results]
    [error results]
    [posterior]

    Examples
    --------
    >>> from pysal_semvb import VB_Error_MAR, datasets
    >>> gdf, w = datasets.load_boston()
    >>> VB_Error_MAR(gdf["median"], gdf[["RM", "LSTAT"]], w, seed=0).n_missing
    17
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
        vm: bool = False,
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
        n_factors: int | None = None,
        block_size: int | None = None,
        n_sweeps: int | None = None,
        **others: Any,
    ) -> None:
        self._construct("MAR", locals())


@shared_docstring
class VB_Error_MNAR(ErrorModel, SelectionModel):
    """Spatial error model whose responses are missing not at random, by variational Bayes.

    To the model of `VB_Error_MAR` it adds a logistic one for whether a response is missing, with
    log-odds ``psi_0 + x_miss psi_x + psi_y y``. A positive psi_y means that high values go missing.
    A gap with `bounds` was censored, not withheld, so that model counts it as given.

    Parameters
    ----------
    [data]
    method : {"hvb", "hmc", "hvb-nob", "hvb-allb", "hvb-3b", "jvb"}, default "hvb"
        Expectation propagation with quadrature, NUTS, or one of the source paper's algorithms.
        "jvb" is badly biased when much is missing.
    [output]
    [selection]
    [bounds]
    [nugget]
    [no counts]
    [se]
    [transform]
    [panel]
    [unit]
    [random]
    [structure]
    [omit]
    [options]
    [tuning]
    [paper tuning]
    n_blocks : int, optional
        Blocks that "hvb-3b" updates in each sweep; 3 by default.
    [others]

    Attributes
    ----------
    [results]
    [error results]
    [posterior]
    [psi]

    Examples
    --------
    >>> from pysal_semvb import VB_Error_MNAR, datasets
    >>> gdf, w = datasets.simulate(625, mechanism="MNAR", seed=0)
    >>> VB_Error_MNAR(gdf["y"], gdf.filter(like="x"), w, x_miss=["x1"], seed=0).psi.shape
    (3, 1)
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
        vm: bool = False,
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
        n_factors: int | None = None,
        block_size: int | None = None,
        n_sweeps: int | None = None,
        n_blocks: int | None = None,
        **others: Any,
    ) -> None:
        self._construct("MNAR", locals())


@shared_docstring
class ML_Error_MAR(ErrorModel):
    """Spatial error model whose responses are missing at random, by marginal maximum likelihood.

    It maximises the likelihood of the observed responses (Suesse 2018), and on complete data equals
    ``spreg.ML_Error``. With gaps, standard errors come from the observed information. `impute`
    draws the parameters from their asymptotic normal distribution.

    Parameters
    ----------
    [data]
    [output]
    method : {"full", "LU", "ord"}, optional
        Accepted, by keyword, so that calls written for spreg run. All give the same fit.
    bounds : None
        Only the VB classes can use bounds.
    [nugget]
    [no counts]
    [se]
    [transform]
    [panel]
    [unit]
    [random]
    [structure]
    [omit]
    [options]
    [others]

    Attributes
    ----------
    [results]
    [error results]
    """

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        regimes: Any = None,
        epsilon: float = 1e-7,
        vm: bool = False,
        name_y: str | None = None,
        name_x: Sequence[str] | None = None,
        name_w: str | None = None,
        name_ds: str | None = None,
        latex: bool = False,
        *,
        method: str | None = None,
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
        check_spreg_method(method, epsilon)
        self._construct("ML", locals() | {"method": "ml"})
