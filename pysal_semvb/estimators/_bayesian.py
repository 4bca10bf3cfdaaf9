"""What the Bayesian estimators add to a fitted model: the posterior, its draws and its plots."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Seed
from ..inputs._messages import check_count, check_names
from ..record._posterior import Chains
from ..report import _arviz, _plots
from ..results._joint_draws import JointDraws
from ._base import FittedModel

CHAINS = 4
# ArviZ gets as many draws of the gaps as have this many values over all the units, which is some
# seconds' work, but at least the 20 of a multiple imputation.
GAP_VALUES, FEWEST_DRAWS = 5e6, 20


class BayesianModel(FittedModel):
    """Private base of the Bayesian estimators."""

    def _set_attributes(self) -> None:
        super()._set_attributes()
        self.posterior = self._estimates.table.copy()
        self.n_iter, self.acceptance = len(self._fit.path), self._fit.acceptance
        self.diagnostics = dict(self._fit.diagnostics)

    @cached_property
    def trace(self) -> pd.DataFrame:
        """The estimates by iteration, in natural units, with the ELBO where it exists."""
        trace = self._frame(self._fit.path)
        trace.index = pd.RangeIndex(1, len(trace) + 1, name="iteration")
        if self._fit.elbo is not None:
            trace["elbo"] = self._fit.elbo
        return trace

    def _frame(self, thetas: Array) -> pd.DataFrame:
        names = list(self._parameters.layout.names)
        return pd.DataFrame(self._parameters.natural(thetas), columns=names)

    def sample(self, size: int, seed: Seed = None) -> pd.DataFrame:
        """Draw parameters from the posterior.

        Parameters
        ----------
        size : int
            Number of draws. Under ``method="hmc"`` they come from the stored chains, and repeat
            once those are used up.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.

        Returns
        -------
        pandas.DataFrame
            A row for each draw, and a column for each row of `posterior`, in natural units.
        """
        check_count("size", size)
        return self._frame(self._fit.posterior.draw(size, np.random.default_rng(seed)))

    def to_arviz(self, size: int = 4000, seed: Seed = None) -> Any:
        """Export the posterior, the response and draws of its gaps to ArviZ.

        Parameters
        ----------
        size : int, default 4000
            Number of independent draws, dealt into four chains. R-hat and ESS of such draws say
            nothing about the fit. ``method="hmc"`` exports its own chains, whole, instead.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses; its ``to_netcdf`` keeps it in one file. The
            posterior group holds ``beta`` by ``coefficient``, ``lambda`` or ``rho``, ``sigma2``,
            any ``nugget``, ``phi``, ``skew`` and ``tail`` and, under MNAR, ``psi`` by
            ``selection``. A fixed `psi_y` is left out. ``observed_data["y"]`` has every ``unit``,
            with NaN at the gaps, and ``posterior_predictive["y"]`` has draws of the gaps, in y's
            units. Each goes with the parameters of its chain and draw; under "hmc" they are
            numbered after the chains' own. Maps of over 1,250 units get fewer than 4,000 of them.
        """
        posterior = self._fit.posterior
        problem = self._recipe.problem
        rng = np.random.default_rng(seed)
        if isinstance(posterior, Chains):
            thetas = posterior.draws
        else:
            each = -(-check_count("size", size, least=16) // CHAINS)
            thetas = posterior.draw(CHAINS * each, rng).reshape(CHAINS, each, -1)

        (chains, length), y = thetas.shape[:2], pd.Series(problem.response, problem.index)
        count = min(int(max(GAP_VALUES / len(y), FEWEST_DRAWS)) // chains, length)
        joint, gaps = JointDraws(self._solution()).kept(chains * count, rng, y.isna().to_numpy())
        first_draw = length if isinstance(posterior, Chains) else 0
        if not first_draw:
            thetas[:, :count] = joint.reshape(chains, count, -1)
        draws, gaps = self._parameters.natural(thetas), gaps.reshape(chains, count, gaps.shape[1])
        return _arviz.to_arviz(draws, self._parameters.layout, y, gaps, first_draw)

    def plot_posterior(
        self, parameters: Sequence[str] | None = None, *, ax: Any = None, label: str | None = None
    ) -> Array:
        """Plot marginal posterior densities.

        Parameters
        ----------
        parameters : list of str, optional
            Rows of `posterior` to show; all by default.
        ax : matplotlib axes, optional
            One for each parameter. Pass those of an earlier call to overlay several fits.
        label : str, optional
            This fit's name in the legend; its mechanism and method by default.

        Returns
        -------
        numpy.ndarray
            The axes.
        """
        draws = self.sample(20_000, seed=0)
        label = f"{self._recipe.settings.kind}, {self.method}" if label is None else label
        return _plots.densities(draws[check_names(parameters, list(draws))], label, ax)

    def plot_convergence(self, parameters: Sequence[str] | None = None, *, ax: Any = None) -> Array:
        """Plot the estimates, and the ELBO where it exists, by iteration.

        Parameters
        ----------
        parameters : list of str, optional
            Columns of `trace` to show; all by default.
        ax : matplotlib axes, optional
            One for each column; a new figure by default.

        Returns
        -------
        numpy.ndarray
            The axes.
        """
        trace = self.trace[check_names(parameters, list(self.trace))]
        return _plots.traces(trace, self._estimates.table, ax)
