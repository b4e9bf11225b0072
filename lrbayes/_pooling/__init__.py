"""Running an analysis on completed tables, and combining its results. Nothing here knows how they were imputed."""

from lrbayes._pooling.analyses import Analysis, as_analysis, learned_on, pool_analysis, stack_posteriors
from lrbayes._pooling.compatibility import Imputer
from lrbayes._pooling.joint_tests import JointTest
from lrbayes._pooling.pooled import Pooled, pool
from lrbayes._pooling.stacking import StackedPosterior

__all__ = [
    "Analysis",
    "Imputer",
    "JointTest",
    "Pooled",
    "StackedPosterior",
    "as_analysis",
    "learned_on",
    "pool",
    "pool_analysis",
    "stack_posteriors",
]
