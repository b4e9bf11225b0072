"""Study B: bias and coverage of a mean and a slope, with half of the cells missing completely at random."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import lrbayes as lb
from inference import common
from inference.coverage import judge, mean_and_slope

_SHAPES, _CORRELATIONS = {"100 x 5": (100, 5), "20 x 24": (20, 24)}, (0.2, 0.5, 0.9)


def _repetition(shape: str, correlation: float, seed: int) -> list[dict[str, Any]]:
    (n, p), rng = _SHAPES[shape], np.random.default_rng(seed)
    values = np.sqrt(correlation) * rng.standard_normal((n, 1)) + np.sqrt(1 - correlation) * rng.standard_normal((n, p))
    # Each column loses exactly half, so that none is left empty.
    data = pd.DataFrame(values).mask(rng.random((n, p)).argsort(0) < n / 2).add_prefix("x")
    run: Any = {"cores": 1, "random_seed": seed}
    short = run | {"chains": 1, "tune": 50, "draws": 150}
    tables = {
        "EM with bootstrap": lb.fit(
            lb.MultivariateNormal(), data, "bootstrap", draws=20, tolerance=1e-3, **run
        ).imputations(),
        "chained equations": lb.classical.multiple_impute(data, "bayesian_regression", iterations=5, random_seed=seed),
        "MIPCA": lb.classical.multiple_impute(data, "mipca", rank=1, random_seed=seed),
        "MultivariateNormal": lb.fit(lb.MultivariateNormal(), data, **short).imputations(),
        "FactorAnalysis(2)": lb.fit(lb.FactorAnalysis(2), data, **short).imputations(),
    }
    lines = []
    for method, own in tables.items():
        line: dict[str, Any] = {"table": shape, "correlation": correlation, "method": method}
        for name, pooled, truth in zip(
            ("mean", "slope"), mean_and_slope(own, "x0", "x1"), (0, correlation), strict=True
        ):
            line |= {f"{name}'s {key}": value for key, value in judge(pooled, 0, truth).items()}
        lines.append(line)
    return lines


def main() -> None:
    args = common.options(__doc__, repetitions=1000).parse_args()
    found = common.run(_repetition, product(_SHAPES, _CORRELATIONS, range(args.repetitions)), args.jobs)
    table = pd.DataFrame([line for lines in found for line in lines])
    means = table.groupby(["table", "correlation", "method"], sort=False).mean().drop(columns="mean's width")
    common.publish("study B", common.with_error(means, args.repetitions), args.write)
    long = table.melt(
        ["table", "correlation", "method"], ["mean's coverage", "slope's coverage"], "estimand", "coverage"
    )
    common.curves(long, "table", "estimand", "correlation", "coverage", "method", "study-b", args.write)


if __name__ == "__main__":
    main()
