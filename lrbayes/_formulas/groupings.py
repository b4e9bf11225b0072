"""Groups of rows: the strata of a Cox model, and the groups behind a bar."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lrbayes._core.types import Indices
from lrbayes._formulas.categories import as_category
from lrbayes._formulas.columns import ALL_ROWS, Columns, Rows
from lrbayes._formulas.expressions import Expression


@dataclass(frozen=True)
class Grouping:
    """Rows are in one group if they agree in all the expressions. Numbers count as labels."""

    expressions: tuple[Expression, ...]

    @property
    def name(self) -> str:
        return ":".join(expression.name for expression in self.expressions)

    def learn(self, tables: Sequence[Columns]) -> "Grouping":
        """The grouping with its summaries, such as a median to cut at, fixed. The groups themselves are not."""
        return replace(self, expressions=tuple(expression.learn(tables) for expression in self.expressions))

    def codes(self, columns: Columns, rows: Rows = ALL_ROWS) -> Indices:
        """Each row's group, numbered from 0 in the order of appearance; -1 where a cell is empty."""
        combined, *others = (_codes_of(expression, columns, rows) for expression in self.expressions)
        for codes in others:
            filled = (combined >= 0) & (codes >= 0)
            pairs = combined * len(codes) + codes
            combined = np.full(len(codes), -1)
            combined[filled] = pd.factorize(pairs[filled])[0]
        return combined


def _codes_of(expression: Expression, columns: Columns, rows: Rows) -> Indices:
    """The position of each row's value among the distinct ones."""
    value = expression.evaluate(columns)
    with expression.explaining_errors():
        return np.asarray(pd.factorize(as_category(value).values[rows])[0])
