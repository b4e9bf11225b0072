"""The design matrix. Patsy chooses the contrasts once; building a matrix then takes only NumPy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.types import Floats, Mask
from lrbayes._formulas.columns import ALL_ROWS, Columns, Rows, Value, count_rows
from lrbayes._formulas.factors import Factor, complete_rows, learn_factors
from lrbayes._formulas.parsing import MOST_COEFFICIENTS, Formula


class Coding(NamedTuple):
    """A factor's part in some columns of the design."""

    factor: Factor
    contrasts: Floats | None  # of a category, (levels + 1, columns); the last line is NaN, for empty cells
    suffixes: tuple[str, ...]  # what each column adds to the factor's name, such as "[T.b]"


class Term(NamedTuple):
    """A term of the formula, such as ``a:b``, and the design's columns that belong to it."""

    factors: tuple[Factor, ...]  # none for the intercept
    names: tuple[str, ...]  # of its columns
    blocks: tuple[tuple[Coding, ...], ...]  # the columns, as row-wise Kronecker products of codings


@dataclass(frozen=True)
class Design:
    """A formula whose bases, levels and contrasts are fixed."""

    formula: Formula
    outcome: Factor
    factors: tuple[Factor, ...]  # of the terms
    terms: tuple[Term, ...]

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        names: list[str] = []
        for term in self.terms:
            names.extend(term.names)
        return names

    def complete_rows(self, columns: Columns) -> Mask:
        """The rows (rows,) that lose no factor to an empty cell. Any other undefined value is an error."""
        return complete_rows([factor.expression for factor in (self.outcome, *self.factors)], columns)

    def matrix(self, columns: Columns, rows: Rows = ALL_ROWS) -> Floats:
        """The design matrix (rows, names), with NaN where a factor is empty or undefined. It needs no outcome."""
        n = len(np.arange(count_rows(columns))[rows])
        values = {}
        for factor in self.factors:
            values[factor] = factor.codes(columns, rows) if factor.levels else factor.numbers(columns, rows)
        parts: list[Floats] = []
        for term in self.terms:
            parts.extend(_row_wise_product(block, values, n) for block in term.blocks)
        return np.hstack(parts)


def _row_wise_product(block: Sequence[Coding], values: Mapping[Factor, np.ndarray], n: int) -> Floats:
    """All products of one column from each coding, (n, columns). As in R, the first coding varies fastest."""
    product: Floats = np.ones((n, 1))
    for factor, contrasts, _ in block:
        coded = values[factor] if contrasts is None else contrasts[values[factor]]
        product = (coded[:, :, None] * product[:, None, :]).reshape(n, coded.shape[1] * product.shape[1])
    return product


def learn_design(formula: Formula, tables: Sequence[Columns]) -> Design:
    """Fix a formula's bases, levels and contrasts, once for all the tables.

    Examples
    --------
    >>> from lrbayes._formulas import parse
    >>> table = {"y": np.arange(4.0), "x": np.array([1.0, 2.0, 4.0, 5.0]), "g": np.array(["a", "b", "a", "b"])}
    >>> design = learn_design(parse("y ~ g + center(x)", table), [table])
    >>> design.names
    ['Intercept', 'g[T.b]', 'center(x)']
    >>> design.matrix({"x": np.array([10.0]), "g": np.array(["b"])})
    array([[1., 1., 7.]])
    """
    expressions = formula.factors
    (outcome, *factors), (_, *contrasts) = learn_factors([formula.outcome, *expressions], tables)
    factor_of = dict(zip(expressions, factors, strict=True))
    products = [tuple(map(factor_of.__getitem__, term)) for term in formula.terms]
    _check_size(products, count_rows(tables[0]))
    terms = _code_terms(products, dict(zip(factors, contrasts, strict=True)))
    design = Design(formula, outcome, tuple(factors), terms)
    _check_names(design.names)
    return design


def _least_width(product: Sequence[Factor]) -> int:
    """The columns of a term whose categories all lose their reference level."""
    return math.prod(factor.width - 1 if factor.levels else factor.width for factor in product)


def _check_size(products: Sequence[Sequence[Factor]], n: int) -> None:
    """Refuse a design that is too wide, before its contrasts alone exhaust the memory."""
    width = sum(map(_least_width, products))
    if width < n and width <= MOST_COEFFICIENTS:
        return
    widest = max(products, key=_least_width)
    name = ":".join(factor.name for factor in widest)
    remedy = "Use fewer terms, or lb.classical.pcr."
    if _least_width(widest) > max(width / 2, 10):
        remedy = (
            f"{name!r} alone has {_least_width(widest):,}. Leave it out if it identifies rows, convert it if it is "
            "numbers held as text, or merge its levels."
        )
    raise DataError(f"The formula is too large, with {width:,} coefficients or more for {n:,} rows. {remedy}")


def _check_names(names: Sequence[str]) -> None:
    """Refuse coefficients that could not be told apart, as a column called "Intercept" would cause."""
    distinct, counts = np.unique(np.array(names, object), return_counts=True)
    if counts.max() > 1:
        raise DataError(f"The formula has two terms called {listing(distinct[counts > 1])}; rename a column or level.")


def _code_terms(products: Sequence[tuple[Factor, ...]], contrasts: Mapping[Factor, object]) -> tuple[Term, ...]:
    """The terms in patsy's order, with the contrasts that it picks to span each without redundancy."""
    import patsy

    stand_ins = {factor: patsy.LookupFactor(f"f{at}") for at, factor in enumerate(contrasts)}
    factor_of = {stand_in: factor for factor, stand_in in stand_ins.items()}
    example = {stand_ins[factor].name(): _example(factor, contrast) for factor, contrast in contrasts.items()}
    termlist = [patsy.Term(map(stand_ins.__getitem__, product)) for product in products]
    try:
        (info,) = patsy.design_matrix_builders([termlist], lambda: iter([example]), patsy.EvalEnvironment([]))
    except (patsy.PatsyError, AssertionError, TypeError, ValueError) as error:
        categories = [factor.name for factor in contrasts if factor.levels]
        reason = str(getattr(error, "message", error)).partition(" for factor ")[0]
        raise ModelError(
            f"The levels of {listing(categories)} cannot be coded: {reason}. Check the contrast, the spelling of its "
            "reference level, and that no two levels print alike."
        ) from error
    terms = []
    for term, subterms in info.term_codings.items():
        blocks = tuple(_block(subterm, factor_of) for subterm in subterms)
        names: list[str] = []
        for block in blocks:
            names.extend(_column_names(block))
        terms.append(Term(tuple(map(factor_of.__getitem__, term.factors)), tuple(names), blocks))
    return tuple(terms)


def _example(factor: Factor, contrast: object) -> Value:
    """Data from which patsy learns a factor's width, or its levels and contrast."""
    from patsy.builtins import C

    if factor.levels:
        return C([], contrast, factor.level_names)
    return np.zeros((1, factor.width))


def _block(subterm: Value, factor_of: Mapping[object, Factor]) -> tuple[Coding, ...]:
    """The codings of one of patsy's subterms."""
    codings = []
    for stand_in in subterm.factors:
        factor = factor_of[stand_in]
        if factor.levels:
            contrast = subterm.contrast_matrices[stand_in]
            matrix = np.vstack([contrast.matrix, np.full(contrast.matrix.shape[1], np.nan)])
            codings.append(Coding(factor, matrix, tuple(contrast.column_suffixes)))
        elif factor.width == 1:
            codings.append(Coding(factor, None, ("",)))
        else:
            codings.append(Coding(factor, None, tuple(f"[{column}]" for column in range(factor.width))))
    return tuple(codings)


def _column_names(block: Sequence[Coding]) -> list[str]:
    """The names of a block's columns, in the order of `_row_wise_product`."""
    if not block:
        return ["Intercept"]
    combinations: list[list[str]] = [[]]
    for factor, _, suffixes in block:
        extended: list[list[str]] = []
        for suffix in suffixes:
            extended.extend([*earlier, factor.name + suffix] for earlier in combinations)
        combinations = extended
    return [":".join(combination) for combination in combinations]
