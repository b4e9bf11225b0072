"""What a column may hold: the public specifications."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from lrbayes._core.arguments import as_labels, check_flag
from lrbayes._core.errors import ModelError, check_choice, check_number
from lrbayes._core.types import Label

_LINKS = ("auto", "log", "gentle", "linear")


@dataclass(frozen=True)
class Kind:
    """The base of all column kinds."""


def _check_limits(name: str, lower: float | None, upper: float | None) -> None:
    """Require that the kind with this name has one finite limit, or two in order."""
    if lower is None and upper is None:
        raise ModelError(f"{name} needs lower=, upper= or both.")
    if lower is not None:
        check_number(f"{name}'s lower (None for no limit)", lower)
    if upper is not None:
        check_number(f"{name}'s upper (None for no limit)", upper)
    if lower is not None and upper is not None and lower >= upper:
        raise ModelError(f"{name}'s lower ({lower}) must be below its upper ({upper}).")


@dataclass(frozen=True)
class Continuous(Kind):
    """Any real number.

    Parameters
    ----------
    transform : bool
        If False, the column is Gaussian as it stands. If True, skew or heavy tails are taken out by an
        inverse hyperbolic sine where that clearly fits better, and whole numbers stay whole.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, columns={"profit": lb.Continuous(transform=True)})
    """

    transform: bool = False

    def __post_init__(self) -> None:
        check_flag("transform", self.transform)


@dataclass(frozen=True)
class Positive(Kind):
    """An amount above zero. If zeros are observed, zero is a spike that imputations can take too.

    Parameters
    ----------
    link : {"auto", "log", "gentle", "linear"}
        "gentle" is a logarithm that turns linear beyond the observed values, which rules out absurd draws.
        "linear" bends only close to zero. "auto" chooses by likelihood, from those two and all between.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, columns={"income": lb.Positive()})
    """

    link: str = "auto"

    def __post_init__(self) -> None:
        check_choice("link", self.link, _LINKS)


@dataclass(frozen=True)
class Bounded(Kind):
    """A number between two limits, such as a proportion. A limit that is observed is a spike.

    Parameters
    ----------
    lower, upper : float or None
        None leaves that side open.
    link : {"auto", "log", "gentle", "linear"}
        As for `Positive`; between two limits, "log" is the logit.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, columns={"share": lb.Bounded(0, 1)})
    """

    lower: float | None = None
    upper: float | None = None
    link: str = "auto"

    def __post_init__(self) -> None:
        _check_limits(type(self).__name__, self.lower, self.upper)
        check_choice("link", self.link, _LINKS)


@dataclass(frozen=True)
class Count(Kind):
    """0, 1, 2, ...: a transformed Gaussian value, rounded. Zero is imputed only if it was observed.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, columns={"visits": lb.Count()})
    """


@dataclass(frozen=True)
class Empirical(Kind):
    """Numbers with a margin of any shape, which is learned from their ranks. It suits heaped and spiked columns.

    Only observed values are imputed, so nothing beyond their range is. Their shares are learned with the model,
    and are right also where cells are missing at random but not completely at random.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, columns={"cigarettes": lb.Empirical()})
    """


@dataclass(frozen=True)
class Binary(Kind):
    """Two values of any type, told apart by the side of a threshold on which a latent value falls.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, columns={"smoker": lb.Binary()})
    """


@dataclass(frozen=True)
class Ordinal(Kind):
    """Ordered levels, with learned thresholds on a latent value.

    Parameters
    ----------
    levels : sequence, optional
        From lowest to highest. Numbers and ordered categoricals bring their own order.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, columns={"pain": lb.Ordinal(["none", "mild", "severe"])})
    """

    levels: Sequence[object] | None = None

    def __post_init__(self) -> None:
        if self.levels is None:
            return
        has_order = not isinstance(self.levels, set)
        levels = tuple(as_labels(self.levels))
        if not has_order or len(set(levels)) != len(levels) or len(levels) < 2:
            raise ModelError(f"levels must list two or more different values in order, not {self.levels!r}.")
        object.__setattr__(self, "levels", levels)


@dataclass(frozen=True)
class Nominal(Kind):
    """Unordered levels. Results depend neither on their spelling nor on the order in which they are declared.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, columns={"region": lb.Nominal()})
    """


@dataclass(frozen=True)
class Censored(Kind):
    """A number whose missing cells are known to lie below `lower`, or above `upper`.

    Parameters
    ----------
    lower, upper : float, optional
        The detection limits. With both, a missing cell lies beyond one or the other.
    positive : bool
        Whether the values are also known to be above zero, as concentrations are.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, columns={"lead": lb.Censored(lower=0.5, positive=True)})
    """

    lower: float | None = None
    upper: float | None = None
    positive: bool = False

    def __post_init__(self) -> None:
        _check_limits(type(self).__name__, self.lower, self.upper)
        check_flag("positive", self.positive)
        if self.positive and any(limit is not None and limit <= 0 for limit in (self.lower, self.upper)):
            raise ModelError("The detection limits of a positive column must be above zero.")


@dataclass(frozen=True)
class Interval(Kind):
    """A number each of whose missing cells is known to lie between limits, which may differ by row.

    Parameters
    ----------
    lower, upper : float or column name, optional
        A named column is not modelled, and an empty cell in it leaves that side open. Observed cells ignore both.
    positive : bool
        Whether the values are above zero, and modelled on the log scale.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, columns={"lead": lb.Interval(upper="detection_limit", positive=True)})
    """

    lower: float | Label = None
    upper: float | Label = None
    positive: bool = False

    def __post_init__(self) -> None:
        check_flag("positive", self.positive)
        lower, upper = (None if isinstance(end, str | tuple) else end for end in (self.lower, self.upper))
        if lower is not None or upper is not None or not self.limit_columns:
            _check_limits(type(self).__name__, lower, upper)  # type: ignore[arg-type]

    @property
    def limit_columns(self) -> list[Label]:
        """The limits that are names."""
        return [end for end in (self.lower, self.upper) if isinstance(end, str | tuple)]


@dataclass(frozen=True)
class Derived(Kind):
    """A function of other columns. Its holes are computed, and its observed cells inform the holes of its inputs.

    Parameters
    ----------
    expression : str
        Arithmetic or a condition on columns, such as ``"weight / height**2"``. Odd names go in backticks.
    lower, upper : float, optional
        Limits that it cannot pass. Its inputs are drawn so that it does not.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, columns={"bmi": lb.Derived("weight / height**2")})
    """

    expression: str
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.expression, str) or not self.expression.strip():
            raise ModelError(f"Derived takes an expression as text, such as 'a + b'; not {self.expression!r}.")
        if self.lower is not None or self.upper is not None:
            _check_limits(type(self).__name__, self.lower, self.upper)

    def __repr__(self) -> str:
        limits = [f", {name}={getattr(self, name)!r}" for name in ("lower", "upper") if getattr(self, name) is not None]
        return f"Derived({self.expression!r}{''.join(limits)})"
