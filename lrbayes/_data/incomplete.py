"""A table with what the user said of its holes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.types import Indices, Label, Mask
from lrbayes._data.containers import Table


class Rule(NamedTuple):
    """A column's skip rule. As a key of `not_applicable`, it marks the rows in which the rule reads a hole."""

    label: Label
    text: str


@dataclass(frozen=True)
class IncompleteTable:
    """A table that is to be fitted, filled or scored."""

    table: Table
    not_applicable: Mapping[Label, Mask] = field(default_factory=dict)  # the empty cells that must stay empty
    subgroups: Mapping[Label, Mask] = field(default_factory=dict)  # the only rows in which a column is self-masked
    batch: tuple[int, ...] = ()  # joins the seed of new rows, so that each batch has its own noise
    hidden: Mapping[Label, Mask] = field(default_factory=dict)  # those of `not_applicable` that were only emptied

    def __len__(self) -> int:
        return len(self.table.frame)

    @property
    def frame(self) -> pd.DataFrame:
        return self.table.frame

    @property
    def rules(self) -> list[Rule]:
        """The marks of `not_applicable` that can be evaluated on a completed table."""
        return [key for key in self.not_applicable if isinstance(key, Rule)]

    def applies(self, label: Label) -> Mask:
        """The rows in which a column has a value, observed or not."""
        if label in self.not_applicable:
            return ~self.not_applicable[label]
        return np.ones(len(self), bool)

    def take(self, rows: Indices | slice) -> "IncompleteTable":
        """Some of the rows, as a pandas frame."""
        return replace(
            self,
            table=Table(self.frame.iloc[rows]),
            not_applicable={label: mask[rows] for label, mask in self.not_applicable.items()},
            subgroups={label: mask[rows] for label, mask in self.subgroups.items()},
            hidden={label: mask[rows] for label, mask in self.hidden.items()},
        )
