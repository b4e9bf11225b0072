"""How long default runs are, and which fits are too large.

Costs are counted from the shapes and never timed, so that a seed gives the same draws on any machine.
Their unit is roughly a second of one core.
"""

import os
from typing import NamedTuple

import numpy as np

from lrbayes._core.errors import ModelError
from lrbayes.inference._joint import Joint
from lrbayes.inference._rows import Rows
from lrbayes.models._layout import Layout

_FIRST_RUN, LONGEST_RUN, REMOTE_PASS = 20.0, 60.0, 0.02
_USUAL_DRAWS, _FEWEST_DRAWS, _COMFORTABLE_BYTES = 500, 100, 1e9


class Cost(NamedTuple):
    """Of one sweep: in kernels and BLAS, and in the interpreter."""

    compiled: float
    interpreted: float
    queueing: float  # what threads lose in waiting for the interpreter, as a multiple of its time

    @property
    def total(self) -> float:
        return self.compiled + self.interpreted

    @property
    def parallel(self) -> bool:
        """Whether threads gain more than they lose."""
        return self.compiled > self.queueing * self.interpreted


def sweep_cost(layout: Layout, rows: Rows, n_rows: int) -> Cost:
    p, q, k = layout.n_columns, layout.rank, layout.n_clusters
    some = rows.values[:: max(1, len(rows) // 1000)]
    holes = np.isnan(some).sum(1) - (0 if rows.lower is None else len(layout.bounded) * 0.8)
    dense = bool(layout.blocks) or layout.family in ("full", "tied")
    holes = holes.clip(0)
    condition = 0.05 * p * p + np.mean(0.03 * holes**3 + 0.5 * holes**2) if dense else 0.04 * p * q * q + 2 * q * q
    row = (k + (k > 1)) * (25 + 1.5 * p + condition) + 8 * (holes.mean() + 2 * q) + 2 * p
    row += 150 * len(layout.bounded) + 200 * len(layout.self_masks)
    matrices = dense * (0.1 * p**3 + 30 * p**2) * (k if layout.family == "full" else 1)
    steps = 200 + 100 * len(layout.blocks) + 10 * k + 300 * len(layout.self_masks)
    steps += (k > 1) * (450 if layout.family == "low_rank" else 150)
    # Self-masking is many short NumPy calls, each of which hands the interpreter over.
    return Cost(1e-9 * (n_rows * row + matrices), 1e-6 * steps, 3.0 if layout.self_masks else 0.6)


def _bytes_per_draw(joint: Joint) -> int:
    return 8 * sum(np.size(value) for value in joint.blank().values())


def default_draws(joint: Joint, cost: Cost, chains: int) -> int:
    most = min(_FIRST_RUN / cost.total, _COMFORTABLE_BYTES / _bytes_per_draw(joint)) / chains
    return int(np.clip(most, _FEWEST_DRAWS, _USUAL_DRAWS)) // 2 * 2


def default_tune(layout: Layout, cost: Cost, chains: int) -> int:
    usual = 300 if layout.iterative or layout.n_clusters > 1 else 150
    return int(np.clip(0.5 * _FIRST_RUN / cost.total / chains, usual / 3, usual))


def memory_limit() -> float:
    """Half of this machine's memory, or LRBAYES_MEMORY_GB."""
    if given := os.environ.get("LRBAYES_MEMORY_GB"):
        return 1e9 * float(given)
    try:
        return 0.5 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 8e9


def check_size(needed: float, what: str, remedy: str) -> None:
    if needed > (limit := memory_limit()):
        raise ModelError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, and the limit is {limit / 1e9:.3g} GB. "
            f"{remedy}, or raise the limit with the environment variable LRBAYES_MEMORY_GB."
        )


def check_memory(layout: Layout, draws: int) -> None:
    """Refuse a fit whose draws cannot be kept. This allocates nothing."""
    p, k, factors = layout.n_columns, layout.n_clusters, layout.family == "factors"
    squares = {"full": (k + 1) * p * p, "tied": p * p}.get(layout.family, sum(len(b) ** 2 for b in layout.blocks))
    each = squares + p * (layout.rank + 3) * (1 if factors else k)
    working = 8 * p * p * k * bool(squares)
    remedy = "Ask for fewer draws or chains, use a low-rank model such as FactorAnalysis"
    check_size(8.0 * (2 * draws * each + working), f"Keeping {draws:,} draws of this model", remedy)
