"""Resolving an `Outcome` against a table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.types import Label, Matrix, Vector
from lrbayes._data.codecs import Codec, Levels, Numbers, fit_codec
from lrbayes._data.detect import holds_numbers
from lrbayes._data.encoding import CodedTable, Encoding
from lrbayes._data.groups import GroupIndex
from lrbayes._data.kinds import Censored, Continuous, Derived, Interval, Kind, Nominal, Ordinal
from lrbayes._data.links import moments
from lrbayes._data.responses import LevelResponse, NumericResponse, ResponseCodec
from lrbayes._data.scale import Scale
from lrbayes._formulas import Formula, columns_of, parse
from lrbayes._formulas.safety import check_arithmetic_alone
from lrbayes._models.outcome import Outcome
from lrbayes._parts.intervals import Intervals
from lrbayes._parts.outcomes import families
from lrbayes._parts.outcomes.consequences import Consequences
from lrbayes._parts.outcomes.outcome import OutcomeFactor
from lrbayes._parts.outcomes.random_effects import OutcomeGroups
from lrbayes._parts.outcomes.reading import read_response
from lrbayes._parts.outcomes.terms import Input, Terms, without_groups

# In units of the linear predictor, or a Gaussian outcome's standard deviations, for each whitened term.
COEFFICIENT_SD = 2.5
# Where the holes take most of the information, log odds ratios come out too large under a flatter prior (Firth 1993).
LOG_ODDS_SD = 1.25
_REFERENCE_ROWS = 2000
_MOST_LEVELS = 30
_EVENTS_PER_INTERVAL = 10
_MOST_INTERVALS = 30
_SUPPORTS = {
    "gaussian": "REAL",
    "binomial": "BINARY",
    "poisson": "COUNT",
    "negative_binomial": "COUNT",
    "ordinal": "ORDERED",
    "cox": "SURVIVAL",
}


def formula_of(outcome: Outcome, frame: pd.DataFrame) -> Formula:
    """The formula, read against the table's columns."""
    formula = parse(outcome.formula, list(frame.columns))
    check_arithmetic_alone(formula)
    on_the_right = [*formula.factors, *formula.offsets, *formula.strata]
    twice = [label for label in formula.outcome.labels if any(label in one.labels for one in on_the_right)]
    if twice:
        raise ModelError(f"{listing(twice)} is on both sides of the analysis. Make its left side a column of its own.")
    return formula


def bar_labels(formula: Formula) -> list[list[Label]]:
    """The columns that name the groups of each bar."""
    for bar in formula.bars:
        if not all(expression.is_column for expression in bar.grouping.expressions):
            raise ModelError(f"The groups {bar.grouping.name!r} of an outcome model must be a column; make them one.")
    return [[expression.labels[0] for expression in bar.grouping.expressions] for bar in formula.bars]


# The outcome's own columns


def _origin_of_logarithm(formula: Formula, family: str, column: pd.Series, observed: Vector) -> float | None:
    """The a such that a numeric outcome is best kept as log(column - a), if there is one."""
    if family in ("poisson", "negative_binomial", "cox") and observed.min() >= 0:
        return 0.0 if family == "cox" and observed.min() > 0 else -1.0
    if family != "gaussian" or len(formula.outcome.labels) > 1:
        return None
    columns = columns_of(column.dropna().to_frame(), [column.name])
    left_side = np.asarray(formula.outcome.learn([columns]).evaluate(columns))
    for origin in (0.0, -1.0):
        is_possible = observed.min() > origin and left_side.shape == observed.shape and left_side.dtype.kind == "f"
        if is_possible and np.allclose(left_side, np.log(observed - origin), rtol=1e-9, atol=0):
            return origin
    return None


def _numeric_response(formula: Formula, family: str, column: pd.Series, plain: Numbers) -> NumericResponse:
    codes = plain.codes(column)
    observed = codes[~np.isnan(codes)]
    scale = plain.scale
    origin = _origin_of_logarithm(formula, family, column, observed)
    if origin is not None:
        centre, spread = moments(np.log(observed - origin))
        step = 1.0 if family in ("poisson", "negative_binomial") else 0.0
        scale = Scale("log", origin, centre=centre, spread=spread, step=step)
    return NumericResponse(plain.label, plain.kind, scale, float(np.quantile(observed, 0.5, method="nearest")))


def _response_codec(formula: Formula, family: str, column: pd.Series, declared: object) -> ResponseCodec:
    if isinstance(declared, Censored | Interval | Derived):
        raise ModelError(
            f"The outcome {column.name!r} is declared {declared}, but an outcome follows its family. "
            "Leave it out of columns=."
        )
    few = _MOST_LEVELS if family in ("binomial", "ordinal") else 2 * (family == "cox")
    kind: Kind = Continuous()
    if not holds_numbers(column) or column.nunique() <= few:
        has_order = holds_numbers(column) or getattr(column.dtype, "ordered", False)
        kind = declared if isinstance(declared, Ordinal) else Ordinal() if has_order else Nominal()
    codec = fit_codec(column, kind)
    if isinstance(codec, Numbers):
        return _numeric_response(formula, family, column, codec)
    if not isinstance(codec, Levels):
        raise DataError(f"The outcome {column.name!r} has one value only, so there is nothing to model.")
    commonest = float(pd.Series(codec.codes(column)).mode().iloc[0])
    return LevelResponse(codec.label, kind, codec.levels, (), codec.ordered, codec.numeric, commonest)


def response_codecs(
    outcome: Outcome | None, frame: pd.DataFrame, kinds: object, aside: Collection[Label]
) -> dict[Label, Codec]:
    """Those of the columns on the formula's left side. `aside` are the excluded columns and the covariates."""
    if outcome is None:
        return {}
    formula = formula_of(outcome, frame)
    codecs: dict[Label, Codec] = {}
    for label in formula.outcome.labels:
        if label in aside:
            raise ModelError(f"{label!r} is the analysis's outcome; leave it out of exclude= and covariates=.")
        declared = kinds.get(label) if isinstance(kinds, Mapping) else None
        codecs[label] = _response_codec(formula, str(outcome.family), frame[label], declared)
    return codecs


# The formula's terms


def _input(label: Label, encoding: Encoding, frame: pd.DataFrame) -> Input:
    codec = encoding.by_label.get(label)
    if codec is None:
        raise ModelError(
            f"The analysis reads {label!r}, which is passed through ({dict(encoding.passed)[label]}). Leave it out of "
            "exclude=, give it a kind, or name it in covariates=."
        )
    order: tuple[object, ...] = ()
    if isinstance(codec, Levels) and label in frame and isinstance(frame[label].dtype, pd.CategoricalDtype):
        order = tuple(dict.fromkeys([*frame[label].dtype.categories.tolist(), *codec.levels]))
    elif isinstance(codec, LevelResponse) and codec.ordered and not codec.numeric:
        order = codec.levels
    return Input(codec, encoding.positions.get(label, encoding.variable_spans[label].start), order)


def _inputs(formula: Formula, encoding: Encoding, frame: pd.DataFrame) -> tuple[Input, ...]:
    relations = encoding.relations
    tied = [label for label in formula.outcome.labels if label in relations.labels]
    if tied:
        raise ModelError(f"The outcome {listing(tied)} cannot enter a derived column or a skip rule; leave those out.")
    derived = [label for label in formula.labels if label in relations.dependent_of]
    plain = [label for label in formula.labels if label not in derived]
    for label in derived:
        plain += relations.inlined[label].labels
    return tuple(_input(label, encoding, frame) for label in dict.fromkeys([*plain, *derived]))


def _reference(inputs: tuple[Input, ...], table: CodedTable, keep_all: bool) -> Matrix:
    """Codes with observed ones in the holes: a sample of the rows that has every level and extreme."""
    rng = np.random.default_rng(0)
    n_rows = len(table.latent)
    columns = []
    kept = [rng.permutation(n_rows)[: n_rows if keep_all else _REFERENCE_ROWS]]
    for one in inputs:
        codes = table.codes[one.label].copy()
        holes = np.isnan(codes)
        # Declared levels that no row has may still be drawn.
        unseen = np.setdiff1d(np.arange(len(one.codec.levels) if isinstance(one.codec, Levels) else 0), codes)
        if not holes.all():
            codes[holes] = np.append(unseen, rng.choice(codes[~holes], holes.sum()))[: holes.sum()]
            first_rows = np.unique(codes, return_index=True)[1]
            kept.append(first_rows if len(first_rows) <= _REFERENCE_ROWS // 10 else first_rows[[0, -1]])
        columns.append(codes)
    return np.column_stack(columns)[np.unique(np.concatenate(kept))]


def _hazards(terms: Terms) -> families.ProportionalHazards:
    codes = terms.by_label(terms.reference)
    times, events = terms.outcome.values(terms.columns(codes)).T
    if not events.any():
        raise DataError(f"{terms.formula.outcome.name!r} has no event. Check the coding of its second column.")
    n_strata = int(terms.strata(codes).max()) + 1
    count = int(np.clip(events.sum() / n_strata / _EVENTS_PER_INTERVAL, 1, _MOST_INTERVALS))
    breaks = np.unique(np.quantile(times[events == 1], np.arange(1, count) / count))
    crude_hazard = events.sum() / (times @ np.exp(terms.whitened(codes)[1]))
    return families.ProportionalHazards(tuple(breaks[breaks > 0].tolist()), float(crude_hazard), n_strata)


def _family(name: str, terms: Terms) -> families.Family:
    if name == "cox":
        return _hazards(terms)
    if name == "ordinal":
        return families.ProportionalOdds(len(terms.outcome.classes))
    if name == "gaussian":
        values = terms.outcome.values(terms.columns(terms.by_label(terms.reference)))
        return families.Gaussian(moments(values)[1])
    return {"binomial": families.Binomial, "poisson": families.Poisson}.get(name, families.NegativeBinomial)()


def _consequences(terms: Terms, encoding: Encoding, table: CodedTable, effect_scale: float) -> Consequences | None:
    """The part for the latent columns that the formula does not read, if there are any."""
    read = {one.label for one in terms.inputs}
    columns = tuple(at for at, codec in enumerate(encoding.owners) if codec.label not in read)
    if not columns:
        return None
    positions = tuple(encoding.positions[codec.label] for codec in encoding.responses)
    centres = tuple(float(np.nanmean(codec.stored(table.codes[codec.label]))) for codec in encoding.responses)
    return Consequences(positions, centres, columns, len(encoding.owners), effect_scale)


def _bars(terms: Terms, indices: Sequence[GroupIndex], unit: float) -> tuple[OutcomeGroups, ...]:
    """The random effects of each of the terms' bars, whose groups `indices` gives."""
    bars = []
    for number, (index, bar) in enumerate(zip(indices, terms.design.bars, strict=True)):
        width = sum(len(term.names) for term in bar.terms)
        bars.append(OutcomeGroups(number, index, width, not bar.terms[0].factors, unit))
    return tuple(bars)


def outcome_factor(
    outcome: Outcome,
    encoding: Encoding,
    table: CodedTable,
    intervals: Intervals | None,
    indices: Sequence[GroupIndex],
    effect_scale: float,
) -> OutcomeFactor:
    """The part. Its prior is centred on no effect, about the outcome's mean.

    Each of the table's groupings that no bar names gives the outcome a random intercept.
    """
    formula = formula_of(outcome, table.frame)
    index_of = {frozenset(index.labels): index for index in indices}
    named = [index_of[frozenset(labels)] for labels in bar_labels(formula)]
    unnamed = [index for index in indices if index not in named]
    inputs = _inputs(without_groups(formula), encoding, table.frame)
    reference = _reference(inputs, table, keep_all=bool(formula.strata))
    support = _SUPPORTS[str(outcome.family)]
    terms = Terms(
        outcome.formula, tuple(table.frame.columns), inputs, encoding.relations, reference, support, len(unnamed)
    )
    family = _family(str(outcome.family), terms)

    design, offset = terms.whitened(terms.by_label(reference))
    crude = family.crude_predictor(read_response(terms, family, reference), np.nan_to_num(offset))
    prior_mean = crude * np.nanmean(design, 0)
    unit = family.unit if isinstance(family, families.Gaussian) else 1.0
    prior_sd = LOG_ODDS_SD if isinstance(family, families.Binomial) else COEFFICIENT_SD * unit
    factor = OutcomeFactor(terms, family, tuple(prior_mean.tolist()), prior_sd, intervals)
    consequences = _consequences(terms, encoding, table, effect_scale)
    return replace(factor, consequences=consequences, bars=_bars(terms, named + unnamed, unit))
