"""`Groups`, the rows that belong together."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import TypeAlias

from lrbayes._core.arguments import as_labels, check_label, described, is_label
from lrbayes._core.errors import ModelError, listing
from lrbayes._core.types import Label


@dataclass(frozen=True, repr=False)
class Groups:
    """A grouping of the rows, such as pupils in schools or visits of patients. Each column gets a random intercept.

    ``groups="school"`` is short for ``groups=lb.Groups("school")``.

    Parameters
    ----------
    column : label, optional
        Holds the groups' labels, and must be complete. Without it, all the rows are one series in `time`.
    slopes : label or list of labels, optional
        Complete columns on which each group has slopes of its own. They become covariates.
    time : label, optional
        A complete column of numbers or dates, which need not be evenly spaced. Each group gets a smooth path over it.
    within : label or list of labels, optional
        Groups within which the labels of `column` start afresh, as when every school has a class 1.
    columns : label or list of labels, optional
        The columns that belong to the group, and are imputed once for each. By default they are found from the data,
        which needs a value to be observed in several rows of a group.

    Examples
    --------
    >>> model = lb.MultivariateNormal(groups=lb.Groups("patient", time="week"))
    >>> nested = lb.FactorAnalysis(2, groups=["school", lb.Groups("class", within="school")])
    """

    column: Label | None = None
    _: KW_ONLY
    slopes: Label | Sequence[Label] = ()
    time: Label | None = None
    within: Label | Sequence[Label] = ()
    columns: Label | Sequence[Label] | None = None

    def __post_init__(self) -> None:
        for name in ("column", "time"):
            if getattr(self, name) is not None:
                check_label(name, getattr(self, name))
        for name in ("slopes", "within"):
            object.__setattr__(self, name, tuple(as_labels(getattr(self, name))))
        if self.columns is not None:
            object.__setattr__(self, "columns", tuple(as_labels(self.columns)))
        if self.column is None and (self.time is None or self.slopes or self.within or self.columns):
            raise ModelError("Groups needs the column of the groups' labels, or time= alone for a single series.")
        named = [*self._labels, *self._regressors, *as_labels(self.columns)]
        twice = [label for label in named if named.count(label) > 1]
        if twice:
            raise ModelError(f"Groups names {listing(twice[:1])} twice; give each column one role.")

    def __repr__(self) -> str:
        shown = [] if self.column is None else [repr(self.column)]
        for field in fields(self)[1:]:
            if getattr(self, field.name) != field.default:
                shown.append(f"{field.name}={getattr(self, field.name)!r}")
        return f"Groups({', '.join(shown)})"

    @property
    def _labels(self) -> list[Label]:
        """The columns that together name a group."""
        return [] if self.column is None else [*as_labels(self.within), self.column]

    @property
    def _regressors(self) -> list[Label]:
        """The columns that have random slopes. A path starts with one on the time."""
        slopes = [label for label in as_labels(self.slopes) if label != self.time]
        return slopes if self.time is None else [*slopes, self.time]


GroupsArgument: TypeAlias = Label | Groups | Sequence[Label | Groups] | None


def as_groups(groups: object) -> tuple[Groups, ...]:
    """A `groups=` argument as one `Groups` for each grouping."""
    if groups is None:
        return ()
    found = []
    for one in groups if isinstance(groups, list | tuple) else [groups]:
        if not isinstance(one, Groups) and not is_label(one):
            raise ModelError(f"groups takes a column's name, lb.Groups(...) or a list of them, not {described(one)}.")
        found.append(one if isinstance(one, Groups) else Groups(one))
    if len({frozenset(one._labels) for one in found}) < len(found):
        raise ModelError("groups names one grouping twice. Put its slopes and its time into one lb.Groups(...).")
    return tuple(found)
