"""The increasing map between a numeric column's values and its latent Gaussian values."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Floats

# The exponential of anything within this bound, and its square, are finite.
_LARGEST_EXPONENT = 300.0


class LatentCells(NamedTuple):
    """A column's cells on the latent scale, each (n,). A field is NaN for the cells to which it does not apply."""

    exact: Floats
    lower: Floats  # the ends of a cell that is known only to lie in an interval
    upper: Floats


@dataclass(frozen=True)
class Scale:
    """latent = (link(x) - centre) / spread, where the link stretches the values (lower, upper) over the real line.

    With a = x - lower and b = upper - x, the links are:

        identity   x
        log        log(a)
        logit      log(a / b)
        soft       log(exp(a / knee) - 1) - log(1 - exp(-b / knee))
        asinh      asinh(a / knee)

    "soft" is logarithmic within `knee` of either end, and linear between. "asinh" has no ends: it is linear within
    `knee` of `lower`, and logarithmic beyond.
    """

    link: str = "identity"
    lower: float = -math.inf
    upper: float = math.inf
    knee: float = 1.0
    centre: float = 0.0
    spread: float = 1.0
    least: float = -math.inf  # all latent values below this value's stand for it, which makes a spike
    most: float = math.inf  # likewise above
    step: float = 0.0  # if not zero, values are whole multiples of it
    coarse: bool = False  # whether each multiple stands for the whole interval that rounds to it

    @property
    def has_intervals(self) -> bool:
        """Whether some values stand for an interval of latent values."""
        return self.coarse or math.isfinite(self.least) or math.isfinite(self.most)

    @property
    def linear(self) -> bool:
        """Whether the column is Gaussian as it stands."""
        return self.link == "identity" and not self.has_intervals

    def _linked(self, values: Floats) -> Floats:
        """link(x), for any link but the identity."""
        above = values - self.lower
        if self.link == "log":
            return np.log(above)
        if self.link == "logit":
            return np.log(above) - np.log(self.upper - values)
        if self.link == "soft":
            from_lower = above / self.knee + np.log(-np.expm1(-above / self.knee))
            return from_lower - np.log(-np.expm1((values - self.upper) / self.knee))
        return np.arcsinh(above / self.knee)

    def latent(self, values: Floats) -> Floats:
        """The latent values, in the same shape. They are infinite at the link's ends, and NaN beyond."""
        if self.link == "identity":
            return (values - self.centre) / self.spread
        with np.errstate(divide="ignore", invalid="ignore"):
            linked = self._linked(values)
        return (linked - self.centre) / self.spread

    def _inverse_slope(self, values: Floats) -> Floats:
        """1 / link'(x), for any link but the identity."""
        above = values - self.lower
        if self.link == "log":
            return above
        if self.link == "logit":
            return above * (self.upper - values) / (self.upper - self.lower)
        if self.link == "soft":
            ends = np.expm1(-above / self.knee) * np.expm1((values - self.upper) / self.knee)
            return -self.knee * ends / np.expm1((self.lower - self.upper) / self.knee)
        return np.hypot(above, self.knee)

    def log_slope(self, values: Floats) -> Floats:
        """log(d latent / dx): the log Jacobian that turns a latent density into one of the values."""
        if self.link == "identity":
            return np.full(np.shape(values), -math.log(self.spread))
        return -np.log(self._inverse_slope(values) * self.spread)

    def smooth(self, latent: Floats, xp: ModuleType = np) -> Floats:
        """The inverse of `latent`. `xp` is NumPy, or PyTensor's tensor module."""
        linked = self.centre + self.spread * latent
        if self.link == "identity":
            return linked
        if self.link == "soft":
            # softplus(linked) - softplus(linked - width), in a form that cannot overflow.
            width = (self.upper - self.lower) / self.knee
            knees = xp.clip(linked, 0.0, width) + xp.log1p(xp.exp(-xp.abs(linked)))
            if math.isfinite(width):
                knees = knees - xp.log1p(xp.exp(-xp.abs(linked - width)))
            return self.lower + self.knee * knees
        linked = xp.clip(linked, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        if self.link == "logit":
            return self.lower + (self.upper - self.lower) / (1 + xp.exp(-linked))
        if self.link == "log":
            return self.lower + xp.exp(linked)
        return self.lower + self.knee * xp.sinh(linked)

    def value(self, latent: Floats, xp: ModuleType = np) -> Floats:
        """The value that the model gives a latent value; fine steps are left to whoever writes the table."""
        value = self.smooth(latent, xp)
        if self.coarse:
            value = xp.floor(value / self.step + 0.5) * self.step
        if self.has_intervals:
            value = xp.clip(value, self.least, self.most)
        return value

    def encode(self, values: Floats) -> LatentCells:
        """What a column's values (n,) say of its latent values."""
        if not self.has_intervals:
            return LatentCells(self.latent(values), np.full(len(values), np.nan), np.full(len(values), np.nan))
        at_least = values <= self.least
        at_most = values >= self.most
        is_interval = ~np.isnan(values) if self.coarse else at_least | at_most
        lower = np.where(at_least, -np.inf, self.latent(values - 0.5 * self.step))
        upper = np.where(at_most, np.inf, self.latent(values + 0.5 * self.step))
        return LatentCells(
            exact=np.where(is_interval, np.nan, self.latent(values)),
            lower=np.where(is_interval, lower, np.nan),
            upper=np.where(is_interval, upper, np.nan),
        )
