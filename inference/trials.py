"""How often do trials with no effect reject at the 5% level, and how long do the analyses take?"""

import time

import numpy as np
import pandas as pd

import lrbayes as lb
from inference import common

_STRATEGIES = ("mar", "jump_to_reference", "copy_reference", "copy_increments")


def _trial(seed: int) -> lb.Trial:
    data = lb.datasets.trial(effect=0, random_seed=seed)
    return lb.Trial(
        data,
        subject="patient",
        visit="week",
        outcome="change",
        arm="arm",
        reference="placebo",
        covariates="baseline",
        random_seed=seed,
    )


def _rejects(seed: int) -> dict[str, bool]:
    trial = _trial(seed)
    return {name: trial.effects(name, method="jackknife")["p_value"].iloc[-1] < 0.05 for name in _STRATEGIES}


def _seconds() -> str:
    """Each call starts from the table, and so includes its fit."""
    _trial(0).effects(m=2)
    began = time.perf_counter()
    _trial(0).effects("jump_to_reference", m=500)
    middle = time.perf_counter()
    _trial(0).tipping("mar", deltas={"drug": np.linspace(0, 10, 20), "placebo": np.linspace(-10, 0, 20)})
    return (
        f"On one such trial, 500 imputations with their analyses take {middle - began:.2f} s, and a 20 x 20 tipping "
        f"map {time.perf_counter() - middle:.2f} s."
    )


def main() -> None:
    args = common.options(__doc__, repetitions=1000).parse_args()
    seconds = _seconds()
    rates = pd.DataFrame(common.run(_rejects, [(seed,) for seed in range(args.repetitions)], args.jobs)).mean()
    table = common.markdown(rates.rename_axis("strategy").to_frame("the jackknife rejects"))
    method = (
        f"`python -m inference.trials` simulates {args.repetitions:,} trials of 200 patients with no effect, and tests "
        f"it at the last visit at the 5% level. A rate's standard error is {np.sqrt(0.0475 / args.repetitions):.3f}."
    )
    common.publish("trials", f"{method}\n\n{table}\n\n{seconds}", args.write)


if __name__ == "__main__":
    main()
