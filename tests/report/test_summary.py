import re
import sys
from collections import Counter
from itertools import groupby

import cases
import numpy as np
import pandas as pd
import pytest
import spreg
from cases import fit_houses

from pysal_semvb import ML_Error_MAR, VB_Error_MAR, VB_Error_MNAR, VB_Lag_MAR, _progress


@pytest.mark.filterwarnings("ignore")  # spreg's own
def test_the_summary_looks_like_spregs():
    w = cases.rook(12)
    case = cases.make_case(w, missing=0)
    data, names = (
        (case.y[:, None], case.x[:, 1:], w),
        {"name_y": "price", "name_ds": "homes", "name_w": "rook"},
    )
    ours = ML_Error_MAR(*data, **names).summary.splitlines()
    theirs = spreg.ML_Error(*data, **names).summary.splitlines()
    assert ours[:3] == theirs[:3] and ours[5:10] == theirs[5:10] and ours[-1] == theirs[-1]
    # Before 1.9, spreg's rule follows the title's length.
    assert ours[4] == theirs[4] or len(theirs[4]) < len(theirs[3]) + 2
    start = ours.index(theirs[-8]) - 1
    assert [line[:52] for line in ours[start : start + 8]] == [line[:52] for line in theirs[-9:-1]]


def test_the_summary_prints_whatever_becomes_of_spregs_printer(base, monkeypatch):
    expected = base.format_summary()
    for name in ("spreg", "spreg.output"):
        monkeypatch.setitem(sys.modules, name, None)
    assert base.format_summary() == expected and "END OF REPORT" in expected


def test_the_summary_says_what_its_numbers_are(base, capfd):
    text = " ".join(fit_houses(*cases.houses(), vm=True).summary.split())
    for words in (
        f"Observed responses : {144 - base.n_missing} Missing responses : {base.n_missing}",
        f"Degrees of Freedom : {141 - base.n_missing}",
        f"Sigma-square : {base.sig2.item():.4f}",
        "METHOD = hvb",
        "Converged : yes",
        "95% CREDIBLE INTERVALS",
        "posterior means",
        "z and p are normal approximations",
        "COEFFICIENTS VARIANCE MATRIX",
        "W is row-standardised; lambda lies in (-1, 1)",
    ):
        assert words in text
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 1e9), (1e-6, 0), (1, 0)])
def test_every_estimate_is_readable_in_any_units(houses, scale, shift):
    df, w = houses
    y, x = df["price"] * scale + shift, df[["rooms"]].assign(built=2020 - df["age"])
    model = VB_Error_MNAR(y, x, w, x_miss=[], seed=0)
    assert max(map(len, model.summary.splitlines())) <= 84 and "SELECTION EQUATION" in model.summary
    for name, row in model.posterior.drop("sigma2").iterrows():
        cells = re.search(rf"^ *{name} +(.*)", model.summary, re.MULTILINE).group(1).split()
        assert len(cells) == 4
        np.testing.assert_allclose(np.array(cells[:2], float), row[["mean", "sd"]], rtol=5e-3)
    for label, value in [("S.D. dependent var", model.std_y), ("Sigma-square", model.sig2.item())]:
        assert float(re.search(rf"{label} *: *(\S+)", model.summary).group(1)) == pytest.approx(
            value, rel=5e-3
        )


def test_latex_escapes_every_name(houses):
    df, w = houses
    names = {
        "name_y": "cost_%_&_#1",
        "name_x": ["\\input{x}", "[a]^~$"],
        "name_ds": "d_s",
        "name_w": "w&w",
    }
    text = VB_Error_MNAR(
        df["price"], df[["rooms", "age"]], w, psi_y=0, latex=True, vm=True, **names
    ).summary
    for escaped in (r"psi\_cost\_\%\_\&\_\#1 &", r"\textbackslash{}input\{x\} &", r"d\_s", r"w\&w"):
        assert escaped in text
    assert text.count(r"\begin{tabular}") == 7
    assert not re.search(r"(?<!\\)[_%#$]|[~^]|\\input|^\[", text, re.MULTILINE)


def test_awkward_names_are_kept_apart(houses, base):
    df, w = houses
    long = "the_share_of_households_with_more_than_one_car"
    x = np.column_stack([df[["rooms", "age"]], np.random.default_rng(0).normal(size=(144, 5))])
    names = ["lambda", "y", "y", 7, long, "CONSTANT", "two\nlines\0"]
    model = VB_Error_MNAR(df["price"], x, w, name_x=names, name_y="y", x_miss=[1], psi_y=0, seed=0)
    assert model.name_x[1:7] == ["lambda_2", "y", "y_2", "7", long, "CONSTANT_2"]
    assert (
        list(model.posterior.index[-2:]) == ["psi_y_2", "psi_y"] and model.posterior.index.is_unique
    )
    assert model.posterior.loc["lambda", "mean"] == model.lam
    assert model.posterior.loc["lambda_2", "mean"] == pytest.approx(base.betas[1, 0], abs=0.1)
    assert (
        f"\n{long}\n" in model.summary
        and "two lines" in model.summary
        and "'lambda' was taken" in model.summary
    )
    assert max(map(len, model.summary.splitlines())) <= 84


def test_progress_shows_only_to_people_or_on_request(houses, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)

    def shown(**options):
        VB_Error_MAR(houses[0]["price"], None, houses[1], **options)
        return "Fitting" in capsys.readouterr().err

    assert not shown() and shown(progress=True)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert shown() and not shown(progress=False)


def districts(count):
    """Return 144 houses in so many districts, whose names hold a bracket, as intervals' do."""
    df, w = cases.houses()
    labels = pd.Categorical([f"({each}, {each + 1}]" for each in np.arange(144) % count])
    return df.assign(district=labels, sold=np.arange(144) // 72), w


@pytest.mark.parametrize(
    ("way", "label"),
    [("formula", "district"), ("column", "district"), ("coded", "d_(1, 2] to d_(9, 10]")],
)
def test_many_dummies_fold_into_one_line(way, label):
    df, w = districts(13)
    coded = pd.get_dummies(df["district"], prefix="d", drop_first=True)
    if way == "formula":
        model = VB_Error_MAR.from_formula("price ~ sold + district + rooms", df, w, vm=True)
    else:
        x = pd.concat(
            [df["sold"], coded if way == "coded" else df["district"], df["rooms"]], axis=1
        )
        model = VB_Error_MAR(df["price"], x, w, vm=True)
    whole, short = (text.splitlines() for text in (model.format_summary(), model.summary))
    folds = [place for place, line in enumerate(short) if "dummies" in line]
    assert len(folds) == 2 and not any("(5, 6]" in line for line in short)
    for place in folds:  # The coefficients, and their intervals.
        assert short[place] == f"{label}: 12 dummies, which format_summary() shows"
        assert short[place - 1].split()[0] == "sold" and short[place + 1].split()[0] == "rooms"
    assert sum("(5, 6]" in line for line in whole) == 3
    assert len(model.betas) == 16 and len(model.posterior) == 17


def test_ten_dummies_stay_and_so_does_all_latex():
    few = VB_Error_MAR.from_formula("price ~ district", *districts(11))
    many = VB_Error_MAR.from_formula("price ~ district", *districts(13), latex=True)
    assert few.summary == few.format_summary() and many.summary == many.format_summary(latex=True)


@pytest.mark.filterwarnings("ignore::pysal_semvb.IdentificationWarning")
def test_lags_and_interactions_fold_apart_from_a_main_effect():
    df, w = districts(13)
    formula = "price ~ district * C(sold_before)"
    model = VB_Lag_MAR.from_formula(
        formula, df.assign(sold_before=df["sold"]), w, slx_lags=1, slx_vars=["district"]
    )
    folds = Counter(re.findall(r"^(\S+): 12 dummies", model.summary, re.MULTILINE))
    # Impacts take in the lags.
    assert folds == {"district": 3, "district:C(sold_before)": 3, "W_district": 2}
    assert "C(sold_before)[T.1]" in model.summary and len(model.summary.splitlines()) < 80


def test_what_needs_action_comes_first(houses):
    df, w = houses
    y = df["price"].copy()
    y.iloc[np.flatnonzero(y.notna())[:3]] = -9999
    with pytest.warns(UserWarning):
        model = VB_Error_MAR(y, df[["rooms"]].assign(one=1), w)
    remarks = re.findall(r"^\S.*", model.summary.rpartition("-" * 84)[2], re.MULTILINE)[:-1]
    kinds = [re.match(r"(Warning|Note)?", line)[0] for line in remarks]
    assert [kind for kind, _ in groupby(kinds)] == ["Warning", "Note", ""]
    notes = [line for line in remarks if line.startswith("Note")]
    assert "lies far from" in notes[0] and "'one' is constant" in notes[-1]
    assert kinds.count("") == 3
