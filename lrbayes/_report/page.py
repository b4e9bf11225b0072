"""The report's sections, and the HTML page that holds them."""

import html
import os
import warnings
from collections.abc import Iterator

from lrbayes import plots
from lrbayes._checks.overimputation import overimpute
from lrbayes._checks.predictive import predictive_check
from lrbayes._core.display import html_table
from lrbayes._core.files import check_destination, replacing
from lrbayes._posterior.record import FitRecord
from lrbayes._posterior.summary import summary_table
from lrbayes._posterior.tables import draw_tables, warn_of_negatives
from lrbayes._report.figures import picture
from lrbayes._report.methods import methods_paragraph

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
p, li { overflow-wrap: anywhere }
div { overflow: auto; max-height: 34rem; margin: 1rem 0 }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e5e5e5 }
tbody th { text-align: left; font-weight: 500 }
img { max-width: 100%; height: auto; display: block }
.status { padding: .6rem 1rem; border-left: 5px solid #0072B2; background: #f1f5f8 }
.doubt { border-color: #D55E00; background: #fdf2ea }
"""
_HEAD = (
    '<meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width">'
    "<title>Missing-data report</title>"
    f"<style>{_STYLE}</style>"
)
_MOST_TABLES = 10


def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{html.escape(text)}</p>'


def _overview(fit: FitRecord) -> Iterator[str]:
    """The title, whether the fit converged, and its messages."""
    yield "<h1>Missing-data report</h1>" + _paragraph(f"{fit.title}. {fit.outline}")
    style = "status" if fit.diagnostics.converged else "status doubt"
    yield _paragraph(fit.diagnostics._status(), style)
    items = "".join(f"<li>{html.escape(message)}</li>" for message in fit.diagnostics.messages)
    yield f"<ul>{items}</ul>"


def _methods(fit: FitRecord) -> Iterator[str]:
    yield "<h2>Methods</h2>" + _paragraph(methods_paragraph(fit))


def _pattern(fit: FitRecord) -> Iterator[str]:
    image = picture("Missing cells by row and column", plots.pattern, fit.data.frame)
    yield "<h2>Pattern of missing cells</h2>" + image


def _kind_name(kind: object) -> str:
    if not kind:
        return ""
    return type(kind).__name__


def _model(fit: FitRecord) -> Iterator[str]:
    """How each column was modelled, and how many of its cells are missing."""
    columns = fit.column_table()
    kinds = columns["kind"].map(_kind_name)
    n_missing = fit.data.frame.isna().sum()
    table = columns.assign(kind=kinds, missing=n_missing)
    yield "<h2>Model</h2>" + html_table(table, None)


def _estimates(fit: FitRecord) -> Iterator[str]:
    summary = summary_table(fit.posterior, fit.identified, prob=0.95, has_chains=fit.has_chains)
    summary = summary.dropna(axis=1, how="all")
    yield "<h2>Estimates and diagnostics</h2>" + html_table(summary, None)
    if len(summary):
        yield picture("Traces", plots.traces, fit)


def _imputed_values(fit: FitRecord) -> Iterator[str]:
    """Observed against imputed values, if the fit has draws and the table has holes."""
    posterior = fit.posterior
    if posterior.size == 1:
        return
    # These tables are only drawn in a picture, so their number needs no warning.
    n_tables = min(_MOST_TABLES, posterior.size)
    tables = draw_tables(posterior, fit.data, n_tables, posterior.seed)
    warn_of_negatives(fit, tables)
    if tables.rows:
        yield "<h2>Observed and imputed values</h2>" + picture("Distributions", plots.distributions, tables)


def _overimputation(fit: FitRecord) -> Iterator[str]:
    result = overimpute(fit, prob=0.9, folds=3, seed=fit.posterior.seed, progressbar=False)
    title, lines, table = result._describe()
    verdict = " ".join([f"{title}.", *lines])
    yield "<h2>Overimputation</h2>" + _paragraph(verdict) + html_table(table, None)
    if result.table["coverage"].notna().any():
        yield picture("Hidden values against their predictions", plots.overimputation, result)


def _predictive_check(fit: FitRecord) -> Iterator[str]:
    yield "<h2>Posterior predictive check</h2>"
    yield _paragraph("Statistics outside the band are features of the table that the model does not reproduce.")
    n_replicates = 100
    statistics = predictive_check(fit, n_replicates, fit.posterior.seed)
    yield picture("The statistics reproduced worst", plots.predictive_check, statistics)


def _sections(fit: FitRecord, checks: bool) -> Iterator[str]:
    """The page's body from top to bottom, as pieces of HTML."""
    yield from _overview(fit)
    yield from _methods(fit)
    yield from _pattern(fit)
    yield from _model(fit)
    yield from _estimates(fit)
    yield from _imputed_values(fit)
    if checks:
        yield from _overimputation(fit)
        yield from _predictive_check(fit)


def _warnings_section(caught: list[warnings.WarningMessage]) -> str:
    """Each of our own warnings, once. What a notebook would have shown belongs on the page."""
    ours = [str(warning.message) for warning in caught if warning.category.__module__.startswith("lrbayes")]
    if not ours:
        return ""
    paragraphs = [_paragraph(message, "status doubt") for message in dict.fromkeys(ours)]
    return "<h2>Warnings</h2>" + "".join(paragraphs)


def write_report(fit: FitRecord, path: str | os.PathLike[str], checks: bool) -> None:
    """Write the page to `path`, whole or not at all. The checks refit the model a few times."""
    fit.require_rows("report")
    check_destination(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        body = "\n".join(_sections(fit, checks))
    body += _warnings_section(caught)
    page = f'<!doctype html>\n<html lang="en"><head>{_HEAD}</head>\n<body>{body}</body></html>\n'
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
