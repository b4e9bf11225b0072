"""The options of `read_table`, checked."""

import codecs
import numbers
from dataclasses import dataclass, field

from lrbayes._core.errors import DataError, ModelError, check_choice, check_integer
from lrbayes._io.na_values import NaValues


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. None leaves an option to be recognised; `read_table` describes them."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    na_values: NaValues = field(default_factory=NaValues)
    text: tuple[str, ...] = ()
    # Columns that nothing will compute with. They are never an error, and are numbers only if no spelling is lost.
    untouched: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.sep is not None and not isinstance(self.sep, str):
            raise ModelError(f"Give the option sep one character, not {self.sep!r}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.header is not None:
            check_integer("header", self.header, least=0)
        if self.sheet is not None and not isinstance(self.sheet, str | numbers.Integral):
            raise ModelError(f"Give the option sheet the name of one sheet, not {self.sheet!r}.")
        if self.encoding is not None:
            _check_encoding(self.encoding)


def _check_encoding(encoding: str) -> None:
    """Refuse a name that Python does not know."""
    try:
        codecs.lookup(encoding)
    except (LookupError, TypeError, ValueError):
        raise DataError(f"There is no encoding {encoding!r}; name one such as utf-8, cp1252 or shift_jis.") from None
