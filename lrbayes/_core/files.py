"""Writing a file whole or not at all."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from lrbayes._core.errors import DataError


def check_destination(path: str | os.PathLike[str]) -> Path:
    """The path of a file to write, or an error if it is clear already that it cannot be written."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the path of the file to write, not a {type(path).__name__}.")
    target = Path(path).expanduser()
    name = os.fspath(path)
    if target.is_dir() or name.endswith(("/", os.sep)):
        raise IsADirectoryError(errno.EISDIR, "It is a folder; give a file's name", name)
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "Its folder does not exist; create it first", name)
    if not _is_stream(target) and not os.access(target.resolve().parent, os.W_OK):
        raise PermissionError(errno.EACCES, "Its folder cannot be written to; choose another", name)
    return target


def _is_stream(target: Path) -> bool:
    """Whether the path is a device or a pipe, which must be written to and never replaced."""
    return target.exists() and not target.is_file()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft beside `path`, which takes its place only if the block ends well."""
    target = check_destination(path)
    if _is_stream(target):
        yield target
        return
    # A link stays a link, and the file behind it is replaced.
    real = target.resolve()
    draft = real.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if real.exists():
            shutil.copymode(real, draft)
        draft.replace(real)
    except OSError as error:
        # The user has never heard of the draft.
        if error.strerror and error.filename in (None, str(draft)):
            error.filename = os.fspath(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
