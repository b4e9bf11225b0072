"""Imputing and analysing at each value of a grid, all with the same random numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.parallel import run_all
from lrbayes._core.progress import Progress, Tick
from lrbayes._core.types import Label, Mask, Vector
from lrbayes._data.codecs import Codec, Levels
from lrbayes._data.encoding import Encoding
from lrbayes._engines.job import Options
from lrbayes._fitting.methods import as_one_task, planned_sweeps
from lrbayes._fitting.preparing import PreparedModel
from lrbayes._fitting.running import run
from lrbayes._models.binding_mechanisms import with_fixed_slopes
from lrbayes._parts.mechanisms.masked_column import masked_values
from lrbayes._pooling import Pooled
from lrbayes._posterior.cells import Shift
from lrbayes._posterior.diagnostics import too_few_draws
from lrbayes._posterior.tables import draw_tables
from lrbayes._sensitivity.departures import DoubtedCells, Grid
from lrbayes._tables import CompletedTables


class GridTables(NamedTuple):
    """The imputations along a grid, and any doubts about the fits that made them."""

    by_value: dict[float, CompletedTables]  # at zero too, whether or not the grid has it
    doubts: list[str]


class Refit(NamedTuple):
    """The result at one slope."""

    tables: CompletedTables
    least_ess: float


def _with_zero(grid: Grid) -> list[float]:
    """The grid's values, after zero."""
    return [0.0, *(value for value in grid.values if value)]


def _refit(
    prepared: PreparedModel,
    slopes: Mapping[Label, float],
    seed: int,
    options: Options,
    m: int,
    tick: Tick | None = None,
) -> Refit:
    """The tables at some fixed slopes, and their fit's least ESS."""
    bound, starts = with_fixed_slopes(prepared.bound, options.starts or [], slopes)
    prepared = replace(prepared, bound=bound)
    options = replace(options, starts=starts)
    record = run(prepared, "gibbs", seed, Progress(False, tick), options).record
    tables = draw_tables(record.posterior, prepared.data, m, seed)
    return Refit(tables, record.diagnostics.min_ess)


def refits_at(
    prepared: PreparedModel,
    slopes: Sequence[Mapping[Label, float]],
    m: int,
    seed: int,
    progress: Progress,
    options: Options,
) -> list[Refit]:
    """Refit at each set of slopes, from the end of a run at zero."""
    short = as_one_task(options, chains=2, draws=max(150, 5 * m), tune=150)
    burn_in = replace(short, cores=options.cores, draws=1, thin=1)
    ends = run(prepared, "gibbs", seed, progress, burn_in).record.posterior
    short = replace(short, starts=[ends.at(chain) for chain in range(ends.size)])

    progress.stage("Refitting along the grid", len(slopes) * planned_sweeps(short))
    tasks = [(prepared, own, seed + 1, short, m) for own in slopes]
    threads = options.cores if prepared.sweep_cost.parallel else 1
    return run_all(_refit, tasks, threads, options.executor, progress)


def by_selection(
    prepared: PreparedModel, grid: Grid, doubted: DoubtedCells, m: int, seed: int, progress: Progress, options: Options
) -> GridTables:
    """Refit at each slope."""
    values = _with_zero(grid)
    refits = refits_at(prepared, [doubted.at(value) for value in values], m, seed, progress, options)
    by_value = {value: refit.tables for value, refit in zip(values, refits, strict=True)}

    # Chains that are too short to have an ESS count as having none.
    sizes = np.nan_to_num([refit.least_ess for refit in refits])
    worst = sizes.argmin()
    doubts = too_few_draws(sizes[worst], m, f"The fit at slope {values[worst]:g}")
    return GridTables(by_value, doubts)


def by_pattern_mixture(
    prepared: PreparedModel, grid: Grid, doubted: DoubtedCells, m: int, seed: int, progress: Progress, options: Options
) -> GridTables:
    """Fit once, and shift the imputations by each delta."""
    record, doubts = run(prepared, "gibbs", seed, progress, options)
    by_value = {}
    for value in _with_zero(grid):
        shifts = {label: Shift(delta, doubted.rows) for label, delta in doubted.at(value).items()}
        by_value[value] = draw_tables(record.posterior, prepared.data, m, seed, shifts)
    return GridTables(by_value, doubts + too_few_draws(record.diagnostics.min_ess, m))


def _imputed_mean(tables: CompletedTables, codec: Codec, rows: Mask) -> float:
    """The mean of a column's imputations in some rows, over all the tables."""
    inside = rows[tables.rows[codec.label]]
    values = np.concatenate([cells[codec.label][inside] for cells in tables.cells])
    codes = codec.codes(pd.Series(values))
    if isinstance(codec, Levels):
        codes = masked_values(codec, codes)
    # A skip rule leaves some cells empty.
    return float(np.nanmean(codes))


def results_table(
    encoding: Encoding, grid: Grid, doubted: DoubtedCells, tables: GridTables, pooled: Sequence[Pooled]
) -> pd.DataFrame:
    """The pooled tables of the grid's values stacked, with how far the imputations have moved at each."""
    stacked = []
    for value, result in zip(grid.values, pooled, strict=True):
        table = result.table.reset_index()
        table.insert(1, grid.parameter, value)
        if grid.parameter == "slope":
            table["odds_ratio"] = np.exp(value)
        for label in doubted.labels:
            codec = encoding.by_label[label]
            at_zero = _imputed_mean(tables.by_value[0.0], codec, doubted.rows)
            at_value = _imputed_mean(tables.by_value[value], codec, doubted.rows)
            name = "shift" if len(doubted.labels) == 1 else f"shift[{label}]"
            table[name] = at_value - at_zero
        stacked.append(table)
    return pd.concat(stacked, ignore_index=True)


def _zero_crossings(x: Vector, y: Vector) -> list[float]:
    """Where the broken line through the points changes sign: x_i + (x_j - x_i) y_i / (y_i - y_j), with j = i + 1."""
    positive = y > 0
    before = np.flatnonzero(positive[1:] != positive[:-1])
    after = before + 1
    widths = x[after] - x[before]
    return list(x[before] + widths * y[before] / (y[before] - y[after]))


def tipping_point(
    curve: pd.DataFrame, parameter: str, edges: Sequence[str], null: float, origin: float = 0.0
) -> float | None:
    """Where, nearest `origin`, one of the columns `edges` of a term's curve crosses `null`, by linear interpolation."""
    grid = curve[parameter].to_numpy()
    crossings = []
    for name in edges:
        gap = curve[name].to_numpy() - null
        crossings += _zero_crossings(grid, gap)
    if not crossings:
        return None
    start = grid[np.abs(grid - origin).argmin()]
    return float(min(crossings, key=lambda value: abs(value - start)))


def tipping_boundary(lines: pd.DataFrame, names: Sequence[str], edges: Sequence[str], null: float) -> pd.DataFrame:
    """Where the columns `edges` of a term's lines cross `null`, along every row and column of the grids `names`."""
    points = []
    for along in names:
        fixed = [name for name in names if name != along]
        ordered = lines.sort_values(along)
        curves = [curve for _, curve in ordered.groupby(fixed)] if fixed else [ordered]
        for curve in curves:
            place = {name: curve[name].iloc[0] for name in fixed}
            for edge in edges:
                crossings = _zero_crossings(curve[along].to_numpy(), curve[edge].to_numpy() - null)
                points += [{**place, along: crossing, "edge": edge} for crossing in crossings]
    boundary = pd.DataFrame(points, columns=[*names, "edge"]).astype(dict.fromkeys(names, float))
    return boundary.drop_duplicates().sort_values(["edge", *names], ignore_index=True)
