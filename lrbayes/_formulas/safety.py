"""Formulas that may be saved. One in a file is evaluated when the fit is used, so it must be arithmetic alone."""

import ast

import numpy as np

from lrbayes._core.errors import ModelError
from lrbayes._formulas.expressions import Expression
from lrbayes._formulas.parsing import Formula
from lrbayes._formulas.vocabulary import function_names, namespace

_OTHER_NUMPY = frozenset({"clip", "e", "inf", "max", "mean", "median", "min", "pi", "round", "std"})
_METHODS = frozenset({"clip", "max", "mean", "min"})


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Name):
        return node.id.startswith("_column") or node.id in {*namespace(), *function_names()} - {"__builtins__"}
    if not isinstance(node, ast.Attribute):
        return not isinstance(node, ast.NamedExpr)
    if isinstance(node.value, ast.Name) and node.value.id == "np":
        return node.attr in _OTHER_NUMPY or isinstance(vars(np).get(node.attr), np.ufunc)
    return node.attr in _METHODS


def _check(expression: Expression) -> None:
    if not all(map(_is_allowed, ast.walk(ast.parse(expression.code, mode="eval")))):
        raise ModelError(
            f"{expression.name!r} calls more than an outcome model may: arithmetic, comparisons, NumPy's elementwise "
            "functions, and those of formulas. Write it with these, or make it a column first."
        )


def check_arithmetic_alone(formula: Formula) -> None:
    """Refuse a formula that could do anything but compute."""
    for expression in (formula.outcome, *formula.factors, *formula.offsets, *formula.grouping_expressions):
        _check(expression)
