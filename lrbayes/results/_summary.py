"""The identified quantities, as a dataset of draws and as a table."""

from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.convergence import rhat_and_ess, tail_ess
from lrbayes._core.parallel import one_blas_thread
from lrbayes.results._diagnostics import slope_doubts
from lrbayes.results._labels import LEAST_SHARE, Relabelling, count_clusters
from lrbayes.results._moments import full_moments, has_moments, moments
from lrbayes.results._posterior import Posterior

_MOST_COLUMNS_FOR_COVARIANCE, _MOST_COLUMNS_FOR_PAIRS = 50, 15


def _cluster_variables(posterior: Posterior, relabelling: Relabelling, n_rows: int) -> dict[str, Any]:
    draws, (target, main) = posterior.draws, (part.reshape(*posterior.shape, -1) for part in relabelling)
    weights = (draws["weights"][..., None] * (target[..., None] == np.arange(main.shape[-1]))).sum(2)
    found: dict[str, Any] = {"weight": (("cluster",), weights)}
    if "mask_rate" in draws:
        found["mask_rate"] = ("cluster", "mask_group"), np.take_along_axis(draws["mask_rate"], main[..., None], 2)
    if posterior.layout.stick_breaking:
        sizes = draws["sizes"] if "sizes" in draws else draws["weights"] * n_rows
        found |= {"n_clusters": ((), count_clusters(sizes, LEAST_SHARE)), "concentration": ((), draws["concentration"])}
    return found


@one_blas_thread
def dataset(posterior: Posterior, relabelling: Relabelling | None, n_rows: int) -> Any:
    """The draws of what is identified, in the data's units and with text labels."""
    import xarray as xr

    design, draws = posterior.design, posterior.draws
    labels = [codec.label for codec in design.encoding.codecs if codec.cuts and has_moments(codec)]
    names, every, found = [str(label) for label in labels], np.arange(len(labels)), {}
    names = names if len(set(names)) == len(names) else [repr(label) for label in labels]
    if 0 < len(labels) <= _MOST_COLUMNS_FOR_COVARIANCE:
        mean, covariance = full_moments(posterior, labels)
        found = {"mean": (("column",), mean), "covariance": (("column", "column_2"), covariance)}
    elif labels:
        mean, variance = moments(posterior, labels, every, every)
        found = {"mean": (("column",), mean), "variance": (("column",), variance)}
    coords = {"column": names, "column_2": names, "masked": [str(label) for label in design.masked_labels]}
    coords |= {"term": design.coefficient_labels, "mask_group": [str(group.name) for group in design.rate_groups]}
    for name, dim in (("mask_slope", "masked"), ("mask_intercept", "masked"), ("mask_coefficient", "term")):
        if name in draws and draws[name].size:
            found[name] = (dim,), draws[name].copy()
    if relabelling:
        found |= _cluster_variables(posterior, relabelling, n_rows)
        coords["cluster"] = list(range(relabelling.main.shape[1]))  # type: ignore[arg-type]
    used = {dim for dims, _ in found.values() for dim in dims}
    variables = {name: (("chain", "draw", *dims), values) for name, (dims, values) in found.items()}
    return xr.Dataset(variables, posterior.coords() | {dim: coords[dim] for dim in used})


def flatten(data: Any) -> tuple[list[str], Any]:
    """Names, and draws (chain, draw, quantity), of every element of a dataset's variables."""
    names, columns = [], [np.empty((data.sizes["chain"], data.sizes["draw"], 0))]
    for name, variable in data.data_vars.items():
        variable = variable.transpose("chain", "draw", ...)
        axes = [[str(label) for label in variable[dim].to_numpy()] for dim in variable.dims[2:]]
        for at in np.ndindex(*variable.shape[2:]):
            names.append(f"{name}[{', '.join(axis[i] for axis, i in zip(axes, at, strict=True))}]" if at else name)
        columns.append(variable.to_numpy().reshape(*variable.shape[:2], -1))
    return names, np.concatenate(columns, 2)


def readable(data: Any) -> tuple[list[str], Any]:
    """As `flatten`, with the covariance told as standard deviations and, for few columns, correlations."""
    if "mean" not in data:
        return flatten(data)
    labels = data["column"].to_numpy()
    variance = data["variance"].to_numpy() if "variance" in data else data["covariance"].to_numpy().diagonal(0, 2, 3)
    sd, rest = np.sqrt(variance), flatten(data.drop_vars(["mean", "variance", "covariance"], errors="ignore"))
    names, parts = [f"{kind}[{label}]" for kind in ("mean", "sd") for label in labels], [data["mean"].to_numpy(), sd]
    if len(labels) <= _MOST_COLUMNS_FOR_PAIRS:
        i, j = np.triu_indices(len(labels), 1)
        names += [f"correlation[{labels[a]}, {labels[b]}]" for a, b in zip(i, j, strict=True)]
        parts.append(data["covariance"].to_numpy()[..., i, j] / sd[..., i] / sd[..., j])
    return rest[0] + names, np.concatenate([rest[1], *parts], 2)


def describe(names: list[str], draws: Any, prob: float, chains: bool) -> pd.DataFrame:
    """Mean, sd and equal-tailed interval, and for Markov chains R-hat and ESS. One draw has a mean only."""
    table = pd.DataFrame(np.nan, names, ["mean", "sd", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"])
    table["mean"] = draws.mean((0, 1))
    if draws.shape[0] * draws.shape[1] > 1 and names:
        table["sd"] = draws.std((0, 1), ddof=1)
        table["lower"], table["upper"] = np.quantile(draws, [0.5 - prob / 2, 0.5 + prob / 2], (0, 1))
    if chains:
        (table["r_hat"], table["ess_bulk"]), table["ess_tail"] = rhat_and_ess(draws), tail_ess(draws)
    return table


def summary(posterior: Posterior, data: Any, prob: float, chains: bool) -> pd.DataFrame:
    table, design = describe(*readable(data), prob, chains), posterior.design
    if design.layout.self_masks:
        doubts, table["note"] = slope_doubts(design, posterior.draws), ""
        for label, mask in zip(design.masked_labels, design.layout.self_masks, strict=True):
            usual = "identified only through the model's shape" if mask.slope_sigma else "fixed"
            table.loc[f"mask_slope[{label}]", "note"] = doubts.get(label, usual)
    return table
