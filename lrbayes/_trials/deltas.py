"""Amounts that are added to imputed outcomes, by arm and visit."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from lrbayes._core.arguments import as_labels, described
from lrbayes._core.errors import ModelError, check_number, listing
from lrbayes._core.types import Label, Matrix
from lrbayes._trials.reading import TrialData


def position_of(what: str, label: object, known: list[Label]) -> int:
    """That of an arm or a visit."""
    if label not in known:
        raise ModelError(f"There is no {what} {label!r}; the {what}s are {listing(known, 20)}.")
    return known.index(label)


def _by_arm(deltas: object, data: TrialData, example: str) -> dict[int, object]:
    if not isinstance(deltas, Mapping):
        raise ModelError(
            f"deltas must be a dict by arm, such as {{{data.arms[1]!r}: {example}}}; not {described(deltas)}."
        )
    return {position_of("arm", arm, data.arms): own for arm, own in deltas.items()}


def read_deltas(deltas: object, data: TrialData) -> Matrix:
    """The amounts (T, arms), from a dict that gives some arms one amount, a dict by visit, or a list of all visits'."""
    amounts = np.zeros((len(data.visits), len(data.arms)))
    for arm, own in _by_arm({} if deltas is None else deltas, data, "2.0").items():
        if not isinstance(own, Mapping):
            values = as_labels(own) * (1 if np.ndim(own) else len(data.visits))  # type: ignore[arg-type]
            if len(values) != len(data.visits):
                raise ModelError(
                    f"The deltas of {data.arms[arm]!r} must be one number, or one for each of the {len(data.visits)} "
                    "visits. For a grid of them, use tipping."
                )
            own = dict(zip(data.visits, values, strict=True))
        for visit, amount in own.items():
            check_number("Each delta", amount)
            amounts[position_of("visit", visit, data.visits), arm] = amount
    return amounts


class DeltaGrid(NamedTuple):
    arms: list[int]  # whose deltas vary
    points: Matrix  # (points, arms of the trial)


def read_grid(deltas: object, data: TrialData) -> DeltaGrid:
    """Every combination of the deltas of one or two arms. Any other arm may have one fixed amount."""
    axes: list[list[float]] = [[0.0] for _ in data.arms]
    given = _by_arm(deltas, data, "[0, 2, 4]")
    for arm, own in given.items():
        for value in as_labels(own) or [None]:
            check_number("Each delta", value)
        axes[arm] = np.unique(np.array(as_labels(own), float)).tolist()
    varying = [arm for arm in given if len(axes[arm]) > 1]
    if not 1 <= len(varying) <= 2:
        raise ModelError(f"Give one or two arms a list of several deltas, as in {{{data.arms[1]!r}: [0, 2, 4]}}.")
    return DeltaGrid(varying, np.array(list(product(*axes))))
