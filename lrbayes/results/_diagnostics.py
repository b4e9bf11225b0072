"""Whether a fit can be trusted, in words that say what to do."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.display import Displayed
from lrbayes._core.errors import listing
from lrbayes._core.types import Array, Label, Params
from lrbayes.inference._drivers import Run
from lrbayes.inference._joint import Joint
from lrbayes.inference._monitors import MAX_RHAT, MIN_ESS, Monitor, mixed
from lrbayes.models._design import Design


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Displayed):
    """How far a fit has converged.

    Attributes
    ----------
    converged : bool
        For samplers: every R-hat is at most 1.01 and every bulk ESS at least 400. For EM: it has stopped rising.
        For `impute`: the chain has mixed enough for the tables drawn from it.
    max_rhat, min_ess : float
        Over means, covariances, the log likelihood, some filled cells and the mechanisms. NaN without chains.
    messages : list of str
        Every doubt that was warned of, and every choice that was made for you.
    objective : ndarray of shape (iterations,), or None
        EM's log likelihood in the data's units, plus the log prior under MAP.

    Examples
    --------
    >>> lb.fit(lb.PPCA(rank=2), lb.datasets.airquality(), method="em").diagnostics.converged
    True
    """

    converged: bool
    max_rhat: float
    min_ess: float
    messages: list[str]
    objective: Array = None

    def _status(self) -> str:
        figures = f"R-hat at most {self.max_rhat:.3f}, ESS at least {self.min_ess:.0f}"
        if math.isnan(self.min_ess):
            figures = "too few draws" if self.objective is None else f"objective {self.objective[-1]:.6g}"
        return f"{'Converged' if self.converged else 'Not converged'}: {figures}."

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        return self._status(), self.messages, None


def _name(design: Design, monitor: Monitor) -> str:
    labels = [design.encoding.latent_labels[column] for column in monitor.columns]
    return (
        f"the {monitor.kind} of {listing(labels)}"
        if labels
        else f"the {monitor.kind}".replace("the filled", "a filled")
    )


def _mixing(design: Design, run: Run) -> Iterator[str]:
    chains, draws = run.draws["mean"].shape[:2]
    longer = f"Run longer, as with draws={max(draws, 500)}, thin={4 * run.thin}, tune={max(4 * run.tune, 200)}"
    if not run.monitors:
        yield f"{draws} draws are too few to judge convergence. {longer}."
        return
    worst, slowest = max(run.monitors, key=lambda one: one.rhat), min(run.monitors, key=lambda one: one.ess)
    if worst.rhat > 1.2 and chains > 1 and draws >= 100:
        simpler = (
            "another number of clusters or a simpler covariance" if design.layout.n_clusters > 1 else "another rank"
        )
        yield (
            f"The chains disagree on {_name(design, worst)} (R-hat {worst.rhat:.2f}), and may be stuck in different "
            f"modes. Do not rely on this fit. {longer}, or try {simpler}."
        )
    elif not mixed(run.monitors):
        faults = [f"R-hat is {worst.rhat:.3f} for {_name(design, worst)}"] * (worst.rhat > MAX_RHAT)
        faults += [f"the ESS is {slowest.ess:.0f} for {_name(design, slowest)}"] * (slowest.ess < MIN_ESS)
        yield (
            f"The chains have not mixed enough for precise posterior summaries: {' and '.join(faults)} (wanted: R-hat "
            f"at most {MAX_RHAT}, ESS at least {MIN_ESS}). Imputations need only an ESS above their number. {longer}."
        )
    if run.divergences:
        yield f"NUTS diverged {run.divergences} times. Raise target_accept, or use method='gibbs'."


def slope_doubts(design: Design, draws: Params) -> dict[Label, str]:
    """For each learned slope that the data barely identify, why."""
    doubts = {}
    for s, (label, mask) in enumerate(zip(design.masked_labels, design.layout.self_masks, strict=True)):
        slopes = draws["mask_slope"][..., s]
        if mask.slope_sigma and slopes.size > 1:
            positive = (slopes > 0).mean(1)
            if positive.max() > 0.9 and positive.min() < 0.1:
                doubts[label] = "barely identified: the chains disagree on its sign"
            elif slopes.std() > 0.6 * mask.slope_sigma:
                doubts[label] = "barely identified: its posterior is close to its prior"
            elif 0.1 < positive.mean() < 0.9 and slopes.std() > 0.35:
                doubts[label] = "barely identified: the data leave its sign open"
    return doubts


def _clusters(design: Design, draws: Params, n_rows: int) -> Iterator[str]:
    layout = design.layout
    sizes = draws["sizes"] if "sizes" in draws else np.rint(draws["weights"] * n_rows)
    full = (sizes > 0).all(-1).mean() > 0.2 or sizes[..., -1].mean() > max(1.0, 0.02 * n_rows)
    if layout.stick_breaking and full:
        yield f"The truncation at {layout.n_clusters} clusters binds: the last one is in use. Raise max_clusters."
    last, every = {name: value[0, -1] for name, value in draws.items()}, np.arange(layout.n_columns)
    narrow = (Joint(layout).components(last).entries(every, every) < 1000 * layout.floor)[sizes[0, -1] > 1].any(0)
    if narrow.any():
        labels = listing(design.encoding.latent_labels[j] for j in np.flatnonzero(narrow))
        yield (
            f"Clusters have collapsed onto repeated values of {labels}. "
            "Pass columns='auto', which treats such columns as discrete, or exclude them."
        )


def _doubts(design: Design, run: Run, method: str, n_rows: int) -> Iterator[str]:
    if method in ("gibbs", "nuts") and not run.sufficient:
        yield from _mixing(design, run)
    if run.unfinished > 0.1:
        yield (
            f"EM had not converged at its iteration limit{' in many resamples' * (method == 'bootstrap')}. "
            "Raise max_iterations, lower the rank, or use method='map' or 'gibbs'."
        )
    if run.regularised > 0.1:
        yield (
            "The likelihood has no proper maximum here: the rows are too few for so many parameters, or a cluster "
            "collapsed. The priors were used instead, as by method='map'. Prefer method='gibbs', or a smaller model."
        )
    for label, doubt in slope_doubts(design, run.draws).items():
        yield f"The self-masking slope of {label!r} is {doubt}. Fix it at several values, with lb.sensitivity."
    if design.layout.n_clusters > 1:
        yield from _clusters(design, run.draws, n_rows)


def diagnose(design: Design, run: Run, method: str, n_rows: int, notes: Any) -> tuple[Diagnostics, list[str]]:
    """The diagnostics, and those of their messages that deserve a warning."""
    doubts = list(_doubts(design, run, method, n_rows))
    converged = run.sufficient or mixed(run.monitors) if method in ("gibbs", "nuts") else run.unfinished <= 0.1
    converged = converged and run.divergences <= 0.01 * np.prod(run.draws["mean"].shape[:2])
    rhat = max((one.rhat for one in run.monitors), default=math.nan)
    ess = min((one.ess for one in run.monitors), default=math.nan)
    return Diagnostics(bool(converged), rhat, ess, [*notes, *doubts], run.objective), doubts
