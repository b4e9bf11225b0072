"""Files of every format open with the results that they were saved with, and the schema allows for change."""

import dataclasses
import json
import lzma
from pathlib import Path

import h5py
import pytest
from helpers import correlated, holed, quick
from saved.cases import CASES, CASES_SINCE_FORMAT_2, contents, results

import lrbayes as lb
from lrbayes._storage import netcdf
from lrbayes._storage.contents import Contents
from lrbayes._storage.schema import FORMAT, SCHEMA
from lrbayes._storage.values import Entry, Packer

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning", "ignore::lrbayes.DataWarning")
SAVED = Path(__file__).parents[1] / "saved"
DATA = holed(correlated(20))


def unpacked(number, name, folder):
    path = folder / "fit.nc"
    path.write_bytes(lzma.decompress((SAVED / f"format_{number}" / f"{name}.nc.xz").read_bytes()))
    return path


def assert_close(found, expected):
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        assert_close(list(found.values()), list(expected.values()))
    elif isinstance(expected, list):
        for one, other in zip(found, expected, strict=True):
            assert_close(one, other)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-8)
    else:
        assert found == expected


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_a_saved_file_gives_its_results_and_can_be_saved_again(number, name, tmp_path):
    path = unpacked(number, name, tmp_path)
    with h5py.File(path) as file:
        assert file.attrs["lrbayes_format"] == number
    expected = json.loads((SAVED / f"format_{number}" / f"{name}.json").read_text())
    fit = lb.load(path)
    assert_close(results(name, fit), expected)
    fit.save(path)
    assert_close(results(name, lb.load(path)), expected)


@pytest.mark.parametrize("name", CASES_SINCE_FORMAT_2)
@pytest.mark.parametrize("number", range(2, FORMAT + 1))
def test_saved_covariates_and_imputations_open_whole(number, name, tmp_path):
    path = unpacked(number, name, tmp_path)
    expected = json.loads((SAVED / f"format_{number}" / f"{name}.json").read_text())
    loaded = lb.load(path)
    assert_close(contents(loaded), expected)
    loaded.save(path)
    assert_close(contents(lb.load(path)), expected)
    fit = loaded.fit if isinstance(loaded, lb.Imputations) else loaded
    assert fit.imputations(2)[1].notna().all(axis=None)


def test_a_saved_empirical_margin_still_gives_observed_values(tmp_path):
    fit = lb.load(unpacked(2, "covariates_and_ranks", tmp_path))
    observed = fit._record.data.frame["a"]
    assert observed.hasnans
    assert fit.imputations(4).to_long()["a"].isin(observed.dropna()).all()


@pytest.mark.parametrize("name", CASES)
def test_the_migration_makes_the_parts_that_a_new_fit_has(name, tmp_path):
    old, new = (lb.load(unpacked(number, name, tmp_path))._record for number in (1, 2))
    assert old.posterior.joint == new.posterior.joint
    assert old.posterior.bound.blocks == new.posterior.bound.blocks
    assert (old.n_rows, old.tune, old.thin, old.n_partitions) == (new.n_rows, new.tune, new.thin, new.n_partitions)
    assert [field is None for field in old.posterior.draws.trace] == [x is None for x in new.posterior.draws.trace]


def test_a_file_of_format_1_that_lost_a_parameter_is_refused(tmp_path):
    path = unpacked(1, "ppca", tmp_path)
    with h5py.File(path, "a") as file:
        del file["draws/noise"]
    with pytest.raises(lb.DataError, match=r"damaged.*noise"):
        lb.load(path)


def test_the_draws_have_the_names_of_the_graphs_variables(tmp_path):
    model = lb.DPMixture(3, "tied", missingness=[lb.SelfMasking("a"), lb.ClusterMasking()])
    quick(model, DATA, draws=2, tune=2).save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        names = {name for name, variable in file["draws"].items() if not variable.is_scale}
        assert file.attrs["lrbayes_contents"] == "fit"
    # The graph has a strength as its excess over the least one.
    assert names - set(model.to_pymc(DATA).named_vars) == {"covariance_strength"}


@pytest.mark.parametrize("entry", SCHEMA.values(), ids=SCHEMA)
def test_the_schema_leaves_out_no_attribute(entry):
    is_dataclass = dataclasses.is_dataclass(entry.kind)
    names = [field.name for field in dataclasses.fields(entry.kind)] if is_dataclass else entry.kind._fields
    assert sorted(entry.attributes.values()) == sorted(names)


def test_an_attribute_can_be_renamed_or_added_without_a_change_to_files():
    before = dataclasses.make_dataclass("Before", ["size"])
    after = dataclasses.make_dataclass("After", ["count", ("shrinkage", float, 0.5)])
    packed = Packer({"part": Entry.of(before, "size")}).pack(before(3))
    later = Packer({"part": Entry.of(after, "shrinkage", size="count")})
    assert later.unpack(packed) == after(3, 0.5)
    assert later.pack(after(3))["fields"] == packed["fields"] | {"shrinkage": 0.5}


@pytest.mark.parametrize(
    ("forget", "name"),
    [
        (lambda patch: patch.delitem(SCHEMA, "factors"), "'factors'"),
        (lambda patch: patch.delitem(SCHEMA["factors"].attributes, "ridge"), "'factors.ridge'"),
        (lambda patch: patch.setattr(netcdf, "KINDS", ()), "'fit'"),
    ],
)
def test_what_a_later_release_added_is_refused_by_name(forget, name, tmp_path, monkeypatch):
    path = unpacked(2, "ppca", tmp_path)
    forget(monkeypatch)
    with pytest.raises(lb.DataError, match=f"holds {name}.*upgrade"):
        lb.load(path)


def test_a_file_has_room_for_several_fits_of_one_table(tmp_path):
    first = quick(lb.PPCA(1), DATA, draws=3, tune=2)
    second = quick(lb.GaussianMixture(2), first._record.data.table, draws=5, tune=2)
    netcdf.save(Contents("fit", [first._record, second._record]), tmp_path / "fits.nc")
    records = netcdf.load(tmp_path / "fits.nc").fits
    assert records[0].data.table is records[1].data.table
    for record, fit in zip(records, (first, second), strict=True):
        assert lb.Fit(record).moments().equals(fit.moments())
