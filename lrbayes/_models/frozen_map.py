"""The dicts inside a specification, which must be as immutable as it is."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import TypeVar

from lrbayes._core.errors import listing
from lrbayes._core.types import Label

Value = TypeVar("Value")
_MOST_SHOWN = 8


class FrozenMap(Mapping[Label, Value]):
    """A dict that cannot be edited, and so can be hashed. Unlike a mapping proxy, it can be pickled."""

    def __init__(self, items: Mapping[Label, Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Label) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[Label]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        shown = [f"{key!r}: {_brief(value)}" for key, value in islice(self.items(), _MOST_SHOWN)]
        if len(self) > _MOST_SHOWN:
            shown.append("...")
        return "{" + ", ".join(shown) + "}"


def _brief(value: object) -> str:
    """A value's display, with a long tuple of labels cut short."""
    return f"[{listing(value, 4)}]" if isinstance(value, tuple) else repr(value)
