"""The stars that a table of models can put after its estimates."""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..linalg._threads import single_threaded_blas
from ..results._impacts import impacts_of
from ..results._solution import Solution
from ..results._state import Findings

# An estimate gets a star for each of these that its two-sided probability is under.
THRESHOLDS = (0.05, 0.01, 0.001)
LEGEND = "Stars (*, **, ***)", f"p < {', '.join(map(str, THRESHOLDS))}"


def stars_of_parameters(fitted: Findings) -> Array:
    """Return each one's number of stars, by the probability that the summary prints."""
    layout, probabilities = fitted.layout, fitted.estimates.tests["prob"].to_numpy()
    counts = (probabilities[:, None] < THRESHOLDS).sum(axis=1)
    counts[layout.unsigned] = 0
    return np.asarray(counts)


def stars_of_impacts(fitted: Findings) -> Array:
    """Return each one's number of stars: how many of its 95%, 99% and 99.9% intervals omit zero.

    Impacts are skewed, so a normal probability from their mean and sd would mislead.
    """
    recipe, omits_zero = fitted.recipe, []
    # A copy, since the impacts would record any failure a second time.
    fit = replace(fitted.fit, warnings=[])
    with single_threaded_blas():
        model = recipe.model().at(fit.path[-1])
        for threshold in THRESHOLDS:
            settings = replace(recipe.settings, level=1 - threshold)
            impacts = impacts_of(Solution(recipe.problem, settings, model, fit))
            assert impacts is not None
            omits_zero.append((impacts.table["lower"] > 0) | (impacts.table["upper"] < 0))
    return np.asarray(np.sum(omits_zero, axis=0))
