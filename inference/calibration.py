"""Simulation-based calibration (Talts et al. 2018) of every Gibbs sampler.

Parameters are drawn from the PyMC graph's prior, a small table is simulated from them, and the sampler is
run on it. If the sampler is right, each true quantity's rank among the draws is uniform. Samplers that are
broken on purpose show that the check can fail.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

from inference import common
from inference.prior_tables import prior_draws, simulate
from lrbayes._core.convergence import rhat_and_ess
from lrbayes._core.types import Array, Params
from lrbayes._data.scale import Scale
from lrbayes._kernels.linalg import log_sum_exp
from lrbayes._priors import Priors
from lrbayes.inference import _gaussians, _gibbs, _split_merge
from lrbayes.inference._completion import log_joint
from lrbayes.inference._joint import Joint
from lrbayes.inference._monitors import quantities
from lrbayes.inference._rows import Rows
from lrbayes.inference._shards import Shards
from lrbayes.models._layout import Bounded, Layout, SelfMask

ROWS, RANKS, ALPHA = 20, 19, 0.01


def _layout(family: str, p: int = 3, **options: Any) -> Layout:
    return Layout(family, p, priors=Priors(mean_scale=1.0), **options)


_NORMAL, _SLOPE = _layout("factors", blocks=((0, 1, 2),)), SelfMask(1, 0.0, 1.0)
_ORDINAL, _BINARY = Bounded(1, (-0.7, 0.0, 0.7)), Bounded(2, (0.2,))
CASES = {
    "PPCA": _layout("factors", 4, rank=2, isotropic=True),
    "FactorAnalysis": _layout("factors", 4, rank=2),
    "PCCA": _layout("factors", 4, rank=1, blocks=((0, 1), (2, 3))),
    "GPCCA": _layout("factors", 5, rank=2, blocks=((0, 3), (1, 2))),
    "MultivariateNormal": _NORMAL,
    "FactorAnalysis, 2 clusters": _layout("factors", rank=1, n_clusters=2),
    "GPCCA, 3 clusters": _layout("factors", 4, rank=2, blocks=((0, 1), (2, 3)), n_clusters=3),
    "GaussianMixture, full": _layout("full", n_clusters=3),
    "GaussianMixture, tied": _layout("tied", n_clusters=3),
    "GaussianMixture, diag": _layout("low_rank", n_clusters=2),
    "GaussianMixture, low rank": _layout("low_rank", rank=1, n_clusters=2),
    "DPMixture, full": _layout("full", n_clusters=5, stick_breaking=True),
    "DPMixture, tied": _layout("tied", n_clusters=5, stick_breaking=True),
    "DPMixture, diag": _layout("low_rank", n_clusters=5, stick_breaking=True),
    "DPMixture, low rank": _layout("low_rank", rank=1, n_clusters=5, stick_breaking=True),
    "SelfMasking, two columns and a covariate": replace(
        _NORMAL, self_masks=(replace(_SLOPE, covariates=(0,)), SelfMask(2, 1.5, 0.0))
    ),
    "SelfMasking, low rank, log link": _layout(
        "factors", rank=1, self_masks=(replace(_SLOPE, scale=Scale("log", 0.0, spread=0.5), centre=1.0),)
    ),
    "ClusterMasking": _layout("full", n_clusters=2, n_mask_rates=2),
    "Both mechanisms": _layout("tied", n_clusters=2, n_mask_rates=1, self_masks=(replace(_SLOPE, column=2),)),
    "Ordinal and binary columns": replace(_NORMAL, bounded=(_ORDINAL, _BINARY)),
    "Censored and binary columns, low rank": _layout("factors", rank=1, bounded=(Bounded(1), _BINARY)),
    "Self-masked ordinal column, DPMixture": _layout(
        "full", n_clusters=3, stick_breaking=True, bounded=(_ORDINAL,),
        self_masks=(replace(_SLOPE, steps=(-1.5, -0.5, 0.5, 1.5)),),
    ),
}  # fmt: skip
BROKEN = {
    "cells drawn with half their spread": "MultivariateNormal",
    "rows counted twice": "FactorAnalysis",
    "splits and merges without their Hastings ratio": "DPMixture, full",
}


@contextlib.contextmanager
def _breaking(fault: str | None) -> Iterator[None]:
    normals, statistics, propose = _gaussians.standard_normals, Joint.statistics, _split_merge.propose
    faults: list[Any] = [
        (_gaussians, "standard_normals", lambda *args: 0.5 * normals(*args)),
        (Joint, "statistics", lambda *args: _gaussians.Statistics(*(2 * part for part in statistics(*args)))),
        (_split_merge, "propose", lambda *args: (found := propose(*args)) and (found[0], 0.0)),
    ]
    with patch.object(*faults[list(BROKEN).index(fault)]) if fault else contextlib.nullcontext():
        yield


def _tested(joint: Joint, draws: Params) -> dict[str, Array]:
    """Label-free quantities (draws,) by name; the filled cell is the first that the sampler watches."""
    found: dict[str, Array] = {}
    for kind, columns, values in quantities(joint, {name: value[None] for name, value in draws.items()}):
        if kind not in ("correlation", "log likelihood"):
            count = 1 if kind == "filled cell" else len(columns)
            found |= {f"{kind} {columns[c]} {c}": values[0, :, c] for c in range(min(count, len(columns)))}
    if joint.rates:
        found["mask rate"] = (draws["weights"] * draws["mask_rate"][..., 0] ** 2).sum(-1)
    if joint.layout.stick_breaking:
        found["concentration"] = draws["concentration"]
    return found


def ranks(layout: Layout, truth: Params, rows: Rows, full: Array, seed: int) -> dict[str, int]:
    """Run one chain until it holds enough independent draws, and rank the truth among them."""
    joint, source, rng = Joint(layout), Shards(rows, layout), np.random.default_rng(seed)
    chain, kept = _gibbs.advance(joint, source, _gibbs.begin(joint, rows, ROWS, 1, seed)[0], 60, 8 * RANKS, 1)
    for thin in (1, 2, 4, 8):
        if np.nanmin(rhat_and_ess(np.column_stack(list(_tested(joint, kept).values()))[None])[1]) >= 2 * RANKS:
            break
        chain, more = _gibbs.advance(joint, source, chain, 0, 4 * RANKS, 2 * thin)
        kept = {name: np.concatenate([kept[name][1::2], more[name]]) for name in kept}
    truth = truth | {"cells": full[_gibbs.watched_cells(joint, rows)]}
    both = {name: np.concatenate([value[None], kept[name][7::8]]) for name, value in truth.items()}
    tested = _tested(joint, both)
    # A quantity that involves the data catches samplers that ignore them (Modrak et al. 2023).
    both |= {"weights": both["weights"] + 1e-300} if joint.weights else {}
    each = ({name: np.array(value[d]) for name, value in both.items()} for d in range(RANKS + 1))
    terms = (log_joint(joint, params, source.shards[0], rng) for params in each)
    tested["log likelihood"] = np.array([log_sum_exp(one)[0].sum() for one in terms])
    # Ties, as between weights that round to 1, are broken at random.
    return {name: int((x[1:] < x[0]).sum() + rng.integers((x == x[0]).sum())) for name, x in tested.items()}


def p_values(table: pd.DataFrame) -> pd.Series:
    """Tests of each quantity's ranks for a shift, for a wrong spread, and for any other departure."""
    found, grid = {}, np.arange(RANKS + 1) - RANKS / 2
    for name, column in table.items():
        centred = column.dropna() - RANKS / 2
        for test, power in (("shift", 1), ("spread", 2)):
            z = ((centred**power).mean() - (grid**power).mean()) / (grid**power).std() * np.sqrt(len(centred))
            found[f"{name}: {test}"] = 2 * stats.norm.sf(abs(z))
        found[f"{name}: shape"] = stats.chisquare(np.bincount(column.dropna().astype(int) // 2, minlength=10)).pvalue
    return pd.Series(found)


def calibrate(case: str, repetitions: int, fault: str | None = None) -> dict[str, Any]:
    layout, rng, found = CASES[case], np.random.default_rng(1), []
    with _breaking(fault):
        for seed, truth in enumerate(prior_draws(layout, repetitions, 2)):
            found.append(ranks(layout, truth, *simulate(layout, truth, ROWS, rng), seed))
    each = p_values(pd.DataFrame(found))
    line = {"sampler": f"{case}, broken: {fault}" if fault else case, "tests": len(each)}
    line["least p, times tests"] = min(1.0, each.min() * len(each))
    print(line, each.idxmin(), flush=True)
    return line


def main() -> None:
    parser = common.options(__doc__, repetitions=250)
    parser.add_argument("--only", default="", help="run the cases whose names contain this")
    args = parser.parse_args()
    tasks = [(case, args.repetitions, None) for case in CASES if args.only in case]
    level, right = ALPHA / len(tasks), len(tasks)
    broken = [(case, args.repetitions, fault) for fault, case in BROKEN.items() if args.only in case]
    table = pd.DataFrame(common.run(calibrate, [*tasks, *broken], args.jobs))
    passes = table["least p, times tests"] > level
    table["verdict"] = np.where(passes, "passes", "fails")
    table["least p, times tests"] = table["least p, times tests"].map("{:.2g}".format)
    note = f"{args.repetitions} tables each. A sampler fails below {level:.1g}, which is {ALPHA} over all of them."
    common.publish("calibration", f"{common.markdown(table)}\n\n{note}", args.write)
    raise SystemExit(int(not passes[:right].all() or passes[right:].any()))


if __name__ == "__main__":
    main()
