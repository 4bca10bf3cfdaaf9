"""The code in the README, the manual and the docstrings runs, and shows what it says."""

import doctest
import re
from operator import attrgetter
from pathlib import Path

import pytest
from matplotlib import pyplot

import pysal_semvb

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIRST_PAGES = ("README.md", "getting-started.md")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


# Only the package's own warnings count here: the pages also call spreg, esda and geopandas.
@pytest.mark.filterwarnings("ignore", "error::pysal_semvb.SemvbWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in FIRST_PAGES else pytest.mark.slow)
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_a_pages_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    pyplot.close("all")
    assert names["model"].converged
    printed = capsys.readouterr().out.splitlines()
    for line in (line for block in blocks(page, "text") for line in block.splitlines()):
        assert line == "..." or any(same_but_for_chance(line, other) for other in printed), line


def test_the_example_of_a_new_structure_is_the_tested_one():
    shown = blocks(ROOT / "docs" / "architecture.md", "py")
    tested = (ROOT / "tests" / "terms" / "test_own_structure.py").read_text("utf-8")
    assert len(shown) == 2 and all(block in tested for block in shown)


def same_but_for_chance(shown, printed):
    """Compare words exactly, and numbers within the Monte Carlo error of another NumPy's draws."""
    number = r"-?\d+\.\d+"
    if re.sub(number, "#", shown).split() != re.sub(number, "#", printed).split():
        return False
    expected, found = (
        [float(text) for text in re.findall(number, line)] for line in (shown, printed)
    )
    return found == pytest.approx(expected, rel=0.02, abs=0.002)


@pytest.mark.parametrize(
    "name",
    [
        "VB_Error_MAR",
        "VB_Error_MNAR",
        "VB_Lag_MAR",
        "Panel",
        "Priors",
        "Random",
        "VB_Error_MAR.rates",
        "pool",
        "impute_frame",
        "summary_table",
    ],
)
def test_docstring_examples(name):
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(
        attrgetter(name)(pysal_semvb), globs=dict(vars(pysal_semvb))
    ):
        runner.run(test)
    assert runner.tries > 0 and runner.failures == 0
