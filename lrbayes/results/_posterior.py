"""Parameter draws, with the design that gives them meaning."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Array, Label, Params, Rng
from lrbayes._data.containers import Table
from lrbayes.inference._joint import Joint
from lrbayes.models._design import Design, Encoded


@dataclass(frozen=True)
class Subject:
    """A table to be filled or scored, and its cells that do not apply."""

    table: Table
    void: Mapping[Label, Array] = field(default_factory=dict)
    subgroups: Mapping[Label, Array] = field(default_factory=dict)  # see `Design.encode`
    batch: tuple[int, ...] = ()  # joins the seed of new rows, so that each batch has its own noise

    def __len__(self) -> int:
        return len(self.table.frame)

    def encode(self, design: Design, rows: Array = slice(None)) -> Encoded:
        masks = ({label: mask[rows] for label, mask in marks.items()} for marks in (self.void, self.subgroups))
        return design.encode(self.table.frame.iloc[rows], *masks)


def labels_index(labels: Any) -> Array:
    """Labels as a coordinate. Tuples stay single labels."""
    return pd.Index(list(labels), tupleize_cols=False).to_numpy()


class Posterior:
    def __init__(self, design: Design, draws: Params, seed: int) -> None:
        self.design, self.draws, self.seed = design, draws, seed
        self.layout, self.encoding, self.joint = design.layout, design.encoding, Joint(design.layout)
        self.shape: tuple[int, int] = draws["mean"].shape[:2]
        self.size = self.shape[0] * self.shape[1]

    def at(self, index: int) -> Params:
        """One draw, counting through the chains in turn."""
        where = divmod(int(index), self.shape[1])
        return {name: np.array(value[where], order="C") for name, value in self.draws.items()}

    def spread(self, count: int, offset: float = 0.5) -> Array:
        """At most `count` draws, as far apart as they can be."""
        count = min(count, self.size)
        return ((np.arange(count) + offset) * self.size / count).astype(int)

    def for_tables(self, m: int, seed: int) -> Array:
        """The draws behind m imputations."""
        if m > self.size:
            raise ModelError(f"m={m} needs as many draws, and the fit has {self.size}; raise draws=.")
        return self.spread(m, np.random.default_rng([seed, 4]).random())

    def only(self, indices: Any) -> "Posterior":
        """Some of the draws, as one chain."""
        where = np.divmod(indices, self.shape[1])
        return Posterior(self.design, {name: value[where][None] for name, value in self.draws.items()}, self.seed)

    def rng(self, *purpose: int) -> Rng:
        return np.random.default_rng([self.seed, 3, *purpose])

    def coords(self) -> dict[str, Array]:
        return {"chain": np.arange(self.shape[0]), "draw": np.arange(self.shape[1])}

    def chunks(self, subject: Subject, size: int) -> Iterator[tuple[int, Encoded]]:
        """The table in encoded pieces, each with its first row's position."""
        for start in range(0, len(subject), size):
            yield start, subject.encode(self.design, slice(start, start + size))
