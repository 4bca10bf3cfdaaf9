"""Answers keywords that users bring from spreg's regime classes, and from models of counts."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..inputs._messages import near_match
from ..inputs.formulas._foreign import OFFSET

# For each of spreg's keywords, the value that asks for what these models do.
AS_HERE: dict[str, str | bool] = {
    "constant_regi": "many",
    "cols2regi": "all",
    "regime_err_sep": False,
    "regime_lag_sep": False,
}
OF_SELECTION = ("x_miss", "name_x_miss", "psi_y", "spatial_selection")


def check_other_keywords(model: str, others: Mapping[str, Any], known: Iterable[str]) -> None:
    """Raise for any keyword beyond the `known` ones, unless it asks for what is done anyway."""
    for name, value in others.items():
        if name not in AS_HERE:
            hint = f" {OFFSET}" if name == "offset" else near_match(name, known)
            if name in OF_SELECTION:
                hint = " Only the MNAR classes have a selection model."
            raise TypeError(f"{model} got an unexpected keyword argument {name!r}.{hint}")
        every_column = name == "cols2regi" and np.ndim(value) == 1 and all(value)
        if not (every_column or np.array_equal(value, AS_HERE[name])):
            raise TypeError(
                f"{name}={value!r} is not offered. Each regime has its own constant and its own "
                "coefficient for every column, and all share the spatial parameter and the "
                f"variance, as with {name}={AS_HERE[name]!r}. For only some coefficients to "
                'differ, write interactions in a formula, such as "y ~ a + C(zone):b".'
            )
