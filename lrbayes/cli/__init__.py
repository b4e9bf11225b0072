"""The ``lrbayes`` command. Results go to standard output; progress, warnings and errors to standard error.

A subcommand has its flags in `_arguments`, which loads nothing heavy, and its work in the module of its name in
`_commands`.
"""

import gc
import importlib
import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import NoReturn

from lrbayes.cli._arguments import parser
from lrbayes.cli._messages import explanation, say, showing_warnings

_INTERRUPTED = 130  # as shells report Ctrl-C


def run() -> NoReturn:
    """The program. Its libraries make millions of lasting objects, which the collector would scan again and again."""
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status."""
    args = parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _dispatch(args)
    except BrokenPipeError:
        # The reader has what it wanted. This keeps the interpreter from complaining as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        say("error", "Interrupted.")
        return _INTERRUPTED
    except Exception as error:
        if args.traceback:
            raise
        say("error", explanation(error))
        return 1
    return 0


def _dispatch(args: Namespace) -> None:
    """Load the subcommand, and run it."""
    command = importlib.import_module(f"lrbayes.cli._commands.{args.command}")
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = showing_warnings()
        command.run(args)
        sys.stdout.flush()
