"""Rows move at once only if the graph proves that they are separate. Nothing here is compiled."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode

from lrbayes.pymc._likelihood import terms_on
from lrbayes.pymc._separability import owning_rows

ROWS = np.array([0, 2, 3, 2, 1])  # three holes of x, and two of z
Y = np.array([1, 0, 1, 1])


def normal(mean):
    return pm.Normal("y", mean, 1, observed=Y)


SEPARATE = {
    "poisson": lambda x, z, b: pm.Poisson("y", pt.exp(b[0] * x * z + pt.tanh(z)), observed=Y),
    "checked scale": lambda x, z, b: pm.Normal("y", 0, x, observed=Y),
    "design matrix": lambda x, z, b: normal(pt.stack([x, z], 1) @ b),
    "effects by level": lambda x, z, b: normal(b[(x > 0).astype("int64")]),
    "some rows": lambda x, z, b: pm.Bernoulli("y", logit_p=x[np.array([3, 3, 0])], observed=Y[:3]),
    "summed potential": lambda x, z, b: pm.Potential("y", -0.5 * ((x - b[0] * z) ** 2).sum() + b.sum()),
    "softmax": lambda x, z, b: pm.Categorical("y", logit_p=pt.stack([x, z, 0 * x], 1), observed=Y),
    "ordinal": lambda x, z, b: pm.OrderedLogistic("y", x, np.array([0.0, 1.0]), observed=Y, compute_p=False),
    "latent variable": lambda x, z, b: pm.Gamma("y", 2, pt.exp(x)),
}
COUPLED = {
    "centred": lambda x, z, b: normal(b[0] * (x - x.mean())),
    "lagged": lambda x, z, b: normal(x + z[::-1]),
    "cumulative": lambda x, z, b: normal(x.cumsum()),
    "smoothed": lambda x, z, b: normal(np.ones((4, 4)) @ x),
    "softmax over rows": lambda x, z, b: normal(pt.special.softmax(x, axis=0)),
    "square of a sum": lambda x, z, b: pm.Potential("y", -(x.sum() ** 2)),
    "product of sums": lambda x, z, b: pm.Potential("y", x.sum() * z.sum()),
    "only far out": lambda x, z, b: normal(pt.where(b[0] > 50, x[0], 0) + x),
    "rows chosen by a parameter": lambda x, z, b: normal(x[pt.arange(4) * (b[0] < 50)] + z),
    "rows chosen by a hole": lambda x, z, b: normal(x[(z > 0).astype("int64")]),
    "lookup along the second axis": lambda x, z, b: normal(pt.eye(4)[:, (x > 0).astype("int64")].sum(1)),
}


def analysed(likelihood):
    with pm.Model() as model:
        holes = pm.Flat("holes", shape=5)
        x = pt.set_subtensor(pt.ones(4)[ROWS[:3]], holes[:3])
        z = pt.set_subtensor(pt.ones(4)[ROWS[3:]], holes[3:])
        likelihood(x, z, pm.Normal("b", shape=2))
    value = model.rvs_to_values[holes]
    terms = terms_on(model, value)
    point = {variable: np.ones(variable.type.shape) for variable in model.value_vars}
    return model, terms, owning_rows(terms, point, value, ROWS)


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_rows_are_never_taken_as_separate(name):
    assert analysed(COUPLED[name])[2] is None


@pytest.mark.parametrize("name", SEPARATE)
def test_a_rows_terms_hold_all_that_its_holes_change_in_pymcs_density(name):
    model, terms, rows = analysed(SEPARATE[name])
    assert rows is not None
    evaluate = pytensor.function(model.value_vars, [terms, model.logp()], mode=Mode("py", None))

    @settings(max_examples=10, deadline=None, derandomize=True)
    @given(st.integers(0, 3), st.integers(0, 2**16))
    def check(row, seed):
        rng = np.random.default_rng(seed)
        holes, *others = (rng.uniform(0.5, 2, variable.type.shape) for variable in model.value_vars)
        before, whole_before = evaluate(holes, *others)
        after, whole_after = evaluate(np.where(row == ROWS, holes + 1, holes), *others)
        np.testing.assert_array_equal(after[rows != row], before[rows != row])
        assert (after - before)[rows == row].sum() == pytest.approx(whole_after - whole_before, abs=1e-9)

    check()


def test_an_invalid_parameter_rules_out_its_own_row_alone():
    model, terms, rows = analysed(SEPARATE["checked scale"])
    evaluate = pytensor.function(model.value_vars, terms, mode=Mode("py", None), on_unused_input="ignore")
    with np.errstate(all="ignore"):
        values = evaluate(np.array([1.0, -1.0, 1.0, 1.0, 1.0]), np.zeros(2))
    assert set(rows[~np.isfinite(values)]) == {2}
