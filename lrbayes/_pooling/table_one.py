"""A pooled table of baseline characteristics: each statistic is computed in every table, and then averaged."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.display import Displayed
from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Floats, Label, Mask
from lrbayes._data.detect import holds_numbers
from lrbayes._pooling.publishing import PaperTable, Publishable, rounded
from lrbayes._tables import CompletedTables

MOST_LEVELS = 50
_OF_NUMBERS = ("mean", "sd", "median", "q1", "q3")


class Variable(NamedTuple):
    """A column to describe."""

    label: Label
    levels: list[Label] | None  # None for numbers
    imputed: Mask  # (rows,)

    @property
    def lines(self) -> list[tuple[Label, Label, str]]:
        """The column, level and statistic of each of its lines."""
        own: list[tuple[Label, str]] = [("", statistic) for statistic in _OF_NUMBERS]
        if self.levels is not None:
            own = [(level, statistic) for level in self.levels for statistic in ("count", "share")]
        return [(self.label, *line) for line in [*own, ("", "imputed"), ("", "empty")]]

    def statistics(self, column: pd.Series, rows: Mask) -> list[float]:
        """The values of `lines` in some rows of one table. The variance stands in for the SD until it is pooled."""
        if not rows.any():
            return [0.0 if statistic == "count" else np.nan for _, _, statistic in self.lines]
        values = column[rows].dropna()
        shares = [self.imputed[rows].mean(), 1 - len(values) / rows.sum()]
        if self.levels is None:
            numbers = values.astype(float)
            return [numbers.mean(), numbers.var(), *numbers.quantile([0.5, 0.25, 0.75]), *shares]
        counts = values.value_counts().to_dict()
        own: list[float] = []
        for level in self.levels:
            count = counts.get(level, 0)
            own += [count, count / len(values) if len(values) else np.nan]
        return [*own, *shares]


def levels_of(columns: Sequence[pd.Series]) -> list[Label]:
    """The values that a column takes in any table: in their declared order, or else sorted."""
    seen = pd.concat(columns).dropna().drop_duplicates().tolist()
    if isinstance(columns[0].dtype, pd.CategoricalDtype):
        declared = [level for level in columns[0].cat.categories.tolist() if level in set(seen)]
        return list(dict.fromkeys([*declared, *seen]))
    # Holes turn whole codes into floats.
    if all(isinstance(level, float) and level.is_integer() for level in seen):
        seen = [int(level) for level in seen]
    try:
        return sorted(seen)
    except TypeError:
        return sorted(seen, key=str)


def groups_of(frames: Sequence[pd.DataFrame], by: Label) -> list[Label]:
    """The levels of the column that splits the rows."""
    levels = levels_of([frame[by] for frame in frames])
    if not 0 < len(levels) <= MOST_LEVELS:
        raise DataError(
            f"by={by!r} has {len(levels):,} distinct values, and needs 1 to {MOST_LEVELS}. Make groups first, with "
            "imputations.assign and pd.cut."
        )
    return levels


def rows_at(column: pd.Series, level: Label) -> Mask:
    """The rows (rows,) that have this level."""
    return column.isin([level]).to_numpy(bool)


def _variable(columns: Sequence[pd.Series], imputed: Mask, is_categorical: bool) -> Variable | None:
    """A column as numbers or as levels; None if it is neither, as an identifier or a date is."""
    first = columns[0]
    is_declared = is_categorical or isinstance(first.dtype, pd.CategoricalDtype)
    if not is_declared and (first.dtype.kind in "iuf" or holds_numbers(first)):
        is_indicator = all(column.dropna().isin([0, 1]).all() for column in columns)
        if not is_indicator:
            return Variable(first.name, None, imputed)
    try:
        levels = levels_of(columns)
    except TypeError:
        return None
    if not is_declared and (len(levels) > MOST_LEVELS or first.dtype.kind in "mM"):
        return None
    return Variable(first.name, levels, imputed)


class TableOne(Displayed, Publishable):
    """Baseline characteristics, averaged over the completed tables.

    Attributes
    ----------
    table : DataFrame of shape (lines, 1 + groups)
        Indexed by ``column``, ``level`` and ``statistic``, with a column ``Overall`` and one for each group. The first
        line is ``n``. Numbers have ``mean``, ``sd``, ``median``, ``q1`` and ``q3``; each level has ``count`` and
        ``share``; and every column has the shares of its cells that are ``imputed`` and that are still ``empty``.
    m : int
    notes : list of str

    Examples
    --------
    >>> round(float(fit.imputations(5).describe().table.loc[("Ozone", "", "imputed"), "Overall"]), 2)
    0.24
    """

    def __init__(
        self, tables: CompletedTables, labels: Sequence[Label], by: Label | None, categorical: Collection[Label]
    ) -> None:
        used = list(labels) if by is None else [*labels, by]
        frames = [tables.frame(at)[used] for at in range(len(tables))]
        filled = tables.filled_rows()
        self.m = len(frames)
        self.notes: list[str] = []
        self._by = by
        self._variables: list[Variable] = []
        left_out = []
        for label in labels:
            imputed = np.isin(np.arange(len(frames[0])), filled.get(label, []))
            variable = _variable([frame[label] for frame in frames], imputed, label in categorical)
            if variable is None:
                left_out.append(label)
            else:
                self._variables.append(variable)
        if left_out:
            self.notes.append(f"Not described, being neither numbers nor a few levels: {listing(left_out, 50)}.")

        overall = "Overall"
        groups = [] if by is None else groups_of(frames, by)
        while overall in groups:
            overall += " (all rows)"
        each = np.array([self._of_one_table(frame, groups) for frame in frames])
        self._note_groups(each[:, :, 0], len(filled.get(by, [])) if groups else 0)
        lines = [("", "", "n"), *(line for variable in self._variables for line in variable.lines)]
        averages = np.ma.masked_array(each, np.isnan(each)).mean(axis=0).filled(np.nan).T
        is_variance = [statistic == "sd" for _, _, statistic in lines]
        averages[is_variance] = np.sqrt(averages[is_variance])
        self.table = pd.DataFrame(averages, _index(lines), pd.Index([overall, *groups], name=by, tupleize_cols=False))

    def _of_one_table(self, frame: pd.DataFrame, groups: Sequence[Label]) -> Floats:
        """The statistics (1 + groups, lines) of one table."""
        subsets = [np.ones(len(frame), bool), *(rows_at(frame[self._by], group) for group in groups)]
        statistics = []
        for rows in subsets:
            own = [float(rows.sum())]
            for variable in self._variables:
                own += variable.statistics(frame[variable.label], rows)
            statistics.append(own)
        return np.array(statistics, float)

    def _note_groups(self, sizes: Floats, n_imputed: int) -> None:
        """Say what is unusual about the groups, given the numbers of rows (m, 1 + groups)."""
        if self._by is None:
            return
        if n_imputed:
            self.notes.append(f"{self._by!r} is imputed in {n_imputed:,} rows, so the groups' sizes are averages.")
        outside = np.mean(sizes[:, 0] - sizes[:, 1:].sum(axis=1))
        if outside:
            self.notes.append(f"{outside:g} rows have no {self._by!r}, and count only overall.")
        if (sizes == 0).any():
            self.notes.append("A group has no row in some tables, and is described from the others.")

    def _paper_table(self, digits: int) -> PaperTable:
        groups = [f"{self._by} = {group}" for group in self.table.columns[1:]]
        numbers = self.table.to_numpy()
        lines = [["n", *map(_count, numbers[0])]]
        start = 1
        for variable in self._variables:
            stop = start + len(variable.lines)
            lines.extend(_paper_lines(variable, numbers[start:stop], digits))
            start = stop
        notes = [f"Averaged over {self.m} imputations.", *self.notes]
        return PaperTable(["Characteristic", "Overall", *groups], lines, notes)

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        paper = self._paper_table(2)
        names = [line[0] for line in paper.lines]
        frame = pd.DataFrame([line[1:] for line in paper.lines], names, paper.header[1:])
        return f"Characteristics, averaged over {self.m} imputations", self.notes, frame

    def __repr__(self) -> str:
        return self._as_text(None, indent="  ")


def _index(lines: Sequence[tuple[Label, Label, str]]) -> pd.MultiIndex:
    """An index whose levels are in order of appearance, so that pandas finds a column's lines without sorting."""
    codes = []
    levels = []
    for part in zip(*lines, strict=True):
        own_codes, own_levels = pd.factorize(pd.Series(part, dtype=object))
        codes.append(own_codes)
        levels.append(own_levels)
    return pd.MultiIndex(levels, codes, names=["column", "level", "statistic"])


def _count(value: float) -> str:
    """An average of counts need not be whole."""
    return f"{value:.1f}".removesuffix(".0")


def _percent(share: float) -> str:
    return "" if np.isnan(share) else f"{100 * share:.1f}"


def _with_spread(centre: str, spread: str) -> str:
    return f"{centre} ({spread})" if spread.strip(", ") else centre


def _paper_lines(variable: Variable, numbers: Floats, digits: int) -> Iterator[list[str]]:
    """A column's printed lines, from its statistics (lines, 1 + groups)."""
    name = variable.label
    if variable.levels is None:
        mean, sd, median, q1, q3 = ([rounded(value, digits) for value in line] for line in numbers[:-2])
        quartiles = map("{}, {}".format, q1, q3)
        yield [f"{name}, mean (SD)", *map(_with_spread, mean, sd)]
        yield [f"{name}, median (Q1, Q3)", *map(_with_spread, median, quartiles)]
    else:
        for level, counts, shares in zip(variable.levels, numbers[:-2:2], numbers[1:-2:2], strict=True):
            yield [f"{name} = {level}, n (%)", *map(_with_spread, map(_count, counts), map(_percent, shares))]
    for statistic, shares in zip(("imputed", "empty"), numbers[-2:], strict=True):
        if shares[0] > 0:
            yield [f"{name}, % {statistic}", *map(_percent, shares)]
