"""Selection models for tables that are already imputed: the models behind them are fitted again at each slope."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lrbayes._core.errors import DataWarning, ModelError
from lrbayes._core.progress import Progress
from lrbayes._core.types import Label
from lrbayes._data.choosing import EXCLUDED
from lrbayes._data.codecs import Levels
from lrbayes._data.groups import GroupColumn
from lrbayes._data.kinds import Censored, Interval, Nominal
from lrbayes._engines.job import Options
from lrbayes._fitting.preparing import PreparedModel, prepare
from lrbayes._models.specs import Model
from lrbayes._posterior.diagnostics import too_few_draws
from lrbayes._posterior.record import FitRecord
from lrbayes._sensitivity.columns import Target
from lrbayes._sensitivity.departures import with_selection
from lrbayes._sensitivity.grids import refits_at
from lrbayes._sensitivity.origins import Origin
from lrbayes._sensitivity.plans import Plan, Point
from lrbayes._tables import Cells, CompletedTables


class Refitted(NamedTuple):
    """The imputations at each point and at the origin, and any doubts about the fits that made them."""

    by_point: dict[Point, CompletedTables]
    doubts: list[str]


def _obstacle(origin: Origin, plan: Plan, label: Label, target: Target) -> str | None:
    """Why a column cannot be self-masked, if it cannot."""
    codec = target.codec
    if codec.label != label:
        return "is one of a category's 0/1 columns"
    if isinstance(codec, GroupColumn):
        return "has one value in each group"
    if label in [response.label for response in origin.encoding.responses]:
        return "is the outcome that the tables were imputed with"
    if isinstance(codec.kind, Censored | Interval):
        return "has limits that already say why its cells are missing"
    if sum(label in axis.doubted.multiples for axis in plan.axes) > 1:
        return "would need a slope for each set of rows"
    return None


def _checked(origin: Origin | None, plan: Plan, targets: Mapping[Label, Target]) -> Origin:
    """Refuse what cannot be refitted."""
    if origin is None or not origin.is_fitted_table:
        reason = "have no fit" if origin is None else "are not of the rows that were fitted"
        raise ModelError(f"slopes= refits the model behind the tables, and these {reason}; give deltas= or factors=.")
    for label, target in targets.items():
        obstacle = _obstacle(origin, plan, label, target)
        if obstacle is not None:
            raise ModelError(f"slopes= cannot be used for {label!r}, which {obstacle}; give deltas= instead.")
    return origin


def _as_modelled(model: Model, record: FitRecord, target: Target) -> Model:
    """The model with a category among its latent columns, where a mechanism can read it."""
    label = target.codec.label
    if not isinstance(target.codec, Levels):
        return model
    if isinstance(model.columns, Mapping):
        kinds = dict(model.columns)
    else:
        kinds = dict.fromkeys(record.posterior.encoding.spans, model.columns) if model.columns else {}
    kinds[label] = target.codec.kind if target.level is None else Nominal()
    covariates = [other for other in model._covariates if other != label]
    return replace(model, columns=kinds, covariates=covariates or None)


def _prepared(
    record: FitRecord, plan: Plan, targets: Mapping[Label, Target], depends_on: object, progress: Progress
) -> PreparedModel:
    """A fit's model with the columns self-masked, on the fit's own table."""
    model = record.posterior.bound.spec
    for label, target in targets.items():
        level = None
        if isinstance(target.codec, Levels) and target.level is not None:
            level = target.codec.levels[target.level]
        model = with_selection(_as_modelled(model, record, target), [label], depends_on, level)
    data = replace(record.data, subgroups={label: plan.rows_of(label) for label in targets})
    excluded = [label for label, reason in record.posterior.encoding.passed if reason == EXCLUDED]
    with warnings.catch_warnings():
        # The first fit gave these.
        warnings.simplefilter("ignore", DataWarning)
        return prepare(model, data, excluded, progress)


def _slopes(plan: Plan, point: Point) -> dict[Label, float]:
    """Each column's slope at a point."""
    slopes: dict[Label, float] = {}
    for axis, value in zip(plan.axes, point, strict=True):
        slopes |= axis.doubted.at(value)
    return slopes


def refitted(
    tables: CompletedTables,
    origin: Origin | None,
    plan: Plan,
    targets: Mapping[Label, Target],
    depends_on: object,
    seed: int,
    progress: Progress,
    options: Options,
) -> Refitted:
    """Each model gives as large a share of the tables as it gave before."""
    origin = _checked(origin, plan, targets)
    points = list(dict.fromkeys([plan.origin, *plan.points]))
    slopes = [_slopes(plan, point) for point in points]
    cells: dict[Point, list[Cells]] = {point: [] for point in points}
    doubts = []
    for at, (source, count) in enumerate(zip(origin.sources, origin.shares_of(len(tables)), strict=True)):
        if not count:
            continue
        prepared = _prepared(source.record, plan, targets, depends_on, progress)
        refits = refits_at(prepared, slopes, count, seed + 2 * at, progress, options)
        for point, refit in zip(points, refits, strict=True):
            cells[point] += [refit.tables.cells[table] for table in range(count)]
        sizes = np.nan_to_num([refit.least_ess for refit in refits])
        worst = ", ".join(f"{value:g}" for value in points[sizes.argmin()])
        doubts += too_few_draws(sizes.min(), count, f"The fit of {source.name} at slope {worst}")
    return Refitted({point: replace(tables, cells=own) for point, own in cells.items()}, doubts)
