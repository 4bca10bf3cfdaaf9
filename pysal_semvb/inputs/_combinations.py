"""Which methods can fit which options, and which priors a model has a use for."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ._messages import listing
from ._priors import Priors
from ._problem import Problem


class Limit(NamedTuple):
    """Only some `methods` can `do` what a problem `needs`."""

    do: str
    needs: Callable[[Problem], bool]
    methods: tuple[str, ...]


# Those that go through the engine, or take its evidence.
ENGINE = ("hvb", "exact", "ml")
LIMITS = [
    Limit("fit counts", lambda problem: problem.counts is not None, ("hvb",)),
    Limit("use bounds", lambda problem: bool(problem.bounded.any()), ("hvb",)),
    Limit("use spatial_selection", lambda problem: bool(problem.selection_terms), ("hvb",)),
    Limit("use se", lambda problem: problem.se is not None, ("hvb", "ml")),
    Limit('learn transform="flexible"', lambda own: own.transform == "flexible", ("hvb", "exact")),
    Limit("fit a nugget", lambda problem: problem.nugget is not None, ENGINE),
    Limit("fit a panel", lambda problem: problem.panel is not None, ENGINE),
    Limit("fit several rows for a unit", lambda problem: problem.strata is not None, ENGINE),
    Limit("fit random terms", lambda problem: bool(problem.random), ENGINE),
    Limit("fit a CAR", lambda problem: problem.structure == "car", ENGINE),
    # The source paper's algorithms stay with its model.
    Limit("fit a lag model", lambda problem: problem.process.lags_y, (*ENGINE, "hmc")),
]


def check_method(problem: Problem, method: str, kind: str, offered: Iterable[str]) -> None:
    """Refuse a method that cannot fit the problem, and name those `offered` that can."""
    limits = [each for each in LIMITS if each.needs(problem)]
    if refused := [each for each in limits if method not in each.methods]:
        _, *others = (own for own in offered if all(own in each.methods for each in limits))
        asked = "Maximum likelihood" if method == "ml" else f"method={method!r}"
        raise ValueError(
            f"{asked} cannot {refused[0].do}. Use {problem.process.estimator(kind)} with the "
            f'default method="hvb"{f", or with {listing(others)}" if others else ""}.'
        )


def check_priors(problem: Problem, priors: Priors) -> None:
    """Refuse a prior for a parameter that the model lacks."""
    is_serial = problem.panel is not None and problem.panel.serial
    learns_curve = problem.transform == "flexible"
    for name, is_used, lack, mend in [
        ("log_nugget", problem.nugget is not None, "has no nugget", "nugget=True"),
        ("logit_phi", is_serial, "has no phi", "a serial Panel"),
        ("skew", learns_curve, "learns no curve", 'transform="flexible"'),
        ("log_tail", learns_curve, "learns no curve", 'transform="flexible"'),
    ]:
        if getattr(priors, name) is not None and not is_used:
            raise ValueError(f"priors has {name}, but the model {lack}. Pass {mend}.")
