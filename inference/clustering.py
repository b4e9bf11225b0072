"""Studies C (clustering incomplete data) and D (consensus of partitions)."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import lrbayes as lb
from inference import common
from lrbayes._core.types import Indices

_MECHANISMS = {"MCAR": None, "MAR on x1": "x1", "MAR on x8": "x8"}  # each with the column that causes holes


def _clustered(means: Any, n: int, correlated: int, seed: int) -> tuple[pd.DataFrame, Indices]:
    means, rng = np.array(means), np.random.default_rng(seed)
    p, labels = means.shape[1], np.arange(n) % len(means)
    last = np.arange(p) >= p - correlated
    covariance = np.where(np.eye(p), 1.0, 0.3 * np.outer(last, last))
    values = means[labels] + rng.multivariate_normal(np.zeros(p), covariance, n)
    return pd.DataFrame(values, columns=[f"x{j + 1}" for j in range(p)]), labels


def study_c_table(mechanism: str, share: float, seed: int) -> tuple[pd.DataFrame, pd.DataFrame, Indices]:
    means = [[0, 0, 0, 0, 2, 2, 0, 4], [0, 0, 0, 0, -2, -2, -2, 0], [0, 0, 0, 0, -2, 2, 2, -4]]
    complete, labels = _clustered(means, 750, 4, seed)
    cause = _MECHANISMS[mechanism]
    return lb.ampute(complete, "mar" if cause else "mcar", share, seed, link="probit", on=cause), complete, labels


def _study_c(mechanism: str, share: float, seed: int) -> list[dict[str, Any]]:
    data, complete, labels = study_c_table(mechanism, share, seed)
    fit = lb.fit(lb.DPMixture(10), data, chains=1, tune=150, draws=200, cores=1, random_seed=seed)
    tables, diagonal = fit.imputations(20), lb.GaussianMixture(3, "diag")
    found = {
        "JM-DP, k-means, NMF": tables.cluster(3, KMeans(n_init=3), standardize=False).labels,
        "JM-DP, mixture, NMF": tables.cluster(3, GaussianMixture(n_init=2), standardize=False).labels,
        "JM-DP's own clusters": fit.clusters(),
        "k-POD": lb.classical.kpod(data, 3, scale=False, restarts=3, random_seed=seed).labels,
        "fuzzy c-means": lb.classical.fuzzy_cmeans(data, 3, scale=False, restarts=2, random_seed=seed).labels,
        "ignorable GMM": lb.fit(diagonal, data, "em", restarts=3, cores=1, random_seed=seed).clusters(),
        "no holes": GaussianMixture(3, n_init=2, random_state=seed).fit_predict(complete),
    }
    case = {"mechanism": mechanism, "missing": share}
    return [case | {"method": name, "ARI": adjusted_rand_score(labels, own)} for name, own in found.items()]


def _study_d(seed: int) -> list[dict[str, Any]]:
    complete, labels = _clustered([[0] * 10, [0] * 5 + [2] * 5], 100, 5, seed)
    data, lines = lb.ampute(complete, "mar", 0.3, seed, link="probit"), []
    for thin in (1, 5, 20):
        fit = lb.fit(lb.DPMixture(10), data, chains=1, tune=150, draws=20, thin=thin, cores=1, random_seed=seed)
        tables = fit.imputations(20)
        for m, consensus in product((3, 5, 20), ("nmf", "weighted_nmf")):
            own = tables[:m].cluster(2, consensus=consensus, standardize=False).labels
            lines.append(
                {
                    "thinning": f"thinning {thin}",
                    "m": m,
                    "consensus": consensus,
                    "ARI": adjusted_rand_score(labels, own),
                }
            )
    return lines


def main() -> None:
    args = common.options(__doc__, repetitions=30).parse_args()
    seeds = range(args.repetitions)
    for name, function, tasks, (across, x, by) in (
        ("study C", _study_c, product(_MECHANISMS, (0.1, 0.25, 0.4), seeds), ("mechanism", "missing", "method")),
        ("study D", _study_d, product(seeds), ("thinning", "m", "consensus")),
    ):
        table = pd.DataFrame([line for lines in common.run(function, tasks, args.jobs) for line in lines])
        cells = table.groupby([across, x, by], sort=False)["ARI"]
        note = f"Mean ARI of {args.repetitions} repetitions; standard errors are at most {cells.sem().max():.3f}."
        common.publish(name, f"{common.markdown(cells.mean().unstack(sort=False))}\n\n{note}", args.write)
        common.curves(table, None, across, x, "ARI", by, name.lower().replace(" ", "-"), args.write)


if __name__ == "__main__":
    main()
