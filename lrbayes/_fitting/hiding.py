"""Hiding observed cells from a model, to see how well it predicts them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lrbayes._core.types import Label, Rng
from lrbayes._data.containers import Table
from lrbayes._fitting.preparing import PreparedModel
from lrbayes._tables import Cells

PARTS = 10
_FEWEST_OBSERVED = 4


def folds_of(frame: pd.DataFrame, labels: Sequence[Label], folds: int, rng: Rng, parts: int = PARTS) -> Iterator[Cells]:
    """Deal each column's observed cells into parts, and yield the rows of the first few, by column."""
    shuffled = [rng.permutation(np.flatnonzero(frame[label].notna())) for label in labels]
    # Starting each column at its own part evens out the folds of a short table.
    offsets = rng.integers(parts, size=len(labels))
    for fold in range(folds):
        hidden = {}
        for label, observed, offset in zip(labels, shuffled, offsets, strict=True):
            rows = np.sort(observed[(fold + offset) % parts :: parts])
            if len(rows) and len(observed) >= _FEWEST_OBSERVED:
                hidden[label] = rows
        yield hidden


def without(prepared: PreparedModel, hidden: Cells) -> PreparedModel:
    """The same with some cells unknown. They count as not applicable, so that no mechanism reads them as holes.

    The derived cells that would give them away are hidden too.
    """
    data = prepared.data
    hidden = dict(hidden)
    for dependent in prepared.encoding.relations.dependents:
        inputs = [hidden[label] for label in [dependent.label, *dependent.expression.labels] if label in hidden]
        if inputs:
            hidden[dependent.label] = np.unique(np.concatenate(inputs))
    not_applicable = dict(data.not_applicable)
    emptied = dict(data.hidden)
    columns = []
    for label, column in data.frame.items():
        if label in hidden:
            is_hidden = np.isin(np.arange(len(data)), hidden[label])
            not_applicable[label] = is_hidden | ~data.applies(label)
            emptied[label] = (is_hidden & data.applies(label)) | emptied.get(label, False)
            column = column.mask(is_hidden)
        columns.append(column)
    frame = pd.concat(columns, axis=1, ignore_index=True).set_axis(data.frame.columns, axis=1)
    data = replace(data, table=Table(frame), not_applicable=not_applicable, hidden=emptied)
    return PreparedModel.of(prepared.bound, data)
