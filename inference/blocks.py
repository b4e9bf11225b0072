"""Sparse factors beside MOFA, which needs ``pip install mofapy2``: known structure, the breast assays, and width."""

import contextlib
import io
import resource
import time
from collections.abc import Callable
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
            cells = fit.intervals(0.9)
            values = pd.concat(truth.values(), axis=1)
            actual = values.to_numpy()[cells["row"], values.columns.get_indexer(cells["column"])]
            line = {
                "model": f'sparsity="{sparsity}"',
                "structure found": _has_the_structure(fit.variance_explained().to_numpy()),
            }
            lines.append(
                line | {"90% intervals cover": ((cells["lower"] <= actual) & (actual <= cells["upper"])).mean()}
            )
    return pd.DataFrame(lines).groupby("model", sort=False).mean()


def _breast(part: str = "train", names: tuple[str, ...] = _ASSAYS) -> Blocks:
    folder = common.SHARED / "data/omics"
    return {
        name: pd.read_csv(folder / f"breast_{part}_{name}.csv", index_col=0).add_prefix(f"{name}_") for name in names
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


def _by_map(blocks: Blocks, rank: int | str) -> pd.DataFrame:
    return pd.concat(
        lb.fit(lb.GPCCA(rank=rank, sparsity="blocks"), blocks, "map", cores=1, random_seed=0).impute().values(), axis=1
    )


def _by_impute(blocks: Blocks) -> pd.DataFrame:
    """The posterior mean under the fit that gave the tables."""
    fit = lb.impute(blocks, cores=1, random_seed=0).fit
    assert fit is not None
    return pd.concat(fit.impute().values(), axis=1)


def breast() -> pd.DataFrame:
    """The RMSE in column standard deviations, with a fifth of the cells hidden, or a block in a quarter of the rows."""
    truth = _breast()
    table = pd.concat(truth.values(), axis=1)
    rows = np.isin(np.arange(len(table)), np.random.RandomState(1).permutation(len(table))[:38])
    masks = {"cells": np.random.RandomState(0).rand(*table.shape) < 0.2}
    masks |= {name: np.outer(rows, table.columns.isin(own.columns)) for name, own in truth.items()}
    methods: dict[str, Callable[[Blocks], pd.DataFrame]] = {
        "MOFA, 10 factors": lambda blocks: _mofa(blocks)[0],
        "MAP, 10 factors": lambda blocks: _by_map(blocks, 10),
        "MAP": lambda blocks: _by_map(blocks, "auto"),
        "lb.impute": _by_impute,
        "ridge regression": _ridge,
    }
    _by_map(simulate(0), 2)
    _mofa(simulate(0), 2)
    lines: dict[str, dict[str, float]] = {name: {} for name in methods}
    for hidden, mask in masks.items():
        blocks = {name: table.mask(mask)[own.columns] for name, own in truth.items()}
        for name, method in methods.items():
            if method is not _ridge or hidden != "cells":
                filled, seconds = _timed(lambda method=method, blocks=blocks: method(blocks))  # type: ignore[misc]
                lines[name][hidden] = np.sqrt((((filled - table) / table.std()).to_numpy()[mask] ** 2).mean())
                if hidden == "cells":
                    lines[name]["seconds for the cells"] = seconds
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
        _, seconds = _timed(lambda blocks=blocks: lb.fit(lb.GPCCA(sparsity="blocks", rank=15), blocks, "map", cores=1))  # type: ignore[misc]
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
