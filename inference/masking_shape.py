"""How often a fit doubts the shape behind a learned self-masking slope, when it should and when it should not."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import lrbayes as lb
from inference import common
from lrbayes._core.types import Vector


class Case(NamedTuple):
    """A column, and why its cells are missing."""

    from_normal: Callable[[Vector], Vector]
    slope: float = 0.0


_CASES = {
    "Gaussian, slope 1": Case(lambda z: z, 1.0),
    "Gaussian, slope 3": Case(lambda z: z, 3.0),
    "log-normal, sigma 0.6": Case(lambda z: np.exp(0.6 * z)),
    "log-normal, sigma 0.35": Case(lambda z: np.exp(0.35 * z)),
    "log-normal, sigma 0.15": Case(lambda z: np.exp(0.15 * z)),
    "Student t, 4 df": Case(lambda z: stats.t(4).ppf(stats.norm.cdf(z))),
}


def _simulate(name: str, rows: int, seed: int) -> dict[str, object]:
    """Whether one fit warned, and whether its slope misleads."""
    case = _CASES[name]
    values = np.random.default_rng([seed, rows]).multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), rows)
    complete = pd.DataFrame(values, columns=["x", "y", "z"]).assign(x=case.from_normal(values[:, 0]))
    data = lb.ampute(complete, lb.SelfMasking("x", case.slope), 0.3, seed)
    model = lb.MultivariateNormal(missingness=lb.SelfMasking("x"))
    fit = lb.fit(model, data, chains=1, tune=200, draws=400, cores=1, random_seed=seed)
    warned = any("Gaussian shape" in message for message in fit.diagnostics.messages)
    slope = fit.summary().loc["mask_slope[x]"]
    misleads = not case.slope and not slope["lower"] < 0 < slope["upper"]
    return {"column": name, "rows": rows, "warns": warned, "misleads": misleads, "unwarned": misleads and not warned}


def main() -> None:
    args = common.options(__doc__, repetitions=100).parse_args()
    sizes = [(name, rows) for name in _CASES for rows in (150, 600)]
    tasks = [(name, rows, seed) for name, rows in sizes for seed in range(args.repetitions)]
    found = pd.DataFrame(common.run(_simulate, tasks, args.jobs))
    table = found.groupby(["column", "rows"], sort=False).mean().rename(columns={"unwarned": "misleads unwarned"})
    text = f"{common.markdown(table, 2)}\n\nShares of {args.repetitions} simulations."
    common.publish("masking shape", text, args.write)


if __name__ == "__main__":
    main()
