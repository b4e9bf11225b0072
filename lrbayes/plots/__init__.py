"""Plots. Each takes matplotlib axes as ``ax=``, or makes its own, and returns them."""

from lrbayes.plots._cells import intervals, scatter
from lrbayes.plots._checks import overimputation, predictive_check
from lrbayes.plots._coefficients import coefficients
from lrbayes.plots._distributions import distributions
from lrbayes.plots._estimates import comparison, sensitivity
from lrbayes.plots._factor_roles import top_features, variance_explained
from lrbayes.plots._factors import loadings
from lrbayes.plots._forest import pooled
from lrbayes.plots._pattern import pattern
from lrbayes.plots._scores import scores
from lrbayes.plots._series import series
from lrbayes.plots._survival import survival
from lrbayes.plots._traces import traces
from lrbayes.plots._trial_means import trial_means

__all__ = [
    "coefficients", "comparison", "distributions", "intervals", "loadings", "overimputation", "pattern", "pooled",
    "predictive_check", "scatter", "scores", "sensitivity", "series", "survival", "top_features", "traces",
    "trial_means", "variance_explained",
]  # fmt: skip
