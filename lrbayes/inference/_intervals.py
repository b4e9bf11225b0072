"""Discrete, censored and spiked cells: each stands for an interval of latent values."""

import numpy as np
from scipy.special import ndtr, ndtri

from lrbayes._core.types import Array, Params, Rng
from lrbayes._kernels import intervals as _interval_kernels
from lrbayes._priors import CUT_SD
from lrbayes.inference._gaussians import Gaussians
from lrbayes.inference._rows import Rows
from lrbayes.models._layout import Layout


class Intervals:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.columns = np.array([bounded.column for bounded in layout.bounded])
        learned = layout.learned_cuts
        spans = [learned.get(column, slice(0, 0)) for column in self.columns]
        self.spans = np.array([(span.start, span.stop) for span in spans])

    def blank(self) -> Params:
        cuts = [cut for bounded in self.layout.bounded if len(bounded.cuts) > 1 for cut in bounded.cuts]
        return {"cuts": np.array(cuts)} if cuts else {}

    def ends(self, params: Params, rows: Rows) -> tuple[Array, Array]:
        if "cuts" not in params:
            return rows.lower, rows.upper
        at, cuts = rows.levels + self.spans[:, 0], params["cuts"]
        lower = np.where(rows.levels > 0, cuts.take(at - 1, mode="clip"), rows.lower)
        return lower, np.where((rows.levels >= 0) & (at < self.spans[:, 1]), cuts.take(at, mode="clip"), rows.upper)

    def place(self, rows: Rows, cells: Array) -> Array:
        """The rows' values, with their interval cells taken from `cells` (n, intervals)."""
        values = rows.values.copy()
        values[:, self.columns] = np.where(np.isnan(rows.lower), values[:, self.columns], cells)
        return values

    def guess(self, rows: Rows, u: Array) -> Array:
        """Values whose interval cells are the u-quantiles of a standard normal within their intervals."""
        lower, upper = rows.lower, np.where(rows.lower > rows.upper, np.inf, rows.upper)
        cells = ndtri((ndtr(lower) + u * (ndtr(upper) - ndtr(lower))).clip(1e-12, 1 - 1e-12))
        return self.place(rows, np.clip(cells, lower, upper))

    def refresh(
        self, params: Params, gaussians: Gaussians, rows: Rows, filled: Array, labels: Array, rng: Rng, learn: bool
    ) -> Params:
        """Redraw the interval cells of `filled` in place. With `learn`, also return new thresholds."""
        cuts = params.get("cuts", np.empty(0)).copy()
        _interval_kernels.refresh(
            filled, labels, self.columns, *gaussians.cell_conditionals(filled, labels, self.columns, rng),
            *self.ends(params, rows), cuts, self.spans * learn, CUT_SD, rng,
        )  # fmt: skip
        return {"cuts": cuts} if len(cuts) else {}

    def simulate(
        self, params: Params, gaussians: Gaussians, rows: Rows, shares: Array, particles: int, rng: Rng
    ) -> tuple[Array, Array]:
        """Estimate the intervals' log probability per cluster (n, k), with a draw of them (n, k, intervals).

        `shares` (n, k), the clusters' probabilities given the exact cells, decide where the effort goes.
        """
        counts = np.where(shares > 1e-5, np.ceil(particles * np.sqrt(shares)), 0).astype(np.int64)
        log_mass, chosen = np.full(shares.shape, -np.inf), np.zeros((*shares.shape, len(self.columns)))
        _interval_kernels.simulate(
            rows.values, self.columns, *self.ends(params, rows), gaussians.mean, *gaussians.as_factors(),
            counts, rng, log_mass, chosen,
        )  # fmt: skip
        return log_mass, chosen
