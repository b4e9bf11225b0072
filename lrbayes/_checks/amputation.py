"""Hiding cells by a known mechanism, for simulations."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from lrbayes._core.arguments import as_blocks
from lrbayes._core.errors import DataError, ModelError, check_choice, check_number, listing
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Array, Label, Seed
from lrbayes._data.containers import as_labels, as_table, require_columns
from lrbayes._data.detect import as_floats, holds_numbers
from lrbayes._models.mechanisms import ClusterMasking, SelfMasking

_MECHANISMS = ("mcar", "mar", "mar_per_block", "self_masking", "cluster", "blocks", "monotone")


def _has_two_values(column: pd.Series) -> bool:
    """Whether it does, and they are not nested ones such as lists."""
    try:
        return column.nunique() == 2
    except (TypeError, NotImplementedError):
        return False


def _standardised(column: pd.Series) -> Array:
    if holds_numbers(column):
        values = as_floats(column)
    elif column.dtype.kind == "b" or getattr(column.dtype, "ordered", False) or _has_two_values(column):
        values = np.where(column.isna(), np.nan, pd.factorize(column, sort=True)[0])
    else:
        raise DataError(f"Column {column.name!r} has no order, so it cannot drive missingness; choose another.")
    seen = values[~np.isnan(values)]
    return np.nan_to_num((values - seen.mean()) / (seen.std() or 1.0)) if len(seen) else np.zeros(len(values))


def _solve(chances: Callable[[float], Array], present: Array, share: float) -> Array:
    """The chances at the intercept that hides the wanted share of the cells that are present."""
    low, high = -1e3, 1e3
    for _ in range(45):
        middle = (low + high) / 2
        low, high = (middle, high) if (chances(middle) * present).sum() < share * present.sum() else (low, middle)
    return chances(high)


def _cluster_rates(frame: pd.DataFrame, clusters: Any, rates: Any) -> Array:
    """Each row's relative rate."""
    if clusters is None:
        raise ModelError("Cluster masking needs clusters=: a column's name, or a label for each row.")
    if np.ndim(clusters) > 1:
        raise DataError(f"clusters must be a column's name, or one label for each of the {len(frame)} rows.")
    if np.ndim(clusters) == 0:
        require_columns([clusters], frame.columns, "clusters")
    codes, names = pd.factorize(frame[clusters] if np.ndim(clusters) == 0 else pd.Series(clusters), sort=True)
    if len(codes) != len(frame) or (codes < 0).any():
        raise DataError(f"clusters must give a label for each of the {len(frame)} rows.")
    rates = [rates.get(name, np.nan) for name in names] if isinstance(rates, Mapping) else rates
    try:
        rates = np.arange(1.0, len(names) + 1) if rates is None else np.asarray(rates, float)
    except (TypeError, ValueError):
        rates = np.full(len(names), np.nan)
    if rates.shape != (len(names),) or not (rates >= 0).all() or not rates.any():
        raise ModelError(f"rates must give a number of 0 or more for each of the clusters {listing(names)}.")
    return rates[codes, None]


def ampute(
    data: Any,
    mechanism: Any = "mcar",
    share: float = 0.3,
    random_seed: Seed = None,
    *,
    columns: Any = None,
    keep: Any = (),
    on: Any = None,
    slope: float = 1.0,
    link: str = "logit",
    blocks: Mapping[Label, Any] | None = None,
    clusters: Any = None,
    rates: Any = None,
) -> Any:
    """Return a copy of a table with cells hidden by a known mechanism.

    Parameters
    ----------
    data : table of shape (rows, columns)
    mechanism : str, SelfMasking or ClusterMasking
        "mcar": completely at random. "mar": by the column `on`, the first by default. "mar_per_block":
        by each block's first column, or by those in `on`. "self_masking": by the cell's own value.
        "cluster": at unequal `rates` in the `clusters`. "blocks": whole blocks at once. "monotone": rows
        drop out for good, from left to right, the likelier the higher their last observed value.
    share : float
        The expected share of hidden cells, among the observed cells of the columns that may lose any.
    random_seed : int or Generator, optional
    columns : list of labels, optional
        The columns that may lose cells. By default all but `keep` and those that drive the mechanism.
    keep : list of labels
        Columns that stay as they are. To compare mechanisms fairly, keep the same ones in all.
    on : label or list of labels, optional
    slope : float
        Per standard deviation of the driving value.
    link : {"logit", "probit"}
    blocks : dict, optional
        The columns of each block, unless `data` is a dict of tables.
    clusters : label or array of shape (rows,), optional
    rates : sequence or dict, optional
        The clusters' relative rates, in sorted order; by default 1, 2, 3, ...

    Returns
    -------
    table of shape (rows, columns)
        NumPy's integers and booleans cannot hold a hole, and become floats and nullable booleans.

    Examples
    --------
    >>> birds = lb.datasets.penguins()
    >>> holed = lb.ampute(birds, "mar", share=0.3, on="body_mass_g", random_seed=1)
    >>> int(holed["body_mass_g"].isna().sum()), round(float(holed["sex"].isna().mean()), 1)
    (0, 0.3)
    """
    if isinstance(mechanism, SelfMasking):
        if mechanism.depends_on or mechanism.level is not None:
            raise ModelError("ampute takes SelfMasking without depends_on= and level=.")
        given = getattr(mechanism.slope, "mu", mechanism.slope)
        mechanism, columns, slope = "self_masking", list(mechanism.columns), slope if given is None else given  # type: ignore[assignment]
    mechanism = "cluster" if isinstance(mechanism, ClusterMasking) else mechanism
    check_choice("mechanism", mechanism := mechanism.lower() if isinstance(mechanism, str) else mechanism, _MECHANISMS)
    check_choice("link", link, ("logit", "probit"))
    check_number("share", share, above=-1e-300, below=1)
    check_number("slope", slope)
    table, rng, curve = (
        as_table(data),
        np.random.default_rng([as_seed(random_seed), 7]),
        expit if link == "logit" else ndtr,
    )
    frame, groups = table.frame, list((as_blocks(blocks) or table.blocks or {}).values())
    if mechanism in ("mar_per_block", "blocks") and not groups:
        raise ModelError(f"The mechanism {mechanism!r} needs blocks={{name: columns, ...}}, or a dict of tables.")
    columns, keep, drivers = (as_labels(labels, frame.columns) for labels in (columns, keep, on))
    if mechanism == "mar_per_block":
        drivers = drivers or [group[0] for group in groups]
    elif mechanism in ("mar", "monotone"):
        drivers = drivers or [label for label in [*keep, *frame.columns] if label not in columns][:1]
    if len(drivers) != {"mar_per_block": len(groups), "mar": 1, "monotone": 1}.get(mechanism, 0):
        raise ModelError("on= names one column for 'mar' and 'monotone', one per block for 'mar_per_block', else none.")
    block_of = {label: at for at, group in enumerate(groups) for label in group}
    require_columns([*columns, *keep, *drivers, *block_of], frame.columns, "ampute")
    fixed = [*keep, *drivers, *([clusters] if clusters is not None and np.ndim(clusters) == 0 else [])]
    candidates = columns or (list(block_of) if mechanism in ("mar_per_block", "blocks") else frame.columns)
    if not (labels := [label for label in candidates if label not in fixed]):
        raise ModelError("No column is left to hide cells in: each is kept, or drives the mechanism.")
    if mechanism in ("mar_per_block", "blocks") and (loose := [label for label in labels if label not in block_of]):
        raise ModelError(f"{listing(loose)} is in no block; add it to one, or leave it out of columns=.")
    present = frame[labels].notna().to_numpy()
    draws, chance = rng.random(present.shape), np.array(share)
    if mechanism == "blocks":
        draws = rng.random((len(frame), len(groups)))[:, [block_of[label] for label in labels]]
    elif mechanism == "cluster":
        relative = _cluster_rates(frame, clusters, rates)
        chance = _solve(lambda log_scale: (relative * np.exp(min(log_scale, 50))).clip(max=1), present, share)
        if (chance * present).sum() < 0.999 * share * present.sum():
            raise ModelError(f"With these rates a share of {share} cannot be reached; raise the rates that are 0.")
    elif mechanism == "monotone":
        logit = slope * np.column_stack([_standardised(frame[label]) for label in [*drivers, *labels[:-1]]])
        chance, draws = _solve(lambda a: 1 - (1 - curve(a + logit)).cumprod(1), present, share), draws[:, :1]
    elif mechanism != "mcar":
        by = (
            labels if mechanism == "self_masking" else [drivers[block_of[x] if len(drivers) > 1 else 0] for x in labels]
        )
        logits = [slope * _standardised(frame[label]) for label in by]
        each = (_solve(lambda a, x=x: curve(a + x), seen, share) for x, seen in zip(logits, present.T, strict=True))  # type: ignore[misc]
        chance = np.column_stack(list(each))
    result = frame.copy()
    for label, hidden in zip(labels, (draws < chance).T, strict=True):
        result[label] = (frame[label].astype("boolean") if frame[label].dtype == bool else frame[label]).mask(hidden)
    return table.restore(result, labels)
