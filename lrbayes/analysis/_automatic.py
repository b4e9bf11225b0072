"""`lb.impute`: multiple imputation with no choices to make.

A few models are each run on the table less some hidden cells. How well they predict those sets their
weights (stacking; Yao et al. 2018), and the run doubles as their warm-up on the whole table.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.arguments import described, is_word
from lrbayes._core.errors import ConvergenceWarning, ModelError, check_integer, warn
from lrbayes._core.parallel import one_blas_thread, run_all
from lrbayes._core.progress import Progress
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Array, Params, Rng, Seed
from lrbayes._data.containers import Table
from lrbayes._data.detect import holds_numbers
from lrbayes._fitting import Problem, as_subject, check_options, solve
from lrbayes.analysis._candidates import candidates
from lrbayes.analysis._holdout import folds_of, without
from lrbayes.analysis._imputations import Imputations, from_fit
from lrbayes.analysis._watching import CompletedMoments
from lrbayes.inference._budget import sweep_cost
from lrbayes.inference._monitors import WATCHED, Monitor
from lrbayes.results._cells import Cells, Targets, numbers_of
from lrbayes.results._fit import Fit
from lrbayes.results._posterior import Subject

# Work is in the units of `_budget`, and is shared among the models.
_TRIAL_WORK, _FINAL_WORK = 4.5, 7.0
_TRIAL_ROWS, _TRIAL_DRAWS, _REPEATS, _LEAST_WEIGHT, _EVENNESS = 1000, 10, 3, 0.12, 3.0


def _sweeps(problem: Problem, work: float, least: int, most: float) -> int:
    layout = problem.design.layout
    most = max(least, most if layout.n_clusters > 1 else most / 2)
    return int(np.clip(work / sweep_cost(layout, problem.rows, len(problem.rows)).total, least, most))


def _effort(problem: Problem) -> float:
    """Longer runs buy about 1% of accuracy, which is not worth a wait for a few cells."""
    frame = problem.subject.table.frame
    return float(np.clip(sum(frame[label].isna().sum() for label in problem.design.encoding.spans) / 200, 1 / 3, 1))


def _trial(problem: Problem, hidden: Cells, work: float, seed: int, tick: Any = None) -> tuple[Cells, Params]:
    """Draws of the hidden cells as numbers, and the parameters at which the chain stopped."""
    sweeps, problem = _sweeps(problem, work, 60, 600 * _effort(problem)), without(problem, hidden)
    schedule = {"chains": 1, "tune": sweeps // 2, "draws": _TRIAL_DRAWS, "thin": sweeps // 2 // _TRIAL_DRAWS}
    posterior = solve(problem, "gibbs", seed, Progress(False, tick), **schedule)[0]._posterior
    draws = Targets(posterior, problem.subject.encode(problem.design), wanted=hidden).sample(
        _TRIAL_DRAWS, _REPEATS, posterior.rng(7)
    )
    last, codecs = posterior.at(_TRIAL_DRAWS - 1), problem.design.encoding.by_label
    return {x: numbers_of(codecs[x], codes) for x, codes in draws.items()}, {
        x: last[x] for x in posterior.joint.blank()
    }


def _stack(problem: Problem, hidden: Cells, draws: Sequence[Cells], rng: Rng) -> tuple[Array, Array]:
    """The mixture of models with the least CRPS, averaged over resamples of the rows; and each model's own CRPS."""
    frame, count = problem.subject.table.frame, len(draws)
    errors, spreads = np.zeros((len(frame), count)), np.zeros((len(frame), count, count))
    for label, rows in hidden.items():
        codec, each = problem.design.encoding.by_label[label], np.array([own[label] for own in draws])
        codes = codec.codes(frame[label])
        unit = numbers_of(codec, codes[~np.isnan(codes)]).std() or 1.0

        def distance(a: Array, b: Array, unit: float = unit, numeric: bool = holds_numbers(frame[label])) -> Array:
            return (np.abs(a - b) / unit if numeric else a != b).mean(-2).T

        errors[rows] += distance(each, numbers_of(codec, codes[rows]))
        # Shifting by whole parameter draws pairs independent samples.
        spreads[rows] += sum(distance(each[:, None], np.roll(each, _REPEATS * s, 1)) for s in (2, 3, 4, 5)) / 4
    grid = np.array([w for w in product(range(11), repeat=count) if sum(w) == 10]) / 10
    losses = errors @ grid.T - 0.5 * np.einsum("ga,iab,gb->ig", grid, spreads, grid)
    # An even mix nearly always beats a narrow winner, so leaving it costs in proportion to the scores' own error.
    error = np.median(np.sqrt(len(frame)) * (losses[:, grid.max(1) == 1] - losses.mean(1, keepdims=True)).std(0))
    penalty = _EVENNESS * error * (grid**2).sum(1)
    weights = grid[(rng.standard_exponential((200, len(frame))) @ losses + penalty).argmin(1)].mean(0)
    return weights, (errors - 0.5 * spreads.diagonal(0, 1, 2)).sum(0) / sum(map(len, hidden.values()))


def _apportion(weights: Array, m: int) -> Array:
    weights = np.where(weights >= min(_LEAST_WEIGHT, weights.max()), weights, 0)
    return np.diff(np.rint(np.append(0, weights.cumsum()) / weights.sum() * m)).astype(int)


def _independent_enough(tables: int, monitors: list[Monitor]) -> bool:
    """Whether a chain has at least half as many effective draws as it gives tables, for nearly every quantity."""
    monitors = [one for one in monitors if one.kind == WATCHED] or monitors
    return bool(monitors) and np.quantile([one.ess for one in monitors], 0.1) >= max(tables / 2, 3)


def _final(
    problem: Problem, start: Params | None, tables: int, work: float, seed: int, tick: Any = None
) -> Imputations:
    sweeps = _sweeps(problem, work, max(100, 3 * tables), max(1200 * _effort(problem), 10 * tables))
    draws = max(2 * tables, 60)
    schedule = {
        "chains": 1,
        "tune": sweeps // 5 if start else 100,
        "draws": draws,
        "thin": max(1, round(0.8 * sweeps / draws)),
    }
    fit = solve(
        problem, "gibbs", seed, Progress(False, tick), starts=start and [start],
        enough=partial(_independent_enough, tables), longest=2 * work, watch=CompletedMoments(problem), **schedule,
    )[0]  # fmt: skip
    return from_fit(fit, problem.subject, tables, seed, {})


def _some_rows(problem: Problem, rows: Array) -> Problem:
    subject = problem.subject
    void = {label: mask[rows] for label, mask in subject.void.items()}
    return Problem.of(problem.design, Subject(Table(subject.table.frame.iloc[rows]), void))


class _Joined(Sequence[Cells]):
    """Several models' tables, dealt in turn so that any first few are a fair sample."""

    def __init__(self, parts: list[Sequence[Cells]]) -> None:
        places = [((at + 0.5) / len(part), index, at) for index, part in enumerate(parts) for at in range(len(part))]
        self.parts, self.places = parts, sorted(places)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, at: Any) -> Any:
        return self.parts[self.places[at][1]][self.places[at][2]]


def _report(choices: pd.DataFrame, fit: Fit) -> list[str]:
    used = choices[choices["tables"] > 0].sort_values("tables", ascending=False, kind="stable")
    shares = ", ".join(
        f"{count} from {name} ({model})" for name, (model, count) in used[["model", "tables"]].iterrows()
    )
    kinds = fit.columns["kind"].dropna().map(lambda kind: type(kind).__name__).value_counts()
    weighed = f"Weighed {len(choices)} models by their predictions of hidden cells. " * (not choices["crps"].hasnans)
    return [
        f"{weighed}Tables: {shares}.",
        f"Columns: {', '.join(f'{count} {name}' for name, count in kinds.items())}; see .fit.columns.",
    ]


@one_blas_thread
def impute(
    data: Any,
    m: int = 20,
    *,
    exclude: Any = (),
    random_seed: Seed = None,
    progressbar: bool | None = None,
    columns: Mapping[Any, Any] | None = None,
    not_applicable: Any = None,
    cores: int | None = None,
    executor: Any = None,
) -> Imputations:
    """Impute a table m times, choosing the columns' kinds and the models for you.

    A few models that suit the table's shape are weighed by how well they predict hidden cells, and the
    tables are drawn from them in proportion. Cells are taken to be missing at random.

    Parameters
    ----------
    data : table of shape (rows, columns)
    m : int
    exclude, random_seed, progressbar, not_applicable, cores, executor
        As for `fit`.
    columns : dict, optional
        Kinds that override the automatic ones.

    Returns
    -------
    Imputations
        m tables of shape (rows, columns). Its ``choices`` lists the models with their scores and fits, and
        its ``fit`` is the one that gave most tables. These runs are long enough for imputations; for
        precise posterior summaries, refit that model with `fit`.

    Examples
    --------
    >>> imputations = lb.impute(lb.datasets.airquality(), m=20, random_seed=1)
    >>> bool(imputations[0]["Ozone"].min() > 0), int(imputations.choices["tables"].sum())
    (True, 20)
    """
    check_integer("m", m)
    if columns is None or is_word(columns, "auto"):
        columns = {}
    if not isinstance(columns, Mapping):
        raise ModelError(
            f"columns must be a dict of kinds, such as {{'income': lb.Positive()}}; not {described(columns)}. "
            "To leave columns out, name them in exclude=."
        )
    cores, seed = check_options("gibbs", {"cores": cores})["cores"], as_seed(random_seed)
    subject, rng = as_subject(data, not_applicable), np.random.default_rng([seed, 11])
    with Progress(progressbar) as progress:
        named = candidates(subject, columns, exclude, progress)
        problems, rows = list(named.values()), np.sort(rng.permutation(len(subject))[:_TRIAL_ROWS])
        trials = [_some_rows(problem, rows) for problem in problems]
        frame, varying = (
            trials[0].subject.table.frame,
            [x for x, span in problems[0].design.encoding.spans.items() if span],
        )
        # Only columns with holes need good predictions; a table with none is scored on all.
        labels = [label for label in varying if subject.table.frame[label].hasnans] or varying
        hidden = next(folds_of(frame, labels, 1, rng, parts=8))
        weights, scores, starts = np.full(len(problems), 1 / len(problems)), np.nan, [None] * len(problems)
        cores = cores if any(sweep_cost(one.design.layout, one.rows, len(one.rows)).parallel for one in trials) else 1
        if hidden and len(problems) > 1:
            progress.stage("Trying models")
            tasks = [(trial, hidden, _TRIAL_WORK / len(trials), seed + at) for at, trial in enumerate(trials)]
            draws, starts = zip(*run_all(_trial, tasks, cores, executor, progress), strict=True)  # type: ignore[assignment]
            weights, scores = _stack(trials[0], hidden, draws, rng)
        tables = _apportion(weights, m)
        used = np.flatnonzero(tables)
        progress.stage("Imputing")
        work = _FINAL_WORK * max(1, len(subject) / _TRIAL_ROWS) * max(1, m / 20) / len(used)
        finals = [(problems[at], starts[at], int(tables[at]), work, seed + 10 + int(at)) for at in used]
        parts = run_all(_final, finals, cores, executor, progress)
    fits: Any = {at: part.fit for at, part in zip(used, parts, strict=True)}
    choices = pd.DataFrame({"model": [repr(replace(one.design.model, columns=None)) for one in problems]}, list(named))
    choices = choices.assign(
        crps=scores, weight=weights, tables=tables, fit=[fits.get(at) for at in range(len(problems))]
    )
    main = fits[tables.argmax()]
    main.diagnostics.messages[:0] = _report(choices, main)
    if slow := [name for name, fit in choices["fit"].dropna().items() if not fit.diagnostics.converged]:
        warn(
            f"The chain of {' and of '.join(slow)} mixed slowly, so the tables may be too alike and intervals too "
            "narrow. Refit with lb.fit(imputations.fit.model, data), which runs longer.",
            ConvergenceWarning,
        )
    stores = [part._tables.in_memory("impute") for part in parts]
    result = Imputations(replace(stores[0], table=subject.table, cells=_Joined([own.cells for own in stores])), main)
    result.choices = choices
    return result
