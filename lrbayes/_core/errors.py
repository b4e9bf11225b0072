"""Errors, warnings, and the argument checks that raise them."""

import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent.parent)


class DataError(ValueError):
    """The table cannot be used as it is; the message names the column and the remedy."""


class ModelError(ValueError):
    """The model or the options are wrong, or do not suit the table."""


class ConvergenceWarning(UserWarning):
    """A doubt about a fit; the message says what to do."""


class DataWarning(UserWarning):
    """Something in the table was treated in a way that you should know of."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the user's line rather than at ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(labels: Iterable[Any], most: int = 8) -> str:
    """Quote labels for a message, cutting a long list short."""
    shown = [repr(label.item() if hasattr(label, "item") else label) for label in labels]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def check_integer(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_number(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not above < float(value) < below:
        limits = [f"{word} {limit:g}" for word, limit in (("above", above), ("below", below)) if math.isfinite(limit)]
        raise ModelError(f"{name} must be a finite number {' and '.join(limits)}".rstrip() + f", not {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name} must be one of {listing(choices, 30)}, not {value!r}.")
