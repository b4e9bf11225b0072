"""Fitting a formula to one completed table, by least squares or as a GLM."""

import copy
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lrbayes._core.errors import DataError, ModelError
from lrbayes._core.types import Floats, Label, Mask
from lrbayes._formulas import Columns, Design, Formula, Outcome, Support, Term, learn_design, learn_outcome
from lrbayes._pooling.estimates import Checks, Estimates, Foreign, Meaning, Ratio
from lrbayes._pooling.families import ratio_of, support_of
from lrbayes._pooling.regression import Likelihood, Orthogonal, check_full_rank
from lrbayes._pooling.separation import separating_terms
from lrbayes._pooling.terms import TermGroup

# How many arrays of the design's size a fit holds at once.
_DESIGN_COPIES = 6


@dataclass(frozen=True)
class FormulaModel:
    """A formula and a family, with all that they learn from the data fixed for every table."""

    design: Design
    outcome: Outcome
    family: Foreign  # None for least squares

    @classmethod
    def learn(cls, formula: Formula, family: Foreign, tables: Sequence[Columns]) -> "FormulaModel":
        """Learn the design and the outcome's coding from all the tables."""
        design = learn_design(formula, tables)
        return cls(design, learn_outcome(design, tables, support_of(family)), family)

    def estimates(self, columns: Columns) -> Estimates:
        """The fit to one table."""
        try:
            x, y, complete = self._arrays(columns)
            found = self._least_squares(x, y) if self.family is None else self._glm(x, y)
        except MemoryError:
            raise self._too_large() from None
        checks = found.checks._replace(rows_left_out=tuple(np.flatnonzero(~complete).tolist()))
        return replace(found, meaning=self._meaning(), checks=checks)

    def likelihood(self, columns: Columns) -> Likelihood:
        """The model of one table, for a likelihood-ratio test."""
        x, y, _ = self._arrays(columns)
        return Likelihood(x, partial(self._statsmodels_model, y))

    def _arrays(self, columns: Columns) -> tuple[Floats, Floats, Mask]:
        """The design (n, p) and the outcome of the complete rows, both checked; and which rows those are."""
        names = self.design.names
        complete = self.design.complete_rows(columns)
        if 8 * _DESIGN_COPIES * len(complete) * len(names) > _memory():
            raise self._too_large()
        y = self.outcome.values(columns, complete)
        self.outcome.check(y)
        x = self.design.matrix(columns, complete)
        if y.ndim == 2:
            # A row of no trials adds nothing to the likelihood.
            x = x[y.any(axis=1)]
            y = y[y.any(axis=1)]
        if len(x) <= len(names):
            raise DataError(f"The formula has {len(names)} terms for {len(x)} rows; use fewer, or lb.classical.pcr.")
        check_full_rank(x, names)
        return x, y, complete

    def _too_large(self) -> DataError:
        """The error for a design that does not fit in memory."""
        widest = max(self.design.terms, key=lambda term: len(term.names))
        return DataError(
            f"The formula's {len(self.design.names):,} coefficients are too many for this machine's memory; "
            f"{':'.join(factor.name for factor in widest.factors)!r} has {len(widest.names):,}. Use fewer terms or "
            "levels."
        )

    def _least_squares(self, x: Floats, y: Floats) -> Estimates:
        """On the orthogonal design Z, the coefficients are Z'y / n, with covariance s^2 I / n."""
        n, p = x.shape
        orthogonal = Orthogonal.of(x)
        z = orthogonal.design
        coefficients = z.T @ y / n
        residual_squares = np.sum((y - z @ coefficients) ** 2)
        values, covariance = orthogonal.restore(coefficients, residual_squares / (n - p) / n * np.eye(p))
        spans_a_constant = np.allclose(z @ z.mean(axis=0), 1.0)
        total_squares = np.sum((y - y.mean()) ** 2) if spans_a_constant else np.sum(y**2)
        r_squared = 1 - residual_squares / total_squares if total_squares else math.nan
        return Estimates(list(self.design.names), values, covariance, n - p, r_squared=r_squared, n_rows=n)

    def _glm(self, x: Floats, y: Floats) -> Estimates:
        """By statsmodels's iteratively reweighted least squares, on the orthogonal design."""
        n, p = x.shape
        names: list[Label] = list(self.design.names)
        orthogonal = Orthogonal.of(x)
        model = self._statsmodels_model(y, orthogonal.design)
        try:
            # Separation overflows on the way, and is named below.
            with np.errstate(all="ignore"):
                result = model.fit(atol=1e-10, rtol=1e-12)
                fitted = result.fittedvalues
        except (ValueError, np.linalg.LinAlgError) as error:
            raise ModelError(
                f"The formula {self.design.formula.text!r} cannot be fitted in this family. Check that the link suits "
                "the outcome's range, or use fewer terms."
            ) from error
        separating: tuple[Label, ...] = ()
        if self.outcome.support in (Support.BINARY, Support.COUNT):
            separating = separating_terms(x, names, model.endog, fitted, self.outcome.support is Support.BINARY)
        values, covariance = orthogonal.restore(result.params, result.cov_params())
        return Estimates(names, values, covariance, n - p, checks=Checks(result.converged, separating=separating))

    def _statsmodels_model(self, y: Floats, design: Floats) -> Foreign:
        """The model of this outcome on any design."""
        from statsmodels.genmod.generalized_linear_model import GLM
        from statsmodels.regression.linear_model import OLS

        if self.family is None:
            return OLS(y, design)
        # A binomial family remembers the numbers of trials, so tables must not share one.
        return GLM(y, design, copy.copy(self.family))

    def _meaning(self) -> Meaning:
        """What the coefficients stand for."""
        description = self.outcome.description
        notes = () if description is None else (description,)
        ratio = Ratio.NONE if self.family is None else ratio_of(self.family.link, self.outcome.support)
        is_plain = self.outcome.classes == (0, 1)
        event = None if is_plain else self.outcome.event
        return Meaning(ratio, notes, event, tuple(_group(term) for term in self.design.terms if term.factors))


def _group(term: Term) -> TermGroup:
    """A term's coefficients under its name, and under those of its columns."""
    columns = []
    for factor in term.factors:
        labels = factor.expression.labels
        columns.append(str(labels[0]) if len(labels) == 1 else factor.name)
    return TermGroup(tuple(factor.name for factor in term.factors), tuple(columns), term.names)


def _memory() -> float:
    """The machine's memory in bytes, if the system tells it."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return math.inf
