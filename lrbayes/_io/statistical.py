"""The files of SPSS, Stata and SAS. The values that such a file declares missing become holes."""

import codecs
import io
import re
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import pandas as pd

from lrbayes._core.errors import warn
from lrbayes._data.missing_codes import suspected_codes
from lrbayes._io import formats
from lrbayes._io.cells import spelling
from lrbayes._io.na_values import Codes, narrowed, with_holes
from lrbayes._io.options import ReadOptions

_READERS = {
    formats.SPSS: "read_sav",
    formats.SPSS_PORTABLE: "read_por",
    formats.STATA: "read_dta",
    formats.SAS: "read_sas7bdat",
    formats.SAS_TRANSPORT: "read_xport",
}
# Display formats of dates that pyreadstat does not know by itself, and would leave as counts of days or seconds.
_DATE_FORMAT = re.compile(r"%-?t?d.*|(MOYR|QYR|WKYR|MONYY|YYMON|WORDDATE|WORDDATX|NLDATE)\d*\.?")
_DATETIME_FORMAT = re.compile(r"%-?t[cC].*(YY|DD|dd).*|%-t[cC]")
# SPSS and SAS count these in seconds.
_TIME_FORMAT = re.compile(r"(D?TIME|HHMM)\d*\.?\d*")
_SECONDS_IN_A_DAY = 86_400
_NONRESPONSE = re.compile(
    r"\b(missing|refus(ed|al)|declined|do(n.?t| not) know|no (answer|response)|prefer not|"
    r"not (applicable|answered|asked|stated|ascertained))\b|^(n/?a|dk)$",
    re.IGNORECASE,
)


class _Labels(NamedTuple):
    """What a file says of one column's values."""

    by_code: Mapping[object, str]
    ordered: bool


def read_statistical(content: bytes, file_format: formats.Format, options: ReadOptions) -> pd.DataFrame:
    """The file's table. A column whose values all have labels becomes a category."""
    read = getattr(formats.optional_package("pyreadstat"), _READERS[file_format])
    if options.encoding:
        read = partial(read, encoding=_iconv_name(options.encoding))
    shown_as = read(io.BytesIO(content), metadataonly=True)[1].original_variable_types
    frame, metadata = read(
        io.BytesIO(content),
        extra_date_formats=list(_matching(shown_as, _DATE_FORMAT).values()),
        extra_datetime_formats=list(_matching(shown_as, _DATETIME_FORMAT).values()),
    )
    times = list(_matching(shown_as, _TIME_FORMAT))
    if times:
        seconds = read(io.BytesIO(content), usecols=times, disable_datetime_conversion=True)[0]
        frame = frame.assign(**_durations(seconds))
    columns = {}
    for name, column in frame.items():
        is_ordinal = metadata.variable_measure.get(name) == "ordinal"
        labels = _Labels(metadata.variable_value_labels.get(name, {}), is_ordinal)
        columns[name] = _finished(_plain(column), labels, options)
    return pd.DataFrame(columns)


def _iconv_name(encoding: str) -> str:
    """Python's name of an encoding, such as latin-1, as ReadStat spells it."""
    name = codecs.lookup(encoding).name
    return {"mac-roman": "macintosh", "shift_jis": name, "utf-8-sig": "utf-8"}.get(name, name.replace("_", "-"))


def _matching(shown_as: Mapping[str, str | None], pattern: re.Pattern[str]) -> dict[str, str]:
    """The columns whose display format matches, each with that format."""
    return {name: shown for name, shown in shown_as.items() if shown and pattern.fullmatch(shown)}


def _durations(seconds: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns of times that are no times of day. pyreadstat would turn 25 hours into one o'clock."""
    durations = {}
    for name, column in seconds.astype(float).items():
        if (column < 0).any() or (column >= _SECONDS_IN_A_DAY).any():
            durations[name] = pd.to_timedelta(column, unit="s")
    return durations


def _plain(column: pd.Series) -> pd.Series:
    """A column in pandas' usual terms. Integers with holes come as objects, and missing text as ""."""
    content = pd.api.types.infer_dtype(column)
    if content == "string":
        return column.mask(column == "")
    if column.dtype == object and content in ("integer", "integer-na"):
        return narrowed(column.astype("Int64"))
    return column


def _finished(column: pd.Series, labels: _Labels, options: ReadOptions) -> pd.Series:
    """A column with the user's options and the file's labels applied. A missing code may be a value or its label."""
    as_text = column.name in options.text
    codes = options.na_values.for_column(column.name, as_text)
    column = codes.emptied(column)
    if not labels.by_code:
        return column
    column = _without_labelled_codes(column, labels, codes)
    values = sorted(set(column.dropna()))
    names = _level_names(values, labels)
    if as_text:
        return column.map(names)
    unlabelled = [value for value in values if value not in labels.by_code]
    if column.name not in options.untouched:
        _warn_of_labels(column, labels, unlabelled)
    if unlabelled or not values:
        return column
    return column.map(names).astype(pd.CategoricalDtype(list(names.values()), labels.ordered))


def _without_labelled_codes(column: pd.Series, labels: _Labels, codes: Codes) -> pd.Series:
    """Empty the cells whose label is spelt as a code. A label such as "99" is not the value 99."""
    named = [value for value, label in labels.by_code.items() if label.strip() in codes.spellings]
    return with_holes(column, column.isin(named).to_numpy())


def _level_names(values: list[object], labels: _Labels) -> dict[object, str]:
    """Each value's label. Values that share one stay apart, as "other (8)" and "other (9)"."""
    names = {value: labels.by_code.get(value, spelling(value)) for value in values}
    uses = Counter(names.values())
    for value, name in names.items():
        if uses[name] > 1:
            names[value] = f"{name} ({spelling(value)})"
    return names


def _warn_of_labels(column: pd.Series, labels: _Labels, unlabelled: list[object]) -> None:
    """Point out an answer such as "Refused" that counts as a value, and a category that stays numbers."""
    labelled = sorted(set(column.dropna()) - set(unlabelled))
    far_off = suspected_codes(column) if pd.api.types.is_numeric_dtype(column) else []
    suspects = [value for value in labelled if _NONRESPONSE.search(labels.by_code[value])]
    if unlabelled:
        # The column stays numbers, so the warning of codes in any table will name these.
        suspects = [value for value in suspects if spelling(value) not in far_off]
    else:
        suspects = [value for value in labelled if value in suspects or spelling(value) in far_off]
    if suspects:
        shown = ", ".join(f"{labels.by_code[value]!r} (code {spelling(value)!r})" for value in suspects)
        warn(
            f"In column {column.name!r}, {shown} counts as observed, since the file does not declare it missing. "
            "If it is missing, name it with the option na_values."
        )
    if unlabelled and len(labelled) >= 2 * len(unlabelled) and pd.api.types.is_numeric_dtype(column):
        warn(
            f"Column {column.name!r} was read as numbers, because {', '.join(map(spelling, unlabelled[:8]))} has no "
            "label. If that means missing, name it with the option na_values; if the column is a category, label it."
        )
