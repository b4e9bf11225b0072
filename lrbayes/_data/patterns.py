"""Which cells are missing together."""

from typing import Any

import numpy as np
import pandas as pd

from lrbayes._data.containers import as_table


def patterns(data: Any) -> pd.DataFrame:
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
    packed, counts = np.unique(np.packbits(frame.isna().to_numpy(), axis=1), axis=0, return_counts=True)
    missing = np.unpackbits(packed, axis=1, count=frame.shape[1]).astype(bool)
    order = np.lexsort((missing.sum(1), -counts))
    totals = pd.DataFrame({"n_rows": counts[order], "n_missing": missing.sum(1)[order]})
    while totals.columns.isin(list(frame.columns)).any():
        totals = totals.add_suffix("_")
    return pd.concat([pd.DataFrame(missing[order], columns=frame.columns.to_flat_index()), totals], axis=1)
