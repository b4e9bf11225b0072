"""Does `lb.impute(analysis=)` give back products, squares and hazards?

The yardstick's simulations hide predictors at random given the outcome or another predictor. One more has a log-normal
predictor. The last has a skewed and a categorical one, holes in the outcome too, and a column that follows from the
outcome. The bias is a share of the complete tables' estimate, and the coverage is of the true value.
"""

import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import lrbayes as lb
from inference import common

_OF_THE_YARDSTICK = ("interaction", "square", "logistic", "survival")


def _mixed(simulations: Any, seed: int, n: int = 500) -> Any:
    rng = np.random.default_rng(seed)
    is_treated = rng.random(n) < 0.4
    x = rng.gamma(2 + is_treated, 0.6)
    y = 0.5 * x - is_treated + x * is_treated + rng.standard_normal(n)
    later = y + 0.5 * x + 1.5 * rng.standard_normal(n)
    table = pd.DataFrame({"y": y, "x": x, "arm": np.where(is_treated, "b", "a"), "later": later})
    chance = expit(-1.2 + (later - later.mean()) / later.std())
    holed = table.assign(**{label: table[label].mask(rng.random(n) < chance) for label in ("y", "x", "arm")})
    return simulations.Case(table, holed, "y ~ x * arm", "gaussian", "x:arm[T.b]", 1.0)


def _lognormal(simulations: Any, seed: int, n: int = 500) -> Any:
    rng = np.random.default_rng(seed)
    z = rng.standard_normal(n)
    x = np.exp(0.25 * z + 0.5 * rng.standard_normal(n)) - 1
    table = pd.DataFrame({"y": x + z + x * z + rng.standard_normal(n), "x": x, "z": z})
    chance = expit(-0.8 + (table["y"] - table["y"].mean()) / table["y"].std())
    holed = table.assign(x=table["x"].mask(rng.random(n) < chance))
    return simulations.Case(table, holed, "y ~ x * z", "gaussian", "x:z", 1.0)


_OUR_OWN = {"skewed": _lognormal, "skewed and categorical": _mixed}


def _run(yardstick: Path, name: str, seed: int) -> dict[str, Any]:
    simulations = common.yardstick("simulations", yardstick)
    case = _OUR_OWN[name](simulations, seed) if name in _OUR_OWN else getattr(simulations, name)(seed)
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lb.ConvergenceWarning)
        imputations = lb.impute(case.holed, analysis=case.formula, family=case.family, random_seed=seed, cores=1)
    seconds = time.process_time() - began
    pooled = imputations.pool(case.formula, case.family).table.loc[case.term]
    complete = lb.Imputations.from_tables([case.complete] * 2).pool(case.formula, case.family).table.loc[case.term]
    assert imputations.diagnostics is not None
    return {
        "simulation": name,
        "gap": pooled["estimate"] - complete["estimate"],
        "complete": complete["estimate"],
        "coverage": pooled["lower"] <= case.truth <= pooled["upper"],
        "converged": imputations.diagnostics.converged,
        "seconds": seconds,
    }


def main() -> None:
    parser = common.options(__doc__, repetitions=200)
    parser.add_argument("--yardstick", type=Path, default=common.SHARED / "yardstick")
    args = parser.parse_args()
    tasks = list(product([args.yardstick], _OF_THE_YARDSTICK, range(args.repetitions)))
    tasks += product([args.yardstick], _OUR_OWN, range(args.repetitions // 4))
    runs = pd.DataFrame(common.run(_run, tasks, args.jobs)).groupby("simulation", sort=False)
    complete = runs["complete"].mean()
    table = pd.DataFrame({"bias": runs["gap"].mean() / complete, "error": runs["gap"].sem() / complete.abs()})
    table = table.join(runs[["coverage", "converged"]].mean()).join(runs["seconds"].median())
    common.publish("outcomes", common.markdown(table.assign(runs=runs.size())), args.write)


if __name__ == "__main__":
    main()
