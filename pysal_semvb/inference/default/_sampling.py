"""What the stages of a fit with sampled gaps share."""

from ..._types import Array
from ...model._joint import JointDensity
from ...model._model import Model
from ...samplers._direct import Direct
from ...samplers._gibbs import GibbsChains
from .._exact import ExactPosterior
from .._fit import Run
from .._posterior import balanced_scores
from ._gibbs_score import GibbsScore

# A start can do with a far cruder likelihood than a result, and so with fewer factorisations.
START_COARSENESS = 1e3
# Small problems are far from Gaussian and cheap, so they get more points: this many values in all.
AFFORDABLE_VALUES, FEWEST_POINTS, MOST_POINTS = 1e5, 32, 200


class Sampling:
    """A start from the model without its terms, the joint density, and the stopping rule."""

    def __init__(self, model: Model, run: Run) -> None:
        self.model, self.run = model, run
        self.tol, self.max_iter = run.tuning.tol or 0.025, run.tuning.max_iter or 400
        self.plain = ExactPosterior(model, run, START_COARSENESS)
        self.outcome = self.plain.gaussian()
        self.fill = Direct(model.outcome).draw(self.outcome.mean, run.rng)
        self._density = JointDensity(model, run.interpolation_tolerance(model))
        for t in self.plain.likelihood.table.nodes:
            self._density.log_determinant.exact(t)

    def scores(self, size: int, effort: float = 1.0) -> Array:
        """Return the points' normal scores, in `size` dimensions."""
        count = effort * min(AFFORDABLE_VALUES / self.model.outcome.n, MOST_POINTS)
        return balanced_scores(max(int(count), FEWEST_POINTS), size, self.run.rng)

    def gradient(self, scores: Array) -> GibbsScore:
        """Return the log posterior's gradient, with a new chain for each point."""
        return GibbsScore(self._density, GibbsChains(self.model, self.fill, len(scores)), self.run)
