"""Running one analysis on one completed table, and reading its estimates."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lrbayes._errors import DataError, ModelError, check_choice, listing
from lrbayes._types import Array

_FAMILIES = {"gaussian": "Gaussian", "binomial": "Binomial", "poisson": "Poisson", "gamma": "Gamma"}


class Estimates(NamedTuple):
    terms: list[Any]
    values: Array  # (terms,)
    covariance: Array  # (terms, terms), or only the variances (terms,)
    df: float = np.inf
    r_squared: float = np.nan
    n_rows: float = np.nan


def _plain_dtypes(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame as formula libraries read it: NumPy dtypes, and no level without a row."""
    frame = frame.reset_index(drop=True)
    if all(isinstance(label, int) for label in frame.columns):
        frame.columns = [f"x{label}" for label in frame.columns]
    for label, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            frame[label] = frame[label].cat.remove_unused_categories()
        elif not isinstance(dtype, np.dtype) and dtype.kind in "iufb":
            whole = dtype.kind == "b" and not frame[label].hasnans
            frame[label] = frame[label].astype(bool) if whole else frame[label].to_numpy(float, na_value=np.nan)
        elif not isinstance(dtype, np.dtype) and pd.api.types.is_string_dtype(dtype):
            frame[label] = frame[label].to_numpy(object, na_value=None)
        elif dtype == np.dtype(object):
            frame[label] = frame[label].infer_objects()
    return frame


class Formula:
    """OLS, or a GLM, from a formula. A name in backticks, or one with dots, is a column and is never evaluated."""

    def __init__(self, formula: str, family: Any) -> None:
        if isinstance(family, str):
            check_choice("family", family.lower(), _FAMILIES)
        self.formula, self.family = formula, family

    def _glm_family(self) -> Any:
        from statsmodels.genmod import families

        if not isinstance(self.family, str):
            return self.family() if isinstance(self.family, type) else self.family
        link = [families.links.Log()] * (self.family.lower() == "gamma")
        return getattr(families, _FAMILIES[self.family.lower()])(*link)

    def _quoted(self, frame: pd.DataFrame) -> tuple[str, dict[str, Any]]:
        """The formula with awkward names replaced by aliases, and the label behind each alias."""
        labels = {str(label): label for label in frame.columns}
        aliases: dict[str, Any] = {}

        def alias(match: re.Match[str]) -> str:
            name = match[1] or match[2]
            if match[1] and name not in labels:
                raise DataError(f"The formula names `{name}`, but the columns are {listing(labels)}.")
            if name not in labels:
                return match[0]
            return aliases.setdefault(name, f"column{len(aliases)}alias")

        pattern = r"""'[^']*'|"[^"]*"|`([^`]+)`|([^\W\d]\w*(?:\.\w+)+)"""
        return re.sub(pattern, alias, self.formula), {new: labels[name] for name, new in aliases.items()}

    def __call__(self, frame: pd.DataFrame) -> Any:
        import patsy
        from statsmodels.genmod.generalized_linear_model import GLM
        from statsmodels.regression.linear_model import OLS

        frame = _plain_dtypes(frame)
        formula, aliases = self._quoted(frame)
        # The aliases are looked up first, and then the frame; nothing else but NumPy is in scope.
        scope = patsy.EvalEnvironment([{new: frame[old] for new, old in aliases.items()}, {"np": np}])
        try:
            y, x = patsy.dmatrices(formula, frame, eval_env=scope, return_type="dataframe")
        except (patsy.PatsyError, SyntaxError) as error:
            raise ModelError(
                f"The formula {self.formula!r} failed: {str(error).splitlines()[0]}. The columns are "
                f"{listing(frame.columns)}; put a name with spaces or symbols in backticks."
            ) from error
        x.columns = [re.sub(r"column\d+alias", lambda m: str(aliases.get(m[0], m[0])), name) for name in x.columns]
        if y.design_info.factor_infos and any(f.type == "categorical" for f in y.design_info.factor_infos.values()):
            if y.shape[1] != 2:
                raise ModelError(f"The outcome of {self.formula!r} has {y.shape[1]} levels; a formula needs two.")
            # As in R, the second level is the event.
            y = y.iloc[:, 1]
        if not (np.isfinite(x).all(axis=None) and np.isfinite(y.to_numpy()).all()) or len(x) < len(frame.dropna()):
            raise DataError(
                f"The formula {self.formula!r} is undefined for some rows, as the logarithm of a negative imputed "
                "value is. Give such a column a kind that keeps it in range, such as lb.Positive()."
            )
        _check_rank(x)
        result = (OLS(y, x) if self.family is None else GLM(y, x, self._glm_family())).fit()
        result.rows_left_out = len(frame) - len(x)
        return result


def _check_rank(x: pd.DataFrame) -> None:
    """statsmodels would split the effect among collinear terms without a word."""
    values = x.to_numpy()
    steps = np.abs(np.diagonal(np.linalg.qr(values / (np.linalg.norm(values, axis=0) + 1e-300), mode="r")))
    if len(x) <= x.shape[1]:
        raise DataError(f"The formula has {x.shape[1]} terms for {len(x)} rows; use fewer, or lb.classical.pcr.")
    if (steps < 1e-12).any():
        raise DataError(f"{listing(x.columns[steps < 1e-12])} is a combination of other terms in the formula; drop it.")


def as_analysis(analysis: Any, family: Any) -> Callable[[Any], Any]:
    if isinstance(analysis, str):
        return Formula(analysis, family)
    if not callable(analysis):
        raise ModelError(f"analysis must be a formula or a function of one table, not {analysis!r}.")
    if family is not None:
        raise ModelError("family= goes with a formula; a function chooses its own model.")
    return analysis


def _named(values: Any) -> tuple[list[Any] | None, Array]:
    if isinstance(values, dict):
        values = pd.Series(values)
    if isinstance(values, pd.DataFrame):
        # One column of coefficients per outcome, in the order of their covariance.
        return [f"{outcome}: {term}" for outcome in values for term in values.index], values.to_numpy(float).T.ravel()
    return list(values.index) if isinstance(values, pd.Series) else None, np.atleast_1d(np.asarray(values, float))


def from_pair(estimates: Any, variances: Any) -> Estimates:
    terms, values = _named(estimates)
    variances = pd.Series(variances) if isinstance(variances, dict) else variances
    if terms and isinstance(variances, pd.Series | pd.DataFrame) and set(variances.index) == set(terms):
        variances = variances.loc[terms] if variances.ndim == 1 else variances.loc[terms, terms]
    covariance = np.atleast_1d(np.asarray(variances, float))
    if values.ndim != 1 or covariance.shape not in (values.shape, values.shape * 2):
        raise DataError(
            f"Estimates of shape {values.shape} do not go with variances of shape {covariance.shape}. "
            "Give k estimates, with k variances or their k x k covariance."
        )
    return Estimates(terms or list(range(len(values))), values, covariance)


def read(result: Any) -> Estimates:
    """Read a fitted statsmodels result, or a pair (estimates, variances or covariance)."""
    if isinstance(result, tuple | list) and len(result) == 2:
        return from_pair(*result)
    if not (hasattr(result, "params") and hasattr(result, "cov_params")):
        raise ModelError(
            f"The analysis returned a {type(result).__name__}. Return a fitted statsmodels result (call .fit()), "
            "or (estimates, variances)."
        )
    found, model = from_pair(result.params, np.asarray(result.cov_params())), getattr(result, "model", None)
    names, exog = getattr(model, "exog_names", None) or (), getattr(model, "exog", None)
    if len(names) == len(found.terms) and not hasattr(result.params, "index"):
        found = found._replace(terms=list(names))
    if exog is not None and exog.ndim == 2 and len(names) == exog.shape[1] and (empty := ~exog.any(0)).any():
        raise DataError(
            f"{listing(np.array(names)[empty])} has no row in one completed table, so it cannot be estimated there. "
            "Merge the rare level with another, or drop unused categories."
        )
    df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", np.inf)
    return found._replace(
        df=float(df) if df > 0 else np.inf,
        r_squared=float(getattr(result, "rsquared", np.nan)),
        n_rows=float(getattr(result, "nobs", np.nan)),
    )
