"""What the error models add to a fitted model: the attributes of spreg's `ML_Error`."""

import numpy as np

from ..results._solution import Solution
from ..terms._process_kind import ERROR
from ._base import FittedModel


class ErrorModel(FittedModel):
    """Private base of the error models."""

    _process, _with_lags = ERROR, " WITH SLX"

    def _set_process_attributes(self, solution: Solution) -> None:
        layout, mean = self._parameters.layout, self._estimates.mean
        self.lam, self.sig2 = float(mean[layout.t]), np.array([[mean[layout.log_sigma2]]])
        pair = [layout.t, layout.log_sigma2]
        self.vm1 = self._estimates.covariance[np.ix_(pair, pair)]
        whole = solution.problem.whole
        omitted = whole.design.omitted[:, None]
        trend = np.where(omitted, 0, whole.design.values @ self.betas[layout.beta])
        trend += solution.random_part()
        self.predy = solution.expected(np.where(omitted, np.nan, trend))
        self.u, errors = self.y - self.predy, solution.on_process_scale() - trend
        filtered = errors - self.lam * whole.lag(errors)
        self.e_filtered = np.where(np.isnan(self.u), np.nan, filtered[: self.n])
