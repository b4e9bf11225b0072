"""How long default runs are, and which fits are too large.

Costs are counted from the shapes and never timed, so that a seed gives the same draws on any machine. Their unit is
roughly a second of one core.
"""

from typing import NamedTuple

import numpy as np

from lrbayes._core.memory import check_size
from lrbayes._parts.joint import JointModel
from lrbayes._parts.rows import Rows

LONGEST_RUN = 60.0
REMOTE_PASS = 0.02
_FIRST_RUN = 20.0
_USUAL_DRAWS = 500
_FEWEST_DRAWS = 100
_FEWEST_LARGE_DRAWS = 50
_COMFORTABLE_BYTES = 1e9


class Cost(NamedTuple):
    """Of one sweep."""

    compiled: float  # in kernels and BLAS
    interpreted: float
    queueing: float  # what threads lose in waiting for the interpreter, as a multiple of its time

    @property
    def total(self) -> float:
        return self.compiled + self.interpreted

    @property
    def parallel(self) -> bool:
        """Whether threads gain more than they lose."""
        return self.compiled > self.queueing * self.interpreted


def sweep_cost(model: JointModel, rows: Rows, n_rows: int | None = None) -> Cost:
    """The cost of a sweep over `n_rows` rows like these; by default, over these."""
    p = model.n_columns
    q = model.rank
    k = model.n_clusters
    works = [part.work() for part in model.parts]
    some = rows.values[:: max(1, len(rows) // 1000)]
    holes = (np.isnan(some).sum(1) - sum(work.held_cells for work in works)).clip(0)
    if model.covariance.dense:
        conditioning_ns = 0.05 * p * p + np.mean(0.03 * holes**3 + 0.5 * holes**2)
    else:
        conditioning_ns = 0.04 * p * q * q + 2 * q * q
    passes = k + 1 if k > 1 else 1
    row_ns = passes * (25 + 1.5 * p + conditioning_ns) + 8 * (holes.mean() + 2 * q) + 2 * p
    row_ns += sum(work.row_ns for work in works)
    compiled_ns = (n_rows or len(rows)) * row_ns + sum(work.sweep_ns for work in works)
    interpreter_us = 200 + 10 * k + (150 if k > 1 else 0) + sum(work.interpreter_us for work in works)
    return Cost(1e-9 * compiled_ns, 1e-6 * interpreter_us, max(work.queueing for work in works))


def _numbers_per_draw(model: JointModel) -> int:
    return sum(part.n_numbers() for part in model.parts)


def default_draws(model: JointModel, cost: Cost, chains: int) -> int:
    """An even number of draws per chain: the usual, unless time or memory allow fewer."""
    by_time = np.clip(_FIRST_RUN / cost.total / chains, _FEWEST_DRAWS, _USUAL_DRAWS)
    by_memory = max(_COMFORTABLE_BYTES / (8 * _numbers_per_draw(model)) / chains, _FEWEST_LARGE_DRAWS)
    return int(min(by_time, by_memory)) // 2 * 2


def default_tune(model: JointModel, cost: Cost, chains: int) -> int:
    """The burn-in per chain. Mixtures and iterative models need more."""
    usual = 300 if model.iterative or model.n_clusters > 1 else 150
    return int(np.clip(0.5 * _FIRST_RUN / cost.total / chains, usual / 3, usual))


def check_memory(model: JointModel, draws: int) -> None:
    """Refuse a fit whose draws cannot be kept. This allocates no p x p matrix."""
    working = 8 * model.n_columns**2 * model.n_clusters if model.covariance.dense else 0
    needed = 8.0 * (2 * draws * _numbers_per_draw(model) + working)
    remedy = "Ask for fewer draws or chains, use a low-rank model such as FactorAnalysis"
    check_size(needed, f"Keeping {draws:,} draws of this model", remedy)
