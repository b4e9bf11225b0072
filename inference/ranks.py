"""How often rank="auto" finds the true rank of a simulated table."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

import lrbayes as lb
from inference import common

MODELS = (lb.PPCA, lb.FactorAnalysis)
SHAPES = ((100, 10), (100, 50), (300, 12), (300, 30), (2000, 8), (2000, 20))
NOISES = (0.2, 0.5, 1.0, 2.0)
HOLES = (0.0, 0.15, 0.3)
RANKS = (0, 1, 3, 6)


class Design(NamedTuple):
    """A table of standard normal loadings times standard normal scores, plus noise of one variance."""

    rows: int
    columns: int
    rank: int  # 0 is pure noise
    noise: float  # its standard deviation
    holes: float  # the share of cells that are missing, completely at random

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        """A random table, whose columns then get units that differ up to a hundredfold."""
        signal = rng.normal(size=(self.rows, self.rank)) @ rng.normal(size=(self.rank, self.columns))
        values = signal + self.noise * rng.normal(size=signal.shape)
        values *= 10 ** rng.uniform(-1, 1, self.columns)
        return pd.DataFrame(values).mask(rng.random(values.shape) < self.holes)


def designs() -> list[Design]:
    """Every combination whose rank the columns can identify. Pure noise has no level."""
    combinations = itertools.product(SHAPES, RANKS, NOISES, HOLES)
    every = [Design(*shape, rank, noise, holes) for shape, rank, noise, holes in combinations]
    identified = [design for design in every if design.columns > 2 * design.rank + 1]
    return [design for design in identified if design.rank > 0 or design.noise == 1]


def errors(design: Design, seed: int) -> list[int]:
    """Each model's chosen rank less the true one. The least that a model can have is 1."""
    table = design.table(np.random.default_rng(seed))
    fits = [lb.fit(model(), table, "map", restarts=1, max_iterations=1, random_seed=0) for model in MODELS]
    return [(fit.rank or 0) - max(design.rank, 1) for fit in fits]


def summary(tables: pd.DataFrame, found: np.ndarray) -> pd.DataFrame:
    """The shares of right, high and low choices in groups of tables, from the errors (tables, models)."""
    has_factors = tables["rank"] > 0
    clear = has_factors & (tables["noise"] <= 1)
    groups = {"pure noise": ~has_factors}
    groups |= {f"noise {noise:g}": has_factors & (tables["noise"] == noise) for noise in NOISES}
    groups |= {f"noise up to 1, {rows:,} rows": clear & (tables["rows"] == rows) for rows in tables["rows"].unique()}
    groups |= {f"noise up to 1, {holes:.0%} missing": clear & (tables["holes"] == holes) for holes in HOLES}
    lines = []
    for name, members in groups.items():
        line = {"tables": name, "number": members.sum()}
        for model, own in zip(MODELS, found[members].T, strict=True):
            line[f"{model.__name__} right"] = np.mean(own == 0)
            line[f"{model.__name__} high"] = np.mean(own > 0)
            line[f"{model.__name__} low"] = np.mean(own < 0)
        lines.append(line)
    return pd.DataFrame(lines)


def main() -> None:
    args = common.options(__doc__, repetitions=1).parse_args()
    chosen = designs() * args.repetitions
    found = common.run(errors, zip(chosen, itertools.count()), args.jobs)
    common.publish("ranks", common.markdown(summary(pd.DataFrame(chosen), np.array(found)), digits=2), args.write)


if __name__ == "__main__":
    main()
