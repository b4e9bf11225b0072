"""Parquet files, and folders of them."""

import io
from pathlib import Path

import pandas as pd

from lrbayes._io.formats import optional_package
from lrbayes._io.na_values import narrowed
from lrbayes._io.options import ReadOptions


def read_parquet(source: bytes | Path, options: ReadOptions) -> pd.DataFrame:
    """The table, with the dtypes and the index that pandas saved, if it was pandas."""
    parquet = optional_package("pyarrow.parquet")
    table = parquet.read_table(io.BytesIO(source) if isinstance(source, bytes) else source)
    # As floats, long identifiers with a hole among them would lose their last digits.
    frame = table.to_pandas(integer_object_nulls=True)
    saved = (table.schema.pandas_metadata or {}).get("columns", [])
    categories = {column["name"]: column["metadata"] for column in saved if column["pandas_type"] == "categorical"}
    for position, (label, column) in enumerate(list(frame.items())):
        column = _without_objects(column)
        # Parquet keeps only categories of text; those of numbers come back as plain numbers.
        if str(label) in categories and not isinstance(column.dtype, pd.CategoricalDtype):
            column = _as_category(column, ordered=categories[str(label)]["ordered"])
        codes = options.na_values.for_column(str(label), as_text=str(label) in options.text)
        frame.isetitem(position, codes.emptied(column))
    return frame


def _without_objects(column: pd.Series) -> pd.Series:
    """Integers and truth values with holes, in a dtype of their own."""
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "boolean"):
        return narrowed(pd.Series(pd.array(column.tolist()), column.index, name=column.name))
    return column


def _as_category(column: pd.Series, ordered: bool) -> pd.Series:
    """A column's distinct values as its levels, in their natural order."""
    levels = pd.Index(column.dropna().convert_dtypes().unique().tolist()).sort_values()
    return column.astype(pd.CategoricalDtype(levels, ordered))
