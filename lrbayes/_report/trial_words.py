"""What a trial's report says of its estimand, its assumptions and its methods."""

from typing import NamedTuple

import numpy as np

from lrbayes._core.version import __version__
from lrbayes._report.words import counted, joined
from lrbayes._trials.analysis import TrialAnalysis
from lrbayes._trials.events import Strategy
from lrbayes._trials.reading import TrialData


class TrialOptions(NamedTuple):
    """Those of the main analysis."""

    strategy: str
    m: int
    method: str
    prob: float


METHOD_NAMES = {"rubin": "Rubin's rules", "jackknife": "jackknife"}
MEANING_OF_VARIANCES = (
    "Rubin's variance is information-anchored: it keeps the share of information that is lost to dropout near what it "
    "is under missing at random. It suits a sensitivity analysis, and its tests are conservative under a "
    "reference-based strategy. The jackknife gives the estimator's sampling variance, which suits a primary analysis "
    "whose assumption is believed."
)
_ASSUMPTIONS = {
    Strategy.MAR: (
        "After an event, subjects go on like those of their own arm who have the same baseline and observed outcomes. "
        "If the event ends treatment and nothing is observed after it, the effect is that had everyone continued."
    ),
    Strategy.JUMP_TO_REFERENCE: (
        "From the first affected visit on, a subject's mean is the reference arm's: any effect of their treatment is "
        "lost at once. Subjects of the reference arm are missing at random."
    ),
    Strategy.COPY_REFERENCE: (
        "A subject with an event is taken to have been in the reference arm all along, so what they had gained lasts "
        "only through the correlation between visits. Subjects of the reference arm are missing at random."
    ),
    Strategy.COPY_INCREMENTS: (
        "A subject keeps the effect that their arm had at the visit before the event, and their mean then changes as "
        "the reference arm's does. Subjects of the reference arm are missing at random."
    ),
    Strategy.LAST_MEAN: (
        "From the first affected visit on, a subject's mean stays at that of their arm at the visit before. This holds "
        "in the reference arm too."
    ),
}


def strategy_name(strategy: Strategy) -> str:
    """As it stands in a sentence."""
    special = {Strategy.MAR: "missing at random", Strategy.LAST_MEAN: "last mean carried forward"}
    return special.get(strategy, strategy.name.lower().replace("_", " "))


def _covariates(data: TrialData) -> list[str]:
    return [repr(label) for label in data.columns.covariates]


def _subjects_by_strategy(analysis: TrialAnalysis, strategy: str) -> dict[Strategy, int]:
    """Of the subjects who have an event."""
    events = analysis.events.under(Strategy.of(strategy), analysis.data)
    has_event = events.first_affected < len(analysis.data.visits)
    used, numbers = np.unique(events.strategies[has_event], return_counts=True)
    return {Strategy(one): number for one, number in zip(used.tolist(), numbers.tolist(), strict=True)}


def _events(analysis: TrialAnalysis, strategy: str, has_own_events: bool) -> str:
    """What an event is, and which strategies follow it."""
    origin = "An intercurrent event was taken to follow the last observed outcome of each subject who dropped out."
    if has_own_events:
        origin = "Intercurrent events, and the first visit that each affects, were given in a table."
    used = _subjects_by_strategy(analysis, strategy)
    if not used:
        return "No subject has an intercurrent event, so the strategies agree."
    each = [f"{strategy_name(one)} for {counted(number, 'subject')}" for one, number in used.items()]
    return f"{origin} The strategy after the event was {joined(each)}."


def estimand(analysis: TrialAnalysis, strategy: str, has_own_events: bool) -> list[str]:
    """Its attributes, a sentence or two each."""
    data = analysis.data
    adjusted = f", adjusted for {joined(_covariates(data))}" if data.columns.covariates else ""
    return [
        f"Population: that of the {counted(len(data.subjects), 'subject')} in the table, each in their given arm.",
        f"Treatments: {joined([repr(arm) for arm in data.arms[1:]])}, against the reference {data.arms[0]!r}.",
        f"Variable: {data.columns.outcome!r} at the last visit, {data.visits[-1]!r}.",
        f"Summary: the difference in means, active arm less reference{adjusted}.",
        f"Events: {_events(analysis, strategy, has_own_events)}",
    ]


def assumptions(analysis: TrialAnalysis, strategy: str) -> list[str]:
    """Those of each strategy that some subject follows, and then those that all share."""
    used = _subjects_by_strategy(analysis, strategy)
    return [
        *(f"{strategy_name(one).capitalize()}. {_ASSUMPTIONS[one]}" for one in used),
        "Outcomes that are missing before an event, or in a subject who has none, are missing at random.",
        "Given the arm and any covariates, the outcomes at the visits are jointly normal.",
        "What is assumed of the missing outcomes cannot be tested with the observed ones.",
    ]


def _imputation_model(analysis: TrialAnalysis) -> str:
    covariates = _covariates(analysis.data)
    if analysis.is_shared:
        return (
            f"The imputation model was a multivariate normal regression on {joined(['the arm', *covariates])}, with "
            "separate coefficients at each visit and one unstructured covariance for all arms."
        )
    if not covariates:
        return "Each arm had its own multivariate normal imputation model, with unstructured means and covariance."
    return (
        f"Each arm had its own imputation model: a multivariate normal regression on {joined(covariates)}, with "
        "separate coefficients at each visit and its own unstructured covariance."
    )


def _inference(analysis: TrialAnalysis, options: TrialOptions) -> str:
    terms = joined(["the arm", *_covariates(analysis.data)])
    regression = f"analysed at each visit by a linear regression on {terms}"
    level = f"{100 * options.prob:g}%"
    if options.method == "jackknife":
        return (
            "Parameters were estimated by maximum likelihood, and each missing outcome was replaced by its conditional "
            f"mean (Wolbers et al. 2022). The completed trial was {regression}. Standard errors come from the "
            f"jackknife, which repeated the fit, the imputation and the analysis without each subject; {level} "
            "intervals and two-sided tests use the normal distribution."
        )
    return (
        f"Parameters were drawn from their posterior by data augmentation, under the library's default priors (seed "
        f"{analysis.seed}), and each of {options.m:,} draws gave one completed trial. Each was {regression}. The "
        f"results were pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom for the {level} intervals "
        "and two-sided tests."
    )


def methods(analysis: TrialAnalysis, options: TrialOptions, has_own_events: bool) -> str:
    """A paragraph for a paper, on the main analysis."""
    data = analysis.data
    events = analysis.events.under(Strategy.of(options.strategy), data)
    n_left_out = int((events.left_out(len(data.visits)) & ~data.missing).sum())
    sentences = [
        f"Of the {data.missing.size:,} values of {data.columns.outcome!r} ({counted(len(data.subjects), 'subject')} at "
        f"{counted(len(data.visits), 'visit')}), the number missing was {data.missing.sum():,} "
        f"({data.missing.mean():.1%}). They were imputed with lrbayes {__version__}, in the framework of Carpenter, "
        "Roger and Kenward (2013).",
        _events(analysis, options.strategy, has_own_events),
        "Any other missing outcomes were taken to be missing at random.",
        _imputation_model(analysis),
    ]
    if n_left_out:
        sentences.append(
            f"Its fit left out {counted(n_left_out, 'outcome')} observed after an event whose strategy was not missing "
            "at random; such outcomes were still conditioned on and analysed."
        )
    return " ".join([*sentences, _inference(analysis, options)])
