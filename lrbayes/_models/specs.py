"""The models: immutable specifications that hold no data."""

import html
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from lrbayes._core.arguments import as_blocks, check_flag, described, is_label, is_word
from lrbayes._core.errors import ModelError, check_choice, check_integer, check_number, listing
from lrbayes._core.types import Label
from lrbayes._data.containers import as_labels
from lrbayes._data.kinds import Kind
from lrbayes._models.mechanisms import ClusterMasking, SelfMasking
from lrbayes._priors import Priors

Blocks = Mapping[Label, Sequence[int]]


class FrozenMap(Mapping[Any, Any]):
    """A dict that cannot be edited, and so can be hashed. Unlike a mapping proxy, it can be pickled."""

    def __init__(self, items: Mapping[Any, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Any) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        shown = ", ".join(f"{key!r}: {_brief(value)}" for key, value in list(self.items())[:8])
        return "{" + shown + (", ...}" if len(self) > 8 else "}")


def _brief(value: Any) -> str:
    return f"[{listing(value, 4)}]" if isinstance(value, tuple) else repr(value)


@dataclass(frozen=True, repr=False)
class Model:
    """The base of all models, with the options that they share.

    Parameters
    ----------
    missingness : SelfMasking, ClusterMasking or a list of them, optional
        By default, cells are taken to be missing at random.
    priors : Priors or dict, optional
    standardize : bool
        Whether each column is measured in its own standard deviation. If False, all share one unit.
    columns : None, "auto" or dict
        None reads each column's kind from its dtype, and "auto" from its values too. A dict gives kinds
        (or "auto") by name, and leaves the other columns to their dtypes.

    Examples
    --------
    >>> isinstance(lb.PPCA(rank=2, columns="auto"), lb.Model)
    True
    """

    _: KW_ONLY
    missingness: Any = None
    priors: Any = None
    standardize: bool = True
    columns: Any = None

    def __post_init__(self) -> None:
        self._check_mechanisms()
        if isinstance(self.priors, Mapping):
            for name in self.priors:
                check_choice("A key of priors", name, [field.name for field in fields(Priors)])
            object.__setattr__(self, "priors", Priors(**self.priors))
        if self.priors is not None and not isinstance(self.priors, Priors):
            raise ModelError(f"priors must be lb.Priors(...) or a dict of its arguments, not {self.priors!r}.")
        if self.standardize is None:
            raise ModelError("standardize must be True or False, not None.")
        check_flag("standardize", self.standardize)
        if isinstance(self.columns, Mapping):
            for label, kind in self.columns.items():
                if not isinstance(kind, Kind) and not is_word(kind, "auto"):
                    raise ModelError(
                        f"Column {label!r} needs a kind such as lb.Positive(), or 'auto'; not {described(kind)}."
                    )
            object.__setattr__(self, "columns", FrozenMap(self.columns))
        elif self.columns is not None:
            check_choice("columns, unless None or a dict of kinds,", self.columns, ["auto"])

    @property
    def _mechanisms(self) -> tuple[Any, ...]:
        given = self.missingness
        return () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)

    @property
    def _n_clusters(self) -> int:
        return getattr(self, "n_clusters", 1)

    def _check_mechanisms(self) -> None:
        if isinstance(self.missingness, list):
            object.__setattr__(self, "missingness", tuple(self.missingness))
        if wrong := [one for one in self._mechanisms if not isinstance(one, SelfMasking | ClusterMasking)]:
            raise ModelError(f"missingness takes lb.SelfMasking(...) and lb.ClusterMasking(...), not {wrong[0]!r}.")
        masked = Counter(label for one in self._mechanisms for label in getattr(one, "columns", ()))
        if twice := [label for label, count in masked.items() if count > 1]:
            raise ModelError(f"{listing(twice)} is self-masked twice; name each column once.")
        by_cluster = [one for one in self._mechanisms if isinstance(one, ClusterMasking)]
        if len(by_cluster) > 1:
            raise ModelError("Give at most one ClusterMasking.")
        if by_cluster and self._n_clusters == 1:
            raise ModelError(
                "ClusterMasking needs a model with clusters. Set n_clusters=2 or more on a factor model, "
                "or use lb.GaussianMixture or lb.DPMixture."
            )

    def _layout(self, n_columns: int, blocks: Blocks | None) -> dict[str, Any]:
        """This model's arguments to `Layout`, given the latent columns of each block."""
        raise ModelError("Model is only the base class; choose a model such as lb.PPCA().")

    def to_pymc(self, data: Any, missing: str = "latent", *, exclude: Any = (), not_applicable: Any = None) -> Any:
        """Build the PyMC graph that defines this model on a table.

        Parameters are on the standardised scale. The latent graph also has ``x`` (row, column), the
        completed table in the data's units, and for factor models ``scores`` (row, factor); an outcome
        model of your own can be built on either.

        Parameters
        ----------
        data : table of shape (rows, columns)
        missing : {"latent", "marginal"}
            Whether missing cells and scores are free variables, or integrated out. Self-masked, censored
            and discrete cells have no closed form, and stay free in both.
        exclude, not_applicable
            As for `fit`.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> graph = lb.PPCA(rank=2).to_pymc(lb.datasets.airquality())
        >>> graph.named_vars_to_dims["x"]
        ('row', 'column')
        """
        # Choosing a rank takes the engines, which come later than the specifications.
        from lrbayes._fitting import build_graph

        return build_graph(self, data, missing, exclude, not_applicable)

    def __repr__(self) -> str:
        own = sorted(fields(self), key=lambda field: field.kw_only is True)
        shown = [f for f in own if getattr(self, f.name) != f.default or (f.name == "rank" and f.default == "auto")]
        return f"{type(self).__name__}({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in shown)})"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code><br>{html.escape((self.__doc__ or '').splitlines()[0])}"


def _check_rank(rank: Any) -> None:
    if not is_word(rank, "auto"):
        check_integer("rank, unless 'auto',", rank)


@dataclass(frozen=True, repr=False)
class FactorAnalysis(Model):
    """Low rank, plus a noise variance for each column.

    Parameters
    ----------
    rank : int or "auto"
        The number of factors, up to the number of columns. "auto" chooses it by held-out prediction.
    n_clusters : int
        Above 1, the scores follow a mixture of clusters of equal shape.
    missingness, priors, standardize, columns
        See `Model`.

    Examples
    --------
    >>> lb.FactorAnalysis(3)
    FactorAnalysis(rank=3)
    """

    rank: int | str = "auto"
    _: KW_ONLY
    n_clusters: int = 1

    def __post_init__(self) -> None:
        _check_rank(self.rank)
        check_integer("n_clusters", self.n_clusters)
        super().__post_init__()

    def _layout(self, n_columns: int, blocks: Blocks | None) -> dict[str, Any]:
        return {"family": "factors"}


@dataclass(frozen=True, repr=False)
class PPCA(FactorAnalysis):
    """Probabilistic PCA: low rank, plus one noise variance for all columns.

    Parameters
    ----------
    rank, n_clusters
        See `FactorAnalysis`.
    missingness, priors, standardize, columns
        See `Model`.

    Examples
    --------
    >>> lb.PPCA(rank=2)
    PPCA(rank=2)
    """

    def _layout(self, n_columns: int, blocks: Blocks | None) -> dict[str, Any]:
        return {"family": "factors", "isotropic": True}


@dataclass(frozen=True, repr=False)
class _BlockModel(Model):
    blocks: Any = None
    rank: int | str = "auto"
    _: KW_ONLY
    n_clusters: int = 1

    def __post_init__(self) -> None:
        _check_rank(self.rank)
        check_integer("n_clusters", self.n_clusters)
        if self.blocks is not None:
            blocks = {name: tuple(labels) for name, labels in as_blocks(self.blocks).items()}
            object.__setattr__(self, "blocks", FrozenMap(blocks))
            counts = Counter(label for block in self.blocks.values() for label in block)
            if twice := [label for label, count in counts.items() if count > 1]:
                raise ModelError(f"{listing(twice)} is listed more than once; each column belongs to one block.")
            self._noises(self.blocks)
        super().__post_init__()

    def _noises(self, blocks: Mapping[Label, Any]) -> list[str]:
        """Check the number of blocks, and return each one's kind of noise."""
        raise NotImplementedError

    def _layout(self, n_columns: int, blocks: Blocks | None) -> dict[str, Any]:
        if blocks is None:
            raise ModelError(f"{type(self).__name__} needs blocks={{name: columns, ...}}, or a dict of tables as data.")
        if empty := [name for name, block in blocks.items() if not block]:
            raise ModelError(f"Block {listing(empty)} has no column left to model; remove it from the blocks.")
        noises = zip(blocks.values(), self._noises(blocks), strict=True)
        full = tuple(tuple(block) for block, noise in noises if noise == "full" and len(block) > 1)
        return {"family": "factors", "blocks": full, "ridge": getattr(self, "ridge", None)}


@dataclass(frozen=True, repr=False)
class PCCA(_BlockModel):
    """Probabilistic CCA: two blocks share the factors, and each has a full noise covariance.

    Parameters
    ----------
    blocks : dict, optional
        The columns of each of two blocks. Not needed if the data is a dict of two tables.
    rank, n_clusters
        See `FactorAnalysis`.
    missingness, priors, standardize, columns
        See `Model`.

    Examples
    --------
    >>> model = lb.PCCA({"air": ["Ozone", "Solar.R"], "weather": ["Wind", "Temp"]}, rank=1)
    """

    def _noises(self, blocks: Mapping[Label, Any]) -> list[str]:
        if len(blocks) != 2:
            raise ModelError(f"PCCA takes exactly two blocks, not {len(blocks)}; lb.GPCCA takes more.")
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
    missingness, priors, standardize, columns
        See `Model`.

    Examples
    --------
    >>> blocks = {"air": ["Ozone", "Solar.R"], "weather": ["Wind", "Temp"], "date": ["Month", "Day"]}
    >>> model = lb.GPCCA(blocks, rank=2, noise=["full", "full", "diag"])
    """

    noise: Any = "full"
    _: KW_ONLY
    ridge: float | None = None

    def __post_init__(self) -> None:
        named = isinstance(self.noise, Mapping)
        words = list(self.noise.values()) if named else as_labels(self.noise)
        for word in words or [None]:
            check_choice("noise", word, ("full", "diag"))
        if not isinstance(self.noise, str):
            object.__setattr__(self, "noise", FrozenMap(self.noise) if named else tuple(words))
        if self.ridge is not None and not (is_label(self.ridge) and self.ridge == 1):
            check_number("ridge, unless 1,", self.ridge, above=0, below=1)
        super().__post_init__()

    def _noises(self, blocks: Mapping[Label, Any]) -> list[str]:
        if len(blocks) < 2:
            raise ModelError("GPCCA takes two or more blocks; for one, use lb.FactorAnalysis or lb.MultivariateNormal.")
        if isinstance(self.noise, str):
            return [self.noise] * len(blocks)
        named = isinstance(self.noise, Mapping)
        if len(self.noise) != len(blocks) or (named and set(self.noise) != set(blocks)):
            raise ModelError(f"noise must have one word for each of the blocks {listing(blocks)}.")
        return [self.noise[name] for name in blocks] if named else list(self.noise)


@dataclass(frozen=True, repr=False)
class MultivariateNormal(Model):
    """One Gaussian with an unrestricted covariance.

    Parameters
    ----------
    missingness, priors, standardize, columns
        See `Model`.

    Examples
    --------
    >>> lb.MultivariateNormal()
    MultivariateNormal()
    """

    def _layout(self, n_columns: int, blocks: Blocks | None) -> dict[str, Any]:
        return {"family": "factors", "blocks": (tuple(range(n_columns)),)}


def _mixture_family(model: Any) -> dict[str, Any]:
    check_choice("covariance", model.covariance, ("full", "tied", "diag"))
    if model.rank is None:
        return {"family": "low_rank" if model.covariance == "diag" else model.covariance}
    _check_rank(model.rank)
    if model.covariance != "full":
        raise ModelError(
            f"rank= gives each cluster its own low-rank covariance, so leave out covariance={model.covariance!r}. "
            "For clusters that share one, use lb.FactorAnalysis(rank, n_clusters=...)."
        )
    return {"family": "low_rank"}


@dataclass(frozen=True, repr=False)
class GaussianMixture(Model):
    """A fixed number of Gaussian clusters, which share a learned prior.

    Parameters
    ----------
    n_clusters : int
    covariance : {"full", "tied", "diag"}
        A full covariance per cluster, one for all, or independent columns within each cluster.
    rank : int or "auto", optional
        If given, each cluster is a factor analysis of this rank.
    missingness, priors, standardize, columns
        See `Model`.

    Examples
    --------
    >>> lb.GaussianMixture(3, covariance="tied")
    GaussianMixture(n_clusters=3, covariance='tied')
    """

    n_clusters: int
    covariance: str = "full"
    rank: int | str | None = None

    def __post_init__(self) -> None:
        check_integer("n_clusters", self.n_clusters)
        _mixture_family(self)
        super().__post_init__()

    def _layout(self, n_columns: int, blocks: Blocks | None) -> dict[str, Any]:
        return _mixture_family(self)


@dataclass(frozen=True, repr=False)
class DPMixture(Model):
    """Gaussian clusters whose number is learned, under a truncated Dirichlet process (JM-DP).

    Parameters
    ----------
    max_clusters : int
        The truncation. A fit warns if it binds.
    covariance, rank
        See `GaussianMixture`.
    missingness, priors, standardize, columns
        See `Model`.

    Examples
    --------
    >>> lb.DPMixture(max_clusters=10)
    DPMixture(max_clusters=10)
    """

    max_clusters: int = 20
    covariance: str = "full"
    rank: int | str | None = None

    def __post_init__(self) -> None:
        check_integer("max_clusters", self.max_clusters, least=2)
        _mixture_family(self)
        super().__post_init__()

    @property
    def _n_clusters(self) -> int:
        return self.max_clusters

    def _layout(self, n_columns: int, blocks: Blocks | None) -> dict[str, Any]:
        return _mixture_family(self) | {"stick_breaking": True}
