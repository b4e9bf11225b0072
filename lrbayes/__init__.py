"""Bayesian low-rank and mixture models for tables with missing cells.

The names in ``__all__`` are the public interface. Modules whose names start with an underscore are not.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that importing the package costs nothing.
_HOMES = {
    "_api.compare": ["compare"],
    "_api.fit": ["Fit"],
    "_api.fitting": ["fit"],
    "_api.imputations": ["Imputations"],
    "_api.impute": ["impute"],
    "_api.load": ["load"],
    "_api.sensitivity": ["Sensitivity", "sensitivity"],
    "_checks.amputation": ["ampute"],
    "_checks.mcar": ["MCARTest", "mcar_test"],
    "_checks.overimputation": ["Overimputation"],
    "_clustering.consensus": ["Consensus"],
    "_core.errors": ["ConvergenceWarning", "DataError", "DataWarning", "ModelError"],
    "_data.detect": ["detect_columns"],
    "_data.kinds": ["Binary", "Bounded", "Censored", "Continuous", "Count", "Nominal", "Ordinal", "Positive"],
    "_data.patterns": ["patterns"],
    "_io.reading": ["read_table"],
    "_models.factor_models": ["FactorAnalysis", "GPCCA", "MultivariateNormal", "PCCA", "PPCA"],
    "_models.mechanisms": ["ClusterMasking", "Normal", "SelfMasking"],
    "_models.mixtures": ["DPMixture", "GaussianMixture"],
    "_models.specs": ["Model"],
    "_pooling": ["JointTest", "Pooled", "StackedPosterior", "pool"],
    "_posterior.diagnostics": ["Diagnostics"],
    "_priors": ["Priors"],
}
_MODULES = ["classical", "datasets", "plots", "sklearn"]
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
