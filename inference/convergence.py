"""Do the defaults converge, and how long do they take? Run it with nothing else running."""

import time
from pathlib import Path

import pandas as pd

import lrbayes as lb
from inference import common, warm_up
from inference.clustering import study_c_table
from inference.self_masking import masked_table


def _cases(yardstick: Path) -> list[tuple[str, lb.Model, pd.DataFrame]]:
    _, study, blocks = common.yardstick("workloads", yardstick).workload("study")
    air = {"air": ["Ozone", "Solar.R"], "weather": ["Wind", "Temp"], "date": ["Month", "Day"]}
    cases: list[tuple[str, lb.Model, pd.DataFrame]] = []
    for name, data, own in (("airquality", lb.datasets.airquality(), air), ("study", study, blocks)):
        first, second, third = own.values()
        two = {"first": first, "rest": second + third}
        models = lb.PPCA(), lb.FactorAnalysis(), lb.PCCA(two), lb.GPCCA(own), lb.MultivariateNormal()
        cases += [(name, model, data) for model in models]
    cases.append(("study C, 25% missing", lb.DPMixture(), study_c_table("MCAR", 0.25, 0)[0]))
    return [
        *cases,
        ("2,000 x 6, self-masked", lb.MultivariateNormal(missingness=lb.SelfMasking("x0")), masked_table(0)),
    ]


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--yardstick", type=Path, default=common.SHARED / "yardstick")
    args, lines = parser.parse_args(), []
    warm_up.main()
    for name, model, data in _cases(args.yardstick):
        began, fit = time.perf_counter(), lb.fit(model, data, random_seed=0)
        line: dict[str, object] = {
            "table": name,
            "model": type(model).__name__,
            "rank": fit.rank or "",
            "thin": fit._record.thin,
        }
        line |= {"R-hat": fit.diagnostics.max_rhat, "ESS": fit.diagnostics.min_ess}
        lines.append(line | {"seconds": f"{time.perf_counter() - began:.1f}"})
        print(lines[-1], flush=True)
    common.publish("convergence", common.markdown(pd.DataFrame(lines)), args.write)


if __name__ == "__main__":
    main()
