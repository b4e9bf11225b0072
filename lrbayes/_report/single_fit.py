"""The report on one fit."""

import os
from collections.abc import Iterator

from lrbayes._posterior.record import FitRecord
from lrbayes._posterior.tables import draw_tables, warn_of_negatives
from lrbayes._report import sections
from lrbayes._report.methods import methods_paragraph
from lrbayes._report.page import heading, paragraph, write_page

_MOST_TABLES = 10
_SCOPE = (
    "This page describes one fit. The tables of lb.impute may come from several: to describe imputed tables, "
    "use their own report, imputations.report(path)."
)


def _imputed_values(fit: FitRecord) -> Iterator[str]:
    """Observed against imputed values, if the fit has draws."""
    posterior = fit.posterior
    if posterior.size == 1:
        return
    # These tables are only drawn in a picture, so their number needs no warning.
    n_tables = min(_MOST_TABLES, posterior.size)
    tables = draw_tables(posterior, fit.data, n_tables, posterior.seed)
    warn_of_negatives(fit, tables)
    yield from sections.imputed_values(tables)


def _body(fit: FitRecord, checks: bool) -> Iterator[str]:
    """The page from top to bottom, as pieces of HTML."""
    yield paragraph(f"{fit.title}. {fit.outline}")
    yield from sections.verdict(fit.diagnostics)
    yield heading("Methods") + paragraph(methods_paragraph(fit))
    if not fit.is_point_estimate:
        yield paragraph(_SCOPE, "status")
    yield from sections.pattern(fit.data.frame)
    yield from sections.factors(fit)
    yield from sections.columns(fit)
    yield from sections.estimates(fit)
    yield from sections.groups(fit)
    yield from sections.coefficients(fit)
    yield from _imputed_values(fit)
    if checks:
        yield from sections.model_checks(fit)


def write_report(fit: FitRecord, path: str | os.PathLike[str], checks: bool) -> None:
    """Write the page to `path`, whole or not at all. The checks refit the model a few times."""
    fit.require_rows("report")
    write_page(_body(fit, checks), path)
