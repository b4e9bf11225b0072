"""`AnnData` and `MuData` as tables. Neither package is imported until the user passes one of its objects."""

import copy
import warnings
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Indices, Label, Matrix
from lrbayes._data.containers import OBS_BLOCK, BlocksTable, Table, UserTable, on_rows

if TYPE_CHECKING:
    from anndata import AnnData
    from mudata import MuData

LAYER = "imputed"

Aligned: TypeAlias = Any
"""A dense array, a sparse matrix or a frame, with a row for each sample or for each feature."""


def _with_rows(values: Aligned, positions: Indices, index: pd.Index) -> Aligned:
    """A copy with the rows at `positions`, and with holes where one is -1."""
    if isinstance(values, pd.DataFrame):
        return on_rows(values.reset_index(drop=True), pd.Index(positions)).set_axis(index).copy()
    if np.array_equal(positions, np.arange(values.shape[0])):
        return values.copy()
    is_sparse = sparse.issparse(values)
    if (positions < 0).any():
        # An implicit zero would be a value, so a sparse matrix stores its holes. The last row is that of -1.
        dtype = object if values.dtype.kind in "OSU" else np.result_type(values.dtype, np.float32)
        holes = np.full((1, *values.shape[1:]), np.nan, dtype)
        values = sparse.vstack([values, type(values)(holes)], values.format) if is_sparse else np.r_[values, holes]
    return values.tocsr()[positions].asformat(values.format) if is_sparse else values[positions]


def _each_with_rows(slot: Mapping[str, Aligned], positions: Indices, index: pd.Index) -> dict[str, Aligned]:
    """The same for all of a slot such as ``obsm``. Recent versions list X among the layers, as None."""
    return {key: _with_rows(values, positions, index) for key, values in slot.items() if key is not None}


def _each_with_pairs(slot: Mapping[str, Aligned], positions: Indices) -> dict[str, Aligned]:
    """Copies of the square matrices of ``obsp`` or ``varp``. A new row is nobody's neighbour."""
    known = np.flatnonzero(positions >= 0)
    pairs = {}
    for key, values in slot.items():
        ones = np.ones(len(known), values.dtype)
        selection = sparse.csr_matrix((ones, (known, positions[known])), (len(positions), values.shape[0]))
        pairs[key] = selection @ values @ selection.T
    return pairs


def _on_samples(source: "AnnData", samples: pd.Index) -> "AnnData":
    """A copy that has these samples in this order. Those that it lacked are empty in every slot."""
    from anndata import AnnData

    if source.obs_names.equals(samples):
        return source.copy()
    positions = source.obs_names.get_indexer(samples)
    result = AnnData(
        X=_with_rows(source.X, positions, samples),
        obs=_with_rows(source.obs, positions, samples),
        var=source.var.copy(),
        uns=copy.deepcopy(dict(source.uns)),
        obsm=_each_with_rows(source.obsm, positions, samples),
        varm=copy.deepcopy(dict(source.varm)),
        layers=_each_with_rows(source.layers, positions, samples),
        obsp=_each_with_pairs(source.obsp, positions),
        varp=copy.deepcopy(dict(source.varp)),
    )
    raw = source.raw
    if raw is not None:
        values = _with_rows(raw.X, positions, samples)
        result.raw = AnnData(values, var=raw.var.copy(), varm=copy.deepcopy(dict(raw.varm)))
    return result


def _check_names(source: "AnnData", what: str) -> None:
    """Require that a name stands for one sample, or one feature."""
    for axis, noun in (("obs", "sample"), ("var", "feature")):
        names = getattr(source, f"{axis}_names")
        if names.has_duplicates:
            repeated = listing(names[names.duplicated()].unique())
            raise DataError(
                f"{what} repeats the {noun} names {repeated}. Drop or rename the repeats; "
                f".{axis}_names_make_unique() numbers them."
            )


def _features(source: "AnnData", what: str) -> pd.DataFrame:
    """X as a dense frame. Whole numbers and truth values stay what they are, as in any other table."""
    if source.X is None:
        raise DataError(f"{what} has no X. Set X to the layer that is to be modelled.")
    values = source.X.toarray() if sparse.issparse(source.X) else source.X
    if values.dtype.kind not in "fiub":
        raise DataError(
            f"{what} must hold numbers in X, whose dtype is {values.dtype}. Convert it with .astype(float)."
        )
    if values.dtype.kind == "f" or np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    return pd.DataFrame(np.asarray(values), source.obs_names, source.var_names, copy=False)


def _refuse_ambiguous(named: Collection[Label], features: pd.Index) -> None:
    """Refuse a column of ``obs`` that has the name of a feature."""
    both = [label for label in named if label in features]
    if both:
        raise DataError(f"{listing(both)} is both a feature and a column of .obs; rename one of the two.")


def _loadings_of(labels: Collection[Label], loadings: pd.DataFrame) -> Matrix:
    """The loadings (features, factors). As in muon, a feature that was not modelled has zeros."""
    return loadings.reindex(list(labels), fill_value=0.0).to_numpy(copy=True)


class AnnDataTable(Table):
    """The features of X, followed by those columns of ``obs`` that the user has named."""

    has_sample_names = True

    def __init__(self, source: "AnnData", what: str = "The AnnData", samples: pd.Index | None = None) -> None:
        _check_names(source, what)
        self.source = source.to_memory(copy=True) if source.isbacked else source.copy()
        features = _features(self.source, what)
        super().__init__(features if samples is None else on_rows(features, samples))

    @property
    def spare_labels(self) -> list[Label]:
        return list(self.source.obs.columns)

    def including(self, labels: Collection[Label]) -> Table:
        named = [label for label in self.spare_labels if label in labels]
        if not named:
            return self
        _refuse_ambiguous(named, self.source.var_names)
        table = copy.copy(self)
        Table.__init__(table, pd.concat([self.frame, self.source.obs[named]], axis=1))
        return table

    def _matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The features of a frame like ours, in the precision of X."""
        dtype = np.float32 if self.source.X.dtype == np.float32 else np.float64
        return frame.iloc[:, : self.source.n_vars].to_numpy(dtype, copy=True, na_value=np.nan)

    def _with_obs(self, frame: pd.DataFrame) -> "AnnData":
        """A copy with the frame's samples, whose ``obs`` has the frame's columns that are no features."""
        result = _on_samples(self.source, frame.index)
        for label, column in frame.iloc[:, self.source.n_vars :].items():
            result.obs[label] = column
        return result

    def restore(self, frame: pd.DataFrame, changed: Collection[Label]) -> UserTable:
        result = self._with_obs(frame)
        result.layers[LAYER] = self._matrix(frame)
        return result

    def as_data(self, frame: pd.DataFrame, changed: Collection[Label]) -> UserTable:
        result = self._with_obs(frame)
        result.X = None  # or else some versions cast the values to the old dtype, which may have no NaN
        result.X = self._matrix(frame)
        return result

    def add_loadings(self, result: "AnnData", key: str, loadings: pd.DataFrame) -> None:
        """Put the loadings, which are indexed by our labels, into a restored copy."""
        result.varm[key] = _loadings_of(self.source.var_names, loadings)


class _Annotations(NamedTuple):
    """What a MuData holds beside its modalities. The features are in the order of the modalities."""

    obs: pd.DataFrame
    obsm: dict[str, Aligned]
    obsp: dict[str, Aligned]
    var: pd.DataFrame
    varm: dict[str, Aligned]
    varp: dict[str, Aligned]
    uns: dict[str, object]

    @classmethod
    def of(cls, source: "MuData") -> "_Annotations":
        """Copies of them. The masks of the modalities are left out, since MuData makes them anew."""
        own_positions = [np.ravel(source.varmap[name]) for name in source.mod]  # from 1, with 0 for the others
        order = np.concatenate([np.argsort(own)[np.count_nonzero(own == 0) :] for own in own_positions])
        names = source.var_names[order]
        varm = {key: values for key, values in source.varm.items() if key not in source.mod}
        return cls(
            obs=source.obs.copy(),
            obsm={key: values.copy() for key, values in source.obsm.items() if key not in source.mod},
            obsp=copy.deepcopy(dict(source.obsp)),
            var=_with_rows(source.var, order, names),
            varm=_each_with_rows(varm, order, names),
            varp=_each_with_pairs(source.varp, order),
            uns=copy.deepcopy(dict(source.uns)),
        )

    def around(self, modalities: Mapping[Label, "AnnData"]) -> "MuData":
        """A MuData of modalities that each have all the samples. Any further ones come last."""
        from mudata import MuData

        with warnings.catch_warnings():
            # It warns again of repeated feature names, and of its own changing defaults.
            warnings.filterwarnings("ignore", module="mudata|anndata")
            result = MuData(modalities)
        names = result.var_names
        positions = np.arange(len(names))
        positions[len(self.var) :] = -1
        result.obs = self.obs.copy()
        result.obsm.update(copy.deepcopy(self.obsm))
        result.obsp.update(copy.deepcopy(self.obsp))
        result.var = _with_rows(self.var, positions, names)
        result.varm.update(_each_with_rows(self.varm, positions, names))
        result.varp.update(_each_with_pairs(self.varp, positions))
        result.uns.update(copy.deepcopy(self.uns))
        return result


def _check_modalities(source: "MuData") -> None:
    """Require modalities that are different features of the samples which the MuData lists."""
    if source.axis != 0 or not source.mod:
        raise DataError("A MuData must have modalities that share their samples (axis=0); or pass one as an AnnData.")
    samples: set[Label] = set()
    is_current = True
    for name, modality in source.mod.items():
        if hasattr(modality, "mod"):
            raise DataError(f"Modality {name!r} is a MuData itself. Put all the modalities into one MuData.")
        _check_names(modality, f"Modality {name!r}")
        samples.update(modality.obs_names)
        is_current &= name in source.varmap and np.count_nonzero(source.varmap[name]) == modality.n_vars
    if not is_current or samples != set(source.obs_names):
        raise DataError("The modalities have changed since the MuData was put together; call its .update() first.")


class MuDataTable(BlocksTable):
    """A block for each modality, on all the samples; and after them the columns of ``obs`` that are named."""

    def __init__(self, source: "MuData") -> None:
        _check_modalities(source)
        self.annotations = _Annotations.of(source)
        samples = self.annotations.obs.index
        super().__init__({name: AnnDataTable(one, f"Modality {name!r}", samples) for name, one in source.mod.items()})

    @property
    def _modalities(self) -> dict[Label, AnnDataTable]:
        """The parts without that of ``obs``."""
        return {name: part for name, part in self.parts.items() if isinstance(part, AnnDataTable)}

    @property
    def spare_labels(self) -> list[Label]:
        labels = list(self.annotations.obs.columns)
        for part in self._modalities.values():
            labels += part.spare_labels
        return list(dict.fromkeys(labels))

    def _obs_column(self, label: Label) -> pd.Series:
        """A column of the MuData's own ``obs``, or else what its modalities agree on."""
        if label in self.annotations.obs:
            return self.annotations.obs[label]
        columns = [part.source.obs[label] for part in self._modalities.values() if label in part.source.obs]
        stacked = pd.concat([column.dropna() for column in columns])
        counts = stacked.groupby(level=0).nunique()
        if (counts > 1).any():
            raise DataError(
                f"The modalities disagree on {label!r} for the samples {listing(counts.index[counts > 1])}. "
                "Put the column that you mean into the MuData's own .obs."
            )
        return on_rows(stacked[~stacked.index.duplicated()].to_frame(), self.frame.index)[label]

    def including(self, labels: Collection[Label]) -> Table:
        named = [label for label in self.spare_labels if label in labels]
        if not named:
            return self
        for part in self._modalities.values():
            _refuse_ambiguous(named, part.source.var_names)
        return self._with_parts({OBS_BLOCK: pd.DataFrame({label: self._obs_column(label) for label in named})})

    def with_empty_blocks(self, fitted: Mapping[Label, Table]) -> BlocksTable:
        from anndata import AnnData

        samples = self.frame.index
        parts = {}
        for name, part in fitted.items():
            var = part.source.var if isinstance(part, AnnDataTable) else pd.DataFrame(index=part.frame.columns)
            holes = np.full((len(samples), len(var)), np.nan)
            parts[name] = AnnDataTable(AnnData(holes, pd.DataFrame(index=samples), var.copy()))
        return self._with_parts(parts)

    def _together(self, tables: dict[Label, UserTable]) -> "MuData":
        """The MuData of restored blocks. Those that are no modalities go into ``obs``."""
        result = self.annotations.around({name: tables.pop(name) for name in self._modalities})
        for frame in tables.values():
            for label, column in frame.items():
                result.obs[label] = column
        return result

    def restore(self, frame: pd.DataFrame, changed: Collection[Label]) -> UserTable:
        return self._together(super().restore(frame, changed))

    def as_data(self, frame: pd.DataFrame, changed: Collection[Label]) -> UserTable:
        return self._together(super().as_data(frame, changed))

    def add_loadings(self, result: "MuData", key: str, loadings: pd.DataFrame) -> None:
        """Put the loadings, which are indexed by our labels, into a restored copy and into its modalities."""
        for name in self._modalities:
            result.mod[name].varm[key] = _loadings_of(self.labels_of[name], loadings)
        result.varm[key] = np.vstack([result.mod[name].varm[key] for name in self._modalities])
