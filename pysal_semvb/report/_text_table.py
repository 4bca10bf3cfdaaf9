"""A DataFrame of text, which LaTeX and spreadsheets show as it is."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from ._latex import escaped


class TextTable(pd.DataFrame):
    """Rows are (term, statistic). Slicing and renaming keep the class, and so these exports."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    @property
    def _constructor_sliced(self) -> type["TextColumn"]:
        return TextColumn

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """As pandas does, but with each term named once, and all text escaped unless told."""
        table = self._chosen(options)
        if "escape" not in options:
            table, options["escape"] = _relabelled(table, escaped).map(escaped), False
            options |= _new_labels(options, escaped)
        if table.index.names == ["term", "statistic"]:
            terms = table.index.get_level_values("term")
            table = table.set_axis(terms.where(~terms.duplicated(), "").rename(None))
            if options.get("index", True):
                options.setdefault("column_format", "l" + "c" * table.shape[1])
        return table.to_latex(*args, **options)

    def to_csv(self, *args: Any, **options: Any) -> Any:
        """As pandas does, but with nothing that a spreadsheet would take for something else."""
        # It would read a standard error in brackets as a negative number.
        table = self._chosen(options).replace(r"^\(([\d.e+-]+)\)$", r"\1", regex=True)
        options |= _new_labels(options, _no_formula)
        return _relabelled(table, _no_formula).map(_no_formula).to_csv(*args, **options)

    def _chosen(self, options: dict[str, Any]) -> pd.DataFrame:
        """Return a plain frame of any `columns` among the options, before their labels change."""
        table, columns = pd.DataFrame(self), options.pop("columns", None)
        return table if columns is None else table[list(columns)]


class TextColumn(pd.Series):
    """One column or row of such a table, with the same exports."""

    @property
    def _constructor(self) -> type["TextColumn"]:
        return TextColumn

    @property
    def _constructor_expanddim(self) -> type[TextTable]:
        return TextTable

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """As a table of one column does."""
        return self.to_frame().to_latex(*args, **options)

    def to_csv(self, *args: Any, **options: Any) -> Any:
        """As a table of one column does."""
        return self.to_frame().to_csv(*args, **options)


def _relabelled(table: pd.DataFrame, change: Callable[[Any], Any]) -> pd.DataFrame:
    """Change the labels of both axes, and the axes' own names."""
    of_text = partial(_of_text, change)
    index, columns = ([*map(of_text, axis.names)] for axis in table.axes)
    return table.rename(index=of_text, columns=of_text).rename_axis(index=index, columns=columns)


def _new_labels(options: dict[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    """Change any labels that the options put in their place."""
    given = {key: options[key] for key in ("header", "index_label") if key in options}
    return {
        key: [_of_text(change, label) for label in own]
        if pd.api.types.is_list_like(own)
        else _of_text(change, own)
        for key, own in given.items()
    }


def _of_text(change: Callable[[Any], Any], label: Any) -> Any:
    return change(str(label)) if isinstance(label, str | tuple) else label


def _no_formula(cell: Any) -> Any:
    """Mark text that starts as a formula does, but is no number."""
    is_formula = isinstance(cell, str) and re.match(r"\s*[=+@-](?![\d.]+(e[+-]\d+)?$)", cell)
    return f"'{cell}" if is_formula else cell
