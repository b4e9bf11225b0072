"""Warnings and errors, each as one line on standard error."""

import re
import sys
from collections.abc import Callable

from lrbayes._core.display import printable
from lrbayes._core.errors import DataError, ModelError

_FLAGS = "sep|decimal|encoding|header|sheet|na_values|exclude|draws|tune|thin|method|rank|level|family"
_FLAGS += "|weights|cluster|strata|analysis|groups|covariates|events|visits"
# Python's spelling of an option, and the command's. They are applied in this order.
_REWORDINGS = {
    r"analysis= in lb\.impute, or as a model's outcome=": "--analysis",
    r"exclude=\[(.*?)\]": r"--exclude \1",
    rf"\b[Tt]he option ({_FLAGS})\b": r"--\1",
    rf"(?<![\w('`])({_FLAGS})=(?=[^\s.,;])": r"--\1 ",
    rf"(?<![\w('`])({_FLAGS})=": r"--\1",
    r"\b[Tt]he option text\b": "--text",
    r"--na_values": "--na-values",
    r"columns=\{.*?: lb\.Positive\(\)\} or columns='auto'|columns='auto'": "--auto-kinds",
    r"\bcolumns=": "--kind",
    r"^columns names\b": "--kind names",
    r"^(column|where) (names|cannot|must)\b": r"--\1 \2",
    r"^random_seed\b": "--seed",
}


def say(kind: str, message: str) -> None:
    """Print a "warning", an "error" or a "note"."""
    text = re.sub(r"\s*\n\s*", " ", message.strip())
    for python, command in _REWORDINGS.items():
        text = re.sub(python, command, text)
    print(f"lrbayes: {kind}: {printable(text)}", file=sys.stderr)


def showing_warnings() -> Callable[..., None]:
    """A stand-in for `warnings.showwarning` that says each thing once."""
    said = set()

    def show(message: Warning | str, *origin: object, **more: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            say("warning", str(message))

    return show


def explanation(error: Exception) -> str:
    """What went wrong, and what to do about it."""
    if isinstance(error, DataError | ModelError):
        return " ".join([str(error), *getattr(error, "__notes__", [])])
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer imputations, columns or rows, or a formula with fewer terms."
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    return f"Unexpected {type(error).__name__}: {error}. Add --traceback to see where it arose."
