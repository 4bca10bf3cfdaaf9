"""Export of posterior draws to ArviZ."""

from collections.abc import Sequence
from typing import Any

from .._optional import require
from .._types import Array


def to_arviz(draws: Array, names: Sequence[str], k: int) -> Any:
    """Package draws, as chain by draw by parameter, with named coordinates."""
    arviz = require("arviz", "plot", "to_arviz()")
    posterior = {"beta": draws[..., :k], "lambda": draws[..., k], "sigma2": draws[..., k + 1]}
    coords, dims = {"coefficient": list(names[:k])}, {"beta": ["coefficient"]}
    if len(names) > k + 2:
        posterior["psi"] = draws[..., k + 2 :]
        coords["selection"], dims["psi"] = list(names[k + 2 :]), ["selection"]
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior, coords=coords, dims=dims)
    return arviz.from_dict({"posterior": posterior}, coords=coords, dims=dims)
