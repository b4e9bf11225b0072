"""`lb.impute` against the best peer on each complete table of a folder, scored by the yardstick.

A fifth of the cells is hidden under three masks. With --mixtures, DPMixture and MultivariateNormal are
scored instead, on the numeric columns of penguins, thyroid and wine.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lrbayes as lb
from inference import common


def scored(truth: pd.DataFrame, scoring: Any, impute: Callable[[pd.DataFrame, int], Any]) -> pd.Series:
    lines = []
    for seed in scoring.MASK_SEEDS:
        holed = scoring.hide(truth, seed)
        lines.append(scoring.score(truth, holed, list(impute(holed, seed))))
    return pd.DataFrame(lines).mean()


def _automatic(paths: list[Path], scoring: Any, peers: pd.DataFrame) -> str:
    lines = {}
    for path in paths:
        lines[path.stem] = scored(pd.read_csv(path), scoring, lambda holed, seed: lb.impute(holed, random_seed=seed))
        print(path.stem, lines[path.stem].round(3).to_dict(), flush=True)
    table, best = pd.DataFrame(lines).T, peers.groupby("table")[["crps", "nrmse"]].min()
    ratios = (table[["crps", "nrmse"]] / best.reindex(table.index)).add_suffix(" over best peer")
    table = pd.concat([table[["crps"]], ratios, table[["coverage"]]], axis=1)
    table.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    return common.markdown(table.rename_axis("table"))


def _fitted(model: Any, holed: pd.DataFrame, seed: int) -> Any:
    return lb.fit(model, holed, draws=300, random_seed=seed).imputations()


def _mixtures(paths: list[Path], scoring: Any, peers: pd.DataFrame) -> str:
    lines = {}
    for path in (path for path in paths if path.stem in ("penguins", "thyroid", "wine")):
        whole = pd.read_csv(path)
        truth = whole.select_dtypes("number")
        ways: dict[str, Any] = {
            kind.__name__: partial(_fitted, kind()) for kind in (lb.DPMixture, lb.MultivariateNormal)
        }
        ways["our pmm"] = lambda holed, seed: lb.classical.multiple_impute(holed, "pmm", random_seed=seed)
        line = {name: scored(truth, scoring, way)["crps"] for name, way in ways.items()}
        line["DP over normal"] = line["DPMixture"] / line["MultivariateNormal"]
        # The peers' scores are for whole tables, so they compare only where no column was dropped.
        theirs = peers[peers["table"] == path.stem].set_index("peer")["crps"]
        lines[path.stem] = line | (theirs.to_dict() if truth.shape == whole.shape else {})
    return common.markdown(pd.DataFrame(lines).T.rename_axis("table"))


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=common.SHARED / "data/complete")
    parser.add_argument("--yardstick", type=Path, default=common.SHARED / "yardstick")
    parser.add_argument("--mixtures", action="store_true")
    args = parser.parse_args()
    common.quiet()
    given = (
        sorted(args.folder.glob("*.csv")),
        common.yardstick("scoring", args.yardstick),
        pd.read_csv(args.yardstick / "peer_scores.csv"),
    )
    name, study = ("mixture accuracy", _mixtures) if args.mixtures else ("accuracy", _automatic)
    common.publish(name, study(*given), args.write)


if __name__ == "__main__":
    main()
