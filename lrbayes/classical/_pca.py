"""Imputers that fit a low-rank matrix."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from lrbayes._core.arguments import is_word
from lrbayes._core.errors import ConvergenceWarning, DataError, ModelError, check_integer, check_number, warn
from lrbayes._core.types import Floats, Mask
from lrbayes.classical._matrix import Task

_FOLDS = 10
_FOLDS_TRIED = 5
_MOST_NIPALS_STEPS = 2000


class _Pca(NamedTuple):
    """The model that iterative PCA fits."""

    rank: int
    regularized: bool
    scale: bool  # whether the completed columns are scaled to unit variance at each step


class _Reconstruction(NamedTuple):
    """The result of iterative PCA, in the table's units."""

    fitted: Floats  # (n, p)
    noise_sd: Floats  # (p,)
    settled: bool


def _highest_rank(task: Task) -> int:
    """The highest rank that leaves degrees of freedom for the noise."""
    return min(task.n_known - 2, task.x.shape[1] - 1)


def _checked_rank(task: Task, rank: object, most: int) -> int:
    """The user's rank, if it is a whole number from 0 to `most`."""
    check_integer("rank", rank, least=0)
    if cast(int, rank) > most:
        raise ModelError(
            f"rank={rank} is too high for {task.n_known} rows and {task.x.shape[1]} columns; at most {most}."
        )
    return int(cast(int, rank))


def _principal_axes(centred: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of Z'Z / n for Z (n, p), from the largest down, and the eigenvectors as columns."""
    n, p = centred.shape
    if n > p:
        eigenvalues, axes = np.linalg.eigh(centred.T @ centred / n)
        return eigenvalues[::-1], axes[:, ::-1]
    _, singular_values, axes = np.linalg.svd(centred, full_matrices=False)
    return singular_values**2 / n, axes.T


def _projected(centred: Floats, n_known: int, pca: _Pca) -> Floats:
    """The rows (n, p), projected on the known rows' q leading axes.

    If regularised, a component with the eigenvalue l shrinks by 1 - noise / l. The noise variance is
    n p / min(p, n - 1) times the sum of the other eigenvalues, over (n - 1 - q)(p - q); but at most the next one.
    """
    n = n_known
    p = centred.shape[1]
    q = pca.rank
    eigenvalues, axes = _principal_axes(centred[:n])
    scores = centred @ axes[:, :q]
    if pca.regularized:
        noise = n * p / min(p, n - 1) * eigenvalues[q:].clip(0).sum() / ((n - 1 - q) * (p - q))
        noise = min(noise, max(eigenvalues[q], 0.0))
        scores *= 1 - noise / eigenvalues[:q].clip(1e-300)
    return scores @ axes[:, :q].T


def _reconstruct(
    task: Task, pca: _Pca, tolerance: float, max_iterations: int, start: float | None = None
) -> _Reconstruction:
    """Iterative PCA (Josse and Husson 2012): fit the completed table, refill the holes from the fit, and repeat.

    The holes are first at `start`, or at their columns' means. It has settled when no hole moves by more than
    `tolerance` times the cells' root mean square.
    """
    n, p = task.known.shape
    standardisation = task.standardisation(pca.scale)
    missing = np.isnan(task.x)
    first_fill = standardisation.centre if start is None else start
    filled = standardisation.apply(np.where(missing, first_fill, task.x))
    largest_settled_move = tolerance * np.sqrt(np.mean(filled**2))
    for _ in range(max_iterations):
        mean = filled[:n].mean(axis=0)
        sd = filled[:n].std(axis=0) + 1e-300 if pca.scale else 1.0
        fitted = mean + sd * _projected((filled - mean) / sd, n, pca)
        settled = np.abs(fitted - filled)[missing].max(initial=0) <= largest_settled_move
        np.copyto(filled, fitted, where=missing)
        if settled:
            break

    n_parameters = p + pca.rank * (n - 1 + p - pca.rank)
    df = max((~missing[:n]).sum() - n_parameters, 1)
    residuals = (filled[:n] - fitted[:n]) / sd
    noise_sd = np.sqrt((residuals**2).sum() / df) * sd * standardisation.unit
    return _Reconstruction(standardisation.undo(fitted), noise_sd, bool(settled))


def _hidden_cells(task: Task) -> list[Mask]:
    """Masks (n, p), each of a tenth of the known rows' observed cells. Each leaves two cells in every column."""
    observed = ~np.isnan(task.known)
    folds = task.rng.integers(_FOLDS, size=observed.shape)
    masks = []
    for fold in range(_FOLDS_TRIED):
        hidden = observed & (folds == fold)
        n_left = (observed & ~hidden).sum(axis=0)
        masks.append(hidden & (n_left > 1))
    return masks


def _cross_validated_rank(task: Task, regularized: bool, scale: bool) -> int:
    """The rank that predicts hidden cells with the least squared error. The search ends after two without a gain."""
    masks = _hidden_cells(task)
    unit = task.standardisation(scale).unit
    errors = []
    for rank in range(_highest_rank(task) + 1):
        squares = 0.0
        for hidden in masks:
            training = task._replace(x=np.where(hidden, np.nan, task.known))
            fit = _reconstruct(training, _Pca(rank, regularized, scale), tolerance=1e-3, max_iterations=100)
            misses = ((fit.fitted - task.known) / unit)[hidden]
            squares += float(misses @ misses)
        errors.append(squares)
        if rank >= np.argmin(errors) + 2:
            break
    return int(np.argmin(errors)) if errors else 0


def _resolve(task: Task, rank: int | str, regularized: bool, scale: bool) -> _Pca:
    """The model with the user's rank, or with a cross-validated one."""
    if is_word(rank, "auto", "cv"):
        return _Pca(_cross_validated_rank(task, regularized, scale), regularized, scale)
    return _Pca(_checked_rank(task, rank, _highest_rank(task)), regularized, scale)


def iterative_pca(
    task: Task,
    rank: int | str = "auto",
    regularized: bool = True,
    scale: bool = True,
    tolerance: float = 1e-6,
    max_iterations: int = 2000,
    start: float | None = None,
) -> Floats:
    """Fill with the fit of `_reconstruct`."""
    check_integer("max_iterations", max_iterations)
    check_number("tolerance", tolerance, above=-1e-300)
    if start is not None:
        check_number("start", start)
    fit = _reconstruct(task, _resolve(task, rank, regularized, scale), tolerance, max_iterations, start)
    if not fit.settled:
        warn("Iterative PCA had not settled. Raise max_iterations, lower the rank or regularise.", ConvergenceWarning)
    return fit.fitted


def mipca(task: Task, rank: int | str = "auto", scale: bool = True) -> Iterator[Floats]:
    """Tables without end, by the residual bootstrap of Josse and Husson (2011).

    Simulate the observed cells from the fit, fit again, and add noise to the new fit.
    """
    pca = _resolve(task, rank, regularized=True, scale=scale)
    fit = _reconstruct(task, pca, tolerance=1e-4, max_iterations=1000)
    while True:
        simulated = fit.fitted + fit.noise_sd * task.rng.standard_normal(task.x.shape)
        simulated[np.isnan(task.x)] = np.nan
        refit = _reconstruct(task._replace(x=simulated), pca, tolerance=1e-3, max_iterations=1000)
        yield refit.fitted + fit.noise_sd * task.rng.standard_normal(task.x.shape)


def _leading_component(residuals: Floats, observed: Floats, n_known: int) -> tuple[Floats, Floats]:
    """Scores t (n,) and unit loadings w (p,), by regressing in turn each column on t and each row on w.

    `residuals` (n, p) has zero in the holes, where `observed` (n, p) has 0 and not 1.
    """
    scores = residuals[:, (residuals**2).sum(axis=0).argmax()].copy()
    for _ in range(_MOST_NIPALS_STEPS):
        known = scores[:n_known]
        loadings = known @ residuals[:n_known] / (known**2 @ observed[:n_known] + 1e-300)
        loadings /= np.linalg.norm(loadings) + 1e-300
        previous = scores
        scores = residuals @ loadings / (observed @ loadings**2 + 1e-12)
        if np.linalg.norm(scores - previous) <= 1e-10 * np.linalg.norm(scores):
            break
    return scores, loadings


def nipals_components(z: Floats, n_known: int, rank: int) -> tuple[Floats, Floats]:
    """Scores (n, rank) and loadings (p, rank) of centred rows with holes, each from the residuals of those before."""
    observed = (~np.isnan(z)).astype(float)
    residuals = np.nan_to_num(z)
    scores = np.zeros((len(z), rank))
    loadings = np.zeros((z.shape[1], rank))
    for at in range(rank):
        scores[:, at], loadings[:, at] = _leading_component(residuals, observed, n_known)
        residuals -= observed * np.outer(scores[:, at], loadings[:, at])
    return scores, loadings


def nipals(task: Task, rank: int = 2, scale: bool = True) -> Floats:
    """Fill with the product of the NIPALS scores and loadings."""
    rank = _checked_rank(task, rank, min(task.known.shape))
    standardisation = task.standardisation(scale)
    scores, loadings = nipals_components(standardisation.apply(task.x), task.n_known, rank)
    return standardisation.undo(scores @ loadings.T)


def svd(task: Task, rank: int = 2, iterate: bool = False, scale: bool = True) -> Floats:
    """Regress each row's observed cells on the complete rows' leading axes; or iterate, refitting the axes."""
    if iterate:
        return iterative_pca(task, rank, regularized=False, scale=scale, tolerance=1e-4)
    rank = _checked_rank(task, rank, min(task.known.shape))
    standardisation = task.standardisation(scale)
    z = standardisation.apply(task.x)
    complete = z[: task.n_known][~np.isnan(task.known).any(axis=1)]
    if len(complete) <= rank:
        raise DataError(f"Rank {rank} needs more than the {len(complete)} complete rows; pass iterate=True.")
    mean = complete.mean(axis=0)
    axes = np.linalg.svd(complete - mean, full_matrices=False).Vh[:rank]

    fitted = np.empty_like(z)
    patterns, pattern_of_row = np.unique(~np.isnan(z), axis=0, return_inverse=True)
    for at, observed in enumerate(patterns):
        rows = pattern_of_row == at
        scores = (z[rows] - mean)[:, observed] @ np.linalg.pinv(axes[:, observed])
        fitted[rows] = mean + scores @ axes
    return standardisation.undo(fitted)
