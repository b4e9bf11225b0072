"""The plot of an outcome's coefficients, or of the covariates' effects."""

import pandas as pd

from lrbayes._core.arguments import as_labels
from lrbayes._core.errors import ModelError, check_number, listing
from lrbayes._posterior.coefficients import coefficient_table
from lrbayes._posterior.record import FitRecord
from lrbayes.plots import _style
from lrbayes.plots._arguments import HasRecord, record_of
from lrbayes.plots._style import GREY, Panels, Selection, text

_MOST_COLUMNS = 6


def coefficients(
    fit: HasRecord | FitRecord, columns: Selection = None, prob: float = 0.95, ax: Panels | None = None
) -> Panels:
    """`Fit.coefficients` with their intervals: an outcome's terms, or the covariates' effects in a panel per column.

    Parameters
    ----------
    fit : Fit
        Of a model with ``outcome=`` or ``covariates=``.
    columns : list of labels, optional
        From the first level of the index of ``fit.coefficients()``. By default the first six columns, or all of an
        outcome's terms but the intercept.
    prob : float
    ax : Axes or array of Axes, optional

    Returns
    -------
    Axes, or an array of shape (columns,)

    Examples
    --------
    >>> model = lb.MultivariateNormal(covariates=["Temp", "Wind"])
    >>> lb.plots.coefficients(lb.fit(model, lb.datasets.airquality(), "map"), ["Ozone", "Solar.R"]).shape
    (2,)
    """
    record = record_of(fit)
    check_number("prob", prob, above=0, below=1)
    table = coefficient_table(record.posterior, prob)
    if record.posterior.bound.spec.outcome is not None:
        return _outcome_terms(record, table, columns, prob, ax)
    labels = record.posterior.encoding.latent_labels
    requested = as_labels(columns, labels)
    unknown = [label for label in requested if label not in labels]
    if unknown:
        raise ModelError(f"There are no effects on {listing(unknown)}; choose from {listing(labels)}.")
    chosen = requested or labels[:_MOST_COLUMNS]
    n_terms = len(table) // len(labels)
    meaning = "effect" if record.is_point_estimate else f"effect, {prob:.0%} interval"

    axes = _style.panels(ax, len(chosen), across=3, height=min(1.2 + 0.22 * n_terms, 11))
    for panel, label in zip(axes, chosen, strict=True):
        first_line = labels.index(label) * n_terms
        effects = table.iloc[first_line : first_line + n_terms]
        terms = list(effects.index.get_level_values("term"))
        _style.forest(panel, terms, effects["estimate"], effects["lower"], effects["upper"])
        panel.axvline(0, color=GREY, lw=0.8, ls="--")
        panel.locator_params(axis="x", nbins=4)
        panel.set(title=text(label), xlabel=meaning)
    if not requested:
        _style.note_cut(axes, len(labels), "the first columns")
    return _style.returned(axes)


def _outcome_terms(record: FitRecord, table: pd.DataFrame, terms: Selection, prob: float, ax: Panels | None) -> Panels:
    """One panel of an outcome's coefficients."""
    outcome = record.posterior.bound.spec.outcome
    assert outcome is not None
    names = list(table.index)
    requested = as_labels(terms, names)
    unknown = [name for name in requested if name not in names]
    if unknown:
        raise ModelError(f"The outcome has no term {listing(unknown)}; choose from {listing(names)}.")
    # An intercept is on another scale, and would squeeze the slopes together.
    chosen = list(requested) or [name for name in names if name != "Intercept"] or names
    shown = table.loc[chosen]
    meaning = "coefficient" if record.is_point_estimate else f"coefficient, {prob:.0%} interval"

    axes = _style.panels(ax, 1, across=1, height=min(1.4 + 0.25 * len(chosen), 11))
    (panel,) = axes
    _style.forest(panel, chosen, shown["estimate"], shown["lower"], shown["upper"])
    panel.axvline(0, color=GREY, lw=0.8, ls="--")
    panel.set_title(text(outcome.formula, 50), fontsize=10)
    panel.set_xlabel(meaning)
    return _style.returned(axes)
