"""Chained equations: imputers that predict each column from the others, in turn."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from lrbayes._core.errors import check_integer
from lrbayes._core.types import Floats, Indices, Rng
from lrbayes._kernels.linalg import categorical, cholesky
from lrbayes.classical import _simple
from lrbayes.classical._matrix import Standardisation, Task

_RIDGE = 1e-5  # for each row


class _Equation(NamedTuple):
    """The regression of one column on the others. The first of the d predictors is the intercept."""

    x: Floats  # (observed, d) the predictors where the column is observed
    y: Floats  # (observed,)
    x_of_holes: Floats  # (holes, d)
    n_levels: int  # of y; 0 for numbers


Rule: TypeAlias = Callable[[_Equation, Rng], Floats | Indices]
"""Gives the fills (holes,) of one column."""


class _LeastSquares(NamedTuple):
    """A linear regression's fit."""

    coefficients: Floats  # (d,)
    residual_squares: float
    df: int  # of the residuals
    root: Floats  # (d, d) the lower Cholesky factor of X'X


# The cycle


def _design(task: Task, filled: Floats, column: int) -> Floats:
    """The predictors (n, d) of a column: an intercept and the other columns, with categories as indicators."""
    if not task.levels.any():
        # One copy will do: the intercept takes the first column's place, and that takes the predicted one's.
        design = filled.copy()
        design[:, column] = filled[:, 0]
        design[:, 0] = 1.0
        return design
    others = np.arange(filled.shape[1]) != column
    pieces = [np.ones((len(filled), 1)), filled[:, others & (task.levels == 0)]]
    for j in np.flatnonzero(others & (task.levels > 0)):
        pieces.append(filled[:, [j]] == np.arange(1, task.levels[j]))
    return np.hstack(pieces)


class _Chain:
    """A table that is refilled one column at a time, the fullest column first. Numbers are standardised.

    The holes start at their columns' means and modes or, if `at_random`, at draws of their observed values.
    """

    def __init__(self, task: Task, at_random: bool) -> None:
        centre, unit = task.standardisation()
        self.standardisation = Standardisation(np.where(task.levels, 0.0, centre), np.where(task.levels, 1.0, unit))
        self.task = task._replace(x=self.standardisation.apply(task.x))
        self.missing = np.isnan(task.x)
        n_holes = self.missing.sum(axis=0)
        self.order = [j for j in np.argsort(n_holes, kind="stable").tolist() if n_holes[j]]
        self.filled = _simple.mean(self.task)
        if at_random:
            for j in self.order:
                self.filled[self.missing[:, j], j] = task.rng.choice(self.filled[self._observed(j), j], n_holes[j])

    def _observed(self, column: int) -> Indices:
        """The rows from which a column's equation is learned."""
        return np.flatnonzero(~self.missing[: self.task.n_known, column])

    def sweep(self, rule: Rule) -> None:
        """Refill every column once."""
        for j in self.order:
            design = _design(self.task, self.filled, j)
            observed = self._observed(j)
            holes = self.missing[:, j]
            equation = _Equation(design[observed], self.filled[observed, j], design[holes], self.task.levels[j])
            self.filled[holes, j] = rule(equation, self.task.rng)

    def result(self) -> Floats:
        """The table (n, p) in its own units."""
        return self.standardisation.undo(self.filled)


def _run(task: Task, rule: Rule, iterations: int, at_random: bool = True) -> Floats:
    """The table (n, p) after so many sweeps of a fresh chain. If only one column has holes, one sweep will do."""
    check_integer("iterations", iterations)
    chain = _Chain(task, at_random)
    n_sweeps = iterations if len(chain.order) > 1 else 1
    for _ in range(n_sweeps):
        chain.sweep(rule)
    return chain.result()


# Regressions


def _least_squares(equation: _Equation) -> _LeastSquares:
    """Solve (X'X + ridge I) b = X'y. The ridge is a trace that lets collinear predictors through."""
    x = equation.x
    n, d = x.shape
    root = cholesky(x.T @ x + _RIDGE * n * np.eye(d))
    coefficients, _ = lapack.dpotrs(root, equation.y @ x, lower=1)
    residuals = equation.y - x @ coefficients
    return _LeastSquares(coefficients, (residuals**2).sum(), max(n - d, 1), root)


def _posterior_draw(fit: _LeastSquares, rng: Rng) -> tuple[Floats, float]:
    """Coefficients (d,) and a residual sd under the flat prior: sd^2 = RSS / chi2(df), b ~ N(b_hat, sd^2 (X'X)^-1)."""
    sd = np.sqrt(fit.residual_squares / rng.chisquare(fit.df))
    step, _ = lapack.dtrtrs(fit.root, rng.standard_normal(len(fit.root)), lower=1, trans=1)
    return fit.coefficients + sd * step, sd


def _probabilities(equation: _Equation, weights: Floats | None = None) -> Floats:
    """The holes' probabilities (holes, levels) by a multinomial logit, penalised lightly in case of separation."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    present = np.unique(equation.y).astype(int)
    probabilities = np.zeros((len(equation.x_of_holes), equation.n_levels))
    if len(present) == 1:
        probabilities[:, present] = 1.0
        return probabilities
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = LogisticRegression(C=10.0, tol=1e-3).fit(equation.x, equation.y, weights)
    probabilities[:, present] = model.predict_proba(equation.x_of_holes)
    return probabilities


def _draw_levels(equation: _Equation, rng: Rng) -> Indices:
    """Levels (holes,) from a logit whose uncertainty comes from a Bayesian bootstrap."""
    weights = rng.standard_exponential(len(equation.y))
    return categorical(_probabilities(equation, weights), rng)


def _draw_donors(of_observed: Floats, of_holes: Floats, donors: int, rng: Rng) -> Indices:
    """For each hole, one of the `donors` observed rows whose predicted means are nearest to its own."""
    n = len(of_observed)
    donors = min(donors, n)
    # Shuffling first breaks ties fairly.
    shuffled = rng.permutation(n)
    order = shuffled[np.argsort(of_observed[shuffled], kind="stable")]
    # The nearest lie within so many places on either side in the sorted means.
    width = min(2 * donors, n)
    starts = (np.searchsorted(of_observed[order], of_holes) - donors).clip(0, n - width)
    candidates = order[starts[:, None] + np.arange(width)]
    nearest_first = np.argsort(np.abs(of_observed[candidates] - of_holes[:, None]), axis=1)
    holes = np.arange(len(of_holes))
    return candidates[holes, nearest_first[holes, rng.integers(donors, size=len(holes))]]


# Rules


def _predict(equation: _Equation, rng: Rng) -> Floats | Indices:
    """The fitted mean, or the likeliest level."""
    if equation.n_levels:
        return _probabilities(equation).argmax(axis=1)
    return equation.x_of_holes @ _least_squares(equation).coefficients


def _predict_with_noise(equation: _Equation, rng: Rng) -> Floats | Indices:
    """A draw from the fitted regression, as if its parameters were known."""
    if equation.n_levels:
        return categorical(_probabilities(equation), rng)
    fit = _least_squares(equation)
    return rng.normal(equation.x_of_holes @ fit.coefficients, np.sqrt(fit.residual_squares / fit.df))


def _draw_predictive(equation: _Equation, rng: Rng) -> Floats | Indices:
    """A draw from the posterior predictive distribution."""
    if equation.n_levels:
        return _draw_levels(equation, rng)
    coefficients, sd = _posterior_draw(_least_squares(equation), rng)
    means = equation.x_of_holes @ coefficients
    return means + sd * rng.standard_normal(len(means))


def _match(equation: _Equation, rng: Rng, donors: int) -> Floats | Indices:
    """A donor's value. Observed rows are predicted by the fitted coefficients, and holes by a posterior draw."""
    if equation.n_levels:
        return _draw_levels(equation, rng)
    fit = _least_squares(equation)
    drawn, _ = _posterior_draw(fit, rng)
    return equation.y[_draw_donors(equation.x @ fit.coefficients, equation.x_of_holes @ drawn, donors, rng)]


def _predict_by_forest(equation: _Equation, rng: Rng, trees: int) -> Floats | Indices:
    """A random forest's prediction."""
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    seed = int(rng.integers(2**31))
    if equation.n_levels:
        forest = RandomForestClassifier(trees, max_features="sqrt", min_samples_split=2, random_state=seed)
    else:
        forest = RandomForestRegressor(trees, max_features="sqrt", min_samples_split=6, random_state=seed)
    # The intercept is dropped, unless it is all that there is.
    first = 1 if equation.x.shape[1] > 1 else 0
    return forest.fit(equation.x[:, first:], equation.y).predict(equation.x_of_holes[:, first:])


# Imputers


def regression(task: Task, iterations: int = 5) -> Floats:
    """Fill with the regressions' predictions."""
    return _run(task, _predict, iterations, at_random=False)


def stochastic_regression(task: Task, iterations: int = 5) -> Floats:
    """Fill with the regressions' predictions plus residual noise."""
    return _run(task, _predict_with_noise, iterations)


def bayesian_regression(task: Task, iterations: int = 10) -> Iterator[Floats]:
    """Tables without end, each from a chain of its own with Bayesian linear regressions."""
    while True:
        yield _run(task, _draw_predictive, iterations)


def _nearest_value(x: Floats, values: Floats) -> Floats:
    """For each of x (n,), the nearest of the sorted `values`."""
    midpoints = (values[1:] + values[:-1]) / 2
    return values[np.searchsorted(midpoints, x)]


def pmm(task: Task, iterations: int = 10, donors: int = 5) -> Iterator[Floats]:
    """Tables without end, each from a chain of its own with predictive mean matching."""
    check_integer("donors", donors)
    observed = [np.unique(column[~np.isnan(column)]) for column in task.x.T]
    while True:
        filled = _run(task, partial(_match, donors=donors), iterations)
        # Undoing the standardisation rounds, and a donated value must be an observed one exactly.
        yield np.column_stack([_nearest_value(filled[:, j], values) for j, values in enumerate(observed)])


def missforest(task: Task, trees: int = 100, iterations: int = 10) -> Floats:
    """MissForest (Stekhoven and Buehlmann 2012).

    Stop when neither the numbers nor the categories change less than in the sweep before, and keep that sweep.
    """
    check_integer("trees", trees)
    check_integer("iterations", iterations)
    chain = _Chain(task, at_random=False)
    numeric = task.levels == 0
    previous_change = np.full(2, np.inf)
    for _ in range(iterations):
        before = chain.filled.copy()
        chain.sweep(partial(_predict_by_forest, trees=trees))
        difference = chain.filled - before
        change = np.array([(difference[:, numeric] ** 2).sum(), np.count_nonzero(difference[:, ~numeric])])
        if not (change < previous_change).any():
            return chain.standardisation.undo(before)
        previous_change = change
    return chain.result()
