"""The plot of the covariates' effects."""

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
    """The covariates' effects with their intervals, a panel per column, in the units of `Fit.coefficients`.

    Parameters
    ----------
    fit : Fit
        Of a model with ``covariates=``.
    columns : list of labels, optional
        From the first level of the index of ``fit.coefficients()``. By default the first six.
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
