"""From a text file's bytes to its text."""

import codecs
import re

from lrbayes._core.errors import DataError, warn

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western text has accents here and there. Runs of high bytes are another script, or UTF-8 gone astray.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]")


def decode(content: bytes, encoding: str | None) -> str:
    """The file's text, in the given encoding or else in the one that its bytes show."""
    encoding = encoding or _guess_encoding(content)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"The file cannot be read as {encoding} ({error}); name another encoding.") from None
    # Old programs pad a file, or close it with Ctrl-Z.
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"Line {line} has a NUL character. Remove it or, if the file is not text, give it its format's ending: "
            ".xlsx, .parquet, .sav, .dta or .sas7bdat."
        )
    return text.lstrip("\ufeff")


def _guess_encoding(content: bytes) -> str:
    """Unicode if the bytes say so or allow it, and otherwise the Western code page of Windows."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    unmarked = _unmarked_utf16(content[:4000])
    if unmarked:
        return unmarked
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        return _western_code_page(content, line=content.count(b"\n", 0, error.start) + 1)
    return "utf-8"


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16, every other byte of digits and Latin letters is zero."""
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if not max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _western_code_page(content: bytes, line: int) -> str:
    """Windows-1252, with a warning, if that is plausible for a file whose `line` is not UTF-8."""
    if _NOT_WESTERN.search(content):
        raise DataError(
            f"Line {line} is not UTF-8, and the file does not say which code page it is in. "
            "Name it with the option encoding (such as cp1251 or shift_jis), or save the file as UTF-8."
        )
    word = re.search(r"\w*[^\x00-\x7f]\w*", content.decode("cp1252"))
    assert word is not None
    warn(
        f"Line {line} is not UTF-8, so the file was read as Windows-1252, which gives {word[0]!r}. "
        "If that is wrong, name the code page with the option encoding."
    )
    return "cp1252"
