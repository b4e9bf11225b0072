"""From a trial's long table to a line for each subject."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.arguments import require_columns
from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.types import Indices, Label, Mask, Matrix
from lrbayes._data.detect import as_floats, as_numbers, holds_numbers
from lrbayes._data.groups import disagreeing_rows
from lrbayes._trials.visits import ordered_visits


class TrialColumns(NamedTuple):
    """The labels of the long table's columns."""

    subject: Label
    visit: Label
    outcome: Label
    arm: Label
    covariates: tuple[Label, ...]

    @property
    def labels(self) -> list[Label]:
        return [self.subject, self.visit, self.outcome, self.arm, *self.covariates]


@dataclass(frozen=True, eq=False)
class TrialData:
    """Of n subjects at T visits."""

    columns: TrialColumns
    long: pd.DataFrame  # (n T, any) by subject and then by visit, with a row for each missed visit
    subjects: pd.Index
    visits: list[Label]
    arms: list[Label]  # the reference first
    arm_of: Indices  # (n,)
    outcomes: Matrix  # (n, T) with NaN in the holes
    baseline: pd.DataFrame  # (n, terms) the covariates as centred numbers, categories as dummies

    @cached_property
    def missing(self) -> Mask:
        return np.isnan(self.outcomes)

    @cached_property
    def design(self) -> Matrix:
        """The intercept and the baseline's terms, (n, c)."""
        return np.column_stack([np.ones(len(self.subjects)), self.baseline.to_numpy(float)])

    @cached_property
    def active(self) -> Matrix:
        """An indicator of each arm but the reference, (n, arms - 1)."""
        return np.eye(len(self.arms))[self.arm_of, 1:]


def _sorted_if_possible(labels: pd.Index) -> pd.Index:
    with suppress(TypeError):
        return labels.sort_values()
    return labels


def _check_columns(frame: pd.DataFrame, columns: TrialColumns) -> None:
    require_columns(columns.labels, frame.columns, "Trial")
    twice = [label for label in dict.fromkeys(columns.labels) if columns.labels.count(label) > 1]
    if twice:
        raise ModelError(f"{listing(twice)} has two roles in the trial; give each column one.")
    for label in (columns.subject, columns.visit):
        is_empty = frame[label].isna().to_numpy()
        if is_empty.any():
            raise DataError(
                f"{label!r} is missing in row {listing(frame.index[is_empty])}. Fill it in, or leave those rows out."
            )
    repeated = frame[frame.duplicated([columns.subject, columns.visit]).to_numpy()]
    if len(repeated):
        pairs = [
            f"{subject!r} at {visit!r}"
            for subject, visit in zip(repeated[columns.subject].tolist(), repeated[columns.visit].tolist(), strict=True)
        ]
        raise DataError(
            f"A visit is repeated in {columns.visit!r}: {', '.join(pairs[:5])}. Keep one row for each visit."
        )


def _of_subjects(column: pd.Series, subject_of: Indices, subjects: pd.Index) -> pd.Series:
    """Each subject's first value (n,), which is missing if none of their rows has one."""
    first = column.reset_index(drop=True).groupby(subject_of).first()
    return first.reindex(range(len(subjects)))


def _fixed_for_subjects(column: pd.Series, subject_of: Indices, subjects: pd.Index, is_arm: bool) -> pd.Series:
    """The same for the arm or a covariate, which must be known and must not change."""
    changing = subjects[np.unique(subject_of[disagreeing_rows(column, subject_of)])]
    if len(changing) and is_arm:
        raise DataError(
            f"Subject {listing(changing)} is in two arms of {column.name!r}. Give each the arm as randomised."
        )
    if len(changing):
        raise DataError(
            f"The covariate {column.name!r} changes between the visits of subject {listing(changing)}. Give its value "
            "at baseline in every row."
        )
    values = _of_subjects(column, subject_of, subjects)
    lacking = subjects[values.isna().to_numpy()]
    if len(lacking) and is_arm:
        raise DataError(f"Subject {listing(lacking)} has no arm in {column.name!r}. Fill it in, or leave them out.")
    if len(lacking):
        raise DataError(
            f"The baseline covariate {column.name!r} is missing for subject {listing(lacking)}. In a randomised "
            "trial it is valid to fill it with its mean over all the arms, or to give a category a level for 'unknown'."
        )
    return values


def _baseline_terms(values: pd.Series) -> pd.DataFrame:
    """A covariate as centred numbers."""
    if holds_numbers(values):
        terms = pd.DataFrame({str(values.name): as_floats(values)})
    else:
        codes, levels = pd.factorize(values)
        terms = pd.DataFrame({f"{values.name}[{level}]": 1.0 * (codes == at) for at, level in enumerate(levels) if at})
    if values.nunique() < 2:
        raise DataError(f"The covariate {values.name!r} is the same for every subject; leave it out.")
    return terms - terms.mean()


def _arms(values: pd.Series, reference: Label) -> list[Label]:
    arms: list[Label] = _sorted_if_possible(pd.Index(values.astype(object).unique())).tolist()
    if reference not in arms:
        raise DataError(f"The reference arm {reference!r} is not in {values.name!r}, which holds {listing(arms)}.")
    if len(arms) < 2:
        raise DataError(f"{values.name!r} holds one arm only, so there is nothing to compare.")
    return sorted(arms, key=lambda arm: bool(arm != reference))


def _whole_grid(
    frame: pd.DataFrame, columns: TrialColumns, subject_of: Indices, subjects: pd.Index, visit_of: Indices
) -> pd.DataFrame:
    """A row for each subject and visit. A missed visit has the columns that never change within a subject."""
    n_visits = visit_of.max() + 1
    long = frame.set_axis(subject_of * n_visits + visit_of).reindex(range(len(subjects) * n_visits))
    is_absent = ~long.index.isin(subject_of * n_visits + visit_of)
    for label, column in frame.items():
        with suppress(TypeError, NotImplementedError):
            is_repeated = column.count() > len(np.unique(subject_of[column.notna().to_numpy()]))
            is_fixed = label in columns.labels or (is_repeated and not len(disagreeing_rows(column, subject_of)))
            if is_fixed and label not in (columns.outcome, columns.visit):
                spread = _of_subjects(column, subject_of, subjects).repeat(n_visits).set_axis(long.index)
                long[label] = spread if label in columns.labels else spread.where(is_absent | long[label].notna())
    first_rows = np.unique(visit_of, return_index=True)[1]
    long[columns.visit] = frame[columns.visit].iloc[np.tile(first_rows, len(subjects))].set_axis(long.index)
    return long


def read_trial(
    frame: pd.DataFrame, columns: TrialColumns, reference: Label, visits: Sequence[Label] | None
) -> TrialData:
    """Check the table, and lay it out. The order of its rows does not matter."""
    _check_columns(frame, columns)
    subjects = _sorted_if_possible(pd.Index(frame[columns.subject].astype(object).unique()))
    subject_of = subjects.get_indexer(frame[columns.subject].astype(object))
    order = ordered_visits(frame[columns.visit], visits)
    visit_of = pd.Index(order, dtype=object).get_indexer(frame[columns.visit].astype(object))

    arm = _fixed_for_subjects(frame[columns.arm], subject_of, subjects, is_arm=True)
    arms = _arms(arm, reference)
    covariates = [_fixed_for_subjects(frame[label], subject_of, subjects, is_arm=False) for label in columns.covariates]
    baseline = pd.concat([pd.DataFrame(index=range(len(subjects))), *map(_baseline_terms, covariates)], axis=1)
    outcomes = np.full((len(subjects), len(order)), np.nan)
    outcomes[subject_of, visit_of] = as_floats(as_numbers(frame[columns.outcome]))
    long = _whole_grid(frame, columns, subject_of, subjects, visit_of)
    long[columns.outcome] = outcomes.ravel()
    arm_of = pd.Index(arms, dtype=object).get_indexer(arm.astype(object))
    return TrialData(columns, long, subjects, order, arms, arm_of, outcomes, baseline)
