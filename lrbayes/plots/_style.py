"""What the plots share. Colours are Okabe and Ito's, and never the only thing that tells two series apart."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lrbayes._core.arguments import described
from lrbayes._core.errors import ModelError
from lrbayes._core.types import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

Panels: TypeAlias = Any
"""One Axes, or an array of them. Which it is depends on the number of panels."""

Selection: TypeAlias = Label | Iterable[Label] | None
"""One label or several. None leaves the choice to the plot."""

OBSERVED = "#0072B2"
IMPUTED = "#D55E00"
GREY = "#555555"
PALE = "#DCE6EE"
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000"]
MARKERS = "osD^vPX*<>"
LINES = ["-", "--", "-.", ":"]
MOST_PANELS = 12
_DETACHED = ContextVar("detached", default=False)


def text(label: object, most: int = 28) -> str:
    """A user's label, shortened, and safe from being read as mathematics."""
    one_line = " ".join(str(label).split())
    if len(one_line) > most:
        one_line = one_line[: most - 1] + "…"
    return one_line.replace("$", r"\$")


def cycled(styles: Sequence[str], number: int) -> str:
    """The colour, marker or line of a series. They start again when they run out."""
    return styles[number % len(styles)]


def thinning(count: int, most: int) -> slice:
    """Evenly spaced positions among `count`, no more than `most` of them."""
    return slice(None, None, math.ceil(count / most))


def point_area(n_points: int) -> float:
    """The size of a scatter plot's markers, which shrink as they grow many."""
    return float(np.clip(4000 / n_points, 2, 22))


def central_levels(prob: float) -> list[float]:
    """The levels of the two quantiles that enclose the middle `prob` of a distribution."""
    return [0.5 - prob / 2, 0.5 + prob / 2]


@contextlib.contextmanager
def detached() -> Iterator[None]:
    """Make figures that pyplot does not know of, so that none is shown or left open."""
    token = _DETACHED.set(True)
    try:
        yield
    finally:
        _DETACHED.reset(token)


def _figure(width: float, height: float) -> "Figure":
    import matplotlib.pyplot as plt

    if _DETACHED.get():
        return plt.Figure(figsize=(width, height), layout="constrained")
    return plt.figure(figsize=(width, height), layout="constrained")


def _tidy(ax: "Axes") -> "Axes":
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _as_axes(ax: object) -> list["Axes"]:
    """The axes that the user gave, as a flat list."""
    from matplotlib.axes import Axes

    given = [ax]
    if isinstance(ax, np.ndarray | list | tuple):
        given = list(np.array(ax, object).ravel())
    axes = [one for one in given if isinstance(one, Axes)]
    if len(axes) < len(given):
        raise ModelError(f"ax must be matplotlib axes, as from `figure, ax = plt.subplots()`; not {described(ax)}.")
    return axes


def one_axes(ax: "Axes | None", width: float = 6.4, height: float = 4.0) -> "Axes":
    """The user's axes, or else those of a new figure of this size in inches."""
    if ax is None:
        return _tidy(_figure(width, height).add_subplot())
    given = _as_axes(ax)
    if len(given) != 1:
        raise ModelError(f"This plot has one panel and was given {len(given)} axes; pass one of them.")
    return given[0]


def _new_panels(count: int, most_across: int, height: float) -> list["Axes"]:
    across = min(count, most_across)
    if count == 4:
        across = 2
    down = math.ceil(count / across)
    figure = _figure(width=max(3.3 * across, 5.5), height=height * down + 0.6)
    return [_tidy(figure.add_subplot(down, across, position + 1)) for position in range(count)]


def panels(ax: Panels | None, count: int, across: int = 3, height: float = 2.5) -> list["Axes"]:
    """The first `count` of the user's axes, or else a new grid whose rows are `height` inches high."""
    if ax is None:
        return _new_panels(count, across, height)
    given = _as_axes(ax)
    if len(given) < count:
        raise ModelError(f"This plot has {count} panels and was given {len(given)} axes; choose fewer, or give more.")
    return given[:count]


def returned(axes: list["Axes"]) -> Panels:
    """A lone panel as itself and several as an array, as `plt.subplots` gives them."""
    if len(axes) == 1:
        return axes[0]
    return np.array(axes)


def label_ticks(axis: "Axis", labels: Sequence[object], most: int = 50, **style: Any) -> None:
    """Name the positions 0, 1, ...; where they are too many, every few."""
    shown = thinning(len(labels), most)
    positions = range(len(labels))[shown]
    names = [text(label, 40) for label in labels[shown]]
    if len(labels) > 25:
        style["fontsize"] = 7
    axis.set_ticks(positions, names, **style)


def note_cut(axes: list["Axes"], total: int, which: str) -> None:
    """Say above the panels which ones they are, if there could have been more."""
    if len(axes) < total:
        axes[0].figure.suptitle(f"{len(axes)} of {total}: {which}", fontsize=10, color=GREY)


def forest(
    ax: "Axes | None", labels: Sequence[object], centre: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> "Axes":
    """Points with intervals, one line each, from the top down."""
    n_lines = len(labels)
    lines = np.arange(n_lines)
    marker_size = 5 if n_lines < 40 else 3
    ax = one_axes(ax, height=min(1.3 + 0.28 * n_lines, 14))
    ax.hlines(lines, lower, upper, color=OBSERVED)
    ax.plot(centre, lines, "o", color=OBSERVED, markersize=marker_size)
    label_ticks(ax.yaxis, labels, 100)
    ax.set_ylim(n_lines - 0.5, -0.5)
    return ax
