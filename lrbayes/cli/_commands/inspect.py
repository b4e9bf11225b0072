"""``lrbayes inspect``: describe a table and its holes."""

import warnings
from argparse import Namespace

import pandas as pd

import lrbayes as lb
from lrbayes._core.display import printable, text_table
from lrbayes._core.errors import DataError, DataWarning
from lrbayes._data.detect import detect, holds_numbers
from lrbayes._data.missing_codes import warn_of_missing_codes
from lrbayes.cli._input import read_input

_MOST_PATTERNS = 10
_MOST_NAMES = 12


def run(args: Namespace) -> None:
    """Print the columns, the patterns of holes and Little's test."""
    source = read_input(args)
    frame = source.frame
    if source.imputations is not None:
        number, frame = source.imputations.first_table()
        evidence = printable(source.imputations.evidence)
        print(f"The file holds imputations, to judge by {evidence}. This describes its table {number}.")
    warn_of_missing_codes(frame, source.exclude)
    lines = [_describe_column(column, name in source.exclude) for name, column in frame.items()]
    columns = pd.DataFrame(lines, index=frame.columns)
    print(f"{len(frame):,} rows x {frame.shape[1]:,} columns; {frame.isna().sum().sum():,} missing cells\n")
    print(text_table(columns, most=None, hole=""))
    _print_patterns(frame)
    varying_numbers = ["mean" in line for line in lines] & (columns["distinct"] > 1).to_numpy()
    print(f"\n{printable(_mcar_verdict(frame.loc[:, varying_numbers]))}")


def _describe_column(column: pd.Series, is_excluded: bool) -> dict[str, object]:
    """One line of the table of columns."""
    kind = "excluded" if is_excluded else detect(column, by_values=True)
    is_modelled = not isinstance(kind, str)
    line = {
        "kind": type(kind).__name__ if is_modelled else f"passed through: {kind}",
        "missing": column.isna().sum(),
        "distinct": len(set(map(str, column.dropna().tolist()))),
    }
    if is_modelled and holds_numbers(column):
        line |= column.dropna().astype(float).agg(["min", "mean", "max"]).to_dict()
    return line


def _print_patterns(frame: pd.DataFrame) -> None:
    """The commonest patterns of holes, each with the columns that it lacks."""
    patterns = lb.patterns(frame)
    print(f"\nPatterns of holes ({min(len(patterns), _MOST_PATTERNS)} of {len(patterns):,}):")
    for *is_missing, rows, _ in patterns.head(_MOST_PATTERNS).itertuples(index=False):
        names = list(frame.columns[is_missing])
        if len(names) > _MOST_NAMES:
            names = [*names[:_MOST_NAMES], "..."]
        print(f"{rows:>8,} rows: {printable(', '.join(names)) or 'complete'}")


def _mcar_verdict(numbers: pd.DataFrame) -> str:
    """Little's test on the numeric columns, or why it cannot be made."""
    if numbers.empty:
        return "Little's MCAR test was not made. It needs numeric columns."
    try:
        with warnings.catch_warnings():
            # What there is to say of these columns has been said of the whole table.
            warnings.simplefilter("ignore", DataWarning)
            test = lb.mcar_test(numbers)
    except (DataError, lb.ModelError) as error:
        return f"Little's MCAR test was not made. {error}"
    return f"Little's MCAR test: chi-squared {test.statistic:.1f} on {test.df} df, p = {test.p_value:.3g}"
