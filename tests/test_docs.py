"""The code in the README, the manual and the docstrings runs, and shows what it says."""

import doctest
import re
from itertools import zip_longest
from operator import attrgetter

import pytest
from fill_manual import PAGES, ROOT, filled

import pysal_semvb

FIRST_PAGES = ("README.md", "getting-started.md")
NUMBER = r"-?\d+(?:\.(\d+))?(?:e([+-]\d+))?"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def is_current(shown, printed):
    """Compare words exactly, and numbers within their rounding or the error of other draws."""
    if re.sub(NUMBER, " # ", shown).split() != re.sub(NUMBER, " # ", printed).split():
        return False
    for old, new in zip(re.finditer(NUMBER, shown), re.finditer(NUMBER, printed), strict=True):
        last_digit = 10.0 ** (int(old[2] or 0) - len(old[1])) if old[1] else 0
        if float(new[0]) != pytest.approx(float(old[0]), rel=0.02, abs=1.01 * last_digit):
            return False
    return True


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in FIRST_PAGES else pytest.mark.slow)
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_a_page_shows_what_its_code_prints(page):
    lines = zip_longest(page.read_text("utf-8").splitlines(), filled(page).splitlines())
    for shown, printed in lines:
        assert is_current(str(shown), str(printed)), "Run python tools/fill_manual.py."


def test_stale_output_is_noticed_and_mended(tmp_path):
    page, code = tmp_path / "page.md", "```python\nprint('mean', 1 / 4)\n```\n"
    for stale in (code, f"{code}\n```text\nmean 0.5\n```\n"):
        page.write_text(stale)
        assert filled(page) == f"{code}\n```text\nmean 0.25\n```\n"
    assert is_current("mean  0.26", "mean 0.25")
    assert not is_current("mean 0.27", "mean 0.25") and not is_current("sd 0.25", "mean 0.25")


def test_every_link_leads_to_a_file_and_a_heading():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        text = re.sub(r"```.*?```|`[^`\n]*`", "x", page.read_text("utf-8"), flags=re.DOTALL)
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
                ]
                assert anchor in slugs, (page.name, name, anchor)


def test_the_citation_and_the_changelog_have_this_version():
    version = pysal_semvb.__version__
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[1] == version


def test_the_example_of_a_new_structure_is_the_tested_one():
    shown = blocks(ROOT / "docs" / "architecture.md", "py")
    tested = (ROOT / "tests" / "terms" / "test_own_structure.py").read_text("utf-8")
    assert len(shown) == 2 and all(block in tested for block in shown)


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
