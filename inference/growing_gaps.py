"""Study E: the error of every single-imputation method on real tables, as the share of holes grows."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lrbayes as lb
from inference import common

_TABLES, _SHARES = ("wine", "thyroid", "penguins", "auto"), (0.1, 0.3, 0.5)
_OPTIONS: dict[str, Any] = {"kpod": {"n_clusters": 3}, "fuzzy_cmeans": {"n_clusters": 3}, "missforest": {"trees": 30}}


def _repetition(path: Path, share: float, seed: int) -> list[dict[str, Any]]:
    # Sorted rows would flatter carrying the last value forward.
    truth = pd.read_csv(path).sample(frac=1, random_state=seed)
    numeric = truth.select_dtypes("number").columns
    truth = truth.astype(dict.fromkeys(numeric, float))
    data, others, filled = lb.ampute(truth, "mcar", share, seed), truth.columns.difference(numeric), {}
    for method in lb.classical.METHODS:
        try:
            filled[method] = lb.classical.impute(data, method, random_seed=seed, **_OPTIONS.get(method, {}))
        except lb.DataError:
            continue  # it takes no categories, or needs complete rows
    model = lb.DPMixture(10, columns="auto")
    filled["DPMixture"] = lb.fit(model, data, chains=1, tune=300, draws=40, thin=8, cores=1, random_seed=seed).impute()
    lines, holes = [], data.isna()
    for method, table in filled.items():
        errors = ((table[numeric] - truth[numeric]).abs() / truth[numeric].std()).where(holes[numeric])
        wrong = (table[others] != truth[others]).to_numpy()[holes[others]].mean() if len(others) else np.nan
        line = {"table": path.stem, "missing": share, "method": method}
        lines.append(line | {"absolute error": np.nanmean(errors), "mismatches": wrong})
    return lines


def main() -> None:
    parser = common.options(__doc__, repetitions=3)
    parser.add_argument("folder", nargs="?", type=Path, default=common.SHARED / "data/complete")
    args = parser.parse_args()
    tasks = product([args.folder / f"{name}.csv" for name in _TABLES], _SHARES, range(args.repetitions))
    table = pd.DataFrame([line for lines in common.run(_repetition, tasks, args.jobs) for line in lines])
    middle = table[table["missing"] == 0.3].pivot_table(["absolute error", "mismatches"], "method", "table", sort=False)
    middle.columns = [name if score == "absolute error" else f"{name}, categories" for score, name in middle.columns]
    note = f"At 30% missing, over {args.repetitions} masks. Blank where a method cannot take the table."
    common.publish("study E", f"{common.markdown(middle)}\n\n{note}", args.write)
    # A method that has diverged would flatten every other line.
    shown = table.assign(**{"absolute error": table["absolute error"].clip(upper=1.3)})
    common.curves(shown, None, "table", "missing", "absolute error", "method", "study-e", args.write)


if __name__ == "__main__":
    main()
