"""Imports of optional packages, with errors that name the install command."""

import sys
import warnings
from importlib import import_module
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
