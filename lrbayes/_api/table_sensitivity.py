"""`Imputations.sensitivity`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lrbayes._core.arguments import as_labels, check_label
from lrbayes._core.errors import ModelError, listing
from lrbayes._core.progress import Progress
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Label, Seed
from lrbayes._fitting.methods import check_options
from lrbayes._fitting.running import warn_of
from lrbayes._pooling import as_analysis, learned_on, pool_analysis
from lrbayes._pooling.pooled import check_pooling
from lrbayes._posterior.provenance import Provenance
from lrbayes._sensitivity import columns, results
from lrbayes._sensitivity.origins import Origin
from lrbayes._sensitivity.plans import Point, read_plan
from lrbayes._sensitivity.refitting import refitted
from lrbayes._sensitivity.shifting import ShiftedTables
from lrbayes._tables import CompletedTables, Tables

if TYPE_CHECKING:
    from lrbayes._api.sensitivity import Sensitivity


def _data_with_holes(tables: CompletedTables) -> pd.DataFrame:
    """What ``where=`` is evaluated on. Only columns from `assign` need the completed frames."""
    return tables.with_holes([tables.frame(at) for at in range(len(tables))] if tables.derived_names else [])


class TableSensitivity:
    """The part of `Imputations` that departs from the assumptions under which they were drawn."""

    _tables: Tables

    @property
    def _provenance(self) -> Provenance:
        raise NotImplementedError

    def _analysis_or_own(self, analysis: Any, family: object, method: str) -> tuple[Any, object]:
        """The user's analysis and family, or else those that the tables were imputed with."""
        if analysis is not None:
            return analysis, family
        sources = self._provenance.sources
        outcome = sources[0].record.posterior.bound.spec.outcome if sources else None
        if outcome is None:
            raise ModelError(
                f"These tables were imputed without an analysis, so {method} needs one, as in {method}('y ~ x + z'). "
                "After lb.impute(data, analysis='y ~ x + z') it needs none."
            )
        return outcome.formula, outcome.family if family is None else family

    def sensitivity(
        self,
        analysis: str | Callable[[Any], object] | None = None,
        family: object = None,
        *,
        column: object,
        slopes: object = None,
        deltas: object = None,
        factors: object = None,
        where: object = None,
        level: object = None,
        depends_on: object = (),
        weights: Label = None,
        cluster: Label = None,
        strata: Label = None,
        df_complete: float | None = None,
        prob: float = 0.95,
        random_seed: Seed = 0,
        progressbar: bool | None = None,
        **options: object,
    ) -> "Sensitivity":
        """Repeat a pooled analysis as a column's holes depart further and further from their imputations.

        Deltas and factors move these tables' own cells, so delta 0 or factor 1 gives exactly what `pool` does. Values
        stay within their kind's bounds, whole numbers stay whole, and derived columns follow; the result's ``shift``
        tells how far the mean really moved. The whole grid shares its random numbers.

        Parameters
        ----------
        analysis, family : optional
            As for `pool`: by default those that the tables were imputed with.
        column : label, list of labels, or dict
            Whose holes are in doubt. Several move together; a dict gives each a multiple of the grid's value.
        slopes : sequence of float, or dict, optional
            A selection model: each model behind the tables is refitted with `SelfMasking` at each slope. If no grid
            is given, the slopes are -2 to 2.
        deltas : sequence of float, or dict, optional
            Each is added to the imputations, in the column's own units; for a category, to the log odds of `level`,
            or of the higher levels. A dict of two grids makes a map. Its keys are two columns, or those of `where`.
        factors : sequence of float, or dict, optional
            Each multiplies the imputations of a numeric column.
        where : mask of rows, expression or function of the table, or a dict of them, optional
            Only these rows depart. It is evaluated on the data with its holes. A dict gives each grid its rows.
        level : optional
            The level that becomes more or less likely. Of two, the default is the second.
        depends_on : list of labels
            For slopes; see `SelfMasking`.
        weights, cluster, strata, df_complete, prob, progressbar
            As for `pool`.
        random_seed : int or Generator
        **options
            ``cores`` and ``executor``; for slopes also ``draws``, ``tune``, ``chains`` and ``thin``, as for `fit`.

        Returns
        -------
        Sensitivity

        Examples
        --------
        >>> imputations = fit.imputations(5)
        >>> result = imputations.sensitivity("Ozone ~ Wind", column="Ozone", deltas=[0, 10, 20])
        >>> result.table["shift"].round().unique().tolist()
        [0.0, 10.0, 20.0]
        >>> halves = {"early": "Month < 7", "late": "Month >= 7"}
        >>> grids = {"early": [-20, 0, 20], "late": [0, 40]}
        >>> imputations.sensitivity("Ozone ~ Temp", column="Ozone", deltas=grids, where=halves).second
        'delta[late]'
        """
        from lrbayes._api.sensitivity import Sensitivity

        analysis, family = self._analysis_or_own(analysis, family, "sensitivity")
        checked = as_analysis(analysis, family, weights=weights, cluster=cluster, strata=strata)
        tables = self._tables.in_memory("sensitivity")
        check_pooling(len(tables), df_complete, prob)
        check_label("level", level)
        run_options = check_options("gibbs", options)
        seed = as_seed(random_seed)

        frame = _data_with_holes(tables)
        named = as_labels(list(column) if isinstance(column, dict) else column, frame.columns)
        assigned = [label for label in named if label in tables.derived_names and label not in tables.rows]
        if assigned:
            raise ModelError(f"{listing(assigned)} comes from assign, and follows its inputs; name one of those.")
        plan = read_plan(frame, tables.rows, column, where, slopes, deltas, factors)
        for_slopes = [name for name in options if name not in ("cores", "executor")]
        if as_labels(depends_on):
            for_slopes.append("depends_on")
        if for_slopes and plan.parameter != "slope":
            raise ModelError(f"{listing(for_slopes)} goes with slopes=; {plan.parameter}s= refits nothing.")
        tables = results.without_stale_columns(tables, analysis)
        provenance = self._provenance
        origin = Origin.of(provenance.sources, tables) if provenance.sources else None
        targets = columns.targets_of(plan, tables, origin.encoding if origin else None, level)

        tables_at: Callable[[Point], CompletedTables]
        with Progress(progressbar) as progress:
            if plan.parameter == "slope":
                refits = refitted(tables, origin, plan, targets, depends_on, seed, progress, run_options)
                warn_of(refits.doubts)
                tables_at = refits.by_point.__getitem__
            else:
                tables_at = ShiftedTables(tables, origin, plan, targets, np.random.default_rng([seed, 17])).at
            progress.stage("Analysing", len(plan.points))
            unmoved = tables_at(plan.origin)
            # One set of knots and centres serves the whole grid, so that a term means the same along it.
            checked = learned_on(checked, unmoved)
            start = results.imputed_means(unmoved, plan, targets)
            cores = run_options.cores if options.get("cores") else None
            lines: list[pd.DataFrame] = []
            for point in plan.points:
                moved = tables_at(point)
                # What the imputation model lacks is said once.
                imputer = None if lines else provenance.imputer
                pooled = pool_analysis(checked, moved, df_complete, prob, run_options.executor, cores, False, imputer)
                means = results.imputed_means(moved, plan, targets)
                lines.append(results.lines_at(plan, point, pooled, {name: means[name] - start[name] for name in means}))
                progress.tick()

        is_at_random = origin is not None and not origin.sources[0].record.posterior.bound.spec._mechanisms
        return Sensitivity(
            pd.concat(lines, ignore_index=True),
            plan.names[0],
            plan.labels,
            columns.unit_of_plan(plan, targets),
            pooled.notes,
            second=plan.names[1] if len(plan.axes) > 1 else None,
            origin_name="missing at random" if is_at_random else "no departure",
            prob=prob,
        )
