"""Weighing a few models, and drawing tables from each in proportion.

Each is run on the table less some hidden cells. How well they predict those sets their weights (stacking; Yao et al.
2018), and the run doubles as their warm-up on the whole table.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._automatic.candidates import candidates
from lrbayes._automatic.watching import CompletedMoments
from lrbayes._core.parallel import one_blas_thread, run_all
from lrbayes._core.progress import Progress, Tick
from lrbayes._core.types import Floats, Indices, Label, Rng
from lrbayes._data.detect import holds_numbers
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._data.kinds import Kind
from lrbayes._engines.job import Options
from lrbayes._engines.monitors import WATCHED, Monitor
from lrbayes._fitting.hiding import folds_of, without
from lrbayes._fitting.preparing import PreparedModel
from lrbayes._fitting.running import run
from lrbayes._parts.part import Parameters
from lrbayes._posterior.cells import WantedCells, numbers_of
from lrbayes._posterior.record import FitRecord
from lrbayes._posterior.tables import draw_tables
from lrbayes._tables import Cells, CompletedTables

# Work is in the units of the engines' budget, and is shared among the models.
_TRIAL_WORK = 4.5
_FINAL_WORK = 7.0
_TRIAL_ROWS = 1000
_TRIAL_DRAWS = 10
_REPEATS = 3
_LEAST_WEIGHT = 0.12
_EVENNESS = 3.0


class Stacked(NamedTuple):
    """Tables from several models, each known by a short description."""

    tables: CompletedTables
    choices: pd.DataFrame  # each model that was tried, with its ``crps``, ``weight`` and ``tables``
    records: dict[str, FitRecord]  # of the models that gave tables
    main: str  # the one that gave most
    doubts: list[str]


class _Weighing(NamedTuple):
    weights: Floats  # (models,)
    crps: Floats
    starts: Sequence[Parameters | None]  # where each model's trial stopped


def _sweeps(prepared: PreparedModel, work: float, least: int, most: float) -> int:
    """How many the work buys. One cluster needs half as many as a mixture."""
    most = max(least, most if prepared.joint.n_clusters > 1 else most / 2)
    return int(np.clip(work / prepared.sweep_cost.total, least, most))


def _effort(prepared: PreparedModel) -> float:
    """Longer runs buy about 1% of accuracy, which is not worth a wait for a few cells."""
    holes = sum(prepared.data.frame[label].isna().sum() for label in prepared.encoding.spans)
    return float(np.clip(holes / 200, 1 / 3, 1))


def _trial(
    prepared: PreparedModel, hidden: Cells, work: float, seed: int, tick: Tick | None = None
) -> tuple[Cells, Parameters]:
    """Draws of the hidden cells as numbers, and the parameters at which the chain stopped."""
    sweeps = _sweeps(prepared, work, 60, 600 * _effort(prepared))
    prepared = without(prepared, hidden)
    options = Options(chains=1, tune=sweeps // 2, draws=_TRIAL_DRAWS, thin=sweeps // 2 // _TRIAL_DRAWS)
    posterior = run(prepared, "gibbs", seed, Progress(False, tick), options).record.posterior
    wanted = WantedCells(prepared.bound, prepared.bound.encode(prepared.data), wanted=hidden)
    draws = wanted.sample(posterior, _TRIAL_DRAWS, _REPEATS, posterior.rng(7))
    numbers = {label: numbers_of(prepared.encoding.by_label[label], codes) for label, codes in draws.items()}
    return numbers, posterior.at(_TRIAL_DRAWS - 1)


def _distance(first: Floats, second: Floats, unit: float, numeric: bool) -> Floats:
    """The mean over samples (..., samples, cells) of the absolute difference or the mismatch; (cells, ...)."""
    return (np.abs(first - second) / unit if numeric else first != second).mean(-2).T


def _best_mixture(prepared: PreparedModel, hidden: Cells, draws: Sequence[Cells], rng: Rng) -> tuple[Floats, Floats]:
    """The mixture of models with the least CRPS, averaged over resamples of the rows; and each model's own CRPS."""
    frame = prepared.data.frame
    count = len(draws)
    errors = np.zeros((len(frame), count))
    spreads = np.zeros((len(frame), count, count))
    for label, rows in hidden.items():
        codec = prepared.encoding.by_label[label]
        each = np.array([own[label] for own in draws])
        codes = codec.codes(frame[label])
        unit = numbers_of(codec, codes[~np.isnan(codes)]).std() or 1.0
        distance = partial(_distance, unit=unit, numeric=holds_numbers(frame[label]))
        errors[rows] += distance(each, numbers_of(codec, codes[rows]))
        # Shifting by whole parameter draws pairs independent samples.
        spreads[rows] += sum(distance(each[:, None], np.roll(each, _REPEATS * lag, 1)) for lag in (2, 3, 4, 5)) / 4
    grid = np.array([tenths for tenths in product(range(11), repeat=count) if sum(tenths) == 10]) / 10
    losses = errors @ grid.T - 0.5 * np.einsum("ga,iab,gb->ig", grid, spreads, grid)
    # An even mix nearly always beats a narrow winner, so leaving it costs in proportion to the scores' own error.
    error = np.median(np.sqrt(len(frame)) * (losses[:, grid.max(1) == 1] - losses.mean(1, keepdims=True)).std(0))
    penalty = _EVENNESS * error * (grid**2).sum(1)
    weights = grid[(rng.standard_exponential((200, len(frame))) @ losses + penalty).argmin(1)].mean(0)
    return weights, (errors - 0.5 * spreads.diagonal(0, 1, 2)).sum(0) / sum(map(len, hidden.values()))


def _weigh(
    trials: Sequence[PreparedModel], data: IncompleteTable, seed: int, rng: Rng, progress: Progress, options: Options
) -> _Weighing:
    """Try each model on a sample of the rows of `data`."""
    varying = [label for label, span in trials[0].encoding.spans.items() if span]
    # Only columns with holes need good predictions; a table with none is scored on all.
    labels = [label for label in varying if data.frame[label].hasnans] or varying
    hidden = next(folds_of(trials[0].data.frame, labels, 1, rng, parts=8))
    count = len(trials)
    if not hidden or count == 1:
        return _Weighing(np.full(count, 1 / count), np.full(count, np.nan), [None] * count)
    progress.stage("Trying models")
    tasks = [(trial, hidden, _TRIAL_WORK / count, seed + at) for at, trial in enumerate(trials)]
    draws, starts = zip(*run_all(_trial, tasks, options.cores, options.executor, progress), strict=True)
    return _Weighing(*_best_mixture(trials[0], hidden, draws, rng), starts)


def _apportion(weights: Floats, m: int) -> Indices:
    """How many of m tables each model gives. Those of little weight give none."""
    weights = np.where(weights >= min(_LEAST_WEIGHT, weights.max()), weights, 0)
    return np.diff(np.rint(np.append(0, weights.cumsum()) / weights.sum() * m)).astype(int)


def _independent_enough(tables: int, monitors: list[Monitor]) -> bool:
    """Whether a chain has at least half as many effective draws as it gives tables, for nearly every quantity."""
    monitors = [one for one in monitors if one.kind == WATCHED] or monitors
    return bool(monitors and np.quantile([one.ess for one in monitors], 0.1) >= max(tables / 2, 3))


def _final(
    prepared: PreparedModel, start: Parameters | None, tables: int, work: float, seed: int, tick: Tick | None = None
) -> tuple[FitRecord, CompletedTables]:
    """One model's fit to the whole table, and its share of the tables."""
    sweeps = _sweeps(prepared, work, max(100, 3 * tables), max(1200 * _effort(prepared), 10 * tables))
    draws = max(2 * tables, 60)
    options = Options(
        chains=1,
        tune=100 if start is None else sweeps // 5,
        draws=draws,
        thin=max(1, round(0.8 * sweeps / draws)),
        starts=None if start is None else [start],
        enough=partial(_independent_enough, tables),
        watch=CompletedMoments(prepared),
        longest=2 * work,
    )
    record = run(prepared, "gibbs", seed, Progress(False, tick), options).record
    return record, draw_tables(record.posterior, prepared.data, tables, seed)


class _Joined(Sequence[Cells]):
    """Several models' tables, dealt in turn so that any first few are a fair sample."""

    def __init__(self, by_model: list[Sequence[Cells]]) -> None:
        places = []
        for model, cells in enumerate(by_model):
            places += [((at + 0.5) / len(cells), model, at) for at in range(len(cells))]
        self.by_model = by_model
        self.places = sorted(places)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, table: int) -> Cells:  # type: ignore[override]
        _, model, at = self.places[table]
        return self.by_model[model][at]


def _report(choices: pd.DataFrame, record: FitRecord) -> list[str]:
    """What was chosen, for the main fit's messages."""
    used = choices[choices["tables"] > 0].sort_values("tables", ascending=False, kind="stable")
    shares = ", ".join(f"{line.tables} from {line.Index} ({line.model})" for line in used.itertuples())
    weighed = "" if choices["crps"].hasnans else f"Weighed {len(choices)} models by their predictions of hidden cells. "
    kinds = record.column_table()["kind"].dropna().map(lambda kind: type(kind).__name__).value_counts()
    return [
        f"{weighed}Tables: {shares}.",
        f"Columns: {', '.join(f'{count} {name}' for name, count in kinds.items())}; see .fit.columns.",
    ]


def _doubts(records: Mapping[str, FitRecord]) -> list[str]:
    """One for all the chains that mixed slowly, if any did."""
    slow = [name for name, record in records.items() if not record.diagnostics.converged]
    if not slow:
        return []
    return [
        f"The chain of {' and of '.join(slow)} mixed slowly, so the tables may be too alike and intervals too "
        "narrow. Refit with lb.fit(imputations.fit.model, data), which runs longer."
    ]


@one_blas_thread
def stack(
    data: IncompleteTable,
    m: int,
    columns: Mapping[Label, Kind | str],
    exclude: object,
    seed: int,
    progress: Progress,
    options: Options,
) -> Stacked:
    """Draw m tables from the models that suit the table."""
    rng = np.random.default_rng([seed, 11])
    named = candidates(data, columns, exclude, progress)
    models = list(named.values())
    sample = data.take(np.sort(rng.permutation(len(data))[:_TRIAL_ROWS]))
    trials = [PreparedModel.of(prepared.bound, sample) for prepared in models]
    if not any(trial.sweep_cost.parallel for trial in trials):
        options = replace(options, cores=1)
    weighing = _weigh(trials, data, seed, rng, progress, options)

    counts = _apportion(weighing.weights, m)
    used = np.flatnonzero(counts).tolist()
    progress.stage("Imputing")
    work = _FINAL_WORK * max(1, len(data) / _TRIAL_ROWS) * max(1, m / 20) / len(used)
    tasks = [(models[at], weighing.starts[at], int(counts[at]), work, seed + 10 + at) for at in used]
    fits, tables = zip(*run_all(_final, tasks, options.cores, options.executor, progress), strict=True)

    specs = [repr(replace(prepared.bound.spec, columns=None)) for prepared in models]
    choices = pd.DataFrame(
        {"model": specs, "crps": weighing.crps, "weight": weighing.weights, "tables": counts}, list(named)
    )
    records = dict(zip(choices.index[used], fits, strict=True))
    main = choices["tables"].idxmax()
    records[main] = records[main].with_messages(_report(choices, records[main]) + records[main].diagnostics.messages)
    joined = CompletedTables(data.table, tables[0].rows, _Joined([own.cells for own in tables]))
    return Stacked(joined, choices, records, main, _doubts(records))
