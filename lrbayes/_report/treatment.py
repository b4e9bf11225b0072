"""How a model treated the columns, in sentences for a methods paragraph."""

from collections.abc import Collection, Iterator

import pandas as pd

from lrbayes._core.errors import listing
from lrbayes._core.types import Label
from lrbayes._posterior.record import FitRecord
from lrbayes._report.words import joined

# Any other kind goes by its own name.
_KINDS = {
    "Count": "counts",
    "Derived": "functions of other variables",
    "Empirical": "having a margin learned from the ranks",
    "Interval": "lying within known limits",
}


def kind_name(kind: object) -> str:
    """The name of a kind's class, and nothing for a column that was passed through."""
    if pd.isna(kind):
        return ""
    return type(kind).__name__


def _kinds(fit: FitRecord, covariates: Collection[Label]) -> Iterator[str]:
    """Sentences on the kinds of the columns that are no covariates, and on those that were passed through."""
    by_kind: dict[str, list[Label]] = {}
    for label, kind in fit.column_table()["kind"].items():
        if label not in covariates:
            by_kind.setdefault(kind_name(kind), []).append(label)
    passed = by_kind.pop("", [])
    phrases = [f"as {_KINDS.get(name, name.lower())} ({listing(labels)})" for name, labels in by_kind.items()]
    if phrases:
        yield f"Variables were treated {joined(phrases)}."
    if not all(codec.linear for codec in fit.posterior.encoding.codecs if codec.cuts):
        yield "Discrete, bounded or skewed variables were modelled through latent Gaussian values."
    if passed:
        yield f"The model left out {listing(passed)}."


def treatment(fit: FitRecord, filled: pd.DataFrame) -> Iterator[str]:
    """Sentences on every column. `filled` is the table whose holes were filled, which may be of new rows."""
    covariates = getattr(fit.posterior.bound.spec, "covariates", None) or ()
    if covariates:
        yield f"The covariates were {listing(covariates, 30)}, and the other variables were regressed on them."
    incomplete = []
    for label in covariates:
        if any(label in frame and frame[label].hasnans for frame in (fit.data.frame, filled)):
            incomplete.append(label)
    if incomplete:
        yield (
            f"Incomplete categories among the covariates ({listing(incomplete, 30)}) were drawn from a joint chain "
            "of multinomial logits."
        )
    yield from _kinds(fit, covariates)
