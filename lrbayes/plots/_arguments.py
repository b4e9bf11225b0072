"""Checks that a plot was given the thing that it draws."""

import numbers
from collections.abc import Collection

import pandas as pd

import lrbayes
from lrbayes._core.arguments import as_labels, described
from lrbayes._core.errors import ModelError

_SOURCES = {
    "Fit": "lb.fit(...), or the .fit of some imputations",
    "Imputations": "lb.impute(...) or fit.imputations()",
    "Overimputation": "fit.overimpute()",
    "Pooled": "imputations.pool(...)",
    "Sensitivity": "lb.sensitivity(...)",
}


def check_result(value: object, class_name: str) -> None:
    """Require one of the library's results."""
    if not isinstance(value, getattr(lrbayes, class_name)):
        raise ModelError(f"This plot draws the result of {_SOURCES[class_name]}; not {described(value)}.")


def check_table(value: object, columns: Collection[str], source: str) -> None:
    """Require a frame with the columns that the call `source` gives."""
    if not isinstance(value, pd.DataFrame) or not set(columns) <= set(value.columns):
        raise ModelError(f"This plot draws the frame that {source} returns; not {described(value)}.")


def as_factors(factors: object, rank: int) -> list[int]:
    """The numbers of some of a fit's factors, which count from 0, or back from -1."""
    chosen: list[int] = []
    for factor in as_labels(factors):
        if not isinstance(factor, numbers.Integral) or not -rank <= int(factor) < rank:
            raise ModelError(f"factors must be whole numbers from 0 to {rank - 1}, not {described(factor)}.")
        chosen.append(int(factor))
    return chosen
