"""Saved fits."""

import json
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import FACTOR_MODELS, MIXTURES, correlated, each, holed, mixed_table, quick

import lrbayes as lb

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning", "ignore::lrbayes.DataWarning")
SAVED = Path(__file__).parents[1] / "saved"


def again(fit, folder):
    fit.save(folder / "fit.nc")
    assert [path.name for path in folder.iterdir()] == ["fit.nc"]
    return lb.load(folder / "fit.nc")


@pytest.mark.parametrize("method", ["gibbs", "bootstrap", "em", "map"])
@each(FACTOR_MODELS | MIXTURES)
def test_every_model_and_method_comes_back_whole(model, method, tmp_path):
    short = {"gibbs": {"draws": 8, "tune": 4}, "bootstrap": {"draws": 3}}.get(method, {})
    short |= {} if method == "gibbs" else {"restarts": 1, "max_iterations": 10}
    fit = quick(model, holed(correlated(40, gap=5)), method, **short)
    loaded = again(fit, tmp_path)
    assert (loaded.model, loaded.method, repr(loaded)) == (model, method, repr(fit))
    assert loaded.intervals().equals(fit.intervals()) and loaded.moments().equals(fit.moments())
    if method in ("gibbs", "bootstrap"):
        assert loaded.imputations(3).to_long().equals(fit.imputations(3).to_long())


def test_kinds_mechanisms_dtypes_and_labels_come_back(tmp_path):
    data = holed(mixed_table(50)).assign(
        day=pd.date_range("2020-01-01", periods=50, tz="Europe/Oslo"),
        code=pd.array([f"{at:03}" for at in range(50)], "string"),
        n=pd.array([*range(49), None], "int32[pyarrow]"),
    )
    data.index = pd.MultiIndex.from_product([["a/b", "c"], range(25)], names=["site", None])
    data = data.rename(columns={"x": 0})
    masks = [lb.SelfMasking("income", lb.Normal(1, 0.5)), lb.ClusterMasking("column")]
    model = lb.PPCA(1, n_clusters=2, columns="auto", missingness=masks, priors={"noise_scale": 0.5})
    fit = quick(model, data, draws=8, tune=4, not_applicable={"rain": data["rain"].isna()})
    loaded = again(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.imputations(2)[1], fit.imputations(2)[1], check_exact=True)
    assert loaded.summary().equals(fit.summary()) and loaded.clusters().equals(fit.clusters())


@pytest.mark.parametrize(
    "wrap",
    [
        pd.DataFrame.to_numpy,
        lambda frame: np.ma.masked_invalid(frame.to_numpy()),
        lambda frame: xr.DataArray(frame, dims=["case", "item"], name="x", attrs={"unit": "m"}),
        pl.from_pandas,
        lambda frame: {"left": frame[["a", "b"]].iloc[3:], "right": frame[["c", "d", "e"]]},
    ],
)
def test_containers_come_back(wrap, tmp_path):
    fit = quick(lb.PPCA(1), wrap(holed(correlated(20))), "map")
    first, second = fit.impute(), again(fit, tmp_path).impute()
    assert type(first) is type(second) and repr(first) == repr(second)


def test_a_fit_of_format_1_opens_whole():
    fit, expected = lb.load(SAVED / "format_1.nc"), json.loads((SAVED / "format_1.json").read_text())
    assert repr(fit.model) == expected["model"]
    np.testing.assert_allclose(fit.summary()["mean"][list(expected["summary"])], list(expected["summary"].values()))
    table = fit.imputations(2)[0]
    np.testing.assert_allclose(table["income"], expected["income"], rtol=1e-6)
    assert list(table["region"]) == expected["region"]


def test_truncated_damaged_foreign_and_newer_files_are_explained(tmp_path):
    path, whole = tmp_path / "fit.nc", (SAVED / "format_1.nc").read_bytes()
    at = whole.index(b'"design"')
    for content, message in [
        (whole[: len(whole) // 2], "truncated or damaged"),
        (whole[:at] + b"'" + whole[at + 1 :], "truncated or damaged"),
        (b"a,b\n1,2\n", "not a saved lrbayes fit"),
        (b"", "not a saved lrbayes fit"),
    ]:
        path.write_bytes(content)
        with pytest.raises(lb.DataError, match=message):
            lb.load(path)
    xr.Dataset({"x": ("row", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(lb.DataError, match="not a saved lrbayes fit"):
        lb.load(path)
    path.write_bytes(whole)
    with h5netcdf.File(path, "a") as file:
        file.attrs["lrbayes_format"] = 99
    with pytest.raises(lb.DataError, match=r"format 99.*upgrade"):
        lb.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    fit, path = quick(lb.PPCA(1), holed(correlated(20)), "map"), tmp_path / "fit.nc"
    path.write_text("old")
    monkeypatch.setattr(h5netcdf.File, "create_group", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_what_would_need_pickle_is_refused_by_name(tmp_path):
    fit = quick(lb.PPCA(1), holed(correlated(20)).assign(thing=[object()] * 20), "map", exclude="thing")
    with pytest.raises(lb.DataError, match=r"'thing'.*pickle"):
        fit.save(tmp_path / "fit.nc")
