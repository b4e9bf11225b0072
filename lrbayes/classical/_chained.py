"""Imputers that predict each column from the others, in turn."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack

from lrbayes._core.errors import check_integer
from lrbayes._core.types import Array, Rng
from lrbayes._kernels.linalg import categorical, cholesky
from lrbayes.classical import _simple
from lrbayes.classical._matrix import Task

# (predictors of the observed rows, their values, predictors of the holes, number of levels, stream) -> fills
Rule = Callable[[Array, Array, Array, int, Rng], Array]

_RIDGE = 1e-5


def _design(task: Task, filled: Array, column: int) -> Array:
    """An intercept and the other columns, with categories as indicators."""
    if not task.levels.any():
        design = filled.copy()
        design[:, column], design[:, 0] = filled[:, 0], 1.0
        return design
    others = np.arange(filled.shape[1]) != column
    indicators = [filled[:, [j]] == np.arange(1, task.levels[j]) for j in np.flatnonzero(others & (task.levels > 0))]
    return np.hstack([np.ones((len(filled), 1)), filled[:, others & (task.levels == 0)], *indicators])


class _Chain:
    """A table that is refilled one column at a time, the fullest column first. Numbers are standardised."""

    def __init__(self, task: Task, at_random: bool) -> None:
        _, centre, unit = task.standardised()
        self.centre, self.unit = np.where(task.levels, 0.0, centre), np.where(task.levels, 1.0, unit)
        self.task, self.missing = task._replace(x=(task.x - self.centre) / self.unit), np.isnan(task.x)
        self.order = [j for j in np.argsort(self.missing.sum(0), kind="stable") if self.missing[:, j].any()]
        self.filled = _simple.mean(self.task)
        for j in self.order if at_random else ():
            self.filled[self.missing[:, j], j] = task.rng.choice(
                self.filled[self._seen(j), j], self.missing[:, j].sum()
            )

    def _seen(self, column: int) -> Array:
        return np.flatnonzero(~self.missing[: self.task.n_known, column])

    def sweep(self, rule: Rule) -> None:
        for j in self.order:
            design, seen, holes = _design(self.task, self.filled, j), self._seen(j), self.missing[:, j]
            self.filled[holes, j] = rule(
                design[seen], self.filled[seen, j], design[holes], self.task.levels[j], self.task.rng
            )

    def result(self) -> Array:
        return self.centre + self.unit * self.filled


def _run(task: Task, rule: Rule, iterations: int, at_random: bool = True) -> Array:
    check_integer("iterations", iterations)
    chain = _Chain(task, at_random)
    for _ in range(iterations if len(chain.order) > 1 else 1):
        chain.sweep(rule)
    return chain.result()


def _least_squares(x: Array, y: Array) -> tuple[Array, float, float, Array]:
    """The coefficients, the residual sum of squares and its df, and the Cholesky factor of x'x."""
    root = cholesky(x.T @ x + _RIDGE * len(x) * np.eye(x.shape[1]))
    beta = lapack.dpotrs(root, y @ x, lower=1)[0]
    return beta, ((y - x @ beta) ** 2).sum(), max(len(y) - x.shape[1], 1), root


def _probabilities(x: Array, y: Array, wanted: Array, levels: int, weights: Array = None) -> Array:
    """A multinomial logit's, lightly penalised so that separated levels stay finite."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    present, found = np.unique(y).astype(int), np.zeros((len(wanted), levels))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = LogisticRegression(C=10.0, tol=1e-3).fit(x, y, weights) if len(present) > 1 else None
    found[:, present] = model.predict_proba(wanted) if model else 1.0
    return found


def _predict(x: Array, y: Array, wanted: Array, levels: int, rng: Rng) -> Array:
    return _probabilities(x, y, wanted, levels).argmax(1) if levels else wanted @ _least_squares(x, y)[0]


def _predict_with_noise(x: Array, y: Array, wanted: Array, levels: int, rng: Rng) -> Array:
    if levels:
        return categorical(_probabilities(x, y, wanted, levels), rng)
    beta, squares, df, _ = _least_squares(x, y)
    return rng.normal(wanted @ beta, np.sqrt(squares / df))


def _posterior_draw(donors: int) -> Rule:
    """Bayesian regression or, given a number of donors, predictive mean matching. Logits take a Bayesian bootstrap."""

    def rule(x: Array, y: Array, wanted: Array, levels: int, rng: Rng) -> Array:
        if levels:
            return categorical(_probabilities(x, y, wanted, levels, rng.standard_exponential(len(y))), rng)
        beta, squares, df, root = _least_squares(x, y)
        sd = np.sqrt(squares / rng.chisquare(df))
        step = lapack.dtrtrs(root, rng.standard_normal(len(beta)), lower=1, trans=1)[0]
        means = wanted @ (beta + sd * step)
        if not donors:
            return means + sd * rng.standard_normal(len(means))
        # The nearest donors lie in a window of the sorted predictions; shuffling first breaks ties fairly.
        order, count = rng.permutation(len(y)), min(donors, len(y))
        order = order[np.argsort((fitted := x @ beta)[order], kind="stable")]
        width = min(2 * count, len(y))
        window = order[
            (np.searchsorted(fitted[order], means) - count).clip(0, len(y) - width)[:, None] + np.arange(width)
        ]
        line, nearest = np.arange(len(means)), np.argsort(np.abs(fitted[window] - means[:, None]), axis=1)
        return y[window[line, nearest[line, rng.integers(count, size=len(means))]]]

    return rule


def regression(task: Task, iterations: int = 5) -> Array:
    return _run(task, _predict, iterations, at_random=False)


def stochastic_regression(task: Task, iterations: int = 5) -> Array:
    return _run(task, _predict_with_noise, iterations)


def bayesian_regression(task: Task, iterations: int = 10) -> Iterator[Array]:
    while True:
        yield _run(task, _posterior_draw(0), iterations)


def pmm(task: Task, iterations: int = 10, donors: int = 5) -> Iterator[Array]:
    check_integer("donors", donors)
    seen = [np.unique(column[~np.isnan(column)]) for column in task.x.T]
    while True:
        filled = _run(task, _posterior_draw(donors), iterations)
        # Undoing the standardisation rounds, and a donated value must be an observed one exactly.
        yield np.column_stack(
            [own[np.searchsorted((own[1:] + own[:-1]) / 2, x)] for own, x in zip(seen, filled.T, strict=True)]
        )


def missforest(task: Task, trees: int = 100, iterations: int = 10) -> Array:
    """Stekhoven and Buehlmann (2012): stop when the change first grows, and keep the sweep before."""
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    check_integer("trees", trees)
    check_integer("iterations", iterations)

    def rule(x: Array, y: Array, wanted: Array, levels: int, rng: Rng) -> Array:
        kind, leaf = (RandomForestClassifier, 1) if levels else (RandomForestRegressor, 5)
        forest = kind(trees, max_features="sqrt", min_samples_split=leaf + 1, random_state=int(rng.integers(2**31)))
        used = slice(1 if x.shape[1] > 1 else 0, None)
        return forest.fit(x[:, used], y).predict(wanted[:, used])

    chain, last = _Chain(task, at_random=False), np.full(2, np.inf)
    for _ in range(iterations):
        before, result = chain.filled.copy(), chain.result()
        chain.sweep(rule)
        gap = chain.filled - before
        change = np.array([(gap[:, task.levels == 0] ** 2).sum(), (gap[:, task.levels > 0] != 0).sum()])
        if not (change < last).any():
            return result
        last = change
    return chain.result()
