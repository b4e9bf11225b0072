"""The worked example of docs/architecture.md: a covariance family that the package does not know."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from helpers import assert_same_posterior, correlated, holed, moment_draws, quick

import lrbayes as lb
from lrbayes._parts.gaussians import Dense
from lrbayes._parts.roles import Covariance
from lrbayes._parts.symbolic.records import PositiveDefinite, SymbolicGaussians

SHAPE = 3.0
RATE = 2.0


class Eigenvalues(NamedTuple):
    along: np.ndarray  # () the variance along (1, ..., 1)
    across: np.ndarray  # () the variance in every direction at right angles to it


@dataclass(frozen=True, kw_only=True)
class Exchangeable(Covariance[Eigenvalues]):
    """Mean zero, and one correlation for all pairs of columns. Each eigenvalue is inverse gamma."""

    @property
    def averaging(self):
        """The projection on (1, ..., 1)."""
        return np.full((self.n_columns, self.n_columns), 1 / self.n_columns)

    @property
    def centring(self):
        """The projection on the other directions."""
        return np.eye(self.n_columns) - self.averaging

    def initial(self):
        return Eigenvalues(np.array(1.0), np.array(1.0))

    def variable_names(self):
        return ["along", "across"]

    def add_priors(self):
        import pymc as pm

        return Eigenvalues(pm.InverseGamma("along", SHAPE, RATE), pm.InverseGamma("across", SHAPE, RATE))

    def graph_components(self, priors):
        import pytensor.tensor as pt

        precision = self.averaging / priors.along + self.centring / priors.across
        log_det = -pt.log(priors.along) - (self.n_columns - 1) * pt.log(priors.across)
        return SymbolicGaussians(pt.zeros((1, self.n_columns)), PositiveDefinite(precision[None], log_det[None]))

    def components(self, own):
        covariance = np.multiply.outer(own.along, self.averaging) + np.multiply.outer(own.across, self.centring)
        mean = np.zeros((*np.shape(own.along), 1, self.n_columns))
        return Dense(mean, covariance[..., None, :, :])

    def draw(self, parameters, statistics, rng):
        n_rows = statistics.cluster_sizes[0]
        squares = statistics.products.yy[0]
        along = (RATE + (squares * self.averaging).sum() / 2) / rng.gamma(SHAPE + n_rows / 2)
        across = (RATE + (squares * self.centring).sum() / 2) / rng.gamma(SHAPE + n_rows * (self.n_columns - 1) / 2)
        return Eigenvalues(np.array(along), np.array(across))


@dataclass(frozen=True, repr=False)
class ExchangeableNormal(lb.Model):
    """Columns that are equally correlated."""

    def _covariance(self, sizes, blocks):
        return Exchangeable(**sizes)


@pytest.mark.nuts
def test_a_part_from_outside_the_package_agrees_with_nuts():
    data = holed(correlated(30, 3))
    gibbs = quick(ExchangeableNormal(), data, draws=2000, tune=100, chains=1)
    nuts = quick(
        ExchangeableNormal(), data, "nuts", draws=1000, tune=300, chains=1, nuts_sampler="nutpie", backend="jax"
    )
    # The first three moments are the means, which this family fixes.
    assert_same_posterior(moment_draws(gibbs)[..., 3:], moment_draws(nuts)[..., 3:])


def test_it_imputes_and_combines_with_the_other_parts():
    data = holed(correlated(60, 3))
    data["c"] = np.sign(data["c"] - data["c"].median() + 1e-9)
    model = ExchangeableNormal(columns={"c": lb.Binary()}, missingness=lb.SelfMasking("a", slope=1.0))
    completed = quick(model, data).imputations(3)[0]
    assert completed.notna().all(axis=None)
    assert set(completed["c"]) == {-1.0, 1.0}
