"""Finds covariates that predict perfectly whether some responses are missing."""

import numpy as np

from ..._types import Array
from ..._warnings import IdentificationWarning
from ...linalg._logistic import logistic_mode
from .._messages import listing
from .._problem import Design

# With next to no prior, a separating coefficient has next to no curvature. Per sd of its column,
# any other has a standard error far below this.
FLAT_PRIOR_SD, UNBOUNDED_SD = 1e5, 30.0
# Log-odds beyond which an outcome counts as certain.
CERTAIN = 15.0
# In log-odds between the two values of a separating dummy, as Gelman, Jakulin, Pittau and Su (2008)
# advise. A wider prior would decide the fit, psi_y included.
DUMMY_PRIOR_SD = 2.5


def find_separation(
    design: Design, absent: Array, counted: Array
) -> tuple[Array, list[IdentificationWarning]]:
    """Return each standardised column's widest useful prior sd, and a warning if any separates."""
    x, sign, size = (
        design.standardised()[0][counted],
        np.where(absent, 1.0, -1.0)[counted],
        len(design.names),
    )
    mode, root = logistic_mode(x, 0.0, sign, np.eye(size) / FLAT_PRIOR_SD, np.zeros(size))
    columns = np.flatnonzero(
        (np.linalg.norm(root, axis=1) > UNBOUNDED_SD) & (design.constants == 0)
    )
    widest, n_certain = np.full(size, np.inf), int((sign * (x @ mode) > CERTAIN).sum())
    if not (len(columns) and n_certain):
        return widest, []
    dummies = [column for column in columns if len(np.unique(x[:, column])) == 2]
    widest[dummies] = DUMMY_PRIOR_SD / np.ptp(x[:, dummies], axis=0)
    tightened = f" For a dummy, the default prior's sd is now {DUMMY_PRIOR_SD} log-odds."
    warning = IdentificationWarning(
        f"The selection model separates: for {n_certain} of {len(x)} units, whether the response "
        f"is missing follows perfectly from {listing(np.array(design.names)[columns])}. So only "
        f"the prior bounds those coefficients.{tightened * bool(dummies)} Leave them out of "
        "x_miss, or merge rare levels."
    )
    return widest, [warning]
