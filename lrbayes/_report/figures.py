"""Plots as images that are held in the page itself."""

import base64
import io
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from lrbayes.plots._style import Panels, detached

Subject = TypeVar("Subject")

# An image has more dots than the page gives it pixels, so that it stays sharp on a fine screen.
_DOTS_PER_INCH = 130
_PIXELS_PER_INCH = 92


def picture(description: str, plot: Callable[[Subject], Panels], subject: Subject) -> str:
    """An <img> element that holds ``plot(subject)`` as a PNG. The description is ours, and is not escaped."""
    with detached():
        axes = plot(subject)
    figure = np.ravel(axes)[0].figure
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    encoded = base64.b64encode(png.getvalue()).decode()
    width = figure.get_figwidth() * _PIXELS_PER_INCH
    return f'<img alt="{description}" width="{width:.0f}" src="data:image/png;base64,{encoded}">'
