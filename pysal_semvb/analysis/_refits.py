"""Runs many refits of one model, in parallel if asked, with results that do not depend on how."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from .._warnings import SemvbWarning, emit
from ..estimators._base import FittedModel

Result = TypeVar("Result")


def check_model(model: Any) -> None:
    """Raise unless this is one of the package's fitted models."""
    if not isinstance(model, FittedModel):
        raise TypeError(
            "model must be a fitted VB_Error_MAR, VB_Error_MNAR or ML_Error_MAR, "
            f"not {type(model).__name__}."
        )


def run_refits(
    refit: Callable[..., tuple[Result, list[SemvbWarning]]],
    cases: Mapping[str, tuple[Any, ...]],
    rng: np.random.Generator,
    n_jobs: int | None,
) -> list[Result]:
    """Call ``refit(*case, seed)`` for each case, and raise the workers' warnings here."""
    from joblib import Parallel, delayed

    seeds = rng.integers(2**63, size=len(cases)).tolist()
    outcomes = Parallel(n_jobs)(
        delayed(refit)(*case, seed) for case, seed in zip(cases.values(), seeds, strict=True)
    )
    affected: dict[tuple[type[SemvbWarning], str], list[str]] = {}
    for label, (_, found) in zip(cases, outcomes, strict=True):
        for warning in found:
            affected.setdefault((type(warning), str(warning)), []).append(label)
    emit(kind(f"At {', '.join(labels)}: {text}") for (kind, text), labels in affected.items())
    return [result for result, _ in outcomes]
