"""The interface of a part.

Given its cluster, a row is Gaussian on a latent scale. A part adds one thing to that, in one of the roles of
`roles`. It is an immutable record of settings; its parameters are a typed record of arrays, P.

Shapes throughout: n rows, p latent columns, q factors, k clusters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from lrbayes._core.records import arrays_of, map_arrays, with_arrays
from lrbayes._core.types import Floats, Indices, Rng, Vector
from lrbayes._data.encoding import CodedTable
from lrbayes._parts.rows import CompletedRows, Rows
from lrbayes._parts.statistics import Statistics

P = TypeVar("P")
Variables = dict[str, Floats]
"""Arrays under the names that they have in the PyMC graph and in saved files."""


class Parameters:
    """The parameters of all the parts of a model: one value, or draws with leading axes."""

    def __init__(self, records: Mapping[str, Any]) -> None:
        self.records = records

    def __getitem__(self, part: "Part[P]") -> P:
        return self.records[part.name]

    def updated(self, part: "Part[P]", record: P) -> "Parameters":
        """A copy in which one part has new parameters."""
        return Parameters({**self.records, part.name: record})

    def arrays(self) -> list[Floats]:
        return arrays_of(tuple(self.records.values()))

    def as_vector(self) -> Vector:
        """All the numbers, one array after another."""
        return np.concatenate(self.arrays(), axis=None)

    def from_vector(self, vector: Vector) -> "Parameters":
        """The inverse of `as_vector`: parameters of this form, whose arrays are views of `vector`."""
        arrays = []
        start = 0
        for array in self.arrays():
            arrays.append(vector[start : start + array.size].reshape(array.shape))
            start += array.size
        records = with_arrays(tuple(self.records.values()), arrays)
        return Parameters(dict(zip(self.records, records, strict=True)))

    def map(self, function: Callable[..., Any], *others: "Parameters") -> "Parameters":
        """Apply a function to each array, and to the corresponding arrays of `others`."""
        mapped = {}
        for name, record in self.records.items():
            mapped[name] = map_arrays(function, record, *(other.records[name] for other in others))
        return Parameters(mapped)


class Penalty(NamedTuple):
    """What EM adds to the log likelihood of a table: the log prior (MAP), or nothing."""

    active: bool
    n_rows: float

    def prior_rows(self, width: int) -> float:
        """How many rows the prior on a covariance of this width is worth. Wide ones need more."""
        if not self.active:
            return 0.0
        return max(2.0, min(width, width**2 / self.n_rows))


class Work(NamedTuple):
    """What a part adds to the cost of a sweep. It is counted and never timed, so that a seed fixes a run's length."""

    row_ns: float = 0.0  # per row, in kernels
    sweep_ns: float = 0.0  # per sweep, in kernels
    interpreter_us: float = 0.0  # per sweep
    held_cells: float = 0.0  # NaN cells of a row that the joint draw of its holes conditions on
    queueing: float = 0.6  # what threads lose in waiting for the interpreter, as a multiple of its time


class Quantity(NamedTuple):
    """Draws of something that the data identify, whatever the rotation and the clusters' labels."""

    kind: str  # such as "mean"
    columns: Sequence[tuple[int, ...]]  # for each element, the latent columns that it is about
    draws: Floats  # (chain, draw, element)


class Reported(NamedTuple):
    """Draws of a parameter as the user sees it, in `Fit.summary` and `Fit.idata`."""

    name: str
    draws: Floats  # (chain, draw, ...)
    coords: Mapping[str, Sequence[Any]]  # the labels along each further axis
    notes: Sequence[str] = ()  # a remark on each element
    by_cluster: bool = False  # whether an axis of clusters, which `coords` omits, comes first


class Part(ABC, Generic[P]):
    """What every part has. Only the name, the parameters and their prior must be written; the rest has defaults."""

    # Parameters

    @property
    @abstractmethod
    def name(self) -> str:
        """Tells this part from the others of a model."""

    @abstractmethod
    def initial(self) -> P:
        """Valid parameters that know nothing of the data, with hyperparameters at their priors' centres."""

    @abstractmethod
    def variable_names(self) -> Sequence[str]:
        """The name of each array of the parameters, in the order of the record's fields."""

    # The PyMC graph

    @abstractmethod
    def add_priors(self) -> Any:
        """Add the parameters to the PyMC model in context. Return the tensors that this part's graph terms need."""

    def graph_coords(self, columns: Sequence[Any]) -> dict[str, Sequence[Any]]:
        """The dimensions that `add_priors` uses, given the latent columns' names."""
        return {}

    def graph_point(self, own: P) -> Variables:
        """The values at `own` of those free variables of the graph that are not among the parameters."""
        return {}

    # Updates

    def encode(self, table: CodedTable) -> Any:
        """What this part must know of each row, as a record of arrays (n, ...). It becomes ``rows.inputs[name]``."""
        return None

    def statistics(self, parameters: Parameters, rows: Rows, completed: CompletedRows) -> Any:
        """What `draw` and `maximize` need beyond the rows' cross products. It becomes ``statistics.by_part[name]``."""
        return None

    def draw(self, parameters: Parameters, statistics: Statistics, rng: Rng) -> P:
        """The P step of data augmentation: this part's parameters, given the completed rows and the other parts'."""
        return parameters[self]

    def maximize(self, parameters: Parameters, statistics: Statistics, penalty: Penalty) -> P:
        """The M step of EM. Hyperparameters stay as they are."""
        return parameters[self]

    def log_penalty(self, own: P, statistics: Statistics, penalty: Penalty) -> float:
        """What this part adds to the log likelihood in the objective that `maximize` climbs."""
        return 0.0

    @property
    def by_cluster(self) -> bool:
        """Whether `draw` reads old parameters of each cluster. Clusters then cannot be split or merged."""
        return False

    def reordered(self, own: P, statistics: Any, order: Indices) -> tuple[P, Any]:
        """This part's parameters and statistics, as far as `draw` reads them, with the clusters in another order."""
        return own, statistics

    def with_new_groups(self, own: P, rows: Rows, rng: Rng) -> P:
        """The parameters, with draws from the prior for any groups of the rows that they lack; or else `own` itself."""
        return own

    # Starting and budgeting

    def with_clusters(self, n_clusters: int) -> "Part[Any] | None":
        """The same part for another number of clusters, or None if it is then not needed."""
        return self

    def disperse(self, own: P, rng: Rng) -> P:
        """Scatter a chain's start, where that is not done by drawing it from a fraction of the data."""
        return own

    def work(self) -> Work:
        return Work()

    def n_numbers(self) -> int:
        """How many numbers a draw of the parameters holds."""
        return sum(array.size for array in arrays_of(self.initial()))

    # Reporting. The parameters have leading (chain, draw) axes.

    def monitored(self, draws: P) -> list[Quantity]:
        """On what convergence is judged, besides the rows' mean and covariance."""
        return []

    def reported(self, draws: P) -> list[Reported]:
        return []

    def doubts(self, draws: P) -> list[str]:
        """Warnings about the posterior, each with its remedy."""
        return []

    def dependence(self) -> str | None:
        """For a methods paragraph: on what the chance of being missing depends, if this part says."""
        return None
