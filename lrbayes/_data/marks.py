"""The user's marks of rows, such as those in which a column does not apply."""

import numpy as np
import pandas as pd

from lrbayes._core.arguments import require_columns
from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.types import Label, Mask
from lrbayes._data import expressions
from lrbayes._data.incomplete import Rule


def void_cells(frame: pd.DataFrame, not_applicable: object) -> dict[Label, Mask]:
    """Read the user's marks of cells that must stay empty: a boolean frame, or a dict of masks or functions.

    A mark that is a condition on other columns also gives a `Rule`.
    """
    if not_applicable is None:
        return {}
    if not hasattr(not_applicable, "items"):
        raise DataError("not_applicable must be a boolean frame, or a dict from a column to a mask of rows.")
    marks = dict(not_applicable.items())
    require_columns(marks, frame.columns, "not_applicable")
    masks = {label: row_mask(frame, mark, f"not_applicable[{label!r}]") for label, mark in marks.items()}
    rules: dict[Label, Mask] = {}
    for label, mark in marks.items():
        lacks_answer = _rows_lacking_answer(frame, label, mark)
        if lacks_answer is not None:
            rules[Rule(label, mark)] = lacks_answer
            masks[label] &= ~lacks_answer | frame[label].isna().to_numpy()
    for label, mask in masks.items():
        clash = mask & frame[label].notna().to_numpy()
        if clash.any():
            raise DataError(
                f"Column {label!r} is marked not applicable in row {listing(frame.index[clash])}, but has a value "
                "there. Empty the cell, or correct the mark."
            )
    return {label: mask for label, mask in masks.items() if mask.any()} | rules


def _rows_lacking_answer(frame: pd.DataFrame, label: Label, mark: object) -> Mask | None:
    """Where a condition reads a hole. None for any other mark, such as one that asks which cells are holes."""
    if not isinstance(mark, str):
        return None
    try:
        labels = expressions.parse(mark, list(frame.columns)).labels
    except ModelError:
        return None
    return None if label in labels else frame[labels].isna().any(axis=1).to_numpy(copy=True)


def _evaluated(frame: pd.DataFrame, mark: object, role: str) -> object:
    """The value of an expression or of a function on the frame. Anything else is its own value."""
    try:
        if isinstance(mark, str):
            return frame.eval(mark)
        return mark(frame.copy()) if callable(mark) else mark
    except (AttributeError, LookupError, NameError, NotImplementedError, SyntaxError, TypeError, ValueError) as error:
        raise DataError(f"{role} cannot be evaluated: {error}. The columns are {listing(frame.columns)}.") from error


def _aligned(frame: pd.DataFrame, mark: pd.Series, role: str) -> object:
    """A series in the order of the frame's rows. An unknown truth value counts as False."""
    if not mark.index.equals(frame.index):
        if mark.index.has_duplicates or not frame.index.isin(mark.index).all():
            raise DataError(f"The index of {role} does not match the table's.")
        mark = mark.reindex(frame.index)
    return mark.to_numpy(bool, na_value=False) if mark.dtype.kind == "b" else mark


def row_mask(frame: pd.DataFrame, mark: object, role: str) -> Mask:
    """A boolean per row, from a mask, an expression or a function of the frame. A series is matched by its index."""
    mark = _evaluated(frame, mark, role)
    if isinstance(mark, pd.Series):
        mark = _aligned(frame, mark, role)
    mask = np.array(mark)
    if mask.dtype != bool or mask.shape != (len(frame),):
        raise DataError(f"{role} must give True or False for each of the {len(frame)} rows.")
    return mask
