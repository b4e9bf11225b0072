"""Cutting a formula's text into tokens, and telling columns from all other names."""

import difflib
import keyword
import re
import tokenize
from ast import literal_eval
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.types import Label
from lrbayes._formulas.vocabulary import UNSUPPORTED, constants, function_names

OPENING = ("(", "[", "{")
CLOSING = (")", "]", "}")

_LETTER = r"(?:[^\W\d]|[^\x00-\x7f\s])"
_STRING = r"""r?(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_NUMBER = re.compile(r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?")
_NAME = re.compile(rf"(?:\w+::)?(\.?{_LETTER}(?:{_LETTER}|[\d.])*)")
_OPERATOR = re.compile(r"%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|[-+*/%^&|!~<>=:,.()\[\]{}]")
_BACKTICKS = re.compile(r"`((?:\\.|[^`\\])*)`", re.DOTALL)
_PATSY_QUOTE = re.compile(rf"Q\(\s*({_STRING})\s*\)")
_QUOTING = "Put a name with spaces or symbols in backticks."


class Kind(Enum):
    """What a token is."""

    COLUMN = auto()
    NAME = auto()  # of a function, a constant, a method or an argument
    NUMBER = auto()
    STRING = auto()
    OPERATOR = auto()


class Token(NamedTuple):
    """The least part of a formula."""

    kind: Kind
    text: str  # as it is shown in a term's name
    label: Label = None  # of a column

    @property
    def symbol(self) -> str:
        """An operator's text, or else nothing: a column may well be called "+"."""
        return self.text if self.kind is Kind.OPERATOR else ""


def tokens_of(text: str, names: Mapping[str, Label]) -> list[Token]:
    """The tokens of a formula. `names` gives the label behind each column's name."""
    tokens: list[Token] = []
    rest = text.strip()
    while rest:
        follows_value = bool(tokens) and (tokens[-1].kind is Kind.COLUMN or tokens[-1].symbol in CLOSING)
        found, length = _next_tokens(rest, names, follows_value)
        tokens.extend(found)
        rest = rest[length:].lstrip()
    return tokens


def with_depths(tokens: Sequence[Token]) -> Iterator[tuple[int, Token]]:
    """Each token with the number of brackets around it. A bracket is not within itself."""
    depth = 0
    for token in tokens:
        if token.symbol in CLOSING:
            depth -= 1
        yield depth, token
        if token.symbol in OPENING:
            depth += 1


def spelled(tokens: Sequence[Token]) -> str:
    """The tokens with patsy's spacing, so that a term has the name that statsmodels gives it."""
    from patsy.tokens import pretty_untokenize

    typed = []
    for token in tokens:
        if token.symbol in ("%in%", "%/%", "%%", "&&", "||"):
            typed.append((tokenize.OP, f" {token.text} "))
        elif token.symbol or (token.kind is Kind.NAME and token.text.startswith(".")):
            typed.append((tokenize.OP, token.text))
        else:
            typed.append((tokenize.NAME, token.text))
        if token.kind is Kind.NAME and token.text.startswith("."):
            # A method's name ends a value, so a minus after it is a subtraction.
            typed.append((tokenize.NAME, ""))
    text = pretty_untokenize(typed)
    if any(token.symbol == "!" for token in tokens):
        return text.replace("( !", "(!").strip()
    return text


def _next_tokens(rest: str, names: Mapping[str, Label], follows_value: bool) -> tuple[list[Token], int]:
    """The token at the start of the text, or a column and its method, and how many characters were read."""
    if rest.startswith("`"):
        name, length = _backticked(rest, names)
        return [_column(name, name, names)], length
    quoted = _PATSY_QUOTE.match(rest)
    if quoted:
        return [_column(literal_eval(quoted[1]), f"Q({quoted[1]})", names)], quoted.end()
    for kind, pattern in ((Kind.STRING, _STRING), (Kind.NUMBER, _NUMBER)):
        literal = re.match(pattern, rest)
        if literal:
            return [Token(kind, literal[0])], literal.end()
    word = _NAME.match(rest)
    if word and follows_value and word[1].startswith("."):
        return [Token(Kind.NAME, word[1])], word.end()
    if word:
        return _resolved(word[1], rest[word.end() :].lstrip(), names), word.end()
    operator = _OPERATOR.match(rest)
    if operator:
        return [Token(Kind.OPERATOR, operator[0])], operator.end()
    raise ModelError(f"The formula cannot be read from {rest[:20]!r} on. {_QUOTING}")


def _backticked(rest: str, names: Mapping[str, Label]) -> tuple[str, int]:
    """The name in the backticks that start the text, and its length there. The name may itself hold backticks."""
    readings = {name: len(name) + 2 for name in names if rest.startswith(f"`{name}`")}
    if len(readings) > 1:
        raise ModelError(
            f"The backticks in the formula could mean any of the columns {listing(readings)}. "
            "Write a backtick within a name as \\`, or rename that column."
        )
    if readings:
        return readings.popitem()
    escaped = _BACKTICKS.match(rest)
    if not escaped:
        raise ModelError(f"The formula does not close the backtick of {rest[:20]!r}.")
    return re.sub(r"\\([`\\])", r"\1", escaped[1]), escaped.end()


def _column(name: str, shown: str, names: Mapping[str, Label]) -> Token:
    """The token of a name that can only be a column."""
    if name not in names:
        raise DataError(_no_such_column(name, names))
    return Token(Kind.COLUMN, shown, names[name])


def _no_such_column(name: str, names: Mapping[str, Label]) -> str:
    """The message for an unknown name, with the column that is most like it."""
    close = difflib.get_close_matches(name, list(names), n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return f"The formula names {name!r}, which is no column.{guess} The columns are {listing(names)}."


def _resolved(word: str, after: str, names: Mapping[str, Label]) -> list[Token]:
    """A bare word as a column, a column and its method, or a name. `after` is the text that follows it."""
    is_called = after.startswith("(")
    is_argument = after.startswith("=") and not after.startswith("==")
    if is_argument or word in ("True", "False", "None"):
        return [Token(Kind.NAME, word)]
    if word in names and not is_called:
        return [Token(Kind.COLUMN, word, names[word])]
    known = function_names() if is_called else constants()
    if word.replace(".", "_") in known or word.startswith("np.") or keyword.iskeyword(word):
        return [Token(Kind.NAME, word)]
    owner = word
    while "." in owner:
        owner = owner.rpartition(".")[0]
        if owner and owner in names:
            return [Token(Kind.COLUMN, owner, names[owner]), Token(Kind.NAME, word[len(owner) :])]
    if is_called:
        remedy = UNSUPPORTED.get(word, "Compute the column with Imputations.assign, or use NumPy's functions as np.")
        raise ModelError(f"A formula has no function {word}(). {remedy}")
    raise ModelError(f"{_no_such_column(word, names)} {_QUOTING}")
