"""The same formula on the rows that have no hole, to compare with the pooled fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from lrbayes._core.errors import DataError
from lrbayes._formulas import columns_of
from lrbayes._pooling.estimates import aligned
from lrbayes._pooling.formula_fits import Analysed


class CompleteCases(NamedTuple):
    """The fit that drops every row with a hole in the analysis's columns."""

    table: pd.DataFrame  # estimate, lower and upper, by term
    n_rows: int
    n_pooled_rows: int


def complete_cases(analysed: Analysed, prob: float) -> CompleteCases:
    """Fit the complete cases, with the knots and levels of the pooled fit, so that the terms mean the same."""
    model = analysed.model
    tables = analysed.tables.in_memory("A complete-case fit")
    frames = [tables.frame(at)[tables.derived_names] for at in range(len(tables))]
    columns = columns_of(tables.with_holes(frames), model.labels)
    fit = model.estimates(columns)
    if fit.checks.separating or not fit.checks.converged:
        raise DataError("The fit does not converge, or its terms separate the outcome.")
    values, covariances = aligned([fit])
    half_width = stats.t.ppf(0.5 + prob / 2, fit.df) * np.sqrt(covariances[0].diagonal())
    limits = {"estimate": values[0], "lower": values[0] - half_width, "upper": values[0] + half_width}
    table = pd.DataFrame(limits, pd.Index(fit.terms, tupleize_cols=False))
    return CompleteCases(table, int(model.arrays(columns)[1].sum()), int(model.arrays(analysed.columns(0))[1].sum()))
