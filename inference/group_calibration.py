"""A joint distribution test (after Geweke 2004) of the whole Gibbs sweep under each kind of grouping.

As in `outcome_calibration`, the truth is drawn from the PyMC graph's prior and a table is simulated from it. A right
sampler that starts at the truth leaves the distribution of every quantity as it is.
"""

import contextlib
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import lrbayes as lb
from inference import common
from inference.outcome_calibration import ROWS, prior_draws, publish_verdicts, result_line, simulate_outcomes
from lrbayes._core.progress import Progress
from lrbayes._core.types import Rng
from lrbayes._engines.gibbs import GibbsState, sweep
from lrbayes._engines.shards import Shards
from lrbayes._fitting.preparing import PreparedModel, as_incomplete, prepare
from lrbayes._parts.covariance.factors import Factors
from lrbayes._parts.groups import spread
from lrbayes._parts.groups.effects import GroupEffects
from lrbayes._parts.outcomes.outcome import OutcomeFactor
from lrbayes._parts.outcomes.random_effects import OutcomeGroups
from lrbayes._parts.part import Parameters
from lrbayes._parts.rows import CompletedRows, Rows

SWEEPS = 5
_SIZES = [1, 2, 3, 4, 5, 5]
_PRIORS = lb.Priors(mean_scale=1.0, effect_scale=1.0)
_ANALYSIS = "~ np.tanh(a) + np.tanh(b) + np.tanh(w) + (1 + np.tanh(a) | g)"


class Case(NamedTuple):
    model: lb.Model
    columns: str  # besides g, a and b


def _normal(groups: Any, **arguments: Any) -> lb.Model:
    return lb.MultivariateNormal(groups=groups, priors=_PRIORS, **arguments)


def _with_outcome(family: str) -> Case:
    outcome = lb.Outcome(f"{'Surv(y, event)' if family == 'cox' else 'y'} {_ANALYSIS}", family)
    return Case(_normal(lb.Groups("g", columns="w"), outcome=outcome), "w y event" if family == "cox" else "w y")


_WITH_OWN = lb.Groups("g", slopes="t", columns=["w", "k"])
CASES = {
    "slopes, and the group's own columns": Case(
        _normal(_WITH_OWN, covariates="c", columns={"k": lb.Binary()}), "t w k c"
    ),
    "crossed, in a mixture": Case(lb.GaussianMixture(2, "tied", groups=["g", "h"], priors=_PRIORS), "h"),
    "low rank": Case(lb.FactorAnalysis(1, groups=lb.Groups("g", slopes="t"), priors=_PRIORS), "t"),
    "paths": Case(_normal(lb.Groups("g", time="t", columns="w")), "t w"),
    **{f"{family} outcome": _with_outcome(family) for family in ("gaussian", "binomial", "ordinal", "cox")},
}
BROKEN = {"scales stretched without their prior": "paths", "intercepts moved without their prior": "gaussian outcome"}


def _layout(case: str) -> pd.DataFrame:
    """The table that fixes the groups, the covariates and the columns' scales."""
    rng = np.random.default_rng(0)
    g = np.arange(len(_SIZES)).repeat(_SIZES)
    table = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=["a", "b", "t", "y"]).assign(g=g, h=np.arange(ROWS) % 3)
    table = table.assign(w=rng.normal(size=len(_SIZES))[g], c=rng.normal(size=len(_SIZES))[g], k=1.0 * (g % 2))
    outcome = CASES[case].model.outcome
    if outcome is not None and outcome.family == "cox":
        table["y"] = rng.exponential(size=ROWS).clip(max=2.0)
        table["event"] = 1.0 * (table["y"] < 2)
    elif outcome is not None and outcome.family != "gaussian":
        table["y"] = 1.0 * (np.arange(ROWS) % (2 if outcome.family == "binomial" else 3))
    return table[["g", "a", "b", *CASES[case].columns.split()]]


def bound_model(case: str) -> PreparedModel:
    with patch.object(spread, "_MOST_EFFECTS_IN_FULL", 1 if case == "low rank" else 20):
        prepared = prepare(CASES[case].model, as_incomplete(_layout(case)), (), Progress(False))
        assert all(part.spread.size for part in prepared.joint.parts_of(GroupEffects))
    return prepared


def _with_effects(prepared: PreparedModel, truth: Parameters, rng: Rng) -> Parameters:
    """Draw what the graph does not: it integrates out the loadings' prior, and observes the groups' own columns."""
    factors = prepared.joint.covariance
    if isinstance(factors, Factors) and factors.rank:
        loadings = truth[factors].loadings
        scatter = factors.loading_variance * np.eye(factors.rank) + loadings.T @ loadings
        drawn = stats.invwishart.rvs(factors.loading_df + len(loadings), scatter, random_state=rng)
        truth = truth.updated(factors, truth[factors]._replace(loading_covariance=np.atleast_2d(drawn)))
    for part in prepared.joint.parts_of(GroupEffects):
        own = truth[part]
        mean = np.pad(own.mean, (0, part.spread.size - len(own.mean)))
        effects = rng.multivariate_normal(mean, part.spread.matrix(own.spread), len(part.index))
        truth = truth.updated(part, own._replace(effects=effects))
    return truth


def _with_outcomes(prepared: PreparedModel, truth: Parameters, table: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    for outcome in prepared.joint.parts_of(OutcomeFactor):
        codes = {one.label: one.codec.codes(table[one.label]) for one in outcome.terms.inputs}
        coefficients, auxiliary, (random,) = truth[outcome]
        (matrix,) = outcome.terms.random_matrices(codes)
        predictor = outcome.terms.predictor(codes, coefficients) + (matrix * random.effects[table["g"]]).sum(1)
        table = table.assign(**simulate_outcomes(outcome.family, predictor, auxiliary, rng))
    return table


def simulate(prepared: PreparedModel, truth: Parameters, rng: Rng) -> tuple[Rows, CompletedRows]:
    """Rows with holes, and the same rows complete. One group lacks a, one lacks w, and one lacks k."""
    model = prepared.joint
    encoding = prepared.encoding
    gaussians = model.given(truth, prepared.rows).gaussians
    labels = rng.choice(model.n_clusters, ROWS, p=model.weights(truth))
    noise = np.linalg.cholesky(gaussians.matrices())[labels] @ rng.standard_normal((ROWS, model.n_columns, 1))
    shifts = gaussians.row_shifts(labels)
    assert shifts is not None
    latent = gaussians.mean[labels] + shifts + noise[..., 0]

    table = prepared.data.frame.copy()
    for label in ("a", "b"):
        table[label] = prepared.bound.decode(label, latent[:, encoding.spans[label]], truth)
    for part in model.parts_of(GroupEffects):
        for at, codec in enumerate(part.columns.codecs):
            table[codec.label] = codec.values(part.columns.decode(at, truth[part].effects)).astype(float)[table["g"]]
    table = _with_outcomes(prepared, truth, table, rng)

    holes = pd.DataFrame(rng.random((ROWS, 2)) < 0.2, columns=["a", "b"])
    holes = holes.assign(a=holes["a"] | (table["g"] == 2), w=table["g"] == 3, k=table["g"] == 4)
    _, rows = prepared.bound.encode(as_incomplete(table.mask(holes.reindex(columns=table.columns, fill_value=False))))
    return rows, CompletedRows(latent, labels, np.zeros(ROWS), None, model.given(truth, rows).rows.covariates)


def _tested(prepared: PreparedModel, rows: Rows, state: GibbsState) -> dict[str, float]:
    """A few elements of every parameter, a hole, and the fit of each part."""
    model = prepared.joint
    parameters, completed, _ = state
    assert completed is not None
    found = {"a hole": completed.latent[3, 0]}
    for name, values in model.to_variables(parameters).items():
        # An observed cell comes back from its column's scale with rounding, which is no move.
        flat = np.ravel(values).round(9)
        found |= {f"{name} {at}": flat[at] for at in range(len(flat))[:: 1 + len(flat) // 12]}
    gaussians = model.given(parameters, rows.with_covariates(completed.covariates)).gaussians
    found["cells' fit"] = gaussians.log_density(completed.latent, rows.with_values(completed.latent).holes).max(1).sum()
    for part in model.parts_of(GroupEffects):
        own = parameters[part]
        deviations = own.effects - np.pad(own.mean, (0, part.spread.size - len(own.mean)))
        found[f"fit of {part.name}"] = np.sum(deviations @ part.spread.precision(own.spread) * deviations)
    for outcome in model.parts_of(OutcomeFactor):
        found["outcome's fit"] = outcome.log_factor(parameters, rows, completed).sum()
        effects, covariance = parameters[outcome].random[0]
        fits = np.sum(effects @ np.linalg.inv(covariance.covariance) * effects, 1)
        found |= {"fit of the outcome's effects": fits.sum(), "the same where a or w is missing": fits[2:4].sum()}
    return found


def _breaking(fault: str | None) -> contextlib.AbstractContextManager[Any]:
    """Put one of the faults of `BROKEN` into the sampler."""
    faults: list[Any] = [
        (spread.Spread, "factor_precision", lambda _, own: 0.01 * own.scales),
        (OutcomeGroups, "log_prior_ratio", lambda _, own, change: 0 * change),
    ]
    return patch.object(*faults[list(BROKEN).index(fault)]) if fault else contextlib.nullcontext()


def calibrate(case: str, repetitions: int, fault: str | None = None) -> dict[str, Any]:
    prepared = bound_model(case)
    rng = np.random.default_rng(1)
    before = []
    after = []
    with _breaking(fault):
        for drawn in prior_draws(prepared, repetitions):
            truth = _with_effects(prepared, drawn, rng)
            rows, completed = simulate(prepared, truth, rng)
            state = GibbsState(truth, completed)
            before.append(_tested(prepared, rows, state))
            source = Shards(prepared.joint, rows)
            for _ in range(SWEEPS):
                state = sweep(prepared.joint, state, source, rng)[0]
            after.append(_tested(prepared, rows, state))
    return result_line(case, fault, before, after)


def main() -> None:
    args = common.options(__doc__, repetitions=300).parse_args()
    tasks = [(case, args.repetitions, None) for case in CASES]
    broken = [(case, args.repetitions, fault) for fault, case in BROKEN.items()]
    lines = common.run(calibrate, [*tasks, *broken], args.jobs)
    publish_verdicts("calibration of groups", lines, len(tasks), f"{args.repetitions} tables each.", args.write)


if __name__ == "__main__":
    main()
