"""Reading the file that the command is given."""

import re
from argparse import Namespace
from collections.abc import Collection
from typing import NamedTuple

import pandas as pd

from lrbayes._core.errors import DataError, listing
from lrbayes._data.containers import Table, require_columns
from lrbayes._io.long_forms import STATA_COLUMNS, LongForm, find_imputations
from lrbayes._io.na_values import Codes, NaValues
from lrbayes._io.options import ReadOptions
from lrbayes._io.parsing import HOLES
from lrbayes._io.reading import read_file


class Input(NamedTuple):
    """The file's table, as the subcommands need it."""

    frame: pd.DataFrame  # its names are strings, and its rows count from 1 unless the file labels them
    cells: pd.DataFrame | None  # of a text file or a sheet: the same table, as it was written
    exclude: list[str]
    text: tuple[str, ...]  # the columns that were to be read as text
    imputations: LongForm | None  # if the file holds some already

    def require_one_table(self, command: str) -> None:
        """Refuse a file of imputations, for a subcommand that would take them for one large table."""
        if self.imputations is not None:
            raise DataError(
                f"The file holds imputations already, to judge by {self.imputations.evidence}. Analyse them with "
                f"lrbayes pool, or give lrbayes {command} the table with its holes."
            )


def split_names(values: list[str], known: Collection[str] = ()) -> list[str]:
    """Split a repeated flag's lists at their commas, except in a known name that has one."""
    names = []
    for value in values:
        if value in known:
            names.append(value)
        else:
            names += [part.strip() for part in value.split(",") if part.strip()]
    return names


def read_input(args: Namespace) -> Input:
    """Read the file by the flags for reading."""
    labels = [*group_labels(args), *(getattr(args, flag) for flag in ("subject", "arm") if flag in args)]
    options = ReadOptions(
        sep=args.sep,
        decimal=args.decimal,
        encoding=args.encoding,
        header=args.header,
        sheet=args.sheet,
        na_values=_na_values(args.na_values),
        text=tuple(split_names(args.text)),
        untouched=(*_untouched(args), *labels),
    )
    contents = read_file(args.file, options)
    frame = _flat(contents.frame)
    for name in set(labels).intersection(frame.columns).difference(options.text):
        # Labels were read as they are spelt. Rows that lack one must not become a group called NA.
        frame[name] = options.na_values.for_column(name).emptied(Codes(HOLES).emptied(frame[name]))
    exclude = split_names(args.exclude, frame.columns)
    require_columns(exclude, frame.columns, "--exclude")
    exclude += [name for name in STATA_COLUMNS if name in frame and name not in exclude]
    return Input(frame, contents.cells, exclude, options.text, find_imputations(frame))


def _na_values(given: list[str]) -> NaValues:
    """From the values of --na-values, each of which is X,Y or COLUMN=X,Y."""
    everywhere: tuple[object, ...] = ()
    by_column: dict[str, tuple[object, ...]] = {}
    for value in given:
        column, _, codes = value.rpartition("=")
        if column:
            by_column[column] = (*by_column.get(column, ()), *codes.split(","))
        else:
            everywhere = (*everywhere, *value.split(","))
    return NaValues(everywhere, by_column)


def _untouched(args: Namespace) -> tuple[str, ...]:
    """The excluded columns that no formula or condition mentions, and that need not be read as numbers."""
    expressions = " ".join(getattr(args, flag, None) or "" for flag in ("formula", "analysis", "where"))
    # The file is not read yet, so a value with a comma may be one name or several.
    possible = [*split_names(args.exclude), *args.exclude]
    return tuple(name for name in possible if not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", expressions))


def group_labels(args: Namespace) -> list[str]:
    """The names that --groups and an analysis's bars may mean. One may hold a comma or a slash."""
    given = getattr(args, "groups", [])
    names = [*given, *split_names(given)]
    after_bars = re.findall(r"\|([^()|]*)\)", getattr(args, "analysis", None) or "")
    return names + [part.strip("` ") for name in names + after_bars for part in re.split("[/:]", name)]


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a string for each name. A Parquet file's named index becomes columns like any other."""
    frame = frame.set_axis([_flat_name(label) for label in frame.columns], axis=1)
    index = frame.index
    counted = pd.RangeIndex(1, len(frame) + 1)
    if index.names == [None] and index.is_unique and not index.equals(pd.RangeIndex(len(frame))):
        return Table(frame).frame
    if index.names == [None] and index.dtype.kind == "i":
        return Table(frame).frame.set_axis(counted)
    levels = index.set_names(_level_names(index)).to_frame().set_axis(counted)
    frame = frame.set_axis(counted)
    # set_index(drop=False) leaves a column in both places.
    copies = [name for name in levels.columns if name in frame]
    clashes = [name for name in copies if not levels[name].equals(frame[name])]
    if clashes:
        raise DataError(f"The file's index and one of its columns are both named {listing(clashes)}; rename one.")
    return Table(pd.concat([levels.drop(columns=copies), frame], axis=1)).frame


def _flat_name(label: object) -> str:
    """A label as a name to type. The levels of ("weight", "mean") give weight_mean."""
    if isinstance(label, tuple):
        return "_".join(str(part) for part in label if part != "")
    return str(label)


def _level_names(index: pd.Index) -> list[str]:
    """The names of an index's levels, and pandas' own for those without one."""
    return [f"level_{position}" if name is None else str(name) for position, name in enumerate(index.names)]
