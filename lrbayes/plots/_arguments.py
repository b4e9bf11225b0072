"""Checks that a plot was given the thing that it draws."""

import numbers
from collections.abc import Collection
from typing import NoReturn, Protocol, runtime_checkable

import pandas as pd

from lrbayes._core.arguments import as_labels, described
from lrbayes._core.errors import ModelError
from lrbayes._core.types import Label
from lrbayes._posterior.record import FitRecord
from lrbayes._tables import CompletedTables, Tables


@runtime_checkable
class HasRecord(Protocol):
    """A `Fit`, as the plots know it."""

    _record: FitRecord


@runtime_checkable
class HasTables(Protocol):
    """Some `Imputations`, as the plots know them."""

    _tables: Tables

    def __len__(self) -> int: ...


@runtime_checkable
class Curves(Protocol):
    """A `Sensitivity`, as the plots know it."""

    parameter: str
    second: str | None
    unit: str
    _prob: float
    _origin: float
    _origin_name: str

    @property
    def terms(self) -> list[Label]: ...

    def _curve(self, term: Label) -> pd.DataFrame: ...

    def tipping_point(self, term: Label, null: float) -> float | None: ...

    def tipping_boundary(self, term: Label, null: float) -> pd.DataFrame: ...


def _refuse(value: object, source: str) -> NoReturn:
    """Say which call gives what the plot draws."""
    raise ModelError(f"This plot draws the result of {source}; not {described(value)}.")


def check_result(value: object, kind: type, source: str) -> None:
    """Require what the call `source` gives."""
    if not isinstance(value, kind):
        _refuse(value, source)


def record_of(fit: object) -> FitRecord:
    """The record of a user's fit. The report hands over the record itself."""
    if isinstance(fit, FitRecord):
        return fit
    if isinstance(fit, HasRecord):
        return fit._record
    _refuse(fit, "lb.fit(...), or the .fit of some imputations")


def tables_of(imputations: object) -> CompletedTables:
    """The tables of a user's imputations. The report hands over the tables themselves."""
    if isinstance(imputations, CompletedTables):
        return imputations
    if isinstance(imputations, HasTables):
        return imputations._tables.in_memory("A plot")
    _refuse(imputations, "lb.impute(...) or fit.imputations()")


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
        chosen.append(int(factor) % rank)
    return chosen
