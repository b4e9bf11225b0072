"""Working on every array of a record at once. A record is a named tuple of arrays, None and further tuples."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from lrbayes._core.types import Floats

Record = TypeVar("Record")


def arrays_of(record: Any) -> list[Floats]:
    """The record's arrays, in the order of its fields."""
    if record is None:
        return []
    if not isinstance(record, tuple):
        return [record]
    found = []
    for field in record:
        if isinstance(field, tuple):
            found += arrays_of(field)
        elif field is not None:
            found.append(field)
    return found


def map_arrays(function: Callable[..., Any], first: Record, *others: Record) -> Record:
    """A record of the same form, that holds `function` of the corresponding arrays of the given ones."""
    if first is None:
        return first
    if not isinstance(first, tuple):
        return function(first, *others)
    records: Any = (first, *others)
    fields = [map_arrays(function, *corresponding) for corresponding in zip(*records, strict=True)]
    build: Any = getattr(first, "_make", tuple)
    return build(fields)


def with_arrays(template: Record, arrays: Iterable[Floats]) -> Record:
    """The inverse of `arrays_of`: a record of the template's form."""
    remaining = iter(arrays)
    if template is None:
        return template
    if not isinstance(template, tuple):
        return next(remaining)  # type: ignore[return-value]
    build: Any = getattr(template, "_make", tuple)
    return build([with_arrays(field, remaining) for field in template])
