"""What the library says of a table or a fit is true, and it keeps quiet when there is nothing to say."""

import warnings

import numpy as np
import pytest
from helpers import correlated, holed, quick, unwarned

import lrbayes as lb

SHORT = {"draws": 100, "tune": 100, "chains": 2, "random_seed": 0}


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(one.message) for one in caught]


def mostly_missing():
    data = correlated(100, 3)
    return data.assign(a=data["a"].where(data.index < 15))


def test_tables_beyond_the_effective_draws_are_warned_of(tmp_path):
    fit = quick(lb.MultivariateNormal(), mostly_missing(), draws=40)
    ess = int(fit.diagnostics.min_ess)
    assert 1 <= ess < 10
    assert not warnings_of(lambda: fit.imputations(ess))
    with pytest.warns(lb.ConvergenceWarning, match=f"only {ess} effective draws.*{ess + 1} tables"):
        fit.imputations(ess + 1)
    fit.report(tmp_path / "report.html", checks=False)
    assert "10 tables" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("grid", [{"deltas": [1]}, {"slopes": [1]}])
def test_a_sensitivity_analysis_warns_of_them_once(grid):
    model = lb.MultivariateNormal()
    said = warnings_of(lambda: lb.sensitivity(model, mostly_missing(), "a ~ 1", column="a", m=60, **grid, **SHORT))
    assert sum("for 60 tables" in text for text in said) == 1


@pytest.mark.parametrize(
    ("arguments", "unit"),
    [
        ({"column": "a", "deltas": [1]}, "the units of 'a'"),
        ({"column": "n", "deltas": [1]}, "latent standard deviations of 'n'"),
        (
            {"column": {"a": 2, "n": 1}, "deltas": [1]},
            "the units of 'a' (times 2) and latent standard deviations of 'n'",
        ),
        ({"column": "a", "slopes": [1]}, "log odds of a hole per standard deviation of 'a'"),
    ],
)
def test_a_sensitivity_result_names_its_unit(arguments, unit):
    data = holed(correlated(60, 2).assign(n=np.arange(60) % 4))
    with unwarned():
        result = lb.sensitivity(lb.PPCA(1, columns={"n": lb.Count()}), data, "a ~ 1", m=2, **arguments, **SHORT)
    assert result.unit == unit
    assert unit in " ".join(repr(result).split())
    assert unit in result.plot().get_xlabel().replace("\n", " ")


COMPLETE = correlated(150, 4)
HOLED = holed(COMPLETE)
REDUNDANT = {
    "the same holes": 2.54 * HOLED["b"],
    "no holes": 32 + 1.8 * COMPLETE["b"],
    "holes of its own": holed(-COMPLETE["b"], 0.5, seed=2),
    "a total": holed(COMPLETE["a"] + COMPLETE["c"] + 0.01 * COMPLETE["d"], seed=3),
}


@pytest.mark.parametrize("column", REDUNDANT.values(), ids=REDUNDANT)
def test_a_redundant_column_leaves_littles_test_as_it_is(column):
    with pytest.warns(lb.DataWarning, match="leaves out 'extra'"):
        found = lb.mcar_test(HOLED.assign(extra=column))
    expected = lb.mcar_test(HOLED)
    assert found.df == expected.df
    assert found.statistic == pytest.approx(expected.statistic)


def test_a_redundant_column_stays_if_no_other_has_holes_and_so_does_a_close_one():
    with pytest.warns(lb.DataWarning, match="leaves out 'b'"):
        assert lb.mcar_test(COMPLETE.assign(extra=2 * HOLED["b"])).df == 3
    noise = np.random.default_rng(0).normal(0, 0.05, 150)
    assert lb.mcar_test(COMPLETE.assign(extra=HOLED["b"] + noise)).df == 4
