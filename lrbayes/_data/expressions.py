"""Arithmetic and conditions on a row's cells, as trees that are interpreted. No text is ever run as code.

A formula's factors may call any method of NumPy or pandas, so they cannot be trusted in a saved file. These trees hold
only the operations listed here. They can also be inverted, and evaluated on the tensors of a PyMC graph.
"""

import ast
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from numbers import Integral
from types import ModuleType

import numpy as np

from lrbayes._core.errors import ModelError, listing
from lrbayes._core.types import Floats, Label

_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
CONDITIONS = (*COMPARISONS, "logical_and", "logical_or", "logical_not")
_STEPS = (*CONDITIONS, "floor", "ceil", "round", "sign", "floor_divide")
_N_ARGUMENTS = {
    **dict.fromkeys(("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs"), 1),
    **dict.fromkeys(("floor", "ceil", "round", "sign"), 1),
    **dict.fromkeys(("minimum", "maximum", "power"), 2),
    "where": 3,
}
_KNOWN = {*_OPERATORS.values(), *_N_ARGUMENTS, "logical_not", "column", "constant"}
_SYNONYMS = {"pmin": "minimum", "pmax": "maximum", "min": "minimum", "max": "maximum", "pow": "power"}
_SYNONYMS |= {"ifelse": "where", "ceiling": "ceil"}
_SIGNS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "^": "**", "!": " not "}
_CONSTANTS = {"pi": math.pi, "TRUE": True, "FALSE": False}
_IN_PYTENSOR = {"subtract": "sub", "multiply": "mul", "divide": "true_div", "power": "pow", "floor_divide": "floor_div"}
_IN_PYTENSOR |= dict(zip(COMPARISONS, ("eq", "neq", "lt", "le", "gt", "ge"), strict=True))
_TOKEN = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(?P<quoted>(?:[^`]|``)*)`"""
    r"|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d][\w.]*)|(?P<sign>&&?|\|\|?|\^|!(?!=))"
)
_SPELLING = (
    f"It may hold columns, numbers, + - * / **, comparisons, and {', '.join(_N_ARGUMENTS)}. A name with spaces or "
    "symbols goes in backticks."
)


@dataclass(frozen=True)
class Expression:
    """An operation, under NumPy's name for it, on other expressions; or else a "column" or a "constant"."""

    operation: str
    arguments: tuple["Expression", ...] = ()
    value: object = None  # a column's label, or the constant

    def __post_init__(self) -> None:
        if self.operation not in _KNOWN:
            raise ModelError(f"An expression cannot use {self.operation!r}. {_SPELLING}")

    @cached_property
    def uses(self) -> tuple[Label, ...]:
        """The columns, each as often as it occurs."""
        if self.operation == "column":
            return (self.value,)
        return sum((argument.uses for argument in self.arguments), ())

    @property
    def labels(self) -> list[Label]:
        """The distinct columns."""
        return list(dict.fromkeys(self.uses))

    @cached_property
    def is_stepwise(self) -> bool:
        """Whether it is constant between its jumps, so that a value marks out a region and not a surface."""
        if self.operation == "column":
            return False
        return self.operation in _STEPS or all(argument.is_stepwise for argument in self.arguments)

    def evaluate(self, columns: Mapping[Label, Floats], xp: ModuleType = np) -> Floats:
        """The value in each row; a condition gives 0 or 1. `xp` is NumPy, or PyTensor's tensor module."""
        if self.operation == "column":
            return columns[self.value]
        if self.operation == "constant":
            return np.array(self.value, float)
        arguments = [argument.evaluate(columns, xp) for argument in self.arguments]
        if xp is not np:
            return _on_tensors(self.operation, arguments, xp)
        result = getattr(np, self.operation)(*arguments)
        return 1.0 * result if self.operation in CONDITIONS else result

    def rewritten(self, rewrite: Callable[["Expression"], "Expression"]) -> "Expression":
        """The tree with each of its nodes rewritten, from the leaves up."""
        arguments = tuple(argument.rewritten(rewrite) for argument in self.arguments)
        return rewrite(Expression(self.operation, arguments, self.value))

    def substituted(self, columns: Mapping[Label, "Expression"]) -> "Expression":
        """The tree with expressions in place of some of its columns."""
        return self.rewritten(lambda node: columns.get(node.value, node) if node.operation == "column" else node)


def _on_tensors(operation: str, arguments: list[Floats], xp: ModuleType) -> Floats:
    """One operation in PyTensor, whose logic takes no floats."""
    if operation.startswith("logical"):
        truths = [xp.neq(argument, 0) for argument in arguments]
        name = {"logical_and": "and_", "logical_or": "or_", "logical_not": "invert"}[operation]
        return getattr(xp, name)(*truths).astype("float64")
    return getattr(xp, _IN_PYTENSOR.get(operation, operation))(*arguments).astype("float64")


def column(label: Label) -> Expression:
    """The cells of a column."""
    return Expression("column", value=label)


def constant(value: object) -> Expression:
    """A number, or the text of a level."""
    return Expression("constant", value=value)


def apply(operation: str, *arguments: Expression) -> Expression:
    """An operation on some expressions."""
    return Expression(operation, arguments)


def _in_pairs(operation: str, terms: list[Expression]) -> Expression:
    """A binary operation on any number of terms."""
    return reduce(lambda left, right: apply(operation, left, right), terms)


def _names(labels: Collection[Label]) -> dict[str, Label]:
    """The label behind each name. As in formulas, an array's columns are also ``x0``, ``x1``, ..."""
    names: dict[str, Label] = {f"x{label}": label for label in labels if isinstance(label, Integral)}
    names |= {str(label): label for label in labels}
    return names | {label: label for label in labels if isinstance(label, str)}


def quoted(label: Label) -> str:
    """A column's name, as an expression must spell it."""
    name = str(label)
    is_plain = re.fullmatch(r"[A-Za-z]\w*", name) and name not in ("and", "or", "not", "in", "True", "False")
    return name if is_plain else "`" + name.replace("`", "``") + "`"


class _Reader:
    """Turns text into a tree, by way of Python's syntax."""

    def __init__(self, labels: Collection[Label]) -> None:
        self.names = _names(labels)
        self.found: dict[str, Label] = {}

    def _placeholder(self, name: str) -> str:
        if name not in self.names:
            raise ValueError(f"the table has no column {name!r}; it has {listing(dict.fromkeys(self.names.values()))}")
        placeholder = f"_column{len(self.found)}"
        self.found[placeholder] = self.names[name]
        return placeholder

    def in_python(self, token: re.Match[str]) -> str:
        """One token, with no column's name in it."""
        if token["quoted"] is not None:
            return self._placeholder(token["quoted"].replace("``", "`"))
        name = token["name"]
        if name is None or name in ("and", "or", "not", "in", "True", "False", "isin"):
            return _SIGNS.get(token[0], token[0])
        if name.endswith(".isin"):
            return self._placeholder(name.removesuffix(".isin")) + ".isin"
        if token.string[token.end() :].lstrip().startswith("("):
            return name.removeprefix("np.")
        if name in _CONSTANTS and name not in self.names:
            return repr(_CONSTANTS[name])
        return self._placeholder(name)

    def read(self, node: ast.expr) -> Expression:
        """The tree of a node of Python's syntax."""
        if isinstance(node, ast.Name) and node.id in self.found:
            return column(self.found[node.id])
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
            return constant(node.value)
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return apply(_OPERATORS[type(node.op)], self.read(node.left), self.read(node.right))
        if isinstance(node, ast.BoolOp):
            return _in_pairs(_OPERATORS[type(node.op)], [self.read(value) for value in node.values])
        if isinstance(node, ast.UnaryOp):
            return self._unary(node)
        if isinstance(node, ast.Compare):
            links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            return _in_pairs("logical_and", [self._comparison(*link) for link in links])
        if isinstance(node, ast.Call) and not node.keywords:
            return self._call(node)
        raise ValueError("it is more than arithmetic")

    def _unary(self, node: ast.UnaryOp) -> Expression:
        operand = self.read(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return apply("logical_not", operand)
        return apply("subtract", constant(0), operand) if isinstance(node.op, ast.USub) else operand

    def _comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Expression:
        if isinstance(right, ast.List | ast.Tuple | ast.Set) and right.elts:
            each = [apply("equal", self.read(left), self.read(option)) for option in right.elts]
            if isinstance(operator, ast.In | ast.Eq):
                return _in_pairs("logical_or", each)
            if isinstance(operator, ast.NotIn | ast.NotEq):
                return apply("logical_not", _in_pairs("logical_or", each))
        if type(operator) not in _OPERATORS:
            raise ValueError("it is more than arithmetic")
        return apply(_OPERATORS[type(operator)], self.read(left), self.read(right))

    def _call(self, node: ast.Call) -> Expression:
        if isinstance(node.func, ast.Attribute) and node.func.attr == "isin" and len(node.args) == 1:
            return self._comparison(node.func.value, ast.In(), node.args[0])
        name = ast.unparse(node.func)
        operation = _SYNONYMS.get(name, name)
        arguments = [self.read(argument) for argument in node.args]
        if operation in ("minimum", "maximum") and len(arguments) > 1:
            return _in_pairs(operation, arguments)
        if _N_ARGUMENTS.get(operation) != len(arguments):
            raise ValueError(f"there is no function {name!r} of {len(arguments)} arguments")
        return apply(operation, *arguments)


def parse(text: str, labels: Collection[Label]) -> Expression:
    """Read an expression against a table's column labels."""
    reader = _Reader(labels)
    try:
        source = _TOKEN.sub(reader.in_python, text).replace("\n", " ").strip()
        expression = reader.read(ast.parse(source, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError) as error:
        reason = str(error) if isinstance(error, ValueError) else "its syntax is wrong"
        raise ModelError(f"{text!r} cannot be read: {reason}. {_SPELLING}") from None
    if not expression.uses:
        raise ModelError(f"{text!r} uses no column. A column's name goes in backticks, not in quotes.")
    return expression
