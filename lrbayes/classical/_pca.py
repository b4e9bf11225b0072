"""Imputers that fit a low-rank matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lrbayes._core.arguments import is_word
from lrbayes._core.errors import ConvergenceWarning, DataError, ModelError, check_integer, check_number, warn
from lrbayes._core.types import Array
from lrbayes.classical._matrix import Task


class Reconstruction(NamedTuple):
    fitted: Array  # (n, p)
    noise_sd: Array  # (p,)
    settled: bool


def _most_rank(task: Task) -> int:
    return min(task.n_known - 2, task.x.shape[1] - 1)


def _check_rank(task: Task, rank: int, most: int) -> None:
    check_integer("rank", rank, least=0)
    if rank > most:
        raise ModelError(
            f"rank={rank} is too high for {task.n_known} rows and {task.x.shape[1]} columns; at most {most}."
        )


def _reconstruct(
    task: Task, rank: int, regularized: bool, scale: bool, tolerance: float, limit: int, start: float | None = None
) -> Reconstruction:
    """Josse and Husson's (2012) iterative PCA, with the holes first at `start` or at their columns' means."""
    (z, origin, unit), n, p = task.standardised(scale), task.n_known, task.x.shape[1]
    missing, step = np.isnan(z), np.inf
    filled = np.where(missing, 0.0 if start is None else (start - origin) / unit, z)
    size = np.sqrt(np.mean(filled**2))
    for _ in range(limit):
        mean, sd = filled[:n].mean(0), filled[:n].std(0) + 1e-300 if scale else 1.0
        white = (filled - mean) / sd
        if n > p:
            values, axes = (part[..., ::-1] for part in np.linalg.eigh(white[:n].T @ white[:n] / n))
        else:
            _, roots, axes = np.linalg.svd(white[:n], full_matrices=False)
            values, axes = roots**2 / n, axes.T
        noise = n * p / min(p, n - 1) * values[rank:].clip(0).sum() / ((n - 1 - rank) * (p - rank))
        shrink = 1 - regularized * min(noise, max(values[rank], 0.0)) / values[:rank].clip(1e-300)
        fitted = mean + sd * ((white @ axes[:, :rank] * shrink) @ axes[:, :rank].T)
        step = np.abs(fitted - filled)[missing].max(initial=0)
        np.copyto(filled, fitted, where=missing)
        if step <= tolerance * size:
            break
    df = max((~missing[:n]).sum() - p - rank * (n - 1 + p - rank), 1)
    noise_sd = np.sqrt((((filled - fitted) / sd)[:n] ** 2).sum() / df) * sd * unit
    return Reconstruction(origin + unit * fitted, noise_sd, bool(step <= tolerance * size))


def _cross_validated_rank(task: Task, regularized: bool, scale: bool) -> int:
    """The rank that best predicts hidden cells, a tenth at a time. The search ends after two ranks without a gain."""
    known, errors = task.known, []
    folds = np.where(np.isnan(known), -1, task.rng.integers(10, size=known.shape))
    masks = [(folds == fold) & (((folds >= 0) & (folds != fold)).sum(0) > 1) for fold in range(5)]
    for rank in range(_most_rank(task) + 1):
        parts = (task._replace(x=np.where(mask, np.nan, known)) for mask in masks)
        fits = (_reconstruct(part, rank, regularized, scale, 1e-3, 100).fitted for part in parts)
        gaps = (
            (fit - known)[mask] / np.broadcast_to(task.standardised(scale)[2], mask.shape)[mask]
            for fit, mask in zip(fits, masks, strict=True)
        )
        errors.append(sum(gap @ gap for gap in gaps))
        if rank >= np.argmin(errors) + 2:
            break
    return int(np.argmin(errors)) if errors else 0


def _resolve_rank(task: Task, rank: int | str, regularized: bool, scale: bool) -> int:
    if is_word(rank, "auto", "cv"):
        return _cross_validated_rank(task, regularized, scale)
    _check_rank(task, rank, _most_rank(task))  # type: ignore[arg-type]
    return int(rank)


def iterative_pca(
    task: Task,
    rank: int | str = "auto",
    regularized: bool = True,
    scale: bool = True,
    tolerance: float = 1e-6,
    max_iterations: int = 2000,
    start: float | None = None,
) -> Array:
    check_integer("max_iterations", max_iterations)
    check_number("tolerance", tolerance, above=-1e-300)
    regularized = bool(regularized)
    if start is not None:
        check_number("start", start)
    found = _reconstruct(
        task, _resolve_rank(task, rank, regularized, scale), regularized, scale, tolerance, max_iterations, start
    )
    if not found.settled:
        warn("Iterative PCA had not settled. Raise max_iterations, lower the rank or regularise.", ConvergenceWarning)
    return found.fitted


def mipca(task: Task, rank: int | str = "auto", scale: bool = True) -> Iterator[Array]:
    """Josse and Husson's (2011) residual bootstrap."""
    rank = _resolve_rank(task, rank, True, scale)
    first, rng = _reconstruct(task, rank, True, scale, 1e-4, 1000), task.rng
    while True:
        again = np.where(np.isnan(task.x), np.nan, first.fitted + first.noise_sd * rng.standard_normal(task.x.shape))
        fitted = _reconstruct(task._replace(x=again), rank, True, scale, 1e-3, 1000).fitted
        yield fitted + first.noise_sd * rng.standard_normal(task.x.shape)


def nipals_components(z: Array, n_known: int, rank: int) -> tuple[Array, Array]:
    """Scores (n, rank) and loadings (p, rank), one component at a time, by regressions on the observed cells."""
    seen, rest = 1.0 * ~np.isnan(z), np.nan_to_num(z)
    scores, loadings = np.zeros((len(z), rank)), np.zeros((z.shape[1], rank))
    for component in range(rank):
        score = rest[:, (rest**2).sum(0).argmax()].copy()
        for _ in range(2000):
            loading = score[:n_known] @ rest[:n_known] / (score[:n_known] ** 2 @ seen[:n_known] + 1e-300)
            loading /= np.linalg.norm(loading) + 1e-300
            old, score = score, rest @ loading / (seen @ loading**2 + 1e-12)
            if np.linalg.norm(score - old) <= 1e-10 * np.linalg.norm(score):
                break
        scores[:, component], loadings[:, component] = score, loading
        rest -= seen * np.outer(score, loading)
    return scores, loadings


def nipals(task: Task, rank: int = 2, scale: bool = True) -> Array:
    _check_rank(task, rank, min(task.known.shape))
    z, centre, unit = task.standardised(scale)
    scores, loadings = nipals_components(z, task.n_known, rank)
    return centre + unit * (scores @ loadings.T)


def svd(task: Task, rank: int = 2, iterate: bool = False, scale: bool = True) -> Array:
    """Regress each row's observed cells on the complete rows' leading axes; or iterate, refitting the axes."""
    if iterate:
        return iterative_pca(task, rank, regularized=False, scale=scale, tolerance=1e-4)
    _check_rank(task, rank, min(task.known.shape))
    z, centre, unit = task.standardised(scale)
    complete = z[: task.n_known][~np.isnan(task.known).any(1)]
    if len(complete) <= rank:
        raise DataError(f"Rank {rank} needs more than the {len(complete)} complete rows; pass iterate=True.")
    mean, fitted = complete.mean(0), np.empty_like(z)
    axes = np.linalg.svd(complete - mean, full_matrices=False)[2][:rank]
    patterns, which = np.unique(~np.isnan(z), axis=0, return_inverse=True)
    for at, seen in enumerate(patterns):
        fitted[which == at] = mean + (z[which == at] - mean)[:, seen] @ np.linalg.pinv(axes[:, seen]) @ axes
    return centre + unit * fitted
