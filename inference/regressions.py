"""How far the slopes pooled from `lb.impute` land from those of the complete table, beside mice's.

A quarter of most columns is hidden at random given two others, under several masks. mice takes half an hour, so its
scores are kept in `mice_regressions.csv`; --mice computes them again, and needs R's mice, rpart and nnet.
"""

import subprocess
import tempfile
import time
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import lrbayes as lb
from inference import common

MICE_SCORES = Path(__file__).with_name("mice_regressions.csv")
_ERRORS = ["plain_error", "curved_error", "crps"]
_COVERED = ["plain_covered", "curved_covered"]

_MICE = """
arguments <- commandArgs(TRUE)
x <- read.csv(arguments[1], stringsAsFactors = TRUE, na.strings = "")
method <- if (arguments[2] == "cart") "cart" else NULL
imputed <- mice::mice(x, m = 20, method = method, seed = as.integer(arguments[3]), printFlag = FALSE)
write.csv(mice::complete(imputed, "long"), arguments[1], row.names = FALSE)
"""


class Case(NamedTuple):
    """One table under one mask."""

    name: str
    seed: int
    truth: pd.DataFrame
    holed: pd.DataFrame
    analysis: dict[str, Any]


def load_case(folder: Path, yardstick: Path, name: str, seed: int) -> Case:
    analyses = common.yardstick("analyses", yardstick)
    truth, analysis = {own: (table, analysis) for own, table, analysis in analyses.cases(folder)}[name]
    return Case(name, seed, truth, analyses.hide_given(truth, analysis["observed"], seed), analysis)


def scores(case: Case, tables: Sequence[pd.DataFrame], yardstick: Path) -> dict[str, Any]:
    """The cells' CRPS, and for each analysis the slopes' root mean square error and the share that is covered."""
    analyses = common.yardstick("analyses", yardstick)
    line = {"table": case.name, "seed": case.seed}
    line["crps"] = common.yardstick("scoring", yardstick).score(case.truth, case.holed, tables)["crps"]
    for shape in ("plain", "curved"):
        terms = analyses.terms(case.truth, tables, case.analysis[shape], case.analysis["family"])
        line[f"{shape}_error"] = np.sqrt((terms["error"] ** 2).mean())
        line[f"{shape}_covered"] = terms["covered"].mean()
    return line


def _by_mice(folder: Path, yardstick: Path, name: str, seed: int, method: str) -> dict[str, Any]:
    case = load_case(folder, yardstick, name, seed)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "table.csv"
        case.holed.to_csv(path, index=False)
        subprocess.run(["Rscript", "-e", _MICE, str(path), method, str(seed + 1)], check=True, capture_output=True)
        long = pd.read_csv(path, keep_default_na=False)
    tables = [table[case.truth.columns].reset_index(drop=True) for _, table in long.groupby(".imp")]
    return {"method": f"mice {method}"} | scores(case, tables, yardstick)


def _by_lrbayes(folder: Path, yardstick: Path, name: str, seed: int) -> dict[str, Any]:
    case = load_case(folder, yardstick, name, seed)
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tables = list(lb.impute(case.holed, random_seed=seed, progressbar=False))
    line = {"seconds": time.perf_counter() - began}
    line["warnings"] = sum(issubclass(one.category, lb.ConvergenceWarning) for one in caught)
    line |= scores(case, tables, yardstick)
    print(pd.Series(line).to_frame().T.to_string(header=False, index=False), flush=True)
    return line


def compared(ours: pd.DataFrame, peers: pd.DataFrame) -> pd.DataFrame:
    """Each table's means over the masks. An error is given over that of the peer that does best in it."""
    same_masks = peers.merge(ours[["table", "seed"]])
    best = same_masks.groupby(["table", "method"])[_ERRORS].mean().groupby("table").min()
    means = ours.groupby("table").mean()
    ratios = means[_ERRORS] / best
    table = pd.concat([ratios, means[_COVERED]], axis=1)
    table["warnings"] = ours.groupby("table")["warnings"].sum()
    overall = pd.concat([np.exp(np.log(ratios).mean()), table.drop(columns=_ERRORS).mean()])
    overall["warnings"] = ours["warnings"].sum()
    table.loc["all"] = overall
    return table.astype({"warnings": int}).rename(columns=lambda name: name.replace("_", " "))


def main() -> None:
    parser = common.options(__doc__, repetitions=3)
    parser.add_argument("folder", nargs="?", type=Path, default=common.SHARED / "data/analyses")
    parser.add_argument("--yardstick", type=Path, default=common.SHARED / "yardstick")
    parser.add_argument("--mice", action="store_true", help="score mice, and keep its scores")
    args = parser.parse_args()
    names = sorted(path.stem for path in args.folder.glob("*.csv"))
    tasks = list(product([args.folder], [args.yardstick], names, range(args.repetitions)))
    if args.mice:
        by_method = [(*task, method) for task, method in product(tasks, ("default", "cart"))]
        pd.DataFrame(common.run(_by_mice, by_method, args.jobs)).round(4).to_csv(MICE_SCORES, index=False)
        return
    lb.impute(lb.ampute(lb.datasets.penguins(), random_seed=0), 2, progressbar=False)  # compiles
    ours = pd.DataFrame([_by_lrbayes(*task) for task in tasks])
    common.publish("regressions", common.markdown(compared(ours, pd.read_csv(MICE_SCORES)), 2), args.write)


if __name__ == "__main__":
    main()
