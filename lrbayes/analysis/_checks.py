"""Checking a fit against its own table: overimputation, and posterior predictive checks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.display import Displayed
from lrbayes._core.errors import check_integer, check_number, listing
from lrbayes._core.parallel import one_blas_thread
from lrbayes._core.progress import Progress
from lrbayes._core.types import Array
from lrbayes._data.codecs import Constant, Levels
from lrbayes._fitting import Problem, check_options
from lrbayes.analysis._holdout import hold_out
from lrbayes.inference._completion import Completer
from lrbayes.inference._joint import Joint
from lrbayes.inference._rows import Rows
from lrbayes.inference._shards import Shard
from lrbayes.results._cells import numbers_of
from lrbayes.results._fit import Fit
from lrbayes.results._moments import has_moments


class Overimputation(Displayed):
    """How well a model predicted observed cells that were hidden from it.

    Attributes
    ----------
    table : DataFrame of shape (columns, 6)
        The number of hidden ``cells``; their ``coverage``; ``bias``, ``nrmse`` and ``crps`` in the column's
        standard deviations; and for categories the share of ``mismatch``.
    cells : DataFrame of shape (hidden cells, 10)
        ``row``, ``column``, the ``observed`` value, its prediction's ``mean``, ``lower`` and ``upper``, and scores.
    prob : float

    Examples
    --------
    >>> fit.overimpute(folds=2).table.shape
    (6, 6)
    """

    def __init__(self, cells: pd.DataFrame, prob: float) -> None:
        self.cells, self.prob = cells, prob
        by_column = cells.assign(square=cells["error"] ** 2).groupby("column", sort=False)
        means = by_column[["covered", "error", "square", "crps", "mismatch"]].mean()
        self.table = means.set_axis(["coverage", "bias", "nrmse", "crps", "mismatch"], axis=1)
        self.table["nrmse"] **= 0.5
        self.table.insert(0, "cells", by_column.size())

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        table, prob = self.table, self.prob
        low = table.index[table["coverage"] < prob - 3 * np.sqrt(prob * (1 - prob) / table["cells"])]
        lines = [f"{self.cells['covered'].mean():.1%} of the numeric ones fall within their {prob:.0%} intervals."]
        lines += [f"Intervals are clearly too narrow for {listing(low)}; try columns='auto' or a mixture."] * bool(
            len(low)
        )
        return f"Overimputation of {len(self.cells):,} hidden cells", lines, table.dropna(axis=1, how="all")


def overimpute(fit: Fit, prob: float, folds: int, seed: int, progressbar: bool | None) -> Overimputation:
    check_number("prob", prob, above=0, below=1)
    # NUTS and Gibbs have the same posterior, and refitting by NUTS would take minutes.
    method, problem = "gibbs" if fit.method == "nuts" else fit.method, Problem.of(fit._posterior.design, fit._subject)
    with Progress(progressbar) as progress:
        (cells,) = hold_out([problem], method, folds, prob, seed, progress, check_options(method, {}))
    cells.insert(0, "row", fit._subject.table.frame.index.to_flat_index()[cells.pop("position").to_numpy()])
    return Overimputation(cells, prob)


def _statistics(fit: Fit, filled: Array, params: dict[str, Array]) -> dict[tuple[Any, str], float]:
    design, numbers = fit._posterior.design, {}
    found: dict[tuple[Any, str], float] = {}
    for codec in design.encoding.codecs:
        span = design.encoding.spans[codec.label]
        codes = design.decode(codec.label, filled[:, span.start : span.stop], params)
        if isinstance(codec, Levels):
            found |= {(codec.label, f"share of {level}"): (codes == at).mean() for at, level in enumerate(codec.levels)}
        if has_moments(codec) and not isinstance(codec, Constant):
            values = numbers_of(codec, codes)
            numbers[codec.label] = z = (values - values.mean()) / (values.std() or 1.0)
            if not isinstance(codec, Levels):
                own = {"mean": values.mean(), "sd": values.std(), "skewness": (z**3).mean()}
                own |= {"minimum": values.min(), "maximum": values.max()}
                found |= {(codec.label, name): value for name, value in own.items()}
    labels = list(numbers)[:15]
    pairs = ((a, b) for at, a in enumerate(labels) for b in labels[at + 1 :])
    return found | {(a, f"with {b}"): (numbers[a] * numbers[b]).mean() for a, b in pairs}


@one_blas_thread
def predictive_check(fit: Fit, draws: int, seed: int) -> pd.DataFrame:
    """Completed tables against replicates (Gelman et al. 2005), which is fair under any pattern of holes."""
    check_integer("draws", draws, least=2)
    posterior, rng = fit._posterior, np.random.default_rng([seed, 10])
    rows = fit._subject.encode(posterior.design, np.sort(rng.permutation(len(fit._subject))[:5000])).rows
    completer, lines = Completer(posterior.joint, Shard.of(rows)), []
    blank = Completer(
        Joint(replace(posterior.layout, bounded=(), self_masks=(), n_mask_rates=0)),
        Shard.of(Rows(np.full(rows.values.shape, np.nan))),
    )
    for index in np.resize(posterior.spread(draws), draws):
        params = posterior.at(index)
        lines.append([_statistics(fit, next(one.chain(params, rng)).filled, params) for one in (completer, blank)])
    own, copies = (pd.DataFrame([line[at] for line in lines]) for at in (0, 1))
    gap = own - copies
    table = pd.DataFrame({"observed": own.mean(), "replicated": copies.mean(), "lower": copies.quantile(0.025)})
    table = table.assign(
        upper=copies.quantile(0.975), z=gap.mean() / gap.std(), p_value=(gap < 0).mean() + (gap == 0).mean() / 2
    )
    return table.set_axis(pd.MultiIndex.from_tuples(list(table.index), names=["column", "statistic"]))
