"""`lb.fit`: from a model and a table to a `Fit`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lrbayes._core.arguments import suggestion
from lrbayes._core.errors import (
    ConvergenceWarning,
    ModelError,
    check_choice,
    check_integer,
    check_number,
    listing,
    warn,
)
from lrbayes._core.parallel import available_cores, one_blas_thread
from lrbayes._core.progress import Progress
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Label, Seed
from lrbayes._data.containers import as_table, is_dask
from lrbayes._data.dtypes import dtypes_for_declared_levels
from lrbayes._data.dummies import warn_of_dummies
from lrbayes._data.encoding import void_cells
from lrbayes._models.specs import Model
from lrbayes.inference import _budget, _drivers, _nuts, _selection
from lrbayes.inference._drivers import Job, Run
from lrbayes.inference._joint import Joint
from lrbayes.inference._rows import Rows
from lrbayes.models._design import Design, bind
from lrbayes.results._diagnostics import diagnose
from lrbayes.results._doubts import shape_doubts
from lrbayes.results._fit import Fit
from lrbayes.results._likelihood import log_jacobian
from lrbayes.results._posterior import Posterior, Subject

_CHOICES = {"nuts_sampler": ("nutpie", "pymc", "numpyro", "blackjax"), "backend": ("numba", "jax")}
_COMMON_OPTIONS = ("draws", "tune", "chains", "cores", "executor")
_EM_OPTIONS = ("restarts", "tolerance", "max_iterations")
_METHODS: dict[str, tuple[Callable[[Job], Run], tuple[str, ...]]] = {
    "gibbs": (_drivers.gibbs, ("thin",)),
    "nuts": (_nuts.nuts, ("nuts_sampler", "backend", "target_accept")),
    "bootstrap": (_drivers.bootstrap, _EM_OPTIONS),
    "em": (_drivers.em, _EM_OPTIONS),
    "map": (_drivers.map_, _EM_OPTIONS),
}


class Problem(NamedTuple):
    """A model bound to a table, with the table encoded."""

    design: Design
    subject: Subject
    rows: Rows
    log_jacobian: float = 0.0
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design, subject: Subject, notes: tuple[str, ...] = ()) -> "Problem":
        encoded = subject.encode(design)
        return cls(design, subject, encoded.rows, float(log_jacobian(design, encoded).sum()), notes)

    def with_layout(self, note: str | None = None, **changes: Any) -> "Problem":
        design = replace(self.design, layout=replace(self.design.layout, **changes))
        return self._replace(design=design, notes=(*self.notes, note) if note else self.notes)


def as_subject(data: Any, not_applicable: Any) -> Subject:
    table = as_table(data)
    return Subject(table, void_cells(table.frame, not_applicable))


@one_blas_thread
def prepare(
    model: Model, subject: Subject, exclude: Any, progress: Progress, first_levels: Mapping[Label, Any] | None = None
) -> Problem:
    """Bind the model to the table, and choose the rank if it is open."""
    design = bind(model, subject.table, exclude, subject.void, first_levels)
    warn_of_dummies(subject.table.frame, design.encoding.spans)
    subject.table.wider = dtypes_for_declared_levels(design.encoding, subject.table.frame)
    passed = [label for label, reason in design.encoding.passed if reason != "excluded"]
    notes = (f"Passed through untouched: {listing(passed)}.",) if passed else ()
    return with_rank(Problem.of(design, subject, notes), progress)


@one_blas_thread
def with_rank(problem: Problem, progress: Progress) -> Problem:
    design = problem.design
    _budget.check_memory(design.layout, 1)
    if getattr(design.model, "rank", None) != "auto":
        return problem
    progress.stage("Choosing the rank")
    rank, scores = _selection.choose_rank(design.layout, problem.rows, progress.tick)
    tried = ", ".join(f"{one}: {score - scores[rank]:+.3f}" for one, score in scores.items())
    note = f"Chose rank {rank} by held-out log density (per row and against the choice, {tried})."
    return problem.with_layout(note if scores else "Chose rank 1.", rank=rank)


def _for_point_estimate(problem: Problem, method: str, seed: int, progress: Progress) -> Problem:
    design = problem.design
    if free := design.layout.categorical:
        labels = dict.fromkeys(design.encoding.owners[bounded.column].label for bounded in free)
        raise ModelError(
            f"method={method!r} cannot fit the binary, ordinal or nominal columns {listing(labels)}. "
            "Use method='gibbs', or leave them out with exclude=."
        )
    if not design.layout.stick_breaking:
        return problem
    progress.stage("Choosing the number of clusters")
    k = _selection.choose_clusters(design.layout, problem.rows, np.random.default_rng([seed, 6]), progress.tick)
    note = f"A point estimate cannot average over the number of clusters; BIC chose {k}."
    note += " That is the truncation: raise max_clusters." * (k == design.layout.n_clusters)
    return problem.with_layout(
        note, n_clusters=k, stick_breaking=False, n_mask_rates=design.layout.n_mask_rates * (k > 1)
    )


@one_blas_thread
def solve(problem: Problem, method: str, seed: int, progress: Progress, **options: Any) -> tuple[Fit, list[str]]:
    """Run a method with the options of a `Job`. Return the fit, and the doubts that deserve a warning."""
    if method not in ("gibbs", "nuts"):
        problem = _for_point_estimate(problem, method, seed, progress)
    job = Job(Joint(problem.design.layout), problem.rows, seed, progress, **options)
    run = _METHODS[method][0](job)
    if run.objective is not None:
        run.objective = run.objective + problem.log_jacobian
    diagnostics, doubts = diagnose(problem.design, run, method, job.n_rows, problem.notes)
    schedule = {"n_rows": job.n_rows, "tune": run.tune, "thin": run.thin}
    return Fit(Posterior(problem.design, run.draws, seed), problem.subject, method, diagnostics, schedule), doubts


def check_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """Validate a method's options, and return those that were given."""
    check_choice("method", method, _METHODS)
    given = {name: value for name, value in options.items() if value is not None}
    own = _METHODS[method][1]
    if foreign := [name for name in given if name not in (*_COMMON_OPTIONS, *own)]:
        raise ModelError(
            f"method={method!r} does not take {listing(foreign)}; its own options are {listing(own)}."
            + suggestion(foreign[0], [*_COMMON_OPTIONS, "random_seed", "progressbar", "exclude", *own])
        )
    for name, value in given.items():
        if name in ("tolerance", "target_accept"):
            check_number(name, value, above=0, below=1)
        elif name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        elif name != "executor":
            check_integer(name, value, least=0 if name == "tune" else 1)
    return {"cores": available_cores()} | given


def fit(
    model: Model,
    data: Any,
    method: str = "gibbs",
    *,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool | None = None,
    exclude: Any = (),
    executor: Any = None,
    not_applicable: Any = None,
    **options: Any,
) -> Fit:
    """Fit a model to a table with missing cells.

    Parameters
    ----------
    model : Model
    data : table of shape (rows, columns)
        A pandas or polars frame, a 2-D array, masked array or DataArray, or a dict of frames joined on
        their index. It is never changed. A Dask DataFrame of numeric columns stays on its workers.
    method : {"gibbs", "nuts", "bootstrap", "em", "map"}
        Data augmentation; NUTS on the PyMC graph; EM on resamples of the rows; maximum likelihood; or the
        posterior mode. The first three give proper imputations.
    draws : int, optional
        Draws kept per chain, or resamples (200). By default Gibbs keeps 500, and runs longer with thinning
        until the chains have mixed or about a minute's work is spent. A number fixes the length.
    tune, chains : int, optional
        Sweeps discarded per chain (150 to 300; NUTS 1,000), and chains (4).
    cores : int, optional
        By default all. Results do not depend on it.
    random_seed : int or Generator, optional
    progressbar : bool, optional
        By default, shown in terminals and notebooks.
    exclude : label or list of labels
        Columns to pass through untouched.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the chains or resamples, with the same results; or holds a Dask DataFrame's partitions.
    not_applicable : boolean frame or dict, optional
        Empty cells that must stay empty. A dict maps a column to a mask of rows, or to a function of the
        table that gives one.
    **options
        Gibbs: ``thin``. NUTS: ``nuts_sampler`` (nutpie if installed), ``backend`` ("numba" or "jax"),
        ``target_accept``. EM, MAP and bootstrap: ``restarts``, ``tolerance`` (gain in log likelihood
        per row), ``max_iterations``.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        For each doubt about the fit.

    Examples
    --------
    >>> fit = lb.fit(lb.FactorAnalysis(rank=2), lb.datasets.airquality(), random_seed=1)
    >>> fit.diagnostics.converged
    True
    """
    options |= {"draws": draws, "tune": tune, "chains": chains, "cores": cores, "executor": executor}
    options, seed = check_options(method, options), as_seed(random_seed)
    with Progress(progressbar) as progress:
        if is_dask(data):
            from lrbayes._dask.fitting import fit_partitions

            result, doubts = fit_partitions(model, data, method, seed, progress, exclude, not_applicable, **options)
        else:
            problem = prepare(model, as_subject(data, not_applicable), exclude, progress)
            result, doubts = solve(problem, method, seed, progress, **options)
            misfits = shape_doubts(result._posterior, problem.rows)
            result.diagnostics.messages.extend(misfits)
            doubts += misfits
    for doubt in doubts:
        warn(doubt, ConvergenceWarning)
    return result


def build_graph(model: Model, data: Any, missing: str, exclude: Any, not_applicable: Any) -> Any:
    check_choice("missing", missing, ("latent", "marginal"))
    problem = prepare(model, as_subject(data, not_applicable), exclude, Progress(False))
    from lrbayes.models import _graph

    index = problem.subject.table.frame.index
    labels = index if index.is_unique and index.nlevels == 1 else None
    return _graph.build(problem.design.layout, problem.rows, missing == "latent", problem.design, labels)
