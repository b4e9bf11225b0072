"""How often rank="auto" finds the true rank of a simulated table."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Design(NamedTuple):
    """A table of Gaussian loadings times Gaussian scores, plus noise of one variance."""

    rows: int
    columns: int
    rank: int
    holes: float
    noise: float  # its standard deviation; a loading's is 1
    equal_scales: bool

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Design":
        """A random design. Beyond a third of the columns, a rank is barely identified."""
        columns = int(rng.choice([8, 12, 20, 50]))
        return cls(
            rows=int(rng.choice([100, 300, 2000])),
            columns=columns,
            rank=int(rng.integers(1, min(6, (columns + 1) // 3) + 1)),
            holes=float(rng.choice([0.0, 0.15, 0.3])),
            noise=float(rng.choice([0.5, 1.0])),
            equal_scales=bool(rng.integers(2)),
        )

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        """The complete table."""
        signal = rng.normal(size=(self.rows, self.rank)) @ rng.normal(size=(self.rank, self.columns))
        values = signal + self.noise * rng.normal(size=signal.shape)
        if not self.equal_scales:
            values *= 10 ** rng.uniform(-1, 1, self.columns)
        return pd.DataFrame(values)
