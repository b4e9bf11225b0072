"""Plots. Each takes matplotlib axes as ``ax=``, or makes its own, and returns them."""

from lrbayes.plots._cells import distributions, intervals, overimputation, pattern, scatter
from lrbayes.plots._estimates import comparison, pooled, sensitivity
from lrbayes.plots._posterior import loadings, predictive_check, scores, traces

__all__ = [
    "comparison", "distributions", "intervals", "loadings", "overimputation", "pattern", "pooled",
    "predictive_check", "scatter", "scores", "sensitivity", "traces",
]  # fmt: skip
