"""How much of each column's variance lies between groups."""

from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Floats, Label, Matrix
from lrbayes._data.codecs import Codec, Numbers
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._engines.monitors import latent_moments
from lrbayes._parts.groups.effects import GroupEffects, GroupRows
from lrbayes._parts.groups.role import GroupTerm
from lrbayes._parts.outcomes.families import Gaussian
from lrbayes._parts.outcomes.outcome import OutcomeFactor
from lrbayes._parts.rows import Rows
from lrbayes._posterior.posterior import Posterior, labels_index

_MOST_DRAWS_OF_PATHS = 200


def _between(posterior: Posterior, part: GroupEffects, rows: Rows) -> Matrix:
    """The variance (draws, p) of what a grouping adds to a row. With random slopes it is averaged over the rows."""
    inputs: GroupRows = rows.inputs[part.name]
    if part.paths is not None:
        # A line that all the groups share cannot be told from the fixed effects, least of all in one series.
        line = np.linalg.qr(inputs.terms).Q
        shifts = (part.shift(posterior.at(index)[part], rows) for index in range(posterior.size))
        return np.array([(shift - line @ (line.T @ shift)).var(0) for shift in shifts])
    p = part.n_columns
    columns = np.arange(p)
    draws = posterior.draws.parameters[part]
    squares = inputs.terms.T @ inputs.terms / len(rows)
    total = sum(
        weight * part.between(draws, a * p + columns, b * p + columns) for (a, b), weight in np.ndenumerate(squares)
    )
    return np.reshape(total, (posterior.size, p))


def _line(between: dict[str, Floats], within: Floats, unit: Floats | float, prob: float) -> dict[str, float]:
    """One column's line, from draws of its variances on a scale whose unit has the variance `unit`."""
    total = np.sum(list(between.values()), 0)
    icc = total / (total + within)
    lower, upper = np.quantile(icc, [0.5 - prob / 2, 0.5 + prob / 2])
    line: dict[str, Any] = {"between": np.mean(total * unit), "within": np.mean(within * unit), "icc": icc.mean()}
    return (
        line
        | {"icc_lower": float(lower), "icc_upper": float(upper)}
        | {f"between[{name}]": float(np.mean(own * unit)) for name, own in between.items()}
    )


def _unit(codec: Codec, is_unscaled: bool, total: Floats) -> Floats | float:
    """The variance of one latent unit. A category's latent values are scaled to have the variance 1."""
    return 1 / total if is_unscaled or not isinstance(codec, Numbers) else codec.scale.spread**2


def _outcome_lines(posterior: Posterior, prob: float) -> dict[Label, dict[str, float]]:
    """The outcome's line. Only a Gaussian one has a residual variance."""
    lines: dict[Label, dict[str, float]] = {}
    for outcome in posterior.joint.parts_of(OutcomeFactor):
        draws = posterior.draws.parameters[outcome]
        between: dict[str, Floats] = {}
        for bar, own in zip(outcome.bars, draws.random, strict=True):
            # The terms are orthonormal, so the trace is the variance averaged over the rows.
            between[bar.index.name] = between.get(bar.index.name, 0) + own.spread.covariance.trace(0, 2, 3).ravel()
        within = (
            draws.auxiliary.ravel() ** 2 if isinstance(outcome.family, Gaussian) else np.full(posterior.size, np.nan)
        )
        if between:
            lines[outcome.terms.formula.outcome.name] = _line(between, within, 1.0, prob)
    return lines


def variance_components(posterior: Posterior, data: IncompleteTable, prob: float) -> pd.DataFrame:
    """A line for the outcome and for each latent column."""
    parts = posterior.joint.parts_of(GroupEffects)
    if not parts:
        raise ModelError("This model has no groups; name some, as in lb.MultivariateNormal(groups='school').")
    if any(part.paths is not None for part in parts):
        posterior = posterior.only(posterior.spread(_MOST_DRAWS_OF_PATHS))
    joint = posterior.joint
    rows = posterior.bound.encode(data).rows
    columns = np.arange(joint.n_columns)
    within = latent_moments(joint.without(GroupTerm), posterior.draws, columns, columns).covariance
    within = within.reshape(posterior.size, -1)
    between = {part.index.name: _between(posterior, part, rows) for part in parts}
    total = sum(between.values(), within)

    lines = _outcome_lines(posterior, prob)
    encoding = posterior.encoding
    for at, (label, codec) in enumerate(zip(encoding.latent_labels, encoding.owners, strict=True)):
        unit = _unit(codec, at in joint.unscaled_columns, total[:, at])
        lines[label] = _line({name: own[:, at] for name, own in between.items()}, within[:, at], unit, prob)
    table = pd.DataFrame(list(lines.values()), pd.Index(labels_index(lines), name="column", tupleize_cols=False))
    return table if len(parts) > 1 else table.drop(columns=f"between[{parts[0].index.name}]")
