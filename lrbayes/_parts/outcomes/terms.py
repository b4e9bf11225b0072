"""An outcome model's formula, evaluated on the codes of the columns that it reads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError
from lrbayes._core.types import Floats, Indices, Label, Matrix, Vector
from lrbayes._data.codecs import Codec, Constant, Levels
from lrbayes._data.relations import Relations
from lrbayes._formulas import Columns, Design, Formula, Outcome, Support, learn_design, learn_outcome, parse
from lrbayes._formulas.groupings import Grouping
from lrbayes._formulas.parsing import Bar
from lrbayes._formulas.safety import check_arithmetic_alone

Codes: TypeAlias = Mapping[Label, Vector]


def without_groups(formula: Formula, n_intercepts: int = 0) -> Formula:
    """The formula with bars that name no groups, and with so many further ones of an intercept alone."""
    terms = [bar.terms for bar in formula.bars] + [((),)] * n_intercepts
    return replace(formula, bars=tuple(Bar(own, Grouping(())) for own in terms))


def _whitening_basis(matrix: Matrix, names: list[str]) -> Matrix:
    """The upper triangular B for which matrix @ B has orthogonal columns of mean square 1."""
    units = np.sqrt((matrix**2).mean(0)).clip(1e-300)
    root = np.linalg.qr(matrix / units, "r") / np.sqrt(len(matrix))
    is_redundant = np.abs(root.diagonal()) < 1e-9
    if len(matrix) <= matrix.shape[1] or is_redundant.any():
        raise DataError(
            f"The term {names[int(is_redundant.argmax())]!r} of the analysis is constant, or follows "
            "from the terms before it, or the terms outnumber the rows. Leave it out, or merge rare levels."
        )
    return np.linalg.inv(root * np.sign(root.diagonal())[:, None]) / units[:, None]


@dataclass(frozen=True)
class Input:
    """A column that the formula reads, or that one of its derived columns does."""

    codec: Codec
    place: int = 0  # its first latent column or, if it has none, its position among the covariates
    order: tuple[object, ...] = ()  # of its levels, if the table or its kind declares one

    @property
    def label(self) -> Label:
        return self.codec.label

    @property
    def span(self) -> slice:
        """Its latent columns."""
        return slice(self.place, self.place + len(self.codec.cuts))

    @cached_property
    def _levels(self) -> np.ndarray:
        """Those of a category, in the dtype of what they are."""
        assert isinstance(self.codec, Levels)
        return pd.Series(self.codec.levels).to_numpy()

    def column(self, codes: Vector) -> object:
        """The values as a formula sees them."""
        codec = self.codec
        if isinstance(codec, Levels) and self.order:
            positions = np.array([self.order.index(level) for level in codec.levels])[codes.astype(int)]
            return pd.Series(pd.Categorical.from_codes(positions, list(self.order), codec.ordered))
        if isinstance(codec, Levels):
            return self._levels[codes.astype(int)]
        if isinstance(codec, Constant) and codec.numeric:
            return codes
        values = codec.values(codes)
        return pd.Series(values).infer_objects() if values.dtype.hasobject else values


class Whitening(NamedTuple):
    """(design - centre) @ basis has orthogonal columns of mean square 1, in the reference rows."""

    centre: Vector
    basis: Matrix


@dataclass(frozen=True, eq=False)
class Terms:
    """All that the formula learns, such as knots and levels, follows from the `reference` rows, which are saved."""

    text: str
    labels: tuple[Label, ...]  # of all the table's columns
    inputs: tuple[Input, ...]  # derived columns come last
    relations: Relations
    reference: Matrix  # (rows, inputs) complete codes
    support_name: str
    n_intercepts: int = 0  # random ones that the text does not name

    @cached_property
    def formula(self) -> Formula:
        formula = parse(self.text, self.labels)
        check_arithmetic_alone(formula)
        return without_groups(formula, self.n_intercepts)

    @cached_property
    def _read(self) -> list[Input]:
        labels = self.formula.labels
        return [one for one in self.inputs if one.label in labels]

    def by_label(self, codes: Matrix) -> dict[Label, Vector]:
        """Split codes (n, inputs)."""
        return {one.label: codes[:, at] for at, one in enumerate(self.inputs)}

    def _derived(self, label: Label, codes: Codes) -> Floats:
        """A derived column's codes, computed where they are not observed."""
        expression = self.relations.inlined[label]
        numbers = {own: self.relations.source_of[own].numbers(codes[own]) for own in expression.labels}
        with np.errstate(all="ignore"):
            return np.where(np.isnan(codes[label]), expression.evaluate(numbers), codes[label])

    def columns(self, codes: Codes) -> Columns:
        """The formula's columns, from codes that are complete but for the derived ones."""
        columns = {}
        for one in self._read:
            is_derived = one.label in self.relations.dependent_of
            columns[one.label] = one.column(self._derived(one.label, codes) if is_derived else codes[one.label])
        return columns

    @cached_property
    def _reference_columns(self) -> Columns:
        return {label: pd.Series(column) for label, column in self.columns(self.by_label(self.reference)).items()}

    @cached_property
    def design(self) -> Design:
        design = learn_design(self.formula, [self._reference_columns])
        return design if self._has_intercept else design.without_intercept()

    @cached_property
    def outcome(self) -> Outcome:
        return learn_outcome(self.design, [self._reference_columns], Support[self.support_name])

    @property
    def _has_intercept(self) -> bool:
        return Support[self.support_name] not in (Support.ORDERED, Support.SURVIVAL)

    @cached_property
    def whitening(self) -> Whitening:
        """A prior that treats these columns alike depends on no unit, origin or coding."""
        matrix = self.design.matrix(self._reference_columns)
        matrix = matrix[np.isfinite(matrix).all(1)]
        centre = np.zeros(matrix.shape[1]) if self._has_intercept else matrix.mean(0)
        return Whitening(centre, _whitening_basis(matrix - centre, self.design.names))

    def whitened(self, codes: Codes) -> tuple[Matrix, Vector]:
        """The whitened design (n, d) and the offsets (n,). Either is NaN where a term is undefined."""
        columns = self.columns(codes)
        centre, basis = self.whitening
        return (self.design.matrix(columns) - centre) @ basis, self.design.offset(columns)

    @cached_property
    def _random_bases(self) -> list[Matrix]:
        bases = []
        for bar, matrix in zip(self.design.bars, self.design.random_matrices(self._reference_columns), strict=True):
            names = [name for term in bar.terms for name in term.names]
            bases.append(_whitening_basis(matrix[np.isfinite(matrix).all(1)], names))
        return bases

    def random_matrices(self, codes: Codes) -> list[Matrix]:
        """The whitened terms (n, q) of each bar."""
        if not self.design.bars:
            return []
        matrices = self.design.random_matrices(self.columns(codes))
        return [matrix @ basis for matrix, basis in zip(matrices, self._random_bases, strict=True)]

    def predictor(self, codes: Codes, coefficients: Vector) -> Vector:
        """The linear predictor (n,), given the whitened design's coefficients."""
        columns = self.columns(codes)
        centre, basis = self.whitening
        slopes = basis @ coefficients
        return self.design.matrix(columns) @ slopes - centre @ slopes + self.design.offset(columns)

    def strata(self, codes: Codes) -> Indices:
        """Each row's stratum (n,), numbered as in the reference rows."""
        known = self.by_label(self.reference)
        strata = self.design.strata_codes(
            self.columns({label: np.append(known[label], codes[label]) for label in known})
        )
        if strata is None:
            return np.zeros(len(codes[self.inputs[0].label]), np.int64)
        if strata.max() > strata[: len(self.reference)].max():
            raise DataError("Some rows are in a stratum that the fitted table lacks. Fit again with them included.")
        return strata[len(self.reference) :]
