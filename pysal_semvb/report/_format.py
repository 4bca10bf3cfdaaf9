"""Numbers, names and tables as text, in spreg's layout."""

import re
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

WIDTH = 84
RULE = "-" * WIDTH + "\n"
NAME_WIDTH, CELL_WIDTH = 20, 16


def number(value: float, decimals: int = 5) -> str:
    """Return spreg's fixed decimals where they fit and keep three digits, else an exponent."""
    text = f"{value:.{decimals}f}"
    if value == 0 or (len(text) <= 12 and abs(value) >= 10.0 ** (2 - decimals)):
        return text
    return f"{value:.5e}" if np.isfinite(value) else text


def one_line(text: object) -> str:
    """Return a user's words on one line, with no control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", str(text))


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
    lines = textwrap.wrap(one_line(text), WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(lines) + "\n"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a whole table, whose first column holds names."""
    return RULE + _row(*header) + RULE + "".join(_row(*row) for row in rows) + RULE


def _row(name: str, *cells: str) -> str:
    """Return one row. A long name takes the room before the first cell, or a line of its own."""
    name, line = one_line(name), " " * NAME_WIDTH + "".join(x.rjust(CELL_WIDTH) for x in cells)
    if line[: len(name) + 2].strip():
        return f"{name}\n{line}\n"
    return name.rjust(NAME_WIDTH) + line[max(len(name), NAME_WIDTH) :] + "\n"
