"""What the mechanisms gain when they are true, and what a learned slope does when the model's shape is wrong."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import lrbayes as lb
from inference import common

_LEARNED = lb.MultivariateNormal(missingness=lb.SelfMasking("x0"))


def _complete(seed: int) -> pd.DataFrame:
    values = np.random.default_rng(seed).multivariate_normal(np.zeros(6), 0.5 + 0.5 * np.eye(6), 2000)
    return pd.DataFrame(values, columns=[f"x{j}" for j in range(6)])


def masked_table(seed: int) -> pd.DataFrame:
    return lb.ampute(_complete(seed), lb.SelfMasking("x0", 2.0), 0.3, seed)


def _line(model: Any, data: pd.DataFrame, truth: float, seed: int) -> dict[str, float]:
    tune = 200 if model.missingness else 30
    draws = 800 if model.missingness else 150
    fit = lb.fit(model, data, chains=1, cores=1, random_seed=seed, tune=tune, draws=draws)
    mean = fit.moments("x0")["mean"].to_numpy().ravel()
    slope = fit._posterior.variables().get("mask_slope", np.nan)
    lower, upper = np.quantile(mean, [0.025, 0.975])
    return {"bias": mean.mean() - truth, "coverage": float(lower <= truth <= upper), "slope": float(np.mean(slope))}


def _true_mechanism(seed: int) -> list[dict[str, Any]]:
    models = {"missing at random": lb.MultivariateNormal(), "learned slope": _LEARNED}
    return [{"model": name} | _line(model, masked_table(seed), 0.0, seed) for name, model in models.items()]


def _skewed(seed: int) -> list[dict[str, Any]]:
    complete = _complete(seed).iloc[:1000]
    data = lb.ampute(
        complete.assign(x0=np.exp(0.6 * complete["x0"])), "mar", 0.3, seed, on="x1", columns="x0", slope=0.5
    )
    mechanism, logged = lb.SelfMasking("x0", depends_on="x1"), {"x0": lb.Positive("log")}
    models = {
        "missing at random, log link": lb.MultivariateNormal(columns=logged),
        "learned slope, log link": lb.MultivariateNormal(missingness=mechanism, columns=logged),
        "learned slope, Gaussian": lb.MultivariateNormal(missingness=mechanism),
        "learned slope, log link, cause left out": lb.MultivariateNormal(
            missingness=lb.SelfMasking("x0"), columns=logged
        ),
    }
    return [{"model": name} | _line(model, data, np.exp(0.18), seed) for name, model in models.items()]


def _clusters(seed: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng(seed)
    labels, rates = rng.integers(2, size=1000), np.array([0.1, 0.5])
    data = pd.DataFrame(0.8 * labels[:, None] + rng.normal(size=(1000, 6))).mask(
        rng.random((1000, 6)) < rates[labels, None]
    )
    each = [
        np.where(data.isna(), np.log(r), np.log1p(-r) + stats.norm(0.8 * k).logpdf(data)).sum(1)
        for k, r in enumerate(rates)
    ]
    found = {"true parameters": np.argmax(each, 0)}
    for name, mechanism in (("ClusterMasking", lb.ClusterMasking()), ("missing at random", None)):
        model = lb.GaussianMixture(2, "diag", missingness=mechanism)
        found[name] = lb.fit(model, data, chains=1, tune=100, draws=100, cores=1, random_seed=seed).clusters()
    return [{"model": name, "ARI": adjusted_rand_score(labels, own)} for name, own in found.items()]


def main() -> None:
    args = common.options(__doc__, repetitions=300).parse_args()
    few = max(args.repetitions // 6, 2)
    for name, function, count in (
        ("self-masking", _true_mechanism, args.repetitions),
        ("skew", _skewed, few),
        ("cluster masking", _clusters, few),
    ):
        found = common.run(function, [(seed,) for seed in range(count)], args.jobs)
        table = pd.DataFrame([line for lines in found for line in lines]).groupby("model", sort=False).mean()
        if function is _true_mechanism:
            table["bias removed"] = 1 - (table["bias"] / table["bias"].iloc[0]).abs()
        common.publish(name, f"{common.markdown(table)}\n\nMeans of {count} simulations.", args.write)


if __name__ == "__main__":
    main()
