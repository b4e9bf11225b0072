"""The methods that reviewers know, for comparison. They share the library's table handling and nothing else."""

from lrbayes.classical._cca import CCA, cca
from lrbayes.classical._clustering import Clustering, fuzzy_cmeans, kpod
from lrbayes.classical._components import ComponentRegression, pcr, pls
from lrbayes.classical._entry import METHODS, MULTIPLE_METHODS, impute, multiple_impute
from lrbayes.classical._moments import Moments, moments

__all__ = [
    "CCA",
    "METHODS",
    "MULTIPLE_METHODS",
    "Clustering",
    "ComponentRegression",
    "Moments",
    "cca",
    "fuzzy_cmeans",
    "impute",
    "kpod",
    "moments",
    "multiple_impute",
    "pcr",
    "pls",
]
