"""The models of one covariance: a low rank plus noise, or no restriction at all."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import chain

from lrbayes._core.arguments import as_blocks, as_labels, is_label
from lrbayes._core.errors import ModelError, check_choice, check_integer, check_number, listing
from lrbayes._core.types import Label, LabelKey
from lrbayes._models.frozen_map import FrozenMap
from lrbayes._models.specs import LatentBlocks, Model, Sizes, check_rank, repeated
from lrbayes._parts.covariance.factors import Factors
from lrbayes._parts.covariance.sparse import SparseFactors


def _check_sparsity(sparsity: object) -> None:
    if sparsity is not None:
        check_choice("sparsity, unless None,", sparsity, ("blocks", "features"))


def _sparse_factors(sparsity: str, sizes: Sizes, blocks: LatentBlocks) -> SparseFactors:
    """A table without blocks is one."""
    block_of = [0] * sizes["n_columns"]
    for block, columns in enumerate(filter(None, blocks.values())):
        for column in columns:
            block_of[column] = block
    return SparseFactors(block_of=tuple(block_of), sparse_features=sparsity == "features", **sizes)


@dataclass(frozen=True, repr=False)
class MultivariateNormal(Model):
    """One Gaussian with an unrestricted covariance.

    Parameters
    ----------
    missingness, priors, standardize, columns, covariates, outcome, groups
        See `Model`.

    Examples
    --------
    >>> lb.MultivariateNormal()
    MultivariateNormal()
    """

    def _covariance(self, sizes: Sizes, blocks: LatentBlocks) -> Factors:
        every_column = tuple(range(sizes["n_columns"]))
        return Factors(blocks=(every_column,), **sizes)


@dataclass(frozen=True, repr=False)
class FactorAnalysis(Model):
    """Low rank, plus a noise variance for each column.

    Parameters
    ----------
    rank : int or "auto"
        The number of factors, up to the number of columns. "auto" chooses it by held-out prediction.
    n_clusters : int
        Above 1, the scores follow a mixture of clusters of equal shape.
    sparsity : {None, "blocks", "features"}
        With "blocks", spare factors switch off, in each block apart if the data is a dict of tables. "features" also
        makes the loadings sparse. A rank of "auto" is then generous, and takes no search.
    missingness, priors, standardize, columns, covariates, outcome, groups
        See `Model`.

    Examples
    --------
    >>> lb.FactorAnalysis(3)
    FactorAnalysis(rank=3)
    """

    rank: int | str = "auto"
    _: KW_ONLY
    n_clusters: int = 1
    sparsity: str | None = None

    def __post_init__(self) -> None:
        check_rank(self.rank)
        check_integer("n_clusters", self.n_clusters)
        _check_sparsity(self.sparsity)
        super().__post_init__()

    @property
    def _rank(self) -> int | str:
        return self.rank

    @property
    def _n_clusters(self) -> int:
        return self.n_clusters

    def _covariance(self, sizes: Sizes, blocks: LatentBlocks) -> Factors:
        return Factors(**sizes) if self.sparsity is None else _sparse_factors(self.sparsity, sizes, blocks)


@dataclass(frozen=True, repr=False)
class PPCA(FactorAnalysis):
    """Probabilistic PCA: low rank, plus one noise variance for all columns.

    Parameters
    ----------
    rank, n_clusters
        See `FactorAnalysis`.
    missingness, priors, standardize, columns, covariates, outcome, groups
        See `Model`.

    Examples
    --------
    >>> lb.PPCA(rank=2)
    PPCA(rank=2)
    """

    def _covariance(self, sizes: Sizes, blocks: LatentBlocks) -> Factors:
        return Factors(isotropic=True, **sizes)

    def __post_init__(self) -> None:
        if self.sparsity is not None:
            raise ModelError("PPCA takes no sparsity=; use lb.FactorAnalysis or lb.GPCCA.")
        super().__post_init__()


@dataclass(frozen=True, repr=False)
class _BlockModel(Model):
    """Blocks of columns share the factors, and each block has a noise of its own."""

    blocks: Mapping[LabelKey, Iterable[Label]] | None = None
    rank: int | str = "auto"
    _: KW_ONLY
    n_clusters: int = 1

    def __post_init__(self) -> None:
        check_rank(self.rank)
        check_integer("n_clusters", self.n_clusters)
        if self.blocks is not None:
            blocks = {name: tuple(labels) for name, labels in as_blocks(self.blocks).items()}
            twice = repeated(chain.from_iterable(blocks.values()))
            if twice:
                raise ModelError(f"{listing(twice)} is listed more than once; each column belongs to one block.")
            self._noises(blocks)
            self._set("blocks", FrozenMap(blocks))
        super().__post_init__()

    @property
    def _rank(self) -> int | str:
        return self.rank

    @property
    def _n_clusters(self) -> int:
        return self.n_clusters

    @property
    def _blocks(self) -> Mapping[Label, Sequence[Label]]:
        return as_blocks(self.blocks)

    @abstractmethod
    def _noises(self, names: Collection[Label]) -> list[str]:
        """Check the number of blocks, and return each one's kind of noise."""

    def _covariance(self, sizes: Sizes, blocks: LatentBlocks) -> Factors:
        if not blocks:
            raise ModelError(f"{type(self).__name__} needs blocks={{name: columns, ...}}, or a dict of tables as data.")
        empty = [name for name, columns in blocks.items() if not columns]
        if empty:
            raise ModelError(f"Block {listing(empty)} has no column left to model; remove it from the blocks.")
        noises = zip(blocks.values(), self._noises(blocks), strict=True)
        full = tuple(columns for columns, noise in noises if noise == "full" and len(columns) > 1)
        return Factors(blocks=full, **sizes)


@dataclass(frozen=True, repr=False)
class PCCA(_BlockModel):
    """Probabilistic CCA: two blocks share the factors, and each has a full noise covariance.

    Parameters
    ----------
    blocks : dict, optional
        The columns of each of two blocks. Not needed if the data is a dict of two tables.
    rank, n_clusters
        See `FactorAnalysis`.
    missingness, priors, standardize, columns, covariates, outcome, groups
        See `Model`.

    Examples
    --------
    >>> model = lb.PCCA({"air": ["Ozone", "Solar.R"], "weather": ["Wind", "Temp"]}, rank=1)
    """

    def _noises(self, names: Collection[Label]) -> list[str]:
        if len(names) != 2:
            raise ModelError(f"PCCA takes exactly two blocks, not {len(names)}; lb.GPCCA takes more.")
        return ["full", "full"]


@dataclass(frozen=True, repr=False)
class GPCCA(_BlockModel):
    """Generalised probabilistic CCA: two or more blocks share the factors.

    Parameters
    ----------
    blocks : dict, optional
        The columns of each block. Not needed if the data is a dict of tables.
    rank, n_clusters
        See `FactorAnalysis`.
    noise : "full" or "diag", or one such word per block (a list, or a dict by name)
    ridge : float in (0, 1], optional
        Yang and Li's regularisation, for ``method="em"`` and ``"bootstrap"``: each M step divides the
        diagonal of the full noise covariances by it. They use 0.5. By default there is none.
    sparsity : {None, "blocks", "features"}
        With "blocks", a factor may be absent from a block, and spare ones switch off; see `Fit.variance_explained`.
        "features" also makes the loadings sparse. What is private to a block then takes factors of its own, in place
        of its full noise. A rank of "auto" is generous enough for both, and takes no search.
    missingness, priors, standardize, columns, covariates, outcome, groups
        See `Model`.

    Examples
    --------
    >>> blocks = {"air": ["Ozone", "Solar.R"], "weather": ["Wind", "Temp"], "date": ["Month", "Day"]}
    >>> model = lb.GPCCA(blocks, rank=2, noise=["full", "full", "diag"])
    """

    noise: str | Sequence[str] | Mapping[LabelKey, str] = "full"
    _: KW_ONLY
    ridge: float | None = None
    sparsity: str | None = None

    def __post_init__(self) -> None:
        _check_sparsity(self.sparsity)
        if self.sparsity is not None and (self.ridge is not None or not isinstance(self.noise, str)):
            raise ModelError(
                "With sparsity=, a block's own factors take the place of its full noise; leave out noise= and ridge=."
            )
        self._check_noise()
        is_one = is_label(self.ridge) and self.ridge == 1
        if self.ridge is not None and not is_one:
            check_number("ridge, unless 1,", self.ridge, above=0, below=1)
        super().__post_init__()

    def _check_noise(self) -> None:
        """Require at least one word, and only known ones."""
        words = list(self.noise.values()) if isinstance(self.noise, Mapping) else as_labels(self.noise)
        for word in words or [None]:
            check_choice("noise", word, ("full", "diag"))
        if isinstance(self.noise, Mapping):
            self._set("noise", FrozenMap(self.noise))
        elif not isinstance(self.noise, str):
            self._set("noise", tuple(words))

    def _noises(self, names: Collection[Label]) -> list[str]:
        if len(names) < 2:
            raise ModelError("GPCCA takes two or more blocks; for one, use lb.FactorAnalysis or lb.MultivariateNormal.")
        if isinstance(self.noise, str):
            return [self.noise] * len(names)
        if isinstance(self.noise, Mapping) and set(self.noise) == set(names):
            return [self.noise[name] for name in names]
        if isinstance(self.noise, Sequence) and len(self.noise) == len(names):
            return list(self.noise)
        raise ModelError(f"noise must have one word for each of the blocks {listing(names)}.")

    def _covariance(self, sizes: Sizes, blocks: LatentBlocks) -> Factors:
        dense = replace(super()._covariance(sizes, blocks), ridge=self.ridge)
        return dense if self.sparsity is None else _sparse_factors(self.sparsity, sizes, blocks)
