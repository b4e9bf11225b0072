"""The formats that can be read: how each is recognised, and which options have a meaning for it."""

import importlib
from types import ModuleType
from typing import NamedTuple

from lrbayes._core.errors import DataError
from lrbayes._io.options import ReadOptions


class Format(NamedTuple):
    """A kind of file."""

    name: str  # for messages
    options: tuple[str, ...]  # those that apply, besides na_values and text, which always do


DELIMITED = Format("a text file", ("sep", "decimal", "encoding", "header"))
XLSX = Format("an .xlsx workbook", ("decimal", "header", "sheet"))
XLS = Format("an .xls workbook", ("decimal", "encoding", "header", "sheet"))
PARQUET = Format("a Parquet file", ())
SPSS = Format("an SPSS file", ("encoding",))
SPSS_PORTABLE = Format("an SPSS portable file", ())
STATA = Format("a Stata file", ("encoding",))
SAS = Format("a SAS file", ("encoding",))
SAS_TRANSPORT = Format("a SAS transport file", ("encoding",))

_FIRST_BYTES = {
    b"PK\x03\x04": XLSX,
    b"\xd0\xcf\x11\xe0": XLS,
    b"PAR1\x15": PARQUET,
    b"$FL2": SPSS,
    b"$FL3": SPSS,
    b"<stata_dta>": STATA,
    bytes(12) + b"\xc2\xea\x81\x60": SAS,
    b"HEADER RECORD*******LIB": SAS_TRANSPORT,
}
_ENDINGS = {
    ".parquet": PARQUET,
    ".sav": SPSS,
    ".zsav": SPSS,
    ".por": SPSS_PORTABLE,
    ".dta": STATA,
    ".sas7bdat": SAS,
    ".xpt": SAS_TRANSPORT,
}


def recognise(content: bytes, ending: str) -> Format:
    """A file's format, from its first bytes or else from the ending of its name."""
    for first_bytes, found in _FIRST_BYTES.items():
        if content.startswith(first_bytes):
            return found
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return PARQUET
    return _ENDINGS.get(ending, DELIMITED)


def check_options_apply(options: ReadOptions, file_format: Format) -> None:
    """Refuse an option that would have no effect, since the user expects one."""
    for name in ("sep", "decimal", "encoding", "header", "sheet"):
        if getattr(options, name) is not None and name not in file_format.options:
            raise DataError(f"This is {file_format.name}, for which the option {name} has no meaning; leave it out.")


def optional_package(name: str) -> ModuleType:
    """Import a package of the extra ``readers``."""
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise DataError(f"This format needs the package {package}: install it, or lrbayes's extra 'readers'.") from None
