"""What the stages of a fit with sampled gaps share."""

from ..._types import Array
from ...model._joint import JointDensity
from ...model._model import Model
from ...samplers._gibbs import GibbsChains
from .._exact import ExactPosterior
from .._fit import Run
from .._noisy_exact import NoisyExactPosterior
from .._posterior import balanced_scores
from .._sweep_moments import new_chains
from ._gibbs_score import ChainScore, GibbsScore
from ._noisy_score import NoisyScore

# A start can do with a far cruder likelihood than a result, and so with fewer factorisations.
START_COARSENESS, NOISY_START_COARSENESS = 1e3, 10.0
# Small problems are far from Gaussian and cheap, so they get more points: this many values in all.
AFFORDABLE_VALUES, FEWEST_POINTS, MOST_POINTS = 1e5, 32, 200


class Sampling:
    """A start from the model without its terms, the joint density, and the stopping rule."""

    def __init__(self, model: Model, run: Run) -> None:
        self.model, self.run = model, run
        self.tol, self.max_iter = run.tuning.tol or 0.025, run.tuning.max_iter or 400
        self._density = JointDensity(model, run.interpolation_tolerance(model))
        self.plain: ExactPosterior | NoisyExactPosterior
        if model.noise is None:
            self.plain = ExactPosterior(model, run, START_COARSENESS)
            for t in self.plain.likelihood.table.nodes:
                self._density.log_determinant.exact(t)
        else:
            self.plain = NoisyExactPosterior(model, run, NOISY_START_COARSENESS)
        self.outcome = self.plain.gaussian()
        self.fill = self.plain.draw_gaps(self.outcome.mean, run.rng)

    def scores(self, size: int, effort: float = 1.0) -> Array:
        """Return the points' normal scores, in `size` dimensions."""
        count = effort * min(AFFORDABLE_VALUES / self.model.outcome.n, MOST_POINTS)
        return balanced_scores(max(int(count), FEWEST_POINTS), size, self.run.rng)

    def gradient(self, scores: Array, *, track: bool = True, reflections: int = 0) -> ChainScore:
        """Return the log posterior's gradient, with a new chain for each point."""
        chains = new_chains(self.model, self.fill, len(scores), reflections)
        if isinstance(chains, GibbsChains):
            return GibbsScore(self._density, chains, self.run, track)
        return NoisyScore(self._density, chains, self.run, track)
