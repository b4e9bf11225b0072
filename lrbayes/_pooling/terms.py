"""Finding the coefficients that a name stands for: a category's levels, a spline's columns, an interaction."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from lrbayes._core.errors import ModelError, listing
from lrbayes._core.types import Label
from lrbayes._data.containers import as_labels


class TermGroup(NamedTuple):
    """The coefficients of one term of a formula."""

    factors: tuple[str, ...]  # as they are written, such as ("C(g)", "x")
    columns: tuple[str, ...]  # the column behind each, such as ("g", "x")
    coefficients: tuple[Label, ...]


def column_behind(factor: str) -> str:
    """The column in the text of another library's factor: g for ``C(g, Sum)``, and x for ``bs(x, df=4)``."""
    quoted = re.fullmatch(r"""(?:[\w.]+\()?Q\((['"])(.*)\1\)(?:[,)].*)?""", factor)
    if quoted:
        return quoted[2]
    called = re.fullmatch(r"[\w.]+\((\w+)[,)].*", factor)
    return called[1] if called else factor


def groups_from_names(names: Sequence[Label]) -> tuple[TermGroup, ...]:
    """The groups of coefficients that have patsy's names but come with no formula."""
    members: dict[tuple[str, ...], list[Label]] = {}
    for name in names:
        # A level runs to the bracket that ends the name or comes before a colon; it may hold brackets itself.
        term = re.sub(r"\[(?![^()]*\]\)).*?\](?=:|$)", "", str(name), flags=re.DOTALL)
        members.setdefault(tuple(term.split(":")), []).append(name)
    return tuple(TermGroup(factors, tuple(map(column_behind, factors)), tuple(own)) for factors, own in members.items())


def positions_of(wanted: object, names: Sequence[Label], groups: Sequence[TermGroup]) -> list[int]:
    """The positions among `names` of the coefficients that one label or several stand for."""
    position = {name: at for at, name in enumerate(names)}
    found: set[int] = set()
    for term in as_labels(wanted, names):
        is_coefficient = term in names
        coefficients = [term] if is_coefficient else _coefficients_of(str(term), groups or groups_from_names(names))
        if not coefficients:
            raise ModelError(f"There is no term {term!r}; the terms are {listing(names, 20)}.")
        found.update(position[name] for name in coefficients)
    if not found:
        raise ModelError("Name at least one term to test.")
    return sorted(found)


def _coefficients_of(text: str, groups: Sequence[TermGroup]) -> list[Label]:
    """Those of the term of this name; or else of the terms in this column; or else of one that is spelled alike."""
    by_term = [group for group in groups if text == ":".join(group.factors)]
    by_column = [group for group in groups if text == ":".join(group.columns)]
    alike = [group for group in groups if _loosely([text]) in (_loosely(group.factors), _loosely(group.columns))]
    coefficients: list[Label] = []
    for group in by_term or by_column or alike:
        coefficients.extend(group.coefficients)
    return coefficients


def _loosely(factors: Sequence[str]) -> list[str]:
    """A term's factors regardless of their order, spaces and quotes."""
    return sorted(re.sub(r"""[\s`'"]""", "", ":".join(factors)).split(":"))
