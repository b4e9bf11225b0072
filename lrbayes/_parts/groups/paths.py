"""A smooth path for each group over uneven times: a local linear trend (Harvey 1989) in all the columns at once.

A group has a knot at each of its times, with a level and a slope for each column. Both are zero at its first knot.
Across a gap h, the slope changes by N(0, h V S V), and the level by h times the mean of the two slopes, plus
N(0, h V L V). With L = 0 that is close to a cubic smoothing spline, and with S = 0 it is linear interpolation. The
diagonal V makes some series rougher than others.

The knots' precision is a band matrix (Rue and Held 2005), so a draw costs time in proportion to their number.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cholesky_banded, lapack

from lrbayes._core.types import Floats, Indices, Mask, Matrices, Matrix, Rng, Tensor, Vector
from lrbayes._data.groups import positions_among
from lrbayes._parts.groups.spread import FullSpread, Information, SpreadParameters
from lrbayes._parts.part import Variables

# Of the changes in a level and in a slope, over one standard deviation of the times.
LEVEL_SCALE = 0.5
SLOPE_SCALE = 1.0
# Each series' steadiness, 1 / V^2, is Gamma(shape, shape).
STEADINESS_SHAPE = 1.5

_DECIMALS = 6  # of a standardised time
_PINNED = 1e18  # the precision of a knot that is given


class PathParameters(NamedTuple):
    levels: Floats  # (knots, p)
    slopes: Floats  # (knots, p)
    steadiness: Floats  # (groups, p)
    level_spread: SpreadParameters
    slope_spread: SpreadParameters


class Knots(NamedTuple):
    """Those of all groups, sorted by group and time."""

    groups: Indices
    gaps: Vector  # since the knot before; 1 at a group's first
    is_first: Mask
    order: Indices  # the position of each among the parameters

    @classmethod
    def of(cls, groups: Indices, times: Vector) -> "Knots":
        order = np.lexsort((times, groups))
        is_first = np.diff(groups[order], prepend=-1) > 0
        return cls(groups[order], np.where(is_first, 1.0, np.diff(times[order], prepend=0)), is_first, order)

    def by_group(self, values: Floats) -> Floats:
        """The sums of values (knots, ...) within each group."""
        return np.add.reduceat(values, np.flatnonzero(self.is_first))

    def accumulated(self, changes: Tensor) -> Tensor:
        """The running sums of changes (knots, p) within each group, from zero. They may be tensors."""
        totals = changes.cumsum(0)
        return totals - totals[np.flatnonzero(self.is_first)[self.groups]]

    def innovations(self, levels: Matrix, slopes: Matrix) -> tuple[Matrix, Matrix]:
        """The random changes in the levels and the slopes; zero at a group's first knot."""
        earlier = np.arange(len(levels)) - ~self.is_first
        of_levels = levels - levels[earlier] - self.gaps[:, None] * (slopes + slopes[earlier]) / 2
        return of_levels, slopes - slopes[earlier]


class Smoother(NamedTuple):
    """The knots' posterior given their groups' effects u. With its precision LL', a draw is L'^-1 (w - W u + z)."""

    knots: Knots
    root: Matrix  # L, as a band
    white: Matrices  # (knots, 2 p, effects + 1) W and w side by side

    def marginal(self, of_knots: Information) -> Information:
        """What the rows tell of the groups' effects, once the paths are integrated out."""
        explained = self.white[..., :-1].mT @ self.white
        matrices = self.knots.by_group(of_knots.matrices - explained[..., :-1])
        return Information(matrices, self.knots.by_group(of_knots.scores - explained[..., -1]))

    def draw(self, effects: Matrix, rng: Rng) -> Matrix:
        """The levels and the slopes (knots, 2 p), given the effects (groups, effects)."""
        centre = self.white[..., -1] - np.einsum("kse,ke->ks", self.white[..., :-1], effects[self.knots.groups])
        noisy = centre + rng.standard_normal(centre.shape)
        return lapack.dtbtrs(self.root, noisy.reshape(-1, 1), uplo="L", trans="T")[0].reshape(centre.shape)


def _as_band(diagonal: Matrices, below: Matrices) -> Matrix:
    """LAPACK's lower band of a block tridiagonal matrix. `below[k]` (s, s) lies to the left of `diagonal[k]`."""
    count, size, _ = diagonal.shape
    columns = np.zeros((count, 3 * size, size))
    columns[:, :size] = diagonal
    columns[:-1, size : 2 * size] = below[1:]
    within = np.arange(size)[:, None]
    return columns[:, within + np.arange(2 * size), within].reshape(-1, 2 * size).T


@dataclass(frozen=True, eq=False)
class Paths:
    """The fitted table's knots, sorted by group and time."""

    groups: Indices
    times: Vector  # standardised
    position: int  # of the time among the covariates
    n_columns: int

    @classmethod
    def of(cls, groups: Indices, covariates: Matrix, position: int, n_columns: int) -> "Paths":
        pairs = np.unique(np.column_stack([groups, covariates[:, position].round(_DECIMALS)]), axis=0)
        return cls(pairs[:, 0].astype(np.int64), pairs[:, 1].copy(), position, n_columns)

    @cached_property
    def fitted(self) -> Knots:
        return Knots.of(self.groups, self.times)

    @cached_property
    def _of_levels(self) -> FullSpread:
        return FullSpread(self.n_columns, LEVEL_SCALE)

    @cached_property
    def _of_slopes(self) -> FullSpread:
        return FullSpread(self.n_columns, SLOPE_SCALE)

    def initial(self) -> PathParameters:
        zeros = np.zeros((len(self.times), self.n_columns))
        steadiness = np.ones((self.groups[-1] + 1, self.n_columns))
        return PathParameters(zeros, zeros.copy(), steadiness, self._of_levels.initial(), self._of_slopes.initial())

    def variable_names(self, name: str) -> list[str]:
        spreads = self._of_levels.variable_names(f"{name}_level") + self._of_slopes.variable_names(f"{name}_slope")
        return [f"{name}_levels", f"{name}_slopes", f"{name}_steadiness", *spreads]

    # The rows' knots

    def knot_of(self, groups: Indices, covariates: Matrix) -> Indices:
        """Each row's knot (n,). Those that the fitted table lacks come after its own."""
        lines = pd.DataFrame({"group": groups, "time": covariates[:, self.position].round(_DECIMALS)})
        return positions_among(pd.DataFrame({"group": self.groups, "time": self.times}), lines)

    def knots(self, knot_of: Indices, groups: Indices, covariates: Matrix) -> Knots:
        """The fitted knots, and any further ones of some rows."""
        rows = np.flatnonzero(knot_of >= len(self.times))
        if not len(rows):
            return self.fitted
        rows = rows[np.unique(knot_of[rows], return_index=True)[1]]
        times = covariates[rows, self.position].round(_DECIMALS)
        return Knots.of(np.append(self.groups, groups[rows]), np.append(self.times, times))

    def extended(self, own: PathParameters, knots: Knots, rng: Rng) -> PathParameters:
        """The parameters with room for further knots and groups."""
        room = ((0, len(knots.groups) - len(own.levels)), (0, 0))
        shape = (knots.groups[-1] + 1 - len(own.steadiness), self.n_columns)
        steadiness = np.vstack([own.steadiness, rng.gamma(STEADINESS_SHAPE, 1 / STEADINESS_SHAPE, shape)])
        return own._replace(levels=np.pad(own.levels, room), slopes=np.pad(own.slopes, room), steadiness=steadiness)

    # Updates

    def _prior_precision(self, own: PathParameters, knots: Knots) -> tuple[Matrices, Matrices]:
        """Its diagonal blocks (knots, 2 p, 2 p), and those to their left."""
        roots = np.sqrt(own.steadiness)[knots.groups]
        weights = roots[:, :, None] * roots[:, None] * (~knots.is_first / knots.gaps)[:, None, None]
        of_level = weights * self._of_levels.precision(own.level_spread)
        of_slope = weights * self._of_slopes.precision(own.slope_spread)
        half_gap = knots.gaps[:, None, None] / 2
        crossed = half_gap * of_level
        squared = half_gap * crossed
        diagonal = np.block([[of_level, -crossed], [-crossed, of_slope + squared]])
        diagonal[:-1] += np.block([[of_level, crossed], [crossed, of_slope + squared]])[1:]
        return diagonal, np.block([[-of_level, -crossed], [crossed, squared - of_slope]])

    def _pinned(self, knots: Knots, keep_fitted: bool) -> Mask:
        """The knots that do not move. A known group's path is anchored by its fitted ones."""
        if not keep_fitted:
            return knots.is_first
        return (knots.order < len(self.times)) | (knots.is_first & (knots.groups > self.groups[-1]))

    def smoother(self, own: PathParameters, knots: Knots, of_knots: Information, keep_fitted: bool) -> Smoother:
        """Factorise the knots' posterior. The first p effects of the information are the intercepts."""
        p = self.n_columns
        diagonal, below = self._prior_precision(own, knots)
        diagonal[:, :p, :p] += of_knots.matrices[:, :p, :p]
        sides = np.zeros((len(diagonal), 2 * p, of_knots.scores.shape[1] + 1))
        sides[:, :p, :-1] = of_knots.matrices[:, :p]
        sides[:, :p, -1] = of_knots.scores[:, :p]
        pinned = self._pinned(knots, keep_fitted)
        diagonal[pinned] += _PINNED * np.eye(2 * p)
        sides[pinned, :, -1] += _PINNED * np.hstack([own.levels, own.slopes])[knots.order[pinned]]
        root = cholesky_banded(_as_band(diagonal, below), lower=True, check_finite=False)
        white = lapack.dtbtrs(root, sides.reshape(-1, sides.shape[2]), uplo="L")[0]
        return Smoother(knots, root, white.reshape(sides.shape))

    def drawn(
        self, own: PathParameters, smoother: Smoother, effects: Matrix, keep_fitted: bool, rng: Rng
    ) -> PathParameters:
        """New levels and slopes, given the groups' effects."""
        moving = ~self._pinned(smoother.knots, keep_fitted)
        states = np.hstack([own.levels, own.slopes])
        states[smoother.knots.order[moving]] = smoother.draw(effects, rng)[moving]
        return own._replace(levels=states[:, : self.n_columns], slopes=states[:, self.n_columns :])

    def rescaled(self, own: PathParameters, of_knots: Information, effects: Matrix, rng: Rng) -> PathParameters:
        """Stretch each column's two kinds of change together with their covariance, given the rows."""
        p = self.n_columns
        wandered = self.fitted.accumulated(self.fitted.innovations(own.levels, own.slopes)[0])
        drifted = own.levels - wandered
        scores = of_knots.scores[:, :p] - np.einsum("kce,ke->kc", of_knots.matrices[:, :p], effects[self.groups])
        of_both = Information(np.tile(of_knots.matrices[:, :p, :p], (2, 2)), np.tile(scores, 2))
        priors = [
            self._of_levels.factor_precision(own.level_spread),
            self._of_slopes.factor_precision(own.slope_spread),
        ]
        of_level, of_slope = np.split(
            of_both.draw_factors(np.hstack([wandered, drifted]), np.concatenate(priors), rng), 2
        )
        return PathParameters(
            levels=wandered * of_level + drifted * of_slope,
            slopes=own.slopes * of_slope,
            steadiness=own.steadiness,
            level_spread=self._of_levels.rescaled(own.level_spread, of_level),
            slope_spread=self._of_slopes.rescaled(own.slope_spread, of_slope),
        )

    def _changes(self, own: PathParameters, knots: Knots) -> Matrices:
        """The innovations in the levels and in the slopes per root of time, (2, knots, p)."""
        innovations = knots.innovations(own.levels[knots.order], own.slopes[knots.order])
        return np.array(innovations) / np.sqrt(knots.gaps)[:, None]

    def draw_steadiness(self, own: PathParameters, rng: Rng) -> PathParameters:
        """Propose each column's as if the columns were independent, and accept it by what that leaves out."""
        changes = self._changes(own, self.fitted)
        precisions = np.array(
            [self._of_levels.precision(own.level_spread), self._of_slopes.precision(own.slope_spread)]
        )
        squares = self.fitted.by_group(np.einsum("ski,skj,sij->kij", changes, changes, precisions))
        shape = STEADINESS_SHAPE + self.fitted.by_group((~self.fitted.is_first).astype(float))
        roots = np.sqrt(own.steadiness)
        for column in range(self.n_columns):
            alone = squares[:, column, column]
            with_others = (squares[:, column] * roots).sum(1) - alone * roots[:, column]
            proposal = np.sqrt(rng.standard_gamma(shape) / (STEADINESS_SHAPE + alone / 2))
            accepted = (proposal - roots[:, column]) * with_others < rng.standard_exponential(len(shape))
            roots[accepted, column] = proposal[accepted]
        return own._replace(steadiness=roots**2)

    def draw_spreads(self, own: PathParameters, rng: Rng) -> PathParameters:
        """The two covariances, given the paths."""
        steady = self._changes(own, self.fitted) * np.sqrt(own.steadiness)[self.groups]
        of_levels, of_slopes = steady[:, ~self.fitted.is_first]
        return own._replace(
            level_spread=self._of_levels.draw(own.level_spread, of_levels, rng),
            slope_spread=self._of_slopes.draw(own.slope_spread, of_slopes, rng),
        )

    # The PyMC graph

    def add_prior(self, name: str) -> Tensor:
        """Add the paths to the PyMC model in context, and return the levels (knots, p)."""
        import pymc as pm
        import pytensor.tensor as pt

        knots = self.fitted
        shape = (self.groups[-1] + 1, self.n_columns)
        steadiness = pm.Gamma(f"{name}_steadiness", STEADINESS_SHAPE, STEADINESS_SHAPE, shape=shape)
        units = pt.sqrt(knots.gaps[:, None] / steadiness[self.groups])
        later = np.flatnonzero(~knots.is_first)
        changes = pm.Normal(f"{name}_white_changes", shape=(2, len(later), self.n_columns))
        white = pt.set_subtensor(pt.zeros((2, len(self.times), self.n_columns))[:, later], changes)
        turns = units * (white[1] @ self._of_slopes.add_prior(f"{name}_slope").T)
        jumps = units * (white[0] @ self._of_levels.add_prior(f"{name}_level").T)
        slopes = pm.Deterministic(f"{name}_slopes", knots.accumulated(turns))
        return pm.Deterministic(f"{name}_levels", knots.accumulated(jumps + knots.gaps[:, None] * (slopes - turns / 2)))

    def graph_point(self, name: str, own: PathParameters) -> Variables:
        steady = self._changes(own, self.fitted) * np.sqrt(own.steadiness)[self.groups]
        roots = np.linalg.cholesky(np.array([own.level_spread.covariance, own.slope_spread.covariance]))
        point = self._of_levels.graph_point(f"{name}_level", own.level_spread)
        point |= self._of_slopes.graph_point(f"{name}_slope", own.slope_spread)
        return point | {f"{name}_white_changes": steady[:, ~self.fitted.is_first] @ np.linalg.inv(roots).mT}
