"""The saved-fit format, which docs/saving.md describes.

The names in `_RECORDS`, their fields, and the parameters' names are all part of it. To change one, raise
FORMAT, migrate the older manifest in `load`, and add a file of the new format to the tests.
"""

import json
import operator
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lrbayes import __version__, _priors
from lrbayes._core.arguments import check_path
from lrbayes._core.errors import DataError
from lrbayes._core.files import replacing
from lrbayes._data import codecs as _codecs
from lrbayes._data import encoding as _encoding
from lrbayes._data import kinds as _kinds
from lrbayes._data import scale as _scale
from lrbayes._data.containers import BlocksTable, Table, as_table
from lrbayes._data.dtypes import dtypes_for_declared_levels
from lrbayes._models import mechanisms as _mechanisms
from lrbayes._models import specs as _specs
from lrbayes._storage.chunks import read_variable
from lrbayes._storage.comparison import first_difference
from lrbayes._storage.seal import check_seal, damaged, seal
from lrbayes._storage.values import Packer
from lrbayes.models import _design, _layout
from lrbayes.results._diagnostics import Diagnostics
from lrbayes.results._fit import Fit
from lrbayes.results._posterior import Posterior, Subject

if TYPE_CHECKING:
    import h5netcdf
    import h5py

FORMAT = 1

_RECORDS: dict[str, type] = {
    "PPCA": _specs.PPCA, "FactorAnalysis": _specs.FactorAnalysis, "PCCA": _specs.PCCA, "GPCCA": _specs.GPCCA,
    "MultivariateNormal": _specs.MultivariateNormal, "GaussianMixture": _specs.GaussianMixture,
    "DPMixture": _specs.DPMixture, "Priors": _priors.Priors, "Normal": _mechanisms.Normal,
    "SelfMasking": _mechanisms.SelfMasking, "ClusterMasking": _mechanisms.ClusterMasking,
    "Continuous": _kinds.Continuous, "Positive": _kinds.Positive, "Bounded": _kinds.Bounded, "Count": _kinds.Count,
    "Binary": _kinds.Binary, "Ordinal": _kinds.Ordinal, "Nominal": _kinds.Nominal, "Censored": _kinds.Censored,
    "scale": _scale.Scale, "numbers": _codecs.Numbers, "levels": _codecs.Levels, "constant": _codecs.Constant,
    "encoding": _encoding.Encoding, "layout": _layout.Layout, "bounded": _layout.Bounded,
    "self_mask": _layout.SelfMask, "rate_group": _design.RateGroup, "design": _design.Design,
    "diagnostics": Diagnostics,
}  # fmt: skip

_FOREIGN = "is not a saved lrbayes fit; lb.load reads only what Fit.save wrote."


def _native(table: Table) -> object:
    """The table in the container that it came in."""
    if isinstance(table, BlocksTable):
        return {name: _native(part) for name, part in table.parts.items()}
    return table.restore(table.frame, [])


def _write_variable(group: "h5netcdf.Group", name: str, values: np.ndarray, leading: tuple[str, ...] = ()) -> None:
    """Add a variable whose first dimensions are `leading`, and whose others are its own."""
    dims = (*leading, *(f"{name}_dim_{axis}" for axis in range(values.ndim - len(leading))))
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    group.create_variable(name, dims, data=values, fletcher32=True)


def _write(fit: Fit, path: Path) -> None:
    """Write the file, and seal it."""
    import h5netcdf

    posterior = fit._posterior
    contents = {
        "design": posterior.design,
        "seed": posterior.seed,
        "method": fit.method,
        "diagnostics": fit.diagnostics,
        "schedule": fit._schedule,
        "data": _native(fit._subject.table),
        "void": fit._subject.void,
        # To netCDF, a dimension of length zero means an unlimited one.
        "empty_draws": {name: value for name, value in posterior.draws.items() if not value.size},
    }
    packer = Packer(_RECORDS)
    manifest = json.dumps({name: packer.pack(value) for name, value in contents.items()}).encode()
    with h5netcdf.File(path, "w") as file:
        file.attrs["lrbayes_format"] = FORMAT
        file.attrs["lrbayes_version"] = __version__
        file.attrs["lrbayes_sealed"] = 1
        _write_variable(file, "manifest", np.frombuffer(manifest, np.uint8))
        _write_variable(file, "arrays", np.frombuffer(packer.blob + b"\0", np.uint8))
        group = file.create_group("draws")
        for name, values in posterior.draws.items():
            if values.size:
                _write_variable(group, name, values, ("chain", "draw"))
    seal(path)


def _verify(fit: Fit, draft: Path) -> None:
    """Refuse a draft that would not load as the fit that it was written from."""
    remedy = "Convert it to a plain dtype, such as text or times in a named zone, and fit again."
    try:
        loaded = _read(draft, check_seal(draft))
    except Exception as error:
        raise DataError(
            f"The fit was not saved, because part of its table would not load again ({error}). {remedy}"
        ) from error
    changed = first_difference(fit._subject.table.frame, loaded._subject.table.frame)
    if changed is not None:
        raise DataError(f"The fit was not saved, because {changed} would not load unchanged. {remedy}")


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a draft, which takes the place of `path` once it has been read back."""
    check_path("path", path)
    with replacing(path) as draft:
        _write(fit, draft)
        _verify(fit, draft)


def _check_attributes(file: "h5py.File", path: Path, sealed: bool) -> None:
    """Refuse a file that is not ours, is too new, or has lost its seal."""
    if "lrbayes_format" not in file.attrs:
        raise DataError(f"{path} {_FOREIGN}")
    found = np.asarray(file.attrs["lrbayes_format"]).item()
    if found > FORMAT:
        raise DataError(
            f"{path} has format {found}, from a newer lrbayes ({file.attrs.get('lrbayes_version')}). "
            f"This one ({__version__}) reads up to format {FORMAT}; upgrade it."
        )
    if "lrbayes_sealed" in file.attrs and not sealed:
        raise damaged(path, "the digest at its end is missing")


def _read(path: Path, sealed: bool) -> Fit:
    """The fit in a file whose seal, if it has one, has been checked."""
    # h5netcdf would also follow the references to dimensions, which have no checksum and are not needed.
    import h5py

    read = operator.itemgetter(...) if sealed else read_variable
    with h5py.File(path, "r") as file:
        _check_attributes(file, path, sealed)
        packer = Packer(_RECORDS, read(file["arrays"]).tobytes())
        manifest = json.loads(read(file["manifest"]).tobytes())
        variables = {name: file["draws"][name] for name in file["draws"]}
        draws = {name: read(variable) for name, variable in variables.items() if not variable.is_scale}
    contents: dict[str, Any] = {name: packer.unpack(value) for name, value in manifest.items()}
    posterior = Posterior(contents["design"], draws | contents["empty_draws"], contents["seed"])
    table = as_table(contents["data"])
    table.wider = dtypes_for_declared_levels(posterior.encoding, table.frame)
    subject = Subject(table, contents["void"])
    return Fit(posterior, subject, contents["method"], contents["diagnostics"], contents["schedule"])


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one. No code in the file is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Fit
        With the same draws, and so the same imputations.

    Examples
    --------
    >>> fit.save("airquality.nc")
    >>> lb.load("airquality.nc").model
    PPCA(rank=2)
    """
    check_path("path", path)
    path = Path(path).expanduser()
    sealed = check_seal(path)
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            raise DataError(f"{path} {_FOREIGN}")
    try:
        return _read(path, sealed)
    except DataError:
        raise
    except ImportError as error:
        raise DataError(f"The table in {path} needs the package {error.name}; install it.") from error
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError) as error:
        if sealed:
            raise DataError(
                f"{path} is whole, but its table cannot be built here ({error}). Upgrade lrbayes and pandas."
            ) from error
        raise damaged(path, error) from error
