"""The table's cells in the graph: ``x_observed``, and ``x_missing`` for those that are free variables."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lrbayes._core.records import arrays_of, with_arrays
from lrbayes._core.types import Floats, Indices, Mask, Matrix, Rng, Tensor
from lrbayes._graph.bounds import WithinEnds
from lrbayes._graph.density import log_density, simulate
from lrbayes._parts.symbolic.distributions import custom, log_mixture
from lrbayes._parts.symbolic.records import CellBounds, SymbolicGaussians

_IMPOSSIBLE = -1e30  # a log density that is finite, so that gradients are


class RowDistribution(NamedTuple):
    """A row is a shift plus a draw from a mixture. Both may differ among the m cases of `GraphCells`."""

    log_weights: Tensor  # (m or 1, k)
    shift: Tensor  # (k or 1, m or 1, p or 1)
    gaussians: SymbolicGaussians


class AddedCells(NamedTuple):
    latent: Tensor  # (n, p) with zeros where a cell is integrated out
    log_joint: Tensor  # (n, k) of each cluster and the row's cells


@dataclass(frozen=True)
class GraphCells:
    """Which cells are observed, and which are free. The others are integrated out."""

    values: Matrix  # (n, p)
    free: Mask  # (n, p)
    n_clusters: int
    rank: int
    case_rows: Indices  # (m,) the row of each way to complete the covariates, over which its density is summed

    @cached_property
    def _cases_by_row(self) -> Indices:
        """Each row's cases (n, most), padded with m."""
        counts = np.bincount(self.case_rows)
        within = np.arange(counts.max())
        return np.where(within < counts[:, None], (counts.cumsum() - counts)[:, None] + within, len(self.case_rows))

    @cached_property
    def exact(self) -> Mask:
        return ~np.isnan(self.values)

    @cached_property
    def _places(self) -> Indices:
        """Where each cell is among the observed cells, then the free ones, then one zero; (n * p,)."""
        n_exact = self.exact.sum()
        n_free = self.free.sum()
        places = np.full(self.free.shape, n_exact + n_free)
        places[self.exact] = np.arange(n_exact)
        places[self.free] = n_exact + np.arange(n_free)
        return places.ravel()

    def _table(self, observed: Tensor, missing: Tensor) -> Tensor:
        return pt.concatenate([observed, missing, [0.0]])[self._places].reshape(self.free.shape)

    def _log_joint(self, observed: Tensor, missing: Tensor, rows: RowDistribution) -> Tensor:
        table = self._table(observed, missing)
        seen = self.exact | self.free
        if len(self.case_rows) == len(seen):
            return rows.log_weights + log_density(rows.gaussians, table - rows.shift, seen, self.rank)
        centred = table[self.case_rows] - rows.shift
        by_case = rows.log_weights + log_density(rows.gaussians, centred, seen[self.case_rows], self.rank)
        padded = pt.concatenate([by_case, np.full((1, self.n_clusters), _IMPOSSIBLE)])
        return pm.math.logsumexp(padded[self._cases_by_row], axis=1, keepdims=False)

    def _simulate(self, rng: Rng, missing: Floats | float, rows: RowDistribution) -> Matrix:
        """A whole table, given its free cells unless they are NaN."""
        given = np.full(self.free.shape, np.nan)
        given[self.free] = missing
        cases, log_densities = simulate(rng, rows.log_weights, rows.shift, rows.gaussians, given[self.case_rows])
        if len(cases) == len(given):
            return cases
        # The largest log density plus Gumbel noise is a draw in proportion to the densities.
        noisy = np.append(log_densities + rng.gumbel(size=len(cases)), -np.inf)[self._cases_by_row]
        return cases[self._cases_by_row[np.arange(len(given)), noisy.argmax(1)]]

    def _add_missing(self, rows: RowDistribution, bounds: CellBounds) -> Tensor:
        """The free cells. Their density stands on the observed ones, so that it is computed once."""
        transform = WithinEnds(bounds.nominal_lower, bounds.nominal_upper)
        start = transform.backward(pt.full(self.free.sum(), 0.1), bounds.lower, bounds.upper, None)

        def logp(value: Tensor, *parents: Tensor) -> Tensor:
            return 0.0 * value.sum()

        def random(rng: Rng, *parents: Floats) -> Floats:
            return self._simulate(rng, np.nan, with_arrays(rows, parents))[self.free]

        parents = [*arrays_of(rows), bounds.lower, bounds.upper]
        is_bounded = not np.isnan(bounds.nominal_lower).all()
        default = transform if is_bounded else None
        return custom("x_missing", parents, start, logp, random, dims="missing_cell", default_transform=default)

    def _add_observed(self, missing: Tensor, rows: RowDistribution) -> Tensor:
        """The observed cells, with the joint density of all."""

        def logp(observed: Tensor, missing: Tensor, *parents: Tensor) -> Tensor:
            return log_mixture(self._log_joint(observed, missing, with_arrays(rows, parents)), self.n_clusters).sum()

        def random(rng: Rng, missing: Floats, *parents: Floats) -> Floats:
            return self._simulate(rng, missing, with_arrays(rows, parents))[self.exact]

        observed = self.values[self.exact]
        if not len(observed):
            pm.Potential("x_density", logp(observed, missing, *map(pt.as_tensor_variable, arrays_of(rows))))
            return observed
        parents = [missing, *arrays_of(rows)]
        start = np.zeros(len(observed))
        return custom("x_observed", parents, start, logp, random, observed=observed, dims="observed_cell")

    def add(self, rows: RowDistribution, bounds: CellBounds) -> AddedCells:
        """Add the cells to the PyMC model in context."""
        missing = self._add_missing(rows, bounds) if self.free.any() else pt.zeros(0)
        observed = self._add_observed(missing, rows)
        tensors = with_arrays(rows, map(pt.as_tensor_variable, arrays_of(rows)))
        return AddedCells(self._table(observed, missing), self._log_joint(observed, missing, tensors))
