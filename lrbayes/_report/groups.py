"""What a model did about groups, in sentences for a methods paragraph."""

from collections.abc import Iterator

from lrbayes._core.errors import listing
from lrbayes._core.types import Label
from lrbayes._data.groups import GroupIndex
from lrbayes._models.groups import Groups, as_groups
from lrbayes._parts.groups.effects import GroupEffects
from lrbayes._parts.groups.spread import FullSpread
from lrbayes._parts.outcomes.outcome import OutcomeFactor
from lrbayes._posterior.record import FitRecord
from lrbayes._report.words import counted, joined

_MOST_NAMED = 30
_PATH = "a local linear trend; Harvey 1989"


def _name(index: GroupIndex) -> str:
    """As in "'class' within 'school'"."""
    return " within ".join(repr(label) for label in reversed(index.labels))


def _random_effects(part: GroupEffects, spec: Groups | None, variables: str) -> Iterator[str]:
    """Sentences on one grouping. One that only the analysis names has no `spec`."""
    time = None if spec is None else spec.time
    if not part.index.labels:
        yield f"All the rows formed one series, in which {variables} followed a path over {time!r} ({_PATH})."
        return
    effects = ["a random intercept"]
    slopes: list[Label] = [] if spec is None else spec._regressors
    if slopes:
        effects.append(f"{'a random slope' if len(slopes) == 1 else 'random slopes'} on {listing(slopes, _MOST_NAMED)}")
    if time is not None:
        effects.append(f"a path over {time!r} ({_PATH})")
    yield (
        f"The rows fell into {counted(len(part.index), 'group')} by {_name(part.index)}, in each of which "
        f"{variables} had {joined(effects)}."
    )
    covariance = "an unrestricted covariance" if isinstance(part.spread, FullSpread) else "a low-rank covariance"
    yield f"The random effects of {_name(part.index)} were jointly normal, with {covariance} (Schafer and Yucel 2002)."
    own = [codec.label for codec in part.columns.codecs]
    if own:
        yield (
            f"Variables with one value in each group ({listing(own, _MOST_NAMED)}) were modelled jointly with those "
            "effects, and any missing value was imputed once for its group."
        )


def _outcome_effects(fit: FitRecord, outcome: OutcomeFactor) -> Iterator[str]:
    """Sentences on the outcome's bars, among them those that its formula did not ask for."""
    phrases = []
    for bar in outcome.bars:
        n_slopes = bar.width - bar.has_intercept
        effects = ["a random intercept"] * bar.has_intercept + [counted(n_slopes, "random slope")] * (n_slopes > 0)
        phrases.append(f"{joined(effects)} by {_name(bar.index)}")
    if phrases:
        yield f"The outcome's regression had {'; and '.join(phrases)}."
    if any(part.paths is not None for part in fit.posterior.joint.parts_of(GroupEffects)):
        yield "The outcome had no path of its own."


def grouping(fit: FitRecord) -> Iterator[str]:
    """Sentences on each grouping, and on the outcome's random effects; none if the model has no groups."""
    joint = fit.posterior.joint
    specs = {frozenset(spec._labels): spec for spec in as_groups(fit.posterior.bound.spec.groups)}
    outcomes = joint.parts_of(OutcomeFactor)
    exceptions = ["the covariates"] * (joint.mean_shift is not None) + ["the outcome"] * len(outcomes)
    variables = "every row-level variable"
    if exceptions:
        variables += f" but {joined(exceptions)}"
    for part in joint.parts_of(GroupEffects):
        yield from _random_effects(part, specs.get(frozenset(part.index.labels)), variables)
    for outcome in outcomes:
        yield from _outcome_effects(fit, outcome)
