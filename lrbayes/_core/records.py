"""Working on every array of a record at once. A record is a named tuple of arrays, None and further tuples."""

from collections.abc import Callable, Iterable
from typing import TypeVar, cast

from lrbayes._core.types import Floats

Record = TypeVar("Record")


def arrays_of(record: object) -> list[Floats]:
    """The record's arrays, in the order of its fields."""
    if record is None:
        return []
    if not isinstance(record, tuple):
        return [cast("Floats", record)]
    found = []
    for field in record:
        if isinstance(field, tuple):
            found += arrays_of(field)
        elif field is not None:
            found.append(field)
    return found


def map_arrays(function: Callable[..., object], first: Record, *others: Record) -> Record:
    """A record of the same form, that holds `function` of the corresponding arrays of the given ones."""
    if first is None:
        return first
    if not isinstance(first, tuple):
        return cast("Record", function(first, *others))
    records = cast("tuple[tuple[object, ...], ...]", (first, *others))
    fields = [map_arrays(function, *corresponding) for corresponding in zip(*records, strict=True)]
    return _with_fields(first, fields)


def with_arrays(template: Record, arrays: Iterable[Floats]) -> Record:
    """The inverse of `arrays_of`: a record of the template's form."""
    remaining = iter(arrays)
    if template is None:
        return template
    if not isinstance(template, tuple):
        return cast("Record", next(remaining))
    fields = [with_arrays(field, remaining) for field in template]
    return _with_fields(template, fields)


def _with_fields(template: Record, fields: Iterable[object]) -> Record:
    """A named tuple of the template's class, or a plain tuple if it is one."""
    build = getattr(template, "_make", tuple)
    return cast("Record", build(fields))
