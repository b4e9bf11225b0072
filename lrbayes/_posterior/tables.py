"""Multiple imputations from a fit: each table from its own parameter draw."""

from collections.abc import Mapping, Sequence

import pandas as pd

from lrbayes._core.errors import listing, warn
from lrbayes._core.types import Label
from lrbayes._data.codecs import Numbers
from lrbayes._data.encoding import Encoding
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._posterior.cells import DrawnCells, Shift
from lrbayes._posterior.posterior import Posterior
from lrbayes._posterior.record import FitRecord
from lrbayes._tables import Cells, CompletedTables


def draw_tables(
    posterior: Posterior, data: IncompleteTable, m: int, seed: int, shifts: Mapping[Label, Shift] | None = None
) -> CompletedTables:
    """Complete a table m times."""
    drawn = DrawnCells(posterior, data, m, seed, shifts)
    if data.batch:
        _warn_of_new_rows(posterior.encoding, data)
    return CompletedTables(data.table, drawn.rows, drawn.settled())


def _warn_of_new_rows(encoding: Encoding, data: IncompleteTable) -> None:
    """Those of the fitted table were checked when it was fitted."""
    if encoding.relations.labels:
        encoding.encode(data).warn_of_conflicts()
    late = [rule for rule in data.rules if rule.label not in encoding.relations.skip_of]
    late = [rule for rule in late if data.not_applicable[rule].any()]
    if late:
        warn(
            f"The rule for {listing(rule.label for rule in late)} reads holes, and the fit does not know it. Give it "
            "to lb.fit, so that it holds in each completed table."
        )


def _warn_of_undefined(record: FitRecord, cells: Sequence[Cells]) -> None:
    """Warn of derived cells that stay empty for no skip rule."""
    relations = record.posterior.encoding.relations
    for label, dependent in relations.dependent_of.items():
        may_skip = any(own in relations.skip_of for own in [label, *relations.inlined[label].labels])
        if not may_skip and any(pd.isna(table[label]).any() for table in cells if label in table):
            warn(
                f"Some cells of {label!r} stay empty, since it is undefined for their rows' "
                f"{listing(dependent.expression.labels)}. Give those kinds that rule this out, such as lb.Positive()."
            )


def warn_of_negatives(record: FitRecord, tables: CompletedTables) -> None:
    """Warn of the Gaussian columns that have negative imputations and no negative observed value."""
    cells: Sequence[Cells] = tables.cells
    if isinstance(cells, DrawnCells):
        # Cells that are too many to keep would have to be drawn again, so one table stands for all.
        cells = [cells[0]]
    _warn_of_undefined(record, cells)
    codecs = record.posterior.encoding.by_label
    negative = []
    for label in tables.rows:
        is_gaussian = isinstance(codecs[label], Numbers) and codecs[label].linear
        if is_gaussian and any((table[label] < 0).any() for table in cells) and record.data.frame[label].min() >= 0:
            negative.append(label)
    if not negative:
        return
    remedy = f"columns={{{negative[0]!r}: lb.Positive()}} or columns='auto'"
    if hasattr(codecs[negative[0]].kind, "positive"):
        remedy = f"{type(codecs[negative[0]].kind).__name__}(..., positive=True)"
    warn(
        f"Some imputations of {listing(negative)} are negative, though no observed value is. "
        f"If that is impossible, give the model {remedy}."
    )
