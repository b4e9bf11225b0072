"""The ``lrbayes`` command. Results go to standard output; progress, warnings and errors to standard error."""

import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from lrbayes._errors import DataError, ModelError
from lrbayes.cli._arguments import parser

_FLAGS = "sep|decimal|encoding|header|sheet|na_values|exclude|draws|tune|thin|method|rank|level|max_iterations"


def _say(kind: str, message: Any) -> None:
    """One line, with Python's spelling of an option turned into the command's."""
    text = re.sub(r"exclude=\[(.*?)\]", r"--exclude \1", " ".join(str(message).split()))
    text = re.sub(
        rf"the option ({_FLAGS})\b|(?<![\w(])({_FLAGS})=(\S?)",
        lambda m: f"--{(m[1] or m[2]).replace('_', '-')}" + (" " * (m[3] not in ".,;") + m[3] if m[3] else ""),
        text,
    )
    text = re.sub(r"columns=\{(.*?): lb\.Positive\(\)\} or columns='auto'|columns='auto'", "--auto-kinds", text)
    print(f"lrbayes: {kind}: {text.replace('columns=', '--kind')}", file=sys.stderr)


def run() -> NoReturn:
    """The program. Its libraries make millions of lasting objects, which the collector would scan again and again."""
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    args = parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from lrbayes.cli import _commands

        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *rest, **more: _say("warning", message)
            getattr(_commands, args.command)(args)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has what it wanted. This keeps the interpreter from complaining as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (DataError, ModelError) as error:
        _say("error", error)
        return 1
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        return 1
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    return 0
