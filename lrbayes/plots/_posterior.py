"""Plots of a fit's draws."""

from typing import Any

import numpy as np

from lrbayes._core.arguments import as_labels
from lrbayes._core.convergence import rhat_and_ess
from lrbayes._core.errors import ModelError, check_number, listing
from lrbayes._models.bound import Block
from lrbayes._posterior import latent_views
from lrbayes._posterior.summary import readable
from lrbayes.plots import _style
from lrbayes.plots._arguments import as_factors, check_table, record_of
from lrbayes.plots._style import GREY, IMPUTED, LINES, MARKERS, OBSERVED, PALETTE, text


def traces(fit: Any, quantities: Any = None, ax: Any = None) -> Any:
    """Each chain's draws in order. Chains that have mixed overlap, and show no trend.

    Parameters
    ----------
    fit : Fit
    quantities : list of str, optional
        Names from the index of ``fit.summary()``. By default the six with the least ESS.
    ax : Axes or array of Axes, optional

    Returns
    -------
    Axes, or an array of shape (quantities,)

    Examples
    --------
    >>> ax = lb.plots.traces(fit, "mean[Ozone]")
    """
    record = record_of(fit)
    if record.posterior.size == 1:
        ax = _style.one_axes(ax)
        ax.plot(record.diagnostics.objective, ".-", color=OBSERVED)
        ax.set(xlabel="EM iteration", ylabel="objective")
        return ax
    names, draws = readable(record.identified)
    if wrong := [name for name in as_labels(quantities) if name not in names]:
        raise ModelError(f"There is no quantity {listing(wrong)}; choose from the index of fit.summary().")
    if not names:
        raise ModelError("This fit has no numeric summary to trace; see fit.diagnostics.")
    rhat, ess = rhat_and_ess(draws)
    chosen = [names.index(str(name)) for name in as_labels(quantities)] or list(np.argsort(ess)[:6])
    axes = _style.panels(ax, len(chosen), across=3, height=2.2)
    for own, at in zip(axes, chosen, strict=True):
        for chain, values in enumerate(draws[..., at]):
            own.plot(values, LINES[chain % 4], color=PALETTE[chain % 7], lw=0.6, alpha=0.8)
        own.set_title(
            f"{text(names[at].replace('correlation[', 'cor['), 42)}\nR-hat {rhat[at]:.3f}, ESS {ess[at]:.0f}",
            fontsize=9,
        )
        own.set_xlabel("draw")
    _style.note_cut(
        axes, len(chosen), len(chosen if as_labels(quantities) else names), "the quantities that mix most slowly"
    )
    return _style.returned(axes)


def loadings(fit: Any, factors: Any = None, prob: float = 0.9, ax: Any = None) -> Any:
    """Standardised loadings with their intervals, a panel per factor, marked by block.

    Parameters
    ----------
    fit : Fit
    factors : list of int, optional
        By default the first four.
    prob : float
    ax : Axes or array of Axes, optional

    Returns
    -------
    Axes, or an array of shape (factors,)

    Examples
    --------
    >>> lb.plots.loadings(fit).shape
    (2,)
    """
    record = record_of(fit)
    check_number("prob", prob, above=0, below=1)
    draws = latent_views.loadings(record, standardized=True)
    labels, values = draws["column"].to_numpy(), draws.to_numpy()
    chosen = as_factors(factors, values.shape[-1]) or list(range(min(values.shape[-1], 4)))
    blocks = [block for block in record.posterior.bound.blocks if block.columns] or [
        Block(None, tuple(range(len(labels))))
    ]
    order = [j for _, block in blocks for j in block]
    axes = _style.panels(ax, len(chosen), across=4, height=min(1.2 + 0.22 * len(order), 11))
    (lower, upper), mean = np.quantile(values, [0.5 - prob / 2, 0.5 + prob / 2], (0, 1)), values.mean((0, 1))
    for own, factor in zip(axes, chosen, strict=True):
        start = 0
        for b, (name, block) in enumerate(blocks):
            lines, at, colour = np.arange(start, start := start + len(block)), list(block), PALETTE[b % 7]
            own.hlines(lines, lower[at, factor], upper[at, factor], color=colour, lw=1)
            size = 5 if len(order) < 40 else 2.5
            own.plot(mean[at, factor], lines, MARKERS[b % 10], color=colour, markersize=size, label=f" {text(name)}")
        own.axvline(0, color=GREY, lw=0.8)
        own.set(
            title=f"factor {factor}", ylim=(len(order) - 0.5, -0.5), yticks=[], xlabel=f"loading, {prob:.0%} interval"
        )
    _style.label_ticks(axes[0].yaxis, labels[order], 100)
    if len(blocks) > 1:
        axes[-1].legend(frameon=False, fontsize=8, title="block", loc="upper left", bbox_to_anchor=(1, 1))
    return _style.returned(axes)


def scores(fit: Any, factors: tuple[int, int] = (0, 1), ax: Any = None) -> Any:
    """The rows on two factors, with one posterior standard deviation each way, marked by cluster.

    Parameters
    ----------
    fit : Fit
    factors : pair of int
        With one factor, it is drawn against the row's position.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.scores(fit)
    """
    record = record_of(fit)
    draws = latent_views.scores(record, None, 25).to_numpy()
    single = record.posterior.joint.rank == 1
    pair = [0, 0] if single else as_factors(factors, record.posterior.joint.rank)
    if len(pair) != 2:
        raise ModelError("factors must be two numbers, such as (0, 1): one for each axis.")
    mean, sd, n = draws.mean((0, 1)), draws.std((0, 1)), draws.shape[2]
    x, y = (np.arange(n), mean[:, 0]) if single else mean[:, pair].T
    labels = np.zeros(n, int)
    if record.posterior.joint.n_clusters > 1:
        labels = latent_views.likeliest_clusters(record, None).to_numpy()
    ax, some = _style.one_axes(ax, 6.0, 5.0), slice(None, None, -(-n // 300))
    across, up = (None, sd[some, 0]) if single else sd[some][:, pair].T
    ax.errorbar(x[some], y[some], up, across, "none", ecolor="#BBBBBB", elinewidth=0.6, zorder=1)
    for k in np.unique(labels):
        own, size = labels == k, float(np.clip(4000 / n, 2, 22))
        ax.scatter(x[own], y[own], size, PALETTE[k % 7], marker=MARKERS[k % 10], lw=0, zorder=2, label=f"cluster {k}")
    ax.set(xlabel="row" if single else f"factor {pair[0]}", ylabel=f"factor {pair[1]}")
    if labels.any():
        ax.legend(frameon=False, markerscale=1.5 if n < 500 else 3)
    return ax


def predictive_check(table: Any, ax: Any = None) -> Any:
    """The 25 statistics that the model reproduces worst, in standard deviations of their replicates.

    Parameters
    ----------
    table : DataFrame
        From `Fit.predictive_check`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.predictive_check(fit.predictive_check(50))
    """
    check_table(table, ["z"], "fit.predictive_check()")
    worst = table.dropna(subset="z").sort_values("z", key=abs, ascending=False).iloc[:25]
    names, z = [f"{str(column)[:18]}: {name}" for column, name in worst.index], worst["z"].to_numpy()
    ax, far = _style.forest(ax, names, z, 0, z), np.flatnonzero(np.abs(z) > 2)
    ax.plot(z[far], far, "X", color=IMPUTED, markersize=8)
    ax.axvspan(-2, 2, color=_style.PALE, zorder=0)
    ax.set_xlabel("the table less its replicates, in standard deviations")
    return ax
