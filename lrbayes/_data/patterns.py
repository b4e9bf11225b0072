"""Which cells are missing together."""

import numpy as np
import pandas as pd

from lrbayes._data.containers import UserTable, as_table


def patterns(data: UserTable) -> pd.DataFrame:
    """List the patterns of holes, the commonest first.

    Parameters
    ----------
    data : table of shape (rows, columns)

    Returns
    -------
    DataFrame of shape (patterns, columns + 2)
        True where the pattern lacks the column; then ``n_rows`` with the pattern, and its ``n_missing`` cells.

    Examples
    --------
    >>> lb.patterns(lb.datasets.airquality())["n_rows"].tolist()
    [111, 35, 5, 2]
    """
    frame = as_table(data).frame
    # Rows sort far quicker as bits.
    packed_rows = np.packbits(frame.isna().to_numpy(), axis=1)
    packed_patterns, n_rows = np.unique(packed_rows, axis=0, return_counts=True)
    missing = np.unpackbits(packed_patterns, axis=1, count=frame.shape[1]).astype(bool)
    n_missing = missing.sum(axis=1)
    order = np.lexsort((n_missing, -n_rows))

    marks = pd.DataFrame(missing[order], columns=frame.columns.to_flat_index())
    totals = pd.DataFrame({"n_rows": n_rows[order], "n_missing": n_missing[order]})
    while totals.columns.isin(list(frame.columns)).any():
        totals = totals.add_suffix("_")
    return pd.concat([marks, totals], axis=1)
