"""Hiding cells by a known mechanism, for simulations."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from lrbayes._core.arguments import as_blocks, as_labels, require_columns
from lrbayes._core.errors import DataError, ModelError, check_choice, check_number, listing
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Floats, Label, LabelKey, Mask, Rng, Seed
from lrbayes._data.containers import UserTable, as_table
from lrbayes._data.detect import as_floats, holds_numbers
from lrbayes._models.mechanisms import ClusterMasking, Normal, SelfMasking

InverseLink: TypeAlias = Callable[[Floats], Floats]
Blocks: TypeAlias = list[list[Label]]

_MECHANISMS = ("mcar", "mar", "mar_per_block", "self_masking", "cluster", "blocks", "monotone")
_NEED_BLOCKS = ("mar_per_block", "blocks")
_INVERSE_LINKS: dict[str, InverseLink] = {"logit": expit, "probit": ndtr}
_BISECTIONS = 45


class _Plan(NamedTuple):
    """The checked arguments of `ampute`."""

    mechanism: str
    targets: list[Label]  # the columns that may lose cells
    drivers: list[Label]  # the columns on which the losses depend
    blocks: Blocks
    share: float
    slope: float
    inverse_link: InverseLink
    clusters: object
    rates: object


# Reading the arguments


def _name_of(mechanism: object) -> str:
    """The entry of `_MECHANISMS` that the user means."""
    if isinstance(mechanism, SelfMasking):
        return "self_masking"
    if isinstance(mechanism, ClusterMasking):
        return "cluster"
    name = mechanism.lower() if isinstance(mechanism, str) else mechanism
    check_choice("mechanism", name, _MECHANISMS)
    return cast(str, name)


def _slope_of(mechanism: SelfMasking, default: float) -> float:
    """The mechanism's fixed slope, or the mean of its prior."""
    if mechanism.depends_on or mechanism.level is not None:
        raise ModelError("ampute takes SelfMasking without depends_on= and level=.")
    if isinstance(mechanism.slope, Normal):
        return mechanism.slope.mu
    return default if mechanism.slope is None else mechanism.slope


def _drivers(mechanism: str, on: list[Label], blocks: Blocks, spare: list[Label]) -> list[Label]:
    """The columns that drive the mechanism: by default each block's first, or the first of the `spare` ones."""
    drivers = on
    n_needed = 0
    if mechanism == "mar_per_block":
        drivers = on or [block[0] for block in blocks]
        n_needed = len(blocks)
    elif mechanism in ("mar", "monotone"):
        drivers = on or spare[:1]
        n_needed = 1
    if len(drivers) != n_needed:
        raise ModelError("on= names one column for 'mar' and 'monotone', one per block for 'mar_per_block', else none.")
    return drivers


def _block_numbers(blocks: Blocks) -> dict[Label, int]:
    """The position of each column's block."""
    numbers: dict[Label, int] = {}
    for number, block in enumerate(blocks):
        numbers |= dict.fromkeys(block, number)
    return numbers


def _targets(
    frame: pd.DataFrame, mechanism: str, columns: list[Label], fixed: list[object], blocks: Blocks
) -> list[Label]:
    """The columns that may lose cells: `columns`, or all that the mechanism can reach, less the `fixed` ones."""
    reachable = list(_block_numbers(blocks) if mechanism in _NEED_BLOCKS else frame.columns)
    targets = [label for label in columns or reachable if label not in fixed]
    if not targets:
        raise ModelError("No column is left to hide cells in: each is kept, or drives the mechanism.")
    if mechanism in _NEED_BLOCKS:
        loose = [label for label in targets if label not in reachable]
        if loose:
            raise ModelError(f"{listing(loose)} is in no block; add it to one, or leave it out of columns=.")
    return targets


def _n_axes(value: object) -> int:
    """0 for a label, and 1 for a sequence of labels."""
    return np.asarray(value).ndim


def _cluster_of_each_row(frame: pd.DataFrame, clusters: object) -> pd.Series:
    """The column that `clusters` names, or the labels that it holds."""
    if clusters is None:
        raise ModelError("Cluster masking needs clusters=: a column's name, or a label for each row.")
    if _n_axes(clusters) > 1:
        raise DataError(f"clusters must be a column's name, or one label for each of the {len(frame)} rows.")
    if _n_axes(clusters) == 1:
        return pd.Series(clusters)
    require_columns([clusters], frame.columns, "clusters")
    return frame[clusters]


def _relative_rates(frame: pd.DataFrame, clusters: object, rates: object) -> Floats:
    """The relative rate (n, 1) of each row's cluster."""
    codes, names = pd.factorize(_cluster_of_each_row(frame, clusters), sort=True)
    if len(codes) != len(frame) or (codes < 0).any():
        raise DataError(f"clusters must give a label for each of the {len(frame)} rows.")
    if rates is None:
        rates = range(1, len(names) + 1)
    if isinstance(rates, Mapping):
        rates = [rates.get(name, np.nan) for name in names]
    try:
        numbers = np.asarray(rates, float)
    except (TypeError, ValueError):
        numbers = np.full(len(names), np.nan)
    if numbers.shape != (len(names),) or not (numbers >= 0).all() or not numbers.any():
        raise ModelError(f"rates must give a number of 0 or more for each of the clusters {listing(names)}.")
    return numbers[codes, None]


# The probabilities of being hidden


def _has_two_values(column: pd.Series) -> bool:
    """Whether it does, and they are not nested ones such as lists."""
    try:
        return column.nunique() == 2
    except (TypeError, NotImplementedError):
        return False


def _standardised(column: pd.Series) -> Floats:
    """The z scores (n,) of a column's numbers or of its levels' ranks, with zero in the holes."""
    if holds_numbers(column):
        values = as_floats(column)
    elif column.dtype.kind == "b" or getattr(column.dtype, "ordered", False) or _has_two_values(column):
        ranks, _ = pd.factorize(column, sort=True)
        values = np.where(column.isna(), np.nan, ranks)
    else:
        raise DataError(f"Column {column.name!r} has no order, so it cannot drive missingness; choose another.")
    observed = values[~np.isnan(values)]
    if not len(observed):
        return np.zeros(len(values))
    return np.nan_to_num((values - observed.mean()) / (observed.std() or 1.0))


def _calibrated(probabilities: Callable[[float], Floats], present: Mask, share: float) -> Floats:
    """The probabilities, which rise with an intercept, at the one that hides this share of the present cells."""
    low = -1e3
    high = 1e3
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if (probabilities(middle) * present).sum() < share * present.sum():
            low = middle
        else:
            high = middle
    return probabilities(high)


def _by_cluster(plan: _Plan, frame: pd.DataFrame, present: Mask) -> Floats:
    """Probabilities (n, 1) in proportion to the clusters' rates, as far as they stay below one."""
    rates = _relative_rates(frame, plan.clusters, plan.rates)

    def probabilities(log_scale: float) -> Floats:
        return (rates * np.exp(min(log_scale, 50))).clip(max=1)

    found = _calibrated(probabilities, present, plan.share)
    if (found * present).sum() < 0.999 * plan.share * present.sum():
        raise ModelError(f"With these rates a share of {plan.share} cannot be reached; raise the rates that are 0.")
    return found


def _by_dropout(plan: _Plan, frame: pd.DataFrame, present: Mask) -> Floats:
    """The probabilities (n, targets) of having dropped out by each column.

    The hazard at a column is inverse_link(intercept + slope z), for the z score of the column before it.
    """
    previous = [*plan.drivers, *plan.targets[:-1]]
    effects = plan.slope * np.column_stack([_standardised(frame[label]) for label in previous])

    def probabilities(intercept: float) -> Floats:
        survival = (1 - plan.inverse_link(intercept + effects)).cumprod(axis=1)
        return 1 - survival

    return _calibrated(probabilities, present, plan.share)


def _by_value(plan: _Plan, driver: pd.Series, present: Mask) -> Floats:
    """One column's probabilities (n,): inverse_link(intercept + slope z), for the driver's z scores."""
    effects = plan.slope * _standardised(driver)
    return _calibrated(lambda intercept: plan.inverse_link(intercept + effects), present, plan.share)


def _driver_of_each_target(plan: _Plan) -> list[Label]:
    """For self-masking and the two kinds of MAR, the column on which each target's holes depend."""
    if plan.mechanism == "self_masking":
        return plan.targets
    if plan.mechanism == "mar":
        return plan.drivers * len(plan.targets)
    numbers = _block_numbers(plan.blocks)
    return [plan.drivers[numbers[label]] for label in plan.targets]


def _draw_hidden(plan: _Plan, frame: pd.DataFrame, rng: Rng) -> Mask:
    """The cells (n, targets) to hide: those whose uniform draw falls below their probability."""
    present = frame[plan.targets].notna().to_numpy()
    uniforms = rng.random(present.shape)
    if plan.mechanism == "mcar":
        return uniforms < plan.share
    if plan.mechanism == "blocks":
        numbers = _block_numbers(plan.blocks)
        lost_blocks = rng.random((len(frame), len(plan.blocks))) < plan.share
        return lost_blocks[:, [numbers[label] for label in plan.targets]]
    if plan.mechanism == "cluster":
        return uniforms < _by_cluster(plan, frame, present)
    if plan.mechanism == "monotone":
        # With one draw for the whole row, a row that has dropped out stays out.
        return uniforms[:, :1] < _by_dropout(plan, frame, present)
    drivers = _driver_of_each_target(plan)
    probabilities = [_by_value(plan, frame[driver], present[:, at]) for at, driver in enumerate(drivers)]
    return uniforms < np.column_stack(probabilities)


def _emptied(frame: pd.DataFrame, targets: list[Label], hidden: Mask) -> pd.DataFrame:
    """A copy of the frame without the hidden cells (n, targets)."""
    result = frame.copy()
    for at, label in enumerate(targets):
        column = frame[label]
        if column.dtype == bool:
            column = column.astype("boolean")
        result[label] = column.mask(hidden[:, at])
    return result


def ampute(
    data: UserTable,
    mechanism: str | SelfMasking | ClusterMasking = "mcar",
    share: float = 0.3,
    random_seed: Seed = None,
    *,
    columns: object = None,
    keep: object = (),
    on: object = None,
    slope: float = 1.0,
    link: str = "logit",
    blocks: Mapping[LabelKey, object] | None = None,
    clusters: object = None,
    rates: object = None,
) -> UserTable:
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
        slope = _slope_of(mechanism, default=slope)
        columns = as_labels(mechanism.columns)
    name = _name_of(mechanism)
    check_choice("link", link, _INVERSE_LINKS)
    check_number("share", share, above=-1e-300, below=1)
    check_number("slope", slope)
    table = as_table(data)
    frame = table.frame
    rng = np.random.default_rng([as_seed(random_seed), 7])
    groups = list((as_blocks(blocks) or table.blocks or {}).values())
    if name in _NEED_BLOCKS and not groups:
        raise ModelError(f"The mechanism {name!r} needs blocks={{name: columns, ...}}, or a dict of tables.")

    named = as_labels(columns, frame.columns)
    kept = as_labels(keep, frame.columns)
    spare = [label for label in [*kept, *frame.columns] if label not in named]
    drivers = _drivers(name, as_labels(on, frame.columns), groups, spare)
    require_columns([*named, *kept, *drivers, *_block_numbers(groups)], frame.columns, "ampute")
    fixed: list[object] = [*kept, *drivers]
    if clusters is not None and _n_axes(clusters) == 0:
        fixed.append(clusters)
    targets = _targets(frame, name, named, fixed, groups)

    plan = _Plan(name, targets, drivers, groups, share, slope, _INVERSE_LINKS[link], clusters, rates)
    hidden = _draw_hidden(plan, frame, rng)
    return table.as_data(_emptied(frame, targets, hidden), targets)
