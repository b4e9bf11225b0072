"""The analyses of moved tables, as the lines of a result."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Label
from lrbayes._pooling import Pooled
from lrbayes._sensitivity.columns import Target
from lrbayes._sensitivity.plans import Plan, Point
from lrbayes._tables import CompletedTables


def without_stale_columns(tables: CompletedTables, analysis: object) -> CompletedTables:
    """Leave out the saved columns of `assign` that rest on filled cells. Without rules, they cannot follow."""
    renewed = {column.name for column in tables.derived}
    for column in tables.computed:
        if column.rows is None:
            continue
        as_word = rf"(?<!\w){re.escape(column.name)}(?!\w)"
        is_read = not isinstance(analysis, str) or re.search(as_word, analysis) is not None
        if is_read and column.name in tables.table.frame.columns:
            raise ModelError(
                f"Column {column.name!r} was replaced by assign before these tables were saved, so it cannot follow a "
                "departure. Save the tables before assign, and call assign after loading."
            )
        if is_read and column.name not in renewed:
            raise ModelError(
                f"The rule for {column.name!r} was not saved with these tables, so the column cannot follow a "
                f"departure. Give it again first, with .assign({column.name}=...)."
            )
    return replace(tables, computed=tuple(column for column in tables.computed if column.rows is None))


def imputed_means(tables: CompletedTables, plan: Plan, targets: Mapping[Label, Target]) -> dict[str, float]:
    """The mean of the imputations that each grid moves, under the name of its ``shift`` column."""
    means = {}
    for axis in plan.axes:
        for label in axis.doubted.labels:
            target = targets[label]
            inside = axis.doubted.rows[tables.rows[label]]
            values = pd.Series(np.concatenate([cells[label][inside] for cells in tables.cells])).dropna()
            is_dummy = target.codec.label != label
            scores = values.to_numpy(float) if is_dummy else target.scores(target.codec.codes(values.infer_objects()))
            parts = [axis.key] if len(plan.axes) > 1 else []
            if len(axis.doubted.labels) > 1:
                parts.append(label)
            name = f"shift[{', '.join(map(str, parts))}]" if parts else "shift"
            means[name] = float(scores.mean()) if len(scores) else np.nan
    return means


def lines_at(plan: Plan, point: Point, pooled: Pooled, shifts: Mapping[str, float]) -> pd.DataFrame:
    """The pooled table at one point."""
    table = pooled.table.reset_index()
    for position, (name, value) in enumerate(zip(plan.names, point, strict=True), 1):
        table.insert(position, name, value)
        if plan.parameter == "slope":
            table[name.replace("slope", "odds_ratio", 1)] = np.exp(value)
    return table.assign(**shifts)
