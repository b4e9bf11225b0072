"""The Gibbs sweep of a table whose holes also enter the user's density.

Given the completed rows, the table's parameters are free of that density, so the P step is the usual one. Each move of
the holes is reversible under the table's Gaussian conditional, and is accepted by the ratio of the other factors.

That density cannot be a `RowFactor` under the engine's own sweep: it need not be a product over the rows, and the
engine moves censored cells without asking any factor.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lrbayes._core.errors import ModelError, listing
from lrbayes._core.types import Mask, Matrix, Rng, Vector
from lrbayes._data.codecs import IntervalCells
from lrbayes._engines import covariates, gibbs
from lrbayes._engines.groups import GroupSampler
from lrbayes._engines.imputation import RowSampler, draw_jointly
from lrbayes._engines.starts import chain_starts
from lrbayes._graph.labelled import LatentTable
from lrbayes._parts.intervals import Intervals
from lrbayes._parts.mechanisms.self_masking import SelfMasks
from lrbayes._parts.part import Parameters
from lrbayes._parts.roles import Given, Refreshing
from lrbayes._parts.rows import CompletedRows, Holes, Rows
from lrbayes.pymc._columns import Columns
from lrbayes.pymc._likelihood import HoleJudge

_TARGET_ACCEPTANCE = 0.4
_SWEEPS_PER_SPLIT_OR_MERGE = 2


class TableState(NamedTuple):
    """All that a chain knows of the table."""

    parameters: Parameters
    completed: CompletedRows
    strides: Vector  # (n,) of each row's local move, from 0 (it stays) to 1 (a fresh draw)
    iteration: int = 0


class TableSweep:
    """The moves of one table."""

    def __init__(self, columns: Columns, rows: Rows) -> None:
        self.columns = columns
        self.rows = rows
        self.model = columns.bound.joint
        self.sampler = RowSampler(self.model, rows)
        # The moves of these two kinds change holes, so judged moves take their place.
        self.other_parts = [part for part in self.model.refreshing if not isinstance(part, Intervals | SelfMasks)]
        self.intervals: Intervals | None = next(iter(self.model.parts_of(Intervals)), None)
        self.unseen = np.isnan(rows.values)
        self.censored = np.zeros((len(rows), 0), bool)
        if self.intervals is not None:
            held = self.intervals.held(rows)
            self.unseen[:, self.intervals.columns] &= ~held
            owners = [columns.bound.encoding.owners[column] for column in self.intervals.columns]
            # The other interval cells stand for observed values, which stay the same wherever the cells move.
            self.censored = held & np.isnan(np.column_stack([columns.coded.codes[codec.label] for codec in owners]))
        # The user's density reads the holes, so the groups' effects are drawn given them.
        self.groups = GroupSampler(self.model, rows, np.zeros_like(self.unseen))
        of_groups = [codec.label for codec in columns.bound.encoding.group_columns]
        unknown = [label for label in of_groups if np.isnan(columns.coded.codes[label]).any()]
        if unknown:
            raise ModelError(
                f"lb.pymc.sample cannot fill {listing(unknown)}, which belongs to the group; use pm.sample."
            )
        self.holes = Holes.of(np.where(self.unseen, np.nan, 0.0))
        self.incomplete: Mask = np.count_nonzero(self.unseen, 1) > 0

    def start(self, rng: Rng) -> TableState:
        """A start that ignores the user's density."""
        (parameters,) = chain_starts(self.model, self.rows, len(self.rows), 1, int(rng.integers(2**32)))
        completed = self.sampler.start(self.model.given(parameters, self.rows), rng)
        return TableState(parameters, completed._replace(scores=None), np.ones(len(self.rows)))

    def hole_values(self, parameters: Parameters, completed: CompletedRows) -> Vector:
        """The holes as the user's graph sees them."""
        return self.columns.hole_values(LatentTable(completed.latent, completed.covariates, parameters, np))

    def draw_parameters(self, state: TableState, rng: Rng) -> TableState:
        """The P step. It leaves the rows' clusters out of date, so `draw_rows` must follow."""
        move_clusters = self.model.moves_clusters and state.iteration % _SWEEPS_PER_SPLIT_OR_MERGE == 0
        statistics = gibbs.summarise(self.model, state.parameters, self.rows, state.completed, rng, move_clusters)
        parameters = gibbs.draw_parameters(self.model, state.parameters, statistics, rng)
        return state._replace(parameters=parameters, iteration=state.iteration + 1)

    def draw_rows(self, state: TableState, judge: HoleJudge, tuning: bool, rng: Rng) -> tuple[TableState, float]:
        """The I step. Also return the share of incomplete rows that took a fresh draw of their holes."""
        parameters = state.parameters
        given = self.model.given(parameters, self.rows.with_covariates(state.completed.covariates))
        completed, refreshed, spare = self._move_jointly(given, state.completed, judge, rng)
        completed, accepted = self._move_locally(given, completed, spare, state.strides, judge, rng)
        strides = state.strides
        if tuning:
            strides = np.minimum(
                1, strides * np.exp(2 * (accepted - _TARGET_ACCEPTANCE) / np.sqrt(state.iteration + 4))
            )
        if self.rows.lacks_covariates:
            given, completed = self._move_covariates(given, completed, judge, rng)
        completed = completed._replace(shifts=given.gaussians.row_shifts(completed.labels))
        if self.model.groupings:
            given, completed = self.groups.draw(given, completed, rng)
            parameters = given.parameters
        if self.intervals is not None:
            parameters, completed = self._move_intervals(self.intervals, given, completed, judge, rng)
        for part in self.other_parts:
            parameters, completed = self._draw_with_rows(part, parameters, completed, rng)
        acceptance = float(refreshed[self.incomplete].mean()) if self.incomplete.any() else 1.0
        return TableState(parameters, completed, strides, state.iteration), acceptance

    def _draw_with_rows(
        self, part: Refreshing[Any], parameters: Parameters, current: CompletedRows, rng: Rng
    ) -> tuple[Parameters, CompletedRows]:
        """A part's own move, as in the engine. The user's density has no say in one that leaves the holes alone."""
        holes = self.hole_values(parameters, current)
        given = self.model.given(parameters, self.rows.with_covariates(current.covariates))
        own, current = part.draw_with_rows(given, current, rng)
        parameters = parameters.updated(part, own)
        if not np.array_equal(holes, self.hole_values(parameters, current)):
            raise ModelError(f"lb.pymc.sample cannot move a table's {part.name}; use pm.sample on this model.")
        return parameters, current

    def _judged(
        self, given: Given, current: CompletedRows, proposal: CompletedRows, moving: Mask, judge: HoleJudge, rng: Rng
    ) -> tuple[CompletedRows, Mask]:
        """The rows after the Metropolis test of a proposal, and which of them (n,) passed."""
        parameters = given.parameters
        gain = self.sampler.log_factors(parameters, proposal) - self.sampler.log_factors(parameters, current)
        accepted = judge.accept(self.hole_values(parameters, proposal), gain, moving, rng)
        merged = current._replace(latent=np.where(accepted[:, None], proposal.latent, current.latent))
        if proposal.covariates is not None and current.covariates is not None and self.rows.lacks_covariates:
            merged = merged._replace(covariates=np.where(accepted[:, None], proposal.covariates, current.covariates))
        return merged, accepted

    def _move_jointly(
        self, given: Given, previous: CompletedRows, judge: HoleJudge, rng: Rng
    ) -> tuple[CompletedRows, Mask, Matrix]:
        """Propose all a row's holes afresh, with its cluster summed out. Then draw the cluster given the whole row.

        Also return a spare draw (n, p) from the rows' conditionals within their clusters.
        """
        log_weights = self.model.log_cluster_weights(given.parameters, given.rows)
        values = np.where(self.unseen, np.nan, previous.latent)
        drawn = draw_jointly(given.gaussians, log_weights, values, self.holes, rng).latent
        current, accepted = self._judged(given, previous, previous._replace(latent=drawn), self.incomplete, judge, rng)
        if self.model.n_clusters == 1:
            # The test is a swap that keeps the joint law of state and proposal, so the loser is again such a draw.
            return current, accepted, np.where(accepted[:, None], previous.latent, drawn)
        labels = draw_jointly(given.gaussians, log_weights, current.latent, Holes.none(len(values)), rng).labels
        return current._replace(labels=labels), accepted, given.gaussians.draw(values, self.holes, labels, rng).latent

    def _move_locally(
        self, given: Given, current: CompletedRows, spare: Matrix, strides: Vector, judge: HoleJudge, rng: Rng
    ) -> tuple[CompletedRows, Mask]:
        """An autoregressive proposal within the cluster, for rows whose likelihood is too sharp for fresh draws.

        With the stride u it is (1 - u) x + a d + b e, for two conditional draws d and e. It keeps their mean since
        a + b = u, and their covariance since a^2 + b^2 = 1 - (1 - u)^2. The `spare` one is e, whose weight is smaller.
        """
        values = np.where(self.unseen, np.nan, current.latent)
        fresh = given.gaussians.draw(values, self.holes, current.labels, rng).latent
        u = strides[:, None]
        gap = np.sqrt(u * (4 - 3 * u))
        latent = current.latent + (u + gap) / 2 * (fresh - current.latent) + (u - gap) / 2 * (spare - current.latent)
        return self._judged(given, current, current._replace(latent=latent), self.incomplete, judge, rng)

    def _move_covariates(
        self, given: Given, current: CompletedRows, judge: HoleJudge, rng: Rng
    ) -> tuple[Given, CompletedRows]:
        """Propose each missing category from its full conditional. One at a time, since a scan is not reversible."""
        assert self.rows.covariates is not None
        missing = np.isnan(self.rows.covariates)
        nothing = np.zeros_like(self.unseen)
        for position in np.flatnonzero(missing.any(0)):
            own = missing & (np.arange(missing.shape[1]) == position)
            current = current._replace(shifts=given.gaussians.row_shifts(current.labels))
            proposal = current._replace(covariates=covariates.redraw(self.model, given, current, own, nothing, rng))
            current, _ = self._judged(given, current, proposal, missing[:, position], judge, rng)
            given = self.model.following(given, current.covariates)
        return given, current

    def _move_intervals(
        self, part: Intervals, given: Given, current: CompletedRows, judge: HoleJudge, rng: Rng
    ) -> tuple[Parameters, CompletedRows]:
        """Propose the censored cells, a column at a time. The others, and the thresholds, move no value."""
        for position in np.flatnonzero(self.censored.any(0)):
            own = self.censored & (np.arange(self.censored.shape[1]) == position)
            proposal = part.refresh(_with_cells(part, given, own), current._replace(latent=current.latent.copy()), rng)
            current, _ = self._judged(given, current, proposal, self.censored[:, position], judge, rng)
        thresholds, current = part.draw_with_rows(_with_cells(part, given, ~self.censored), current, rng)
        return given.parameters.updated(part, thresholds), current


def _with_cells(part: Intervals, given: Given, moving: Mask) -> Given:
    """The same rows, in which only the `moving` cells (n, intervals) are intervals. The others stay where they are."""
    cells = IntervalCells(*(np.where(moving, ends, np.nan) for ends in given.rows.inputs[part.name]))
    return given._replace(rows=replace(given.rows, inputs={**given.rows.inputs, part.name: cells}))
