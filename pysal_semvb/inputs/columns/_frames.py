"""Turns polars and Arrow objects into pandas frames, without importing either library."""

from typing import Any

import pandas as pd


def is_foreign(data: Any) -> bool:
    """Tell whether this is a polars or Arrow table or column."""
    return _is_polars(data, "DataFrame", "LazyFrame", "Series") or _is_arrow(
        data, "Table", "RecordBatch", "Array", "ChunkedArray"
    )


def is_foreign_table(data: Any) -> bool:
    """Tell whether this is a polars or Arrow table, and so has names for its columns."""
    return _is_polars(data, "DataFrame", "LazyFrame") or _is_arrow(data, "Table", "RecordBatch")


def foreign_frame(data: Any, argument: str) -> pd.DataFrame:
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
