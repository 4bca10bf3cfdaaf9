"""Imports of optional packages, with errors that name the install command."""

import logging
import sys
import warnings
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, which the package's `extra` installs."""
    try:
        if sys.modules.get(module) is not None:
            return import_module(module)
        with warnings.catch_warnings():
            # ArviZ 0.23 announces its next major version on import, and we support both.
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            return import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module.partition(".")[0]}. Run: pip install "pysal_semvb[{extra}]"'
        ) from error


@cache
def has_cholmod() -> bool:
    """Load cvxopt's CHOLMOD if it is installed, and tell whether it works."""
    if find_spec("cvxopt") is None:
        return False
    try:
        import_module("cvxopt.cholmod")
    except (ImportError, OSError, ValueError) as error:  # ValueError: built for another NumPy.
        # The results are the same without it, so this is no warning about any fit.
        logging.getLogger("pysal_semvb").warning(
            "cvxopt is installed but does not import (%s), so large maps will factorise more "
            "slowly. Run: pip install --force-reinstall cvxopt",
            error,
        )
        return False
    return True
