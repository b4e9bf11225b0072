"""AnnData and MuData give what the same numbers give as frames, in their own slots and in a copy."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from hypothesis import given, settings
from hypothesis import strategies as st
from mudata import MuData
from scipy import sparse

import lrbayes as lb
from lrbayes._data.containers import as_table

pytestmark = pytest.mark.filterwarnings("ignore:::mudata", "ignore::lrbayes.ConvergenceWarning")

SAMPLES = pd.Index([f"s{at}" for at in range(60)])
OBS = pd.DataFrame({"batch": pd.Categorical(["a", "b"] * 30), "site": np.arange(60) // 6, "note": SAMPLES}, SAMPLES)


def blocks():
    """Two blocks that share the feature name g0. The second lacks ten samples, and has another order."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 9)) + 0.4 * rng.normal(size=(60, 9))
    values[1::2] += 3
    values[rng.random(values.shape) < 0.05] = np.nan
    values[0, 0] = 0
    rna = pd.DataFrame(values[:, :5], SAMPLES, [f"g{at}" for at in range(5)])
    protein = pd.DataFrame(values[:, 5:], SAMPLES, ["g0", "p1", "p2", "p3"])
    return {"rna": rna, "protein": protein.iloc[:9:-1]}


def annotated(frame, form=np.array):
    return AnnData(form(frame.to_numpy()), OBS.loc[frame.index].copy(), pd.DataFrame(index=frame.columns))


def multimodal(frames, form=np.array):
    return MuData({name: annotated(frame, form) for name, frame in frames.items()})


def fitted(data, model=None):
    return lb.fit(model or lb.FactorAnalysis(2), data, method="map", random_seed=1)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_array])
def test_anndata_is_completed_in_a_layer_of_a_copy(form):
    frame = blocks()["rna"]
    data = annotated(frame, form)
    result = fitted(data).impute()
    np.testing.assert_allclose(result.layers["imputed"], fitted(frame).impute())
    assert result.layers["imputed"][0, 0] == 0
    assert type(result.X) is type(data.X)
    np.testing.assert_array_equal(result.to_df(), frame)
    pd.testing.assert_frame_equal(result.obs, OBS)
    assert "imputed" not in data.layers


def test_stored_and_implicit_zeros_are_values():
    matrix = sparse.csr_matrix(([0.0, np.nan, 2.0], ([0, 0, 1], [0, 1, 1])), (2, 2))
    assert matrix.nnz == 3
    np.testing.assert_array_equal(as_table(AnnData(matrix)).frame, [[0, np.nan], [0, 2]])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 7), min_size=1, unique=True), st.lists(st.integers(0, 7), min_size=1, unique=True))
def test_modalities_are_joined_by_name(first, second):
    frames = {}
    for name, rows in {"a": first, "b": second}.items():
        frames[name] = pd.DataFrame({"x": rows}, SAMPLES[rows])
    table = as_table(multimodal(frames, sparse.csr_matrix))
    result = table.restore(table.frame, [])
    for name, frame in frames.items():
        expected = frame.reindex(result.obs_names)
        np.testing.assert_array_equal(result[name].to_df(), expected)
        np.testing.assert_array_equal(result[name].layers["imputed"], expected)


def test_annotate_fills_the_slots_and_keeps_the_users():
    frames = blocks()
    data = multimodal(frames, sparse.csr_matrix)
    protein = data["protein"]
    protein.layers["counts"] = np.arange(200).reshape(50, 4)
    protein.obsm["place"] = np.arange(100.0).reshape(50, 2)
    protein.obsp["near"] = sparse.csr_matrix(np.arange(2500.0).reshape(50, 50))
    protein.raw = protein.copy()
    data.obs["age"] = np.arange(60)
    data.var["number"] = np.arange(9)
    data.obsm["X_umap"] = np.arange(120.0).reshape(60, 2)
    data.uns["study"] = {"name": "ours"}
    result = fitted(data).annotate()
    plain = fitted(frames)

    np.testing.assert_allclose(result.obsm["X_lrbayes"], plain.scores()[0, 0])
    np.testing.assert_allclose(result.varm["LFs"], plain.loadings()[0, 0])
    np.testing.assert_allclose(result["protein"].varm["LFs"], plain.loadings()[0, 0, 5:])
    pd.testing.assert_frame_equal(result.uns["lrbayes"]["variance_explained"], plain.variance_explained())
    np.testing.assert_allclose(result["protein"].layers["imputed"], plain.impute()["protein"])

    kept = result["protein"][protein.obs_names]
    np.testing.assert_array_equal(kept.layers["counts"], protein.layers["counts"])
    np.testing.assert_array_equal(kept.obsm["place"], protein.obsm["place"])
    np.testing.assert_array_equal(kept.obsp["near"].toarray(), protein.obsp["near"].toarray())
    np.testing.assert_array_equal(kept.raw.X.toarray(), protein.X.toarray())
    np.testing.assert_array_equal(result.obsm["X_umap"], data.obsm["X_umap"])
    assert result.obs["age"].tolist() == list(range(60))
    assert result.var["number"].tolist() == list(range(9))
    assert result.uns["study"] == {"name": "ours"}
    assert protein.n_obs == 50 and "X_lrbayes" not in data.obsm and "lrbayes" not in data.uns


def test_new_rows_may_lack_a_modality():
    frames = blocks()
    new = frames["rna"].iloc[:7]
    empty = pd.DataFrame(np.nan, new.index, frames["protein"].columns)
    plain = fitted(frames)
    expected = plain.impute({"rna": new, "protein": empty})["protein"]
    pd.testing.assert_frame_equal(plain.impute({"rna": new})["protein"], expected)
    for fit in (plain, fitted(multimodal(frames))):
        result = fit.annotate(multimodal({"rna": new}))
        np.testing.assert_allclose(result["protein"].layers["imputed"], expected)
        assert result.varm["LFs"].shape == (9, 2)
    with pytest.raises(lb.DataError, match="lacks"):
        plain.impute({"rna": new, "Protein": empty})


@pytest.mark.parametrize("is_multimodal", [False, True])
def test_named_obs_columns_take_part_also_after_loading(is_multimodal, tmp_path):
    frames = blocks()
    data = multimodal(frames) if is_multimodal else annotated(frames["rna"])
    same = {**frames, "design": OBS[["batch"]]} if is_multimodal else frames["rna"].join(OBS["batch"])
    model = lb.FactorAnalysis(2, covariates="batch")
    fit = fitted(data, model)
    pd.testing.assert_frame_equal(fit.coefficients(), fitted(same, model).coefficients())
    fit.save(tmp_path / "fit.nc")
    loaded = lb.load(tmp_path / "fit.nc")
    assert isinstance(loaded.impute(), dict if is_multimodal else pd.DataFrame)
    np.testing.assert_allclose(loaded.annotate(data).obsm["X_lrbayes"], fit.annotate().obsm["X_lrbayes"])
    with pytest.raises(lb.DataError, match="pass one as data="):
        loaded.annotate()


def test_obs_is_no_block():
    fit = fitted(multimodal(blocks()), lb.GPCCA(rank=1, covariates="batch"))
    assert list(fit.variance_explained()) == ["rna", "protein"]
    new = multimodal({"rna": blocks()["rna"]})
    for part in (new, new["rna"]):
        part.obs = part.obs[[]]
    with pytest.raises(lb.DataError, match="lacks 'batch'"):
        fit.annotate(new)


def test_groups_come_from_obs():
    frame = blocks()["rna"]
    options = {"draws": 10, "tune": 10, "chains": 1, "random_seed": 1}
    fit = lb.fit(lb.MultivariateNormal(groups="site"), annotated(frame), **options)
    plain = lb.fit(lb.MultivariateNormal(groups="site"), frame.join(OBS["site"]), **options)
    pd.testing.assert_frame_equal(fit.variance_components(), plain.variance_components())


def test_impute_gives_mudata_that_pool_and_save(tmp_path):
    imputations = lb.impute(multimodal(blocks()), m=3, covariates="batch", exclude="site", random_seed=1, cores=1)
    first, second = (one["protein"].layers["imputed"] for one in imputations[:2])
    assert np.isfinite(first).all() and (first[:10] != second[:10]).all()
    assert len(imputations.pool("p1 ~ batch + site").table) == 3
    assert imputations.assign(twice=lambda frame: 2 * frame["p1"])[0].obs["twice"].tolist() == list(2 * first[:, 1])
    imputations.save(tmp_path / "imputations.nc")
    np.testing.assert_array_equal(lb.load(tmp_path / "imputations.nc")[0]["protein"], first)


def test_a_frame_that_replaces_the_data_goes_into_x():
    table = as_table(multimodal({"a": pd.DataFrame({"x": [1, 2]}, SAMPLES[:2])}, sparse.csr_matrix))
    result = table.as_data(table.frame.mask(table.frame == 2), ["x"])
    np.testing.assert_array_equal(result["a"].X, [[1], [np.nan]])
    assert "imputed" not in result["a"].layers


def test_bad_objects_get_a_remedy():
    data = multimodal(blocks())
    data["protein"].obs["batch"] = "a"
    with pytest.raises(lb.DataError, match="disagree on 'batch'"):
        fitted(data, lb.PPCA(1, covariates="batch"))
    data["rna"].obs["g1"] = 1.0
    with pytest.raises(lb.DataError, match="'g1' is both a feature"):
        fitted(data, lb.PPCA(1, covariates="g1"))
    data.mod["rna"] = data["rna"][:, :3].copy()
    with pytest.raises(lb.DataError, match=r"\.update\(\)"):
        fitted(data)
    with pytest.warns(UserWarning, match="not unique"):
        data.mod["rna"] = annotated(blocks()["rna"].iloc[[0, 0, 1]])
    with pytest.raises(lb.DataError, match="Modality 'rna' repeats the sample names 's0'"):
        fitted(data)
    with pytest.raises(lb.DataError, match="has no X"):
        fitted(AnnData(obs=OBS))


def test_the_packages_are_not_imported_for_other_tables():
    code = "import sys, lrbayes as lb; lb.Fit; assert not {'anndata', 'mudata'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
