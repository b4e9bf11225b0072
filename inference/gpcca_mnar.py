"""Study A: GPCCA under four mechanisms, by plain EM and by Gibbs with clusters and the matching mechanism.

With --real, the same mechanisms are applied to the penguins' measurements.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import lrbayes as lb
from inference import common
from lrbayes._core.types import Indices

_MECHANISMS = {
    "MAR": "mar",
    "MAR per block": "mar_per_block",
    "cluster masking": "cluster",
    "self-masking": "self_masking",
}
_SHARES, _RANKS = (0.15, 0.3, 0.45), (1, 2, 4, 6, 9, 12)


def _simulated(seed: int) -> tuple[pd.DataFrame, Indices, dict[str, list[str]]]:
    rng = np.random.default_rng(seed)
    blocks = {f"b{b}": [f"b{b}_{j}" for j in range(size)] for b, size in enumerate((3, 4, 5))}
    labels, means = np.arange(2000) % 4, rng.normal(0, 1.2, (4, 12))
    noise = [rng.multivariate_normal(np.zeros(size), 0.15 + 0.2 * np.eye(size), 2000) for size in (3, 4, 5)]
    return pd.DataFrame(means[labels] + np.hstack(noise), columns=np.concatenate(list(blocks.values()))), labels, blocks


def _penguins(seed: int) -> tuple[pd.DataFrame, Indices, dict[str, list[str]]]:
    birds = lb.datasets.penguins()
    values = birds.select_dtypes("number")
    blocks = {"bill": list(values.columns[:2]), "body": list(values.columns[2:])}
    return (values - values.mean()) / values.std(), birds["species"].cat.codes.to_numpy(), blocks


def _cell(real: bool, name: str, share: float, rank: int, seed: int) -> list[dict[str, Any]]:
    complete, labels, blocks = (_penguins if real else _simulated)(seed)
    keep, k, mechanism = [block[0] for block in blocks.values()], int(labels.max()) + 1, _MECHANISMS[name]
    options: Any = {"mar_per_block": {"blocks": blocks}, "cluster": {"clusters": labels}}.get(mechanism, {})
    data = lb.ampute(complete, mechanism, share, seed, keep=keep, **options)
    matching: dict[str, lb.ClusterMasking | lb.SelfMasking] = {
        "cluster": lb.ClusterMasking(),
        "self_masking": lb.SelfMasking(complete.columns.difference(keep)),
    }
    run: Any = {"cores": 1, "random_seed": seed}
    plain = lb.fit(lb.GPCCA(blocks, rank), data, "em", restarts=1, tolerance=1e-6, max_iterations=200, **run)
    mixed = lb.GPCCA(blocks, rank, n_clusters=k, missingness=matching.get(mechanism))
    ours = lb.fit(mixed, data, chains=1, tune=150 if mechanism == "self_masking" else 40, draws=5, thin=6, **run)
    scores = plain.scores().to_numpy()[0, 0]
    found = {"plain EM": (plain, GaussianMixture(k, n_init=2, random_state=seed).fit_predict(scores))}
    lines = []
    for method, (fit, clusters) in (found | {"matched, Gibbs": (ours, ours.clusters())}).items():
        error = (fit.impute() - complete).to_numpy()[data.isna()]
        line = {"mechanism": name, "missing": share, "rank": rank, "method": method}
        lines.append(line | {"RMSE": np.sqrt(np.mean(error**2)), "ARI": adjusted_rand_score(labels, clusters)})
    return lines


def main() -> None:
    parser = common.options(__doc__, repetitions=10)
    parser.add_argument("--real", action="store_true")
    args = parser.parse_args()
    tasks = product([args.real], _MECHANISMS, _SHARES, [2] if args.real else _RANKS, range(args.repetitions))
    table = pd.DataFrame([line for lines in common.run(_cell, tasks, args.jobs) for line in lines])
    for score in () if args.real else ("RMSE", "ARI"):
        common.curves(table, "missing", "mechanism", "rank", score, "method", f"study-a-{score.lower()}", args.write)
    columns = {"RMSE": ("RMSE", "mean"), "worst RMSE": ("RMSE", "max"), "ARI": ("ARI", "mean")}
    summary = common.markdown(table.groupby(["mechanism", "method"], sort=False).agg(**columns))
    note = f"Over all shares and ranks, {args.repetitions} repetitions each. The worst is that of any single fit."
    common.publish("study A, real" if args.real else "study A", f"{summary}\n\n{note}", args.write)


if __name__ == "__main__":
    main()
