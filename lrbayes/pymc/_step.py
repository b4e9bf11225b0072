"""The table's sweep as a PyMC step method."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import BlockedStep, StepMethodState

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Rng, Tensor
from lrbayes._parts.part import Variables
from lrbayes._parts.roles import SharedFactors
from lrbayes.pymc._completing import AddedTable
from lrbayes.pymc._likelihood import HoleJudge, UserDensity
from lrbayes.pymc._sweep import TableState, TableSweep

_TRIES_TO_START = 200


def graph_values(table: AddedTable, state: TableState, rng: Rng) -> Variables:
    """The table's variables at a state, by their names in the user's model.

    PyMC's predictive sampling needs every free one, or it draws the holes from the prior.
    """
    model = table.columns.bound.joint
    completed = state.completed
    values = model.to_variables(state.parameters)
    for part in model.parts:
        values |= part.graph_point(state.parameters[part])
    values["x_missing"] = completed.latent[table.free]
    covariance = model.covariance
    if "scores" in table.free_names and isinstance(covariance, SharedFactors):
        normals = rng.standard_normal((len(table.rows), model.rank))
        values["scores"] = covariance.scores(
            state.parameters[covariance], completed.residuals, completed.labels, normals
        )
    if table.rows.covariates is not None and completed.covariates is not None:
        for at, missing in enumerate(np.isnan(table.rows.covariates).T):
            values[f"category_{at}"] = completed.covariates[missing, at].astype(np.int64)
    lacking = [name for name in table.free_names if name not in values]
    if lacking:
        raise ModelError(f"lb.pymc.sample cannot draw a table's {lacking[0]}; use pm.sample on this model.")
    names = [name for name in (*table.free_names, *table.other_names) if name in values]
    return {table.named(name): np.asarray(values[name]) for name in names}


class TableGibbs(BlockedStep):
    """Draws one table's parameters and holes, given the user's parameters. It keeps the latent table itself."""

    name = "table_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"hole_acceptance": (float, [])}
    _state_class = StepMethodState

    def __init__(
        self, variables: Sequence[Tensor], table: AddedTable, sweep: TableSweep, density: UserDensity, n_tune: int
    ) -> None:
        self.vars = list(variables)
        self.var_names = [variable.name for variable in variables]
        self.table = table
        self.sweep = sweep
        self.density = density
        self.n_tune = n_tune
        self.rng = np.random.default_rng(0)
        self.state: TableState | None = None

    def __new__(cls, *arguments: Any) -> "TableGibbs":
        # PyMC's own needs a model in context, and would pickle it for each process.
        step = object.__new__(cls)
        step.stats_dtypes = [{"hole_acceptance": float}]
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def set_rng(self, rng: Any) -> None:
        """PyMC 5 calls this at the start of each chain."""
        self.rng = np.random.default_rng(rng)
        self.state = None

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6 calls this in its place."""
        self.set_rng(rng)

    def _judge(self, state: TableState, point: Variables) -> HoleJudge:
        return HoleJudge(self.density, point, self.sweep.hole_values(state.parameters, state.completed))

    def _start(self, point: Variables) -> TableState:
        """A state whose holes the user's density allows."""
        state = self.sweep.start(self.rng)
        for _ in range(_TRIES_TO_START):
            judge = self._judge(state, point)
            if judge.is_possible:
                return state
            state, _ = self.sweep.draw_rows(state, judge, False, self.rng)
        raise ModelError(
            f"No values were found for the holes of {self.table.name!r} at which your likelihood is finite. "
            "Declare the columns' ranges, as with columns={'x': lb.Positive()}, or give initvals=."
        )

    def step(self, point: Variables) -> tuple[Variables, list[dict[str, Any]]]:
        """One sweep."""
        state = self.sweep.draw_parameters(self.state or self._start(point), self.rng)
        judge = self._judge(state, point)
        self.state, acceptance = self.sweep.draw_rows(state, judge, state.iteration <= self.n_tune, self.rng)
        drawn = graph_values(self.table, self.state, self.rng) | {self.table.named("holes"): judge.holes}
        return point | drawn, [{"hole_acceptance": acceptance}]
