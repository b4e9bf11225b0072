"""The increasing map between a numeric column's values and its latent Gaussian values."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrbayes._core.types import Array


@dataclass(frozen=True)
class Scale:
    """latent = (link(value) - centre) / spread, where the link stretches (lower, upper) over the real line.

    Links: "identity"; "log"; "logit"; "soft", which is logarithmic within `knee` of either end and linear
    between; and "asinh", which has no ends, and is linear within `knee` of `lower` and logarithmic beyond.
    All latent values beyond `least` or `most` stand for that value, which makes a spike. With a `step`,
    values are whole multiples of it; if `coarse`, each stands for its whole interval of latent values.
    """

    link: str = "identity"
    lower: float = -math.inf
    upper: float = math.inf
    knee: float = 1.0
    centre: float = 0.0
    spread: float = 1.0
    least: float = -math.inf
    most: float = math.inf
    step: float = 0.0
    coarse: bool = False

    @property
    def has_intervals(self) -> bool:
        return self.coarse or math.isfinite(self.least) or math.isfinite(self.most)

    @property
    def linear(self) -> bool:
        return self.link == "identity" and not self.has_intervals

    def latent(self, values: Array) -> Array:
        if self.link == "identity":
            return (values - self.centre) / self.spread
        above = values - self.lower
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.link == "log":
                linked = np.log(above)
            elif self.link == "soft":
                linked = above / self.knee + np.log(-np.expm1(-above / self.knee))
                linked -= np.log(-np.expm1((values - self.upper) / self.knee))
            elif self.link == "logit":
                linked = np.log(above) - np.log(self.upper - values)
            else:
                linked = np.arcsinh(above / self.knee)
        return (linked - self.centre) / self.spread

    def log_slope(self, values: Array) -> Array:
        """log d latent / d value."""
        if self.link == "identity":
            return np.full(np.shape(values), -math.log(self.spread))
        above = values - self.lower
        if self.link == "log":
            run = above
        elif self.link == "soft":
            ends = np.expm1(-above / self.knee) * np.expm1((values - self.upper) / self.knee)
            run = -self.knee * ends / np.expm1((self.lower - self.upper) / self.knee)
        elif self.link == "logit":
            run = above * (self.upper - values) / (self.upper - self.lower)
        else:
            run = np.hypot(above, self.knee)
        return -np.log(run * self.spread)

    def smooth(self, latent: Array, xp: Any = np) -> Array:
        """The inverse of `latent`. `xp` is NumPy, or PyTensor's tensor module."""
        linked = self.centre + self.spread * latent
        if self.link == "identity":
            return linked
        if self.link == "soft":
            width = (self.upper - self.lower) / self.knee
            share = xp.clip(linked, 0.0, width) + xp.log1p(xp.exp(-xp.abs(linked)))
            if math.isfinite(width):
                share = share - xp.log1p(xp.exp(-xp.abs(linked - width)))
            return self.lower + self.knee * share
        linked = xp.clip(linked, -300.0, 300.0)
        if self.link == "logit":
            return self.lower + (self.upper - self.lower) / (1 + xp.exp(-linked))
        return self.lower + (xp.exp(linked) if self.link == "log" else self.knee * xp.sinh(linked))

    def value(self, latent: Array, xp: Any = np) -> Array:
        """The value that the model gives a latent value; fine steps are left to whoever writes the table."""
        value = self.smooth(latent, xp)
        if self.coarse:
            value = xp.floor(value / self.step + 0.5) * self.step
        return xp.clip(value, self.least, self.most) if self.has_intervals else value

    def encode(self, values: Array) -> tuple[Array, Array, Array]:
        """Return exact latent values, lower ends and upper ends; each is NaN where it does not apply."""
        if not self.has_intervals:
            return self.latent(values), *np.full((2, len(values)), np.nan)
        half = 0.5 * self.step
        low, high = values <= self.least, values >= self.most
        interval = low | high | (self.coarse & ~np.isnan(values))
        lower, upper = np.where(low, -np.inf, self.latent(values - half)), self.latent(values + half)
        ends = np.where(interval, [lower, np.where(high, np.inf, upper)], np.nan)
        return np.where(interval, np.nan, self.latent(values)), ends[0], ends[1]
