"""Pattern mixtures on tables that are already imputed: their stored cells are moved, and nothing is refitted."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Indices, Label, Mask, Rng, Vector
from lrbayes._data.codecs import Codec, Levels, Numbers
from lrbayes._data.groups import GroupColumn
from lrbayes._data.kinds import Bounded, Censored
from lrbayes._data.limits import Limits
from lrbayes._data.ranks import Ranks
from lrbayes._data.sources import Source
from lrbayes._posterior.cells import values_of
from lrbayes._sensitivity.columns import Target, codes_in
from lrbayes._sensitivity.following import Followed, Followers
from lrbayes._sensitivity.moves import Departure, LevelMove, Move, NumberMove, OrderedMove
from lrbayes._sensitivity.origins import Origin, Predicted
from lrbayes._sensitivity.plans import Plan, Point
from lrbayes._tables import CompletedTables

_BISECTIONS = 12


def _differs(first: Vector, second: Vector) -> Mask:
    return np.asarray((first != second) & ~(np.isnan(first) & np.isnan(second)))


def _is_whole(codec: Numbers, column: pd.Series) -> bool:
    """Whether the column takes whole numbers only."""
    if isinstance(codec, Ranks) and not (np.array(codec.support) % 1).any():
        return True
    return bool(codec.scale.step) or pd.api.types.is_integer_dtype(column.dtype)


def _censored_limits(kind: Censored, values: Vector, limits: Limits) -> Limits:
    """A censored cell stays in its own tail."""
    lower = limits.lower if kind.upper is None else np.where(values >= kind.upper, kind.upper, limits.lower)
    upper = limits.upper if kind.lower is None else np.where(values <= kind.lower, kind.lower, limits.upper)
    return Limits(lower, upper)


class ShiftedTables:
    """The tables at any point of a plan. Arrays run over the rows that may move, for one table after another."""

    def __init__(
        self, tables: CompletedTables, origin: Origin | None, plan: Plan, targets: Mapping[Label, Target], rng: Rng
    ) -> None:
        self._tables = replace(tables, cells=[tables.cells[at] for at in range(len(tables))])
        self._origin = origin
        self._plan = plan
        self._targets = targets
        self._is_free = {label: self._free_rows(label) for label in targets}
        self._rows = np.flatnonzero(np.logical_or.reduce(list(self._is_free.values())))
        self._stacked = np.tile(self._rows, len(tables))

        imputed = self._tables.as_imputed()
        frame = pd.concat([imputed.frame(at).iloc[self._rows] for at in range(len(tables))], ignore_index=True)
        self._shown = codes_in(frame, targets, origin.encoding if origin else None)
        predicted = self._predicted(rng)
        # A cell that a table skips needs a value, in case that the answer on which its rule rests is changed.
        self._codes = dict(self._shown)
        for label in self._skippable():
            spares = predicted[label].spares(len(tables), rng)
            self._codes[label] = np.where(np.isnan(self._shown[label]), spares, self._shown[label])
        self._moves = {label: self._move(target, frame, predicted, rng) for label, target in targets.items()}

        self._codecs: dict[Label, Codec] = {target.codec.label: target.codec for target in targets.values()}
        self._followers = None
        if origin is not None and origin.coded.ties is not None:
            self._followers = Followers(origin.coded.ties[self._stacked], list(self._codecs))
            by_label = origin.encoding.by_label
            self._codecs |= {label: by_label[label] for label in origin.encoding.relations.labels}

    def _units(self, codec: Codec) -> Indices:
        """Equal numbers (n,) for the rows that share a value."""
        return self._origin.units(codec.label) if self._origin else np.arange(len(self._tables.table.frame))

    def _free_rows(self, label: Label) -> Mask:
        """The rows (n,) in which a column moves: those asked for, less any whose value follows from observed cells."""
        codec = self._targets[label].codec
        units = self._units(codec)
        is_open = np.isin(np.arange(len(units)), self._tables.rows[label])
        if self._origin is not None:
            coded = self._origin.coded
            is_known = ~np.isnan(coded.codes[codec.label])
            if coded.ties is not None and codec.label in coded.ties.relations.source_of:
                is_known |= ~np.isnan(coded.ties.observed.numbers[codec.label])
            is_open &= ~np.isin(units, units[is_known])
        for axis in self._plan.axes:
            rows = axis.doubted.rows
            if label in axis.doubted.multiples and np.isin(units[is_open & rows], units[is_open & ~rows]).any():
                raise ModelError(f"Column {label!r} has one value in each group, so where= must choose whole groups.")
        is_free = is_open & self._plan.rows_of(label)
        if not is_free.any():
            raise ModelError(f"The holes of {label!r} all follow from observed cells, so there is nothing to vary.")
        return np.asarray(is_free)

    def _skippable(self) -> list[Label]:
        """The drawn columns that apply in some tables and not in others."""
        if self._origin is None:
            return []
        undecided = self._origin.coded.undecided
        return [label for label in self._origin.encoding.drawn if label in undecided and undecided[label].any()]

    def _predicted(self, rng: Rng) -> dict[Label, Predicted]:
        """Fresh draws of the variables whose stored cells do not tell enough."""
        categories = [target.codec.label for target in self._targets.values() if isinstance(target.codec, Levels)]
        labels = dict.fromkeys([*categories, *self._skippable()])
        return self._origin.predicted(labels, self._rows, rng) if self._origin else {}

    def _move(self, target: Target, frame: pd.DataFrame, predicted: Mapping[Label, Predicted], rng: Rng) -> Move:
        """Draw the random numbers that a variable keeps over the whole grid."""
        codec = target.codec
        codes = self._codes[codec.label]
        m = len(self._tables)
        distinct, units = np.unique(self._units(codec)[self._rows], return_inverse=True)
        uniforms = rng.random((2, m, len(distinct)))[..., units].reshape(2, -1)
        if isinstance(codec, Numbers):
            return self._number_move(codec, uniforms[0] if _is_whole(codec, frame[codec.label]) else None)
        probabilities = np.tile(predicted[codec.label].probabilities(len(codec.levels)), (m, 1))
        if target.level is None:
            return OrderedMove.of(codes, probabilities, uniforms[0])
        return LevelMove.of(codes, probabilities, target.level, uniforms)

    def _number_move(self, codec: Numbers, uniforms: Vector | None) -> NumberMove:
        """With the bounds of the column's kind, and each cell's own."""
        unbounded = np.full(len(self._stacked), np.inf)
        if self._origin is None:
            return NumberMove(Limits(-unbounded, unbounded), uniforms)
        fitted = self._origin.sources[0].record.data.frame[codec.label]
        source = Source.of(codec, codec.codes(fitted))
        least, most = source.limits
        limits = Limits(np.maximum(-unbounded, least), np.minimum(unbounded, most))
        own = self._origin.coded.limits.get(codec.label)
        if own is not None:
            limits = Limits(np.maximum(own.lower[self._stacked], least), np.minimum(own.upper[self._stacked], most))
        if isinstance(codec.kind, Censored):
            limits = _censored_limits(codec.kind, self._codes[codec.label], limits)
        # An amount that was never seen to be zero stays above it, so that its logarithm can still be analysed.
        if least == 0 and source.least > 0 and not isinstance(codec.kind, Bounded):
            return NumberMove(limits, uniforms, source.least / 2 if uniforms is None else 1.0)
        return NumberMove(limits, uniforms)

    def _departure(self, label: Label, point: Point) -> Departure:
        """What the grids together do to each of a column's cells."""
        delta = np.zeros(len(self._stacked))
        factor = np.ones(len(self._stacked))
        for axis, value in zip(self._plan.axes, point, strict=True):
            if label not in axis.doubted.multiples:
                continue
            cells = (axis.doubted.rows & self._is_free[label])[self._stacked]
            if self._plan.parameter == "factor":
                factor[cells] *= value
            else:
                delta[cells] += value * axis.doubted.multiples[label]
        return Departure(delta, factor)

    def _tried(self, departures: Mapping[Label, Departure], share: Vector) -> Followed:
        """The rows after a share of their departures. Those in which nothing moves are exactly as stored."""
        codes = dict(self._codes)
        has_moved = np.zeros(len(share), bool)
        for label, departure in departures.items():
            variable = self._targets[label].codec.label
            codes[variable] = self._moves[label].moved(codes[variable], departure.scaled(share))
            has_moved |= _differs(codes[variable], self._codes[variable])
        if self._followers is None:
            return Followed(codes, np.ones(len(share), bool))
        codes, possible = self._followers.after(codes)
        kept = {label: np.where(has_moved, codes[label], self._shown[label]) for label in self._codecs}
        return Followed(kept, possible | ~has_moved)

    def _alike_in_groups(self, share: Vector) -> Vector:
        """If a column of the groups moves, it goes only as far as all the group's rows allow."""
        tables = np.arange(len(self._tables)).repeat(len(self._rows))
        for target in self._targets.values():
            if isinstance(target.codec, GroupColumn):
                groups = self._units(target.codec)[self._stacked]
                share = pd.Series(share).groupby([tables, groups]).transform("min").to_numpy()
        return share

    def _moved_codes(self, point: Point) -> dict[Label, Vector]:
        """Each row goes as much of the way as its observed cells allow."""
        departures = {label: self._departure(label, point) for label in self._targets}
        whole_way = self._tried(departures, np.ones(len(self._stacked)))
        if whole_way.possible.all():
            return whole_way.codes
        share: Vector = np.where(whole_way.possible, 1.0, 0.0)
        for halvings in range(1, _BISECTIONS + 1):
            further = np.minimum(share + 0.5**halvings, 1)
            share = np.where(self._tried(departures, further).possible, further, share)
        return self._tried(departures, self._alike_in_groups(share)).codes

    def at(self, point: Point) -> CompletedTables:
        """The tables after a departure."""
        codes = self._moved_codes(point)
        cells = [dict(own) for own in self._tables.cells]
        for label, codec in self._codecs.items():
            if label not in self._tables.rows:
                continue
            _, holes, places = np.intersect1d(self._tables.rows[label], self._rows, return_indices=True)
            moved = codes[label].reshape(len(cells), -1)[:, places]
            changed = _differs(moved, self._shown[label].reshape(len(cells), -1)[:, places])
            for table in np.flatnonzero(changed.any(1)):
                values = values_of(codec, moved[table, changed[table]], is_rounded=True)
                stored = cells[table][label]
                cells[table][label] = stored.astype(np.result_type(stored, values))
                cells[table][label][holes[changed[table]]] = values
        return replace(self._tables, cells=cells)
