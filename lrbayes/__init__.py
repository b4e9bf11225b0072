"""Bayesian low-rank and mixture models for tables with missing cells.

The names in ``__all__`` are the public interface. Modules whose names start with an underscore are not.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that importing the package costs nothing.
_HOMES = {
    "_core.errors": ["ConvergenceWarning", "DataError", "DataWarning", "ModelError"],
    "_fitting": ["fit"],
    "analysis._automatic": ["impute"],
    "analysis._checks": ["Overimputation"],
    "_clustering.consensus": ["Consensus"],
    "analysis._holdout": ["compare"],
    "analysis._mcar": ["MCARTest", "mcar_test"],
    "analysis._sensitivity": ["Sensitivity", "sensitivity"],
    "_checks.amputation": ["ampute"],
    "_data.patterns": ["patterns"],
    "analysis._imputations": ["Imputations"],
    "_pooling": ["JointTest", "Pooled", "StackedPosterior", "pool"],
    "_data.detect": ["detect_columns"],
    "_data.kinds": ["Binary", "Bounded", "Censored", "Continuous", "Count", "Nominal", "Ordinal", "Positive"],
    "_models.mechanisms": ["ClusterMasking", "Normal", "SelfMasking"],
    "_priors": ["Priors"],
    "_models.specs": [
        "DPMixture", "FactorAnalysis", "GaussianMixture", "GPCCA", "Model", "MultivariateNormal", "PCCA", "PPCA",
    ],
    "_io.reading": ["read_table"],
    "_storage.netcdf": ["load"],
    "results._diagnostics": ["Diagnostics"],
    "results._fit": ["Fit"],
}  # fmt: skip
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
