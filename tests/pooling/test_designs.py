"""Mixed models and survey designs against lme4 and survey; reference/designs.R made the references."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lrbayes as lb
from lrbayes._pooling import reml

REFERENCE = Path(__file__).parent / "reference"
EXPECTED = json.loads((REFERENCE / "designs.json").read_text())
FULL = {"weights": "w", "cluster": "psu", "strata": "region"}

# The components are in lme4's order.
MIXED = {
    "intercept": ("(1 | school)", ["school"]),
    "slope": ("(1 + x | school)", ["school", "school: var(x)", "school: cov(Intercept, x)"]),
    "uncorrelated": ("(1 | school) + (0 + x | school)", ["school", "school: var(x)"]),
    "nested": ("(1 | school / room)", ["school:room", "school"]),
    "crossed": ("(1 + x | school) + (1 | rater)", ["school", "school: var(x)", "school: cov(Intercept, x)", "rater"]),
    "offset": ("offset(exposure) + (1 | school)", ["school"]),
}
SURVEYS = {
    "gaussian": ("y ~ x + z", None, FULL),
    "weights": ("y ~ x + z", None, {"weights": "w"}),
    "cluster": ("y ~ x + z", None, {"cluster": "school"}),
    "strata": ("y ~ x + z", None, {"weights": "w", "strata": "region"}),
    "zeros": ("y ~ x + z", None, FULL | {"weights": "w_zero"}),
    "binomial": ("sick ~ x + z", "binomial", FULL),
    "poisson": ("visits ~ x + z + offset(np.log(exposure))", "poisson", FULL),
    "gamma": ("cost ~ x + z", "gamma", FULL),
    "cox": ("Surv(time, died) ~ x + z", None, FULL),
    "cox_strata": ("Surv(time, died) ~ x + z + strata(room)", None, FULL),
    "ordinal": ("grade ~ x + z", "ordinal", FULL),
}


def imputations(**changes):
    long = pd.read_csv(REFERENCE / "designs_tables.csv")
    tables = [table.drop(columns="table").reset_index(drop=True) for _, table in long.groupby("table")]
    if not changes:
        tables = [table.drop(columns="y_part") for table in tables]
    return lb.Imputations.from_tables([table.assign(**changes) for table in tables])


def assert_agrees(pooled, expected):
    errors = np.array(expected["std_error"])
    np.testing.assert_allclose(pooled.table["estimate"] / errors, expected["estimate"] / errors, atol=0.001)
    np.testing.assert_allclose(pooled.table["std_error"], errors, rtol=0.002)


@pytest.mark.parametrize("name", MIXED)
def test_mixed_models_agree_with_lme4(name):
    bars, components = MIXED[name]
    pooled = imputations().pool(f"y ~ x + z + {bars}")
    assert_agrees(pooled, EXPECTED[name])
    expected = list(EXPECTED[name]["components"].values())
    np.testing.assert_allclose(pooled.variance_components[[*components, "residual"]], expected, atol=0.002)


def test_the_intraclass_correlation_is_that_of_the_pooled_variances():
    found = imputations().pool("y ~ x + (1 | school / room)").variance_components
    between = found["school"] + found["school:room"]
    assert found["icc"] == pytest.approx(between / (between + found["residual"]))


def test_terms_between_groups_count_groups_and_those_within_count_rows():
    pooled = imputations().pool("y ~ z + exposure + (1 | school)")
    assert 15 < pooled.table.loc["z", "df"] < 22
    assert pooled.table.loc["exposure", "df"] > 250
    line = pooled.table.loc["z"]
    assert pooled.test("z").p_value == pytest.approx(2 * stats.t.sf(abs(line["statistic"]), line["df"]), rel=0.05)
    with pytest.raises(lb.ModelError, match="D1"):
        pooled.test("z", "D3")


def test_singular_fits_are_told():
    flat = imputations(y=lambda table: table["y"] - table.groupby("rater")["y"].transform("mean"))
    with pytest.warns(lb.DataWarning, match="singular in 3 of 3"):
        assert flat.pool("y ~ 1 + (1 | rater)").variance_components["icc"] == 0


def test_a_search_that_is_cut_short_is_told(monkeypatch):
    monkeypatch.setattr(reml, "_MOST_ITERATIONS", 1)
    with pytest.warns(lb.ConvergenceWarning, match="converge"):
        imputations().pool("y ~ x + (1 + x | school)")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("z ~ x + (1 | school)", "hardly varies within the groups of 'school'"),
        ("y ~ x + (1 | one)", "'one' has one group"),
        ("y ~ x + (1 | row)", "'row' has 300 random effects"),
        ("y ~ C(rater) + (1 | rater)", "no variation between the groups of 'rater'"),
        ("y ~ x + (1 | school) + (1 | twin)", "repeat one another"),
    ],
)
def test_unidentified_variances_are_refused(formula, message):
    tables = imputations(one=1, row=np.arange(300), twin=lambda table: -table["school"])
    with pytest.raises(lb.DataError, match=message):
        tables.pool(formula)


@pytest.mark.parametrize("options", [{"family": "binomial"}, {"weights": "w"}, {"cluster": "region"}])
def test_other_mixed_models_are_refused(options):
    with pytest.raises(lb.ModelError, match="Random effects"):
        imputations().pool("sick ~ x + (1 | school)", **options)


@pytest.mark.parametrize("name", SURVEYS)
def test_designs_agree_with_survey(name):
    formula, family, design = SURVEYS[name]
    pooled = imputations().pool(formula, family, **design)
    assert_agrees(pooled, EXPECTED[name])
    assert pooled.df_complete == EXPECTED[name]["df"]


def test_rows_that_are_left_out_keep_their_clusters_in_the_design():
    with pytest.warns(lb.DataWarning):
        pooled = imputations(y=lambda table: table["y_part"]).pool("y ~ x + z", **FULL)
    by_zeros = imputations(w=lambda table: table["w"] * table["y_part"].notna()).pool("y ~ x + z", **FULL)
    for found in (pooled, by_zeros):
        assert_agrees(found, EXPECTED["subpopulation"])
        assert found.df_complete == EXPECTED["subpopulation"]["df"]


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_a_level_without_weight_is_refused(family):
    with pytest.raises(lb.DataError, match="'w' are 0 in every row of the outcome's level"):
        imputations(w=lambda table: table["w"] * (table["grade"] > 0)).pool("grade ~ x", family, **FULL)


def test_a_multinomial_of_two_levels_has_the_logistic_errors():
    assert_agrees(imputations().pool("sick ~ x + z", "multinomial", **FULL), EXPECTED["binomial"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": lambda table: table["w"] - 50}, "'w' are negative"),
        ({"w": 0.0}, "'w' are 0 in every row"),
        ({"w": "heavy"}, "'w' are not numbers"),
        ({"w": lambda table: table["w"].mask(table.index < 2)}, "'w' is missing in 2 rows"),
        ({"psu": lambda table: table["psu"].mask(table.index < 2)}, "'psu' is missing in 2 rows"),
        ({"psu": lambda table: table["psu"] * (table["region"] != 4)}, "'region'.*4.*lonely PSU"),
        ({"region": 1, "psu": lambda table: table["psu"] % 2}, "too few for 3 terms"),
    ],
)
def test_faulty_designs_are_refused(change, message):
    with pytest.raises(lb.DataError, match=message):
        imputations(**change).pool("y ~ x + z", **FULL)


def test_negative_binomial_errors_are_those_of_the_infinitesimal_jackknife():
    table = imputations()[0].assign(w=1.0)

    def pool(one):
        return lb.Imputations.from_tables([one, one]).pool(
            "time ~ sick", "negative_binomial", weights="w", cluster="region"
        )

    pooled = pool(table).table
    nudged = [pool(table.assign(w=1 + 0.01 * (table["region"] == region))).table["estimate"] for region in range(6)]
    influence = (np.array(nudged) - pooled["estimate"].to_numpy()) / 0.01
    # In a saturated model the expected information is the observed; the nudge of 1% leaves an error of its size.
    np.testing.assert_allclose(pooled["std_error"], np.sqrt(6 * influence.var(axis=0, ddof=1)), rtol=0.01)
