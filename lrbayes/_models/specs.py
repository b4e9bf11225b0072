"""What all models share. A model is an immutable specification that holds no data, and says which parts it becomes."""

import html
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict

from lrbayes._core.arguments import as_labels, check_flag, described, is_word
from lrbayes._core.errors import ModelError, check_choice, check_integer, listing
from lrbayes._core.types import Label, LabelKey
from lrbayes._data.kinds import Kind
from lrbayes._models.frozen_map import FrozenMap
from lrbayes._models.groups import GroupsArgument, as_groups
from lrbayes._models.mechanisms import ClusterMasking, Mechanism, SelfMasking
from lrbayes._models.outcome import Outcome
from lrbayes._parts.roles import ClusterWeights, Covariance
from lrbayes._parts.weights import DirichletWeights
from lrbayes._priors import Priors

if TYPE_CHECKING:
    import pymc as pm

LatentBlocks: TypeAlias = Mapping[Label, tuple[int, ...]]
"""The latent columns of each named block. It is empty if neither the model nor the table has blocks."""


class Sizes(TypedDict):
    """The arguments that every `Covariance` takes."""

    n_columns: int
    n_clusters: int
    rank: int
    priors: Priors
    column_variances: tuple[float, ...] | None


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
    covariates : label or list of labels, optional
        The other columns' means are regressed on these, categories as dummies; see `Fit.coefficients`. A categorical
        one may have holes, which are filled too. A numeric one must be complete.
    outcome : Outcome, optional
        The analysis, as a factor of the joint model. The model itself then describes the other columns.
    groups : label, Groups or a list of them, optional
        The rows of a group share a random intercept in each column. Several groupings may be nested or crossed.

    Examples
    --------
    >>> isinstance(lb.PPCA(rank=2, columns="auto"), lb.Model)
    True
    """

    _: KW_ONLY
    missingness: Mechanism | Sequence[Mechanism] | None = None
    priors: Priors | Mapping[str, float] | None = None
    standardize: bool = True
    columns: Mapping[LabelKey, Kind | str] | str | None = None
    covariates: Label | Sequence[Label] | None = None
    outcome: Outcome | None = None
    groups: GroupsArgument = None

    def __post_init__(self) -> None:
        self._check_mechanisms()
        self._check_priors()
        if self.standardize is None:
            raise ModelError("standardize must be True or False, not None.")
        check_flag("standardize", self.standardize)
        self._check_columns()
        if not isinstance(self.outcome, Outcome | None):
            raise ModelError(f"outcome must be such as lb.Outcome('y ~ x * z'), not {described(self.outcome)}.")
        self._set("groups", as_groups(self.groups) or None)
        self._set("covariates", tuple(as_labels(self.covariates)) or None)
        if repeated(self._covariates):
            raise ModelError(f"covariates names {listing(repeated(self._covariates))} twice; name each column once.")

    def to_pymc(
        self, data: object, missing: str = "latent", *, exclude: object = (), not_applicable: object = None
    ) -> "pm.Model":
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
        # Choosing a rank takes the engines, so this is the one import that looks upward.
        from lrbayes._fitting.graph import build_graph

        return build_graph(self, data, missing, exclude, not_applicable)

    def __repr__(self) -> str:
        shown = []
        for field in sorted(fields(self), key=lambda field: field.kw_only is True):
            value = getattr(self, field.name)
            # A rank that is left open is worth seeing.
            if value != field.default or field.default == "auto":
                shown.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _repr_html_(self) -> str:
        summary = (self.__doc__ or "").splitlines()[0]
        return f"<code>{html.escape(repr(self))}</code><br>{html.escape(summary)}"

    # What each model says of itself

    @property
    def _rank(self) -> int | str:
        """The number of factors, which may be 0 or "auto"."""
        return 0

    @property
    def _n_clusters(self) -> int:
        """The number of clusters, or their truncation."""
        return 1

    @property
    def _blocks(self) -> Mapping[Label, Sequence[Label]] | None:
        """The columns of each block, if the model names any."""
        return None

    def _covariance(self, sizes: Sizes, blocks: LatentBlocks) -> Covariance[Any]:
        """The part that gives each cluster its mean and covariance."""
        raise ModelError("Model is only the base class; choose a model such as lb.PPCA().")

    def _cluster_weights(self, sizes: Sizes) -> ClusterWeights[Any] | None:
        """The part that gives the clusters' probabilities, if there are several."""
        if sizes["n_clusters"] == 1:
            return None
        return DirichletWeights(sizes["n_clusters"], sizes["priors"].concentration)

    # The shared options

    @property
    def _mechanisms(self) -> tuple[Mechanism, ...]:
        """However many were given."""
        if self.missingness is None:
            return ()
        if isinstance(self.missingness, list | tuple):
            return tuple(self.missingness)
        return (self.missingness,)  # type: ignore[return-value]

    @property
    def _covariates(self) -> tuple[Label, ...]:
        """However many were given."""
        return self.covariates if isinstance(self.covariates, tuple) else ()

    @property
    def _priors(self) -> Priors:
        """Those given, or the defaults."""
        return self.priors if isinstance(self.priors, Priors) else Priors()

    def _set(self, name: str, value: object) -> None:
        """Replace an argument by its immutable form, while the model is being made."""
        object.__setattr__(self, name, value)

    def _check_mechanisms(self) -> None:
        """Refuse what is no mechanism, and mechanisms that clash."""
        if isinstance(self.missingness, list):
            self._set("missingness", tuple(self.missingness))
        masked: list[Label] = []
        by_cluster = []
        for mechanism in self._mechanisms:
            if isinstance(mechanism, SelfMasking):
                masked += mechanism._columns
            elif isinstance(mechanism, ClusterMasking):
                by_cluster.append(mechanism)
            else:
                raise ModelError(
                    f"missingness takes lb.SelfMasking(...) and lb.ClusterMasking(...), not {mechanism!r}."
                )
        if repeated(masked):
            raise ModelError(f"{listing(repeated(masked))} is self-masked twice; name each column once.")
        if len(by_cluster) > 1:
            raise ModelError("Give at most one ClusterMasking.")
        if by_cluster and self._n_clusters == 1:
            raise ModelError(
                "ClusterMasking needs a model with clusters. Set n_clusters=2 or more on a factor model, "
                "or use lb.GaussianMixture or lb.DPMixture."
            )

    def _check_priors(self) -> None:
        """Turn a dict into `Priors`, and refuse anything else."""
        if isinstance(self.priors, Mapping):
            for name in self.priors:
                check_choice("A key of priors", name, [field.name for field in fields(Priors)])
            self._set("priors", Priors(**self.priors))
        if self.priors is not None and not isinstance(self.priors, Priors):
            raise ModelError(f"priors must be lb.Priors(...) or a dict of its arguments, not {self.priors!r}.")

    def _check_columns(self) -> None:
        """Require None, "auto" or a dict of kinds."""
        if self.columns is None:
            return
        if not isinstance(self.columns, Mapping):
            check_choice("columns, unless None or a dict of kinds,", self.columns, ["auto"])
            return
        for label, kind in self.columns.items():
            if not isinstance(kind, Kind) and not is_word(kind, "auto"):
                raise ModelError(
                    f"Column {label!r} needs a kind such as lb.Positive(), or 'auto'; not {described(kind)}."
                )
        self._set("columns", FrozenMap(self.columns))


def repeated(labels: Iterable[Label]) -> list[Label]:
    """The labels that occur more than once."""
    return [label for label, count in Counter(labels).items() if count > 1]


def check_rank(rank: object) -> None:
    """Require a whole number or "auto"."""
    if not is_word(rank, "auto"):
        check_integer("rank, unless 'auto',", rank)
