"""Turns any table or column into a pandas frame, without importing polars or Arrow."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    """Return any one- or two-dimensional input as a frame."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return pd.DataFrame(data)
    if is_foreign(data):
        return _foreign_frame(data, argument)
    if isinstance(data, pd.api.extensions.ExtensionArray | pd.Index):
        return pd.DataFrame({0: data})
    if sparse.issparse(data):
        data = data.toarray()
    if np.ma.isMaskedArray(data):
        plain = data.data if data.dtype.kind == "f" else data.data.astype(object)
        data = np.where(np.ma.getmaskarray(data), np.nan, plain)
    array = np.array(data, dtype=object) if isinstance(data, list | tuple) else np.asarray(data)
    if array.ndim not in (1, 2) or array.dtype.names:
        raise TypeError(
            f"{argument} must be a list, array, Series or DataFrame with one row for each unit, "
            f"not a {type(data).__name__} of shape {array.shape}."
        )
    return pd.DataFrame(array)


def check_row_count(count: int, name: str, n: int | None, *, takes_unit: bool = True) -> None:
    """Raise unless a table has rows: one for each of W's n units, or any number if long."""
    if not count:
        raise ValueError(f"{name} has no rows. Check the filter or the merge that made it.")
    if n is not None and count != n:
        raise ValueError(
            f"{name} has {count} rows but w has {n} units. Build w from the same rows, including "
            "those with gaps, and drop any that are no units, such as a file's footer. For a long "
            "table, with a row for each unit and period, pass panel=Panel(unit, time)."
            + " For any other rows that share units, pass each row's unit as unit."
            * takes_unit
        )


def is_table(data: Any) -> bool:
    """Tell whether this is a pandas, polars or Arrow table."""
    return isinstance(data, pd.DataFrame) or is_foreign_table(data)


def has_labels(data: Any) -> bool:
    """Tell whether the data name their columns: as a table does, or as a Series may."""
    return is_table(data) or (getattr(data, "name", None) not in (None, "") and np.ndim(data) == 1)


def is_foreign(data: Any) -> bool:
    """Tell whether this is a polars or Arrow table or column."""
    return _is_polars(data, "DataFrame", "LazyFrame", "Series") or _is_arrow(
        data, "Table", "RecordBatch", "Array", "ChunkedArray"
    )


def is_foreign_table(data: Any) -> bool:
    """Tell whether this is a polars or Arrow table, and so has names for its columns."""
    return _is_polars(data, "DataFrame", "LazyFrame") or _is_arrow(data, "Table", "RecordBatch")


def _foreign_frame(data: Any, argument: str) -> pd.DataFrame:
    """Return a polars or Arrow object as a frame with the default index."""
    if _is_polars(data, "LazyFrame"):
        raise TypeError(f"{argument} is a LazyFrame. Call its collect() first.")
    if _is_polars(data, "DataFrame"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if _is_polars(data, "Series"):
        if type(data.dtype).__name__ == "Array":
            return pd.DataFrame(data.to_numpy())
        return pd.DataFrame({data.name or 0: _from_polars(data)})
    if is_foreign_table(data):
        columns = dict(enumerate(map(pd.arrays.ArrowExtensionArray, data.columns)))
        return pd.DataFrame(columns).set_axis(data.schema.names, axis=1)
    return pd.DataFrame({0: pd.arrays.ArrowExtensionArray(data)})


def _from_polars(column: Any) -> Any:
    # polars' own to_pandas needs pyarrow.
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if kind in ("Int128", "UInt128", "Array", "List", "Struct"):  # NumPy has no such column.
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()


def _is_polars(data: Any, *classes: str) -> bool:
    return _is_instance(data, "polars", classes)


def _is_arrow(data: Any, *classes: str) -> bool:
    return _is_instance(data, "pyarrow", classes)


def _is_instance(data: Any, library: str, classes: tuple[str, ...]) -> bool:
    return any(
        kind.__name__ in classes and kind.__module__.partition(".")[0] == library
        for kind in type(data).__mro__
    )
