"""The package's warning classes, and how they reach the user."""

import inspect
import warnings
from collections.abc import Iterable


class SemvbWarning(UserWarning):
    """Base class of every warning that the package raises."""


class InputWarning(SemvbWarning):
    """The data were accepted, but may not mean what was intended."""


class ConvergenceWarning(SemvbWarning):
    """The algorithm did not converge, so its results are unreliable."""


class ApproximationWarning(SemvbWarning):
    """The variational approximation is far from the true posterior."""


class BoundaryWarning(SemvbWarning):
    """Lambda, or rho, crowds an end of its range."""


class IdentificationWarning(SemvbWarning):
    """The data say little of something that the results rest on, such as psi_y or a tail."""


def emit(found: Iterable[SemvbWarning]) -> None:
    """Raise each warning, pointing at the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pysal_semvb."):
        level, frame = level + 1, frame.f_back
    for warning in found:
        warnings.warn(warning, stacklevel=level)
