"""The report on a randomised trial."""

import html
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from lrbayes import plots
from lrbayes._core.display import html_table
from lrbayes._core.errors import DataError
from lrbayes._core.types import Label
from lrbayes._report import trial_words
from lrbayes._report.figures import picture
from lrbayes._report.page import heading, paragraph, write_page
from lrbayes._report.trial_words import METHOD_NAMES, TrialOptions, strategy_name
from lrbayes._trials.events import STRATEGIES, Strategy
from lrbayes.plots._trial_means import HasMeans

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Grid = Mapping[Label, object]

_SHOWN = ["estimate", "std_error", "lower", "upper", "p_value"]
_STEPS = np.arange(-10, 11)
_MOST_WIDENINGS = 4
_MEANING_OF_COUNTS = (
    "Numbers of subjects. An event is counted at the first visit that it affects. Gaps are outcomes that are missing "
    "before any event."
)


class Tipping(Protocol):
    """A `Sensitivity`, as the report knows it."""

    def tipping_point(self, term: Label) -> float | None: ...

    def plot(self, term: Label) -> "Axes": ...

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]: ...


class Reported(HasMeans, Protocol):
    """A `Trial`, as the report knows it."""

    _has_own_events: bool

    @property
    def counts(self) -> pd.DataFrame: ...

    def effects(self, strategy: str, m: int, *, method: str, prob: float) -> pd.DataFrame: ...

    def tipping(self, strategy: str, m: int, *, deltas: Grid, method: str, prob: float) -> Tipping: ...


def _items(lines: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{html.escape(line)}</li>" for line in lines) + "</ul>"


def _at_last_visit(trial: Reported, effects: pd.DataFrame) -> pd.DataFrame:
    return effects.tail(len(trial._analysis.data.arms) - 1)


def _findings(last: pd.DataFrame, reference: Label, options: TrialOptions) -> Iterator[str]:
    for line in last.itertuples():
        yield paragraph(
            f"At visit {line.visit!r}, {line.arm!r} less {reference!r} is {line.estimate:.4g} ({100 * options.prob:g}% "
            f"interval {line.lower:.4g} to {line.upper:.4g}, p = {line.p_value:.2g}; {METHOD_NAMES[options.method]}).",
            "status",
        )


def _every_strategy(trial: Reported, options: TrialOptions) -> Iterator[str]:
    """The last visit's effects. An analysis that this trial does not allow is named, with the reason."""
    tables = []
    refusals: dict[str, list[str]] = {}
    for strategy in STRATEGIES:
        name = strategy_name(Strategy.of(strategy))
        for method, method_name in METHOD_NAMES.items():
            try:
                effects = trial.effects(strategy, options.m, method=method, prob=options.prob)
            except DataError as error:
                refusals.setdefault(str(error), []).append(f"{name} ({method_name})")
            else:
                tables.append(_at_last_visit(trial, effects).assign(strategy=name, method=method_name))
    yield heading("The last visit under each strategy") + paragraph(trial_words.MEANING_OF_VARIANCES)
    if trial._has_own_events:
        yield paragraph("A subject whose strategy is given in the table of events keeps it in every line.")
    yield html_table(pd.concat(tables).set_index(["strategy", "method", "arm"])[_SHOWN], None)
    for reason, analyses in refusals.items():
        yield paragraph(f"Not shown: {', '.join(analyses)}. {reason}")


def _tipping(trial: Reported, options: TrialOptions, grid: Grid) -> Tipping:
    return trial.tipping(options.strategy, options.m, deltas=grid, method=options.method, prob=options.prob)


def _round_step(least: float) -> float:
    """The first of 1, 2, 5, 10, ... times a power of ten that is no less."""
    power = 10.0 ** np.floor(np.log10(least))
    return float(next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least))


def _default_grid(trial: Reported, options: TrialOptions, arm: int, effect: pd.Series) -> Grid:
    """Deltas either way, for this arm and the reference. An arm that has no holes at the last visit gets none."""
    data = trial._analysis.data
    missing = {data.arms[one]: data.missing[data.arm_of == one, -1].mean() for one in (arm, 0)}
    arms = [label for label, share in missing.items() if share > 0]
    if not arms:
        return {}
    # A delta moves the effect by about itself times the share that is imputed. It widens the interval too.
    distance = max(1.25 * min(abs(effect["lower"]), abs(effect["upper"])), effect["std_error"])
    step = _round_step(distance / missing[arms[0]] / _STEPS[-1])
    for widening in range(_MOST_WIDENINGS):
        deltas = (2**widening * step * _STEPS).round(12).tolist()
        if _tipping(trial, options, {arms[0]: deltas}).tipping_point(data.arms[arm]) is not None:
            break
    return dict.fromkeys(arms, deltas)


def _tipping_points(trial: Reported, options: TrialOptions, last: pd.DataFrame, given: Tipping | None) -> Iterator[str]:
    """A map for each active arm."""
    data = trial._analysis.data
    yield heading("Tipping points")
    yield paragraph(
        "The main analysis is repeated with a delta added to an arm's imputed outcomes at the last visit, gaps "
        f"included, in the units of {data.columns.outcome!r}. The conclusion is whether the {100 * options.prob:g}% "
        "interval lies below zero, around it or above it."
    )
    if given is not None:
        yield _items(given._describe()[1])
    for arm, label in enumerate(data.arms[1:], 1):
        result = given
        if result is None:
            grid = _default_grid(trial, options, arm, last.iloc[arm - 1])
            if not grid:
                yield paragraph(f"Neither {label!r} nor the reference lacks an outcome at the last visit.")
                continue
            result = _tipping(trial, options, grid)
            yield paragraph(_verdict(trial, options, label, grid))
        yield picture("The effect over the grid of deltas", result.plot, label)


def _verdict(trial: Reported, options: TrialOptions, term: Label, grid: Grid) -> str:
    """The tipping point along the grid's first arm."""
    arm = next(iter(grid))
    point = _tipping(trial, options, {arm: grid[arm]}).tipping_point(term)
    if point is None:
        return f"No delta of this grid in {arm!r} alone changes the conclusion about {term!r}."
    return f"The conclusion about {term!r} changes when {point:.3g} is added in {arm!r} alone."


def _body(trial: Reported, options: TrialOptions, deltas: Grid | None) -> Iterator[str]:
    analysis = trial._analysis
    given = None if deltas is None else _tipping(trial, options, deltas)
    effects = trial.effects(options.strategy, options.m, method=options.method, prob=options.prob)
    last = _at_last_visit(trial, effects)
    yield from _findings(last, analysis.data.arms[0], options)
    yield heading("Estimand") + _items(trial_words.estimand(analysis, options.strategy, trial._has_own_events))
    yield heading("Assumptions") + _items(trial_words.assumptions(analysis, options.strategy))
    yield heading("Methods") + paragraph(trial_words.methods(analysis, options, trial._has_own_events))
    yield heading("Dropouts and missing outcomes") + paragraph(_MEANING_OF_COUNTS) + html_table(trial.counts, None)
    yield heading("The main analysis at each visit") + html_table(effects.set_index(["visit", "arm"])[_SHOWN], None)
    yield from _every_strategy(trial, options)
    paths = partial(plots.trial_means, m=options.m, method=options.method, prob=options.prob)
    yield heading("Mean paths") + paragraph(f"At the average baseline. Intervals: {METHOD_NAMES[options.method]}.")
    yield picture("The arms' means under each strategy", paths, trial)
    yield from _tipping_points(trial, options, last, given)


def write_trial_report(
    trial: Reported, path: str | os.PathLike[str], options: TrialOptions, deltas: Grid | None
) -> None:
    """Write the page to `path`, whole or not at all."""
    write_page(_body(trial, options, deltas), path)
