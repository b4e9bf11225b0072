"""Cox's proportional hazards model, with Efron's ties, strata and case weights.

It is written here because statsmodels's PHReg takes no weights, and loops over the event times in Python.
"""

from dataclasses import replace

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
        """Efron (1977): the j-th of d tied events sees the risk set less j / d of each of the d rows.

        With weights, each of the d counts with their mean weight. The contributions are the score residuals.
        """
        strata = _strata(arrays)
        order = np.lexsort((arrays.y[:, 0], strata))
        strata = strata[order]
        times = arrays.y[order, 0]
        died = arrays.y[order, 1] == 1
        x = arrays.x[order]
        weights = arrays.weights[order]
        predictor = x @ values + arrays.offset[order]
        predictor -= predictor.max()
        risks = weights * np.exp(predictor)

        # A block is the rows of one time in one stratum.
        is_first = np.r_[True, (np.diff(times) > _TIED * times[1:]) | (np.diff(strata) != 0)]
        starts = np.flatnonzero(is_first)
        block = np.cumsum(is_first) - 1
        own = block[died]
        ties = np.bincount(own, minlength=len(starts))
        shares = ((np.arange(len(own)) - np.searchsorted(own, own)) / ties[own])[:, None]
        mean_weights = np.bincount(own, weights[died])[own] / ties[own]

        # For each event, the total risk of its risk set and the mean of x there.
        moments = risks[:, None] * np.column_stack([np.ones(len(x)), x])
        at_risk = _running_sums(np.add.reduceat(moments, starts)[::-1], strata[starts][::-1])[::-1]
        dying = np.add.reduceat(moments * died[:, None], starts)
        seen = at_risk[own] - shares * dying[own]
        totals = seen[:, 0]
        means = seen[:, 1:] / totals[:, None]

        def summed_by_block(of_events: Floats) -> Floats:
            of_rows = np.zeros((len(x), of_events.shape[1]))
            of_rows[died] = of_events
            return np.add.reduceat(of_rows, starts)

        # For each row, the hazard that it was exposed to, and that times the risk sets' means.
        jumps = (mean_weights / totals)[:, None] * np.column_stack([np.ones(len(own)), means])
        exposure = _running_sums(summed_by_block(jumps), strata[starts])[block]
        exposure[died] -= summed_by_block(shares * jumps)[own]
        expected = risks * exposure[:, 0]

        residuals = risks[:, None] * exposure[:, 1:] - expected[:, None] * x
        residuals[died] += weights[died, None] * (x[died] - summed_by_block(means)[own] / ties[own, None])
        contributions = np.empty_like(residuals)
        contributions[order] = residuals
        information = (expected * x.T) @ x - (mean_weights * means.T) @ means
        log_likelihood = weights[died] @ predictor[died] - mean_weights @ np.log(totals)
        return Derivatives(float(log_likelihood), contributions, information)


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
