"""The models that `lb.impute` tries on a table. They follow from its shape and its columns alone."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lrbayes._core.arguments import as_labels
from lrbayes._core.errors import DataWarning
from lrbayes._core.progress import Progress
from lrbayes._core.types import Label
from lrbayes._data.codecs import Numbers
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._data.kinds import Continuous, Kind
from lrbayes._data.links import moments
from lrbayes._engines import em, starts
from lrbayes._engines.shards import Shards
from lrbayes._fitting.preparing import PreparedModel, prepare
from lrbayes._models.factor_models import FactorAnalysis, MultivariateNormal
from lrbayes._models.mixtures import DPMixture
from lrbayes._models.specs import Model
from lrbayes._parts.covariance.factors import Factors
from lrbayes._parts.joint import JointModel
from lrbayes._parts.part import Penalty
from lrbayes._parts.rows import Rows


def _in_exact_relations(prepared: PreparedModel) -> set[Label]:
    """The numeric columns that others all but determine linearly, as parts do their total."""
    codecs = [codec for codec in prepared.encoding.codecs if isinstance(codec, Numbers)]
    frame, p = prepared.data.frame.iloc[:: -(-len(prepared.rows) // 2000)], len(codecs)
    if not 2 <= p <= min(60, len(frame) / 3):
        return set()
    values = np.column_stack([codec.codes(frame[codec.label]) for codec in codecs])
    if min(len(np.unique(x[~np.isnan(x)])) for x in values.T) < 2:
        return set()
    centre, spread = np.transpose([moments(x[~np.isnan(x)]) for x in values.T])
    rows = Rows((values - centre) / spread)
    joint = JointModel.of([Factors(n_columns=p, blocks=(tuple(range(p)),))])
    start = starts.guess(joint, rows, np.random.default_rng(0))
    optimum = em.maximize(joint, Shards(joint, rows), start, Penalty(False, len(rows)), em.Stopping(1e-3, 60))
    tight = np.linalg.inv(joint.components(optimum.parameters).matrices()[0]).diagonal() > 2e4
    # With too few rows that have them all, any columns can be fitted exactly.
    convincing = (~np.isnan(values[:, tight])).all(1).sum() > 2 * tight.sum()
    return {codec.label for codec, own in zip(codecs, tight, strict=True) if own and convincing}


def _relinked(kind: Kind, link: str) -> Kind:
    if isinstance(kind, Continuous):
        return Continuous() if link == "linear" else kind
    return replace(kind, link=link) if getattr(kind, "link", None) == "auto" else kind  # type: ignore[call-arg]


def _models(
    n: int, p: int, exact: bool, logs: dict[Label, Kind], linear: dict[Label, Kind]
) -> Iterator[tuple[str, Model, dict[Label, Kind]]]:
    # A row with a hole in a relation may join a small cluster that has not learned it.
    if exact:
        yield "one Gaussian", MultivariateNormal(), {}
        return
    most = int(np.clip(n / 4, 4, 16 if p < 20 else 10))
    if n >= 2 * p and p <= 50:
        yield "clusters", DPMixture(most), {}
    # Each further mixture adds a little, and is worth its time only on a small table.
    if n >= 2 * p and p < 20 and n * p < 20_000:
        # Many small clusters of one shape act as a kernel density estimate.
        yield "clusters of one shape", DPMixture(most + 10, "tied", priors={"concentration": 5.0}), logs
    elif n >= 2 * p and p <= 50 and n * p < 20_000:
        yield "clusters, on log scales", DPMixture(most), logs
    if (2 < p < 20 and 2 * p <= n < 20_000 / p) or (n >= 100 and (n < 2 * p or p > 50)):
        yield "low-rank clusters", DPMixture(most, rank=min(math.ceil(p / 3), 5)), {}
    # A mixture can be one Gaussian, but needs enough rows to find that out.
    nested = n >= 100 and 2 < p < 20 and n * p < 20_000
    if p <= 200 and (n >= p / 4 or p <= 60) and not nested:
        yield "one Gaussian", MultivariateNormal(), {}
    # The loadings' prior shrinks spare factors away, so a generous rank costs nothing but time.
    if p >= 6 and (n < 8 * p or p > 50):
        yield "factors", (factors := FactorAnalysis(int(np.clip(min(p / 2, n / 2), 1, 25)))), {}
        # A few rows say little about a column's shape.
        if n < 2 * p and n < 100:
            yield "factors, on linear scales", factors, linear


def candidates(
    data: IncompleteTable, columns: Mapping[Label, Any], exclude: Any, progress: Progress
) -> dict[str, PreparedModel]:
    """The models to try, by a short description. The first to be bound warns of passed and constant columns."""
    frame = data.frame
    exclude = as_labels(exclude, frame.columns)
    asked = {label: "auto" for label in frame.columns if label not in exclude} | dict(columns)
    base = prepare(FactorAnalysis(1, columns=asked), data, exclude, progress)
    found = {codec.label: codec.kind for codec in base.encoding.codecs if codec.label not in columns}
    exact = _in_exact_relations(base)
    fixed = dict(columns) | {label: _relinked(found[label], "linear") for label in exact if label in found}
    logs = {x: _relinked(kind, "gentle") for x, kind in found.items() if x not in fixed and hasattr(kind, "link")}
    linear = {x: _relinked(kind, "linear") for x, kind in found.items() if x not in fixed}
    models, to_keep = {}, any(frame[label].hasnans for label in exact)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        for name, model, links in _models(len(frame), base.joint.n_columns, to_keep, logs, linear):
            own = replace(model, columns=asked | fixed | links if fixed or links else "auto")
            models[name] = prepare(own, data, exclude, progress)
    return models
