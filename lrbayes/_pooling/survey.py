"""Design-based errors by Taylor linearisation, for clusters drawn with replacement within strata.

Statsmodels's robust covariances know no strata, no subpopulations and no design degrees of freedom.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Floats, Indices, Label, Mask
from lrbayes._formulas import Columns
from lrbayes._pooling.estimates import Estimates
from lrbayes._pooling.fitters import Arrays, Fitter, SurveyColumns


@dataclass(frozen=True)
class SurveyDesign:
    """The design of all a table's rows. Rows that an analysis leaves out keep their clusters in it."""

    weights: Floats  # (rows,)
    clusters: Indices  # (rows,) each row's primary sampling unit; -1 for an unused row whose unit is unknown
    strata: Indices  # (clusters,) each cluster's stratum

    @classmethod
    def read(cls, survey: SurveyColumns, columns: Columns, used: Mask) -> "SurveyDesign":
        """Check the design's columns. A cluster's label counts within its stratum, so strata may repeat labels."""
        for label in survey.labels:
            _check_known(label, pd.Series(columns[label]), used)
        weights = np.ones(len(used))
        if survey.weights is not None:
            weights = _weights(survey.weights, pd.Series(columns[survey.weights]), used)
        strata = np.zeros(len(used), dtype=np.int64)
        if survey.strata is not None:
            strata = pd.factorize(pd.Series(columns[survey.strata]))[0]
        labels = np.arange(len(used))
        if survey.cluster is not None:
            labels = pd.factorize(pd.Series(columns[survey.cluster]))[0]

        known = (strata >= 0) & (labels >= 0)
        clusters = np.full(len(used), -1)
        pairs, clusters[known] = np.unique(strata[known] * len(used) + labels[known], return_inverse=True)
        design = cls(weights, clusters, pairs // len(used))
        design._check_replicated(survey, columns, used)
        return design

    def _check_replicated(self, survey: SurveyColumns, columns: Columns, used: Mask) -> None:
        """Refuse a stratum of one cluster, whose variance cannot be estimated, if the analysis draws on it."""
        rows = np.flatnonzero(used & (self.weights > 0))
        lonely = rows[np.bincount(self.strata)[self.strata[self.clusters[rows]]] == 1]
        if not lonely.size:
            return
        if survey.strata is None:
            raise DataError(f"{survey.cluster!r} has one cluster, which gives no variance. Name a finer column.")
        names = pd.Series(columns[survey.strata]).iloc[lonely].drop_duplicates().tolist()
        unit = "row" if survey.cluster is None else f"cluster of {survey.cluster!r}"
        raise DataError(
            f"In {survey.strata!r}, the stratum {listing(names)} has one {unit} (a lonely PSU), which gives no "
            "variance. Merge it with a similar stratum."
        )

    def covariance_of_totals(self, influence: Floats, used: Mask) -> Floats:
        """The covariance (k, k) of the column sums of the used rows' values (n, k), which include their weights.

        It is the sum over strata of c / (c - 1) times the cross products of the c clusters' centred totals.
        """
        totals = np.zeros((len(self.strata), influence.shape[1]))
        np.add.at(totals, self.clusters[used], influence)
        sums = np.zeros((self.strata.max() + 1, influence.shape[1]))
        np.add.at(sums, self.strata, totals)
        counts = np.bincount(self.strata)[self.strata, None]
        centred = totals - sums[self.strata] / counts
        # A stratum of one cluster has no used row, and adds 0.
        scaled = centred * np.sqrt(counts / np.maximum(counts - 1, 1))
        return np.asarray(scaled.T @ scaled)

    def df(self, used: Mask) -> int:
        """Clusters less strata, counting those that have a used row of positive weight."""
        clusters = np.unique(self.clusters[used & (self.weights > 0)])
        return len(clusters) - len(np.unique(self.strata[clusters]))


def _check_known(label: Label, column: pd.Series, used: Mask) -> None:
    """Refuse holes in the rows that are analysed."""
    holes = np.count_nonzero(column.isna().to_numpy() & used)
    if holes:
        raise DataError(f"The design's column {label!r} is missing in {holes:,} rows. Fill it in, or drop those rows.")


def _weights(label: Label, column: pd.Series, used: Mask) -> Floats:
    """Sampling weights as numbers."""
    if column.dtype.kind not in "biuf":
        raise DataError(f"The weights {label!r} are not numbers. Convert the column, or name another.")
    weights = column.to_numpy(dtype=float, na_value=0.0)
    faulty = np.count_nonzero(used & ((weights < 0) | np.isinf(weights)))
    if faulty:
        raise DataError(
            f"The weights {label!r} are negative or infinite in {faulty:,} rows. Correct them; 0 leaves a row out."
        )
    if not weights[used].any():
        raise DataError(f"The weights {label!r} are 0 in every row of the analysis. Give some rows a positive weight.")
    return weights


def _weighted(arrays: Arrays, weights: Floats) -> Arrays:
    """The rows of positive weight. The weights' unit changes no result, and a mean of 1 suits the fitters."""
    counted = weights > 0
    return replace(arrays.take(counted), weights=weights[counted] / weights[counted].mean())


def coefficient_influence(fitter: Fitter, arrays: Arrays, design: SurveyDesign, used: Mask, values: Floats) -> Floats:
    """What each used row adds to the estimates (n, k), to first order: its weighted score over the information."""
    weights = design.weights[used]
    scores = fitter.scores(_weighted(arrays, weights), values)
    # A dispersion on its boundary has no variance, and is held fixed.
    free = np.flatnonzero(~np.isnan(scores.bread.diagonal()))
    influence = np.full((len(weights), len(values)), np.nan)
    influence[:, free] = 0.0
    influence[np.ix_(weights > 0, free)] = scores.contributions[:, free] @ scores.bread[np.ix_(free, free)]
    return influence


def fit_survey(fitter: Fitter, arrays: Arrays, survey: SurveyColumns, columns: Columns, used: Mask) -> Estimates:
    """One table's weighted fit, with the covariance and degrees of freedom of R's svyglm, svycoxph and svyolr."""
    design = SurveyDesign.read(survey, columns, used)
    n_terms = arrays.x.shape[1]
    # An intercept is free. R counts none for an ordinal model, whose design has none, but one for Cox.
    df = design.df(used) - n_terms + (fitter.name != "ordinal")
    if df < 1:
        raise DataError(
            f"The design ({listing(survey.labels)}) has {design.df(used)} degrees of freedom, its clusters less its "
            f"strata. That is too few for {n_terms} terms; use fewer."
        )
    weighted = _weighted(arrays, design.weights[used])
    if len(weighted.x) < len(arrays.x):
        unweighted = [level for code, level in enumerate(fitter.levels) if code not in weighted.y]
        if unweighted:
            raise DataError(
                f"The weights {survey.weights!r} are 0 in every row of the outcome's level {listing(unweighted)}. "
                "Merge that level with another."
            )
        fitter.check(weighted)
    found = fitter.fit(weighted)
    influence = coefficient_influence(fitter, arrays, design, used, found.values)
    return replace(found, covariance=design.covariance_of_totals(influence, used), df=df)
