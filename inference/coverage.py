"""Do pooled 95% intervals cover? Gaussian tables of 200 rows, two columns missing at random given a third.

With --mixed, the tables have a binary outcome, a category and a log-normal column, and go to `lb.impute`.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import lrbayes as lb
from inference import common

_LOADINGS = np.array([[1.0, 0.0], [0.8, 0.5], [0.7, -0.5], [0.3, 0.9], [-0.6, 0.4]])
_COVARIANCE = _LOADINGS @ _LOADINGS.T + 0.5 * np.eye(5)
_MODELS = {
    "PPCA(2)": lb.PPCA(2, standardize=False),
    "FactorAnalysis(2)": lb.FactorAnalysis(2),
    "PCCA, rank 2": lb.PCCA({"x": ["a", "b"], "y": ["c", "d", "e"]}, 2),
    "MultivariateNormal": lb.MultivariateNormal(),
}


def judge(pooled: Any, term: Any, truth: float) -> dict[str, float]:
    line = pooled.table.loc[term]
    covered = line["lower"] <= truth <= line["upper"]
    return {"bias": line["estimate"] - truth, "width": line["upper"] - line["lower"], "coverage": float(covered)}


def mean_and_slope(tables: Any, y: str, x: str) -> tuple[Any, Any]:
    """The mean of y and its slope on x, pooled. The formula interface gives the same, far more slowly."""
    own, other = np.array([(table[y].to_numpy(), table[x].to_numpy()) for table in tables]).transpose(1, 0, 2)
    n, centred = own.shape[1], other - other.mean(1, keepdims=True)
    squares = (centred**2).sum(1)
    slopes = (centred * own).sum(1) / squares
    variances = (own - slopes[:, None] * other).var(1, ddof=2) / squares
    return lb.pool(own.mean(1), own.var(1, ddof=1) / n, n - 1), lb.pool(slopes, variances, n - 2)


def _gaussian(seed: int) -> list[dict[str, Any]]:
    values = np.random.default_rng(seed).multivariate_normal(np.zeros(5), _COVARIANCE, 200)
    data = lb.ampute(pd.DataFrame(values, columns=list("abcde")), "mar", 0.35, seed, on="a", columns=["b", "c"])
    tables: dict[str, lb.Imputations | list[pd.DataFrame]] = {}
    for name, model in _MODELS.items():
        tables[name] = lb.fit(model, data, chains=1, tune=40, draws=100, cores=1, random_seed=seed).imputations(20)
    tables["complete rows only"] = [data.dropna()] * 2
    lines = []
    for name, own in tables.items():
        mean, slope = mean_and_slope(own, "b", "c")
        lines.append({"model": name, "estimand": "mean"} | judge(mean, 0, 0.0))
        lines.append({"model": name, "estimand": "slope"} | judge(slope, 0, _COVARIANCE[1, 2] / _COVARIANCE[2, 2]))
    return lines


def _mixed(seed: int) -> list[dict[str, Any]]:
    rng, n = np.random.default_rng(seed), 250
    age, grid = rng.standard_normal(n), np.linspace(-8, 8, 1601)
    dose = 0.5 * age + np.sqrt(0.75) * rng.standard_normal(n)

    def shares(age: Any) -> Any:
        odds = np.exp(np.outer(age, [0, 0.8, -0.6]) + np.array([0, -0.3, -0.5]))
        return odds / odds.sum(1, keepdims=True)

    complete = pd.DataFrame({"age": age, "dose": dose, "cured": rng.random(n) < expit(-0.3 + 0.8 * dose + 0.4 * age)})
    complete["region"] = np.array(["north", "east", "west"])[(shares(age).cumsum(1) < rng.random((n, 1))).sum(1)]
    complete["income"] = np.exp(0.4 * age + 0.5 * rng.standard_normal(n))
    tables = lb.impute(lb.ampute(complete, "mar", 0.3, seed, on="age"), random_seed=seed, cores=1)
    tables = tables.assign(east=lambda table: 1.0 * (table["region"] == "east"))
    share = np.exp(-0.5 * grid**2) @ shares(grid)[:, 1] / np.exp(-0.5 * grid**2).sum()
    found = {
        "logistic coefficient": judge(tables.pool("cured ~ dose + age", "binomial"), "dose", 0.8),
        "share of a category": judge(tables.pool("east ~ 1"), "Intercept", share),
        "mean of a log-normal": judge(tables.pool("income ~ 1"), "Intercept", np.exp(0.205)),
    }
    return [{"model": "lb.impute", "estimand": name} | line for name, line in found.items()]


def main() -> None:
    parser = common.options(__doc__, repetitions=1000)
    parser.add_argument("--mixed", action="store_true")
    args = parser.parse_args()
    found = common.run(_mixed if args.mixed else _gaussian, [(seed,) for seed in range(args.repetitions)], args.jobs)
    table = pd.DataFrame([line for lines in found for line in lines]).groupby(["model", "estimand"], sort=False).mean()
    common.publish(
        "mixed coverage" if args.mixed else "coverage", common.with_error(table, args.repetitions), args.write
    )


if __name__ == "__main__":
    main()
