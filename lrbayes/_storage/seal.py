"""A digest of a whole file, appended to it, and checked before any library parses the file.

HDF5 checksums only some of its structures. Damage to the others can give other numbers, or crash the reader. It
ignores bytes past its own end, so a sealed file is still a netCDF file.

Damage to the marker makes a sealed file look like one that never had a seal. So a writer also says inside the file
that it is sealed, and a reader that finds no seal must look for that statement.
"""

import hashlib
from pathlib import Path

from lrbayes._core.errors import DataError

_MARKER = b"\nlrbayes sha256\n"
_SEAL_BYTES = len(_MARKER) + hashlib.sha256().digest_size
_BLOCK_BYTES = 2**20


def damaged(path: Path, reason: object) -> DataError:
    """The error for a file that is not as it was saved."""
    return DataError(f"{path} is truncated or damaged ({reason}). Copy it again, or refit.")


def seal(path: Path) -> None:
    """Append the marker, and the SHA-256 digest of all that comes before it."""
    digest = _digest(path, path.stat().st_size)
    with path.open("ab") as file:
        file.write(_MARKER + digest)


def check_seal(path: Path) -> bool:
    """Whether the file ends in a seal. A seal that does not match is a DataError."""
    length = path.stat().st_size - _SEAL_BYTES
    if length < 0:
        return False
    with path.open("rb") as file:
        file.seek(length)
        ending = file.read()
    if not ending.startswith(_MARKER):
        return False
    if ending.removeprefix(_MARKER) != _digest(path, length):
        raise damaged(path, "its contents do not match its digest")
    return True


def _digest(path: Path, length: int) -> bytes:
    """The digest of the file's first `length` bytes."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, length, _BLOCK_BYTES):
            digest.update(file.read(min(_BLOCK_BYTES, length - start)))
    return digest.digest()
