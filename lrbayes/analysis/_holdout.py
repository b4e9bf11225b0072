"""Hiding observed cells, and scoring how well a model predicts them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, ModelError, check_integer
from lrbayes._core.parallel import one_blas_thread, run_all
from lrbayes._core.progress import Progress
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Array, Label, Rng, Seed
from lrbayes._data.codecs import Constant, Levels
from lrbayes._data.containers import Table
from lrbayes._data.detect import holds_numbers
from lrbayes._fitting import Problem, as_subject, check_options, prepare, solve
from lrbayes._models.specs import Model
from lrbayes.inference._budget import sweep_cost
from lrbayes.results._cells import Cells, Targets, numbers_of
from lrbayes.results._posterior import labels_index

PARTS = 10


def folds_of(frame: pd.DataFrame, labels: list[Label], folds: int, rng: Rng, parts: int = PARTS) -> Iterator[Cells]:
    """Deal each column's observed cells into parts, and yield the rows of the first few, by column."""
    seen = {label: rng.permutation(np.flatnonzero(frame[label].notna())) for label in labels}
    # Starting each column at its own part evens out the folds of a short table.
    offsets = dict(zip(labels, rng.integers(parts, size=len(labels)), strict=True))
    for fold in range(folds):
        own = {label: np.sort(rows[(fold + offsets[label]) % parts :: parts]) for label, rows in seen.items()}
        yield {label: rows for label, rows in own.items() if len(rows) and len(seen[label]) > 3}


def without(problem: Problem, hidden: Cells) -> Problem:
    """The problem with some cells unknown. They count as not applicable, so that no mechanism reads them as holes."""
    subject, n = problem.subject, len(problem.subject)
    masks = {label: np.isin(np.arange(n), rows) for label, rows in hidden.items()}
    frame = pd.concat(
        {
            at: column.mask(masks[label]) if label in masks else column
            for at, (label, column) in enumerate(subject.table.frame.items())
        },
        axis=1,
    ).set_axis(subject.table.frame.columns, axis=1)
    void = dict(subject.void) | {label: mask | subject.void.get(label, False) for label, mask in masks.items()}
    return Problem.of(problem.design, replace(subject, table=Table(frame), void=void))


@one_blas_thread
def predict(
    problem: Problem, hidden: Cells, method: str, seed: int, options: dict[str, Any], samples: int, tick: Any = None
) -> Cells:
    """Refit without the cells. Return draws of their codes (samples, cells) by column."""
    problem = without(problem, hidden)
    fit = solve(problem, method, seed, Progress(False, tick), **options)[0]
    targets = Targets(fit._posterior, problem.subject.encode(fit._posterior.design), wanted=hidden)
    return targets.sample(samples // 4, 4, fit._posterior.rng(6))


def crps(draws: Array, truth: Array, numeric: bool) -> Array:
    """Each cell's fair ensemble CRPS; for categories, half the Brier score."""
    m = len(draws)
    if numeric:
        spread = (2 * np.arange(m) - m + 1) @ np.sort(draws, axis=0)
        return np.abs(draws - truth).mean(0) - spread / (m * (m - 1))
    same = sum((count := (draws == code).sum(0)) * (count - 1) for code in np.unique(draws))
    return (draws != truth).mean(0) - 0.5 * (1 - same / (m * (m - 1)))


def score(problem: Problem, hidden: Cells, draws: Cells, prob: float, rng: Rng) -> pd.DataFrame:
    """A line per hidden cell. Errors are in standard deviations of the column's observed cells."""
    frame, lines = problem.subject.table.frame, []
    for label, rows in hidden.items():
        codec = problem.design.encoding.by_label[label]
        codes, numeric = codec.codes(frame[label]), holds_numbers(frame[label])
        truth, values = numbers_of(codec, codes[rows]), numbers_of(codec, draws[label])
        unit = numbers_of(codec, codes[~np.isnan(codes)]).std(ddof=1) if numeric else 1.0
        line = {"position": rows, "column": labels_index([label]).repeat(len(rows))}
        line["crps"] = crps(values, truth, numeric) / unit
        if numeric:
            ends = np.quantile(values, [0.5 - prob / 2, 0.5 + prob / 2], axis=0, method="weibull")
            line |= {"observed": truth, "mean": values.mean(0), "lower": ends[0], "upper": ends[1]}
            line["error"] = (values.mean(0) - truth) / unit
            # Breaking ties at random keeps the coverage of a discrete column at its nominal level too.
            rank = ((values < truth).sum(0) + rng.random(len(rows)) * ((values == truth).sum(0) + 1)) / (
                len(values) + 1
            )
            line["covered"] = 1.0 * (np.abs(rank - 0.5) <= prob / 2)
        elif isinstance(codec, Levels):
            line["mismatch"] = 1.0 * (np.argmax([(values == code).sum(0) for code in codec.steps], 0) != truth)
        lines.append(pd.DataFrame(line))
    names = ["position", "column", "observed", "mean", "lower", "upper", "error", "covered", "mismatch", "crps"]
    return pd.concat(lines, ignore_index=True).reindex(columns=names)


def hold_out(
    problems: list[Problem],
    method: str,
    folds: int,
    prob: float,
    seed: int,
    progress: Progress,
    options: dict[str, Any],
) -> list[pd.DataFrame]:
    """Score each problem on the same hidden cells, of the columns that all of them model."""
    check_integer("folds", folds)
    if folds > PARTS:
        raise ModelError(f"Each fold hides one of {PARTS} parts of the cells, so folds can be at most {PARTS}.")
    frame, encodings = problems[0].subject.table.frame, [problem.design.encoding for problem in problems]
    labels = [
        x for x in frame.columns if all(x in e.by_label and not isinstance(e.by_label[x], Constant) for e in encodings)
    ]
    if not (hidden := [fold for fold in folds_of(frame, labels, folds, np.random.default_rng([seed, 8])) if fold]):
        raise DataError("No column has enough observed cells to hide some.")
    short = {"gibbs": {"draws": 150, "tune": 150, "chains": 2}, "bootstrap": {"draws": 50}}.get(method, {}) | options
    cores, executor = short.pop("cores"), short.pop("executor", None)
    tasks = [(problem, fold, method, seed + at, short, 200) for problem in problems for at, fold in enumerate(hidden)]
    progress.stage(
        "Predicting hidden cells",
        len(tasks) * (short["draws"] + short["tune"]) * short["chains"] if method == "gibbs" else 0,
    )
    parallel = any(sweep_cost(one.design.layout, one.rows, len(one.rows)).parallel for one in problems)
    found = run_all(predict, tasks, cores if parallel else 1, executor, progress)
    rng = np.random.default_rng([seed, 9])
    scored = [score(*task[:2], draws, prob, rng) for task, draws in zip(tasks, found, strict=True)]
    return [pd.concat(scored[at : at + len(hidden)], ignore_index=True) for at in range(0, len(scored), len(hidden))]


def _standard_error(values: pd.Series, rows: pd.Series) -> float:
    """Of a mean over cells, allowing for cells of one row being alike."""
    totals = (values - values.mean()).groupby(rows).sum()
    return float(np.sqrt((totals**2).sum() * len(totals) / max(len(totals) - 1, 1)) / len(values))


def compare(
    models: Mapping[Any, Model],
    data: Any,
    *,
    folds: int = 3,
    method: str = "gibbs",
    random_seed: Seed = None,
    exclude: Any = (),
    not_applicable: Any = None,
    progressbar: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Rank models by how well they predict observed cells that were hidden from them.

    The score is the CRPS, which rewards both accuracy and honest spread, and which is comparable between
    column kinds. Hidden cells are missing at random, so this cannot tell whether a mechanism is true.

    Parameters
    ----------
    models : dict from a name to a model
    data : table of shape (rows, columns)
    folds : int
        Each fold hides another tenth of the observed cells and refits. Up to 10.
    method, random_seed, exclude, not_applicable, progressbar, **options
        As for `fit`; Gibbs runs are short by default.

    Returns
    -------
    DataFrame of shape (models, 7)
        The best first. ``crps`` (in column standard deviations) with its ``se``; the ``difference`` from
        the best with its paired ``se_difference``; ``nrmse``; the ``coverage`` of 90% intervals; ``rank``.

    Examples
    --------
    >>> models = {"one factor": lb.PPCA(1), "unrestricted": lb.MultivariateNormal()}
    >>> lb.compare(models, lb.datasets.airquality(), folds=5, random_seed=1).index[0]
    'unrestricted'
    """
    if not isinstance(models, Mapping) or not models:
        raise ModelError("models must be a dict from a name to a model, such as {'rank 2': lb.PPCA(2)}.")
    options, subject = check_options(method, options), as_subject(data, not_applicable)
    with Progress(progressbar) as progress:
        problems = [prepare(model, subject, exclude, progress) for model in models.values()]
        scored = hold_out(problems, method, folds, 0.9, as_seed(random_seed), progress, options)
    best = min(scored, key=lambda cells: cells["crps"].mean())
    lines = [
        {
            "crps": cells["crps"].mean(),
            "se": _standard_error(cells["crps"], cells["position"]),
            "difference": (cells["crps"] - best["crps"]).mean(),
            "se_difference": _standard_error(cells["crps"] - best["crps"], cells["position"]),
            "nrmse": np.sqrt((cells["error"] ** 2).mean()),
            "coverage": cells["covered"].mean(),
        }
        for cells in scored
    ]
    table = pd.DataFrame(lines, pd.Index(list(models), name="model", tupleize_cols=False)).sort_values(
        "crps", kind="stable"
    )
    return table.assign(rank=range(1, len(table) + 1))
