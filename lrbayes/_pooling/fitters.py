"""What every family does with one table's arrays. Below there are n rows, p columns of the design and k terms."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Floats, Indices, Label, Mask
from lrbayes._formulas import Design, Outcome, RandomEffects, Support
from lrbayes._pooling.estimates import Estimates, Ratio
from lrbayes._pooling.regression import Likelihood, check_full_rank


@dataclass(frozen=True)
class Arrays:
    """The rows of one table that are analysed."""

    x: Floats  # (n, p)
    names: list[Label]  # (p,)
    y: Floats  # as `Outcome.values` gives it
    offset: Floats  # (n,)
    weights: Floats  # (n,) positive case weights
    strata: Indices | None = None  # (n,) of a Cox model
    random: tuple[RandomEffects, ...] = ()

    def take(self, rows: Mask | Indices) -> "Arrays":
        """Some of the rows."""
        random = []
        for effects in self.random:
            groups, codes = np.unique(effects.codes[rows], return_inverse=True)
            random.append(effects._replace(matrix=effects.matrix[rows], codes=codes, n_groups=len(groups)))
        strata = None if self.strata is None else self.strata[rows]
        x = self.x[rows]
        return Arrays(x, self.names, self.y[rows], self.offset[rows], self.weights[rows], strata, tuple(random))


class Scores(NamedTuple):
    """The parts of a sandwich, bread @ meat @ bread. A dispersion cancels in that, and is left out of both."""

    contributions: Floats  # (n, k) each row's weighted score
    bread: Floats  # (k, k) the inverse information


class SurveyColumns(NamedTuple):
    """The columns that hold a survey's design; None where it has no such part."""

    weights: Label = None
    cluster: Label = None
    strata: Label = None

    @property
    def labels(self) -> list[Label]:
        """Those that are named."""
        return list(dict.fromkeys(label for label in self if label is not None))


class Fitter(ABC):
    """A family. Its terms are the coefficients, and then any auxiliary ones such as thresholds."""

    name: str
    support: Support
    ratio: Ratio
    levels: tuple[Label, ...] = ()  # of an ordinal or multinomial outcome

    def adapted(self, design: Design) -> Design:
        """The design as this family takes it. It refuses one that it cannot fit."""
        return design

    def for_outcome(self, outcome: Outcome) -> "Fitter":
        """The family with what it must know of the outcome's coding."""
        return self

    def coefficient_names(self, names: Sequence[Label]) -> list[Label]:
        """The terms that belong to some columns of the design."""
        return list(names)

    def check(self, arrays: Arrays) -> None:
        """Refuse a table on which the terms are not identified."""
        check_full_rank(arrays.x, arrays.names)

    @abstractmethod
    def fit(self, arrays: Arrays) -> Estimates:
        """The estimates, with their model-based covariance."""

    @abstractmethod
    def scores(self, arrays: Arrays, values: Floats) -> Scores:
        """The rows' scores and the bread, at the estimates (k,)."""

    @abstractmethod
    def likelihood(self, arrays: Arrays) -> Likelihood:
        """The model as a likelihood-ratio test needs it."""

    def linear_predictor(self, x: Floats, offset: Floats, values: Floats) -> Floats:
        """The linear predictor (n,) for a design (n, p) and estimates (k,); (n, levels - 1) if multinomial."""
        return x @ values[: x.shape[1]] + offset

    @abstractmethod
    def inverse_link(self, predictor: Floats, values: Floats) -> Floats:
        """The mean (n,), or the levels' probabilities (n, levels), for a linear predictor."""

    def mean(self, x: Floats, offset: Floats, values: Floats) -> Floats:
        """The mean (n,), or the levels' probabilities (n, levels), for a design (n, p) and estimates (k,)."""
        return self.inverse_link(self.linear_predictor(x, offset, values), values)
