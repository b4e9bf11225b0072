"""The scikit-learn transformer."""

import numpy as np
import pytest
from helpers import correlated, holed, mixed_table
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import lrbayes as lb


@pytest.mark.filterwarnings("ignore::lrbayes.DataWarning", "ignore::lrbayes.ConvergenceWarning")
@parametrize_with_checks([lb.sklearn.Imputer()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_transform_learns_nothing_from_its_rows():
    data = holed(correlated(120))
    imputer, test = lb.sklearn.Imputer(lb.PPCA(2), random_state=0).fit(data[:80]), data[80:]
    among_outliers = imputer.transform(test.mul([1] * 10 + [100] * 30, axis=0))
    np.testing.assert_allclose(among_outliers[:10], imputer.transform(test[:10]))


@pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning")
def test_set_output_keeps_labels_and_categories():
    data = holed(mixed_table(60))[["x", "pain"]].set_axis(range(100, 160))
    filled = lb.sklearn.Imputer(draws=20, random_state=0).set_output(transform="pandas").fit_transform(data)
    assert filled.notna().all(axis=None) and filled.mask(data.isna()).equals(data)


def test_a_pipeline_beats_filling_with_means():
    from sklearn.impute import SimpleImputer

    complete = correlated(300, 8, rank=3)
    x, y = holed(complete, 0.3), complete["a"] / complete["a"].std()
    ours, means = (
        cross_val_score(make_pipeline(imputer, LinearRegression()), x, y).mean()
        for imputer in (lb.sklearn.Imputer(), SimpleImputer())
    )
    assert ours > means
