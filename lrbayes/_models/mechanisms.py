"""Why cells are missing: the public specifications."""

from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

from lrbayes._core.arguments import as_labels, check_label
from lrbayes._core.errors import ModelError, check_choice, check_number, listing
from lrbayes._core.types import Label


@dataclass(frozen=True)
class Normal:
    """A normal prior.

    Parameters
    ----------
    mu, sigma : float
        Its mean and its standard deviation.

    Examples
    --------
    >>> mechanism = lb.SelfMasking("income", slope=lb.Normal(1.0, 0.5))
    """

    mu: float = 0.0
    sigma: float = 1.0

    def __post_init__(self) -> None:
        check_number("mu", self.mu)
        check_number("sigma", self.sigma, above=0)


@dataclass(frozen=True)
class SelfMasking:
    """A cell's own value sets its chance of being missing: logistic(intercept + slope x value).

    The value is in standard deviations of the column's observed cells, about their mean; ordered levels
    count as 0, 1, 2, ... unless they are numbers. The data cannot prove this mechanism: a learned slope
    rests on the shape that the model assumes for the column.

    Parameters
    ----------
    columns : label or list of labels
        Each gets its own intercept and slope.
    slope : float, Normal or None
        A number fixes the slope, a `Normal` is its prior, and None learns it under Normal(0, 2).
    depends_on : label or list of labels
        Columns without holes that also enter the logit, each with a learned coefficient.
    level : optional
        For columns with unordered levels: the value is whether the cell has this level.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, missingness=lb.SelfMasking("Ozone", slope=1.0, depends_on="Temp"))
    """

    columns: object
    slope: float | Normal | None = None
    _: KW_ONLY
    depends_on: object = ()
    level: object = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", tuple(as_labels(self.columns)))
        object.__setattr__(self, "depends_on", tuple(as_labels(self.depends_on)))
        check_label("level", self.level)
        if not self.columns:
            raise ModelError("SelfMasking needs at least one column.")
        both = [label for label in self._depends_on if label in self._columns]
        if both:
            raise ModelError(f"{listing(both)} cannot be both self-masked and in depends_on.")
        if self.slope is not None and not isinstance(self.slope, Normal):
            check_number("slope, unless None or lb.Normal(mu, sigma),", self.slope)

    @property
    def _columns(self) -> list[Label]:
        """The self-masked columns."""
        return as_labels(self.columns)

    @property
    def _depends_on(self) -> list[Label]:
        """The other columns in their logits."""
        return as_labels(self.depends_on)


@dataclass(frozen=True)
class ClusterMasking:
    """A row's cluster sets its cells' chance of being missing, so holes are evidence of the cluster.

    It covers the columns that have holes and are neither self-masked nor censored.

    Parameters
    ----------
    by : {"cluster", "column", "block"}
        One rate per cluster; per cluster and column; or per cluster and block. A block that is only ever
        missing as a whole counts as one event.

    Examples
    --------
    >>> model = lb.GaussianMixture(3, missingness=lb.ClusterMasking(by="column"))
    """

    by: str = "cluster"

    def __post_init__(self) -> None:
        check_choice("by", self.by, ("cluster", "column", "block"))


Mechanism: TypeAlias = SelfMasking | ClusterMasking
