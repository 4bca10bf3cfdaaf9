"""Every pair of options fits, or is refused, as the manual's table says."""

import re
import warnings
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pysal_semvb
from pysal_semvb import Panel, Random, SemvbWarning, cross_predict, datasets, summary_table
from pysal_semvb.results import _by_group

MANUAL = Path(__file__).parents[1] / "docs" / "options.md"
# The options that a cell of its tables can name, each by what the cell then holds.
TYPED = {
    "lag": r"^(`\w+_Lag_\w+`,? ?)+$",
    "MNAR": r"^(`\w+_MNAR`,? ?)+$",
    "ML": r"^(`ML_\w+`,? ?)+$",
    "omit": '`missing_x="omit"`',
    "counts": "`family`",
    "fixed transform": "`transform`",
    "flexible": '`transform(="flexible")?`',
    "CAR": '`structure="car"`',
    "exact": '`method="exact"`',
    "hmc": '`method="hmc"`',
    "numbered": '"hvb-g"`, `"hvb-allb"`',
    "formula": "Formulas",
} | {
    name: f"`{name}`"
    for name in (
        *("spatial_selection", "totals", "bounds", "se", "nugget", "nugget_x", "panel", "unit"),
        *("random", "slx_lags", "regimes"),
    )
}
# The options in one set fill the same argument.
ALTERNATIVES = [{"MNAR", "ML"}, {"fixed transform", "flexible"}, {"ML", "exact", "hmc", "numbered"}]
ALTERNATIVES += [{"counts", "totals"}, {"spatial_selection", "ML"}]


def read_tables():
    """Return the pairs of options that the manual says are refused."""
    rows = [line.split("|") for line in MANUAL.read_text("utf-8").splitlines() if line[:3] == "| `"]

    def named(cell):
        return [name for name, typed in TYPED.items() if re.search(typed, cell.strip())]

    return {frozenset(pair) for row in rows for pair in product(named(row[1]), named(row[2]))}


REFUSED = read_tables()
PAIRS = [
    pair
    for pair in combinations(sorted(TYPED), 2)
    if not any(set(pair) <= each for each in ALTERNATIVES)
]


def fit(chosen):
    design = {"periods": 4, "phi": 0.3, "effects": 0.3} if "panel" in chosen else {}
    design = design or ({"strata": 4} if "unit" in chosen else {})
    data, w = datasets.simulate(
        49 if design else 144,
        beta=[3, 0.3, 0.2],
        sigma2=0.04,
        lam=0.85 if "nugget_x" in chosen else 0.4,  # The map must stand out from that noise.
        missing=0.2,
        seed=0,
        **design,
    )
    rng, rows = np.random.default_rng(1), pd.Series(range(len(data)), data.index)
    counts = {"counts", "totals"} & chosen
    if chosen == {"se", "unit"}:  # Then the rows have no noise but their sampling errors.
        data["y_true"] = data["z_true"]
    if "nugget_x" in chosen:  # Without such noise, its slope would be free to take any value.
        data["y_true"] += rng.normal(0, np.where(data["x2"] > 0, 0.4, 0.2))
    if counts:
        data["y_true"] = rng.poisson(np.exp(data["y_true"]))
    data["y"] = data["y_true"].where(data["y"].notna())
    if "omit" in chosen:
        data.loc[(rows % 20 == 7) & data["y"].notna(), "x1"] = np.nan

    groups, selects = rows % 3, {"MNAR", "spatial_selection"} & chosen
    options = {
        "formula": {},
        "lag": {},
        "MNAR": {"x_miss": ["x2"]},
        "spatial_selection": {"x_miss": ["x2"], "spatial_selection": True},
        # A far-out covariate would leave a count's sd open, and so NaN.
        "nugget_x": {"nugget_x": np.sign(data["x2"])},
        "ML": {},
        "slx_lags": {"slx_lags": 1},
        "regimes": {"regimes": rows % 49 // 25 if design else rows // 72},
        "omit": {"missing_x": "omit"},
        "bounds": {"bounds": (None, (data["y_true"] + 1).where(rows % 2 == 0))},
        "nugget": {"nugget": True},
        "se": {"se": rng.uniform(0.05, 0.1, len(data))},
        "counts": {"family": "poisson"},
        "totals": {"family": "poisson", "totals": (groups, data["y_true"].groupby(groups).sum())},
        "fixed transform": {"transform": "log"},
        "flexible": {"transform": "flexible"},
        "panel": {"panel": Panel(data["unit"], data["period"])} if "period" in data else {},
        "unit": {"unit": data.get("unit")},
        "random": {"random": Random(rows % 5)},
        "CAR": {"structure": "car"},
        "exact": {"method": "exact"},
        "hmc": {"method": "hmc", "tol": 0.1},
        "numbered": {"method": "hvb-allb" if selects else "hvb-g", "tol": 0.3},
    }
    assert options.keys() == TYPED.keys()
    given = {key: value for name in chosen for key, value in options[name].items()}
    parts = "ML" if "ML" in chosen else "VB", "Lag" if "lag" in chosen else "Error"
    estimator = getattr(pysal_semvb, "_".join([*parts, "MNAR" if selects else "MAR"]))
    if "formula" in chosen:
        return estimator.from_formula("y ~ x1 + x2", data, w, seed=0, **given), data
    return estimator(data["y"], data[["x1", "x2"]], w, seed=0, **given), data


@pytest.mark.slow
@pytest.mark.parametrize(("one", "other"), PAIRS)
def test_a_pair_fits_or_is_refused_with_what_to_do(one, other, monkeypatch):
    monkeypatch.setattr(_by_group, "MOST_DRAWS", 99)
    if {one, other} in REFUSED:
        with pytest.raises(ValueError, match=r"\b([Uu]se|Complete|Leave|must be one of)\b"):
            fit({one, other})
        return
    # Small maps leave some parameters vague, which is not in question here.
    with warnings.catch_warnings(action="ignore", category=SemvbWarning):
        model, data = fit({one, other})
        total = model.aggregate(weights=~model.omitted).iloc[0]
        left_out = cross_predict(model, "loo")
    gaps = model.missing & ~model.omitted
    imputed, truth = model.imputed[gaps], data["y_true"][gaps]
    assert model.converged and np.isfinite(imputed.to_numpy(float)).all()
    assert truth.between(imputed["lower"], imputed["upper"]).mean() > 0.75
    assert abs(total["mean"] - data["y_true"][~model.omitted].sum()) <= 4 * total["sd"] + 1e-6
    assert np.isfinite(left_out["log_score"]).all() and left_out["tail_prob"].between(0, 1).all()
    assert left_out["observed"].between(left_out["lower"], left_out["upper"]).mean() > 0.85
    assert "END OF REPORT" in model.summary
    assert not summary_table({"a": model})["a"].str.contains("nan|inf").any()
