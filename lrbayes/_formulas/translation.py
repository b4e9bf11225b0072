"""From the tokens of one factor to Python code in which every operator means what it does in R."""

import ast
from collections.abc import Sequence

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Label
from lrbayes._formulas.expressions import Expression, call, is_numpy
from lrbayes._formulas.tokens import Kind, Token, spelled

# Python's `and`, `or` and `not` bind as loosely as R's `&`, `|` and `!` do. R's `%...%` are marked products.
_SPELLINGS = {
    "^": "**",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "%in%": "@ _is_in @",
    "%%": "@ _remainder @",
    "%/%": "@ _quotient @",
}
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_REPLACED_IN_NUMPY = {"np.where": "ifelse", "np.power": "_power"}
_BINDING_NAMES = (ast.Lambda, ast.comprehension, ast.Yield, ast.YieldFrom, ast.Await)


def translate(tokens: Sequence[Token]) -> Expression:
    """The expression of one factor. No column's name enters its code."""
    name = spelled(tokens)
    labels = list(dict.fromkeys(token.label for token in tokens if token.kind is Kind.COLUMN))
    source = " ".join(_source_of(token, labels) for token in _with_ranges(tokens))
    try:
        tree = ast.parse(source, mode="eval")
    except (SyntaxError, ValueError):
        raise ModelError(
            f"{name!r} in the formula cannot be read. Join terms with +, and put a name with spaces or symbols in "
            "backticks."
        ) from None
    if any(isinstance(node, _BINDING_NAMES) for node in ast.walk(tree)):
        raise ModelError(f"{name!r} in the formula is more than arithmetic; compute it with Imputations.assign.")
    if not labels:
        raise ModelError(f"{name!r} in the formula uses no column. A column's name goes in backticks, not in quotes.")
    return Expression(name, ast.unparse(_Operators(name).visit(tree)), tuple(labels))


def _source_of(token: Token, labels: list[Label]) -> str:
    """One token in Python."""
    if token.kind is Kind.COLUMN:
        return f"_column{labels.index(token.label)}"
    if token.kind is Kind.NUMBER:
        return token.text.removesuffix("L")
    if token.kind is Kind.NAME and not token.text.startswith((".", "np.")):
        return token.text.replace(".", "_")
    return _SPELLINGS.get(token.symbol, token.text)


def _with_ranges(tokens: Sequence[Token]) -> list[Token]:
    """The tokens with R's ``1:3`` as one, where it is a whole argument or the set of ``%in%``."""
    found: list[Token] = []
    for token in tokens:
        found.append(token)
        if len(found) < 5:
            continue
        before, first, colon, last, after = found[-5:]
        is_range = colon.symbol == ":" and first.text.isdecimal() and last.text.isdecimal()
        is_whole = before.symbol in ("%in%", "=", "(", ",") and after.symbol in (")", ",", "&", "|")
        is_literal = first.kind is Kind.NUMBER and last.kind is Kind.NUMBER
        if is_range and is_whole and is_literal and not any(one.symbol == "{" for one in found):
            found[-4:-1] = [Token(Kind.NAME, f"_range({first.text}, {last.text})")]
    return found


class _Operators(ast.NodeTransformer):
    """Replaces operators by the functions of `operators`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.MatMult):
            return self._special_operator(node)
        left = self.visit(node.left)
        right = self.visit(node.right)
        if isinstance(node.op, ast.Pow):
            return call("_power", left, right)
        if isinstance(node.op, ast.Mult):
            return call("_product", left, right)
        return ast.BinOp(call("_countable", left), node.op, call("_countable", right))

    def _special_operator(self, node: ast.BinOp) -> ast.expr:
        """``a %in% b`` and its kin, which have arrived as ``(a @ function) @ b``."""
        marked = node.left
        assert isinstance(marked, ast.BinOp) and isinstance(marked.right, ast.Name)
        left = marked.left
        is_product = isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div)
        if is_product and left.col_offset == marked.col_offset:
            raise ModelError(f"Add brackets to {self.name!r}: in R, %in%, %% and %/% come before * and /.")
        return call(marked.right.id, self.visit(left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return call("_not", operand)
        return ast.UnaryOp(node.op, call("_countable", operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        function = "_and" if isinstance(node.op, ast.And) else "_or"
        return call(function, *(self.visit(value) for value in node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        operands = [self.visit(operand) for operand in (node.left, *node.comparators)]
        links = [self._comparison(*link) for link in zip(operands, node.ops, operands[1:], strict=False)]
        return links[0] if len(links) == 1 else call("_and", *links)

    def _comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
        """One link of a chain such as ``0 < x <= 1``."""
        if isinstance(operator, ast.In):
            return call("_is_in", left, right)
        if isinstance(operator, ast.NotIn):
            return call("_not", call("_is_in", left, right))
        if type(operator) not in _COMPARISONS:
            raise ModelError(f"{self.name!r} in the formula uses 'is'; write == or is.na().")
        return call("_compare", ast.Constant(_COMPARISONS[type(operator)]), left, right)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if is_numpy(node):
            replacement = _REPLACED_IN_NUMPY.get(ast.unparse(node))
            return ast.Name(replacement) if replacement else node
        # Methods are pandas's, also where the columns are plain arrays.
        return ast.Attribute(call("_series", self.visit(node.value)), node.attr)
