"""Every call that differs between ArviZ 0 (`InferenceData`) and ArviZ 1 (`DataTree`)."""

import warnings
from importlib.metadata import version
from typing import Any, TypeAlias

Container: TypeAlias = Any
"""The installed ArviZ's container of datasets."""

Group: TypeAlias = Any
"""One of a container's groups, as an xarray dataset."""


def container(groups: dict[str, Group]) -> Container:
    """The installed ArviZ's container of the given datasets."""
    if not version("arviz").startswith("0."):
        import xarray as xr

        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz as az
    return az.InferenceData(**groups)


def _as_dataset(group: Group) -> Group | None:
    """A dataset or a tree's node as a dataset; None for anything else."""
    if not hasattr(group, "data_vars"):
        return None
    return group.to_dataset() if hasattr(group, "children") else group


def group_of(result: Container, name: str) -> Group | None:
    """A group of either container, or None."""
    return _as_dataset(getattr(result, name, None))


def posterior_of(result: Container) -> Group | None:
    """The posterior of either container, or the result itself if it is a dataset of draws; or else None."""
    if hasattr(result, "data_vars") and "draw" in result.dims:
        return _as_dataset(result)
    return group_of(result, "posterior")
