"""Reading a variable with every check that HDF5's own structures allow, for files that have no seal.

Each chunk of a variable has a checksum, but the index of chunks has none. HDF5 reads a chunk that the index has lost
as zeros, and skips the checksum of one whose entry says that it has none.
"""

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import h5py

_CHECKSUM_BYTES = 4


def read_variable(variable: "h5py.Dataset") -> np.ndarray:
    """The variable's values. A fault in its index of chunks is a ValueError, and one in a chunk an OSError."""
    if not variable.fletcher32:
        raise ValueError(f"{variable.name} has lost its checksums")
    size = math.prod(variable.chunks) * variable.dtype.itemsize + _CHECKSUM_BYTES
    starts = [range(0, length, step) for length, step in zip(variable.shape, variable.chunks, strict=True)]
    corners = list(itertools.product(*starts))
    entries = [variable.id.get_chunk_info_by_coord(corner) for corner in corners]
    whole = all(entry.size == size and not entry.filter_mask for entry in entries)
    distinct = len({entry.byte_offset for entry in entries}) == len(entries)
    if not (whole and distinct):
        raise ValueError(f"the index of {variable.name} is wrong")
    for corner in corners:
        # Reading searches the index by its keys, and here a search that fails is an error.
        variable.id.read_direct_chunk(corner)
    return variable[...]
