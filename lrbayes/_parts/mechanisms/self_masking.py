"""Self-masking, a selection model: logit P(missing) = intercept + slope x value + coefficients . predictors."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lrbayes._core.arguments import require_columns
from lrbayes._core.errors import listing
from lrbayes._core.types import Floats, Indices, Mask, Matrix, Rng, Tensor, Vector
from lrbayes._data.codecs import Levels, Numbers
from lrbayes._data.encoding import CodedTable
from lrbayes._parts.intervals import Intervals
from lrbayes._parts.mechanisms import shape
from lrbayes._parts.mechanisms.logistic import LogisticPosterior, log_logistic
from lrbayes._parts.mechanisms.masked_column import MaskedColumn, masked_values, predictor_design, predictor_names
from lrbayes._parts.part import Parameters, Penalty, Quantity, Reported, Variables, Work
from lrbayes._parts.roles import Completion, Given, RowFactor
from lrbayes._parts.rows import CompletedRows, Rows
from lrbayes._parts.statistics import Statistics
from lrbayes._priors import MASK_COEFFICIENT_SD

_GRID_EDGES = np.linspace(-6.5, 6.5, 21)
_GRID = 0.5 * (_GRID_EDGES[1:] + _GRID_EDGES[:-1])
_RUNNING_SUM = np.tri(len(_GRID))
# Even maximum likelihood keeps a trace of the prior, this much wider: completed cells can separate the outcomes.
_WIDENING = 5


class MaskParameters(NamedTuple):
    intercept: Floats  # (masked,)
    slope: Floats  # (masked,)
    coefficients: Floats  # those of one masked column's predictors after another's


class MaskedCells(NamedTuple):
    """What the mechanism sees of each row."""

    signs: Matrix  # (n, masked) 1 if the cell is missing, -1 if observed, 0 if the mechanism does not apply
    values: Matrix  # (n, masked) standardised; 0 where unknown
    predictors: Matrix  # (n, any)

    def missing(self, at: int) -> Indices:
        """The rows in which masked column `at` is missing."""
        return (self.signs[:, at] > 0).nonzero()[0]


class MaskRegressions(NamedTuple):
    """The data of the logistic regressions, which have no sufficient statistics."""

    cells: MaskedCells  # with the missing values filled in
    weights: Vector | None


@dataclass(frozen=True)
class SelfMasks(RowFactor[MaskParameters]):
    """The self-masked columns of a table. Intercepts and coefficients are N(0, MASK_COEFFICIENT_SD^2)."""

    members: tuple[MaskedColumn, ...]
    predictors: tuple[Numbers | Levels, ...] = ()
    intervals: Intervals | None = None  # where the thresholds of masked categories are
    shared_columns: tuple[int, ...] = ()  # latent columns that another factor reads too; only joint proposals move them

    @property
    def name(self) -> str:
        return "self_masking"

    @cached_property
    def _spans(self) -> list[slice]:
        """Where each masked column's coefficients lie among all of them."""
        stops = np.cumsum([len(member.predictors) for member in self.members]).tolist()
        return [slice(stop - len(member.predictors), stop) for member, stop in zip(self.members, stops, strict=True)]

    def initial(self) -> MaskParameters:
        slopes = np.array([member.slope_mean for member in self.members])
        return MaskParameters(np.zeros(len(slopes)), slopes, np.zeros(self._spans[-1].stop))

    def variable_names(self) -> list[str]:
        return ["mask_intercept", "mask_slope", "mask_coefficient"]

    def encode(self, table: CodedTable) -> MaskedCells:
        signs = []
        values = []
        for member in self.members:
            label = member.label
            sign = 1.0 * table.holes(label) - table.observed(label)
            signs.append(sign * table.subgroups.get(label, 1))
            value = masked_values(table.codecs[label], table.codes[label])
            values.append(np.nan_to_num((value - member.centre) / member.spread))
        require_columns([codec.label for codec in self.predictors], table.frame.columns, "depends_on")
        designs = [predictor_design(codec, table.frame[codec.label]) for codec in self.predictors]
        predictors = np.hstack([np.empty((len(table.frame), 0)), *designs])
        return MaskedCells(np.column_stack(signs), np.column_stack(values), predictors)

    def _thresholds(self, parameters: Parameters, member: MaskedColumn) -> Floats:
        if self.intervals is None or not member.has_thresholds:
            return np.empty(0)
        return self.intervals.thresholds(parameters[self.intervals], member.column)

    def _baseline(self, own: MaskParameters, at: int, cells: MaskedCells, which: Indices) -> Floats:
        """The logit of masked column `at` at a value of zero, in the rows `which`."""
        member = self.members[at]
        if not member.predictors:
            return own.intercept[at]
        predictors = cells.predictors[which][:, member.predictors]
        return own.intercept[at] + predictors @ own.coefficients[self._spans[at]]

    # The PyMC graph

    def graph_coords(self, columns: Sequence[Any]) -> dict[str, Sequence[Any]]:
        return {"masked": [columns[member.column] for member in self.members]}

    def add_priors(self) -> MaskParameters:
        import pymc as pm
        import pytensor.tensor as pt

        slopes = []
        for at, member in enumerate(self.members):
            if member.learned:
                slopes.append(pm.Normal(f"mask_slope_{at}", member.slope_mean, member.slope_sd))
            else:
                slopes.append(np.float64(member.slope_mean))
        intercept = pm.Normal("mask_intercept", 0, MASK_COEFFICIENT_SD, dims="masked")
        slope = pm.Deterministic("mask_slope", pt.stack(slopes), dims="masked")
        count = self._spans[-1].stop
        coefficients = pm.Normal("mask_coefficient", 0, MASK_COEFFICIENT_SD, shape=count) if count else np.empty(0)
        return MaskParameters(intercept, slope, coefficients)

    def graph_point(self, own: MaskParameters) -> Variables:
        return {f"mask_slope_{at}": slope for at, slope in enumerate(own.slope)}

    def free_cells(self, rows: Rows) -> Mask:
        free = np.zeros(rows.values.shape, bool)
        free[:, [member.column for member in self.members]] = rows.inputs[self.name].signs > 0
        return free

    def has_jumps(self, rows: Rows) -> bool:
        return any(member.has_thresholds or member.scale.coarse for member in self.members)

    def add_likelihood(self, priors: Parameters, rows: Rows, latent: Tensor, covariates: Tensor) -> None:
        import pymc as pm
        import pytensor.tensor as pt

        own = priors[self]
        cells = rows.inputs[self.name]
        logits = []
        is_missing = []
        for at, member in enumerate(self.members):
            applies = np.flatnonzero(cells.signs[:, at])
            missing = cells.signs[applies, at] > 0
            drawn = member.value(latent[applies, member.column], self._thresholds(priors, member), pt)
            value = pt.where(missing, drawn, cells.values[applies, at])
            logits.append(self._baseline(own, at, cells, applies) + own.slope[at] * value)
            is_missing.append(missing)
        pm.Bernoulli("is_missing", logit_p=pt.concatenate(logits), observed=np.concatenate(is_missing))

    # The rows

    def log_factor(self, parameters: Parameters, rows: Rows, completed: CompletedRows) -> Vector:
        """The log probability that each row's missing cells are missing."""
        own = parameters[self]
        cells = rows.inputs[self.name]
        total = np.zeros(len(rows))
        for at, member in enumerate(self.members):
            missing = cells.missing(at)
            value = member.value(completed.latent[missing, member.column], self._thresholds(parameters, member))
            total[missing] += log_logistic(self._baseline(own, at, cells, missing) + own.slope[at] * value)
        return total

    def log_fixed_factor(self, parameters: Parameters, rows: Rows) -> Vector:
        """The log probability that each row's observed cells are observed."""
        own = parameters[self]
        cells = rows.inputs[self.name]
        total = np.zeros(len(rows))
        for at in range(len(self.members)):
            observed = np.flatnonzero(cells.signs[:, at] < 0)
            logit = self._baseline(own, at, cells, observed) + own.slope[at] * cells.values[observed, at]
            total[observed] += log_logistic(-logit)
        return total

    def refresh(self, given: Given, completed: CompletedRows, rng: Rng) -> CompletedRows:
        """Redraw each self-masked missing cell given the rest of its row."""
        own = given.parameters[self]
        cells = given.rows.inputs[self.name]
        latent = completed.latent
        columns = np.array([member.column for member in self.members])
        offset, slopes, precision = given.gaussians.full_conditionals(completed, columns, rng)
        for at, member in enumerate(self.members):
            if member.column in self.shared_columns:
                continue
            missing = cells.missing(at)
            labels = completed.labels[missing]
            mean = offset[missing, at] + np.einsum("ij,ij->i", slopes[labels, at], latent[missing, : slopes.shape[2]])
            sd = precision[labels, at] ** -0.5
            value = partial(member.value, thresholds=self._thresholds(given.parameters, member))
            density = _MaskedDensity(mean, sd, value, self._baseline(own, at, cells, missing), own.slope[at])
            latent[missing, member.column] = density.move(latent[missing, member.column], rng)
        return completed

    # The parameters

    def statistics(self, parameters: Parameters, rows: Rows, completed: CompletedRows) -> MaskRegressions:
        cells = rows.inputs[self.name]
        values = cells.values.copy()
        for at, member in enumerate(self.members):
            missing = cells.missing(at)
            drawn = completed.latent[missing, member.column]
            values[missing, at] = member.value(drawn, self._thresholds(parameters, member))
        return MaskRegressions(MaskedCells(cells.signs, values, cells.predictors), rows.weights)

    def _regression(self, at: int, data: MaskRegressions, widening: float) -> LogisticPosterior:
        """The posterior of one column's intercept, its coefficients and, if it is learned, its slope."""
        member = self.members[at]
        sign = data.cells.signs[:, at]
        signed_value = sign * data.cells.values[:, at]
        design = [sign, *(sign * data.cells.predictors[:, column] for column in member.predictors)]
        prior_mean = [0.0] * len(design)
        prior_sd = [MASK_COEFFICIENT_SD] * len(design)
        offset: Vector | float = member.slope_mean * signed_value
        if member.learned:
            design.append(signed_value)
            prior_mean.append(member.slope_mean)
            prior_sd.append(member.slope_sd)
            offset = 0.0
        weights = np.abs(sign) if data.weights is None else np.abs(sign) * data.weights
        prior_precision = (widening * np.array(prior_sd)) ** -2
        return LogisticPosterior(np.array(design), offset, weights, np.array(prior_mean), prior_precision)

    def _update(self, own: MaskParameters, step: Callable[[int, Vector], Vector]) -> MaskParameters:
        """Replace each column's vector of `_regression` coefficients by `step` of it."""
        new = MaskParameters(own.intercept.copy(), own.slope.copy(), own.coefficients.copy())
        for at, member in enumerate(self.members):
            slope = own.slope[at : at + member.learned]
            beta = step(at, np.concatenate([own.intercept[at : at + 1], own.coefficients[self._spans[at]], slope]))
            new.intercept[at] = beta[0]
            new.coefficients[self._spans[at]] = beta[1 : 1 + len(member.predictors)]
            new.slope[at] = beta[-1] if member.learned else member.slope_mean
        return new

    def draw(self, parameters: Parameters, statistics: Statistics, rng: Rng) -> MaskParameters:
        data = statistics.by_part[self.name]
        return self._update(parameters[self], lambda at, beta: self._regression(at, data, 1).draw(beta, rng))

    def maximize(self, parameters: Parameters, statistics: Statistics, penalty: Penalty) -> MaskParameters:
        data = statistics.by_part[self.name]
        widening = 1 if penalty.active else _WIDENING
        return self._update(parameters[self], lambda at, beta: self._regression(at, data, widening).laplace(beta).mode)

    def disperse(self, own: MaskParameters, rng: Rng) -> MaskParameters:
        slopes = [member.slope_mean + 0.25 * member.slope_sd * rng.standard_normal() for member in self.members]
        return own._replace(slope=np.array(slopes))

    def drifting(self, own: MaskParameters) -> Vector:
        return 0.2 * own.slope

    def work(self) -> Work:
        # These are many short NumPy calls, each of which hands the interpreter over.
        return Work(row_ns=200 * len(self.members), interpreter_us=300 * len(self.members), queueing=3.0)

    # Reporting

    def monitored(self, draws: MaskParameters) -> list[Quantity]:
        columns = [(member.column,) for member in self.members]
        return [Quantity("mask_slope", columns, draws.slope), Quantity("mask_intercept", columns, draws.intercept)]

    def reported(self, draws: MaskParameters) -> list[Reported]:
        masked = {"masked": [str(member.label) for member in self.members]}
        names = []
        for codec in self.predictors:
            names += predictor_names(codec)
        terms = []
        notes = []
        for at, member in enumerate(self.members):
            terms += [f"{member.label}: {names[position]}" for position in member.predictors]
            usual = "identified only through the model's shape" if member.learned else "fixed"
            notes.append(_weak_identification(member, draws.slope[..., at]) or usual)
        found = [
            Reported("mask_slope", draws.slope, masked, notes),
            Reported("mask_intercept", draws.intercept, masked),
        ]
        if terms:
            found.append(Reported("mask_coefficient", draws.coefficients, {"term": terms}))
        return found

    def doubts(self, draws: MaskParameters) -> list[str]:
        remedy = "Fix it at several values, with lb.sensitivity."
        doubts = []
        for at, member in enumerate(self.members):
            weakness = _weak_identification(member, draws.slope[..., at])
            if weakness:
                doubts.append(f"The self-masking slope of {member.label!r} is {weakness}. {remedy}")
        return doubts

    def misfits(self, draws: MaskParameters, rows: Rows, completions: Iterable[Completion]) -> list[str]:
        """A doubt for each learned slope whose column plainly lacks the model's shape."""
        n_rows = np.count_nonzero(rows.inputs[self.name].signs, axis=0)
        found: dict[int, list[shape.Misfit]] = {}
        for at, member in enumerate(self.members):
            if n_rows[at] >= shape.LEAST_ROWS and shape.rests_on_shape(member, draws.slope[..., at]):
                found[at] = []
        if not found:
            return []
        for completion in completions:
            for at, misfits in found.items():
                misfits.append(self._misfit(at, completion))
        means = {at: shape.Misfit.mean_of(misfits) for at, misfits in found.items()}
        return [mean.doubt(self.members[at]) for at, mean in means.items() if mean.plain]

    def _misfit(self, at: int, completion: Completion) -> shape.Misfit:
        """That of masked column `at`, in the rows where its mechanism applies."""
        parameters, gaussians, rows = completion.given
        own = parameters[self]
        member = self.members[at]
        cells = rows.inputs[self.name]
        applies = np.flatnonzero(cells.signs[:, at])
        latent = completion.completed.latent[applies]
        value = member.value(latent[:, member.column], self._thresholds(parameters, member))
        chances = np.exp(log_logistic(self._baseline(own, at, cells, applies) + own.slope[at] * value))
        residuals = completion.completed.residuals[applies, member.column]
        scores = shape.normal_scores(gaussians, completion.weights, member.column, residuals)
        others = np.delete(latent, member.column, axis=1)
        return shape.misfit(scores, others, cells.signs[applies, at] > 0, chances)

    def dependence(self) -> str:
        return f"on the value itself for {listing(member.label for member in self.members)}"


def _weak_identification(member: MaskedColumn, slopes: Floats) -> str | None:
    """Why the draws (chain, draw) of a learned slope show that the data barely identify it, if they do."""
    if not member.learned or slopes.size == 1:
        return None
    positive = (slopes > 0).mean(1)
    if positive.max() > 0.9 and positive.min() < 0.1:
        return "barely identified: the chains disagree on its sign"
    if slopes.std() > 0.6 * member.slope_sd:
        return "barely identified: its posterior is close to its prior"
    if 0.1 < positive.mean() < 0.9 and slopes.std() > 0.35:
        return "barely identified: the data leave its sign open"
    return None


class _MaskedDensity(NamedTuple):
    """The full conditionals of one column's missing cells: a normal density times the chance of being missing."""

    mean: Vector  # (cells,)
    sd: Vector
    value: Callable[[Floats], Floats]  # of a latent cell, standardised
    baseline: Floats
    slope: float

    def at(self, z: Floats) -> Floats:
        """The unnormalised density at z (..., cells) standard deviations from the mean."""
        log_odds_observed = self.value(self.sd * z + self.mean) * -self.slope - self.baseline
        return np.exp(-0.5 * z * z) / (1 + np.exp(log_odds_observed.clip(-300, 300)))

    def move(self, cells: Vector, rng: Rng) -> Vector:
        """A Metropolis step whose proposal is the density tabulated on a grid.

        It reaches the far tail that a surprising hole implies, which proposals that ignore the mechanism seldom do.
        """
        each = np.arange(len(cells))
        width = _GRID[1] - _GRID[0]
        table = self.at(_GRID[:, None])
        cumulative = _RUNNING_SUM @ table
        target = rng.random(len(cells)) * cumulative[-1]
        new_bin = (cumulative[:-1] < target).sum(0)
        new = _GRID_EDGES[new_bin + 1] - width * (cumulative[new_bin, each] - target) / table[new_bin, each]
        old = (cells - self.mean) / self.sd
        old_bin = ((old - _GRID_EDGES[0]) / width).clip(0, len(_GRID) - 1).astype(int)
        accepted = self.at(new) / table[new_bin, each] > rng.random(len(cells)) * self.at(old) / table[old_bin, each]
        reversible = np.abs(old) < _GRID_EDGES[-1]
        return np.where(accepted & reversible, self.mean + self.sd * new, cells)
