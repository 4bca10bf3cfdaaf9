"""A summary as LaTeX, and text that LaTeX prints as it is."""

import re
from collections.abc import Iterator, Sequence
from itertools import product, zip_longest

from ._format import number, one_line
from ._report import Report, Section

ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    # After a row's closing backslashes, LaTeX would read these as options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
} | {character: "\\" + character for character in "&%$#_{}"}
# A tabular cannot break, so one holds no more than fits on a page.
MOST_ROWS, MOST_COLUMNS = 40, 5
# Within a document, @nodocument is \relax and the preamble is skipped. Alone, a letter that
# pdflatex has no font for becomes a question mark. booktabs' rules are used if it is loaded.
OPENING = r"""\expandafter\ifx\csname @nodocument\endcsname\relax\def\semvbend{}\else
\documentclass{article}\usepackage[margin=2cm]{geometry}\def\semvbend{\end{document}}
\expandafter\def\csname UTFviii@undefined@err\endcsname{\csname @firstoftwo\endcsname{?}}
\begin{document}\fi
\begingroup\small\raggedright\setlength{\parindent}{0pt}\setlength{\parskip}{1ex}
\providecommand{\toprule}{\hline}\providecommand{\midrule}{\hline}
\providecommand{\bottomrule}{\hline}
"""
CLOSING = "\\endgroup\\semvbend\n"


def escaped(text: object) -> str:
    """Return words with no LaTeX commands in them, and with true minus signs before numbers."""
    safe = "".join(ESCAPES.get(character, character) for character in one_line(text))
    return re.sub(r"(?<![\w-])-(?=\d)", r"\\ensuremath{-}", safe)


def render_latex(report: Report) -> str:
    """Return the summary, which compiles alone or as part of another document."""
    items = [
        ("Data set", report.name_ds),
        ("Weights matrix", report.name_w),
        ("Dependent Variable", report.name_y),
        ("Number of Observations", str(report.n)),
        ("Mean dependent var", number(report.mean_y, 4)),
        ("Number of Variables", str(report.k)),
        ("S.D. dependent var", number(report.std_y, 4)),
        ("Degrees of Freedom", str(report.degrees_of_freedom)),
        *report.labelled_statistics,
    ]
    pairs = zip_longest(items[::2], items[1::2], fillvalue=("", ""))
    blocks = [_heading(report.title) + _tabular("lrlr", _rows([(*a, *b) for a, b in pairs]))]
    blocks += [_heading(each.heading) + "\n\n".join(_tabulars(each)) for each in report.sections()]
    return "\n\n".join([OPENING, *blocks, *map(escaped, report.remarks), CLOSING])


def _heading(text: str) -> str:
    return f"\\textbf{{{escaped(text)}}}\\par\\nopagebreak\n" if text else ""


def _tabulars(section: Section) -> Iterator[str]:
    for left, top in product(
        range(1, len(section.header), MOST_COLUMNS), range(0, len(section.rows), MOST_ROWS)
    ):
        header, *rows = (
            [row[0], *row[left : left + MOST_COLUMNS]]
            for row in (section.header, *section.rows[top : top + MOST_ROWS])
        )
        yield _tabular("l" + "r" * len(header[1:]), f"{_rows([header])}\\midrule\n{_rows(rows)}")


def _rows(rows: Sequence[Sequence[str]]) -> str:
    return "".join(" & ".join(map(escaped, row)) + " \\\\\n" for row in rows)


def _tabular(columns: str, body: str) -> str:
    return f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\\bottomrule\n\\end{{tabular}}"
