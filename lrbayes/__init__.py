"""Bayesian low-rank and mixture models for tables with missing cells.

The names in ``__all__`` are the public interface. Modules whose names start with an underscore are not.
"""

import importlib
from typing import TYPE_CHECKING

from lrbayes._core.version import __version__ as __version__

# Names load on first use, so that importing the package costs nothing.
_HOMES = {
    "_api.compare": ["compare"],
    "_api.fit": ["Fit"],
    "_api.fitting": ["fit"],
    "_api.imputations": ["Imputations"],
    "_api.impute": ["impute"],
    "_api.load": ["load"],
    "_api.sensitivity": ["Sensitivity", "sensitivity"],
    "_api.table_summaries": ["SurvivalCurves"],
    "_api.trial": ["Trial"],
    "_checks.amputation": ["ampute"],
    "_checks.mcar": ["MCARTest", "mcar_test"],
    "_checks.overimputation": ["Overimputation"],
    "_clustering.consensus": ["Consensus"],
    "_core.errors": ["ConvergenceWarning", "DataError", "DataWarning", "ModelError"],
    "_data.detect": ["detect_columns"],
    "_data.kinds": [
        "Binary",
        "Bounded",
        "Censored",
        "Continuous",
        "Count",
        "Derived",
        "Empirical",
        "Interval",
        "Nominal",
        "Ordinal",
        "Positive",
    ],
    "_data.patterns": ["patterns"],
    "_io.reading": ["read_table"],
    "_models.factor_models": ["FactorAnalysis", "GPCCA", "MultivariateNormal", "PCCA", "PPCA"],
    "_models.groups": ["Groups"],
    "_models.mechanisms": ["ClusterMasking", "Normal", "SelfMasking"],
    "_models.mixtures": ["DPMixture", "GaussianMixture"],
    "_models.outcome": ["Outcome"],
    "_models.specs": ["Model"],
    "_pooling": ["JointTest", "Pooled", "StackedPosterior", "pool"],
    "_pooling.table_one": ["TableOne"],
    "_posterior.diagnostics": ["Diagnostics"],
    "_priors": ["Priors"],
}
_MODULES = ["classical", "datasets", "plots", "pymc", "sklearn"]
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

# Type checkers and editors read the same names here. They do not see `__getattr__`, so they notice a misspelt one.
if TYPE_CHECKING:
    from lrbayes import classical as classical
    from lrbayes import datasets as datasets
    from lrbayes import plots as plots
    from lrbayes import pymc as pymc
    from lrbayes import sklearn as sklearn
    from lrbayes._api.compare import compare as compare
    from lrbayes._api.fit import Fit as Fit
    from lrbayes._api.fitting import fit as fit
    from lrbayes._api.imputations import Imputations as Imputations
    from lrbayes._api.impute import impute as impute
    from lrbayes._api.load import load as load
    from lrbayes._api.sensitivity import Sensitivity as Sensitivity
    from lrbayes._api.sensitivity import sensitivity as sensitivity
    from lrbayes._api.table_summaries import SurvivalCurves as SurvivalCurves
    from lrbayes._api.trial import Trial as Trial
    from lrbayes._checks.amputation import ampute as ampute
    from lrbayes._checks.mcar import MCARTest as MCARTest
    from lrbayes._checks.mcar import mcar_test as mcar_test
    from lrbayes._checks.overimputation import Overimputation as Overimputation
    from lrbayes._clustering.consensus import Consensus as Consensus
    from lrbayes._core.errors import ConvergenceWarning as ConvergenceWarning
    from lrbayes._core.errors import DataError as DataError
    from lrbayes._core.errors import DataWarning as DataWarning
    from lrbayes._core.errors import ModelError as ModelError
    from lrbayes._data.detect import detect_columns as detect_columns
    from lrbayes._data.kinds import Binary as Binary
    from lrbayes._data.kinds import Bounded as Bounded
    from lrbayes._data.kinds import Censored as Censored
    from lrbayes._data.kinds import Continuous as Continuous
    from lrbayes._data.kinds import Count as Count
    from lrbayes._data.kinds import Derived as Derived
    from lrbayes._data.kinds import Empirical as Empirical
    from lrbayes._data.kinds import Interval as Interval
    from lrbayes._data.kinds import Nominal as Nominal
    from lrbayes._data.kinds import Ordinal as Ordinal
    from lrbayes._data.kinds import Positive as Positive
    from lrbayes._data.patterns import patterns as patterns
    from lrbayes._io.reading import read_table as read_table
    from lrbayes._models.factor_models import GPCCA as GPCCA
    from lrbayes._models.factor_models import PCCA as PCCA
    from lrbayes._models.factor_models import PPCA as PPCA
    from lrbayes._models.factor_models import FactorAnalysis as FactorAnalysis
    from lrbayes._models.factor_models import MultivariateNormal as MultivariateNormal
    from lrbayes._models.groups import Groups as Groups
    from lrbayes._models.mechanisms import ClusterMasking as ClusterMasking
    from lrbayes._models.mechanisms import Normal as Normal
    from lrbayes._models.mechanisms import SelfMasking as SelfMasking
    from lrbayes._models.mixtures import DPMixture as DPMixture
    from lrbayes._models.mixtures import GaussianMixture as GaussianMixture
    from lrbayes._models.outcome import Outcome as Outcome
    from lrbayes._models.specs import Model as Model
    from lrbayes._pooling import JointTest as JointTest
    from lrbayes._pooling import Pooled as Pooled
    from lrbayes._pooling import StackedPosterior as StackedPosterior
    from lrbayes._pooling import pool as pool
    from lrbayes._pooling.table_one import TableOne as TableOne
    from lrbayes._posterior.diagnostics import Diagnostics as Diagnostics
    from lrbayes._priors import Priors as Priors
else:
    __all__ = sorted([*_HOME_OF, *_MODULES])

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _HOME_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = importlib.import_module(f"{__name__}.{_HOME_OF[name]}")
        globals()[name] = getattr(home, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
