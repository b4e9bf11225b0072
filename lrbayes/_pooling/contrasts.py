"""Arithmetic on a model's terms, such as ``g[T.b] - g[T.c]``, with the gradient that the delta method needs."""

import ast
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lrbayes._core.arguments import described, suggestion
from lrbayes._core.errors import ModelError, listing
from lrbayes._core.types import Floats, Label

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


class Differentiated(NamedTuple):
    """A function of k terms in each of m tables."""

    value: Floats  # (m, 1)
    gradient: Floats  # (m, k)


class Contrast(NamedTuple):
    """An expression in which ``t0``, ``t1``, ... stand for some terms. It is walked, and never run as code."""

    text: str
    tree: ast.expr
    positions: list[int]  # of those terms among the model's

    def evaluate(self, values: Floats) -> Differentiated:
        """Its value and gradient, given its own terms' estimates (m, k)."""
        with np.errstate(all="ignore"):
            result = self._walk(self.tree, values)
        if not (np.isfinite(result.value).all() and np.isfinite(result.gradient).all()):
            raise ModelError(f"The contrast {self.text!r} is undefined in some table; check its divisors and logs.")
        return result

    def _walk(self, node: ast.expr, values: Floats) -> Differentiated:
        gradient = np.zeros_like(values)
        match node:
            case ast.Constant(value=int() | float() as number):
                return Differentiated(np.full((len(values), 1), float(number)), gradient)
            case ast.Name(id=name) if name.startswith("t"):
                at = int(name[1:])
                gradient[:, at] = 1
                return Differentiated(values[:, [at]], gradient)
            case ast.UnaryOp(op=ast.UAdd()):
                return self._walk(node.operand, values)
            case ast.UnaryOp(op=ast.USub()):
                inner = self._walk(node.operand, values)
                return Differentiated(-inner.value, -inner.gradient)
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
                return _combined(node.op, self._walk(node.left, values), self._walk(node.right, values))
            case ast.Call(func=ast.Name(id="exp"), args=[argument]):
                inner = self._walk(argument, values)
                return Differentiated(np.exp(inner.value), np.exp(inner.value) * inner.gradient)
            case ast.Call(func=ast.Name(id="log"), args=[argument]):
                inner = self._walk(argument, values)
                return Differentiated(np.log(inner.value), inner.gradient / inner.value)
        raise _unreadable(self.text)


def _combined(operator: ast.operator, left: Differentiated, right: Differentiated) -> Differentiated:
    """The rules for the derivatives of a sum, a difference, a product and a quotient."""
    if isinstance(operator, ast.Add):
        return Differentiated(left.value + right.value, left.gradient + right.gradient)
    if isinstance(operator, ast.Sub):
        return Differentiated(left.value - right.value, left.gradient - right.gradient)
    if isinstance(operator, ast.Mult):
        return Differentiated(left.value * right.value, left.gradient * right.value + left.value * right.gradient)
    quotient = left.value / right.value
    return Differentiated(quotient, (left.gradient - quotient * right.gradient) / right.value)


def _unreadable(text: str) -> ModelError:
    return ModelError(
        f"The contrast {text!r} cannot be read. Join terms and numbers by + - * /, brackets, exp() and log(), as in "
        "'a - b'."
    )


def _token_pattern(names: Sequence[str]) -> re.Pattern[str]:
    """Matches the next piece of a contrast. The longest name wins, so that ``a:b`` is not read as ``a``."""
    bare = [name for name in names if name.strip() and not re.fullmatch(_NUMBER, name)]
    terms = "|".join(map(re.escape, sorted(bare, key=len, reverse=True))) or "(?!)"
    return re.compile(
        rf"\s*(?:(?P<term>{terms})(?![\w.:\[(])|`(?P<quoted>[^`]*)`|(?P<plain>{_NUMBER}|[-+*/()]|(?:exp|log)(?=\()))"
    )


def parse_contrast(text: object, terms: Sequence[Label]) -> Contrast:
    """Read a contrast, in which terms are spelt as in the pooled table."""
    if not isinstance(text, str):
        raise ModelError(f"A contrast is text, such as 'a - b'; not {described(text)}.")
    names = [str(term) for term in terms]
    pattern = _token_pattern(names)
    positions: list[int] = []
    pieces = []
    rest = text.strip()
    while rest:
        token = pattern.match(rest)
        name = rest.split()[0] if token is None else token["term"] or token["quoted"]
        if token is None or not (token["plain"] or name in names):
            raise ModelError(
                f"The contrast {text!r} has {name!r}, which is no term; the terms are {listing(names, 20)}."
                + suggestion(name, names)
            )
        rest = rest[token.end() :]
        if token["plain"]:
            pieces.append(token["plain"])
            continue
        if names.index(name) not in positions:
            positions.append(names.index(name))
        pieces.append(f"t{positions.index(names.index(name))}")
    if not positions:
        raise ModelError(
            f"The contrast {text!r} names none of the terms {listing(names, 20)}. Put a name that is a number in "
            "backticks."
        )
    try:
        return Contrast(text, ast.parse(" ".join(pieces), mode="eval").body, positions)
    except SyntaxError:
        raise _unreadable(text) from None
