"""Pickles carry a fit between processes of one version, and say which."""

import pickle
import sys
from typing import Any, Self

STAMP = "pickled_by"


def _version() -> str:
    return str(sys.modules[__package__].__version__)


class Stamped:
    """Its pickle is refused by any other version, before any of its private parts is read."""

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, str]]:
        return (), {STAMP: _version()}

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        if not arguments and not options:  # As in the pickles that had no stamp.
            found = f"{cls.__name__} got no data, as when it was pickled by 0.3.0 or earlier"
        elif options.get(STAMP, _version()) != _version():
            found = f"This {cls.__name__} was pickled by pysal_semvb {options[STAMP]}"
        else:
            return super().__new__(cls)
        raise pickle.UnpicklingError(
            f"{found}, and this is pysal_semvb {_version()}. A pickle works only in the version "
            "that made it. Fit the model again, or open it there and save its DataFrames or "
            "to_arviz()."
        )
