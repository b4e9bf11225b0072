"""Choosing a numeric column's `Scale` from its kind and its observed values."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from lrbayes._core.errors import DataError
from lrbayes._core.types import Array, Label
from lrbayes._data.kinds import Bounded, Censored, Continuous, Count, Kind, Positive
from lrbayes._data.scale import Scale

# A link with a tuned knee must beat the plain ones by this much in log likelihood.
_MARGIN, _MOST_VALUES = 2.5, 3000


def moments(x: Array) -> tuple[float, float]:
    """Mean and standard deviation, safe from overflow."""
    centre = x.mean()
    gaps = x - centre
    reach = max(np.abs(gaps).max(), 1e-300)
    gaps /= reach
    return float(centre), float(reach * np.sqrt(gaps @ gaps / (len(x) - 1)))


def _calibrated(scale: Scale, x: Array) -> tuple[Scale, float]:
    """Set the centre and spread to their estimates; also return the log likelihood of the values."""
    exact, lower, upper = scale.encode(x)
    known = ~np.isnan(exact)
    ends, counts = np.unique(np.column_stack([lower[~known], upper[~known]]), axis=0, return_counts=True)
    middles = np.where(np.isinf(ends), ends[:, ::-1], ends).mean(1)
    exact, mass = exact[known], np.ones(len(counts))
    centre, spread = moments(np.append(exact, middles.repeat(counts)))
    spread = spread or 1.0
    for _ in range(25 if len(counts) else 0):
        # EM, with the moments of a truncated normal.
        z, white = ((ends - centre) / spread).clip(-30, 30), (exact - centre) / spread
        side, density = np.where(z.sum(1) > 0, -1, 1)[:, None], np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
        mass = np.abs(np.diff(ndtr(side * z))[:, 0]) + 1e-300
        first = (white.sum() - counts @ (np.diff(density)[:, 0] / mass)) / len(x)
        second = (white @ white + counts @ (1 - np.diff(z * density)[:, 0] / mass)) / len(x)
        centre, spread = centre + spread * first, spread * math.sqrt(max(second - first**2, 1e-4))
    scale = replace(scale, centre=float(centre), spread=float(spread))
    density = scale.log_slope(x[known]) - 0.5 * (((exact - centre) / spread) ** 2 + math.log(2 * math.pi))
    return scale, float(density.sum() + counts @ np.log(mass))


def _unbounded(x: Array, step: float) -> tuple[list[Scale], list[Scale]]:
    origins, sd = np.quantile(x, [0.02, 0.25, 0.5, 0.75, 0.98]), moments(x)[1]
    tuned = [Scale("asinh", float(origin), knee=knee * sd, step=step) for origin in origins for knee in (0.5, 1, 2)]
    return [Scale(step=step)], tuned


def _within(x: Array, lower: float, upper: float, step: float, coarse: bool) -> tuple[list[Scale], list[Scale]]:
    """The linear and the logarithmic candidate, and those between."""
    sd, at_lower, at_upper = moments(x)[1], coarse or x.min() == lower, x.max() == upper
    base = Scale(least=lower if at_lower else -math.inf, most=upper if at_upper else math.inf, step=step, coarse=coarse)
    if math.isinf(lower):
        # The links start from a lower end, so put one where no draw will come.
        lower = x.min() - 30 * sd
    # Whole numbers must not round to a limit that was never seen. A spike needs room beyond its value.
    near = 0.5 * step
    rooms = (0.3 * sd, 0.03 * sd, 0.1 * sd, sd) if at_lower or at_upper else (0.0,)
    plain: list[Scale] = []
    tuned: list[Scale] = []
    for room in (room + step for room in rooms):
        top = upper + room if at_upper else upper - near
        ends = replace(base, lower=lower - room if at_lower else lower + near, upper=top)
        if not plain:
            far = replace(ends, lower=ends.lower - 30 * sd * at_lower, upper=ends.upper + 30 * sd * at_upper)
            gap = min(x.min() - far.lower, far.upper - x.max())
            plain = [replace(far, link="soft", knee=float(np.clip(gap / 15, sd / 30, sd / 3)))]
        (tuned if len(plain) > 1 else plain).append(replace(ends, link="log" if math.isinf(upper) else "logit"))
        reach = float(np.median(x[x > x.min()]) - ends.lower)
        tuned += [replace(ends, link="soft", knee=reach * knee) for knee in (0.15, 0.3, 0.6, 1.2, 2.5, 5, 10)]
    return plain, tuned


def _tamed(scale: Scale, x: Array) -> Scale:
    """Let a logarithm turn linear beyond the observed values, or a rare wide draw would become an absurd one."""
    return replace(scale, link="soft", knee=2 * float(x.max() - scale.lower)) if scale.link == "log" else scale


def _limits(kind: Kind) -> tuple[float, float] | None:
    if isinstance(kind, Bounded):
        return -math.inf if kind.lower is None else kind.lower, math.inf if kind.upper is None else kind.upper
    return (0.0, math.inf) if isinstance(kind, Positive | Count) or getattr(kind, "positive", False) else None


def check_support(label: Label, kind: Kind, x: Array) -> None:
    lower, upper = _limits(kind) or (-math.inf, math.inf)
    wrong = (x < lower) | (x > upper) | (isinstance(kind, Count) & (x % 1 > 0))
    if isinstance(kind, Censored) and kind.positive:
        wrong |= x == 0
    if wrong.any():
        raise DataError(
            f"Column {label!r} is declared {kind} but holds {x[wrong][0]:g}. Correct the cell, or choose another kind."
        )


def fit_scale(kind: Kind, x: Array) -> Scale:
    """The scale on which the observed values x look most like a standard normal."""
    limits = _limits(kind)
    if limits is None and not (isinstance(kind, Continuous) and kind.transform):
        centre, spread = moments(x)
        return Scale(centre=centre, spread=spread)
    # Like a positive amount, a count takes zero only if zero was seen.
    limits = (1.0, math.inf) if isinstance(kind, Count) and x.min() > 0 else limits
    ends = [end for end in limits or () if math.isfinite(end)]
    whole = not isinstance(kind, Censored) and not (np.append(x, ends) % 1).any()
    step, x = float(whole), np.sort(x)[np.linspace(0, len(x) - 1, min(len(x), _MOST_VALUES)).astype(int)]
    plain, tuned = _unbounded(x, step) if limits is None else _within(x, *limits, step, isinstance(kind, Count))
    # The observed part of a censored column says little about the shape of the rest.
    link = "log" if isinstance(kind, Censored) else getattr(kind, "link", "auto")
    if link != "auto":
        plain, tuned = [plain[link != "linear"]], []
    if link != "log":
        plain, tuned = ([_tamed(scale, x) for scale in scales] for scales in (plain, tuned))
    scored = [(*_calibrated(scale, x), _MARGIN * (scale in tuned)) for scale in plain + tuned]
    return max(scored, key=lambda one: one[1] - one[2] * (2 if limits is None else 1))[0]
