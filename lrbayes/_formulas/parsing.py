"""From a formula's text to its outcome and its terms. Patsy does the algebra of terms."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Label
from lrbayes._formulas.columns import names_of
from lrbayes._formulas.expressions import Expression
from lrbayes._formulas.tokens import CLOSING, OPENING, Kind, Token, tokens_of, with_depths
from lrbayes._formulas.translation import translate

MOST_COEFFICIENTS = 5000

ParseNode: TypeAlias = Any
"""A node of patsy's parse tree, with a `type` and `args`."""

# The operators between terms, as patsy spells them. R's `b %in% a` is the term b:a.
_BETWEEN_TERMS = {"+": "+", "-": "-", "*": "*", "/": "/", ":": ":", "**": "**", "^": "**", "%in%": ":"}
_CONDITIONS = ("<", "<=", ">", ">=", "==", "!=", "&", "&&")


@dataclass(frozen=True)
class Formula:
    """A formula that is read, and has seen no data."""

    text: str
    outcome: Expression
    terms: tuple[tuple[Expression, ...], ...]  # each a product of factors; the intercept is the empty one

    @property
    def factors(self) -> list[Expression]:
        """The distinct factors of the terms."""
        found: dict[Expression, None] = {}
        for term in self.terms:
            found.update(dict.fromkeys(term))
        return list(found)

    @property
    def labels(self) -> list[Label]:
        """The columns that are used, the outcome's first."""
        found: dict[Label, None] = {}
        for expression in (self.outcome, *self.factors):
            found.update(dict.fromkeys(expression.labels))
        return list(found)


def parse(text: str, labels: Collection[Label]) -> Formula:
    """Read ``outcome ~ terms`` for a table with these column labels.

    Examples
    --------
    >>> formula = parse("log(y) ~ (a + b)^2 - 1", ["y", "a", "b"])
    >>> formula.outcome.name, [len(term) for term in formula.terms]
    ('log(y)', [1, 1, 2])
    """
    names = names_of(labels)
    tokens = tokens_of(text, names)
    _check_brackets(tokens, text)
    sides = _split(tokens, "~")
    if len(sides) != 2 or not all(sides):
        raise ModelError(f"A formula is an outcome, one ~ and terms, as in 'y ~ x + z' or 'y ~ 1'; not {text!r}.")
    outcome = _read_outcome(sides[0])
    others = {name: label for name, label in names.items() if label not in outcome.labels}
    terms = _TermReader(text, others).read(sides[1])
    if not terms:
        raise ModelError(f"The formula {text!r} has no term. For the outcome's mean, write '{outcome.name} ~ 1'.")
    if (outcome,) in terms:
        raise ModelError(f"The formula {text!r} has its outcome among its terms; remove it there.")
    return Formula(text, outcome, terms)


def _check_brackets(tokens: Sequence[Token], text: str) -> None:
    """Refuse brackets that do not pair up."""
    opened = sum(token.symbol in OPENING for token in tokens)
    closed = sum(token.symbol in CLOSING for token in tokens)
    if opened != closed or any(depth < 0 for depth, _ in with_depths(tokens)):
        raise ModelError(f"The brackets of the formula {text!r} do not pair up.")


def _split(tokens: Sequence[Token], symbol: str) -> list[list[Token]]:
    """The runs of tokens between the operators `symbol` that are outside all brackets."""
    parts: list[list[Token]] = [[]]
    for depth, token in with_depths(tokens):
        if depth == 0 and token.symbol == symbol:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _read_outcome(tokens: Sequence[Token]) -> Expression:
    """The left side, which is arithmetic as in R. Only ``a + b`` is patsy's: two columns, successes and failures."""
    parts = _split(tokens, "+")
    is_condition = any(token.symbol in _CONDITIONS for depth, token in with_depths(tokens) if depth == 0)
    if is_condition or not all(_has_column(part) for part in parts) or len(parts) == 1:
        return translate(tokens)
    bound = [Token(Kind.NAME, "cbind"), Token(Kind.OPERATOR, "("), *parts[0]]
    for part in parts[1:]:
        bound += [Token(Kind.OPERATOR, ","), *part]
    return translate([*bound, Token(Kind.OPERATOR, ")")])


def _has_column(tokens: Sequence[Token]) -> bool:
    """Whether any of the tokens is a column."""
    return any(token.kind is Kind.COLUMN for token in tokens)


class _TermReader:
    """Reads the right side. Patsy gets its outline, in which each factor is a placeholder: ``f0 + f1:f2``."""

    def __init__(self, text: str, others: Mapping[str, Label]) -> None:
        self.text = text
        self.others = others  # the columns that a dot stands for
        self.placeholders: dict[Expression, str] = {}

    def read(self, tokens: Sequence[Token]) -> tuple[tuple[Expression, ...], ...]:
        """The terms in patsy's order, each as its factors."""
        from patsy import ModelDesc, PatsyError
        from patsy.parse_formula import parse_formula

        try:
            tree = parse_formula(self._outline(tokens))
            self._count_terms(tree.args[0])
            described = ModelDesc.from_formula(tree)
        except PatsyError as error:
            raise ModelError(
                f"The formula {self.text!r} cannot be read: {error.message}. Put arithmetic in I(), and a name with "
                "spaces or symbols in backticks."
            ) from None
        except RecursionError:
            raise ModelError("The formula is too long to read; write a dot for all other columns: 'y ~ .'.") from None
        factor_of = {placeholder: factor for factor, placeholder in self.placeholders.items()}
        terms: list[tuple[Expression, ...]] = []
        if _wants_intercept(tree.args[0]) is not False:
            terms.append(())
        for term in described.rhs_termlist:
            if term.factors:
                terms.append(tuple(factor_of[factor.code] for factor in term.factors))
        return tuple(terms)

    def _outline(self, tokens: Sequence[Token]) -> str:
        """The tokens in patsy's syntax."""
        pieces = []
        start = 0
        for at, (depth, token) in enumerate(with_depths(tokens)):
            if depth == 0 and token.symbol in ("|", "||"):
                raise ModelError(
                    f"The formula {self.text!r} has a bar, as random effects do. For a mixed model, pool a function, "
                    "such as lambda table: smf.mixedlm('y ~ x', table, groups='g').fit(). For 'or', write I(a | b)."
                )
            if depth == 0 and _joins_terms(token, tokens[at + 1 : at + 3]):
                pieces += [self._operand(tokens[start:at]), _BETWEEN_TERMS[token.symbol]]
                start = at + 1
        return " ".join([*pieces, self._operand(tokens[start:])])

    def _operand(self, tokens: Sequence[Token]) -> str:
        """The outline of what stands between two operators: a number, a dot, a group of terms or a factor."""
        if not tokens:
            return ""
        if len(tokens) == 1 and tokens[0].kind is Kind.NUMBER:
            return tokens[0].text.removesuffix("L")
        if len(tokens) == 1 and tokens[0].symbol == ".":
            return self._all_others()
        if not _is_bracketed(tokens):
            return self._placeholder(tokens)
        inner = tokens[1:-1]
        outermost = {token.symbol for depth, token in with_depths(inner) if depth == 0}
        if outermost.intersection(_CONDITIONS) and not outermost.intersection(("|", "||")):
            # As in R, (a + b > 0) is one condition.
            return self._placeholder(inner)
        return f"({self._outline(inner)})"

    def _placeholder(self, tokens: Sequence[Token]) -> str:
        """The name that stands for a factor in the outline."""
        return self.placeholders.setdefault(translate(tokens), f"f{len(self.placeholders)}")

    def _all_others(self) -> str:
        """The outline of a dot."""
        if not self.others:
            raise ModelError(f"The dot in {self.text!r} stands for no column: the table has only the outcome.")
        return _balanced_sum([self._placeholder([Token(Kind.COLUMN, *column)]) for column in self.others.items()])

    def _count_terms(self, node: ParseNode) -> int:
        """A bound on the terms that a node expands to. Refuses too many, and a power that patsy would ignore."""
        if not node.args:
            return int(node.type == "PYTHON_EXPR")
        counts = [self._count_terms(child) for child in node.args]
        self._check_power(node)
        if node.type == "**" and node.args[1].type == "NUMBER":
            degree = int(min(float(node.args[1].token.extra), counts[0]))
            count = sum(math.comb(counts[0], order) for order in range(1, degree + 1))
        else:
            product = math.prod(counts)
            count = {"-": counts[0], ":": product, "*": sum(counts) + product}.get(node.type, sum(counts))
        if count > 4 * MOST_COEFFICIENTS:
            raise ModelError(f"The formula {self.text!r} expands to too many terms; use fewer interactions.")
        return count

    def _check_power(self, node: ParseNode) -> None:
        """Among terms x^2 and x*x are only x, which nobody who writes them means."""
        base = node.args[0]
        if base.type != "PYTHON_EXPR":
            return
        other = node.args[-1]
        is_square = node.type in ("*", ":") and other.type == "PYTHON_EXPR" and other.token.extra == base.token.extra
        if is_square or (node.type == "**" and other.type == "NUMBER"):
            name = next(factor.name for factor, own in self.placeholders.items() if own == base.token.extra)
            raise ModelError(
                f"Among a formula's terms, a power of {name!r} is only {name!r} itself. Write I({name}^2) for a square."
            )


def _joins_terms(token: Token, following: Sequence[Token]) -> bool:
    """Whether a token is an operator between terms. Before a list of values, ``%in%`` is not."""
    if token.symbol == "%in%" and following:
        return following[0].kind is Kind.COLUMN or following[0].text not in ("c", "[")
    return token.symbol in _BETWEEN_TERMS


def _is_bracketed(tokens: Sequence[Token]) -> bool:
    """Whether one pair of round brackets encloses all the tokens."""
    outermost = [token.symbol for depth, token in with_depths(tokens) if depth == 0]
    return outermost == ["(", ")"]


def _balanced_sum(placeholders: Sequence[str]) -> str:
    """A sum bracketed in halves, since patsy recurses once for each term of a flat one."""
    if len(placeholders) == 1:
        return placeholders[0]
    half = len(placeholders) // 2
    return f"({_balanced_sum(placeholders[:half])} + {_balanced_sum(placeholders[half:])})"


def _wants_intercept(node: ParseNode) -> bool | None:
    """What the last 0 or 1 in the tree asks for, if any. That is R's rule; patsy overlooks ``x + -1``."""
    if node.type in ("ONE", "ZERO"):
        return node.type == "ONE"
    operands = node.args[:1] if node.type == "**" else node.args
    wish = None
    for operand in operands:
        own = _wants_intercept(operand)
        is_subtracted = node.type == "-" and operand is operands[-1]
        if own is not None:
            wish = own != is_subtracted
    return wish
