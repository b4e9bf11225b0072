"""The codecs of covariates. They have no latent column: the other columns' means are regressed on them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Mask, Vector
from lrbayes._data.codecs import Codec, LatentColumn, Levels, Numbers, WithoutLatent, fit_codec
from lrbayes._data.detect import detect, holds_numbers
from lrbayes._data.kinds import Binary, Continuous, Kind, Nominal, Ordinal

MOST_LEVELS = 200
_ROWS_PER_LEVEL = 2
_BINS = 5


@dataclass(frozen=True)
class Category(WithoutLatent, Levels):
    """A categorical covariate, which may have holes. Its first level is the reference of the reported effects."""

    shares: tuple[float, ...]  # of the observed cells, with half a row added to each level

    @property
    def treatment(self) -> str:
        """The map in words."""
        return f"covariate with the levels {listing(self.levels, 12)}"


@dataclass(frozen=True)
class Regressor(WithoutLatent, Numbers):
    """A numeric covariate, which must be complete."""

    bin_edges: tuple[float, ...]  # standardised; the model of incomplete categories sees only a value's bin

    @property
    def treatment(self) -> str:
        """The map in words."""
        return "covariate"

    def encode(self, codes: Vector, applies: Mask) -> list[LatentColumn]:
        """No latent column."""
        if np.isnan(codes).any():
            raise DataError(
                f"The numeric covariate {self.label!r} has holes, which only a categorical one may have. Leave it out "
                "of covariates=, so that it is modelled and filled; or, if its numbers are levels, declare it with "
                f"columns={{{self.label!r}: lb.Nominal()}}."
            )
        return []


def categorical_kind(column: pd.Series, declared: Kind | str | None) -> Kind | None:
    """The kind of a covariate that is a category, or None if it is numeric."""
    if isinstance(declared, Binary | Ordinal | Nominal):
        return declared
    if holds_numbers(column):
        return Binary() if column.nunique() == 2 and not isinstance(declared, Kind) else None
    found = detect(column, by_values=False)
    if isinstance(found, Kind):
        return found
    if found == "identifiers or free text":
        return Nominal()
    raise DataError(f"The covariate {column.name!r} holds {found}. Convert it to numbers or to categories.")


def _in_usual_order(column: pd.Series, codec: Levels) -> tuple[object, ...]:
    """The levels as a regression would list them: in their own order, or else sorted."""
    if codec.ordered:
        return codec.levels
    if isinstance(column.dtype, pd.CategoricalDtype):
        position = {level: at for at, level in enumerate(column.dtype.categories)}
        return tuple(sorted(codec.levels, key=position.__getitem__))
    return tuple(
        sorted(codec.levels, key=lambda level: (isinstance(level, str), level if codec.numeric else str(level)))
    )


def _fit_category(column: pd.Series, codec: Levels) -> Category:
    n_levels = len(codec.levels)
    if n_levels > min(MOST_LEVELS, max(5, column.count() / _ROWS_PER_LEVEL)):
        raise DataError(
            f"The covariate {column.name!r} has {n_levels} levels in {column.count()} rows, too many to estimate an "
            "effect for each. Merge its rare levels, or leave it out of covariates=."
        )
    levels = _in_usual_order(column, codec)
    codes = codec.codes(column)
    counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=n_levels) + 0.5
    shares = counts[[codec.levels.index(level) for level in levels]] / counts.sum()
    return Category(codec.label, codec.kind, levels, (), codec.ordered, codec.numeric, tuple(shares.tolist()))


def _fit_regressor(column: pd.Series, codec: Numbers) -> Regressor:
    standardised = codec.scale.latent(codec.codes(column))
    edges = np.unique(np.nanquantile(standardised, np.arange(1, _BINS) / _BINS))
    return Regressor(codec.label, codec.kind, codec.scale, tuple(edges.tolist()))


def fit_covariate(column: pd.Series, declared: Kind | str | None) -> Codec:
    """The codec of a covariate. A constant one stays a constant."""
    codec = fit_codec(column, categorical_kind(column, declared) or Continuous())
    if isinstance(codec, Levels):
        return _fit_category(column, codec)
    if isinstance(codec, Numbers):
        return _fit_regressor(column, codec)
    return codec
