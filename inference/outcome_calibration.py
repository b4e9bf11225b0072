"""A joint distribution test (after Geweke 2004) of the whole Gibbs sweep under each family of outcome model.

Parameters are drawn from the PyMC graph's prior, and a table with holes is simulated from them in plain NumPy. The
truth is then an exact draw from that table's posterior, and so is the state of a right sampler some sweeps later.
Every quantity must have one distribution before and after. This needs no convergence, and so says nothing of mixing.
"""

import contextlib
import warnings
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import special, stats

import lrbayes as lb
from inference import common
from inference.prior_tables import covariances, shift
from lrbayes._core.progress import Progress
from lrbayes._core.types import Rng, Vector
from lrbayes._engines.gibbs import GibbsState, sweep
from lrbayes._engines.shards import Shards
from lrbayes._fitting.preparing import PreparedModel, as_incomplete, prepare
from lrbayes._parts.means.regression import Regression
from lrbayes._parts.outcomes import families
from lrbayes._parts.outcomes.consequences import Consequences
from lrbayes._parts.outcomes.outcome import OutcomeFactor
from lrbayes._parts.part import Parameters
from lrbayes._parts.rows import CompletedRows, Rows
from lrbayes._priors import STRENGTH_LEAST

ROWS = 20
SWEEPS = 6
ALPHA = 0.01
FAMILIES = ("gaussian", "binomial", "poisson", "negative_binomial", "ordinal", "cox")
BROKEN = {"joint draws accepted without the outcome": "gaussian", "outcomes drawn without the auxiliary": "poisson"}
_FOLLOW_UP = 2.0
_LATENT = ["x", "g", "a"]


def bound_model(family: str) -> PreparedModel:
    """A number x and a grade g are predictors, a is auxiliary and c a covariate. One table fixes the priors."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 5)), columns=[*_LATENT, "c", "y"])
    table["g"] = 1.0 * rng.integers(3, size=60)
    if family == "cox":
        table["y"] = rng.exponential(size=60).clip(max=_FOLLOW_UP)
        table["event"] = 1.0 * (table["y"] < _FOLLOW_UP)
    elif family != "gaussian":
        table["y"] = 1.0 * rng.integers(2 if family == "binomial" else 4, size=60)
    # A bounded term keeps counts finite under the covariance's heavy-tailed prior.
    formula = f"{'Surv(y, event)' if family == 'cox' else 'y'} ~ np.tanh(x) * g"
    kinds = {"x": lb.Continuous(), "g": lb.Ordinal(), "a": lb.Continuous()}
    model = lb.MultivariateNormal(
        columns=kinds, covariates=["c"], outcome=lb.Outcome(formula, family=family), priors=lb.Priors(mean_scale=1.0)
    )
    prepared = prepare(model, as_incomplete(table), (), Progress(False))
    (outcome,) = prepared.joint.parts_of(OutcomeFactor)
    return prepared.with_joint(prepared.joint.replacing(outcome, replace(outcome, prior_sd=0.7)))


def prior_draws(prepared: PreparedModel, count: int) -> list[Parameters]:
    """Independent draws from the graph's prior."""
    import pymc as pm

    from lrbayes._graph.build import build

    model = prepared.joint
    graph = build(model, prepared.rows, marginal=True).model
    tensors = {name: graph[name] for name in model.to_variables(model.initial()) if name in graph.named_vars}
    excesses = [name for name in graph.named_vars if name.endswith("_excess")]
    tensors |= {name.removesuffix("_excess"): STRENGTH_LEAST + graph[name] for name in excesses}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        drawn = pm.draw(list(tensors.values()), count, random_seed=2, mode="FAST_COMPILE")
    parameters = model.from_variables(dict(zip(tensors, drawn, strict=True)), leading=(count,))
    return [parameters.map(lambda array, at=at: np.array(array[at])) for at in range(count)]


def simulate_outcomes(family: families.Family, predictor: Vector, auxiliary: Vector, rng: Rng) -> dict[str, Vector]:
    """The outcome's columns, drawn by other means than the sampler's."""
    if isinstance(family, families.ProportionalHazards):
        starts = np.array([0, *family.breaks])
        waits = rng.exponential(size=(ROWS, len(starts))) / np.outer(np.exp(predictor), family.crude_hazard * auxiliary)
        times = np.where(waits < np.diff(starts, append=np.inf), starts + waits, np.inf).min(1)
        return {"y": times.clip(max=_FOLLOW_UP), "event": 1.0 * (times < _FOLLOW_UP)}
    if isinstance(family, families.Gaussian):
        return {"y": predictor + auxiliary[0] * rng.standard_normal(ROWS)}
    if isinstance(family, families.NegativeBinomial):
        return {"y": 1.0 * rng.negative_binomial(auxiliary[0], auxiliary[0] / (auxiliary[0] + np.exp(predictor)))}
    if isinstance(family, families.Poisson):
        return {"y": stats.poisson.ppf(rng.random(ROWS), np.exp(predictor))}
    thresholds = auxiliary if isinstance(family, families.ProportionalOdds) else np.zeros(1)
    return {"y": 1.0 * (rng.random((ROWS, 1)) > special.expit(thresholds - predictor[:, None])).sum(1)}


def simulate(prepared: PreparedModel, truth: Parameters, rng: Rng) -> tuple[Rows, CompletedRows]:
    """Rows with holes, and the same rows complete. Row 0 lacks x, row 1 lacks g, and row 2 may lack x and y."""
    model = prepared.joint
    codecs = prepared.encoding.by_label
    (outcome,) = model.parts_of(OutcomeFactor)
    (regression,) = model.parts_of(Regression)
    variables = model.to_variables(truth)
    mean, covariance = covariances(model, variables)
    covariate = rng.standard_normal((ROWS, 1))
    shifts = np.array([shift(regression.design, variables, row, 0) for row in covariate])
    residuals = mean + rng.standard_normal((ROWS, 3)) @ np.linalg.cholesky(covariance[0]).T
    latent = residuals + shifts

    def values(label: str, cells: Vector) -> Vector:
        return codecs[label].scale.value(cells)  # type: ignore[union-attr]

    x = values("x", latent[:, 0])
    g = 1.0 * np.searchsorted(variables["cuts"], latent[:, 1])
    terms = {"Intercept": np.ones(ROWS), "np.tanh(x)": np.tanh(x), "g": g, "np.tanh(x):g": np.tanh(x) * g}
    design = np.column_stack([terms[name] for name in outcome.terms.design.names])
    predictor = (design - outcome.terms.whitening.centre) @ outcome.slopes(truth[outcome])
    outcomes = simulate_outcomes(outcome.family, predictor, variables["outcome_auxiliary"], rng)
    responses = prepared.encoding.responses
    stored = np.column_stack([codec.stored(codec.codes(pd.Series(outcomes[str(codec.label)]))) for codec in responses])
    shifts[:, 2:] += (stored - outcome.consequences.centres) @ variables["outcome_effects"]
    latent = residuals + shifts

    table = pd.DataFrame({"x": x, "g": g, "a": values("a", latent[:, 2]), "c": values("c", covariate[:, 0])} | outcomes)
    holes = pd.DataFrame(rng.random((ROWS, 4)) < 0.25, columns=[*_LATENT, "y"])
    holes.iloc[:3] = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [1, 0, 0, 1]], bool)
    holes["y"] &= "event" not in outcomes
    _, rows = prepared.bound.encode(as_incomplete(table.mask(holes.reindex(columns=table.columns, fill_value=False))))
    labels = np.zeros(ROWS, np.int64)
    return rows, CompletedRows(latent, labels, np.zeros(ROWS), None, np.hstack([covariate, stored]), shifts)


def _tested(prepared: PreparedModel, rows: Rows, state: GibbsState) -> dict[str, float]:
    """The parameters, some holes, and the fit of each part to the completed rows."""
    model = prepared.joint
    parameters, completed, _ = state
    assert completed is not None
    assert completed.covariates is not None
    (outcome,) = model.parts_of(OutcomeFactor)
    variables = model.to_variables(parameters)
    found: dict[str, float] = {}
    for name in ("outcome_coefficients", "outcome_auxiliary", "outcome_effects", "mean", "effects", "cuts"):
        found |= {f"{name} {at}": value for at, value in enumerate(variables[name].ravel())}
    mean, covariance = covariances(model, variables)
    found |= {f"variance {at}": value for at, value in enumerate(covariance[0].diagonal())}
    found |= {"x": completed.latent[0, 0], "g": completed.latent[1, 1], "y": completed.covariates[2, 1]}

    cases = outcome.statistics(parameters, rows, completed)
    coefficients, auxiliary, _ = parameters[outcome]
    fits = outcome.family.log_likelihood(cases.predictor(coefficients), cases.response, auxiliary)
    found |= {"outcome's fit": fits.sum(), "outcome's fit, x missing": fits[0], "outcome's fit, g missing": fits[1]}
    found["outcome's fit, rows with holes"] = fits[np.isnan(rows.inputs[outcome.name].codes).any(1)].sum()
    shifts = model.given(parameters, rows.with_covariates(completed.covariates)).gaussians.row_shifts(completed.labels)
    assert shifts is not None
    white = np.linalg.solve(np.linalg.cholesky(covariance[0]), (completed.latent - shifts - mean).T)
    return found | {"cells' fit": (white**2).sum(), "cells' fit, y missing": (white[:, 2] ** 2).sum()}


def p_values(before: pd.DataFrame, after: pd.DataFrame) -> pd.Series:
    """Paired tests of each quantity's pooled ranks for a shift and for a change of spread."""
    ranks = pd.concat([before, after]).rank(pct=True) - 0.5
    found = {}
    for test, scores in (("shift", ranks), ("spread", ranks.abs())):
        changes = scores.iloc[len(before) :] - scores.iloc[: len(before)]
        for name, change in changes.items():
            if change.any():
                found[f"{name}: {test}"] = 2 * stats.norm.sf(abs(change.sum()) / np.sqrt((change**2).sum()))
    return pd.Series(found)


def _breaking(fault: str | None) -> contextlib.AbstractContextManager[Any]:
    """Put one of the faults of `BROKEN` into the sampler."""
    faults: list[Any] = [
        (OutcomeFactor, "log_factor", lambda *args: np.zeros(ROWS)),
        (Consequences, "log_density_of_changes", lambda *args: (np.zeros(ROWS), np.zeros(ROWS))),
    ]
    return patch.object(*faults[list(BROKEN).index(fault)]) if fault else contextlib.nullcontext()


def calibrate(family: str, repetitions: int, fault: str | None = None) -> dict[str, Any]:
    prepared = bound_model(family)
    rng = np.random.default_rng(1)
    before = []
    after = []
    with _breaking(fault):
        for truth in prior_draws(prepared, repetitions):
            rows, completed = simulate(prepared, truth, rng)
            state = GibbsState(truth, completed)
            before.append(_tested(prepared, rows, state))
            source = Shards(prepared.joint, rows)
            for _ in range(SWEEPS):
                state = sweep(prepared.joint, state, source, rng)[0]
            after.append(_tested(prepared, rows, state))
    return result_line(family, fault, before, after)


def result_line(name: str, fault: str | None, before: list[Any], after: list[Any]) -> dict[str, Any]:
    """One sampler's line of the table, from the tested quantities of each repetition."""
    each = p_values(pd.DataFrame(before), pd.DataFrame(after))
    line = {"sampler": f"{name}, broken: {fault}" if fault else name, "tests": len(each)}
    line["least p, times tests"] = min(1.0, each.min() * len(each))
    print(line, each.idxmin(), flush=True)
    return line


def main() -> None:
    args = common.options(__doc__, repetitions=300).parse_args()
    tasks = [(family, args.repetitions, None) for family in FAMILIES]
    broken = [(family, args.repetitions // 4, fault) for fault, family in BROKEN.items()]
    lines = common.run(calibrate, [*tasks, *broken], args.jobs)
    note = f"{args.repetitions} tables each, and a quarter as many for a broken sampler."
    publish_verdicts("calibration of outcome models", lines, len(tasks), note, args.write)


def publish_verdicts(name: str, lines: list[dict[str, Any]], n_right: int, note: str, write: bool) -> None:
    """Publish the table, and exit with an error unless the first `n_right` samplers pass and the others fail."""
    table = pd.DataFrame(lines)
    level = ALPHA / n_right
    passes = table["least p, times tests"] > level
    table["verdict"] = np.where(passes, "passes", "fails")
    table["least p, times tests"] = table["least p, times tests"].map("{:.2g}".format)
    note += f" A sampler fails below {level:.1g}, which is {ALPHA} over all of them."
    common.publish(name, f"{common.markdown(table)}\n\n{note}", write)
    raise SystemExit(int(not passes[:n_right].all() or passes[n_right:].any()))


if __name__ == "__main__":
    main()
