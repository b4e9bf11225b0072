"""Completed tables as a file holds them: the filled cells, beside the data that the fits hold too."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError
from lrbayes._data.containers import Table, as_table
from lrbayes._storage.comparison import first_difference
from lrbayes._storage.frames import values_of
from lrbayes._storage.schema import SCHEMA, SavedCells, SavedImputations
from lrbayes._storage.values import Packer
from lrbayes._tables import CompletedTables

NO_FIT = -1


class Imputed(NamedTuple):
    """What a file of imputations holds beside its fits, which are known here by their positions."""

    tables: CompletedTables  # `frozen`, so that they have no rule to run
    fit: int = NO_FIT
    choices: pd.DataFrame | None = None  # its column ``fit`` holds positions


def _saved_cells(by_table: list[np.ndarray]) -> SavedCells:
    """One column's filled cells. A category repeats a few objects, and each of those is written once."""
    if len({values.dtype for values in by_table}) > 1:
        return SavedCells(by_table)
    stacked = np.stack(by_table)
    if not stacked.dtype.hasobject:
        return SavedCells(stacked)
    # By identity, since 1, 1.0 and True are equal, and a list has no hash.
    codes, _ = pd.factorize(np.fromiter(map(id, stacked.flat), np.uint64, stacked.size))
    _, first_uses = np.unique(codes, return_index=True)
    narrow_codes = codes.astype(np.min_scalar_type(len(first_uses)))
    return SavedCells(narrow_codes.reshape(stacked.shape), stacked.ravel()[first_uses])


def _cells_of_table(saved: SavedCells, at: int) -> np.ndarray:
    """One table's part of what `_saved_cells` made."""
    if saved.levels is None:
        return saved.values[at]
    return saved.levels[saved.values[at]]


def _frame_unless_implied(table: Table, native: object) -> pd.DataFrame | None:
    """The table's frame, if its container would not give it back. `from_tables` may have widened its dtypes."""
    implied = as_table(native).frame.set_axis(table.frame.columns, axis=1)
    if implied.dtypes.equals(table.frame.dtypes) and first_difference(table.frame, implied) is None:
        return None
    return table.frame


def _check_computed(tables: CompletedTables) -> None:
    """Refuse by name a derived column that holds what no file can."""
    for column in tables.computed:
        try:
            Packer(SCHEMA).pack(column.values[0])
        except DataError:
            raise DataError(
                f"The column {column.name!r} from assign cannot be saved without pickle. Make it numbers or text, "
                "or assign it after loading."
            ) from None


def saved_imputations(imputed: Imputed, position: int, native: object) -> SavedImputations:
    """The manifest's entry. The data are `native`, at `position` among the manifest's tables."""
    tables = imputed.tables
    _check_computed(tables)
    table = tables.table
    cells = {}
    for label in tables.cells[0]:
        cells[label] = _saved_cells([own[label] for own in tables.cells])
    return SavedImputations(
        table=position,
        labels=table.frame.columns,
        frame=_frame_unless_implied(table, native),
        dtypes={label: values_of(pd.Series([], dtype=dtype)) for label, dtype in table.wider.items()},
        n_tables=len(tables),
        rows=dict(tables.rows),
        cells=cells,
        computed=list(tables.computed),
        fit=imputed.fit,
        choices=imputed.choices,
    )


def loaded_imputations(saved: SavedImputations, all_tables: Sequence[Table]) -> Imputed:
    """The inverse of `saved_imputations`."""
    # A fit may share the table, and must keep its own labels and dtypes.
    table = copy.copy(all_tables[saved.table])
    if saved.frame is not None:
        table.frame = saved.frame
    table.frame = table.frame.set_axis(saved.labels, axis=1)
    table.wider = {label: empty.dtype for label, empty in saved.dtypes.items()}
    cells = []
    for at in range(saved.n_tables):
        cells.append({label: _cells_of_table(own, at) for label, own in saved.cells.items()})
    tables = CompletedTables(table, saved.rows, cells, computed=tuple(saved.computed))
    return Imputed(tables, saved.fit, saved.choices)
