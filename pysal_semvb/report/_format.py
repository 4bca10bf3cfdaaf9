"""Numbers, names and tables as text, in spreg's layout."""

import re
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

WIDTH = 84
RULE = "-" * WIDTH + "\n"
LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's closing backslashes, LaTeX would read these as options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
} | {character: "\\" + character for character in "&%$#_{}"}


def number(value: float, decimals: int = 5) -> str:
    """Return spreg's fixed decimals where they fit and keep three digits, else an exponent."""
    text = f"{value:.{decimals}f}"
    if value == 0 or (len(text) <= 12 and abs(value) >= 10.0 ** (2 - decimals)):
        return text
    return f"{value:.5e}" if np.isfinite(value) else text


def user_text(text: object, latex: bool) -> str:
    """Return a user's words on one line, with no control characters and no LaTeX commands."""
    plain = re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", str(text))
    return "".join(LATEX.get(character, character) for character in plain) if latex else plain


def pairs(items: Iterable[tuple[str, str]]) -> str:
    """Lay labelled values out in spreg's two columns."""
    items = list(items)
    text = ""
    for (label, value), *rest in (items[start : start + 2] for start in range(0, len(items), 2)):
        text += _labelled(label, 20, value)
        text += "".join(" " * 16 + _labelled(label, 22, value) for label, value in rest) + "\n"
    return text


def _labelled(label: str, width: int, value: str) -> str:
    """Return one cell, in which a long label takes its room from the value."""
    return f"{label:<{width}}:{value:>{12 - max(len(label) - width, 0)}}"


def paragraph(text: str) -> str:
    """Wrap text to the report's width."""
    return textwrap.fill(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False) + "\n"


def table_row(name: str, cells: Sequence[str]) -> str:
    """Return one row of a text table. A long name gets a line of its own, whole."""
    lead = f"{name:>20}" if len(name) <= 20 else f"{name}\n{'':20}"
    return lead + "".join(f"{cell:>16}" for cell in cells) + "\n"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], latex: bool) -> str:
    """Return a whole table, whose first column holds names."""
    if not latex:
        body = "".join(table_row(row[0], row[1:]) for row in rows)
        return RULE + table_row(header[0], header[1:]) + RULE + body + RULE
    head, *lines = (" & ".join(row) + " \\\\\n" for row in (header, *rows))
    return (
        f"{RULE}\\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}\n\\toprule\n{head}\\midrule\n"
        f"{''.join(lines)}\\bottomrule\n\\end{{tabular}}\n{RULE}"
    )
