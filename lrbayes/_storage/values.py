"""Values as JSON, with their arrays in one run of bytes. Reading builds only the types that are listed for it.

JSON's own values stand for themselves. Any other is an object whose keys say what it is:

    {"record": tag,  "fields": {...}}                  a class of the schema; see `Entry`
    {"array": dtype, "shape": [...], "start": byte}    a plain NumPy array
    {"scalar": tag, "value": ...}                      one of `SCALARS`
    {"built": tag, "parts": [...]}                     a container of `BUILDERS` or `OTHER_TABLES`; see `Parts`
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError
from lrbayes._storage.frames import BUILDERS, parts_of, values_of
from lrbayes._storage.other_tables import OTHER_TABLES
from lrbayes._storage.scalars import SCALARS

Json: TypeAlias = bool | int | float | str | list[Any] | dict[str, Any] | None


class Entry(NamedTuple):
    """How a schema stores one class: attribute by attribute, each of which is also an argument of the class."""

    kind: type
    attributes: Mapping[str, str]  # by their keys in a file

    @classmethod
    def of(cls, kind: type, /, *keys: str, **renamed: str) -> "Entry":
        """`keys` are also their attributes' names. `renamed` gives the attribute of each other key."""
        return cls(kind, {key: key for key in keys} | renamed)


class UnknownName(KeyError):
    """A tag or a key that the schema lacks. Ignoring what a later release added could give wrong results."""


class Packer:
    """Packs values into JSON and `blob`, or unpacks them. `schema` has an entry for each tag of a record."""

    def __init__(self, schema: Mapping[str, Entry], blob: bytes = b"") -> None:
        self.schema = schema
        self.tags = {entry.kind: tag for tag, entry in schema.items()}
        self.blob = bytearray(blob)

    def pack(self, value: object) -> Json:
        """The value as JSON. The bytes of its arrays are added to `blob`."""
        if value is None or (isinstance(value, int | float | str) and type(value) in (bool, int, float, str)):
            return value
        if isinstance(value, list):
            return [self.pack(item) for item in value]
        if type(value) in self.tags:
            return self._pack_record(value)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return self._pack_array(value)
        for tag, scalar in SCALARS.items():
            if isinstance(value, scalar.kind):
                return {"scalar": tag, "value": self.pack(scalar.simplify(value))}
        return self._pack_container(value)

    def _pack_record(self, record: object) -> Json:
        """The record's tag, and its attributes under their keys."""
        tag = self.tags[type(record)]
        fields = {key: self.pack(getattr(record, attribute)) for key, attribute in self.schema[tag].attributes.items()}
        return {"record": tag, "fields": fields}

    def _pack_array(self, array: np.ndarray) -> Json:
        """Where the array's bytes lie, and how to read them."""
        start = len(self.blob)
        self.blob += array.tobytes()
        return {"array": array.dtype.str, "shape": list(array.shape), "start": start}

    def _pack_container(self, value: object) -> Json:
        """A container as its builder's tag and arguments."""
        if isinstance(value, pd.DataFrame):
            return {"built": "frame", "parts": self._pack_frame(value)}
        parts = parts_of(value)
        if parts is not None:
            packed = {"built": parts.tag, "parts": self.pack(parts.arguments)}
            if parts.details:
                packed["details"] = {name: self.pack(detail) for name, detail in parts.details.items()}
            return packed
        for tag, table in OTHER_TABLES.items():
            if table.matches(value):
                return {"built": tag, "parts": self.pack(table.take_apart(value))}
        raise DataError(f"A {type(value).__name__} cannot be saved without pickle. Convert it to text, and fit again.")

    def _pack_frame(self, frame: pd.DataFrame) -> list[Json]:
        """A frame's columns, index, column labels and attributes."""
        columns = [self._pack_named(f"Column {label!r}", values_of(column)) for label, column in frame.items()]
        index = self._pack_named("The table's index", frame.index)
        labels = self._pack_named("The column names", frame.columns)
        attrs = self._pack_named("The table's attrs", frame.attrs)
        return [columns, index, labels, attrs]

    def _pack_named(self, where: str, value: object) -> Json:
        """Pack a part of a frame, which a refusal names."""
        try:
            return self.pack(value)
        except DataError as error:
            raise DataError(f"{where}: {error}") from None

    def unpack(self, packed: Json) -> object:
        """The inverse of `pack`."""
        if isinstance(packed, list):
            return [self.unpack(item) for item in packed]
        if not isinstance(packed, dict):
            return packed
        if "record" in packed:
            return self._unpack_record(packed["record"], packed["fields"])
        if "array" in packed:
            flat = np.frombuffer(self.blob, packed["array"], math.prod(packed["shape"]), packed["start"])
            return flat.reshape(packed["shape"]).copy()
        if "scalar" in packed:
            return SCALARS[packed["scalar"]].rebuild(self.unpack(packed["value"]))
        tag = packed["built"]
        build = OTHER_TABLES[tag].build if tag in OTHER_TABLES else BUILDERS[tag]
        arguments = [self.unpack(part) for part in packed["parts"]]
        details = {name: self.unpack(detail) for name, detail in packed.get("details", {}).items()}
        return build(*arguments, **details)

    def _unpack_record(self, tag: str, fields: Mapping[str, Json]) -> object:
        """The inverse of `_pack_record`. An attribute whose key is absent takes its class's default."""
        if tag not in self.schema:
            raise UnknownName(tag)
        kind, attributes = self.schema[tag]
        for key in fields:
            if key not in attributes:
                raise UnknownName(f"{tag}.{key}")
        return kind(**{attributes[key]: self.unpack(item) for key, item in fields.items()})
