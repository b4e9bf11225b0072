"""The schema of saved files: the tag of each class that they hold, and the key of each of its attributes.

Tags and keys are the format; the names in the code are not. So:

- a new part, kind or model takes one entry, in `entries`;
- a renamed attribute keeps its key, as in ``Entry.of(Part, "unchanged", old_key="new_attribute")``;
- a new attribute needs a key here and a default in its class, which files that lack the key then take.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lrbayes._core.types import Indices, Label, Mask
from lrbayes._models.bound import BoundModel
from lrbayes._posterior.diagnostics import Diagnostics
from lrbayes._storage.entries import columns, groups, models, outcomes
from lrbayes._storage.frames import Values
from lrbayes._storage.values import Entry
from lrbayes._tables.derived import Computed

FORMAT = 2

TRACE = {"log_likelihood": "log_likelihood", "cluster_sizes": "cluster_sizes", "cells": "cells"}
"""For each variable of a trace's group, its field of `Trace`. The parameters have the names of the PyMC graph."""


@dataclass(frozen=True)
class SavedFit:
    """A fit in a manifest. It points to its table, which several fits may share, and to its draws."""

    model: BoundModel
    seed: int
    method: str
    diagnostics: Diagnostics
    n_rows: int
    tune: int = 0
    thin: int = 1
    n_partitions: int | None = None
    table: int = 0  # its position among the manifest's tables
    not_applicable: dict[Label, Mask] = field(default_factory=dict)
    subgroups: dict[Label, Mask] = field(default_factory=dict)
    draws: str = "draws"  # the file's group that holds the parameters
    trace: str = "trace"  # and the one that holds the trace


@dataclass(frozen=True)
class Manifest:
    """All that a file holds but its draws."""

    tables: list[object]  # each in the container that it came in
    fits: list[SavedFit]


@dataclass(frozen=True)
class SavedCells:
    """One column's filled cells in all the tables."""

    values: np.ndarray | list[np.ndarray]  # (tables, cells); a list if the tables' dtypes differ
    levels: np.ndarray | None = None  # if given, the values are positions in it


@dataclass(frozen=True)
class SavedImputations:
    """Completed tables in a manifest. They point to their data, and to the fits behind them."""

    table: int  # its position among the manifest's tables
    labels: pd.Index  # of the columns; new rows in an array have those of the fitted table
    frame: pd.DataFrame | None  # the data, only if its container does not imply them
    dtypes: dict[Label, Values]  # an empty array for each column that takes another dtype when it is filled
    n_tables: int
    rows: dict[Label, Indices]
    cells: dict[Label, SavedCells]
    computed: list[Computed]
    fit: int  # a position among the manifest's fits, or -1
    choices: pd.DataFrame | None  # with such positions in its column ``fit``


@dataclass(frozen=True)
class ImputationsManifest(Manifest):
    """That of a file of imputations. It has its own tag, so that earlier releases still read a file of one fit."""

    imputations: SavedImputations


_CELLS = ("n_tables", "rows", "cells", "computed")
_RUN = ("seed", "method", "diagnostics", "n_rows", "tune", "thin", "n_partitions")

SCHEMA: dict[str, Entry] = {
    # What a file holds
    "manifest": Entry.of(Manifest, "tables", "fits"),
    "fit": Entry.of(SavedFit, "model", *_RUN, "table", "not_applicable", "subgroups", "draws", "trace"),
    "imputations_manifest": Entry.of(ImputationsManifest, "tables", "fits", "imputations"),
    "imputations": Entry.of(SavedImputations, "table", "labels", "frame", "dtypes", *_CELLS, "fit", "choices"),
    "filled_cells": Entry.of(SavedCells, "values", "levels"),
    "computed_column": Entry.of(Computed, "name", "values", "rows"),
    "diagnostics": Entry.of(Diagnostics, "converged", "max_rhat", "min_ess", "messages", "objective"),
    **models.ENTRIES,
    **columns.ENTRIES,
    **outcomes.ENTRIES,
    **groups.ENTRIES,
}
