"""Where the command's results go."""

from pathlib import Path

import pandas as pd

from lrbayes._core.display import Displayed
from lrbayes._core.errors import DataError
from lrbayes._core.files import check_destination
from lrbayes._io.writing import check_format, write_table


def check_outputs(source: str, table: str | None, **others: str | None) -> None:
    """Refuse, before any work is done, what could not or should not be written. `others` are paths by flag."""
    paths = {f"--{flag}": path for flag, path in others.items() if path is not None}
    for flag, path in paths.items():
        if path == "-":
            raise DataError(f"{flag} cannot go to standard output; give a file's name.")
    if table not in (None, "-"):
        paths["--output"] = str(table)
    taken: dict[Path, str] = {}
    for flag, path in paths.items():
        target = check_destination(path).resolve()
        if _is_input(target, source):
            raise DataError(f"{path} is the input file; write to another name.")
        if target in taken:
            raise DataError(f"{taken[target]} and {flag} would both write {path}; give each its own file.")
        taken[target] = flag
    if table is not None:
        check_format(table)


def _is_input(target: Path, source: str) -> bool:
    """Whether writing to `target` would replace the file that is read."""
    return source != "-" and target.is_file() and target.samefile(Path(source).expanduser())


def show_or_write(result: Displayed, table: pd.DataFrame, path: str | None) -> None:
    """Print a result in full, or write its table if there is a path."""
    if path is None:
        print(result._as_text(most_rows=None, indent=""))
    else:
        write_table(table, path)
