"""The analysis: at each visit, a regression of the outcome on the arm and the baseline covariates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Floats, Indices, Matrices, Matrix, Vector
from lrbayes._pooling.rubin import rubin
from lrbayes._trials.reading import TrialData


@dataclass(frozen=True, eq=False)
class Ancova:
    """Its coefficients are the arms' means at the average baseline, and then the covariates' effects."""

    data: TrialData

    @cached_property
    def design(self) -> Matrix:
        baseline = self.data.design[:, 1:]
        return np.hstack([np.eye(len(self.data.arms))[self.data.arm_of], baseline / baseline.std(0)])

    @cached_property
    def solver(self) -> Matrix:
        """(X'X)^-1 X', (d, n)."""
        return np.linalg.solve(self.design.T @ self.design, self.design.T).astype(float)

    @property
    def df(self) -> int:
        return len(self.design) - self.design.shape[1]

    @property
    def means(self) -> Matrix:
        """The contrasts (arms, d) that give each arm's mean."""
        return np.eye(self.design.shape[1])[: len(self.data.arms)]

    @property
    def effects(self) -> Matrix:
        """Those (arms - 1, d) of each active arm less the reference."""
        return self.means[1:] - self.means[0]

    def residuals(self, outcomes: Floats) -> Floats:
        """Of outcomes (..., n, any)."""
        return outcomes - self.design @ (self.solver @ outcomes)

    def without(self, subjects: Indices, outcomes: Floats) -> Matrices:
        """The coefficients (m, d, any) of each of m sets of outcomes (m, n, any), without one subject each."""
        leverage = (self.design[subjects] * self.solver.T[subjects]).sum(1)
        if (leverage > 1 - 1e-8).any():
            alone = listing(self.data.subjects[subjects[leverage > 1 - 1e-8]])
            raise DataError(
                f"The jackknife cannot leave out subject {alone}, who is alone at a covariate's level. Merge its rare "
                "levels, or use method='rubin'."
            )
        coefficients = self.solver @ outcomes
        residuals = outcomes[np.arange(len(subjects)), subjects] - np.einsum(
            "md,mdt->mt", self.design[subjects], coefficients
        )
        return coefficients - self.solver.T[subjects, :, None] * (residuals / (1 - leverage[:, None]))[:, None]


class Inference(ABC):
    """The ANCOVA's estimates and their uncertainty. They are linear in any deltas, so a grid of those costs little."""

    @abstractmethod
    def table(self, visit: int, contrasts: Matrix, deltas: Matrix, prob: float) -> pd.DataFrame:
        """The columns of `Pooled.table`, with a line for each line of `deltas` and then each of `contrasts`.

        `deltas` (any, arms) are added to each arm's imputed outcomes at the visit.
        """


def _imputed(data: TrialData, visit: int) -> Matrix:
    """For each arm, an indicator of its holes at a visit, (n, arms)."""
    return np.eye(len(data.arms))[data.arm_of] * data.missing[:, [visit]]


@dataclass(frozen=True, eq=False)
class ByRubin(Inference):
    ancova: Ancova
    outcomes: Floats  # (m, n, T)

    def table(self, visit: int, contrasts: Matrix, deltas: Matrix, prob: float) -> pd.DataFrame:
        ancova = self.ancova
        outcomes = self.outcomes[..., visit].T
        imputed = _imputed(ancova.data, visit)
        weights = contrasts @ ancova.solver
        estimates = (weights @ outcomes).T[:, None] + deltas @ (weights @ imputed).T
        residuals = ancova.residuals(outcomes)
        moved = ancova.residuals(imputed)
        squares = (residuals**2).sum(0)[:, None] + 2 * residuals.T @ moved @ deltas.T
        squares += (deltas @ (moved.T @ moved) * deltas).sum(1)
        variances = squares[..., None] / ancova.df * (weights**2).sum(1)
        m = len(estimates)
        return rubin(estimates.reshape(m, -1), variances.reshape(m, -1), ancova.df, prob)


@dataclass(frozen=True, eq=False)
class ByJackknife(Inference):
    """Conditional mean imputation (Wolbers et al. 2022), with normal intervals."""

    ancova: Ancova
    coefficients: Matrices  # (1 + n, d, T) of all the subjects, and then without each

    @classmethod
    def of(cls, ancova: Ancova, whole: Matrix, batches: Iterable[tuple[Indices, Floats]]) -> "ByJackknife":
        """From the filled outcomes (n, T), and batches of subjects (m,) with the outcomes (m, n, T) without each."""
        return cls(ancova, np.concatenate([[ancova.solver @ whole], *(ancova.without(*batch) for batch in batches)]))

    def _per_delta(self, visit: int) -> Matrices:
        """How the coefficients follow each arm's delta, (1 + n, d, arms)."""
        imputed = _imputed(self.ancova.data, visit)
        n = len(imputed)
        each = self.ancova.without(np.arange(n), np.broadcast_to(imputed, (n, *imputed.shape)))
        return np.concatenate([[self.ancova.solver @ imputed], each])

    def table(self, visit: int, contrasts: Matrix, deltas: Matrix, prob: float) -> pd.DataFrame:
        estimates = (self.coefficients[..., visit] @ contrasts.T)[:, None] + deltas @ (
            contrasts @ self._per_delta(visit)
        ).mT
        estimate: Vector = estimates[0].ravel()
        std_error = np.sqrt((len(estimates) - 2) * estimates[1:].var(0)).ravel()
        half_width = ndtri(0.5 + prob / 2) * std_error
        table = pd.DataFrame(
            {"estimate": estimate, "std_error": std_error, "statistic": estimate / std_error, "df": math.inf}
        )
        return table.assign(
            p_value=2 * ndtr(-np.abs(estimate / std_error)),
            lower=estimate - half_width,
            upper=estimate + half_width,
            riv=math.nan,
            fmi=math.nan,
            mc_error=0.0,
        )
