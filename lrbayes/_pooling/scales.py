"""Scales on which a bounded quantity is pooled, so that its interval stays in range."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from lrbayes._core.types import Floats
from lrbayes._pooling.rubin import rubin


class Scale(NamedTuple):
    """A monotone map from a quantity's range to the real line."""

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]  # of the inverse

    def restore(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of `rubin` on this scale, back in the quantity's units. Errors follow by the delta method."""
        estimate = table["estimate"].to_numpy()
        with np.errstate(over="ignore"):
            limits = np.sort(self.inverse(table[["lower", "upper"]].to_numpy()), axis=1)
        slope = np.abs(self.slope(estimate))
        return table.assign(
            estimate=self.inverse(estimate),
            std_error=slope * table["std_error"],
            lower=limits[:, 0],
            upper=limits[:, 1],
            mc_error=slope * table["mc_error"],
        )


LOG = Scale(np.log, np.exp, np.exp)
LOGIT = Scale(logit, expit, lambda value: expit(value) * expit(-value))
LOG_LOG = Scale(
    lambda survival: np.log(-np.log(survival)),
    lambda value: np.exp(-np.exp(value)),
    lambda value: -np.exp(value - np.exp(value)),
)


def rubin_in_range(values: Floats, variances: Floats, df_complete: float, prob: float, scale: Scale) -> pd.DataFrame:
    """Rubin's rules on the quantity itself, with an interval that is symmetric on `scale`.

    An estimate on the edge of the range, or beyond it, keeps the plain interval.
    """
    table = rubin(values, variances, df_complete, prob)
    estimate = table["estimate"].to_numpy()
    with np.errstate(all="ignore"):
        centre = scale.forward(estimate)
        half_width = (table["upper"].to_numpy() - estimate) / scale.slope(centre)
        limits = np.sort(scale.inverse(np.array([centre - half_width, centre + half_width])), axis=0)
    lower, upper = np.where(np.isfinite(centre), limits, table[["lower", "upper"]].to_numpy().T)
    return table.assign(lower=lower, upper=upper)
