"""How a model treated the columns, in sentences for a methods paragraph."""

from collections.abc import Iterator

import pandas as pd

from lrbayes._core.errors import listing
from lrbayes._core.types import Label
from lrbayes._data.codecs import Codec, Constant
from lrbayes._data.encoding import Encoding
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._posterior.record import FitRecord
from lrbayes._report.words import joined

_MOST_NAMED = 30
_KINDS = {
    "Binary": "as binary",
    "Bounded": "as bounded",
    "Censored": "as censored",
    "Continuous": "as continuous",
    "Count": "as counts",
    "Derived": "as functions of other variables",
    "Empirical": "as having a margin learned from the ranks",
    "Interval": "as lying within known limits",
    "Nominal": "as nominal",
    "Ordinal": "as ordinal",
    "Positive": "as positive",
}


def kind_name(kind: object) -> str:
    """The name of a kind's class, and nothing for a column that was passed through."""
    if pd.isna(kind):
        return ""
    return type(kind).__name__


def _how_treated(codec: Codec) -> str:
    """The words that follow "treated". A kind that has none here speaks through its codec."""
    if isinstance(codec, Constant):
        return "as constant"
    return _KINDS.get(kind_name(codec.kind), f'as "{codec.treatment}"')


def _kinds(encoding: Encoding) -> Iterator[str]:
    """Sentences on the kinds of the columns that are no covariates, and on those that were passed through."""
    by_words: dict[str, list[Label]] = {}
    for codec in encoding.codecs:
        if codec.label not in encoding.covariate_positions:
            by_words.setdefault(_how_treated(codec), []).append(codec.label)
    phrases = [f"{words} ({listing(labels)})" for words, labels in by_words.items()]
    if phrases:
        yield f"Variables were treated {joined(phrases)}."
    if not all(codec.linear for codec in encoding.codecs if codec.cuts):
        yield "Discrete, bounded or skewed variables were modelled through latent Gaussian values."
    if encoding.passed:
        yield f"The model left out {listing((label for label, _ in encoding.passed), _MOST_NAMED)}."


def _has_holes(data: IncompleteTable, label: Label) -> bool:
    """Whether a column has an empty cell that applies to its row."""
    return bool((data.frame[label].isna() & data.applies(label)).any())


def _covariates(fit: FitRecord, filled: list[Label]) -> Iterator[str]:
    """Sentences on the covariates, if there are any."""
    encoding = fit.posterior.encoding
    covariates = [label for label in encoding.by_label if label in encoding.covariate_positions]
    if not covariates:
        return
    yield f"The covariates were {listing(covariates, _MOST_NAMED)}, and the other variables were regressed on them."
    incomplete = [label for label in covariates if label in filled or _has_holes(fit.data, label)]
    if incomplete:
        yield (
            f"Incomplete categories among the covariates ({listing(incomplete, _MOST_NAMED)}) were drawn from a "
            "joint chain of multinomial logits."
        )


def treatment(fit: FitRecord, filled: list[Label]) -> Iterator[str]:
    """Sentences on every column. `filled` names those in which holes were filled, perhaps of new rows."""
    yield from _covariates(fit, filled)
    yield from _kinds(fit.posterior.encoding)
