"""The pieces of `lb.pymc.sample`: NUTS's mass matrix, the decoding of holes, and the moves of further parts."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lrbayes as lb
from lrbayes._graph.labelled import LatentTable
from lrbayes._parts.joint import JointModel
from lrbayes._parts.roles import Refreshing
from lrbayes.pymc._completing import tables_of
from lrbayes.pymc._mass import ConditionalMass, Window
from lrbayes.pymc._sweep import TableSweep


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 6), st.integers(0, 1000))
def test_the_mass_matrix_learns_a_gaussian_and_its_momenta_match_its_energy(size, seed):
    rng = np.random.default_rng(seed)
    root = 10 ** rng.uniform(-3, 3, (size, 1)) * (np.eye(size) + np.tril(rng.normal(size=(size, size)), -1))
    mass = ConditionalMass(size, 1000, "float64")
    for normal in rng.standard_normal((1000, size)):
        mass.update(root @ normal, -np.linalg.solve(root.T, normal), True)
    # Gradients cancel the sampling error of Gaussian draws, so that only the ridge is left.
    whitened = np.linalg.solve(root, [mass.velocity(momentum) for momentum in np.eye(size)])
    whitened = np.linalg.solve(root, whitened.T)
    np.testing.assert_allclose(whitened, np.eye(size), atol=0.01)
    energies = [mass.energy(mass.random()) for _ in range(1000)]
    assert abs(np.mean(energies) - size / 2) < 4 * np.sqrt(size / 2 / 1000)


def test_the_mass_matrix_is_fixed_after_tuning():
    mass = ConditionalMass(2, 1000, "float64")
    for normal in np.random.default_rng(0).standard_normal((50, 2)):
        mass.update(3 * normal, -normal / 3, False)
    np.testing.assert_array_equal(mass.velocity(np.ones(2)), 1)


def test_flat_densities_and_stuck_chains_leave_a_usable_mass_matrix():
    draws = np.random.default_rng(0).standard_normal((100, 2))
    np.testing.assert_allclose(Window(draws, -draws * [1, 0]).scales(), [1, draws[:, 1].std()])
    assert not Window(np.full((100, 2), 0.1), draws).has_moved


def test_a_funnel_gets_the_variances_of_its_draws():
    log_scale, normal = np.random.default_rng(0).standard_normal((2, 1000))
    scale = np.exp(log_scale)
    draws = np.column_stack([log_scale, scale * normal])
    gradients = np.column_stack([normal**2 - 1 - log_scale, -normal / scale])
    mass = ConditionalMass(2, 1000, "float64")
    for draw, gradient in zip(draws, gradients, strict=True):
        mass.update(draw, gradient, True)
    assert mass.covariance.shape == (2,)
    assert abs(mass.covariance[0] - 1) < 4 * np.sqrt(2 / 400)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"town": rng.choice(list("abc"), 40), "x": rng.normal(9, 3, 40), "w": rng.lognormal(size=40)})
    data["z"] = rng.normal(-5, 2, 40)
    with pm.Model() as model:
        lb.pymc.completed(lb.FactorAnalysis(1, columns={"w": lb.Positive()}), data.mask(rng.random(data.shape) < 0.2))
    return tables_of(model)[0]


def test_the_sampler_decodes_holes_as_the_graph_does(table):
    state = TableSweep(table.columns, table.rows).start(np.random.default_rng(0))
    latent = LatentTable(state.completed.latent, None, state.parameters, np)
    np.testing.assert_allclose(table.columns.hole_values(latent), table.columns.holes(latent))


@dataclass(frozen=True)
class Counter(Refreshing):
    """A part that is drawn with the rows. It counts its moves, and adds `push` to every cell."""

    push: float
    name = "counter"

    def initial(self):
        return np.zeros(1)

    def variable_names(self):
        return ["count"]

    def add_priors(self):
        return None

    def free_cells(self, rows):
        return np.zeros(rows.values.shape, bool)

    def refresh(self, given, completed, rng):
        return completed._replace(latent=completed.latent + self.push)

    def draw_with_rows(self, given, completed, rng):
        return given.parameters[self] + 1, self.refresh(given, completed, rng)


class Lenient:
    def accept(self, proposed, gain, moving, rng):
        return moving


def sweep_with(table, part):
    rng = np.random.default_rng(0)
    state = TableSweep(table.columns, table.rows).start(rng)
    state = state._replace(parameters=state.parameters.updated(part, part.initial()))
    bound = replace(table.columns.bound, joint=JointModel.of([*table.columns.bound.joint.parts, part]))
    return TableSweep(replace(table.columns, bound=bound), table.rows).draw_rows(state, Lenient(), False, rng)[0]


def test_a_further_part_is_drawn_with_the_rows_unless_it_moves_holes(table):
    assert sweep_with(table, Counter(0.0)).parameters[Counter(0.0)] == 1
    with pytest.raises(lb.ModelError, match="cannot move a table's counter"):
        sweep_with(table, Counter(0.1))
