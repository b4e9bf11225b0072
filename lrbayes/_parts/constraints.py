"""Holes that observed cells constrain: a derived column's inputs, a skip rule's answer, a partly seen category."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np

from lrbayes._core.errors import ModelError, listing
from lrbayes._core.types import Floats, Indices, Label, Mask, Matrix, Rng, Vector
from lrbayes._data.encoding import CodedTable
from lrbayes._data.relations import Relations
from lrbayes._data.solving import Equation
from lrbayes._data.sources import Source
from lrbayes._data.ties import Group, Ties
from lrbayes._parts.intervals import Intervals
from lrbayes._parts.part import Parameters, Penalty, Work
from lrbayes._parts.resampling import Block, Ensemble, collapsed_block, conditional_block, pick
from lrbayes._parts.roles import Given, LatentMap, Simulation
from lrbayes._parts.rows import CompletedRows, Rows
from lrbayes._parts.statistics import Statistics

NAME = "constraints"
_PARTICLES = 24
_CANDIDATE_LEVELS = 16
_LEAST_CHANCE_TO_MOVE = 0.25
_WARM_UP_STEPS = 8
_MOST_COLUMNS_TO_COLLAPSE = 150

DrawCovariate = Callable[[Indices, int], Vector]
"""Given rows (m,), which may repeat, and a covariate's position: a code for each from its full conditional."""


class ValueRates(NamedTuple):
    rates: Floats  # (skips,) the chance of a value where a rule's answer is missing and is not the skipping one


class _Layout(NamedTuple):
    """The latent cells that move in a group of rows."""

    free: list[Label]  # the sources that are not pivots
    columns: Indices  # (q,) theirs, and then the pivots'
    held: Mask  # (rows, q)


@dataclass(frozen=True)
class Constraints(LatentMap[ValueRates]):
    """A row's constrained cells have their Gaussian conditional, restricted to what meets its `Ties`.

    Each equation is solved for one input, its pivot. The other inputs then have their own density times that of the
    pivots, divided by the Jacobian of the expressions in the pivots. Each value rate is uniform a priori.
    """

    relations: Relations
    places: tuple[int, ...]  # each source's first latent column, or its position among the covariates
    intervals: Intervals | None  # has the sources' thresholds

    burn_in = 8

    @property
    def name(self) -> str:
        return NAME

    def initial(self) -> ValueRates:
        return ValueRates(np.full(len(self.relations.skips), 0.5))

    def variable_names(self) -> list[str]:
        return ["value_rates"]

    def encode(self, table: CodedTable) -> Ties | None:
        return table.ties

    def _ties(self, rows: Rows) -> Ties:
        return rows.inputs[self.name]

    def _rates(self, parameters: Parameters) -> Vector:
        """New rows may need this part where the fitted ones did not."""
        return parameters.records.get(self.name, self.initial()).rates

    # The cells

    @cached_property
    def _spans(self) -> dict[Label, range]:
        """The latent columns of each source that has any."""
        each = zip(self.relations.sources, self.places, strict=True)
        return {one.label: range(at, at + len(one.codec.cuts)) for one, at in each if one.codec.cuts}

    @cached_property
    def columns(self) -> Indices:
        return np.array([column for span in self._spans.values() for column in span], np.int64)

    @cached_property
    def _owners(self) -> Indices:
        """The source of each of `columns`."""
        return np.repeat(np.arange(len(self.places)), [len(source.codec.cuts) for source in self.relations.sources])

    @cached_property
    def _place_of(self) -> dict[Label, int]:
        return dict(zip(self.relations.source_of, self.places, strict=True))

    def held(self, rows: Rows) -> Mask:
        return self._ties(rows).held[:, self._owners]

    def _thresholds(self, parameters: Parameters, label: Label) -> Vector:
        if self.intervals is None:
            return np.empty(0)
        return self.intervals.thresholds(parameters[self.intervals], self._place_of[label])

    def _numbers(self, parameters: Parameters, source: Source, latent: Floats) -> Floats:
        """A source's numbers (...), from its latent columns (..., width)."""
        codec = source.codec
        return source.numbers(codec.decode(latent, self._thresholds(parameters, source.label)))

    def drawn(self, parameters: Parameters, completed: CompletedRows, group: Group) -> dict[Label, Floats]:
        """The numbers that a draw gives the sources that are unknown in a group of rows, before any is solved for."""
        drawn = {}
        for label in group.ties.unknown:
            source = self.relations.source_of[label]
            if label in self._spans:
                span = self._spans[label]
                drawn[label] = self._numbers(parameters, source, completed.latent[group.rows, span.start : span.stop])
            elif completed.covariates is not None and len(source.levels) > 1:
                drawn[label] = source.numbers(completed.covariates[group.rows, self._place_of[label]])
        return drawn

    def _start(self, rows: Rows, parameters: Parameters | None) -> Matrix:
        """Latent values (n, columns) that meet the constraints."""
        ties = self._ties(rows)
        cells = np.zeros((len(rows), len(self.columns)))
        for at, source in enumerate(self.relations.sources):
            held = np.flatnonzero(ties.held[:, at])
            if len(held) and source.label in self._spans:
                thresholds = None if parameters is None else self._thresholds(parameters, source.label)
                cells[np.ix_(held, self._owners == at)] = source.central_latent(ties.start[held, at], thresholds)
        return cells

    def guess(self, rows: Rows, rng: Rng | None) -> Matrix:
        return self._start(rows, None)

    def simulate(self, given: Given, responsibilities: Matrix, particles: int, rng: Rng) -> Simulation:
        """Only a start. Like a mechanism's terms, the constraints' probability is left out of log likelihoods."""
        cells = self._start(given.rows, given.parameters)
        return Simulation(np.zeros_like(responsibilities), cells[:, None].repeat(responsibilities.shape[1], 1))

    def refresh(self, given: Given, completed: CompletedRows, rng: Rng) -> CompletedRows:
        for group in self._ties(given.rows).latent_groups:
            layout = self._layout(group)
            block = conditional_block(given, completed, group.rows, layout.columns, layout.held, rng)
            self._resample(given.parameters, completed, group, layout, block, rng)
        return completed

    def draw_with_rows(self, given: Given, completed: CompletedRows, rng: Rng) -> tuple[ValueRates, CompletedRows]:
        """A few constrained rows hardly bear on the parameters, so they are moved in only some sweeps."""
        n_constrained = sum(len(group.rows) for group in self._ties(given.rows).latent_groups)
        if rng.random() < max(_LEAST_CHANCE_TO_MOVE, 5 * n_constrained / len(given.rows)):
            completed = self.refresh(given, completed, rng)
        return given.parameters[self], completed

    def warm_up(self, given: Given, completed: CompletedRows, unseen: Mask, rng: Rng) -> None:
        """Move the held cells in place away from their start, where the holes `unseen` (n, p) would keep them.

        Those holes must be drawn again afterwards.
        """
        n_columns = unseen.shape[1]
        for group in self._ties(given.rows).latent_groups if n_columns <= _MOST_COLUMNS_TO_COLLAPSE else ():
            for some in np.array_split(np.arange(len(group.rows)), 1 + len(group.rows) * n_columns**2 // 2**22):
                own = Group(group.rows[some], group.ties[some], group.steps)
                layout = self._layout(own)
                block = collapsed_block(given, completed, own.rows, layout.columns, layout.held, unseen[own.rows])
                for _ in range(_WARM_UP_STEPS):
                    block = block._replace(current=completed.latent[own.rows[:, None], layout.columns])
                    self._resample(given.parameters, completed, own, layout, block, rng)

    def _layout(self, group: Group) -> _Layout:
        is_held = dict(zip(self.relations.source_of, group.ties.held.T, strict=True))
        solved = [equation.pivot.label for equation in group.equations]
        free = [label for label in self._spans if is_held[label].any() and label not in solved]
        columns = np.array([column for label in free + solved for column in self._spans[label]])
        held = np.column_stack([is_held[label] for label in free + solved for _ in self._spans[label]])
        return _Layout(free, columns, held)

    def _resample(
        self, parameters: Parameters, completed: CompletedRows, group: Group, layout: _Layout, block: Block, rng: Rng
    ) -> None:
        """Move a group's held cells in place, by choosing among themselves and some proposals."""
        ties = group.ties
        free, columns, _ = layout
        pivots = [equation.pivot for equation in group.equations]
        ensemble = Ensemble(block, _PARTICLES, rng)
        drawn = self.drawn(parameters, completed, group)
        latent = ensemble.propose(len(columns) - len(pivots))
        for label in free:
            own = latent[..., np.isin(columns[: latent.shape[-1]], self._spans[label])]
            drawn[label] = self._numbers(parameters, self.relations.source_of[label], own)
        for equation in group.equations:
            drawn[equation.pivot.label] = self._sides(equation, drawn[equation.pivot.label], rng)
        numbers = ties.solved(ties.with_known(drawn), group.steps)

        log_weights = ties.log_factor(numbers, self._rates(parameters)) + ties.log_jacobian(numbers, group.steps)
        for pivot in pivots:
            cell = pivot.latent_cell(numbers[pivot.label], self._thresholds(parameters, pivot.label))
            log_weights = log_weights + ensemble.condition(cell)
        completed.latent[group.rows[:, None], columns] = ensemble.choose(log_weights)

    def _sides(self, equation: Equation, current: Vector, rng: Rng) -> Floats:
        """For each particle, a value of the pivot that says which of two roots is meant."""
        pivot = equation.pivot
        if equation not in self._two_rooted:
            return np.full(len(current), pivot.typical)
        sides = pivot.typical + 1e6 * pivot.spread * rng.choice([-1.0, 1.0], (_PARTICLES, len(current)))
        sides[0] = current
        return sides

    @cached_property
    def _two_rooted(self) -> list[Equation]:
        relations = self.relations
        each = [relations.equation(label, own) for label, one in relations.inlined.items() for own in one.labels]
        return [equation for equation in each if relations.has_two_roots(equation)]

    # Categorical covariates

    def held_covariates(self, rows: Rows) -> Mask:
        """Those (n, c) that only `redraw_covariates` may move."""
        held = np.zeros((len(rows), 0) if rows.covariates is None else rows.covariates.shape, bool)
        for label, group in self._ties(rows).covariate_groups.items():
            held[group.rows, self._place_of[label]] = True
        return held

    def start_covariates(self, rows: Rows, covariates: Matrix) -> Matrix:
        """A copy of complete covariates (n, c) that meets the constraints."""
        covariates = covariates.copy()
        for label, group in self._ties(rows).covariate_groups.items():
            start = group.ties.start[:, list(self.relations.source_of).index(label)]
            covariates[group.rows, self._place_of[label]] = self.relations.source_of[label].codes(start)
        return covariates

    def redraw_covariates(self, given: Given, completed: CompletedRows, draw: DrawCovariate, rng: Rng) -> None:
        """Move each held covariate of `completed` in place, by choosing among itself and some unconstrained draws."""
        assert completed.covariates is not None
        for label, group in self._ties(given.rows).covariate_groups.items():
            place = self._place_of[label]
            fresh = draw(np.tile(group.rows, _CANDIDATE_LEVELS), place).reshape(_CANDIDATE_LEVELS, -1)
            codes = np.vstack([completed.covariates[group.rows, place], fresh])
            drawn = self.drawn(given.parameters, completed, group)
            drawn[label] = self.relations.source_of[label].numbers(codes)
            log_weights = group.ties.log_factor(group.ties.with_known(drawn), self._rates(given.parameters))
            completed.covariates[group.rows, place] = codes[pick(np.broadcast_to(log_weights, codes.shape), rng)]

    # The value rates

    def statistics(self, parameters: Parameters, rows: Rows, completed: CompletedRows) -> Matrix:
        """Among each rule's undecided rows to which its columns apply, those with a value and without; (2, skips)."""
        ties = self._ties(rows)
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights
        counts = np.array([weights @ ties.answered, np.zeros(len(self.relations.skips))])
        group = ties.unanswered_group
        if len(group.rows):
            cells = group.ties.cells(group.ties.with_known(self.drawn(parameters, completed, group)))
            for at, skip in enumerate(self.relations.skips):
                counts[1, at] = weights[group.rows] @ (group.ties.unanswered[:, at] & ~cells.holds(skip))
        return counts

    def draw(self, parameters: Parameters, statistics: Statistics, rng: Rng) -> ValueRates:
        if not self.relations.skips:
            return parameters[self]
        with_value, without = statistics.by_part[self.name]
        return ValueRates(rng.beta(1 + with_value, 1 + without))

    def maximize(self, parameters: Parameters, statistics: Statistics, penalty: Penalty) -> ValueRates:
        """Half a row is added to each count, since stochastic EM would never leave a rate of 1."""
        if statistics.by_part.get(self.name) is None:
            return parameters[self]
        with_value, without = statistics.by_part[self.name]
        return ValueRates((with_value + 0.5) / (with_value + without + 1))

    def work(self) -> Work:
        return Work(row_ns=20 * len(self.columns), interpreter_us=600)

    # The PyMC graph

    def _refuse(self) -> NoReturn:
        labels = [*self.relations.dependent_of, *self.relations.skip_of]
        raise ModelError(
            f"Some holes are constrained, but not determined, by the derived columns, skip rules or 0/1 columns of a "
            f"category among {listing(labels)}. NUTS and to_pymc cannot hold such constraints. Use method='gibbs'."
        )

    add_priors = _refuse

    def free_cells(self, rows: Rows) -> Mask:
        self._refuse()

    def graph_bounds(self, priors: object, rows: Rows, free: Mask, bounds: object) -> NoReturn:
        self._refuse()
