"""Incomplete predictors in your own PyMC model: `completed` adds the table, and `sample` draws it by Gibbs."""

from lrbayes.pymc._completing import completed
from lrbayes.pymc._sampling import sample
from lrbayes.pymc._table import CompletedTable

__all__ = ["CompletedTable", "completed", "sample"]
