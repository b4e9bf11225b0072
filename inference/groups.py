"""Does `lb.impute` give back the intraclass correlation, a group's own predictor, and a random slope?

`schools` is the yardstick's, and is imputed with `groups=` alone. `slopes` has holes in a predictor whose slope varies
between the groups, and is imputed with `analysis=`. A bias is a share of the complete tables' estimate, and the
coverage is of the true coefficient.
"""

import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import lrbayes as lb
from inference import common


def _slopes(simulations: Any, seed: int, n_groups: int = 60, size: int = 12) -> Any:
    rng = np.random.default_rng(seed)
    school = np.arange(n_groups).repeat(size)
    x = 0.6 * rng.standard_normal(n_groups)[school] + 0.8 * rng.standard_normal(len(school))
    intercept, slope = rng.multivariate_normal([0, 0.5], [[0.3, 0.07], [0.07, 0.2]], n_groups)[school].T
    y = intercept + slope * x + np.sqrt(0.7) * rng.standard_normal(len(school))
    table = pd.DataFrame({"school": school, "y": y, "x": x})
    holed = table.assign(x=table["x"].mask(rng.random(len(y)) < expit(-1 + (y - y.mean()) / y.std())))
    return simulations.Case(table, holed, "y ~ x + (1 + x | school)", "gaussian", "x", 0.5)


def _estimates(pooled: lb.Pooled, term: str) -> pd.Series:
    components = pooled.variance_components
    assert components is not None
    found = {"coefficient": pooled.table.loc[term, "estimate"], "icc": components["icc"]}
    return pd.Series(found | {"slope's variance": components.get("school: var(x)", np.nan)})


def _run(yardstick: Path, name: str, seed: int) -> dict[str, Any]:
    simulations = common.yardstick("simulations", yardstick)
    case = simulations.schools(seed) if name == "schools" else _slopes(simulations, seed)
    began = time.process_time()
    analysis = None if name == "schools" else case.formula
    imputations = lb.impute(case.holed, groups="school", analysis=analysis, random_seed=seed, cores=1)
    seconds = time.process_time() - began
    pooled = imputations.pool(case.formula)
    complete = _estimates(lb.Imputations.from_tables([case.complete] * 2).pool(case.formula), case.term)
    covers = pooled.table.loc[case.term, "lower"] <= case.truth <= pooled.table.loc[case.term, "upper"]
    gap = _estimates(pooled, case.term) - complete
    return {"design": name, "gap": gap, "complete": complete, "coverage": covers, "seconds": seconds}


def _line(runs: pd.DataFrame) -> dict[str, Any]:
    gaps = pd.DataFrame(list(runs["gap"])) / pd.DataFrame(list(runs["complete"])).mean()
    line: dict[str, Any] = {
        f"bias of the {name}": f"{gap.mean():+.3f} ({gap.sem():.3f})" if gap.notna().any() else ""
        for name, gap in gaps.items()
    }
    return line | {"coverage": runs["coverage"].mean(), "seconds": runs["seconds"].median()}


def main() -> None:
    parser = common.options(__doc__, repetitions=200)
    parser.add_argument("--yardstick", type=Path, default=common.SHARED / "yardstick")
    args = parser.parse_args()
    tasks = list(product([args.yardstick], ["schools", "slopes"], range(args.repetitions)))
    runs = pd.DataFrame(common.run(_run, tasks, args.jobs)).groupby("design", sort=False)
    table = pd.DataFrame({name: _line(own) for name, own in runs}).T.rename_axis("design")
    common.publish("groups", common.with_error(table, args.repetitions), args.write)


if __name__ == "__main__":
    main()
