"""Adaptive integration: climb to each peak, interpolate, and add nodes where there is mass.

It stops when a fresh batch of nodes was predicted well. That batch is the error estimate, unless
the points that stand for the spline err more.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from .._types import Array
from ._basin import FEW, Basin, Proposal, Survey, widened
from ._climb import Climber, climb
from ._nodes import Density, Need, Node, Nodes
from ._rule import Chart, Rule, spread_out

# Each basin's points. While nodes are placed they roam, to find where the spline goes astray.
SEARCH, FINAL = Proposal(2**11, 1.1, 0.15), Proposal(2**14, 0.8, 0.4)
# Points lie less evenly in more dimensions, so their number grows as the dimension's square: the
# search's beyond FEW, lest its noise pass for a move of the chart, and the result's beyond this.
FINAL_SUFFICES = 6
# The final points double until they meet `tol`. More would fill memory with their nodes' shares.
MOST_POINTS = 2**17
# The standard error of a normal's median, over that of its mean.
MEDIAN_ERROR = np.sqrt(np.pi / 2)
# The default error in sd in FEW dimensions, and in any: twice that is still within 0.05 sd.
TOLERANCE, MOST_TOLERANCE = 0.01, 0.02
# A peak is followed unless its mass is predicted to lie this far below the largest, in logs.
LOST_PEAK = 10.0
# The first nodes lie this many sd along each axis.
FIRST_REACH = 1.6
# Errors of the log density count by this power of the density. It is small because a spline tends
# to cut a long tail short, and the ends of intervals lie there.
TAIL_POWER = 0.2
# A batch has one node more than there are variables, or this share of the nodes so far.
GROWTH = 0.2
# Errors at different nodes partly cancel. With m nodes, that of a median in sd is about the batch's
# root mean square over the root of m, times this number for each variable.
ERROR_SCALE = 0.3
# An estimate that falls by more than this factor in one batch is taken for luck.
FASTEST_FALL = 1.5
# Until a batch moves a chart by less than this many sd, mass may lie beyond the nodes' reach.
STEADY_CHART = 0.25
# A spurious spike of the spline must not carry a chart off. So this share of the heaviest points
# count no more than the next, and no batch narrows a chart to less than the second share.
CAPPED_SHARE, LEAST_NARROWING = 0.01, 0.3
# Beyond this many nodes, or heights and slopes, a spline takes longer to fit than more are worth.
MOST_NODES, MOST_EQUATIONS = 600, 4800


@dataclass(frozen=True)
class Integral:
    """A rule over some `nodes`, and the spline's heights at its points.

    After each iteration, `best` has the highest node and `path` the estimate of the mean.
    `log_total` is the logarithm of the integral, and `error` that of the distribution, in sd.
    """

    rule: Rule
    nodes: list[Node]
    heights: Array
    log_total: float
    best: list[Node]
    path: Array
    evaluations: int
    error: float
    converged: bool

    @property
    def non_normality(self) -> float:
        """The Kullback-Leibler divergence from the Gaussian with the same moments."""
        points = np.vstack([patch.chart.place(patch.scores) for patch in self.rule.patches])
        root = Chart.of(points, self.rule.weights).root
        gaussian = np.log(np.sqrt(2 * np.pi * np.e) * root.diagonal()).sum()
        return max(float(gaussian - self.log_total + self.rule.weights @ self.heights), 0.0)


def default_tolerance(dimension: int) -> float:
    """Return the error in sd to ask for. Like the estimate itself, it grows with the dimension."""
    return min(TOLERANCE * max(dimension / FEW, 1.0), MOST_TOLERANCE)


def integrate(
    density: Density, starts: list[tuple[Array, Array]], tol: float, max_iter: int
) -> Integral:
    """Integrate from starts, each a point and a guess of minus the Hessian, to within `tol` sd."""
    nodes = Nodes(density, max_iter)
    climbers = _with_mass(climb(nodes, starts))
    peaks, dimension = np.array([each.node.point for each in climbers]), len(starts[0][0])
    charts = [Chart(each.node.point, _root(each.curvature)) for each in climbers]
    if not nodes.exhausted:
        axes = FIRST_REACH * np.vstack([np.eye(dimension), -np.eye(dimension)])
        needs = [Need(chart.sds) for chart in charts for _ in axes]
        nodes.add(np.vstack([chart.place(axes) for chart in charts]), needs)
    error, errors, means, proposals = np.inf, [], [], _proposals(dimension)
    most_nodes = min(MOST_NODES, MOST_EQUATIONS / (dimension + 1))
    while True:
        # A climb that was cut short has nothing better than its rough node.
        usable = [
            node
            for node in nodes.all
            if not node.rough or any(node is each.node for each in climbers)
        ]
        basins = [Basin(peaks, own, chart, usable) for own, chart in enumerate(charts)]
        # The result's own points must pass too, since they look closer than the search did.
        for proposal in proposals:
            surveys = [basin.survey(proposal) for basin in basins]
            charts, mean, move = _recharted(basins, surveys)
            settled, noise = error < tol and move < STEADY_CHART, _sampling_error(surveys)
            stop = settled or nodes.exhausted or len(nodes.all) > most_nodes
            if not stop or (proposal is not proposals[0] and (noise < tol or not settled)):
                break
        means.append(mean)
        if stop:
            break
        errors.append(
            _refine(nodes, basins, surveys, max(dimension + 1, int(GROWTH * len(usable))))
        )
        error = max(errors[-1], errors[-2:][0] / FASTEST_FALL)
    rule, members, heights, log_total = _finish(basins, surveys)
    return Integral(
        rule=rule,
        nodes=[usable[j] for j in members],
        heights=heights,
        log_total=log_total,
        best=nodes.best,
        path=np.array([node.point for node in nodes.best[: -len(means)]] + means),
        evaluations=len(nodes.all),
        # A batch says nothing of the mass beyond its reach, towards which a chart is still moving.
        error=float(max(error, noise, 0 if move < STEADY_CHART else move)),
        converged=bool(settled and noise < tol),
    )


def _proposals(dimension: int) -> list[Proposal]:
    """Return the search's proposal, and then ever finer ones for the result."""
    excess = max(dimension / FEW, 1)
    search = SEARCH._replace(size=4 * int(SEARCH.size / 4 * excess**2))
    size = 4 * int(FINAL.size / 4 * max(dimension / FINAL_SUFFICES, 1) ** 2)
    # In more dimensions nodes lie deeper and farther apart, and their points must fill a tail.
    sd, power = 1 - (1 - FINAL.sd) / excess**2, FINAL.power / excess
    doublings = range(max((MOST_POINTS // size).bit_length(), 1))
    return [search, *(Proposal(size * 2**each, sd, power) for each in doublings)]


def _sampling_error(surveys: list[Survey]) -> float:
    """Return the error of a median in sd. Even points beat random ones only along its boundary."""
    weights = softmax(np.concatenate([each.log_masses for each in surveys]))
    return float(MEDIAN_ERROR * (weights @ weights) ** ((1 + 1 / surveys[0].scores.shape[1]) / 2))


def _root(curvature: Array) -> Array:
    """Return a root of the covariance at a peak, with no sd above one."""
    return np.linalg.cholesky(np.linalg.inv(curvature + np.eye(len(curvature))))


def _with_mass(climbers: list[Climber]) -> list[Climber]:
    masses = [
        each.node.height + np.log(_root(each.curvature).diagonal()).sum() for each in climbers
    ]
    pairs = zip(climbers, masses, strict=True)
    return [climber for climber, mass in pairs if mass > max(masses) - LOST_PEAK]


def _recharted(basins: list[Basin], surveys: list[Survey]) -> tuple[list[Chart], Array, float]:
    """Return the charts of the surveys' mass, its mean, and how far any chart that counts moved."""
    charts, moves = [], []
    for basin, survey in zip(basins, surveys, strict=True):
        capped = np.minimum(survey.log_masses, np.quantile(survey.log_masses, 1 - CAPPED_SHARE))
        charts.append(_rechart(basin.chart, survey.scores, capped))
        moves.append(_move(basin.chart, _rechart(basin.chart, survey.scores, survey.log_masses)))
    shares = softmax([np.logaddexp.reduce(each.log_masses) for each in surveys])
    return charts, shares @ [chart.centre for chart in charts], (shares**TAIL_POWER * moves).max()


def _rechart(chart: Chart, scores: Array, log_masses: Array) -> Chart:
    weights = softmax(log_masses)
    centre = weights @ scores
    variances, axes = np.linalg.eigh((scores - centre).T * weights @ (scores - centre))
    covariance = axes * np.maximum(variances, LEAST_NARROWING**2) @ axes.T
    return Chart(chart.place(centre), chart.root @ np.linalg.cholesky(covariance))


def _move(old: Chart, new: Chart) -> float:
    """Return how far the centre moved or an sd grew, in sd."""
    growth = np.linalg.norm(np.linalg.solve(old.root, new.root), 2) - 1
    # The same small shift in every direction has a length that grows as the root of their number.
    shift = np.linalg.norm(old.scores(new.centre)) / np.sqrt(max(len(old.centre) / FEW, 1))
    return float(max(shift, growth))


def _refine(nodes: Nodes, basins: list[Basin], surveys: list[Survey], count: int) -> float:
    """Add nodes where the spline is likeliest to be wrong, and return the error that they show."""
    top = max(basin.top + basin.log_volume for basin in basins)
    # Around a normal, worth times cubed distance peaks at the root of 3 over the power. That must
    # lie as far out in any dimension, or no node would find a long tail.
    power, candidates = 3 / widened(np.sqrt(3 / TAIL_POWER), len(nodes.all[0].point)) ** 2, []
    for basin, survey in zip(basins, surveys, strict=True):
        level = top - basin.log_volume
        worth = np.exp(power * (survey.heights - level))
        for j in spread_out(survey.scores, worth, survey.distances, count):
            point = basin.chart.place(survey.scores[j])
            candidates.append(
                (worth[j] * survey.distances[j] ** 3, point, survey.heights[j], level)
            )
    _, points, predicted, levels = zip(
        *sorted(candidates, key=lambda each: -each[0])[:count], strict=True
    )
    need = Need(np.max([basin.chart.sds for basin in basins], axis=0))
    found = [node.height for node in nodes.add(points, [need] * len(points))]
    # The cap only prevents overflow: such an error is huge already.
    powers = np.exp(np.minimum(TAIL_POWER * (np.array([found, predicted]) - levels), 50))
    errors = (powers[0] - powers[1]) / TAIL_POWER
    square = np.mean(errors**2) / sum(each.size for each in basins)
    return float(ERROR_SCALE * len(points[0]) * np.sqrt(square))


def _finish(basins: list[Basin], surveys: list[Survey]) -> tuple[Rule, Array, Array, float]:
    """Return the rule, the nodes that it uses, the heights at its points, and the log mass."""
    total = np.logaddexp.reduce(np.concatenate([each.log_masses for each in surveys]))
    patches, heights = zip(
        *(basin.patch(survey, total) for basin, survey in zip(basins, surveys, strict=True)),
        strict=True,
    )
    members = np.unique(np.concatenate([patch.members for patch in patches]))
    renumbered = [replace(each, members=members.searchsorted(each.members)) for each in patches]
    return Rule(renumbered, len(members)), members, np.concatenate(heights), float(total)
