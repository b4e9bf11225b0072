"""Choosing and fitting each column's codec, from the kind that was asked for or is detected."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import pandas as pd

from lrbayes._core.arguments import require_columns
from lrbayes._core.errors import ModelError, warn
from lrbayes._core.types import Label
from lrbayes._data.codecs import Codec, Constant, Numbers, fit_codec
from lrbayes._data.covariates import categorical_kind, fit_covariate
from lrbayes._data.dependents import Dependent
from lrbayes._data.detect import detect
from lrbayes._data.joining import JoinedDummies, join_dummies
from lrbayes._data.kinds import Binary, Derived, Empirical, Interval, Kind, Nominal, Ordinal
from lrbayes._data.limits import fit_bracketed
from lrbayes._data.missing_codes import warn_of_missing_codes
from lrbayes._data.ranks import fit_ranks
from lrbayes._data.relating import read_derived
from lrbayes._data.times import Clock

EXCLUDED = "excluded"
LIMITS = "another column's limits"
GROUPS = "the groups' labels"

Asked: TypeAlias = Mapping[Label, Kind | str | None]
"""For some columns, a kind or "auto"."""


class Chosen(NamedTuple):
    """See `Encoding`."""

    codecs: tuple[Codec, ...]
    passed: tuple[tuple[Label, str], ...]
    joined: tuple[JoinedDummies, ...]


def _warn_of_stacked_tables(frame: pd.DataFrame, exclude: Collection[Label]) -> None:
    """Warn if a column numbers imputations, as in the long forms of mice, Stata, SPSS and SAS."""
    for label in (".imp", "_mi_m", "Imputation_", "_Imputation_"):
        if label in list(frame.columns) and label not in exclude and frame[label].nunique() > 1:
            warn(
                f"Column {label!r} suggests that the table is several imputations stacked. Fitting them as one counts "
                "each row many times, and intervals come out too narrow. Read them with lb.Imputations.from_long."
            )


def codec_of(
    column: pd.Series, asked: Kind | str | None, first_level: object = None, is_covariate: bool = False
) -> Codec | str:
    """The codec of the kind that was asked for or is detected, or else why the column cannot be modelled."""
    is_numeric = isinstance(asked, Kind) and not isinstance(asked, Binary | Ordinal | Nominal)
    clock = Clock.of(column) if is_numeric else None
    if clock is not None:
        days = pd.Series(clock.codes(column), column.index, name=column.name)
        codec = codec_of(days, asked, first_level, is_covariate)
        # Too few distinct values make a constant or two levels, which hold the dates themselves.
        return replace(codec, clock=clock) if isinstance(codec, Numbers) else fit_codec(column, Binary())
    if is_covariate:
        return fit_covariate(column, asked)
    kind = asked if isinstance(asked, Kind) else detect(column, by_values=asked == "auto")
    if isinstance(kind, str):
        return kind
    if isinstance(kind, Empirical):
        return fit_ranks(column, kind)
    return fit_codec(column, kind, first_level)


def _set_aside(frame: pd.DataFrame, asked: Asked, exclude: Collection[Label]) -> dict[Label, str]:
    """Why each column is not modelled that is excluded, or holds limits."""
    reasons: dict[Label, str] = {}
    for label, kind in asked.items():
        if isinstance(kind, Interval) and label not in exclude:
            require_columns(kind.limit_columns, frame.columns, f"The Interval of {label!r}")
            if label in kind.limit_columns:
                raise ModelError(f"Column {label!r} cannot hold its own limits; name another, or give a number.")
            reasons |= dict.fromkeys(kind.limit_columns, LIMITS)
    return reasons | dict.fromkeys(exclude, EXCLUDED)


def _with_other_columns(frame: pd.DataFrame, asked: Asked, covariates: Collection[Label]) -> dict[Label, Codec]:
    """The codecs of the kinds that read other columns."""
    codecs: dict[Label, Codec] = {}
    for label, kind in asked.items():
        if isinstance(kind, Derived | Interval) and label in covariates:
            raise ModelError(f"Column {label!r} is {kind}, so it cannot be a covariate; leave it out of covariates=.")
        if isinstance(kind, Derived):
            codecs[label] = read_derived(frame, label, kind)
        elif isinstance(kind, Interval):
            codecs[label] = fit_bracketed(frame, frame[label], kind)
    return codecs


def _moving_with_others(
    frame: pd.DataFrame, asked: Asked, codecs: Mapping[Label, Codec | str], covariates: Collection[Label]
) -> dict[Label, Kind]:
    """The kinds of the incomplete categorical covariates in a sum or the like, which must be latent to solve it."""
    kinds = {}
    for codec in codecs.values():
        if isinstance(codec, Dependent) and not codec.expression.is_stepwise and frame[codec.label].count():
            for label in codec.expression.labels:
                is_incomplete = label in covariates and frame[label].hasnans
                kind = categorical_kind(frame[label], asked.get(label)) if is_incomplete else None
                if kind is not None:
                    kinds[label] = kind
    return kinds


def _may_be_a_dummy(kind: Kind | str | None, is_covariate: bool) -> bool:
    return isinstance(kind, str | Binary | Nominal) or (is_covariate and kind is None)


def choose_codecs(
    frame: pd.DataFrame,
    asked: Asked,
    exclude: Collection[Label],
    first_levels: Mapping[Label, object],
    covariates: Collection[Label],
    given: Mapping[Label, Codec | str],
) -> Chosen:
    """A codec for each column that can be modelled, and a reason for each other. Some are `given`."""
    aside = _set_aside(frame, asked, exclude)
    warn_of_missing_codes(frame, aside)
    _warn_of_stacked_tables(frame, exclude)
    asked = {label: asked.get(label) for label in frame.columns if label not in {**aside, **given}}
    ready: dict[Label, Codec | str] = {**_with_other_columns(frame, asked, covariates), **given}
    latent = _moving_with_others(frame, asked, ready, covariates)
    covariates = [label for label in covariates if label not in latent]
    indicators = [label for label, kind in asked.items() if _may_be_a_dummy(kind, label in covariates)]
    joined = join_dummies(frame, [label for label in indicators if label not in {**first_levels, **latent}], covariates)
    for dummies in joined:
        ready |= {label: dummies.dependent(frame[label]) for label in dummies.members}

    codecs = []
    passed = []
    for label, column in frame.items():
        kind = latent.get(label, asked.get(label))
        codec = aside.get(label) or ready.get(label)
        codec = codec or codec_of(column, kind, first_levels.get(label), label in covariates)
        if isinstance(codec, str):
            passed.append((label, codec))
            continue
        if isinstance(codec, Constant) and column.hasnans:
            warn(f"Column {label!r} is constant where it is observed, so its holes are filled with {codec.value!r}.")
        codecs.append(codec)
    return Chosen(tuple(codecs), tuple(passed), tuple(joined))
