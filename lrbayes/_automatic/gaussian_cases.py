"""Tables on which a mixture goes wrong in a way that hiding observed cells cannot show. One Gaussian serves them."""

import numpy as np
import pandas as pd

from lrbayes._core.types import Label, Mask, Matrix
from lrbayes._data.codecs import Numbers
from lrbayes._data.links import moments
from lrbayes._engines import em, starts
from lrbayes._engines.shards import Shards
from lrbayes._fitting.preparing import PreparedModel
from lrbayes._parts.covariance.factors import Factors
from lrbayes._parts.joint import JointModel
from lrbayes._parts.part import Penalty
from lrbayes._parts.rows import Rows

_MOST_ROWS = 2000
_MOST_COLUMNS = 60
_LEAST_PRECISION = 2e4  # of a column given the others, in its own standard deviations

_EDGE = 0.02  # the share of a column's observed cells that counts as the edge of where it is observed
_FEWEST_HOLES_BEYOND = 20
_HOLES_PER_OBSERVED = 20


def _spacing(prepared: PreparedModel) -> int:
    """That of the rows in the sample on which these cases are judged."""
    return -(-len(prepared.rows) // _MOST_ROWS)


def _sample(prepared: PreparedModel) -> pd.DataFrame:
    return prepared.data.frame.iloc[:: _spacing(prepared)]


def _numeric_columns(prepared: PreparedModel) -> tuple[list[Label], Matrix]:
    """The labels of the modelled numeric columns, and their values in a sample of the rows (n, p)."""
    codecs = [codec for codec in prepared.encoding.codecs if isinstance(codec, Numbers) and codec.cuts]
    frame = _sample(prepared)
    values = np.array([codec.codes(frame[codec.label]) for codec in codecs]).reshape(len(codecs), len(frame))
    return [codec.label for codec in codecs], values.T


def in_tight_relations(prepared: PreparedModel) -> list[Label]:
    """The numeric columns that others all but determine linearly. A small cluster would not learn that."""
    labels, values = _numeric_columns(prepared)
    n, p = values.shape
    observed = [column[~np.isnan(column)] for column in values.T]
    if not 2 <= p <= min(_MOST_COLUMNS, n / 3) or min(len(np.unique(column)) for column in observed) < 2:
        return []
    centre, spread = np.transpose([moments(column) for column in observed])
    rows = Rows(np.ascontiguousarray((values - centre) / spread))
    joint = JointModel.of([Factors(n_columns=p, blocks=(tuple(range(p)),))])
    start = starts.guess(joint, rows, np.random.default_rng(0))
    optimum = em.maximize(joint, Shards(joint, rows), start, Penalty(False, n), em.Stopping(1e-3, 60))
    is_tight = np.linalg.inv(joint.components(optimum.parameters).matrices()[0]).diagonal() > _LEAST_PRECISION
    # With too few rows that have them all, any columns can be fitted exactly.
    if (~np.isnan(values[:, is_tight])).all(1).sum() <= 2 * is_tight.sum():
        return []
    return [label for label, own in zip(labels, is_tight, strict=True) if own]


def _holes_lie_beyond(is_hole: Mask, is_observed: Mask, others: Matrix) -> bool:
    """Whether, at an end of one of the `others` (n, p), many cells of a column are holes and hardly any observed."""
    if is_hole.sum() < _FEWEST_HOLES_BEYOND or not is_observed.any():
        return False
    n_at_edge = max(1, round(_EDGE * is_observed.sum()))
    odds = is_hole.sum() / is_observed.sum()
    least = max(_FEWEST_HOLES_BEYOND, n_at_edge * max(_HOLES_PER_OBSERVED, 15 * odds))
    for signed in (others, -others):
        edges = np.sort(signed[is_observed], axis=0)[n_at_edge - 1]
        if (signed[is_hole] < edges).sum(0).max(initial=0) >= least:
            return True
    return False


def order_along_trend(prepared: PreparedModel, label: Label) -> list[object] | None:
    """A category's levels in order of their mean of a numeric column, if that has most of its variance between them."""
    labels, values = _numeric_columns(prepared)
    ranks = pd.DataFrame(values[:, [own != label for own in labels]]).rank()
    column = _sample(prepared)[label].astype(object).to_numpy()
    by_level = ranks.groupby(column, sort=False)
    between = by_level.transform("mean").var() / ranks[pd.notna(column)].var()
    if not between.max() > 0.5:
        return None
    means = by_level.mean()[between.idxmax()].dropna().sort_values()
    return list(means.index) if len(means) == prepared.data.frame[label].nunique() else None


def extrapolated(prepared: PreparedModel) -> list[Label]:
    """The columns with many holes among rows of a sort in which they are hardly ever observed.

    A cluster of such rows has nothing to learn the column from, while a regression carries on its trend.
    """
    _, values = _numeric_columns(prepared)
    every = _spacing(prepared)
    found = []
    for label in prepared.encoding.drawn if values.shape[1] <= _MOST_COLUMNS else ():
        is_observed = prepared.data.frame[label].notna().to_numpy()[::every]
        is_hole = ~is_observed & prepared.data.applies(label)[::every]
        if _holes_lie_beyond(is_hole, is_observed, values):
            found.append(label)
    return found
