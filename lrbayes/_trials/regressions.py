"""The imputation model: the outcomes at all visits regressed on the baseline, with an unstructured covariance.

With a shared covariance, one regression serves all the arms, and has their indicators. Otherwise each has its own.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, listing
from lrbayes._core.progress import Progress
from lrbayes._core.types import Indices, Mask, Matrix
from lrbayes._data.codecs import Numbers
from lrbayes._data.kinds import Continuous
from lrbayes._engines.job import Options
from lrbayes._fitting.preparing import as_incomplete, prepare
from lrbayes._fitting.running import run
from lrbayes._models.factor_models import MultivariateNormal
from lrbayes._posterior.record import FitRecord
from lrbayes._trials.reading import TrialData
from lrbayes._trials.strategies import Normal

_CHAINS = 2
_FEWEST_DRAWS = 100
_AUTOCORRELATION = 0.1  # that is left between draws
_MOST_THINNING = 30


class TrialRegression(NamedTuple):
    """The data of one regression."""

    rows: Indices  # its subjects
    design: Matrix  # (rows, d) the trial's own, and then the indicators of any further arms
    outcomes: Matrix  # (rows, T) NaN where they are missing or left out
    names: list[str]  # of the design's terms after the intercept, and then of the outcomes
    n_arms: int

    def by_arm(self, fitted: Normal) -> list[Normal]:
        """Each of its arms' distributions, from coefficients (m, d, T)."""
        width = self.design.shape[1] - self.n_arms + 1
        arms = []
        for arm in range(self.n_arms):
            coefficients = fitted.coefficients[:, :width].copy()
            if arm:
                coefficients[:, 0] += fitted.coefficients[:, width + arm - 1]
            arms.append(Normal(coefficients, fitted.covariance))
        return arms


def _check_estimable(data: TrialData, regression: TrialRegression) -> None:
    """Refuse a visit whose observed outcomes cannot give its regression."""
    arms = listing(data.arms[arm] for arm in np.unique(data.arm_of[regression.rows]))
    n_terms = regression.design.shape[1]
    scaled = regression.design / np.abs(regression.design).max(0).clip(1e-300)
    for at, visit in enumerate(data.visits):
        seen = ~np.isnan(regression.outcomes[:, at])
        if seen.sum() <= n_terms + at + 1 or np.linalg.matrix_rank(scaled[seen]) < n_terms:
            raise DataError(
                f"At visit {visit!r}, the {seen.sum()} usable values of {data.columns.outcome!r} in arm {arms} cannot "
                "tell apart the effects of the arms, the covariates and the earlier visits. Leave out that visit or "
                "a covariate, or merge a covariate's rare levels."
            )
        if np.ptp(regression.outcomes[seen, at]) == 0:
            raise DataError(
                f"{data.columns.outcome!r} is the same for everyone at visit {visit!r}, as a change is at baseline. "
                "Leave out that visit's rows."
            )


def regressions(data: TrialData, left_out: Mask, is_shared: bool) -> list[TrialRegression]:
    """One for all the arms, or one for each."""
    outcomes = np.where(left_out, np.nan, data.outcomes)
    of_baseline = list(data.baseline.columns)
    of_outcomes = [f"{data.columns.outcome} at {visit}" for visit in data.visits]
    if is_shared:
        names = [*of_baseline, *(f"{data.columns.arm}[{arm}]" for arm in data.arms[1:]), *of_outcomes]
        design = np.hstack([data.design, data.active])
        found = [TrialRegression(np.arange(len(design)), design, outcomes, names, len(data.arms))]
    else:
        each = [np.flatnonzero(data.arm_of == arm) for arm in range(len(data.arms))]
        found = [
            TrialRegression(rows, data.design[rows], outcomes[rows], of_baseline + of_outcomes, 1) for rows in each
        ]
    for regression in found:
        _check_estimable(data, regression)
    return found


def sample(regression: TrialRegression, m: int, seed: int) -> FitRecord:
    """Fit by data augmentation. Its autocorrelation is about the share that is missing, which sets the thinning."""
    frame = pd.DataFrame(np.hstack([regression.design[:, 1:], regression.outcomes]), columns=regression.names)
    covariates = regression.names[: regression.design.shape[1] - 1]
    model = MultivariateNormal(covariates=covariates, columns=dict.fromkeys(regression.names, Continuous()))
    share = max(0.01, np.isnan(regression.outcomes).mean(0).max())
    thin = min(_MOST_THINNING, math.ceil(math.log(_AUTOCORRELATION) / math.log(share)))
    options = Options(chains=_CHAINS, tune=15 * (1 + thin), draws=max(_FEWEST_DRAWS, math.ceil(m / _CHAINS)), thin=thin)
    silent = Progress(False)
    return run(prepare(model, as_incomplete(frame), (), silent), "gibbs", seed, silent, options).record


def drawn(record: FitRecord, m: int) -> Normal:
    """So many of the draws of `sample`, in the data's units."""
    posterior = record.posterior.only(record.posterior.spread(m))
    parameters = posterior.draws.parameters.map(lambda array: array[0])
    joint = posterior.joint
    scales = [codec.scale for codec in posterior.encoding.codecs if isinstance(codec, Numbers)]
    centres, of_outcomes = np.split(np.array([scale.centre for scale in scales]), [-joint.n_columns])
    spreads, units = np.split(np.array([scale.spread for scale in scales]), [-joint.n_columns])
    gaussians = joint.components(parameters)
    slopes = np.empty((m, 0, joint.n_columns))
    if joint.mean_shift is not None:
        slopes = joint.mean_shift.shared(parameters[joint.mean_shift]) * units / spreads[:, None]
    intercepts = of_outcomes + units * gaussians.mean[:, 0] - centres @ slopes
    i, j = np.indices((joint.n_columns, joint.n_columns)).reshape(2, -1)
    covariance = (gaussians.entries(i, j) * units[i] * units[j]).reshape(m, joint.n_columns, -1)
    return Normal(np.concatenate([intercepts[:, None], slopes], 1), covariance)
