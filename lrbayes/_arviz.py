"""Every call that differs between ArviZ 0 (`InferenceData`) and ArviZ 1 (`DataTree`)."""

import warnings
from importlib.metadata import version
from typing import Any


def container(groups: dict[str, Any]) -> Any:
    """The installed ArviZ's container of the given datasets."""
    if not version("arviz").startswith("0."):
        import xarray as xr

        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz as az
    return az.InferenceData(**groups)


def posterior_of(result: Any) -> Any:
    """The posterior dataset of either container, or None."""
    group: Any = (
        result if hasattr(result, "data_vars") and "draw" in result.dims else getattr(result, "posterior", None)
    )
    return group.to_dataset() if hasattr(group, "children") else group
