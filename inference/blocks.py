"""Sparse factors beside MOFA, which needs ``pip install mofapy2``: known structure, the breast assays, and width."""

import contextlib
import io
import resource
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import lrbayes as lb
from inference import common

Blocks = dict[str, pd.DataFrame]

ACTIVE = np.array([[1, 1, 1], [1, 1, 0], [0, 1, 1], [1, 0, 0], [0, 0, 1]], bool)
"""Which of the simulation's factors is in which block."""
_NAMES = ("rna", "methylation", "protein")
_ASSAYS = ("mrna", "mirna", "protein")
_LEAST_SHARE = 0.02
_SIMULATIONS = 5


def simulate(seed: int, n: int = 120, sizes: tuple[int, ...] = (80, 60, 40)) -> Blocks:
    """Three blocks with unit noise. Half of an active factor's loadings are standard normal, and the rest zero."""
    rng = np.random.default_rng(seed)
    scores = rng.standard_normal((n, len(ACTIVE)))
    blocks = {}
    for name, size, is_active in zip(_NAMES, sizes, ACTIVE.T, strict=True):
        loadings = rng.standard_normal((len(ACTIVE), size)) * (rng.random((len(ACTIVE), size)) < 0.5)
        values = (scores * is_active) @ loadings + rng.standard_normal((n, size))
        blocks[name] = pd.DataFrame(values).add_prefix(f"{name}_")
    return blocks


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return function(), time.process_time() - began


def _mofa(blocks: Blocks, rank: int = 10) -> tuple[pd.DataFrame, np.ndarray]:
    """The filled table, and the shares of variance (factors, blocks), with its default options."""
    from mofapy2.run.entry_point import entry_point  # type: ignore[import-not-found, import-untyped, unused-ignore]

    table = pd.concat(blocks.values(), axis=1)
    with contextlib.redirect_stdout(io.StringIO()):
        entry = entry_point()
        entry.set_data_matrix([[((own - own.mean()) / own.std()).to_numpy(copy=True)] for own in blocks.values()])
        entry.set_model_options(factors=rank)
        entry.set_train_options(seed=0, quiet=True)
        entry.build()
        entry.run()
    expected = entry.model.getExpectations()
    fitted = expected["Z"]["E"] @ np.vstack([own["E"] for own in expected["W"]]).T
    filled = table.mean().to_numpy() + table.std().to_numpy() * fitted
    return pd.DataFrame(filled, table.index, table.columns), entry.model.calculate_variance_explained()[0].T


def _has_the_structure(shares: np.ndarray) -> bool:
    found = shares > _LEAST_SHARE
    return bool(sorted(found[found.any(1)].tolist()) == sorted(ACTIVE.tolist()))


def structure() -> pd.DataFrame:
    """With a fifth of the cells hidden. A factor counts as in a block if it explains 2% of it."""
    lines = []
    for seed in range(_SIMULATIONS):
        truth = simulate(seed)
        rng = np.random.default_rng([seed, 1])
        blocks = {name: own.mask(rng.random(own.shape) < 0.2) for name, own in truth.items()}
        lines.append({"model": "MOFA", "structure found": _has_the_structure(_mofa(blocks)[1])})
        for sparsity in ("blocks", "features"):
            fit = lb.fit(lb.GPCCA(sparsity=sparsity), blocks, chains=2, tune=75, draws=75, random_seed=seed)
            found = _has_the_structure(fit.variance_explained().to_numpy())
            covered = _coverage(fit, pd.concat(truth.values(), axis=1))
            lines.append({"model": f'sparsity="{sparsity}"', "structure found": found, "90% intervals cover": covered})
    return pd.DataFrame(lines).groupby("model", sort=False).mean()


def _breast() -> Blocks:
    folder = common.SHARED / "data/omics"
    return {
        name: pd.read_csv(folder / f"breast_train_{name}.csv", index_col=0).add_prefix(f"{name}_") for name in _ASSAYS
    }


def _ridge(blocks: Blocks) -> pd.DataFrame:
    """The missing block regressed on the others, with the penalty chosen by leaving one out."""
    from sklearn.linear_model import RidgeCV

    table = pd.concat(blocks.values(), axis=1)
    rows = table.notna().all(axis=1)
    columns = table.notna().all()
    white = (table - table[rows].mean()) / table[rows].std()
    ridge = RidgeCV(alphas=np.logspace(1, 4, 13)).fit(white.loc[rows, columns], white.loc[rows, ~columns])
    white.loc[~rows, ~columns] = ridge.predict(white.loc[~rows, columns])
    return white * table[rows].std() + table[rows].mean()


def _coverage(fit: lb.Fit, truth: pd.DataFrame) -> float:
    """That of the 90% intervals of the hidden cells."""
    cells = fit.intervals(0.9)
    actual = truth.to_numpy()[truth.index.get_indexer(cells["row"]), truth.columns.get_indexer(cells["column"])]
    return float(((cells["lower"] <= actual) & (actual <= cells["upper"])).mean())


def _sparse(blocks: Blocks, rank: int | str, method: str, **options: Any) -> lb.Fit:
    return lb.fit(lb.GPCCA(rank=rank, sparsity="blocks"), blocks, method, cores=1, random_seed=0, **options)


def _score(result: lb.Fit | lb.Imputations | pd.DataFrame, truth: pd.DataFrame, mask: np.ndarray) -> str:
    """The RMSE of a filled table or of the means, and the coverage of a sampler's intervals or its tables' range."""
    if isinstance(result, lb.Imputations):
        tables = np.array([pd.concat(blocks.values(), axis=1) for blocks in result])
        covered = ((tables.min(0) <= truth) & (truth <= tables.max(0))).to_numpy()[mask].mean()
        return f"{_score(pd.DataFrame(tables.mean(0), truth.index, truth.columns), truth, mask)} ({covered:.2f})"
    filled = result if isinstance(result, pd.DataFrame) else pd.concat(result.impute().values(), axis=1)
    rmse = np.sqrt((((filled - truth) / truth.std()).to_numpy()[mask] ** 2).mean())
    if isinstance(result, pd.DataFrame) or result.method != "gibbs":
        return f"{rmse:.3f}"
    return f"{rmse:.3f} ({_coverage(result, truth):.2f})"


def breast() -> pd.DataFrame:
    """With a fifth of the cells hidden, or a block in a quarter of the rows."""
    truth = _breast()
    table = pd.concat(truth.values(), axis=1)
    rows = np.isin(np.arange(len(table)), np.random.RandomState(1).permutation(len(table))[:38])
    masks = {"cells": np.random.RandomState(0).rand(*table.shape) < 0.2}
    masks |= {name: np.outer(rows, table.columns.isin(own.columns)) for name, own in truth.items()}
    methods: dict[str, Callable[[Blocks], Any]] = {
        "MOFA, 10 factors": lambda blocks: _mofa(blocks)[0],
        "MAP, 10 factors": lambda blocks: _sparse(blocks, 10, "map"),
        "MAP": lambda blocks: _sparse(blocks, "auto", "map"),
        "Gibbs, 4 x 100 sweeps": lambda blocks: _sparse(blocks, "auto", "gibbs", tune=50, draws=50),
        "lb.impute, 20 tables": lambda blocks: lb.impute(blocks, cores=1, random_seed=0),
        "ridge regression": _ridge,
    }
    _sparse(simulate(0), 2, "gibbs", tune=2, draws=2)
    _mofa(simulate(0), 2)
    lines: dict[str, dict[str, str]] = {name: dict.fromkeys([*masks, "seconds"], "") for name in methods}
    for hidden, mask in masks.items():
        blocks = {name: table.mask(mask)[own.columns] for name, own in truth.items()}
        for name, method in methods.items():
            if method is not _ridge or hidden != "cells":
                result, seconds = _timed(partial(method, blocks))
                lines[name][hidden] = _score(result, table, mask)
                lines[name]["seconds"] = lines[name]["seconds"] or f"{seconds:.1f}"
    return pd.DataFrame(lines).T.rename_axis("method")


def explained() -> pd.DataFrame:
    """The share of each complete assay's variance that 10 factors explain together."""
    blocks = _breast()
    filled, _ = _mofa(blocks)
    errors = [((own - filled[own.columns]) / own.std(ddof=0)).to_numpy() for own in blocks.values()]
    lines = {"MOFA": np.array([1 - (own**2).mean() for own in errors])}
    for method in ("map", "gibbs"):
        fit = lb.fit(
            lb.GPCCA(rank=10, sparsity="features"),
            blocks,
            method,
            draws=100 if method == "gibbs" else None,
            random_seed=0,
        )
        lines[method] = fit.variance_explained().sum().to_numpy()
    return pd.DataFrame(lines, list(blocks)).T.rename_axis("method")


def width() -> pd.DataFrame:
    """MAP at rank 15 on 500 samples, with a tenth of the cells hidden. The memory is the process's peak so far."""
    lines = {}
    lb.fit(lb.GPCCA(rank=2, sparsity="blocks"), simulate(0), "map")
    for features in (5_000, 20_000):
        rng = np.random.default_rng(0)
        whole = simulate(0, 500, (features // 2, features // 4, features // 4))
        blocks = {name: own.mask(rng.random(own.shape) < 0.1) for name, own in whole.items()}
        _, seconds = _timed(partial(_sparse, blocks, 15, "map"))
        lines[f"{features:,}"] = {"seconds": seconds, "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}
    return pd.DataFrame(lines).T.rename_axis("features")


def main() -> None:
    studies = {"width": width, "structure": structure, "breast": breast, "explained": explained}
    parser = common.options(__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    args = parser.parse_args()
    common.quiet()
    for name in args.studies:
        common.publish(f"blocks: {name}", common.markdown(studies[name]()), args.write)


if __name__ == "__main__":
    main()
