"""What a statsmodels model tells of its design: its terms, its rank, its learned bases and the rows it dropped."""

import hashlib
from collections.abc import Sequence

import numpy as np

from lrbayes._core.errors import DataError
from lrbayes._core.types import Floats, Label
from lrbayes._formulas import Support
from lrbayes._pooling.estimates import Foreign
from lrbayes._pooling.families import class_names, support_of
from lrbayes._pooling.regression import check_full_rank
from lrbayes._pooling.separation import separating_terms
from lrbayes._pooling.terms import TermGroup, column_behind

# Statsmodels's pseudo-inverse drops the directions whose singular value is this small beside the largest.
_CUT_OFF = 1e-15


def design_of(model: Foreign) -> Floats | None:
    """The design matrix (n, p), if the model keeps one."""
    design = getattr(model, "exog", None)
    if isinstance(design, np.ndarray) and design.ndim == 2 and design.size:
        return design
    return None


def _named_design(model: Foreign) -> tuple[Floats, list[Label]] | None:
    """The design of a regression, with its columns' names."""
    design = design_of(model)
    names = getattr(model, "exog_names", None)
    if design is None or names is None or len(names) < design.shape[1] or "TimeSeriesModel" in class_names(model):
        return None
    start = getattr(model, "k_inflate", 0)
    return design, list(names[start : start + design.shape[1]])


def is_constrained(result: Foreign) -> bool:
    """Whether the fit was under linear constraints."""
    return hasattr(result, "constraints") or getattr(result.model, "constraint", None) is not None


def check_design(result: Foreign) -> None:
    """Refuse a fit in which statsmodels has split an effect among collinear terms, or dropped one for its units."""
    model = getattr(result, "model", None)
    named = _named_design(model)
    # Constraints and penalties can identify what the design does not.
    if named is None or is_constrained(result) or "GLMGam" in class_names(model):
        return
    design, names = named
    if not np.isfinite(design).all():
        raise DataError("The analysis was given empty or infinite cells; drop those rows, or impute their columns.")
    check_full_rank(design, names)
    if class_names(model) & {"RegressionModel", "GLM", "RLM"} and np.linalg.cond(design) > 1 / _CUT_OFF:
        lengths = np.linalg.norm(design, axis=0)
        raise DataError(
            f"The terms {names[lengths.argmin()]!r} and {names[lengths.argmax()]!r} differ so much in size that "
            "statsmodels drops an effect. Rescale them, or give the formula itself to pool()."
        )


def _specification(model: Foreign) -> Foreign:
    """Patsy's or formulaic's record of the model's formula, or None. Statsmodels 0.15 renamed it."""
    data = getattr(model, "data", None)
    return getattr(data, "model_spec", None) or getattr(data, "design_info", None)


def term_groups(model: Foreign, names: Sequence[Label]) -> tuple[TermGroup, ...]:
    """The coefficients of each term of the model's formula, if it has one."""
    specification = _specification(model)
    groups = []
    for term, span in getattr(specification, "term_slices", {}).items():
        factors = tuple(factor.name() if hasattr(factor, "name") else str(factor) for factor in term.factors)
        coefficients = tuple(name for name in specification.column_names[span] if name in names)
        if factors and coefficients:
            groups.append(TermGroup(factors, tuple(map(column_behind, factors)), coefficients))
    return tuple(groups)


def basis(model: Foreign) -> str:
    """A digest of the knots, centres and scales that the model learned from its own table."""
    specification = _specification(model)
    states = list(getattr(specification, "transform_state", {}).values())
    factors = getattr(specification, "factor_infos", {})
    for factor in sorted(factors, key=lambda one: one.name()):
        states.extend(vars(transform) for transform in factors[factor].state.get("transforms", {}).values())
    for smoother in getattr(getattr(model, "smoother", None), "smoothers", ()):
        states.append(getattr(smoother, "knots", None))
    with np.printoptions(precision=10, threshold=10**6):
        return hashlib.sha256(repr(states).encode()).hexdigest()


def rows_left_out(model: Foreign) -> tuple[int, ...]:
    """The positions of the rows that the model dropped for being empty or undefined."""
    return tuple(map(int, getattr(getattr(model, "data", None), "missing_row_idx", ())))


def event_notes(model: Foreign) -> tuple[str, ...]:
    """The event of a binomial GLM with two columns of outcome. Unlike R, statsmodels takes a category's first level."""
    names = getattr(model, "endog_names", None)
    if support_of(getattr(model, "family", None)) is Support.BINARY and isinstance(names, list) and len(names) == 2:
        return (f"The event is {names[0]}, against {names[1]}.",)
    return ()


def separating(result: Foreign) -> tuple[Label, ...]:
    """The terms that separate the outcome of a binary or count regression."""
    model = getattr(result, "model", None)
    kind = type(model).__name__
    support = support_of(model.family) if model is not None and kind in ("GLM", "GEE") else None
    is_binary = kind in ("Logit", "Probit") or support is Support.BINARY
    is_count = kind in ("Poisson", "NegativeBinomial", "NegativeBinomialP") or support is Support.COUNT
    named = _named_design(model)
    if named is None or not (is_binary or is_count) or is_constrained(result):
        return ()
    with np.errstate(all="ignore"):
        fitted = np.asarray(result.fittedvalues if support else result.predict())
    return separating_terms(*named, result.model.endog, fitted, is_binary)
