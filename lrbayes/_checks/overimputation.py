"""Overimputation: hiding observed cells of a fit's own table, and predicting them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lrbayes._checks.holdout import hold_out
from lrbayes._core.display import Displayed
from lrbayes._core.errors import check_number, listing
from lrbayes._core.progress import Progress
from lrbayes._fitting.methods import check_options
from lrbayes._fitting.preparing import PreparedModel
from lrbayes._posterior.record import FitRecord


class Overimputation(Displayed):
    """How well a model predicted observed cells that were hidden from it.

    A column that belongs to the group is hidden for whole groups, each of which counts as one cell. A column whose
    holes are mostly whole groups is hidden for whole groups too.

    Attributes
    ----------
    table : DataFrame of shape (columns, 6)
        The number of hidden ``cells``; their ``coverage``; ``bias``, ``nrmse`` and ``crps`` in the column's
        standard deviations; and for categories the share of ``mismatch``.
    cells : DataFrame of shape (hidden cells, 10)
        ``row``, ``column``, the ``observed`` value, its prediction's ``mean``, ``lower`` and ``upper``, and scores.
    prob : float

    Examples
    --------
    >>> fit.overimpute(folds=2).table.shape
    (6, 6)
    """

    def __init__(self, cells: pd.DataFrame, prob: float, n_units: pd.Series | None = None) -> None:
        self.cells = cells
        self.prob = prob
        by_column = cells.assign(square=cells["error"] ** 2).groupby("column", sort=False)
        means = by_column[["covered", "error", "square", "crps", "mismatch"]].mean()
        self.table = means.set_axis(["coverage", "bias", "nrmse", "crps", "mismatch"], axis=1)
        self.table["nrmse"] **= 0.5
        self.table.insert(0, "cells", by_column.size())
        # Cells that were hidden together are covered or missed together.
        self._n_units = self.table["cells"] if n_units is None else n_units

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        table = self.table
        prob = self.prob
        coverage = self.cells["covered"].mean()
        lines = [f"{coverage:.1%} of the numeric ones fall within their {prob:.0%} intervals."]
        standard_errors = np.sqrt(prob * (1 - prob) / self._n_units)
        low = table.index[table["coverage"] < prob - 3 * standard_errors]
        if len(low):
            lines.append(f"Intervals are clearly too narrow for {listing(low)}; try columns='auto' or a mixture.")
        return f"Overimputation of {len(self.cells):,} hidden cells", lines, table.dropna(axis=1, how="all")


def overimpute(record: FitRecord, prob: float, folds: int, seed: int, progressbar: bool | None) -> Overimputation:
    """Refit without each fold's cells, and score their predictions."""
    record.require_rows("overimpute")
    check_number("prob", prob, above=0, below=1)
    # NUTS and Gibbs have the same posterior, and refitting by NUTS would take minutes.
    method = "gibbs" if record.has_chains else record.method
    prepared = PreparedModel.of(record.posterior.bound, record.data)
    with Progress(progressbar) as progress:
        (cells,) = hold_out([prepared], method, folds, prob, seed, progress, check_options(method, {}))
    n_units = cells.groupby("column", sort=False)["unit"].nunique()
    cells = cells.drop(columns=["unit", "cluster"])
    positions = cells.pop("position").to_numpy()
    row_labels = record.data.frame.index.to_flat_index()
    cells.insert(0, "row", row_labels[positions])
    return Overimputation(cells, prob, n_units)
