"""The role of a part whose parameters belong to groups of rows. Given those, the rows are independent."""

from abc import abstractmethod
from typing import Any, NamedTuple

from lrbayes._core.types import Floats, Indices, Mask, Matrices, Matrix, Rng, Tensor, Vector
from lrbayes._parts.part import P, Part, Quantity
from lrbayes._parts.rows import Rows


class PartialRows(NamedTuple):
    """Rows about their means, but for one grouping's shifts."""

    residuals: Matrix  # (n, p) NaN where a cell is integrated out
    labels: Indices  # (n,) the clusters
    precisions: Matrices  # (k, p, p)


class FixedEffects(NamedTuple):
    """Those that random effects can stand in for. Each is normal about zero a priori."""

    mean: Vector  # (p,)
    mean_sd: float
    slopes: Matrix  # (the design's terms, p)
    slope_sd: float


class GroupTerm(Part[P]):
    """Adds its group's effects to a row's mean, alike in all clusters. A model has one such part for each grouping.

    With `keep_fitted`, only what the fitted table lacks moves: new groups, and new times of known ones.
    """

    @abstractmethod
    def groups(self, rows: Rows) -> Indices:
        """Each row's group, (n,)."""

    @abstractmethod
    def moving(self, own: P, keep_fitted: bool) -> Mask:
        """Which groups' effects a draw moves, (groups,)."""

    @abstractmethod
    def shift(self, own: P, rows: Rows) -> Matrix:
        """What is added to the rows' means, (n, p)."""

    @abstractmethod
    def with_own_columns(self, own: P, rows: Rows) -> Rows:
        """The rows, with the codes of the columns that belong to the group put beside their covariates."""

    @abstractmethod
    def add_effects(self, priors: Any, rows: Rows, covariates: Tensor, case_rows: Indices) -> tuple[Tensor, Tensor]:
        """Both of these in the PyMC graph, for the rows `case_rows` (m,): the shifts (m, p) and the covariates."""

    @abstractmethod
    def refresh(self, own: P, rows: Rows, keep_fitted: bool, rng: Rng) -> P:
        """Move the latent values behind the groups' observed cells."""

    @abstractmethod
    def propose(self, own: P, rows: Rows, cells: PartialRows, keep_fitted: bool, rng: Rng) -> P:
        """Draw each group's effects and holes exactly, as if the rows had no factors."""

    @abstractmethod
    def chosen(self, proposal: P, own: P, rows: Rows, accepted: Mask) -> P:
        """The proposal in the `accepted` groups (groups,), and `own` in the others."""

    @abstractmethod
    def draw_with_cells(self, own: P, rows: Rows, cells: PartialRows, keep_holes: bool, rng: Rng) -> P:
        """Draw the effects and their covariance; and the groups' own holes, unless they are to be kept."""

    @abstractmethod
    def draw_fixed_effects(self, own: P, rows: Rows, fixed: FixedEffects, rng: Rng) -> tuple[P, FixedEffects]:
        """Move the fixed effects against the random ones, so that no row's mean changes."""

    @abstractmethod
    def between(self, own: P, i: Indices, j: Indices) -> Floats:
        """The covariances (..., len(i)) of the random intercepts of columns i and j."""

    def standardised(self, draws: P, unit: Floats) -> list[Quantity]:
        """What is monitored, given the columns' units (chain, draw, p)."""
        return []
