"""Multiple imputations from a fit: each table from its own parameter draw."""

from collections.abc import Mapping, Sequence

from lrbayes._core.errors import listing, warn
from lrbayes._core.types import Label
from lrbayes._data.codecs import Numbers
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
    return CompletedTables(data.table, drawn.rows, drawn.settled())


def warn_of_negatives(record: FitRecord, tables: CompletedTables) -> None:
    """Warn of the Gaussian columns that have negative imputations and no negative observed value."""
    cells: Sequence[Cells] = tables.cells
    if isinstance(cells, DrawnCells):
        # Cells that are too many to keep would have to be drawn again, so one table stands for all.
        cells = [cells[0]]
    codecs = record.posterior.encoding.by_label
    negative = []
    for label in tables.rows:
        is_gaussian = isinstance(codecs[label], Numbers) and codecs[label].linear
        if is_gaussian and any(table[label].min() < 0 for table in cells) and record.data.frame[label].min() >= 0:
            negative.append(label)
    if not negative:
        return
    remedy = f"columns={{{negative[0]!r}: lb.Positive()}} or columns='auto'"
    if hasattr(codecs[negative[0]].kind, "positive"):
        remedy = "Censored(..., positive=True)"
    warn(
        f"Some imputations of {listing(negative)} are negative, though no observed value is. "
        f"If that is impossible, give the model {remedy}."
    )
