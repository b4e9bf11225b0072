"""The role of parts whose parameters the completed rows would hold in place, so that an M step cannot move them."""

from abc import abstractmethod

from lrbayes._core.types import Rng
from lrbayes._parts.part import P, Part
from lrbayes._parts.roles import Given
from lrbayes._parts.rows import CompletedRows


class EstimatedWithRows(Part[P]):
    """Stochastic EM draws such parameters together with the cells, and averages them like its other iterates."""

    @abstractmethod
    def estimate_with_rows(self, given: Given, completed: CompletedRows, rng: Rng) -> tuple[P, CompletedRows]:
        """Move the parameters that are identified, and the cells with them. The rows may have weights."""
