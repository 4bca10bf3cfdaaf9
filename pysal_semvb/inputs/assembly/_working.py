"""The order and the scale in which the algorithms work.

The working response is the residual from a least-squares trend, with unit variance, and each
design is orthonormal. So every entry of theta is of order one whatever the data's units.
"""

from functools import cached_property

import numpy as np

from ...likelihoods._transform import FirstShape
from ...likelihoods.counts._bands import CountBands
from ...linalg._rows import orthonormal
from ...terms._process import LagProcess, Process, Trend
from .._priors import Priors, stated_for
from .._problem import SHAPE_NAMES, Problem
from ._rough import first_shape, stand_in, without_wild_estimates
from ._unit_means import unit_means_of

# The offset that stands for no exposure, at which only a count of zero is possible.
NO_EXPOSURE = -200.0
# The default prior sd of a learned curve's skew and log tail.
SHAPE_SD = 1.0


class WorkingData:
    """A problem, with a panel's absent cells among its rows, in the working `order`.

    The first `n_free` rows are gaps of which nothing is known, then come the other gaps, and then
    the observed rows. The trend is fitted to the `fitted` ones, whose responses on the scale of the
    model are `y`. For counts those are stand-ins, and under a learned curve the `first_shape`'s.
    """

    def __init__(self, problem: Problem, priors: Priors) -> None:
        self.problem, self.priors = problem.whole, priors
        self._arrange(self.problem)
        self.unit_means = unit_means_of(self.problem, self.order, self.fitted)
        x, self.to_raw = self.problem.design.standardised()
        self.x, self.basis = orthonormal(self.problem.within(x)[self.order], self.fitted)
        self._transform(self.problem)
        self._fit_trend(self.problem)

    def _arrange(self, problem: Problem) -> None:
        missing, local_order = problem.missing, problem.local_order
        is_normal = problem.counts is None
        partly_known = missing & (problem.bounded if is_normal else problem.informative)
        # Rows with near positions are near on the map.
        self.position = np.argsort((partly_known + 2 * ~missing)[local_order], kind="stable")
        self.order = local_order[self.position]
        self.n_gaps, self.n_free = int(missing.sum()), int((missing & ~partly_known).sum())
        self.fitted = slice(self.n_gaps if is_normal else self.n_free, None)

    def _transform(self, problem: Problem) -> None:
        self.recorded, self.curve = problem.y[self.order[self.fitted]], problem.curve
        self.first_shape: FirstShape | None = None
        if problem.counts is not None:
            self.y_centre, self.y = stand_in(self.bands, self.x, self.fitted, self.unit_means)
            self.y_sd = 1.0
            return
        if self.curve is not None and self.curve.is_learned:
            prior, x = np.transpose(self.shape_priors), self.x[self.fitted]
            self.first_shape = first_shape(self.curve, self.recorded, x, prior, self.unit_means)
            self.curve = self.curve.shaped(*self.first_shape.shape)
        self.y = self.recorded if self.curve is None else self.curve(self.recorded)
        if problem.se is not None:
            se = problem.se[self.order[self.fitted]]
            slopes = 1.0 if self.curve is None else self.curve.slopes_for_errors(self.recorded, se)
            self.y = without_wild_estimates(self.y, se * slopes)
        self.y_centre, self.y_sd = float(self.y.mean()), float(self.y.std())

    def _fit_trend(self, problem: Problem) -> None:
        """Set the working `sd`, the (n,) `trend`, and the `residuals` from it in those sd."""
        x, fitted, (centre, levels) = (
            self.x,
            self.fitted,
            self.unit_means.origin(self.y, self.y_centre),
        )
        y = self.y - levels[fitted] - centre
        self.least_squares = y @ x[fitted] / len(y)
        places = self.order if problem.strata is None else np.arange(len(problem.strata.ids))
        self.w = problem.weights.matrix[places][:, places].sorted_indices()
        self.w.data /= problem.weights.radius
        self.process = LagProcess if problem.process.lags_y else Process
        linear = x @ self.least_squares
        further = self.process.spillovers(x, fitted, linear, self.w)
        spillover = further @ (self.unit_means.within(y) @ further[fitted] / len(y))
        explained = linear + spillover
        residuals = y - explained[fitted]
        self.sd = sd = float(residuals.std()) if problem.counts is None else 1.0
        self.residuals = residuals / sd
        self.trend = (centre + levels) * ~problem.design.omitted[self.order] + explained
        self.centred_trend = explained + (levels + (centre - self.y_centre))
        self.parts_of_trend = Trend(x, fitted, centre / sd, linear / sd, spillover / sd, further)

    @property
    def shape_priors(self) -> list[tuple[float, float]]:
        """The mean and sd of a learned curve's skew, and those of its log tail."""
        fields = zip(("skew", "log_tail"), SHAPE_NAMES, strict=True)
        return [
            stated_for(self.priors, key, [name]).get(0, (0.0, SHAPE_SD)) for key, name in fields
        ]

    @cached_property
    def bands(self) -> CountBands:
        """What is known of the counts, for y on the link's own scale."""
        problem, order = self.problem, self.order
        assert problem.counts is not None
        exposure = np.where(problem.recordable, problem.counts.exposure, 0.0)[order]
        low, high, group, sums = problem.count_bands
        # A limit that a total implies would count twice beside it. One at twice that distance does
        # not, and still keeps EP from running off along a long tail.
        least, most = problem.count_limits
        loose = least, np.minimum(most, 2 * high - least + 1)
        low, high = np.where(group < 0, (low, high), loose)
        size, offset = np.full(len(order), np.inf), np.full(len(order), NO_EXPOSURE)
        np.log(exposure, out=offset, where=exposure > 0)
        if problem.counts.family == "binomial":
            size, offset = exposure, np.zeros(len(order))
        return CountBands(size, offset, low[order], high[order], group[order], sums)
