"""One column's map between its values and its latent columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Array, Label
from lrbayes._data.detect import as_floats, holds_numbers
from lrbayes._data.kinds import Binary, Censored, Kind, Nominal, Ordinal
from lrbayes._data.links import check_support, fit_scale
from lrbayes._data.scale import Scale


class Latent(NamedTuple):
    """One latent column; see `Rows`. `lower` is None unless the codec has intervals."""

    exact: Array
    lower: Array = None
    upper: Array = None
    levels: Array = -1


def _as_numbers(column: pd.Series) -> pd.Series:
    """New rows may bring a numeric column as booleans, or as a category of numbers."""
    if column.dtype.kind in "fiu":
        return column
    cells = column.astype(object)
    if pd.api.types.infer_dtype(cells.dropna()) == "boolean":
        return cells.astype("boolean").astype("Float64")
    return cells if holds_numbers(cells) else column


@dataclass(frozen=True)
class Numbers:
    """A numeric column. Its codes are its values."""

    label: Label
    kind: Kind
    scale: Scale

    @property
    def cuts(self) -> list[tuple[float, ...] | None]:
        """Per latent column: its thresholds, or None if its cells are never intervals."""
        return [() if self.scale.has_intervals or isinstance(self.kind, Censored) else None]

    @property
    def linear(self) -> bool:
        return self.scale.linear and not self.scale.step

    @property
    def treatment(self) -> str:
        scale = self.scale
        words = {"soft": f"logarithmic within {scale.knee:.3g} of its limits, linear beyond"}.get(
            scale.link, scale.link
        )
        spikes = [f"spike at {end:g}" for end in (scale.least, scale.most) if math.isfinite(end) and not scale.coarse]
        return "; ".join([words, *spikes, *["whole numbers"] * bool(scale.step)])

    def codes(self, column: pd.Series) -> Array:
        return as_floats(_as_numbers(column))

    def encode(self, x: Array, applies: Array) -> list[Latent]:
        kind, scale = self.kind, self.scale
        if scale.link not in ("identity", "asinh"):
            check_support(self.label, kind, x)
            if (outside := (x <= scale.lower) | (x >= scale.upper)).any():
                raise DataError(
                    f"Column {self.label!r} holds {x[outside][0]:g}, at a limit that the fitted table never reached. "
                    "Fit again on a table that includes such rows."
                )
        if self.cuts[0] is None:
            return [Latent(scale.latent(x))]
        exact, lower, upper = scale.encode(x)
        if isinstance(kind, Censored):
            hidden = np.isnan(x) & applies
            lower[hidden] = -np.inf if kind.upper is None else scale.latent(kind.upper)
            upper[hidden] = np.inf if kind.lower is None else scale.latent(kind.lower)
        return [Latent(exact, lower, upper)]

    def decode(self, latent: Array, cuts: Sequence[Array], xp: Any = np) -> Array:
        return self.scale.value(latent[..., 0], xp)

    def values(self, codes: Array) -> Array:
        # Adding zero turns a rounded -0.0 into 0.0.
        return np.rint(codes) + 0.0 if self.scale.step else codes


@dataclass(frozen=True)
class Levels:
    """A categorical column. Its codes are positions among `levels`.

    Ordered levels share one latent column. Unordered ones take a latent column for each level but the
    last: a row has the first level whose latent value is above its threshold. They go from the commonest
    to the rarest, so that neither their spelling nor their declared order matters.
    """

    label: Label
    kind: Kind
    levels: tuple[Any, ...]
    thresholds: tuple[float, ...]
    ordered: bool
    numeric: bool  # whether the levels are numbers
    linear = False

    @property
    def cuts(self) -> list[tuple[float, ...] | None]:
        return [self.thresholds] if self.ordered else [(cut,) for cut in self.thresholds]

    @property
    def treatment(self) -> str:
        return f"thresholds for {listing(self.levels, 12)}"

    @property
    def steps(self) -> tuple[float, ...]:
        """The numbers that stand for the levels in moments and mechanisms."""
        return tuple(map(float, self.levels if self.numeric else range(len(self.levels))))

    def codes(self, column: pd.Series) -> Array:
        try:
            found, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):
            raise DataError(f"Column {self.label!r} holds nested values; give one level in each cell.") from None
        position = {level: float(at) for at, level in enumerate(self.levels)}
        if isinstance(column.dtype, pd.StringDtype) and all(isinstance(level, bool) for level in self.levels):
            # Dask turns booleans with holes into text.
            position |= {str(level): at for level, at in position.items()}
        if unseen := [level for level in distinct if level not in position and level == level]:
            raise DataError(
                f"Column {self.label!r} holds {listing(unseen)}, but the model knows only {listing(self.levels)}. "
                "Recode or empty those cells, or fit again with them included."
            )
        return np.array([position.get(level, np.nan) for level in distinct] + [np.nan])[found]

    def encode(self, codes: Array, applies: Array) -> list[Latent]:
        unknown, latents = np.full(len(codes), np.nan), []
        for at, cuts in enumerate(self.cuts):
            own = codes if self.ordered else np.where(codes >= at, codes == at, np.nan)
            levels = np.nan_to_num(own, nan=-1).astype(np.int64)
            lower, upper = np.array([(-np.inf, *cuts, np.nan), (*cuts, np.inf, np.nan)])[:, levels]  # type: ignore[misc]
            latents.append(Latent(unknown, lower, upper, levels if len(cuts or ()) > 1 else -1))
        return latents

    def decode(self, latent: Array, cuts: Sequence[Array], xp: Any = np) -> Array:
        if self.ordered:
            return sum(1.0 * (latent[..., 0] > cuts[0][at]) for at in range(len(self.thresholds)))
        code: Array = float(len(self.thresholds))
        for at in reversed(range(len(self.thresholds))):
            code = xp.where(latent[..., at] > self.thresholds[at], float(at), code)
        return code

    def values(self, codes: Array) -> Array:
        return np.fromiter(self.levels, object)[codes.astype(int)]


@dataclass(frozen=True)
class Constant:
    """A column with one observed value. It has no latent column."""

    label: Label
    kind: Kind
    value: Any
    numeric: bool
    linear = True
    treatment = "constant"

    @property
    def cuts(self) -> list[tuple[float, ...] | None]:
        return []

    def codes(self, column: pd.Series) -> Array:
        return np.where(column.isna(), np.nan, self.value if self.numeric else 0.0)

    def encode(self, codes: Array, applies: Array) -> list[Latent]:
        return []

    def decode(self, latent: Array, cuts: Sequence[Array], xp: Any = np) -> Array:
        return latent.sum(-1) + (float(self.value) if self.numeric else 0.0)

    def values(self, codes: Array) -> Array:
        return np.fromiter([self.value], object).repeat(len(codes))


Codec = Numbers | Levels | Constant


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _in_order(column: pd.Series, kind: Kind, seen: list[Any]) -> list[Any] | None:
    """The levels from lowest to highest, if they have an order."""
    if isinstance(kind, Ordinal) and kind.levels is not None:
        return list(kind.levels)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return [_plain(level) for level in column.dtype.categories if level in set(seen)]
    return sorted(seen) if all(isinstance(level, int | float) for level in seen) else None


def _fit_levels(column: pd.Series, kind: Kind, first: Any) -> Codec:
    label, numeric = column.name, holds_numbers(column)
    if numeric:
        as_floats(column)
    found, distinct = pd.factorize(column)
    tally = np.bincount(found[found >= 0], minlength=len(distinct))
    counts = {_plain(level): count for level, count in zip(distinct, tally, strict=True) if level == level}
    if len(counts) == 1 and getattr(kind, "levels", None) is None:
        return Constant(label, kind, next(iter(counts)), numeric)
    if isinstance(kind, Binary) and len(counts) > 2:
        raise DataError(f"Column {label!r} is declared Binary but holds {listing(counts)}; use Nominal or Ordinal.")
    if first is not None and first not in counts:
        raise DataError(f"Column {label!r} has no level {first!r}; it holds {listing(counts)}.")
    levels = None if isinstance(kind, Nominal) or first is not None else _in_order(column, kind, list(counts))
    if levels is None and isinstance(kind, Ordinal):
        raise DataError(f"The levels of column {label!r} need an order: pass Ordinal(levels=[...]) and no level=.")
    ordered = levels is not None
    levels = levels or sorted(counts, key=lambda level: (level != first, -counts[level]))
    sizes = np.array([counts.get(level, 0) for level in levels]) + 0.5
    below = sizes.cumsum()[:-1] / sizes.sum() if ordered else 1 - (sizes / sizes[::-1].cumsum()[::-1])[:-1]
    return Levels(label, kind, tuple(levels), tuple(ndtri(below).tolist()), ordered, numeric)


def fit_codec(column: pd.Series, kind: Kind, first: Any = None) -> Codec:
    """Fit the map for a column of the given kind. `first` is a level that must have the first latent column."""
    label, categorical = column.name, isinstance(kind, Binary | Ordinal | Nominal)
    x = np.zeros(column.count()) if categorical else as_floats(column)
    x = x[~np.isnan(x)]
    if len(x) < 2:
        raise DataError(
            f"Column {label!r} has {'only one' if len(x) else 'no'} observed value, so nothing can be learned of it. "
            f"Leave it out with exclude=[{label!r}]."
        )
    if categorical:
        return _fit_levels(column, kind, first)
    check_support(label, kind, x)
    if x.min() == x.max():
        if isinstance(kind, Censored):
            raise DataError(f"The censored column {label!r} has one observed value only; leave it out with exclude=.")
        return Constant(label, kind, _plain(column.dropna().iloc[0]) if len(x) == column.count() else float(x[0]), True)
    scale = fit_scale(kind, x)
    if not math.isfinite(scale.spread):
        raise DataError(f"The values of column {label!r} are too large to compute with; rescale it.")
    return Numbers(label, kind, scale)
