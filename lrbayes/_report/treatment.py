"""How a model treated the columns, in sentences for a methods paragraph."""

from collections.abc import Iterator

import pandas as pd

from lrbayes._core.errors import listing
from lrbayes._core.types import Label
from lrbayes._data.choosing import GROUPS, LIMITS
from lrbayes._data.codecs import Codec, Constant, Numbers
from lrbayes._data.dependents import Dependent
from lrbayes._data.encoding import Encoding
from lrbayes._data.groups import GroupColumn
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._data.kinds import Derived
from lrbayes._posterior.record import FitRecord
from lrbayes._report.groups import grouping
from lrbayes._report.words import joined

_MOST_NAMED = 30
_KINDS = {
    "Binary": "as binary",
    "Bounded": "as bounded",
    "Censored": "as censored",
    "Continuous": "as continuous",
    "Count": "as counts",
    "Empirical": "as having a margin learned from the ranks",
    "Interval": "as lying within known limits",
    "Nominal": "as nominal",
    "Ordinal": "as ordinal",
    "Positive": "as positive",
}
_REGRESSIONS = {
    "gaussian": "linear regression",
    "binomial": "logistic regression",
    "poisson": "Poisson regression",
    "negative_binomial": "negative binomial regression",
    "ordinal": "proportional odds regression",
    "cox": "proportional hazards regression",
}


def regression_name(family: str | None) -> str:
    """An outcome's family in words."""
    return _REGRESSIONS[str(family)]


def kind_name(kind: object) -> str:
    """The name of a kind's class, and nothing for a column that was passed through."""
    if pd.isna(kind):
        return ""
    return type(kind).__name__


def _how_treated(codec: Codec) -> str:
    """The words that follow "treated". A kind that has none here speaks through its codec."""
    if isinstance(codec, Constant):
        return "as constant"
    if isinstance(codec, Numbers) and codec.clock is not None:
        return "as dates or durations, on a numeric scale"
    return _KINDS.get(kind_name(codec.kind), f'as "{codec.treatment}"')


def _kinds(encoding: Encoding) -> Iterator[str]:
    """Sentences on the kinds of the columns but the covariates and outcomes, and on those passed through."""
    by_words: dict[str, list[Label]] = {}
    for codec in encoding.variables:
        is_modelled = codec.label not in encoding.positions or isinstance(codec, GroupColumn)
        if is_modelled and not isinstance(codec, Dependent):
            by_words.setdefault(_how_treated(codec), []).append(codec.label)
    phrases = [f"{words} ({listing(labels)})" for words, labels in by_words.items()]
    if phrases:
        yield f"Variables were treated {joined(phrases)}."
    of_groups = [codec.plain for codec in encoding.group_columns]
    if not all(codec.linear for codec in [*encoding.variables, *of_groups] if codec.cuts):
        yield "Discrete, bounded or skewed variables were modelled through latent Gaussian values."
    left_out = [label for label, reason in encoding.passed if reason not in (LIMITS, GROUPS)]
    if left_out:
        yield f"The model left out {listing(left_out, _MOST_NAMED)}."


def _relations(encoding: Encoding) -> Iterator[str]:
    """Sentences on sets of dummy columns, derived columns and skip rules."""
    for dummies in encoding.joined:
        yield f"The 0/1 columns {listing(dummies.members)} were imputed as one category, {dummies.codec.label!r}."
    for codec in encoding.codecs:
        if isinstance(codec.kind, Derived):
            yield (
                f"Missing values of {codec.label!r} were computed as {codec.kind.expression}, and its observed "
                "values informed the imputation of those variables."
            )
    for skip in encoding.relations.skips:
        yield f"Cells of {listing(skip.labels)} stayed empty wherever a completed table had {skip.text}."


def _has_holes(data: IncompleteTable, label: Label) -> bool:
    """Whether a column has an empty cell that applies to its row."""
    return bool((data.frame[label].isna() & data.applies(label)).any())


def _covariates(fit: FitRecord, filled: list[Label]) -> Iterator[str]:
    """Sentences on the covariates, if there are any."""
    encoding = fit.posterior.encoding
    covariates = [label for label in encoding.by_label if label in encoding.covariate_positions]
    if not covariates:
        return
    others = "row-level variables" if encoding.group_columns else "variables"
    yield f"The covariates were {listing(covariates, _MOST_NAMED)}, and the other {others} were regressed on them."
    members = {dummies.codec.label: dummies.members for dummies in encoding.joined}
    incomplete = []
    for label in covariates:
        if any(column in filled or _has_holes(fit.data, column) for column in members.get(label, [label])):
            incomplete.append(label)
    if incomplete:
        yield (
            f"Incomplete categories among the covariates ({listing(incomplete, _MOST_NAMED)}) were drawn from a "
            "joint chain of multinomial logits."
        )


def _outcome(fit: FitRecord) -> Iterator[str]:
    """The sentence on the outcome model, if there is one."""
    outcome = fit.posterior.bound.spec.outcome
    if outcome is not None:
        yield (
            f"The {regression_name(outcome.family)} {outcome.formula} was a factor of the joint model, which made the "
            "imputations compatible with that analysis."
        )


def treatment(fit: FitRecord, filled: list[Label]) -> Iterator[str]:
    """Sentences on every column. `filled` names those in which holes were filled, perhaps of new rows."""
    yield from _outcome(fit)
    yield from grouping(fit)
    yield from _relations(fit.posterior.encoding)
    yield from _covariates(fit, filled)
    yield from _kinds(fit.posterior.encoding)
