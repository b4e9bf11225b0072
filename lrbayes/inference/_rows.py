"""A table as the graphs and the engines see it."""

from dataclasses import dataclass, fields

import numpy as np

from lrbayes._core.types import Array


@dataclass(frozen=True)
class Rows:
    """Arrays with one line per row. All but `values` are None where the model has no use for them."""

    values: Array  # (n, p) latent values; NaN unless known exactly
    weights: Array = None  # (n,) how often the row counts
    # Cells known to lie in an interval, one column per `Layout.bounded`. NaN, or level -1, marks other cells.
    # A lower end above the upper one means "outside".
    lower: Array = None
    upper: Array = None
    levels: Array = None  # for learned thresholds, which then replace the ends
    # One column per `Layout.self_masks`.
    mask_signs: Array = None  # 1 if missing, -1 if observed, 0 if the cell does not apply
    mask_values: Array = None  # standardised; 0 unless observed
    covariates: Array = None  # (n, any)
    mask_counts: Array = None  # (n, 2 * n_mask_rates): how many cells are missing, then how many are not

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array) -> "Rows":
        parts = (getattr(self, field.name) for field in fields(self))
        return Rows(*(None if part is None else part[rows] for part in parts))

    def sample(self, most: int, rng: np.random.Generator) -> "Rows":
        return self if len(self) <= most else self.take(np.sort(rng.choice(len(self), most, replace=False)))
