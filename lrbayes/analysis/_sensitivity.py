"""How far a conclusion rests on "missing at random"."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.arguments import check_label
from lrbayes._core.display import Displayed
from lrbayes._core.errors import (
    ConvergenceWarning,
    ModelError,
    check_choice,
    check_integer,
    check_number,
    listing,
    warn,
)
from lrbayes._core.parallel import run_all
from lrbayes._core.progress import Progress
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Array, Label, Seed
from lrbayes._data.codecs import Levels
from lrbayes._data.containers import as_labels, require_columns
from lrbayes._data.encoding import row_mask
from lrbayes._fitting import Problem, as_subject, check_options, prepare, solve
from lrbayes._models.mechanisms import SelfMasking
from lrbayes._models.specs import Model
from lrbayes._pooling import as_analysis, learned_on
from lrbayes.analysis._imputations import Imputations, from_fit
from lrbayes.inference._budget import sweep_cost
from lrbayes.models._design import mask_values, ordered_codec
from lrbayes.results._cells import Shift, shifts_latent
from lrbayes.results._doubts import too_few_draws
from lrbayes.results._fit import Fit


class Sensitivity(Displayed):
    """A pooled analysis along a grid of departures from "missing at random".

    Attributes
    ----------
    table : DataFrame of shape (grid values * terms, ...)
        ``term``, ``slope`` or ``delta``, and the columns of `Pooled.table`. ``shift`` is how far the mean of
        the imputed values moves from where it is at zero, in the column's units. For slopes,
        ``odds_ratio`` is how much one standard deviation more multiplies the odds of being missing.
    parameter : {"slope", "delta"}
    columns : list of labels
    unit : str
        What one step of the grid means, in words. A delta is in the column's own units, or in latent standard
        deviations if the column is a count or a category.

    Examples
    --------
    >>> data = lb.datasets.airquality()
    >>> result = lb.sensitivity(lb.PPCA(2), data, "Ozone ~ Wind", column="Ozone", deltas=[0, 20], random_seed=1)
    >>> result.table.shape
    (4, 13)
    """

    def __init__(
        self, table: pd.DataFrame, parameter: str, columns: list[Label], unit: str = "", notes: Sequence[str] = ()
    ) -> None:
        self._notes = notes
        self.table = table
        self.parameter = parameter
        self.columns = columns
        self.unit = unit or _unit(parameter, dict.fromkeys(columns, 1.0), [])

    @property
    def terms(self) -> list[Any]:
        return list(dict.fromkeys(self.table["term"]))

    def _curve(self, term: Any) -> pd.DataFrame:
        check_label("term", term)
        if term not in self.terms:
            raise ModelError(f"There is no term {term!r}; the terms are {listing(self.terms, 20)}.")
        return self.table[[one == term for one in self.table["term"]]].sort_values(self.parameter)

    def tipping_point(self, term: Any, null: float = 0.0, criterion: str = "interval") -> float | None:
        """The smallest departure at which the conclusion about a term changes, or None if the grid holds none.

        The conclusion at the grid value nearest zero is the reference. The point is interpolated between
        grid values.

        Parameters
        ----------
        term : label
        null : float
            The value that the term is compared with.
        criterion : {"interval", "sign"}
            The conclusion is whether the interval is above, around or below `null`; or on which side the estimate is.

        Examples
        --------
        >>> data = lb.datasets.airquality()
        >>> result = lb.sensitivity(lb.PPCA(2), data, "Ozone ~ Wind", column="Ozone", deltas=[0, 20], random_seed=1)
        >>> result.tipping_point("Wind") is None
        True
        """
        check_number("null", null)
        check_choice("criterion", criterion, ("interval", "sign"))
        curve, crossings = self._curve(term), []
        grid = curve[self.parameter].to_numpy()
        for name in ("lower", "upper") if criterion == "interval" else ("estimate",):
            gap = curve[name].to_numpy() - null
            at = np.flatnonzero((gap[1:] > 0) != (gap[:-1] > 0))
            crossings += list(grid[at] + np.diff(grid)[at] * gap[at] / (gap[at] - gap[at + 1]))
        origin = grid[np.abs(grid).argmin()]
        return float(min(crossings, key=lambda value: abs(value - origin))) if crossings else None

    def plot(self, term: Any = None, ax: Any = None, null: float = 0.0) -> Any:
        """Draw a term's estimate and interval along the grid; see `lb.plots.sensitivity`.

        Examples
        --------
        >>> data = lb.datasets.airquality()
        >>> result = lb.sensitivity(lb.PPCA(2), data, "Ozone ~ Wind", column="Ozone", deltas=[0, 20], random_seed=1)
        >>> ax = result.plot("Wind")
        """
        from lrbayes import plots

        return plots.sensitivity(self, term, ax=ax, null=null)

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        grid = self.table[self.parameter]
        lines = [f"The {self.parameter} is in {self.unit}.", *self._notes]
        for term in self.terms[:20]:
            point = self.tipping_point(term)
            verdict = "the grid holds no tipping point" if point is None else f"tips at {self.parameter} {point:.3g}"
            lines.append(f"{term}: {verdict}.")
        shown = self.table.drop(columns=["statistic", "df", "riv", "fmi", "mc_error"]).set_index(
            ["term", self.parameter]
        )
        return (
            f"Sensitivity to {listing(self.columns)}, {self.parameter} from {grid.min():g} to {grid.max():g}",
            lines,
            shown,
        )


def _unit(parameter: str, multiples: Mapping[Label, float], latent: Collection[Label]) -> str:
    """The unit of the grid, in words. `latent` are the columns whose deltas act on their latent values."""
    names = defaultdict(list)
    for label, multiple in multiples.items():
        if parameter == "slope":
            unit = "log odds of a hole per standard deviation"
        else:
            unit = "latent standard deviations" if label in latent else "the units"
        names[unit].append(listing([label]) if multiple == 1 else f"{listing([label])} (times {multiple:g})")
    return " and ".join(f"{unit} of {', '.join(own)}" for unit, own in names.items())


def _grid(slopes: Any, deltas: Any) -> tuple[str, list[float]]:
    if slopes is not None and deltas is not None:
        raise ModelError("Give slopes= (a selection model) or deltas= (a pattern mixture), not both.")
    name, given = (
        ("delta", deltas) if deltas is not None else ("slope", np.linspace(-2, 2, 9) if slopes is None else slopes)
    )
    values: Any = as_labels(given)
    for value in values or [None]:
        check_number(f"Each {name}", value)
    return name, sorted({float(value) for value in values})


def _with_selection(model: Model, labels: list[Label], depends_on: Any, level: Any) -> Model:
    """The model with these columns self-masked last, in place of any mechanism that it had for them."""
    kept = []
    for one in model._mechanisms:
        if not isinstance(one, SelfMasking):
            kept.append(one)
        elif rest := [label for label in one.columns if label not in labels]:
            kept.append(replace(one, columns=rest))
    return replace(model, missingness=[*kept, SelfMasking(labels, 0.0, depends_on=depends_on, level=level)])


def _refit(
    problem: Problem, slopes: list[float], seed: int, options: dict[str, Any], m: int, tick: Any = None
) -> Imputations:
    masks = problem.design.layout.self_masks
    fixed = tuple(replace(mask, slope_mu=slope) for mask, slope in zip(masks[-len(slopes) :], slopes, strict=True))
    problem = problem.with_layout(self_masks=masks[: -len(slopes)] + fixed)
    starts = [
        start | {"mask_slope": np.append(start["mask_slope"][: -len(slopes)], slopes)} for start in options["starts"]
    ]
    fit = solve(problem, "gibbs", seed, Progress(False, tick), **(options | {"starts": starts}))[0]
    return from_fit(fit, problem.subject, m, seed, {})


def _selection_grid(
    problem: Problem, grid: list[list[float]], m: int, seed: int, progress: Progress, options: dict[str, Any]
) -> list[Imputations]:
    """Refit at each slope, from the end of a run at zero and with the same random numbers."""
    short = {"chains": 2, "draws": max(150, 5 * m), "tune": 150} | options
    cores, executor = short.pop("cores"), short.pop("executor", None)
    posterior = solve(problem, "gibbs", seed, progress, cores=cores, **(short | {"draws": 1, "thin": 1}))[0]._posterior
    blank = posterior.joint.blank()
    short["starts"] = [{name: posterior.at(chain)[name] for name in blank} for chain in range(short["chains"])]
    progress.stage(
        "Refitting along the grid",
        len(grid) * short["chains"] * (short["tune"] + short["draws"] * short.get("thin", 1)),
    )
    threads = cores if sweep_cost(problem.design.layout, problem.rows, len(problem.rows)).parallel else 1
    return run_all(_refit, [(problem, slopes, seed + 1, short, m) for slopes in grid], threads, executor, progress)


def _imputed_mean(imputations: Imputations, fit: Fit, label: Label, rows: Array) -> float:
    store = imputations._tables.in_memory("A sensitivity analysis")
    codec, inside = fit._posterior.encoding.by_label[label], rows[store.rows[label]]
    values = np.concatenate([cells[label][inside] for cells in store.cells])
    return float(np.mean(mask_values(codec, codec.codes(pd.Series(values))) if isinstance(codec, Levels) else values))


def sensitivity(
    model: Model,
    data: Any,
    analysis: Any,
    *,
    column: Any,
    slopes: Any = None,
    deltas: Any = None,
    where: Any = None,
    m: int = 20,
    random_seed: Seed = None,
    family: Any = None,
    level: Any = None,
    depends_on: Any = (),
    exclude: Any = (),
    not_applicable: Any = None,
    progressbar: bool | None = None,
    **options: Any,
) -> Sensitivity:
    """Repeat a pooled analysis as a column's holes are taken to be more and more informative.

    The whole grid shares its random numbers, so curves are smooth, and delta 0 is exactly what `fit`,
    `Fit.imputations` and `Imputations.pool` give with the same seed.

    Parameters
    ----------
    model : Model
    data : table of shape (rows, columns)
    analysis, family
        As for `Imputations.pool`.
    column : label, list of labels, or dict
        Whose holes are in doubt. Several move together; a dict gives each a multiple of the grid's value.
    slopes : sequence of float, optional
        A selection model: `SelfMasking` is refitted with each slope fixed. The default is -2 to 2.
    deltas : sequence of float, optional
        A pattern mixture: each is added to the column's imputations, in its own units and regardless of
        its bounds. For a count or a category it is added to the latent value, in standard deviations.
        The result's ``unit`` says which.
    where : mask of rows, expression or function of the table, optional
        Only these rows depart from "missing at random".
    m : int
    random_seed : int or Generator, optional
    level : optional
        For a column with unordered levels, the one that becomes more or less likely.
    depends_on : list of labels
        See `SelfMasking`.
    exclude, not_applicable, progressbar, **options
        As for `fit` by Gibbs: ``draws``, ``tune``, ``chains``, ``thin``, ``cores``, ``executor``.

    Returns
    -------
    Sensitivity

    Examples
    --------
    >>> data = lb.datasets.airquality()
    >>> result = lb.sensitivity(lb.PPCA(2), data, "Ozone ~ 1", column="Ozone", slopes=[0, 1], random_seed=1)
    >>> result.table["odds_ratio"].round(2).tolist()
    [1.0, 2.72]
    """
    (name, grid), analysis, seed = _grid(slopes, deltas), as_analysis(analysis, family), as_seed(random_seed)
    check_integer("m", m, least=2)
    check_label("level", level)
    options, subject = check_options("gibbs", options), as_subject(data, not_applicable)
    frame = subject.table.frame
    multiples = dict(column) if isinstance(column, Mapping) else dict.fromkeys(as_labels(column, frame.columns), 1.0)
    require_columns(labels := list(multiples) or [None], frame.columns, "column")
    rows = np.ones(len(frame), bool) if where is None else row_mask(frame, where, "where")
    for label, multiple in multiples.items():
        check_number(f"The multiple for {label!r}", multiple)
        if not (frame[label].isna().to_numpy() & rows & ~subject.void.get(label, np.False_)).any():
            raise ModelError(f"Column {label!r} has no missing cell{' in these rows' * (where is not None)} to vary.")
    if name == "slope" and isinstance(model, Model):
        model = _with_selection(model, labels, depends_on, level)
        subject = replace(subject, subgroups=dict.fromkeys(labels, rows))
    values = [0.0, *(value for value in grid if value)]
    with Progress(progressbar) as progress:
        problem = prepare(model, subject, exclude, progress, dict.fromkeys(labels, level))
        for label in labels:
            ordered_codec(problem.design.encoding, label, level, "column")
        if name == "slope":
            each = [[value * multiple for multiple in multiples.values()] for value in values]
            found = _selection_grid(problem, each, m, seed, progress, options)
            fits: list[Any] = [one.fit for one in found]
            # Chains that are too short to have an ESS count as having none.
            sizes = np.nan_to_num([one.diagnostics.min_ess for one in fits])
            fit = fits[sizes.argmin()]
            doubts = too_few_draws(sizes.min(), m, f"The fit at slope {values[sizes.argmin()]:g}")
        else:
            fit, doubts = solve(problem, "gibbs", seed, progress, **options)
            doubts += too_few_draws(fit.diagnostics.min_ess, m)
            shifts = [{x: Shift(value * multiple, rows) for x, multiple in multiples.items()} for value in values]
            found = [from_fit(fit, subject, m, seed, own) for own in shifts]
        progress.stage("Analysing", len(grid))
        # One set of knots and centres serves the whole grid, so that a term means the same along it.
        analysis = learned_on(analysis, found[0]._tables)
        tables = []
        for value in grid:
            imputations = found[values.index(value)]
            pooled = imputations.pool(analysis, executor=options.get("executor"))
            table = pooled.table.reset_index()
            table.insert(1, name, value)
            if name == "slope":
                table["odds_ratio"] = np.exp(value)
            for label in labels:
                moved = _imputed_mean(imputations, fit, label, rows) - _imputed_mean(found[0], fit, label, rows)
                table["shift" if len(labels) == 1 else f"shift[{label}]"] = moved
            tables.append(table)
            progress.tick()
    for doubt in doubts:
        warn(doubt, ConvergenceWarning)
    latent = [label for label in labels if shifts_latent(problem.design.encoding.by_label[label])]
    unit = _unit(name, multiples, latent)
    return Sensitivity(pd.concat(tables, ignore_index=True), name, labels, unit, pooled.notes)
