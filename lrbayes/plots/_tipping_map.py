"""The map of a sensitivity analysis over two grids."""

import textwrap
from typing import TYPE_CHECKING

import pandas as pd

from lrbayes._core.types import Label
from lrbayes.plots import _style
from lrbayes.plots._arguments import Curves
from lrbayes.plots._style import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_OF_EDGE = {"lower": "-", "upper": "--"}
_SIGNIFICANCE_DOT = "#222222"


def _draw_boundary(ax: "Axes", surface: pd.DataFrame, points: pd.DataFrame, edge: str, null: float) -> None:
    """The line along which one end of the interval is at the null."""
    label = f"{edge} limit at {null:g}"
    if min(surface.shape) == 1:
        ax.plot(points.iloc[:, 0], points.iloc[:, 1], "X", color="black", label=label)
        return
    style = _LINE_OF_EDGE[edge]
    ax.contour(surface.columns, surface.index, surface, [null], colors="black", linewidths=2, linestyles=style)
    ax.plot([], [], color="black", lw=2, ls=style, label=label)


def tipping_map(result: Curves, second: str, term: Label, ax: "Axes | None", null: float) -> "Axes":
    """A term's estimate as colour, with the line across which the conclusion changes."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    first = result.parameter
    lines = result._curve(term)
    boundary = result.tipping_boundary(term, null)
    surfaces = lines.pivot(index=second, columns=first, values=["estimate", "lower", "upper"])

    ax = _style.one_axes(ax, height=5.2)
    estimates = surfaces["estimate"]
    # Black lines must show on every colour, so the dark end of the scale is left out.
    colours = ListedColormap(colormaps["YlGnBu"](range(10, 170)))
    mesh = ax.pcolormesh(estimates.columns, estimates.index, estimates, shading="nearest", cmap=colours)
    ax.figure.colorbar(mesh, ax=ax, label=f"estimate for {text(term)}")

    clear = lines[(lines["lower"] > null) | (lines["upper"] < null)]
    if len(clear):
        label = f"interval excludes {null:g}"
        ax.plot(clear[first], clear[second], ".", color=_SIGNIFICANCE_DOT, markersize=3, label=label)
    for edge, points in boundary.groupby("edge"):
        _draw_boundary(ax, surfaces[edge], points, str(edge), null)
    origin = result._origin
    if all(lines[name].min() <= origin <= lines[name].max() for name in (first, second)):
        ax.plot(origin, origin, "D", color="white", markeredgecolor="black", markersize=8, label=result._origin_name)

    verdict = "The conclusion tips across the line" if len(boundary) else "The grid holds no tipping boundary"
    unit = textwrap.fill(text(f"in {result.unit}", 200), 70)
    ax.set(xlabel=f"{text(first, 60)}\n{unit}", ylabel=text(second, 60))
    ax.set_title(verdict, pad=36)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=8, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
