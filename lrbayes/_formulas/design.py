"""The design matrix. Patsy chooses the contrasts once; building a matrix then takes only NumPy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.types import Floats, Indices, Mask
from lrbayes._formulas.columns import ALL_ROWS, Columns, Rows, Value, count_rows
from lrbayes._formulas.expressions import Expression
from lrbayes._formulas.factors import Factor, complete_rows, learn_factors
from lrbayes._formulas.groupings import Grouping
from lrbayes._formulas.parsing import MOST_COEFFICIENTS, Formula, Products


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


class RandomTerms(NamedTuple):
    """A bar whose terms are coded."""

    terms: tuple[Term, ...]
    grouping: Grouping


class RandomEffects(NamedTuple):
    """A bar's arrays in some rows. Its q coefficients vary between groups, with a full covariance."""

    group: str  # the grouping's name
    names: tuple[str, ...]  # (q,)
    matrix: Floats  # (rows, q)
    codes: Indices  # (rows,) from 0, and each has a row
    n_groups: int


@dataclass(frozen=True)
class Design:
    """A formula whose bases, levels and contrasts are fixed."""

    formula: Formula
    outcome: Factor
    factors: tuple[Factor, ...]  # of the fixed terms
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...] = ()
    strata: Grouping | None = None
    bars: tuple[RandomTerms, ...] = ()

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        return _names_of(self.terms)

    def without_intercept(self) -> "Design":
        """The design of a model in which a baseline hazard or thresholds take the intercept's place."""
        return replace(self, terms=tuple(term for term in self.terms if term.factors))

    def complete_rows(self, columns: Columns) -> Mask:
        """The rows (rows,) that lose no factor to an empty cell. Any other undefined value is an error."""
        expressions = [factor.expression for factor in (self.outcome, *self.factors, *self.offsets)]
        if self.strata is not None:
            expressions.extend(self.strata.expressions)
        for bar in self.bars:
            expressions.extend(factor.expression for factor in _factors_of(bar.terms))
            expressions.extend(bar.grouping.expressions)
        return complete_rows(expressions, columns)

    def matrix(self, columns: Columns, rows: Rows = ALL_ROWS) -> Floats:
        """The fixed terms (rows, names), with NaN where a factor is empty or undefined. It needs no outcome."""
        return _matrix(self.terms, columns, rows)

    def offset(self, columns: Columns, rows: Rows = ALL_ROWS) -> Floats:
        """The sum of the offsets (rows,); zero if there is none."""
        total = np.zeros(count_rows(columns))[rows]
        for factor in self.offsets:
            total += factor.numbers(columns, rows)[:, 0]
        return total

    def strata_codes(self, columns: Columns, rows: Rows = ALL_ROWS) -> Indices | None:
        """Each row's stratum (rows,), if the formula has strata()."""
        if self.strata is None:
            return None
        return self.strata.codes(columns, rows)

    def random_matrices(self, columns: Columns) -> list[Floats]:
        """The matrix (rows, q) of each bar."""
        return [_matrix(bar.terms, columns, ALL_ROWS) for bar in self.bars]

    def random_effects(self, columns: Columns, rows: Rows = ALL_ROWS) -> tuple[RandomEffects, ...]:
        """The matrix and the groups of each bar."""
        found = []
        for terms, grouping in self.bars:
            codes = grouping.codes(columns, rows)
            n_groups = int(codes.max(initial=-1)) + 1
            matrix = _matrix(terms, columns, rows)
            found.append(RandomEffects(grouping.name, tuple(_names_of(terms)), matrix, codes, n_groups))
        return tuple(found)


def _names_of(terms: Sequence[Term]) -> list[str]:
    """The names of some terms' columns."""
    return [name for term in terms for name in term.names]


def _factors_of(terms: Sequence[Term]) -> tuple[Factor, ...]:
    """The distinct factors of some terms."""
    return tuple(dict.fromkeys(factor for term in terms for factor in term.factors))


def _matrix(terms: Sequence[Term], columns: Columns, rows: Rows) -> Floats:
    """The columns of some terms."""
    n = len(np.arange(count_rows(columns))[rows])
    values = {}
    for factor in _factors_of(terms):
        values[factor] = factor.codes(columns, rows) if factor.levels else factor.numbers(columns, rows)
    parts: list[Floats] = [np.empty((n, 0))]
    for term in terms:
        parts.extend(_row_wise_product(block, values, n) for block in term.blocks)
    return np.concatenate(parts, 1)


def _row_wise_product(block: Sequence[Coding], values: Mapping[Factor, np.ndarray], n: int) -> Floats:
    """All products of one column from each coding, (n, columns). As in R, the first coding varies fastest."""
    if not block:
        return np.ones((n, 1))
    product, *others = (values[factor] if coding is None else coding[values[factor]] for factor, coding, _ in block)
    for coded in others:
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
    expressions = list(dict.fromkeys([*formula.factors, *formula.offsets]))
    learned = learn_factors([formula.outcome, *expressions], tables, formula.grouping_expressions)
    (outcome, *factors), (_, *contrasts) = learned
    factor_of = dict(zip(expressions, factors, strict=True))
    contrast_of = dict(zip(factors, contrasts, strict=True))

    def coded(terms: Products) -> tuple[Term, ...]:
        products = [tuple(map(factor_of.__getitem__, term)) for term in terms]
        _check_size(products, count_rows(tables[0]))
        used = {factor: contrast_of[factor] for product in products for factor in product}
        return _code_terms(products, used)

    # As in R, a Cox model's categories are coded as beside an intercept, whatever the formula says of one.
    terms = coded(((), *filter(None, formula.terms)) if formula.is_survival else formula.terms)
    fixed = _factors_of(terms)
    design = Design(
        formula,
        outcome,
        tuple(factor for factor in factors if factor in fixed),
        terms,
        tuple(_offset(expression, factor_of[expression]) for expression in formula.offsets),
        Grouping(formula.strata).learn(tables) if formula.strata else None,
        tuple(RandomTerms(coded(bar.terms), bar.grouping.learn(tables)) for bar in formula.bars),
    )
    _check_names(design.names)
    return design.without_intercept() if formula.is_survival else design


def _offset(expression: Expression, factor: Factor) -> Factor:
    """The factor, which must be one column of numbers."""
    if factor.levels or factor.width != 1:
        raise DataError(f"The offset {expression.name!r} must be one column of numbers, as offset(log(time)) is.")
    return factor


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
