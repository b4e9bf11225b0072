"""`Pooled`, the result of Rubin's rules, and `pool`, which makes one from plain numbers."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lrbayes._core.arguments import as_labels
from lrbayes._core.display import Displayed
from lrbayes._core.errors import DataError, ModelError, check_choice, check_number, warn
from lrbayes._core.types import Floats, Label
from lrbayes._pooling import joint_tests
from lrbayes._pooling.contrasts import parse_contrast
from lrbayes._pooling.estimates import Estimates, Foreign, Ratio, aligned
from lrbayes._pooling.formula_fits import Analysed
from lrbayes._pooling.joint_tests import JointTest
from lrbayes._pooling.marginal_effects import pooled_marginal_effects
from lrbayes._pooling.mixed import df_by_term, pooled_variance_components
from lrbayes._pooling.predictions import pooled_predictions
from lrbayes._pooling.publishing import PaperTable, Publishable, terms_for_paper
from lrbayes._pooling.readers.pairs import read_pair
from lrbayes._pooling.regression import Likelihood
from lrbayes._pooling.rubin import as_correlations, rubin, rubin_by_line
from lrbayes._pooling.terms import positions_of


def check_pooling(m: int, df_complete: float | None, prob: float) -> None:
    """Check the arguments of Rubin's rules, before any table is analysed."""
    if m < 2:
        raise DataError(f"Pooling needs at least 2 imputations, not {m}; use m=20 or so.")
    check_number("prob", prob, above=0, below=1)
    if df_complete is not None and not np.array_equal(df_complete, math.inf):
        check_number("df_complete, unless infinite,", df_complete, above=0)


class Pooled(Displayed, Publishable):
    """Estimates pooled over imputations.

    Attributes
    ----------
    table : DataFrame of shape (terms, 10)
        ``estimate``, ``std_error``, ``statistic``, ``df``, ``p_value``, ``lower`` and ``upper``; ``riv``, the
        relative increase in variance from the holes; ``fmi``, the fraction of missing information; and
        ``mc_error``, the estimate's Monte Carlo error from using only m tables.
    m : int
    df_complete : float
    notes : list of str
        What the table cannot say, such as the event of a binary outcome. They are printed with it.

    Examples
    --------
    >>> fit.imputations(20).pool("Ozone ~ Wind + Temp").table.index.tolist()
    ['Intercept', 'Wind', 'Temp']
    """

    _analysed: Analysed | None = None  # the model and its tables, if the analysis is a formula

    def __init__(
        self,
        each: Sequence[Estimates],
        df_complete: float | None = None,
        prob: float = 0.95,
        likelihoods: Callable[[], Iterable[Likelihood]] | None = None,
    ) -> None:
        check_pooling(len(each), df_complete, prob)
        self.m = len(each)
        self.df_complete = min(float(one.df) for one in each) if df_complete is None else df_complete
        self._term_df = df_by_term(each) if df_complete is None else None
        self._each = each
        self._prob = prob
        self._likelihoods = likelihoods
        self._meaning = each[0].meaning
        self._values, self._covariances = aligned(each)
        self._null = _mean_null(each)
        self.notes = list(self._meaning.notes)
        if self._null.any():
            self.notes.append(f"The tests are against {', '.join(f'{value:.6g}' for value in self._null)}.")
        variances = self._covariances if self._covariances.ndim == 2 else self._covariances.diagonal(0, 1, 2)
        table = rubin(self._values, variances, self.df_complete, prob, self._null)
        if self._term_df is not None:
            table = rubin_by_line(self._values, variances, self._term_df, prob, self._null)
        table.index = pd.Index(each[0].terms, name="term", tupleize_cols=False)
        self.table = as_correlations(table) if self._meaning.fisher_z else table

    def _positions(self, terms: object) -> list[int]:
        """The lines of the table that some terms stand for."""
        return positions_of(terms, self._each[0].terms, self._meaning.groups)

    def test(self, terms: object, method: str = "D1") -> JointTest:
        """Test that several terms are all zero.

        Parameters
        ----------
        terms : label or list of labels
            The name of a category, a spline or an interaction stands for all its coefficients.
        method : {"D1", "D2", "D3"}
            The pooled Wald test; the tables' Wald statistics combined; or the pooled likelihood ratio.

        Returns
        -------
        JointTest

        Examples
        --------
        >>> fit.imputations(20).pool("Ozone ~ Wind + Temp").test(["Wind", "Temp"], "D3").p_value < 0.001
        True
        """
        check_choice("method", method, ("D1", "D2", "D3"))
        at = self._positions(terms)
        if method == "D3":
            if self._likelihoods is None or any(one.terms != self._each[0].terms for one in self._each):
                raise ModelError("D3 needs the likelihoods: pool a formula or statsmodels results, or use D1.")
            return joint_tests.d3(self._likelihoods, self._values, at)
        values = (self._values - self._null)[:, at]
        if method == "D1":
            return joint_tests.d1(values, self._covariances_of(at), self._least_df(at))
        return joint_tests.d2(values, self._covariances_of(at))

    def _covariances_of(self, at: list[int]) -> Floats:
        """The tables' covariances (m, k, k) of some terms."""
        chosen = self._covariances[:, at]
        if chosen.ndim == 3:
            return chosen[..., at]
        if len(at) > 1:
            raise ModelError(
                "A test or contrast of several terms needs their covariance matrix; give that, not only variances."
            )
        return chosen[..., None]

    def _formula(self, purpose: str) -> Analysed:
        """The model and its tables, for what cannot do without them."""
        if self._analysed is None:
            raise ModelError(
                f"{purpose} needs the model: pool a formula, as in imputations.pool('y ~ x'), or let your function "
                "return that quantity and its variance."
            )
        return self._analysed

    def predict(self, new_rows: object, *, scale: str = "response") -> pd.DataFrame:
        """The mean outcome of some rows, predicted in each table and pooled. The intervals are of that mean.

        Intervals of probabilities are symmetric on the logit scale, and those of rates on the log scale. A mixed
        model gives its fixed part. A Cox model gives the hazard relative to a row whose terms are all zero.

        Parameters
        ----------
        new_rows : frame or dict of columns, of shape (rows, predictors)
            With the columns of any offset, too.
        scale : {"response", "link"}
            The outcome's own scale, or that of the linear predictor.

        Returns
        -------
        DataFrame of shape (rows, 10)
            The columns of ``table``. An ordinal or multinomial outcome has a line for each row and level.

        Examples
        --------
        >>> fit.imputations(5).pool("Temp ~ Wind + I(Wind**2)").predict({"Wind": [5, 10, 15]}).shape
        (3, 10)
        """
        check_choice("scale", scale, ("response", "link"))
        model = self._formula("predict").model
        return pooled_predictions(model, self._each, new_rows, scale == "link", self.df_complete, self._prob)

    def contrast(self, contrasts: str | Sequence[str] | Mapping[str, str]) -> pd.DataFrame:
        """Combinations of the terms, computed in each table with the delta method's variance, and pooled.

        Parameters
        ----------
        contrasts : str, list of str, or dict of them by name
            Terms as ``table`` spells them and numbers, joined by ``+ - * /``, brackets, ``exp()`` and ``log()``.
            A term whose name is a number goes in backticks.

        Returns
        -------
        DataFrame of shape (contrasts, 10)
            The columns of ``table``. The tests are against zero.

        Examples
        --------
        >>> pooled = fit.imputations(5).pool("Ozone ~ C(Month)")
        >>> pooled.contrast("C(Month)[T.8] - C(Month)[T.7]").shape
        (1, 10)
        """
        texts = list(contrasts.values()) if isinstance(contrasts, Mapping) else as_labels(contrasts)
        if not texts:
            raise ModelError("Give at least one contrast, such as 'a - b'.")
        values, variances = np.stack([self._contrast_in_each_table(text) for text in texts], axis=-1)
        names = list(contrasts) if isinstance(contrasts, Mapping) else texts
        dfs = np.array([self._least_df(parse_contrast(text, self._each[0].terms).positions) for text in texts])
        return rubin_by_line(values, variances, dfs, self._prob).set_axis(pd.Index(names, name="term"))

    def _least_df(self, positions: Sequence[int]) -> float:
        """The complete-data degrees of freedom of what depends on some terms."""
        if self._term_df is None or not len(positions):
            return self.df_complete
        return float(self._term_df[list(positions)].min())

    def _contrast_in_each_table(self, text: object) -> Floats:
        """A contrast's values and variances, (2, m)."""
        contrast = parse_contrast(text, self._each[0].terms)
        terms = self._values[:, contrast.positions]
        slopes = np.ones_like(terms)
        if self._meaning.fisher_z:
            terms = np.tanh(terms)
            slopes = 1 - terms**2
        value, gradient = contrast.evaluate(terms)
        gradient = gradient * slopes
        variance = np.einsum("mi,mij,mj->m", gradient, self._covariances_of(contrast.positions), gradient)
        return np.array([value[:, 0], variance.clip(0)])

    def marginal_effects(self, columns: Label | Sequence[Label] | None = None) -> pd.DataFrame:
        """Average marginal effects on the outcome's own scale, computed in each table and pooled.

        A number gets its average slope, through every term that it enters. A category or a 0/1 column gets the
        average difference of each level from the reference. Survey weights weigh the averages. The errors take the
        rows' predictors as fixed.

        Parameters
        ----------
        columns : label or list of labels, optional
            By default every predictor of the formula.

        Returns
        -------
        DataFrame of shape (effects, 10)
            The columns of ``table``. An ordinal or multinomial outcome has a line for each effect and level.

        Examples
        --------
        >>> fit.imputations(5).pool("Temp ~ Wind * Month").marginal_effects().index.tolist()
        ['Wind', 'Month']
        """
        analysed = self._formula("marginal_effects")
        return pooled_marginal_effects(analysed, self._each, columns, self._least_df, self._prob)

    @property
    def variance_components(self) -> pd.Series | None:
        """A mixed model's variances, averaged over the tables: ``<group>``, ``residual`` and ``icc``; else None."""
        if self._each[0].variance_components is None:
            return None
        return pooled_variance_components(self._each)

    def r_squared(self) -> pd.Series:
        """R-squared of a least-squares analysis, pooled on Fisher's z scale (Harel 2009).

        Returns
        -------
        Series of shape (4,)
            ``estimate``, ``lower``, ``upper`` and ``fmi``.

        Examples
        --------
        >>> round(float(fit.imputations(20).pool("Ozone ~ Wind + Temp").r_squared()["estimate"]), 1)
        0.5
        """
        squares = np.array([[one.r_squared] for one in self._each])
        rows = np.array([[one.n_rows] for one in self._each], float)
        if np.isnan(squares).any() or not np.all(rows > 3):
            raise ModelError(
                "R-squared needs a least-squares analysis of more than 3 rows: a formula without a family, or an OLS "
                "result."
            )
        z = np.arctanh(np.sqrt(squares.clip(0, 1 - 1e-15)))
        line = rubin(z, 1 / (rows - 3), math.inf, self._prob).iloc[0]
        half_width = ndtri(0.5 + self._prob / 2) * line["std_error"]
        points = line["estimate"] + np.array([0, -half_width, half_width])
        estimate, lower, upper = np.tanh(points.clip(0)) ** 2
        return pd.Series({"estimate": estimate, "lower": lower, "upper": upper, "fmi": line["fmi"]}, name="R2")

    def ratios(self) -> pd.DataFrame:
        """The exponentials of the coefficients and their limits, under the name that the link gives them.

        Returns
        -------
        DataFrame of shape (coefficients, 4)
            ``odds_ratio``, ``risk_ratio``, ``rate_ratio``, ``hazard_ratio`` or ``mean_ratio``, or ``ratio`` for plain
            numbers; then ``lower``, ``upper`` and ``p_value``. Thresholds and dispersions are left out.

        Examples
        --------
        >>> fit.imputations(5).pool("Temp ~ Ozone", family="poisson").ratios().columns[0]
        'rate_ratio'
        """
        if self._meaning.ratio is Ratio.NONE:
            raise ModelError(
                "The exponentials of this analysis's coefficients are no odds ratios, nor ratios of rates or hazards: "
                "that needs a logit or log link. For a binary outcome, pool with family='binomial'. For a logged "
                "outcome, np.exp of the table's estimates and limits gives ratios of geometric means."
            )
        table = self.table[[term not in self._meaning.auxiliary for term in self._each[0].terms]]
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["estimate", "lower", "upper"]])
        ratios = ratios.rename(columns={"estimate": self._meaning.ratio.value}).assign(p_value=table["p_value"])
        return ratios.rename_axis(columns=self._meaning.event)

    def odds_ratios(self) -> pd.DataFrame:
        """The odds ratios of a logistic model. Other links give a warning or an error; see `ratios`.

        Returns
        -------
        DataFrame of shape (coefficients, 4)
            ``odds_ratio``, ``lower``, ``upper`` and ``p_value``.

        Examples
        --------
        >>> fit.imputations(20).pool("I(Ozone > 60) ~ Wind", family="binomial").odds_ratios().shape
        (2, 4)
        """
        ratios = self.ratios()
        ratio = self._meaning.ratio
        if ratio not in (Ratio.ODDS, Ratio.UNKNOWN):
            warn(f"This link gives {ratio.value.replace('_', ' ')}s, not odds ratios; ratios() names them so.")
        return ratios.rename(columns={ratio.value: Ratio.ODDS.value})

    def suggested_m(self, cv: float = 0.05) -> int:
        """How many imputations would make the standard errors reproducible (von Hippel 2020).

        Parameters
        ----------
        cv : float
            The wanted coefficient of variation of a standard error between reruns.

        Examples
        --------
        >>> lb.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0]).suggested_m() > 100
        True
        """
        check_number("cv", cv, above=0, below=1)
        # The missing information is itself uncertain, so its upper 95% limit is used.
        odds = float(self.table["riv"].max()) * math.exp(1.96 * math.sqrt(2 / self.m))
        missing_information = 1 - 1 / (1 + odds)
        return max(2, math.ceil(1 + 0.5 * (missing_information / cv) ** 2))

    @property
    def _has_ratios(self) -> bool:
        """Whether the exponentials of the coefficients are known to be what a paper reports."""
        return self._meaning.ratio not in (Ratio.NONE, Ratio.UNKNOWN)

    def _paper_table(self, digits: int) -> PaperTable:
        table = self.ratios() if self._has_ratios else self.table[["estimate", "lower", "upper", "p_value"]]
        notes = [f"Pooled over {self.m} imputations by Rubin's rules.", *self.notes]
        return terms_for_paper(table, self._prob, digits, notes)

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        return f"Pooled over {self.m} imputations, with {100 * self._prob:g}% intervals", self.notes, self.table


def _mean_null(each: Sequence[Estimates]) -> Floats:
    """The values (terms,) that the tests are against."""
    nulls = [np.zeros(len(one.terms)) if one.null is None else one.null for one in each]
    return np.mean(nulls, axis=0)


def pool(estimates: object, variances: object, df_complete: float = math.inf, *, prob: float = 0.95) -> Pooled:
    """Pool the estimates from m completed tables by Rubin's rules.

    Parameters
    ----------
    estimates : array of shape (m,) or (m, terms), or a frame, a dict or a list of series with named terms
    variances : array of shape (m,), (m, terms) or (m, terms, terms)
        Squared standard errors, or covariance matrices.
    df_complete : float
        The degrees of freedom that the analysis would have without holes.
    prob : float
        The intervals' level.

    Returns
    -------
    Pooled

    Examples
    --------
    >>> float(lb.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0]).table["df"].iloc[0].round(3))
    6.125
    """
    own_estimates = _per_table(estimates)
    own_variances = _per_table(variances)
    if len(own_estimates) != len(own_variances):
        raise DataError(
            f"There are {len(own_estimates)} estimates but {len(own_variances)} variances; give one per imputation."
        )
    return Pooled([read_pair(*pair) for pair in zip(own_estimates, own_variances, strict=True)], df_complete, prob)


def _per_table(values: Foreign) -> list[object]:
    """An argument of `pool`, with one entry for each table. A frame has a line for each, and a dict a key per term."""
    try:
        if isinstance(values, Mapping | pd.DataFrame):
            return [line for _, line in pd.DataFrame(values).iterrows()]
        return list(values)
    except (TypeError, ValueError):
        raise DataError("estimates and variances each need one entry per imputation.") from None
