"""The design matrix of a table's covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from lrbayes._core.types import Indices, Matrix, Tensor
from lrbayes._kernels.effects import design_matrix


@dataclass(frozen=True)
class Design:
    """Centred terms for covariates (n, c), of which the categories come first.

    A category has orthonormal contrasts, so that a prior that treats the terms alike has no reference level.
    """

    shares: tuple[tuple[float, ...], ...] = ()  # of each category's levels, by which its terms are centred
    bin_edges: tuple[tuple[float, ...], ...] = ()  # of each numeric covariate

    @property
    def n_categories(self) -> int:
        return len(self.shares)

    @property
    def n_covariates(self) -> int:
        """Any further columns beside the covariates are an outcome's."""
        return self.n_categories + len(self.bin_edges)

    @cached_property
    def first_levels(self) -> Indices:
        """Where each category's levels start among those of all, and last their number; (categories + 1,)."""
        return np.cumsum([0, *map(len, self.shares)])

    @property
    def n_contrasts(self) -> int:
        return int(self.first_levels[-1]) - self.n_categories

    @property
    def n_terms(self) -> int:
        return self.n_contrasts + len(self.bin_edges)

    def terms_of(self, position: int) -> range:
        """The terms of the covariate at a position."""
        if position < self.n_categories:
            return range(self.first_levels[position] - position, self.first_levels[position + 1] - position - 1)
        term = self.n_contrasts + position - self.n_categories
        return range(term, term + 1)

    @cached_property
    def contrasts(self) -> Matrix:
        """What each level adds to a row of the design, (levels, terms)."""
        table = np.zeros((self.first_levels[-1], self.n_terms))
        for at, shares in enumerate(self.shares):
            start, stop = self.first_levels[at : at + 2]
            own = helmert(len(shares)).T
            table[start:stop, self.terms_of(at)] = own - np.array(shares) @ own
        return table

    def matrix(self, covariates: Matrix) -> Matrix:
        """The design (n, terms). A hole counts as the average level."""
        own = np.ascontiguousarray(covariates[:, : self.n_covariates])
        return design_matrix(own, self.contrasts, self.first_levels)

    def graph_matrix(self, covariates: Tensor) -> Tensor:
        """The same in the PyMC graph, for complete covariates."""
        import pytensor.tensor as pt

        numbers = covariates[:, self.n_categories : self.n_covariates] @ np.eye(self.n_terms)[self.n_contrasts :]
        if not self.shares:
            return numbers
        levels = covariates[:, : self.n_categories].astype("int64") + self.first_levels[:-1]
        contrasts = pt.constant(self.contrasts)[levels].sum(1)
        return contrasts + numbers if self.bin_edges else contrasts
