"""The families of an outcome model: the likelihood given a linear predictor, and the update of its parameters."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, gammaln, log_expit, logit

from lrbayes._core.types import Floats, Indices, Matrix, Rng, Vector
from lrbayes._formulas import Support
from lrbayes._parts.groups.spread import SpreadParameters
from lrbayes._parts.outcomes import concave
from lrbayes._parts.outcomes.concave import Concave

# A Gaussian outcome's residual variance is InverseGamma(shape, rate x the outcome's variance).
VARIANCE_SHAPE = 1.0
VARIANCE_RATE = 0.005
# The negative binomial's size is LogNormal(mu, sigma).
SIZE_MU = 1.0
SIZE_SIGMA = 2.0
# Each threshold of an ordinal outcome is N(0, sd^2), and they are in order.
THRESHOLD_SD = 5.0
# Each interval's baseline hazard, over the crude one, is Gamma(shape, shape).
HAZARD_SHAPE = 0.1

_GREATEST_LOG_MEAN = 30.0


class Response(NamedTuple):
    """What is explained in each of n rows."""

    values: Vector  # (n,) the number, successes, count, position of the level, or 1 for an event
    exposure: Matrix  # (n, 1) the trials, or (n, intervals) the crude cumulative hazard within each
    ending: Indices  # (n,) the interval in which a row's time ends

    def take(self, rows: Indices) -> "Response":
        return Response(self.values[rows], self.exposure[rows], self.ending[rows])


class RandomParameters(NamedTuple):
    """Of one bar."""

    effects: Floats  # (groups, q) of its whitened terms
    spread: SpreadParameters


class RandomDesign(NamedTuple):
    """Of one bar."""

    matrix: Matrix  # (n, q) whitened
    groups: Indices  # (n,)

    def predictor(self, effects: Matrix) -> Vector:
        return np.einsum("nq,nq->n", self.matrix, effects.take(self.groups, 0))


class OutcomeParameters(NamedTuple):
    coefficients: Floats  # (d,) of the whitened design
    auxiliary: Floats  # the residual sd, the size, the thresholds or the hazards; (0,) for other families
    random: tuple[RandomParameters, ...] = ()


class Cases(NamedTuple):
    """The data of the regression."""

    design: Matrix  # (n, d) whitened
    offset: Vector
    response: Response
    random: tuple[RandomDesign, ...] = ()  # which a family's own update does not see

    def predictor(self, coefficients: Vector) -> Vector:
        return self.design @ coefficients + self.offset


class NormalPrior(NamedTuple):
    """Independent normals."""

    mean: Vector
    sd: Vector

    def times(self, likelihood: Concave) -> Concave:
        """The posterior."""

        def log_density(point: Vector) -> float:
            return float(likelihood.log_density(point) - 0.5 * (((point - self.mean) / self.sd) ** 2).sum())

        def derivatives(point: Vector) -> tuple[Vector, Matrix]:
            gradient, information = likelihood.derivatives(point)
            return gradient - (point - self.mean) / self.sd**2, information + np.diag(self.sd**-2)

        return Concave(log_density, derivatives)


@dataclass(frozen=True)
class Family(ABC):
    support: ClassVar[Support]
    has_intercept: ClassVar[bool] = True

    def initial_auxiliary(self) -> Vector:
        return np.empty(0)

    def crude_predictor(self, response: Response, offset: Vector) -> float:
        """A constant that, with the offsets, fits the mean."""
        return 0.0

    @abstractmethod
    def log_likelihood(self, predictor: Floats, response: Response, auxiliary: Vector) -> Floats:
        """That of each row (..., n), less terms that the predictor (..., n) does not enter."""

    @abstractmethod
    def draw(self, own: OutcomeParameters, cases: Cases, prior: NormalPrior, rng: Rng) -> OutcomeParameters:
        """A Markov step that leaves the posterior as it is."""

    def usual_weights(self, cases: Cases, prior: NormalPrior, auxiliary: Vector) -> Vector:
        """Roughly each row's information on its predictor (n,). It must not move with the coefficients."""
        step = 0.01
        nudged = cases.predictor(prior.mean) + np.array([[-step], [0], [step]])
        return (
            -np.diff(self.log_likelihood(nudged, cases.response, self.initial_auxiliary()), 2, 0)[0].clip(max=0)
            / step**2
        )

    def simulate(self, predictor: Floats, response: Response, auxiliary: Vector, rng: Rng) -> Floats | None:
        """New values (..., n), if the family describes all of how they arise."""
        return None


@dataclass(frozen=True)
class Gaussian(Family):
    unit: float  # the outcome's standard deviation

    support = Support.REAL

    def initial_auxiliary(self) -> Vector:
        return np.array([self.unit])

    def crude_predictor(self, response: Response, offset: Vector) -> float:
        return float(np.mean(response.values - offset))

    def log_likelihood(self, predictor: Floats, response: Response, auxiliary: Vector) -> Floats:
        return -0.5 * ((response.values - predictor) / auxiliary[0]) ** 2

    def usual_weights(self, cases: Cases, prior: NormalPrior, auxiliary: Vector) -> Vector:
        return np.full(len(cases.design), auxiliary[0] ** -2)

    def draw(self, own: OutcomeParameters, cases: Cases, prior: NormalPrior, rng: Rng) -> OutcomeParameters:
        """Both conditionals are conjugate."""
        design = cases.design
        variance = own.auxiliary[0] ** 2
        information = design.T @ design / variance + np.diag(prior.sd**-2)
        score = (cases.response.values - cases.predictor(prior.mean)) @ design / variance
        noise = np.linalg.cholesky(information) @ rng.standard_normal(len(score))
        coefficients = prior.mean + np.linalg.solve(information, score + noise)
        residuals = cases.response.values - cases.predictor(coefficients)
        rate = VARIANCE_RATE * self.unit**2 + residuals @ residuals / 2
        return OutcomeParameters(coefficients, np.sqrt(rate / rng.gamma(VARIANCE_SHAPE + len(design) / 2, size=1)))

    def simulate(self, predictor: Floats, response: Response, auxiliary: Vector, rng: Rng) -> Floats:
        return rng.normal(predictor, auxiliary[0])


@dataclass(frozen=True)
class _Generalised(Family):
    """A family whose log likelihood is concave in the linear predictor."""

    @abstractmethod
    def slopes(self, predictor: Vector, response: Response, auxiliary: Vector) -> tuple[Vector, Vector]:
        """Each row's first derivative in the predictor, and minus its second."""

    def draw(self, own: OutcomeParameters, cases: Cases, prior: NormalPrior, rng: Rng) -> OutcomeParameters:
        def log_density(coefficients: Vector) -> float:
            return float(self.log_likelihood(cases.predictor(coefficients), cases.response, own.auxiliary).sum())

        def derivatives(coefficients: Vector) -> tuple[Vector, Matrix]:
            score, weight = self.slopes(cases.predictor(coefficients), cases.response, own.auxiliary)
            return score @ cases.design, (cases.design.T * weight) @ cases.design

        posterior = prior.times(Concave(log_density, derivatives))
        return own._replace(coefficients=concave.step(posterior, own.coefficients, rng))


@dataclass(frozen=True)
class Binomial(_Generalised):
    support = Support.BINARY

    def crude_predictor(self, response: Response, offset: Vector) -> float:
        return float(logit((response.values.sum() + 0.5) / (response.exposure.sum() + 1)) - offset.mean())

    def log_likelihood(self, predictor: Floats, response: Response, auxiliary: Vector) -> Floats:
        return response.values * predictor + response.exposure[:, 0] * log_expit(-predictor)

    def slopes(self, predictor: Vector, response: Response, auxiliary: Vector) -> tuple[Vector, Vector]:
        chance = expit(predictor)
        expected = response.exposure[:, 0] * chance
        return response.values - expected, expected * (1 - chance)

    def simulate(self, predictor: Floats, response: Response, auxiliary: Vector, rng: Rng) -> Floats:
        return np.asarray(1.0 * rng.binomial(response.exposure[:, 0].astype(int), expit(predictor)), float)


@dataclass(frozen=True)
class Poisson(_Generalised):
    support = Support.COUNT

    def crude_predictor(self, response: Response, offset: Vector) -> float:
        return math.log((response.values.sum() + 0.5) / np.exp(offset).sum())

    def log_likelihood(self, predictor: Floats, response: Response, auxiliary: Vector) -> Floats:
        return response.values * predictor - np.exp(predictor)

    def slopes(self, predictor: Vector, response: Response, auxiliary: Vector) -> tuple[Vector, Vector]:
        mean = np.exp(predictor)
        return response.values - mean, mean

    def simulate(self, predictor: Floats, response: Response, auxiliary: Vector, rng: Rng) -> Floats:
        return 1.0 * rng.poisson(np.exp(predictor.clip(max=_GREATEST_LOG_MEAN)))


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is mean + mean^2 / size."""

    def initial_auxiliary(self) -> Vector:
        return np.array([math.exp(SIZE_MU)])

    def log_likelihood(self, predictor: Floats, response: Response, auxiliary: Vector) -> Floats:
        log_odds = predictor - np.log(auxiliary[0])
        return response.values * log_odds + (response.values + auxiliary[0]) * log_expit(-log_odds)

    def slopes(self, predictor: Vector, response: Response, auxiliary: Vector) -> tuple[Vector, Vector]:
        chance = expit(predictor - np.log(auxiliary[0]))
        expected = (response.values + auxiliary[0]) * chance
        return response.values - expected, expected * (1 - chance)

    def draw(self, own: OutcomeParameters, cases: Cases, prior: NormalPrior, rng: Rng) -> OutcomeParameters:
        """The size takes Metropolis steps of several lengths, since the data may say much or little of it."""
        own = super().draw(own, cases, prior, rng)
        predictor = cases.predictor(own.coefficients)
        counts = cases.response.values

        def log_posterior(log_size: float) -> float:
            size = np.exp([log_size])
            by_row = self.log_likelihood(predictor, cases.response, size) + gammaln(counts + size) - gammaln(size)
            return float(by_row.sum()) - 0.5 * ((log_size - SIZE_MU) / SIZE_SIGMA) ** 2

        log_size = math.log(own.auxiliary[0])
        height = log_posterior(log_size)
        for length in (1.5, *(np.array([12, 4]) / math.sqrt(len(counts) + 16))):
            proposal = log_size + length * rng.standard_normal()
            proposed_height = log_posterior(proposal)
            if proposed_height > height - rng.standard_exponential():
                log_size = proposal
                height = proposed_height
        return own._replace(auxiliary=np.exp([log_size]))

    def simulate(self, predictor: Floats, response: Response, auxiliary: Vector, rng: Rng) -> Floats:
        frailty = rng.gamma(auxiliary[0], 1 / auxiliary[0], predictor.shape)
        return 1.0 * rng.poisson(frailty * np.exp(predictor.clip(max=_GREATEST_LOG_MEAN)))


@dataclass(frozen=True)
class ProportionalOdds(Family):
    """P(level <= j) = logistic(threshold_j - predictor)."""

    n_levels: int

    support = Support.ORDERED
    has_intercept = False

    def initial_auxiliary(self) -> Vector:
        return logit(np.arange(1, self.n_levels) / self.n_levels)

    def _ends(self, predictor: Floats, response: Response, thresholds: Vector) -> tuple[Floats, Floats]:
        """The ends of each row's interval of a standard logistic."""
        edges = np.concatenate([[-np.inf], thresholds, [np.inf]])
        levels = response.values.astype(int)
        return edges[levels] - predictor, edges[levels + 1] - predictor

    def log_likelihood(self, predictor: Floats, response: Response, auxiliary: Vector) -> Floats:
        lower, upper = self._ends(predictor, response, auxiliary)
        return log_expit(upper) + log_expit(-lower)

    def draw(self, own: OutcomeParameters, cases: Cases, prior: NormalPrior, rng: Rng) -> OutcomeParameters:
        """A level's probability is logistic(upper) logistic(-lower) (1 - exp(-width)), which is log-concave in all."""
        d = len(own.coefficients)
        levels = cases.response.values.astype(int)
        indicators = np.eye(self.n_levels + 1)[:, 1:-1]
        of_lower = np.hstack([-cases.design, indicators[levels]])
        of_upper = np.hstack([-cases.design, indicators[levels + 1]])
        of_widths = np.diff(np.eye(d + self.n_levels - 1)[d:], axis=0)
        counts = np.bincount(levels, minlength=self.n_levels)[1:-1]

        def log_density(inner_counts: Indices, point: Vector) -> float:
            of_rows = self.log_likelihood(cases.predictor(point[:d]), cases.response, point[d:]).sum()
            return float(of_rows + inner_counts @ np.log(-np.expm1(-(of_widths @ point))))

        def derivatives(inner_counts: Indices, point: Vector) -> tuple[Vector, Matrix]:
            lower, upper = self._ends(cases.predictor(point[:d]), cases.response, point[d:])
            below = expit(lower)
            above = expit(-upper)
            odds = 1 / np.expm1(of_widths @ point)
            gradient = above @ of_upper - below @ of_lower + (inner_counts * odds) @ of_widths
            information = (of_upper.T * above * (1 - above)) @ of_upper + (of_lower.T * below * (1 - below)) @ of_lower
            return gradient, information + (of_widths.T * inner_counts * odds * (1 + odds)) @ of_widths

        n_thresholds = self.n_levels - 1
        mean = np.append(prior.mean, np.zeros(n_thresholds))
        of_all = NormalPrior(mean, np.append(prior.sd, np.full(n_thresholds, THRESHOLD_SD)))

        def posterior(inner_counts: Indices) -> Concave:
            return of_all.times(Concave(partial(log_density, inner_counts), partial(derivatives, inner_counts)))

        # The thresholds about a level without rows would meet at the mode.
        point = concave.step(
            posterior(counts), np.append(own.coefficients, own.auxiliary), rng, guide=posterior(counts.clip(1))
        )
        return OutcomeParameters(point[:d], point[d:])

    def simulate(self, predictor: Floats, response: Response, auxiliary: Vector, rng: Rng) -> Floats:
        return np.asarray(1.0 * np.searchsorted(auxiliary, rng.logistic(predictor)), float)


@dataclass(frozen=True)
class ProportionalHazards(Family):
    """The baseline hazard is constant between some quantiles of the event times, in each stratum."""

    breaks: tuple[float, ...]  # the times between the intervals
    crude_hazard: float
    n_strata: int = 1

    support = Support.SURVIVAL
    has_intercept = False

    def initial_auxiliary(self) -> Vector:
        return np.ones(self.n_strata * (len(self.breaks) + 1))

    def response(self, times: Vector, events: Vector, strata: Indices) -> Response:
        """The rows' exposure within each interval of each stratum."""
        starts = np.array([0.0, *self.breaks])
        within = (times[:, None] - starts).clip(0, np.diff(starts, append=np.inf))
        exposure = np.zeros((len(times), self.n_strata, len(starts)))
        exposure[np.arange(len(times)), strata] = self.crude_hazard * within
        ending = strata * len(starts) + np.searchsorted(self.breaks, times)
        return Response(events, exposure.reshape(len(times), -1), ending)

    def log_likelihood(self, predictor: Floats, response: Response, auxiliary: Vector) -> Floats:
        return response.values * predictor - np.exp(predictor) * (response.exposure @ auxiliary)

    def draw(self, own: OutcomeParameters, cases: Cases, prior: NormalPrior, rng: Rng) -> OutcomeParameters:
        """The coefficients with the hazards integrated out, and then the hazards, which are conjugate."""
        events, exposure, ending = cases.response
        shapes = HAZARD_SHAPE + np.bincount(ending, events, exposure.shape[1])

        def log_density(coefficients: Vector) -> float:
            predictor = cases.predictor(coefficients)
            return float(events @ predictor - shapes @ np.log(HAZARD_SHAPE + np.exp(predictor) @ exposure))

        def derivatives(coefficients: Vector) -> tuple[Vector, Matrix]:
            risks = np.exp(cases.predictor(coefficients))
            rates = HAZARD_SHAPE + risks @ exposure
            expected = risks * (exposure @ (shapes / rates))
            means = (cases.design.T * risks) @ exposure / rates
            information = (cases.design.T * expected) @ cases.design - (means * shapes) @ means.T
            return (events - expected) @ cases.design, information

        coefficients = concave.step(prior.times(Concave(log_density, derivatives)), own.coefficients, rng)
        rates = HAZARD_SHAPE + np.exp(cases.predictor(coefficients)) @ exposure
        return OutcomeParameters(coefficients, rng.gamma(shapes) / rates)
