"""The missingness mechanisms: their likelihoods, and the updates of their parameters and of masked cells."""

import math

import numpy as np
from scipy.special import betaln

from lrbayes._core.types import Array, Params, Rng
from lrbayes._kernels.linalg import cholesky, invert_lower
from lrbayes._priors import MASK_COEFFICIENT_SD
from lrbayes.inference._gaussians import Gaussians
from lrbayes.inference._rows import Rows
from lrbayes.models._layout import Layout, SelfMask

_GRID_EDGES = np.linspace(-6.5, 6.5, 21)
_GRID = 0.5 * (_GRID_EDGES[1:] + _GRID_EDGES[:-1])
_RUNNING_SUM = np.tri(len(_GRID))
_PROPOSAL_DF = 8.0


def log_logistic(x: Array) -> Array:
    # Several times faster than np.logaddexp, which is not vectorised.
    return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))


class ClusterRates:
    """A rate of missingness per cluster and group of columns, uniform a priori. Counts are (k, 2 * groups)."""

    def __init__(self, layout: Layout) -> None:
        self.shape = layout.n_clusters, layout.n_mask_rates

    def blank(self) -> Params:
        return {"mask_rate": np.full(self.shape, 0.5)}

    def log_probability(self, params: Params, rows: Rows) -> Array:
        return rows.mask_counts @ np.log(np.hstack([params["mask_rate"], 1 - params["mask_rate"]])).T

    def log_evidence(self, counts: Array) -> float:
        return betaln(*np.hsplit(counts + 1, 2)).sum()

    def draw(self, counts: Array, rng: Rng) -> Params:
        return {"mask_rate": rng.beta(*np.hsplit(counts + 1, 2)).clip(1e-12, 1 - 1e-12)}

    def maximize(self, counts: Array) -> Params:
        missing, seen = np.hsplit(counts + 1e-8, 2)
        return {"mask_rate": missing / (missing + seen)}


class _Logistic:
    """A logistic regression with an offset and independent normal priors. `design` is (coefficients, n)."""

    def __init__(self, design: Array, offset: Array, weights: Array, mu: Array, precision: Array) -> None:
        self.design, self.offset, self.weights, self.mu, self.precision = design, offset, weights, mu, precision

    def log_density(self, beta: Array) -> float:
        prior = self.precision @ (beta - self.mu) ** 2
        return self.weights @ log_logistic(beta @ self.design + self.offset) - 0.5 * prior

    def mode(self, beta: Array) -> tuple[Array, Array]:
        """The mode, and R such that R'R is the inverse of the curvature there."""
        for _ in range(100):
            miss = 0.5 - 0.5 * np.tanh(0.5 * (beta @ self.design + self.offset))
            pulled = self.weights * miss
            curvature = (self.design * (pulled * (1 - miss))) @ self.design.T + np.diag(self.precision)
            root = invert_lower(cholesky(curvature))
            white = root @ (self.design @ pulled - self.precision * (beta - self.mu))
            step, distance = white @ root, white @ white
            if distance > 4:
                current = self.log_density(beta)
                while self.log_density(beta + step) < current:
                    step = step / 2
            beta = beta + step
            if distance < 1e-7:
                break
        return beta, root

    def draw(self, beta: Array, rng: Rng) -> Array:
        """A Metropolis step whose proposal is a Student t about the mode."""
        mode, root = self.mode(beta)
        white = rng.standard_normal(len(beta)) / math.sqrt(rng.chisquare(_PROPOSAL_DF) / _PROPOSAL_DF)
        proposal, old = mode + white @ root, np.linalg.solve(root.T, beta - mode)
        back = 0.5 * (_PROPOSAL_DF + len(beta)) * math.log((_PROPOSAL_DF + white @ white) / (_PROPOSAL_DF + old @ old))
        gain = self.log_density(proposal) - self.log_density(beta) + back
        return proposal if gain > -rng.standard_exponential() else beta


class SelfMasks:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.masks = layout, layout.self_masks
        self.columns = np.array([mask.column for mask in self.masks])
        ends = np.cumsum([len(mask.covariates) for mask in self.masks])
        self.spans = [slice(end - len(mask.covariates), end) for mask, end in zip(self.masks, ends, strict=True)]

    def blank(self) -> Params:
        slopes, covariates = np.array([mask.slope_mu for mask in self.masks]), np.zeros(self.spans[-1].stop)
        return {"mask_intercept": np.zeros(len(slopes)), "mask_slope": slopes, "mask_coefficient": covariates}

    def _value(self, params: Params, mask: SelfMask, latent: Array) -> Array:
        return mask.value(latent, self.layout.cuts(params, mask.column) if mask.steps else None)

    def _base(self, params: Params, s: int, rows: Rows, at: Array) -> Array:
        if not self.masks[s].covariates:
            return params["mask_intercept"][s]
        covariates = rows.covariates[at][:, self.masks[s].covariates]
        return params["mask_intercept"][s] + covariates @ params["mask_coefficient"][self.spans[s]]

    def log_probability(self, params: Params, rows: Rows, filled: Array, observed: bool = False) -> Array:
        """Each row's log probability that its missing cells are missing and, if asked, that the others are not."""
        total = np.zeros(len(rows))
        for s, mask in enumerate(self.masks):
            sign, slope = rows.mask_signs[:, s], params["mask_slope"][s]
            at = np.flatnonzero(sign > 0)
            odds = self._base(params, s, rows, at) + slope * self._value(params, mask, filled[at, mask.column])
            total[at] += log_logistic(odds)
            if observed:
                at = np.flatnonzero(sign < 0)
                total[at] += log_logistic(-self._base(params, s, rows, at) - slope * rows.mask_values[at, s])
        return total

    def refresh(self, params: Params, gaussians: Gaussians, rows: Rows, filled: Array, labels: Array, rng: Rng) -> None:
        """Redraw each self-masked missing cell of `filled` given the rest of its row.

        The proposal is the conditional density tabulated on a grid, so it reaches the far tail that a
        surprising hole implies, which proposals that ignore the mechanism seldom do. Metropolis makes it exact.
        """
        offset, slopes, precision = gaussians.cell_conditionals(filled, labels, self.columns, rng)
        width, last = _GRID[1] - _GRID[0], len(_GRID) - 1
        for s, mask in enumerate(self.masks):
            at = np.flatnonzero(rows.mask_signs[:, s] > 0)
            line, k = np.arange(len(at)), labels[at]
            mean = offset[at, s] + np.einsum("ij,ij->i", slopes[k, s], filled[at, : slopes.shape[2]])
            sd, base = precision[k, s] ** -0.5, self._base(params, s, rows, at)
            old = (filled[at, mask.column] - mean) / sd

            def chance(x: Array, mask: SelfMask = mask, s: int = s, given: Array = (mean, sd, base)) -> Array:
                odds = self._value(params, mask, given[1] * x + given[0]) * -params["mask_slope"][s] - given[2]
                return np.exp(-0.5 * x * x) / (1 + np.exp(odds.clip(-300, 300, out=odds), out=odds))

            table = chance(_GRID[:, None])
            total, u = _RUNNING_SUM @ table, rng.random(len(at))
            cell = (total[:-1] < u * total[-1]).sum(0)
            new = _GRID_EDGES[cell + 1] - width * (total[cell, line] - u * total[-1]) / table[cell, line]
            back = ((old - _GRID_EDGES[0]) / width).clip(0, last).astype(int)
            moved = chance(new) / table[cell, line] > rng.random(len(at)) * chance(old) / table[back, line]
            moved &= np.abs(old) < _GRID_EDGES[-1]
            filled[at[moved], mask.column] = (mean + sd * new)[moved]

    def update(self, params: Params, rows: Rows, filled: Array, rng: Rng | None, priors: bool = True) -> Params:
        """Draw the coefficients given the completed rows; without a random stream, maximise."""
        new = {name: params[name].copy() for name in ("mask_intercept", "mask_slope", "mask_coefficient")}
        for s, mask in enumerate(self.masks):
            sign, value = rows.mask_signs[:, s], rows.mask_values[:, s].copy()
            value[sign > 0] = self._value(params, mask, filled[sign > 0, mask.column])
            design = [sign, *(sign * rows.covariates[:, c] for c in mask.covariates)]
            beta = [new["mask_intercept"][s], *new["mask_coefficient"][self.spans[s]]]
            # Even maximum likelihood keeps a trace of the prior: completed cells can separate the outcomes.
            mu, sd = [0.0] * len(beta), [MASK_COEFFICIENT_SD * (1 if priors else 5)] * len(beta)
            if learned := mask.slope_sigma > 0:
                design, beta = [*design, sign * value], [*beta, new["mask_slope"][s]]
                mu, sd = [*mu, mask.slope_mu], [*sd, mask.slope_sigma * (1 if priors else 5)]
            weights = np.abs(sign) if rows.weights is None else np.abs(sign) * rows.weights
            offset = 0.0 if learned else mask.slope_mu * sign * value
            problem = _Logistic(np.array(design), offset, weights, np.array(mu), np.array(sd) ** -2)
            found = problem.mode(np.array(beta))[0] if rng is None else problem.draw(np.array(beta), rng)
            new["mask_intercept"][s] = found[0]
            new["mask_coefficient"][self.spans[s]] = found[1 : 1 + len(mask.covariates)]
            new["mask_slope"][s] = found[-1] if learned else mask.slope_mu
        return new
