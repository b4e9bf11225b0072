"""All that is kept of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Indices, Label, Matrix
from lrbayes._data.containers import as_table
from lrbayes._data.dtypes import FittedColumn, fitted_columns, wider_dtypes
from lrbayes._data.encoding import void_cells
from lrbayes._data.fingerprint import fingerprint
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._posterior import clusters, factor_tables, factors, summary
from lrbayes._posterior.diagnostics import Diagnostics
from lrbayes._posterior.posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The draws, the table that they were fitted to, and how. `Fit` wraps one, and a saved file holds one."""

    posterior: Posterior
    data: IncompleteTable  # of a Dask frame, only a sample of the rows
    method: str
    diagnostics: Diagnostics
    n_rows: int
    tune: int = 0  # iterations that each chain discarded
    thin: int = 1
    n_partitions: int | None = None  # of a Dask frame

    @property
    def has_chains(self) -> bool:
        """Whether the draws come from Markov chains."""
        return self.method in ("gibbs", "nuts")

    @property
    def is_point_estimate(self) -> bool:
        """Whether the one draw is a maximum, which says nothing of the parameters' uncertainty."""
        return self.method in ("em", "map")

    @property
    def has_rows(self) -> bool:
        """Whether `data` is the whole of the fitted table."""
        return self.n_partitions is None

    def with_messages(self, messages: Sequence[str]) -> "FitRecord":
        """The same fit, with other messages in its diagnostics."""
        return replace(self, diagnostics=replace(self.diagnostics, messages=list(messages)))

    # The rows that a result is about

    def require_rows(self, what: str, remedy: str = "Fit a pandas sample of the rows for that") -> None:
        """Refuse what needs the whole table, if the fit is of a Dask frame."""
        if not self.has_rows:
            raise ModelError(f"{what} needs the rows in memory, and this fit is of a Dask DataFrame. {remedy}.")

    def rows(self, data: object = None, not_applicable: object = None) -> IncompleteTable:
        """The user's new rows, read like the fitted ones; or the fitted table, if `data` is None."""
        if data is None:
            self.require_rows("This method", "Pass the rows that you want as data=")
            if not_applicable is None:
                return self.data
            table = self.data.table
        else:
            table = self.data.table.conform(as_table(data))
            table.wider = wider_dtypes(self.fitted_columns, table.frame)
        return IncompleteTable(table, void_cells(table.frame, not_applicable))

    def as_batch(self, data: IncompleteTable) -> IncompleteTable:
        """Mark rows other than the fitted ones, which would otherwise all share one stream of noise."""
        if data.table is self.data.table:
            return data
        own = fingerprint(self.posterior.encoding, data.frame)
        return data if own == self._fingerprint else replace(data, batch=(own,))

    @cached_property
    def _fingerprint(self) -> int:
        """That of the fitted table."""
        return fingerprint(self.posterior.encoding, self.data.frame)

    # What several results share, and is worth computing only once

    @cached_property
    def fitted_columns(self) -> dict[Label, FittedColumn]:
        """What the fitted table says of the values that each column's imputations take."""
        return fitted_columns(self.posterior.encoding, self.data.frame)

    @cached_property
    def relabelling(self) -> clusters.Relabelling:
        """How each draw's clusters match the reported ones."""
        return clusters.relabel(self.posterior, self.data)

    @cached_property
    def shares_explained(self) -> Matrix:
        """Each aligned factor's share of each block's variance, (q, blocks)."""
        return factor_tables.shares_explained(self.posterior, self.data)

    @cached_property
    def factor_order(self) -> Indices:
        """The aligned factors in the order in which they are numbered. Principal axes have theirs already."""
        if not factors.shared_factors(self.posterior.joint).has_own_axes:
            return np.arange(self.posterior.joint.rank)
        return np.argsort(-self.shares_explained.sum(1), kind="stable")

    @cached_property
    def identified(self) -> "xr.Dataset":
        """The draws of what the data identify. Edit only a copy."""
        relabelling = self.relabelling if self.posterior.joint.n_clusters > 1 else None
        return summary.identified(self.posterior, self.data, relabelling, self.n_rows)

    # Describing

    def column_table(self) -> pd.DataFrame:
        """Each column's ``kind``, and the ``link`` to its latent scale or why it was passed through."""
        encoding = self.posterior.encoding
        lines: dict[Label, tuple[object, str]] = {}
        for label, reason in encoding.passed:
            lines[label] = (None, f"passed through: {reason}")
        for codec in encoding.codecs:
            lines[codec.label] = (codec.kind, codec.treatment)
        labels = self.data.frame.columns
        return pd.DataFrame([lines[label] for label in labels], labels, ["kind", "link"])

    @property
    def title(self) -> str:
        """The heading of the fit's displays."""
        return f"Fit of {self.posterior.bound.spec!r}"

    @property
    def outline(self) -> str:
        """The table's shape and the method, in a sentence."""
        chains, draws = self.posterior.shape
        without_chains = {"em": "maximum likelihood", "map": "MAP", "bootstrap": f"EM on {draws} resamples"}
        method = without_chains.get(self.method, f"{self.method}, {chains} chains of {draws} draws")
        return f"{self.n_rows:,} rows x {self.data.frame.shape[1]:,} columns; {method}."
