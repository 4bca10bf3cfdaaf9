"""Numbers that were stored as text: how to tell them from words, and the one message for them."""

from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from .._messages import listing

# Digits with the signs, separators and units that keep a spreadsheet's numbers from parsing.
FORMATTED_NUMBER = r"[\s$€£¥<>+\-\N{MINUS SIGN}]*\d[\d.,'\s]*[%€]?"
CURRENCY = r"[A-Z]{0,2}[$¢-¥\u20a0-\u20bf]|USD|EUR|GBP|CHF|CAD|AUD|INR|JPY|CNY|BRL"
PARTS = (
    rf"^(?P<before>(?:{CURRENCY}|[<>≤≥~+\-\N{{MINUS SIGN}}\s])*)(?P<digits>\d(?:[\d.,'\s]*\d)?)"
    r"(?P<after>\D*|\s?[a-z]*m[23]|\s?\[\d+\]|\s?±.*)$"
)
# What begins a remark on a number.
FLAG = r"\s*[(\[*†‡±]"
# "1 star" to "5 star" are categories. A scale seldom has more steps, so those are amounts.
MOST_STEPS = 7


def reads_as_number(cells: pd.Series) -> pd.Series:
    """Tell which cells are numbers, or text that spells one or spells NaN."""

    def parsable(cell: object) -> object:
        if isinstance(cell, str):
            return 0 if cell.strip().lower() == "nan" else cell.strip()
        return 0 if isinstance(cell, Real | Decimal | np.bool_) else None

    return pd.to_numeric(cells.astype(object).map(parsable), errors="coerce").notna()


def is_numbers_as_text(column: pd.Series) -> bool:
    """Tell a column of numbers that was stored as text from one of words."""
    if column.dtype != object:
        return False
    counts = column.dropna().astype(str).value_counts()
    cells = pd.Series(counts.index, dtype=object)
    numeric = reads_as_number(cells) | cells.str.fullmatch(FORMATTED_NUMBER)
    numeric = (numeric | _is_annotated(cells, numeric.any())).to_numpy(bool)
    # Either majority will do: one mark may fill most rows, or a few numbers all but some typos.
    return bool(2 * numeric.sum() > len(cells) or 2 * counts[numeric].sum() > counts.sum())


def _is_annotated(cells: pd.Series, beside_numbers: bool) -> pd.Series:
    """Tell "12.0 (Unreliable)" and "2.5 km" from labels such as "3 bedrooms", "2B" or "65+"."""
    parts = cells.str.strip().str.extract(PARTS).fillna("")
    after, decimal = parts["after"], parts["digits"].str.contains(r"[.,]")
    sharing = after.map(after.value_counts()).where(after != "", 0)
    apart = ~after.str.match(r"[^\W\d]") & beside_numbers
    amounts = ((apart | decimal) & (sharing > 1)) | (sharing > MOST_STEPS)
    amounts |= (decimal & after.str.match(FLAG)) | parts["before"].str.contains(CURRENCY)
    return amounts & ~after.str.match(r"(?:st|nd|rd|th)\b")


def text_message(column: pd.Series, name: str) -> str:
    """Quote the cells that keep a column from being numbers: those that spell none, if any do."""
    cells = column.dropna().astype(object)
    strays = ~reads_as_number(cells).to_numpy()
    cells = cells[strays if strays.any() else [isinstance(cell, str) for cell in cells]]
    return (
        f"{name!r} holds text or other objects, but must be numbers: "
        f"{listing(cells[~cells.astype(str).duplicated().to_numpy()].tolist())}, in rows "
        f"{listing(cells.index)}. Convert numbers with pd.to_numeric, or with the thousands and "
        "decimal arguments of pandas' readers. Declare marks for gaps in missing_values and, where "
        "a mark stands for a range of the response, give that range in bounds. For a covariate of "
        'categories, use .astype("category"), or C() in a formula.'
    )
