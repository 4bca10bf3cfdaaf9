"""Run the examples of the README and the manual, and put what they print and draw in the pages.

A page's Python blocks run in order, in one namespace. What a block prints goes into a text block
below it, with any of the package's warnings. If a picture is linked next, the block draws it.
Name some pages to fill only those.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

from matplotlib import pyplot

from pysal_semvb import SemvbWarning

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n.*?```\n)?"
    r"(?P<link>\n!\[[^]]*\]\((?P<picture>[^)]*)\)\n)?",
    re.DOTALL,
)
WIDTH, DPI = 96, 80


def run(code, names):
    """Return what some code prints. Other libraries' warnings change with their versions."""

    def show(message, category, *_):
        print(textwrap.fill(f"{category.__name__}: {message}", WIDTH, subsequent_indent="  "))

    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", SemvbWarning)
        warnings.showwarning = show
        exec(code, names)
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def filled(page, draw=False):
    """Return a page's text with today's output."""
    names = {}

    def fill(example):
        printed = run(example["code"], names)
        if draw and example["picture"]:
            pyplot.gcf().savefig(page.parent / example["picture"], dpi=DPI, bbox_inches="tight")
        pyplot.close("all")
        output = f"\n```text\n{printed}```\n" if printed else ""
        return f"```python\n{example['code']}```\n{output}{example['link'] or ''}"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return EXAMPLE.sub(fill, page.read_text("utf-8"))


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        page.write_text(filled(page, draw=True), "utf-8")
