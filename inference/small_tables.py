"""Do an analysis's slopes come back from small tables? Each design hides a quarter of its cells at random.

The analysis regresses y on x and z, and on any category. `bias` is that of the pooled slope of x, as a share of the
complete tables' mean slope; `error` is its Monte Carlo error. `width` is relative to the complete table's interval, and
`CRPS` is that of the hidden numbers, in their columns' standard deviations.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import lrbayes as lb
from inference import common
from lrbayes._core.types import Floats, Matrix, Rng

HIDDEN = 0.25
TABLES = 20
_LEVEL_EFFECTS = np.array([-0.7, 0.0, 0.7])


class Design(NamedTuple):
    """y = slope x + 0.3 z + noise. All the columns but y have one correlation."""

    n_rows: int
    n_columns: int
    slope: float = 1.0
    noise_sd: float = 0.7
    correlation: float = 0.3
    has_category: bool = False


DESIGNS = {
    "40 x 3": Design(40, 3),
    "40 x 3, weak slope": Design(40, 3, slope=0.4, noise_sd=1.0),
    "40 x 5": Design(40, 5),
    "40 x 4 and a category": Design(40, 4, has_category=True),
    "40 x 8": Design(40, 8),
    "25 x 4": Design(25, 4),
    "60 x 12": Design(60, 12),
}


def simulate(design: Design, rng: Rng) -> pd.DataFrame:
    """A complete table."""
    n = design.n_rows
    shared = np.sqrt(design.correlation) * rng.standard_normal((n, 1))
    values = shared + np.sqrt(1 - design.correlation) * rng.standard_normal((n, design.n_columns - 1))
    table = pd.DataFrame(values, columns=["x", "z", *(f"other_{j}" for j in range(design.n_columns - 3))])
    table["y"] = design.slope * table["x"] + 0.3 * table["z"] + design.noise_sd * rng.standard_normal(n)
    if design.has_category:
        levels = rng.permutation(n) % len(_LEVEL_EFFECTS)
        table["group"] = pd.Categorical.from_codes(levels, ["a", "b", "c"])
        table["y"] += _LEVEL_EFFECTS[levels]
    return table


class Slope(NamedTuple):
    estimate: float
    variance: float
    df: int


def least_squares(table: pd.DataFrame) -> Slope:
    """The analysis. The formula interface gives the same, far more slowly."""
    intercepts = np.ones((len(table), 1))
    if "group" in table:
        intercepts = np.eye(len(_LEVEL_EFFECTS))[table["group"].cat.codes]
    predictors = np.column_stack([table["x"], table["z"], intercepts])
    outcome = table["y"].to_numpy()
    inverse = np.linalg.pinv(predictors.T @ predictors)
    slopes = inverse @ predictors.T @ outcome
    df = len(table) - predictors.shape[1]
    return Slope(slopes[0], ((outcome - predictors @ slopes) ** 2).sum() / df * inverse[0, 0], df)


def _crps(draws: Matrix, truth: Floats) -> float:
    """The mean over some cells of the fair CRPS of their draws (m, cells)."""
    m = len(draws)
    spread = np.abs(draws[:, None] - draws).sum((0, 1)) / (2 * m * (m - 1))
    return float((np.abs(draws - truth).mean(0) - spread).mean())


def _by_fit(model: Callable[..., lb.Model], data: pd.DataFrame, seed: int) -> lb.Imputations:
    specified = model(covariates="group" if "group" in data else None)
    return lb.fit(specified, data, chains=1, tune=40, draws=5 * TABLES, cores=1, random_seed=seed).imputations(TABLES)


METHODS: dict[str, Callable[[pd.DataFrame, int], lb.Imputations]] = {
    "MultivariateNormal": lambda data, seed: _by_fit(lb.MultivariateNormal, data, seed),
    "lb.impute": lambda data, seed: lb.impute(data, TABLES, random_seed=seed, cores=1),
}


def trial(name: str, method: str, seed: int) -> dict[str, str | float]:
    """Impute and analyse one table of a design."""
    design = DESIGNS[name]
    rng = np.random.default_rng(seed)
    complete = simulate(design, rng)
    hidden = rng.random(complete.shape) < HIDDEN
    tables = list(METHODS[method](complete.mask(hidden), seed))

    whole = least_squares(complete)
    each = [least_squares(table) for table in tables]
    pooled = lb.pool([one.estimate for one in each], [one.variance for one in each], whole.df).table.iloc[0]

    p = design.n_columns
    numbers = complete.to_numpy()[:, :p].astype(float)
    filled = np.array([table.iloc[:, :p].to_numpy() for table in tables]) / numbers.std(0)
    return {
        "design": name,
        "method": method,
        "complete": whole.estimate,
        "gap": pooled["estimate"] - whole.estimate,
        "coverage": float(pooled["lower"] <= design.slope <= pooled["upper"]),
        "width": (pooled["upper"] - pooled["lower"]) / (2 * stats.t.isf(0.025, whole.df) * np.sqrt(whole.variance)),
        "CRPS": _crps(filled[:, hidden[:, :p]], (numbers / numbers.std(0))[hidden[:, :p]]),
    }


def study(designs: Sequence[str], methods: Sequence[str], repetitions: int, jobs: int = 1) -> pd.DataFrame:
    """A line for each design and method."""
    tasks = [(name, method, seed) for name in designs for method in methods for seed in range(repetitions)]
    groups = pd.DataFrame(common.run(trial, tasks, jobs)).groupby(["design", "method"], sort=False)
    table = groups.mean()
    table.insert(0, "bias", table["gap"] / table["complete"])
    table.insert(1, "error", groups["gap"].sem() / table["complete"])
    return table.drop(columns=["gap", "complete"])


def main() -> None:
    parser = common.options(__doc__, repetitions=200)
    parser.add_argument("--impute", action="store_true", help="use lb.impute, and not one Gaussian")
    parser.add_argument("--only", default="", help="run the designs whose names contain this")
    args = parser.parse_args()
    method = "lb.impute" if args.impute else "MultivariateNormal"
    table = study([name for name in DESIGNS if args.only in name], [method], args.repetitions, args.jobs)
    common.publish(f"small tables, {method}", common.with_error(table, args.repetitions), args.write)


if __name__ == "__main__":
    main()
