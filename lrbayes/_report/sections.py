"""The sections that both reports have. Where there are several models, `of` ends a heading with the model's name."""

import html
from collections.abc import Iterator

import pandas as pd

from lrbayes import plots
from lrbayes._checks.overimputation import overimpute
from lrbayes._checks.predictive import predictive_check
from lrbayes._core.convergence import MAX_RHAT, MIN_ESS
from lrbayes._core.display import html_table
from lrbayes._parts.roles import SharedFactors
from lrbayes._posterior.coefficients import coefficient_table
from lrbayes._posterior.diagnostics import Diagnostics
from lrbayes._posterior.factor_tables import blocks_of
from lrbayes._posterior.record import FitRecord
from lrbayes._posterior.summary import summary_table
from lrbayes._posterior.variance_components import variance_components
from lrbayes._report.figures import picture
from lrbayes._report.page import heading, paragraph
from lrbayes._report.treatment import kind_name, regression_name
from lrbayes._tables import CompletedTables

_MOST_EFFECTS = 2000
_SCALE_OF_TERMS = (
    "Coefficients are on the scale of the linear predictor. They come from this fit's joint model, priors included, "
    "and not from Rubin's rules. Intervals, if any, hold 95%."
)
_UNITS_OF_EFFECTS = (
    "An effect is per unit of a numeric covariate, or of a level against the first. It is in the column's own units; "
    "on the scale of its link if it has one; and for a category or an empirical margin, in residual standard "
    "deviations of its latent value. In a mixture it is the average over the clusters. Intervals, if any, hold 95%."
)
_MEANING_OF_COMPONENTS = (
    "Posterior means of the variance between groups and within them, net of any covariates, and of the share between "
    "groups (icc), with its 95% interval. Variances are in the column's own units; on the scale of its link if it has "
    "one; and for a category, shares of its latent variance. With random slopes or a path, the variance between groups "
    "is that of all that a group adds to a row. An outcome's are net of its formula's terms."
)
_MEANING_OF_SHARES = (
    "The share of the variance of each block's observed cells that each factor explains, on the latent scale and net "
    "of any covariates, at the estimated loadings and scores. It describes the fitted rows; less is predicted of new "
    "ones."
)
_MEANING_OF_AXES = (
    "These factors are principal axes, which mix what the blocks share with what they do not. To see which factor "
    'acts in which block, fit lb.GPCCA(sparsity="blocks").'
)


def verdict(diagnostics: Diagnostics) -> Iterator[str]:
    """Whether the run converged, and its messages."""
    style = "status" if diagnostics.converged else "status doubt"
    yield paragraph(diagnostics._status(), style)
    items = "".join(f"<li>{html.escape(message)}</li>" for message in diagnostics.messages)
    yield f"<ul>{items}</ul>"


def pattern(frame: pd.DataFrame) -> Iterator[str]:
    """Where the holes are."""
    yield heading("Pattern of missing cells") + picture("Missing cells by row and column", plots.pattern, frame)


def columns(fit: FitRecord, of: str = "") -> Iterator[str]:
    """How each column was modelled, and how many of its cells are missing in the fitted table."""
    treated = fit.column_table()
    table = treated.assign(kind=treated["kind"].map(kind_name), missing=fit.data.frame.isna().sum())
    yield heading(f"Model{of}") + html_table(table, None)


def _roughness(summary: pd.DataFrame) -> str:
    """A caution, if the estimates have not all mixed. The verdict may rest on other quantities, or ask for less."""
    if "r_hat" not in summary or "ess_bulk" not in summary:
        return ""
    rhat = summary["r_hat"].max()
    ess = summary["ess_bulk"].min()
    if rhat <= MAX_RHAT and ess >= MIN_ESS:
        return ""
    return paragraph(
        f"These estimates are rough: their R-hat reaches {rhat:.3f} and their ESS falls to {ess:.0f}, where precise "
        f"ones have at most {MAX_RHAT} and at least {MIN_ESS}. Imputations need less. To quote the estimates, run "
        "this model for longer with lb.fit."
    )


def estimates(fit: FitRecord, of: str = "") -> Iterator[str]:
    """The posterior's summary, and its traces."""
    summary = summary_table(fit.posterior, fit.identified, prob=0.95, has_chains=fit.has_chains)
    summary = summary.dropna(axis=1, how="all")
    yield heading(f"Estimates and diagnostics{of}") + _roughness(summary) + html_table(summary, None)
    if len(summary):
        yield picture("Traces", plots.traces, fit)


def factors(fit: FitRecord, of: str = "") -> Iterator[str]:
    """The variance that each factor explains, if the factors span several blocks or are sparse."""
    joint = fit.posterior.joint
    if not isinstance(joint.covariance, SharedFactors) or not joint.rank:
        return
    is_sparse = joint.covariance.has_own_axes
    if not is_sparse and len(blocks_of(fit.posterior)) == 1:
        return
    yield heading(f"Variance explained{of}") + paragraph(_MEANING_OF_SHARES)
    if not is_sparse:
        yield paragraph(_MEANING_OF_AXES)
    yield picture("Variance explained by factor and block", plots.variance_explained, fit)


def groups(fit: FitRecord, of: str = "") -> Iterator[str]:
    """The variance components, if the model has groups."""
    if fit.posterior.joint.groupings:
        table = variance_components(fit.posterior, fit.data, prob=0.95)
        yield heading(f"Variance components{of}") + paragraph(_MEANING_OF_COMPONENTS) + html_table(table, None)


def _outcome_terms(fit: FitRecord, of: str) -> Iterator[str]:
    """The posterior of the outcome model's coefficients."""
    outcome = fit.posterior.bound.spec.outcome
    assert outcome is not None
    table = coefficient_table(fit.posterior, prob=0.95).dropna(axis=1, how="all")
    yield heading(f"Outcome model{of}")
    yield paragraph(f"The {regression_name(outcome.family)} {outcome.formula}. {_SCALE_OF_TERMS}")
    yield html_table(table, None)
    yield picture("Coefficients of the outcome model", plots.coefficients, fit)


def coefficients(fit: FitRecord, of: str = "") -> Iterator[str]:
    """The outcome's terms, or else the covariates' effects, if the model has either."""
    if fit.posterior.bound.spec.outcome is not None:
        yield from _outcome_terms(fit, of)
        return
    if not fit.posterior.encoding.covariate_positions:
        return
    table = coefficient_table(fit.posterior, prob=0.95).dropna(axis=1, how="all")
    yield heading(f"Effects of the covariates{of}") + paragraph(_UNITS_OF_EFFECTS)
    if len(table) > _MOST_EFFECTS:
        yield paragraph(f"These are the first {_MOST_EFFECTS:,} of the {len(table):,} lines of fit.coefficients().")
    yield html_table(table.iloc[:_MOST_EFFECTS], None)
    yield picture("Effects of the covariates", plots.coefficients, fit)


def imputed_values(tables: CompletedTables) -> Iterator[str]:
    """Observed against imputed values, if any cell was filled."""
    if tables.rows:
        yield heading("Observed and imputed values") + picture("Distributions", plots.distributions, tables)


def _overimputation(fit: FitRecord, of: str) -> Iterator[str]:
    result = overimpute(fit, prob=0.9, folds=3, seed=fit.posterior.seed, progressbar=False)
    title, lines, table = result._describe()
    findings = " ".join([f"{title}.", *lines])
    yield heading(f"Overimputation{of}") + paragraph(findings) + html_table(table, None)
    if result.table["coverage"].notna().any():
        yield picture("Hidden values against their predictions", plots.overimputation, result)


def _predictive_check(fit: FitRecord, of: str) -> Iterator[str]:
    yield heading(f"Posterior predictive check{of}")
    yield paragraph("Statistics outside the band are features of the table that the model does not reproduce.")
    n_replicates = 100
    statistics = predictive_check(fit, n_replicates, fit.posterior.seed)
    yield picture("The statistics reproduced worst", plots.predictive_check, statistics)


def model_checks(fit: FitRecord, of: str = "") -> Iterator[str]:
    """Overimputation, which refits the model a few times, and the predictive check."""
    yield from _overimputation(fit, of)
    yield from _predictive_check(fit, of)
