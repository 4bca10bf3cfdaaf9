"""Numbers that were stored as text: how to tell them from words, and how to mend them."""

import re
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
GROUPED_BY_COMMAS = r"[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d+)?"
# A remark on a number, which leaves its size alone; and what would change that size or its sign.
FLAG, FACTOR = r"\s*[(\[*†‡±]", r"(?i)\s*(?:-|k|mn?|bn?|thousand|million|billion)$"
# "1 star" to "5 star" are categories. A scale seldom has more steps, so those are amounts.
MOST_STEPS = 7
AS_CATEGORIES = 'use .astype("category"), or C() in a formula'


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


def _parts(cells: pd.Series) -> pd.DataFrame:
    return cells.astype(str).astype(object).str.strip().str.extract(PARTS).fillna("")


def _is_annotated(cells: pd.Series, beside_numbers: bool) -> pd.Series:
    """Tell "12.0 (Unreliable)" and "2.5 km" from labels such as "3 bedrooms", "2B" or "65+"."""
    parts = _parts(cells)
    after, decimal = parts["after"], parts["digits"].str.contains(r"[.,]")
    sharing = after.map(after.value_counts()).where(after != "", 0)
    apart = ~after.str.match(r"[^\W\d]") & beside_numbers
    amounts = ((apart | decimal) & (sharing > 1)) | (sharing > MOST_STEPS)
    amounts |= (decimal & after.str.match(FLAG)) | parts["before"].str.contains(CURRENCY)
    return amounts & ~after.str.match(r"(?:st|nd|rd|th)\b")


def text_message(column: pd.Series, name: str, *, coded: bool = False, levels: bool = True) -> str:
    """Say which cell keeps a column from being numbers, and what to do about it.

    It is `coded` if it also held declared codes, and `levels` tells if it could be categories.
    """
    strays = _strays(column)
    if strays.empty:
        text = column[[isinstance(cell, str) for cell in column]]
        return (
            f"{name!r} holds text that spells numbers, such as {text.iloc[0]!r}. Convert it with "
            f"pandas.to_numeric or, if they are codes for categories, {AS_CATEGORIES}."
        )
    (row,) = strays.index[:1].tolist()
    return (
        f"{name!r} holds text or other objects, such as {strays.iloc[0]!r} in row {row!r}. "
        + text_advice(column, name, coded=coded)
        + f" For categories, {AS_CATEGORIES}." * levels
    )


def _strays(column: pd.Series) -> pd.Series:
    cells = column.dropna().astype(object)
    return cells[~reads_as_number(cells).to_numpy()]


def text_advice(column: pd.Series, name: str, *, coded: bool) -> str:
    """Say how to mend the cells that are no numbers."""
    distinct = pd.Series(_strays(column).astype(str).unique(), dtype=object)
    parts = _parts(distinct)
    limits = parts["before"].str.contains("[<>≤≥]") | parts["after"].str.endswith("+")
    formatted = (parts["digits"] != "") & ~limits
    words, sentences = distinct[~formatted].tolist(), []
    if formatted.any():
        sentences.append(_format_advice(parts[formatted], name, stays_text=coded or bool(words)))
    if words:
        sentences.append(
            f"If the cells {listing(words)} mark gaps, pass missing_values={words[:5]}."
        )
    if limits.any():
        sentences.append("Then bounds can say that such a value lies above or below its limit.")
    return " ".join(sentences)


def _format_advice(parts: pd.DataFrame, name: str, *, stays_text: bool) -> str:
    """Name what is written in and around the digits, with the code that takes it out."""
    digits, causes, removed, swaps = parts["digits"], [], [], {}
    with_commas = digits[digits.str.contains(",")]
    decimal_comma = not with_commas.str.fullmatch(GROUPED_BY_COMMAS).all()
    separators = r"\." if decimal_comma else ","
    if digits.str.contains(rf"['\s{separators}]|\..*\.").any():
        causes.append("thousands separators")
        dots = r"\." if digits.str.contains(r"\..*\.").any() else ""
        removed.append(rf"(?<=\d)['\s{dots or separators}](?=\d)")
    if decimal_comma:
        causes.append("a decimal comma")
        swaps[","] = "."
    if parts["before"].str.contains("\N{MINUS SIGN}").any():
        causes.append("a typographic minus sign")
        swaps["\N{MINUS SIGN}"] = "-"
    before = parts["before"].str.replace("[-+\N{MINUS SIGN}\\s]", "", regex=True)
    if marks := sorted({*before, *parts["after"]} - {""}, key=lambda mark: (-len(mark), mark)):
        causes.append(f"a unit or a flag ({listing([mark.strip() for mark in marks])})")
        units = parts["after"][~parts["after"].str.match(FLAG) & (parts["after"] != "")]
        if units.str.strip().nunique() > 1 or units.str.match(FACTOR).any():
            return f"Its numbers have {causes[-1]}. Convert each to one unit, with its sign."
        # Longer marks go first, since one may hold another.
        removed += map(re.escape, marks)
    if not causes:
        return "Mend such cells, and convert the column with pandas.to_numeric."
    swaps = {"|".join(removed): ""} | swaps if removed else swaps
    code = f"data[{name!r}].astype(object)"
    code += "".join(f".replace({old!r}, {new!r}, regex=True)" for old, new in swaps.items())
    code = code if stays_text else f"pd.to_numeric({code})"
    advice = f"Its numbers have {' and '.join(causes)}. Mend them with `data[{name!r}] = {code}`."
    if len(with_commas) == len(digits) and digits.str.fullmatch(r"\d+,\d{3}").all():
        advice += " If those are decimal commas, replace them by points instead."
    return advice
