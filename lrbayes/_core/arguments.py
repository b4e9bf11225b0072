"""Checks of the arguments that many public calls share. Each turns a slip into an error with its remedy."""

import difflib
import numbers
import os
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.types import Label


def described(value: object) -> str:
    """A wrong argument in a few words: itself if it is short, or else its type."""
    if isinstance(value, type):
        return f"the class {value.__name__} itself, without brackets"
    is_plain = value is None or isinstance(value, str | numbers.Number | list | tuple | dict)
    if is_plain and len(repr(value)) <= 60:
        return repr(value)
    return f"an object of type {type(value).__name__}"


def suggestion(wrong: object, known: Iterable[object]) -> str:
    """A question that names the nearest known spelling, with a space before it, or nothing."""
    spellings = {str(name).casefold(): name for name in known}
    near = difflib.get_close_matches(str(wrong).casefold(), spellings, n=1)
    return f" Did you mean {listing([spellings[near[0]]])}?" if near else ""


def is_word(value: object, *words: str) -> bool:
    """Whether the value is one of the words. Comparing an array with a word would give an array."""
    return isinstance(value, str) and value in words


def check_flag(name: str, value: object) -> None:
    """Require a truth value or None. Text is refused, since "False" and "no" would count as True."""
    if value is not None and not (isinstance(value, numbers.Real | np.bool_) and value in (0, 1)):
        raise ModelError(f"{name} must be True or False, not {described(value)}.")


def check_path(name: str, value: object) -> None:
    """Require a file's name."""
    if not isinstance(value, str | os.PathLike):
        raise ModelError(f"{name} must be a file's name, as text or a Path, not {described(value)}.")


def is_label(value: object) -> bool:
    """Whether the value could name a column, a level or a term."""
    try:
        hash(value)
    except TypeError:
        return False
    return True


def check_label(name: str, value: object) -> None:
    """Require one name, rather than a list of them or the column itself."""
    if not is_label(value):
        raise ModelError(f"{name} must be one name, not {described(value)}.")


def as_labels(labels: object, known: Collection[Label] = ()) -> list[Label]:
    """One label or several, as a list. A tuple is one label if it is among the `known` ones."""
    if labels is None:
        return []
    if isinstance(labels, np.ndarray) and not labels.ndim:
        return [labels.item()]
    if isinstance(labels, str | type) or not isinstance(labels, Iterable):
        return [labels]
    if isinstance(labels, tuple) and labels and is_label(labels) and labels in set(known):
        return [labels]
    found = list(labels)
    for label in found:
        if not is_label(label):
            raise ModelError(f"Give one value or a flat list of them, such as ['a', 'b']; not {described(labels)}.")
    # True and False would pass for the labels 1 and 0.
    if found and all(map(_is_boolean, found)) and len(known) and not any(map(_is_boolean, known)):
        raise ModelError("Give the columns' names, not True or False for each: data.columns[mask] makes them.")
    return found


def _is_boolean(value: object) -> bool:
    """Whether the value is Python's or NumPy's True or False."""
    return isinstance(value, bool | np.bool_)


def require_columns(labels: Collection[Label], known: Collection[Label], role: str) -> None:
    """Require that a table has the columns which the argument `role` names."""
    present = set(known)
    for label in labels:
        check_label(f"Each column of {role}", label)
    absent = [label for label in labels if label not in present]
    if absent:
        raise DataError(
            f"{role} names {listing(absent)}, which the table lacks. Its columns are {listing(known)}."
            + suggestion(absent[0], known)
        )


def as_blocks(blocks: object) -> dict[Label, list[Label]]:
    """Each block's columns by its name. None has no blocks."""
    if blocks is None:
        return {}
    if not isinstance(blocks, Mapping):
        raise ModelError(
            "blocks must be a dict from a block's name to its columns, such as {'x': ['a', 'b'], 'y': ['c']}; "
            f"not {described(blocks)}."
        )
    return {name: as_labels(columns) for name, columns in blocks.items()}
