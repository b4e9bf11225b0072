"""Posterior draws as named quantities, and their summary."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lrbayes._core.convergence import MAX_RHAT as MAX_RHAT
from lrbayes._core.convergence import rhat_and_ess, tail_ess
from lrbayes._core.types import Floats

Dataset: TypeAlias = Any
"""An xarray dataset whose variables have the dimensions chain and draw."""


def flatten(data: Dataset) -> tuple[list[str], Floats]:
    """Names, and draws (chain, draw, quantity), of every element of a dataset's variables."""
    shape = (data.sizes["chain"], data.sizes["draw"])
    names = []
    columns = [np.empty((*shape, 0))]
    for name, variable in data.data_vars.items():
        ordered = variable.transpose("chain", "draw", ...)
        axes = [ordered[dim].to_numpy() for dim in ordered.dims[2:]]
        for element in np.ndindex(*ordered.shape[2:]):
            labels = ", ".join(str(axis[at]) for axis, at in zip(axes, element, strict=True))
            names.append(f"{name}[{labels}]" if element else name)
        columns.append(ordered.to_numpy().reshape(*shape, -1))
    return names, np.concatenate(columns, axis=2)


def describe(names: list[str], draws: Floats, prob: float, chains: bool) -> pd.DataFrame:
    """Mean, sd and equal-tailed interval, and for Markov chains R-hat and ESS. One draw has a mean only."""
    table = pd.DataFrame(np.nan, names, ["mean", "sd", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"])
    table["mean"] = draws.mean(axis=(0, 1))
    if draws.shape[0] * draws.shape[1] > 1 and names:
        table["sd"] = draws.std(axis=(0, 1), ddof=1)
        table["lower"], table["upper"] = np.quantile(draws, [0.5 - prob / 2, 0.5 + prob / 2], axis=(0, 1))
    if chains:
        table["r_hat"], table["ess_bulk"] = rhat_and_ess(draws)
        table["ess_tail"] = tail_ess(draws)
    return table
