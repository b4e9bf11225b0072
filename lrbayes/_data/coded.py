"""A table as codes, with all that is known of its holes before any model is."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lrbayes._core.errors import listing, warn
from lrbayes._core.types import Label, Mask, Matrix, Vector
from lrbayes._data.codecs import Codec, IntervalCells
from lrbayes._data.deducing import deduce
from lrbayes._data.expressions import parse
from lrbayes._data.incomplete import IncompleteTable, Rule
from lrbayes._data.kinds import Censored
from lrbayes._data.limits import Bracketed, Limits
from lrbayes._data.relations import Observed, Relations
from lrbayes._data.ties import Ties

Masks = Mapping[Label, Mask]


@dataclass(frozen=True, eq=False)
class CodedTable:
    """A table as codes by column, and on the latent scale."""

    frame: pd.DataFrame
    codecs: Mapping[Label, Codec]
    codes: Mapping[Label, Vector]  # (n,) of each modelled column, with NaN in the cells that are unknown or empty
    latent: Matrix  # (n, p) NaN unless known exactly
    intervals: IntervalCells | None  # (n, columns) of the latent columns that can have such cells
    not_applicable: Masks
    subgroups: Masks  # see `IncompleteTable`
    covariates: Matrix | None = None  # (n, c) the categories' codes, and then the standardised numbers
    limits: Mapping[Label, Limits] = field(default_factory=dict)  # of the holes of `Interval` columns
    ties: Ties | None = None
    tied: Masks = field(default_factory=dict)  # see `Deduction` for these three
    undecided: Masks = field(default_factory=dict)
    conflicts: Masks = field(default_factory=dict)
    hidden: Masks = field(default_factory=dict)  # see `IncompleteTable`

    @property
    def is_constrained(self) -> bool:
        """Whether any hole is drawn under a constraint."""
        return self.ties is not None and bool(self.ties.held.any())

    def _marked(self, marks: Masks, label: Label) -> Mask:
        return marks[label] if label in marks else np.zeros(len(self.frame), bool)

    def is_void(self, label: Label) -> Mask:
        """Which of a column's cells do not apply, and are not merely hidden for a check."""
        return self._marked(self.not_applicable, label) & ~self._marked(self.hidden, label)

    def held(self, label: Label) -> Mask:
        """Which of a column's holes are drawn under a constraint."""
        if self.ties is None or label not in self.ties.relations.source_of:
            return np.zeros(len(self.frame), bool)
        return self.ties.held[:, list(self.ties.relations.source_of).index(label)]

    def observed(self, label: Label) -> Mask:
        """Which of a column's cells have a value."""
        return ~np.isnan(self.codes[label]) & ~self._marked(self.tied, label)

    def to_fill(self, label: Label) -> Mask:
        """Which of a column's cells get a value in some or all of the completed tables."""
        return ~self.observed(label) & ~self._marked(self.not_applicable, label)

    def has_own_limits(self, label: Label) -> Mask:
        """Where a censored column's limits alone say what a hole can be."""
        return ~(self._marked(self.not_applicable, label) | self._marked(self.undecided, label) | self.held(label))

    def holes(self, label: Label) -> Mask:
        """Those that a mechanism explains: the empty cells that surely apply, and of which no other cell tells."""
        return self.to_fill(label) & self.has_own_limits(label) & ~self._marked(self.tied, label)

    def warn_of_conflicts(self) -> None:
        """Say in which rows a relation cannot be kept."""
        if self.conflicts:
            each = [f"{label!r} in row {listing(self.frame.index[rows])}" for label, rows in self.conflicts.items()]
            warn(
                f"Some observed cells cannot be made to follow their derived column, skip rule or category: "
                f"{'; '.join(each[:5])}. They are kept, and the holes of those rows are filled without that "
                "relation. Correct or empty the cells that are wrong."
            )


def _void(data: IncompleteTable, relations: Relations, label: Label) -> Mask:
    """The cells that are marked not to apply, less those for which a rule must wait for the completed table."""
    void = ~data.applies(label)
    if label in relations.skip_of:
        for rule in data.rules:
            if rule.label == label and _is_known(rule, data.frame, relations):
                void = void & ~data.not_applicable[rule]
    return void & ~data.hidden[label] if label in data.hidden else void


def _is_known(rule: Rule, frame: pd.DataFrame, relations: Relations) -> bool:
    """Whether it is the fitted table's rule for its column, however it is spelled."""
    fitted = relations.skip_of[rule.label].text
    return fitted == rule.text or parse(fitted, list(frame.columns)) == parse(rule.text, list(frame.columns))


def _censoring(kind: Censored, holes: Mask) -> Limits:
    """The same limits as those of an interval, or of the two tails outside one."""
    lower = -np.inf if kind.upper is None else kind.upper
    upper = np.inf if kind.lower is None else kind.lower
    return Limits(np.where(holes, lower, -np.inf), np.where(holes, upper, np.inf))


def _with_deductions(table: CodedTable, data: IncompleteTable, relations: Relations) -> CodedTable:
    """Fill in the codes that the relations determine, and note what they ask of the others."""
    numbers = {label: table.codes[label] for label in relations.labels}
    limits = dict(table.limits)
    for label, source in relations.source_of.items():
        numbers[label] = source.numbers(numbers[label]) if source.levels else numbers[label]
        if isinstance(source.codec.kind, Censored):
            limits[label] = _censoring(source.codec.kind, data.applies(label))
    void = {label: _void(data, relations, label) for label in relations.labels}
    ties, tied, undecided, conflicts = deduce(relations, Observed(numbers, void), limits, data.hidden)

    codes = dict(table.codes)
    for label, source in relations.source_of.items():
        known = ties.observed.numbers[label]
        codes[label] = np.where(tied[label] & source.has_latent(known), source.codes(known), codes[label])
    not_applicable = dict(table.not_applicable)
    for label, own in ties.observed.void.items():
        not_applicable[label] = own | data.hidden.get(label, False)
    return replace(
        table,
        codes=codes,
        not_applicable=not_applicable,
        ties=ties,
        tied=tied,
        undecided=undecided,
        conflicts=conflicts,
    )


def read_cells(
    data: IncompleteTable, codecs: Mapping[Label, Codec], codes: Mapping[Label, Vector], relations: Relations
) -> CodedTable:
    """The table, with no latent column yet."""
    limits = {}
    for label, codec in codecs.items():
        if isinstance(codec, Bracketed):
            limits[label] = codec.limits(data.frame, np.isnan(codes[label]) & data.applies(label))
    # Equal limits give the value itself.
    pinned = {label: own.lower == own.upper for label, own in limits.items()}
    codes = {**codes, **{label: np.where(pinned[label], own.lower, codes[label]) for label, own in limits.items()}}
    no_latent = np.empty((len(data), 0))
    table = CodedTable(data.frame, codecs, codes, no_latent, None, data.not_applicable, data.subgroups, limits=limits)
    if relations.labels:
        table = _with_deductions(table, data, relations)
    tied = {label: own | table.tied.get(label, False) for label, own in pinned.items()}
    return replace(table, tied={**table.tied, **tied}, hidden=data.hidden)
