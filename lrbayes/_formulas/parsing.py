"""From a formula's text to its outcome and its terms. Patsy does the algebra of terms."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Label
from lrbayes._formulas.columns import names_of
from lrbayes._formulas.expressions import Expression
from lrbayes._formulas.groupings import Grouping
from lrbayes._formulas.tokens import CLOSING, OPENING, Kind, Token, spelled, tokens_of, with_depths
from lrbayes._formulas.translation import translate
from lrbayes._formulas.vocabulary import SPECIALS

MOST_COEFFICIENTS = 5000

ParseNode: TypeAlias = Any
"""A node of patsy's parse tree, with a `type` and `args`."""

# The operators between terms, as patsy spells them. R's `b %in% a` is the term b:a.
_BETWEEN_TERMS = {"+": "+", "-": "-", "*": "*", "/": "/", ":": ":", "**": "**", "^": "**", "%in%": ":"}
_CONDITIONS = ("<", "<=", ">", ">=", "==", "!=", "&", "&&")


Products: TypeAlias = tuple[tuple[Expression, ...], ...]
"""Terms, each a product of factors. The intercept is the empty one."""


@dataclass(frozen=True)
class Bar:
    """``(terms | grouping)``: coefficients that vary between groups, and may be correlated."""

    terms: Products
    grouping: Grouping


@dataclass(frozen=True)
class Formula:
    """A formula that is read, and has seen no data."""

    text: str
    outcome: Expression
    terms: Products
    is_survival: bool = False  # whether the outcome is Surv(time, event)
    offsets: tuple[Expression, ...] = ()
    strata: tuple[Expression, ...] = ()
    bars: tuple[Bar, ...] = ()

    @property
    def factors(self) -> list[Expression]:
        """The distinct factors of the terms, fixed and random."""
        found: dict[Expression, None] = {}
        for terms in (self.terms, *(bar.terms for bar in self.bars)):
            for term in terms:
                found.update(dict.fromkeys(term))
        return list(found)

    @property
    def grouping_expressions(self) -> list[Expression]:
        """All that defines strata or groups."""
        found = list(self.strata)
        for bar in self.bars:
            found.extend(bar.grouping.expressions)
        return found

    @property
    def labels(self) -> list[Label]:
        """The columns that are used, the outcome's first."""
        found: dict[Label, None] = {}
        for expression in (self.outcome, *self.factors, *self.offsets, *self.grouping_expressions):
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
    reader = _TermReader(text, others)
    terms = reader.read(sides[1])
    is_survival = _called(sides[0]) == "Surv"
    _refuse_specials(sides[0][1:] if is_survival else sides[0])
    if is_survival and not any(terms):
        raise ModelError(f"The formula {text!r} has no term. For survival curves, use Imputations.survival.")
    if reader.strata and not is_survival:
        raise ModelError("strata() in a formula goes with Surv(time, event). For a survey's strata, use strata=.")
    if not terms:
        raise ModelError(f"The formula {text!r} has no term. For the outcome's mean, write '{outcome.name} ~ 1'.")
    if (outcome,) in terms:
        raise ModelError(f"The formula {text!r} has its outcome among its terms; remove it there.")
    bars = tuple(dict.fromkeys(reader.bars))
    return Formula(text, outcome, terms, is_survival, tuple(dict.fromkeys(reader.offsets)), tuple(reader.strata), bars)


def _called(tokens: Sequence[Token]) -> str | None:
    """The function's name, if the tokens are one call."""
    if tokens[0].kind is Kind.NAME and _is_bracketed(tokens[1:]):
        return tokens[0].text
    return None


def _refuse_specials(tokens: Sequence[Token]) -> None:
    """Refuse Surv(), offset() and strata() where they would be taken for plain numbers."""
    for token, following in itertools.pairwise(tokens):
        if token.kind is Kind.NAME and token.text in SPECIALS and following.symbol == "(":
            raise ModelError(
                f"{token.text}() is out of place in the formula. Write it as in "
                "'Surv(time, event) ~ x + strata(g) + offset(z)'."
            )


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
        self.specials: dict[str, str] = {}  # the text behind the placeholder of each offset, strata() and bar
        self.offsets: list[Expression] = []
        self.strata: list[Expression] = []
        self.bars: list[Bar] = []

    def read(self, tokens: Sequence[Token]) -> Products:
        """The terms in patsy's order, each as its factors. Offsets, strata and bars are set aside."""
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
        products = [[factor.code for factor in term.factors] for term in described.rhs_termlist]
        for placeholder, shown in self.specials.items():
            if [product for product in products if placeholder in product] != [[placeholder]]:
                raise ModelError(f"{shown!r} can only be added to a formula with +, and is part of no interaction.")
            products.remove([placeholder])
        terms.extend(tuple(factor_of[code] for code in product) for product in products if product)
        return tuple(terms)

    def _special(self, tokens: Sequence[Token]) -> str:
        """The name that stands in the outline for what is no term."""
        placeholder = f"s{len(self.specials)}"
        self.specials[placeholder] = spelled(tokens)
        return placeholder

    def _read_call(self, tokens: Sequence[Token]) -> None:
        """Keep the arguments of offset() or strata()."""
        arguments = _split(tokens[2:-1], ",")
        _refuse_specials(tokens[1:])
        if not all(arguments) or (tokens[0].text == "offset" and len(arguments) > 1):
            raise ModelError(f"{spelled(tokens)!r} cannot be read; write offset(log(time)) or strata(a, b).")
        kept = self.offsets if tokens[0].text == "offset" else self.strata
        kept.extend(map(translate, arguments))

    def _read_bar(self, tokens: Sequence[Token], symbol: str) -> None:
        """Keep ``terms | groups``. As in lme4, a/b is the groupings a and a:b, and || gives each term its own bar."""
        sides = _split(tokens, symbol)
        readers = [_TermReader(self.text, self.others) for _ in sides]
        if len(sides) != 2 or not all(sides):
            raise self._misplaced_bar()
        terms = readers[0].read(sides[0])
        groupings = [Grouping(product) for product in readers[1].read(sides[1]) if product]
        if not terms or not groupings or any(reader.specials for reader in readers):
            raise self._misplaced_bar()
        blocks = [terms] if symbol == "|" else [(term,) for term in terms]
        self.bars.extend(Bar(block, grouping) for grouping, block in itertools.product(groupings, blocks))

    def _misplaced_bar(self) -> ModelError:
        """The error for a bar that is no random effect."""
        return ModelError(
            f"A bar in the formula {self.text!r} cannot be read. Write random effects in brackets, as in "
            "(1 + x | group). For 'or', write I(a | b)."
        )

    def _outline(self, tokens: Sequence[Token]) -> str:
        """The tokens in patsy's syntax."""
        pieces = []
        start = 0
        for at, (depth, token) in enumerate(with_depths(tokens)):
            if depth == 0 and token.symbol in ("|", "||"):
                raise self._misplaced_bar()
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
        if _called(tokens) in ("offset", "strata"):
            self._read_call(tokens)
            return self._special(tokens)
        if not _is_bracketed(tokens):
            return self._placeholder(tokens)
        inner = tokens[1:-1]
        outermost = {token.symbol for depth, token in with_depths(inner) if depth == 0}
        if outermost.intersection(_CONDITIONS) and not outermost.intersection(("|", "||")):
            # As in R, (a + b > 0) is one condition.
            return self._placeholder(inner)
        if outermost.intersection(("|", "||")) and not outermost.intersection(_CONDITIONS):
            self._read_bar(inner, "|" if "|" in outermost else "||")
            return self._special(tokens)
        return f"({self._outline(inner)})"

    def _placeholder(self, tokens: Sequence[Token]) -> str:
        """The name that stands for a factor in the outline."""
        _refuse_specials(tokens)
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
        if base.type != "PYTHON_EXPR" or base.token.extra in self.specials:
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
