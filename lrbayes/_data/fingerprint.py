"""A number that stands for a batch of rows, so that each batch can have random numbers of its own."""

import hashlib

import numpy as np
import pandas as pd

from lrbayes._data.encoding import Encoding


def fingerprint(encoding: Encoding, frame: pd.DataFrame) -> int:
    """A 64-bit hash of the rows' labels, their modelled cells, and their cells that are passed through.

    It is the same in every process, and depends neither on the columns' order nor on the modelled ones' dtypes.
    """
    digest = hashlib.blake2b(digest_size=8)
    for codes in encoding.codes(frame).values():
        # Holes and zeros each have several bit patterns, and no code is infinite.
        plain = np.where(np.isnan(codes), np.inf, codes + 0.0)
        digest.update(plain.astype("<f8").tobytes())
    digest.update(_hashed(frame.index.to_flat_index()))
    for label, _ in encoding.passed:
        if label in frame.columns:
            digest.update(_hashed(frame[label]))
    return int.from_bytes(digest.digest())


def _hashed(values: pd.Index | pd.Series) -> bytes:
    """Eight bytes for each value, of whatever type it is."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iumM":
        return values.to_numpy().astype("<i8").tobytes()
    texts = np.fromiter(map(ascii, values.tolist()), object, len(values))
    return pd.util.hash_array(texts, categorize=False).astype("<u8").tobytes()
