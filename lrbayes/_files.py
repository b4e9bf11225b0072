"""Writing a file whole or not at all."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def check_destination(path: Any) -> Path:
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "It is a folder; give a file's name", str(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "Its folder does not exist; create it first", str(path))
    return target


@contextlib.contextmanager
def replacing(path: Any) -> Iterator[Path]:
    """Yield a draft beside `path`, which takes its place only if the block ends well."""
    target = check_destination(path)
    if target.exists() and not target.is_file():
        # A device or a pipe must be written to, never replaced.
        yield target
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
