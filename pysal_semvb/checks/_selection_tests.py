"""Score tests of a selection model: for covariates that it lacks, and for gaps that cluster.

Each needs the missing responses, and so is made at joint draws, which under the model are
distributed as the truth is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from .._types import Array
from ..model._model import Model
from ..record._fit import Draws, Fit
from ._absence_scores import left_out_z
from ._clustering import ClusterTest

# The level at which covariates outside x_miss are found to bear on absence, all taken together.
LEFT_OUT_LEVEL = 0.01
# A test's z has an sd of up to one between draws. It is averaged over these batches, so that the
# data decide, and not the draw: until it is this many errors from the critical value.
BATCHES, DECISIVE = (4, 12), 3.0


class Drawn(NamedTuple):
    """A draw of `theta`, of the unknown responses `y`, and of any term's part `in_odds`."""

    theta: Array
    y: Array
    in_odds: Array


class SelectionTests:
    """The tests of one fit, which share their draws. A fit that has no true ones passes."""

    def __init__(self, model: Model, fit: Fit) -> None:
        self._model, self._completer = model, fit.imputation.completer
        # A seed of its own, so that the checks do not vary with the fit's.
        self._rng, self._batches = np.random.default_rng(0), list[list[Drawn]]()

    def _batch(self, place: int) -> list[Drawn]:
        if place == len(self._batches):
            found: dict[int, Drawn] = {}

            def take(rows: Array | slice, draws: Draws) -> None:
                z = draws.z if draws.z.size else draws.y
                parts = map(Drawn, draws.thetas, draws.y, self._model.field.odds_at(z))
                found.update(zip(np.arange(BATCHES[place])[rows], parts, strict=True))

            self._completer.stream(self._model, BATCHES[place], self._rng, take)
            self._batches.append([found[each] for each in sorted(found)])
        return self._batches[place]

    def _excess(self, z: Callable[[Drawn], Array | float], of: Callable[[Array], Array]) -> Array:
        """Return the excess `of` the mean z over its critical value."""
        scores: list[Array | float] = []
        for place in range(len(BATCHES)):
            scores += map(z, self._batch(place))
            excess = of(np.array(scores).mean(axis=0))
            if (np.abs(excess) > DECISIVE / np.sqrt(len(scores))).all():
                break
        return excess

    def left_out(self, candidates: dict[str, Array]) -> list[str]:
        """Name the (n,) candidates that absence follows, even given the response."""
        if not candidates or not self._completer.follows_model:
            return []
        x, critical = (
            np.column_stack([*candidates.values()]),
            -ndtri(LEFT_OUT_LEVEL / 2 / len(candidates)),
        )
        excess = self._excess(
            lambda each: left_out_z(self._model.at(each.theta), each.y, x, each.in_odds),
            lambda z: np.abs(z) - critical,
        )
        return [name for name, each in zip(candidates, excess, strict=True) if each > 0]

    def gaps_cluster(self) -> bool:
        """Tell whether they do so more than the model explains."""
        if not self._completer.follows_model:
            return False
        test, absent = ClusterTest(self._model.process), self._model.absences[0].sign > 0
        critical = test.critical_value(self._chances(self._batch(0)[0]))
        excess = self._excess(
            lambda each: test.z(absent, self._chances(each)), lambda z: z - critical
        )
        return bool(excess > 0)

    def _chances(self, drawn: Drawn) -> Array:
        model = self._model.at(drawn.theta)
        (absence,), y = model.absences, model.complete(drawn.y)
        logit = absence.logit(model.layout.read(drawn.theta), y, slice(None)) + drawn.in_odds
        return np.asarray(expit(logit) * (absence.sign != 0))
