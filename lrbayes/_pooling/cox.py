"""Cox's proportional hazards model, with Efron's ties, strata and case weights.

It is written here because statsmodels's PHReg takes no weights, and loops over the event times in Python.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Floats, Indices
from lrbayes._formulas import Support
from lrbayes._pooling.estimates import Ratio
from lrbayes._pooling.fitters import Arrays
from lrbayes._pooling.newton import Basis, Derivatives, NewtonFitter
from lrbayes._pooling.regression import Orthogonal, check_full_rank

# Times closer than this, relative to their size, differ only by rounding.
_TIED = 1e-12


class Cox(NewtonFitter):
    """The partial likelihood. The outcome is (n, 2): times, and 1 for an event."""

    name = "cox"
    support = Support.SURVIVAL
    ratio = Ratio.HAZARD

    def check(self, arrays: Arrays) -> None:
        """Refuse a table without events, and terms that the baseline hazards absorb."""
        events = int(arrays.y[:, 1].sum())
        if events <= len(arrays.names):
            raise DataError(
                f"The formula has {len(arrays.names)} terms for {events} events. Check the coding of the event in "
                "Surv(), or use fewer terms."
            )
        centred = _centred(arrays)
        is_absorbed = np.abs(centred).max(axis=0) <= 1e-13 * np.abs(arrays.x).max(axis=0)
        if is_absorbed.any():
            absorbed = [arrays.names[at] for at in np.flatnonzero(is_absorbed)]
            raise DataError(
                f"In a completed table, {listing(absorbed)} is constant, or constant within each stratum, so it has no "
                "hazard ratio. Leave it out of the terms."
            )
        check_full_rank(centred, arrays.names)

    def degrees_of_freedom(self, arrays: Arrays, k: int) -> float:
        """Events less coefficients."""
        return float(arrays.y[:, 1].sum()) - k

    def basis(self, arrays: Arrays) -> Basis:
        """A shift within a stratum leaves the partial likelihood as it is."""
        orthogonal = Orthogonal.of(_centred(arrays))
        return Basis(replace(arrays, x=orthogonal.design), orthogonal.transform)

    def start(self, arrays: Arrays) -> Floats:
        """No effect."""
        return np.zeros(arrays.x.shape[1])

    def inverse_link(self, predictor: Floats, values: Floats) -> Floats:
        """The hazard, relative to a row whose terms are all zero."""
        return np.exp(predictor)

    def derivatives(self, arrays: Arrays, values: Floats) -> Derivatives:
        """The contributions are the score residuals."""
        return _RiskSets(arrays).with_residuals(values)

    def objective(self, arrays: Arrays) -> Callable[[Floats], Derivatives]:
        """The rows are sorted once, and no residual is computed."""
        return _RiskSets(arrays).in_total


class _Events(NamedTuple):
    """The partial likelihood at some coefficients, of n rows with e events."""

    derivatives: Derivatives  # with one line of contributions, the gradient
    risks: Floats  # (n,)
    jumps: Floats  # (e,) of the baseline hazard
    means: Floats  # (e, k) of x in each event's risk set


class _RiskSets:
    """Efron (1977): the j-th of d tied events sees the risk set less j / d of each of the d rows.

    With weights, each of the d counts with their mean weight. A block is the rows of one time in one stratum.
    """

    def __init__(self, arrays: Arrays) -> None:
        strata = _strata(arrays)
        self.order = np.lexsort((arrays.y[:, 0], strata))
        self.strata = strata[self.order]
        self.died = np.flatnonzero(arrays.y[self.order, 1] == 1)
        self.x = arrays.x[self.order]
        self.ones_and_x = np.column_stack([np.ones(len(self.x)), self.x])
        self.weights = arrays.weights[self.order]
        self.offset = arrays.offset[self.order]

        times = arrays.y[self.order, 0]
        is_first = np.r_[True, (np.diff(times) > _TIED * times[1:]) | (np.diff(self.strata) != 0)]
        self.starts = np.flatnonzero(is_first)
        self.block = np.cumsum(is_first) - 1
        self.own = self.block[self.died]
        _, self.first_tied, self.tie, n_tied = np.unique(
            self.own, return_index=True, return_inverse=True, return_counts=True
        )
        self.n_tied = n_tied[self.tie]
        self.shares = ((np.arange(len(self.own)) - self.first_tied[self.tie]) / self.n_tied)[:, None]
        self.mean_weights = self._over_ties(self.weights[self.died]) / self.n_tied

    def _over_ties(self, of_events: Floats) -> Floats:
        """For each event, the sum over those of its block."""
        return np.add.reduceat(of_events, self.first_tied)[self.tie]

    def _exposure(self, jumps: Floats) -> Floats:
        """For each row, the sum of the events' `jumps` (e, any) to which it was exposed."""
        by_block = np.zeros((len(self.starts), jumps.shape[1]))
        by_block[self.own] = self._over_ties(jumps)
        exposure = _running_sums(by_block, self.strata[self.starts])[self.block]
        exposure[self.died] -= self._over_ties(self.shares * jumps)
        return exposure

    def _events(self, values: Floats) -> _Events:
        predictor = self.x @ values + self.offset
        predictor -= predictor.max()
        risks = self.weights * np.exp(predictor)
        moments = risks[:, None] * self.ones_and_x
        at_risk = _running_sums(moments[::-1], self.strata[::-1])[::-1][self.starts[self.own]]
        seen = at_risk - self.shares * self._over_ties(moments[self.died])
        totals = seen[:, 0]
        means = seen[:, 1:] / totals[:, None]
        jumps = self.mean_weights / totals

        expected = risks * self._exposure(jumps[:, None])[:, 0]
        of_deaths = self.weights[self.died]
        log_likelihood = of_deaths @ predictor[self.died] - self.mean_weights @ np.log(totals)
        gradient = of_deaths @ self.x[self.died] - self.mean_weights @ means
        information = (expected * self.x.T) @ self.x - (self.mean_weights * means.T) @ means
        return _Events(Derivatives(float(log_likelihood), gradient[None], information), risks, jumps, means)

    def in_total(self, values: Floats) -> Derivatives:
        return self._events(values).derivatives

    def with_residuals(self, values: Floats) -> Derivatives:
        derivatives, risks, jumps, means = self._events(values)
        exposure = self._exposure(jumps[:, None] * np.column_stack([np.ones(len(means)), means]))
        residuals = risks[:, None] * (exposure[:, 1:] - exposure[:, :1] * self.x)
        tied_means = self._over_ties(means) / self.n_tied[:, None]
        residuals[self.died] += self.weights[self.died, None] * (self.x[self.died] - tied_means)
        contributions = np.empty_like(residuals)
        contributions[self.order] = residuals
        return derivatives._replace(contributions=contributions)


def _strata(arrays: Arrays) -> Indices:
    """Each row's stratum; without strata, all are in one."""
    return np.zeros(len(arrays.x), np.intp) if arrays.strata is None else arrays.strata


def _centred(arrays: Arrays) -> Floats:
    """The design less its mean in each stratum."""
    if arrays.strata is None or not arrays.x.size:
        return arrays.x - arrays.x.mean(axis=0)
    return arrays.x - pd.DataFrame(arrays.x).groupby(arrays.strata).transform("mean").to_numpy()


def _running_sums(values: Floats, strata: Indices) -> Floats:
    """Cumulative sums down the lines, which start anew in each stratum. Differences of one sum would lose digits."""
    if strata[0] == strata[-1]:
        return np.cumsum(values, axis=0)
    return pd.DataFrame(values).groupby(strata).cumsum().to_numpy()
