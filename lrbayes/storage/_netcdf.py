"""The saved-fit format, which docs/saving.md describes.

The names in `_RECORDS`, their fields, and the parameters' names are all part of it. To change one, raise
FORMAT, migrate the older manifest in `load`, and add a file of the new format to the tests.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from lrbayes import __version__
from lrbayes._errors import DataError
from lrbayes._files import replacing
from lrbayes.data import _codecs, _encoding, _kinds, _scale
from lrbayes.data._containers import BlocksTable, Table, as_table
from lrbayes.models import _design, _layout, _mechanisms, _priors, _specs
from lrbayes.results._diagnostics import Diagnostics
from lrbayes.results._fit import Fit
from lrbayes.results._posterior import Posterior, Subject
from lrbayes.storage._values import Packer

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


def _native(table: Table) -> Any:
    if isinstance(table, BlocksTable):
        return {name: _native(part) for name, part in table.parts.items()}
    return table.restore(table.frame, [])


def _write(group: Any, name: str, values: Any, leading: tuple[str, ...] = ()) -> None:
    dims = (*leading, *(f"{name}_dim_{axis}" for axis in range(values.ndim - len(leading))))
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    # The checksum turns a damaged file into an error rather than into wrong numbers.
    group.create_variable(name, dims, data=values, fletcher32=True)


def save(fit: Fit, path: Any) -> None:
    import h5netcdf

    posterior, packer = fit._posterior, Packer(_RECORDS)
    contents = {
        "design": posterior.design, "seed": posterior.seed, "method": fit.method, "diagnostics": fit.diagnostics,
        "schedule": fit._schedule, "data": _native(fit._subject.table), "void": fit._subject.void,
        # To netCDF, a dimension of length zero means an unlimited one.
        "empty_draws": {name: value for name, value in posterior.draws.items() if not value.size},
    }  # fmt: skip
    manifest = json.dumps({name: packer.pack(value) for name, value in contents.items()}).encode()
    with replacing(path) as draft, h5netcdf.File(draft, "w") as file:
        file.attrs["lrbayes_format"], file.attrs["lrbayes_version"] = FORMAT, __version__
        _write(file, "manifest", np.frombuffer(manifest, np.uint8))
        _write(file, "arrays", np.frombuffer(packer.blob + b"\0", np.uint8))
        group = file.create_group("draws")
        for name, values in posterior.draws.items():
            if values.size:
                _write(group, name, values, ("chain", "draw"))


def _read(path: Path) -> Fit:
    import h5netcdf

    with h5netcdf.File(path, "r") as file:
        if "lrbayes_format" not in file.attrs:
            raise DataError(f"{path} is not a saved lrbayes fit; lb.load reads only what Fit.save wrote.")
        if (found := int(file.attrs["lrbayes_format"])) > FORMAT:
            raise DataError(
                f"{path} has format {found}, from a newer lrbayes ({file.attrs.get('lrbayes_version')}). "
                f"This one ({__version__}) reads up to format {FORMAT}; upgrade it."
            )
        packer, manifest = Packer(_RECORDS, file["arrays"][:]), json.loads(file["manifest"][:].tobytes())
        draws = {name: variable[...] for name, variable in file["draws"].variables.items()}
    own = {name: packer.unpack(value) for name, value in manifest.items()}
    posterior = Posterior(own["design"], draws | own["empty_draws"], own["seed"])
    return Fit(
        posterior, Subject(as_table(own["data"]), own["void"]), own["method"], own["diagnostics"], own["schedule"]
    )


def load(path: Any) -> Fit:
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
    path = Path(path).expanduser()
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            raise DataError(f"{path} is not a saved lrbayes fit; lb.load reads only what Fit.save wrote.")
    try:
        return _read(path)
    except DataError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, IndexError) as error:
        raise DataError(f"{path} is truncated or damaged ({error}). Copy it again, or refit.") from error
