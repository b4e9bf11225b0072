"""From a delimited file's bytes to lines of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from lrbayes._errors import DataError, warn

Lines = list[tuple[int, list[str]]]  # each with its number in the file

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


def _guess_encoding(raw: bytes) -> str:
    if marked := next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None):
        return marked
    even, odd = raw[:4000:2].count(0), raw[1:4000:2].count(0)
    if max(even, odd) > len(raw[:4000]) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        raw.decode()
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        # Western text has accents here and there; runs of other bytes are some other script, or UTF-8 gone astray.
        if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]", raw):
            raise DataError(
                f"Line {line} is not UTF-8, and the file does not say which code page it is in. "
                "Name it with the option encoding (such as cp1251 or shift_jis), or save the file as UTF-8."
            ) from None
        word = re.search(r"\w*[^\x00-\x7f]\w*", raw.decode("cp1252"))
        warn(
            f"Line {line} is not UTF-8, so the file was read as Windows-1252, which gives {word and word[0]!r}. "
            "If that is wrong, name the code page with the option encoding."
        )
        return "cp1252"
    return "utf-8"


def decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or _guess_encoding(raw)
    try:
        text = raw.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"The file cannot be read as {encoding} ({error}); name another encoding.") from None
    if "\0" in (text := text.rstrip("\0\x1a")):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"Line {line} has a NUL character. Remove it or, if the file is not text, give it its format's ending: "
            ".xlsx, .parquet, .sav, .dta or .sas7bdat."
        )
    return text.lstrip("\ufeff")


def _reader(text: str, separator: str, strict: bool) -> "csv._reader":  # type: ignore[name-defined]
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    elif strict:
        # Padding after a closing quote is harmless, but a strict reader refuses it.
        text = re.sub(rf'("[^"]*")(?: +(?={re.escape(separator)}|\r|\n|$))?', r"\1", text)
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)


def _guess_separator(text: str) -> str:
    """The one that splits most lines into the same number of cells. Commas come last: they may be decimal."""
    agreement: dict[str, int] = {}
    for separator in ("\t", ";", "|", ",", " "):
        rows = list(filter(None, islice(_reader(text[:100_000], separator, strict=False), 200)))
        width, count = Counter(map(len, rows[1:] or rows)).most_common(1)[0] if rows else (1, 0)
        # In one column of decimal commas, or of phrases, the header alone is not split.
        lone = separator in ", " and rows and len(rows[0]) == 1 and not any(
            len(row) == width and not re.fullmatch(r"[-\d]*", row[0]) for row in rows[1:]
        )  # fmt: skip
        if width > 1 and not lone and (separator != " " or (not agreement and len({*map(len, rows)}) == 1)):
            agreement[separator] = count + (len(rows[0]) == width)
    return max(agreement, key=lambda separator: agreement[separator], default="\t")


def split(text: str, separator: str | None) -> tuple[Lines, str]:
    """The file's lines of cells, and the separator that gave them."""
    if hint := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=\r|\n)', text):
        text, separator = text[hint.end() :], separator or hint[1]
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator) or _guess_separator(text)
    if len(separator) != 1:
        raise DataError(f"The separator must be one character, not {separator!r}.")
    reader, lines, start = _reader(text, separator, strict=True), [], 1
    try:
        for cells in reader:
            lines.append((start, cells))
            start = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"The quotes in or after line {start} do not pair up ({error}); correct them.") from None
    return lines, separator
