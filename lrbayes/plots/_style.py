"""What the plots share. Colours are Okabe and Ito's, and never the only thing that tells two series apart."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from lrbayes._core.arguments import described
from lrbayes._core.errors import ModelError

OBSERVED, IMPUTED, GREY, PALE = "#0072B2", "#D55E00", "#555555", "#DCE6EE"
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000"]
MARKERS, LINES = "osD^vPX*<>", ["-", "--", "-.", ":"]
MOST_PANELS = 12
_DETACHED = ContextVar("detached", default=False)


def text(label: Any, most: int = 28) -> str:
    """A user's label, shortened, and safe from being read as mathematics."""
    label = " ".join(str(label).split())
    return (label if len(label) <= most else label[: most - 1] + "…").replace("$", r"\$")


def _tidy(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


@contextlib.contextmanager
def detached() -> Iterator[None]:
    """Make figures that pyplot does not know of, so that none is shown or left open."""
    token = _DETACHED.set(True)
    try:
        yield
    finally:
        _DETACHED.reset(token)


def _figure(width: float, height: float) -> Any:
    import matplotlib.pyplot as plt

    return (plt.Figure if _DETACHED.get() else plt.figure)(figsize=(width, height), layout="constrained")


def _as_axes(ax: object) -> list[Any]:
    """The axes that the user gave, as a flat list."""
    from matplotlib.axes import Axes

    given = list(np.ravel(np.array(ax, object))) if isinstance(ax, np.ndarray | list | tuple) else [ax]
    if not all(isinstance(one, Axes) for one in given):
        raise ModelError(f"ax must be matplotlib axes, as from `figure, ax = plt.subplots()`; not {described(ax)}.")
    return given


def one_axes(ax: Any, width: float = 6.4, height: float = 4.0) -> Any:
    if ax is None:
        return _tidy(_figure(width, height).add_subplot())
    given = _as_axes(ax)
    if len(given) != 1:
        raise ModelError(f"This plot has one panel and was given {len(given)} axes; pass one of them.")
    return given[0]


def panels(ax: Any, count: int, across: int = 3, height: float = 2.5) -> list[Any]:
    if ax is not None:
        given = _as_axes(ax)
        if len(given) < count:
            raise ModelError(
                f"This plot has {count} panels and was given {len(given)} axes; choose fewer, or give more."
            )
        return given[:count]
    across = min(count, 2 if count == 4 else across)
    down = math.ceil(count / across)
    figure = _figure(max(3.3 * across, 5.5), height * down + 0.6)
    return [_tidy(figure.add_subplot(down, across, at + 1)) for at in range(count)]


def returned(axes: list[Any]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes)


def label_ticks(axis: Any, labels: Sequence[Any], most: int = 50, **style: Any) -> None:
    """Name the positions 0, 1, ...; where they are too many, every few."""
    step = math.ceil(len(labels) / most)
    size = {"fontsize": 7} if len(labels) > 25 else {}
    axis.set_ticks(range(0, len(labels), step), [text(label, 40) for label in list(labels)[::step]], **size, **style)


def note_cut(axes: list[Any], shown: int, total: int, which: str) -> None:
    if shown < total:
        axes[0].figure.suptitle(f"{shown} of {total}: {which}", fontsize=10, color=GREY)


def forest(ax: Any, labels: Sequence[Any], centre: Any, lower: Any, upper: Any) -> Any:
    """Points with intervals, one line each, from the top down."""
    ax, lines = one_axes(ax, height=min(1.3 + 0.28 * len(labels), 14)), np.arange(len(labels))
    ax.hlines(lines, lower, upper, color=OBSERVED)
    ax.plot(centre, lines, "o", color=OBSERVED, markersize=5 if len(labels) < 40 else 3)
    label_ticks(ax.yaxis, labels, 100)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax
