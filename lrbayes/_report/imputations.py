"""The report on completed tables, and on every model that gave any."""

import os
from collections.abc import Iterator

import pandas as pd

from lrbayes._core.display import html_table
from lrbayes._posterior.provenance import Provenance
from lrbayes._posterior.tables import warn_of_negatives
from lrbayes._report import sections
from lrbayes._report.methods import basis_of_verdict, imputations_paragraph
from lrbayes._report.page import heading, paragraph, write_page
from lrbayes._report.words import counted
from lrbayes._tables import CompletedTables

_MEANING_OF_VERDICT = "The verdict and its figures are the worst over the models that gave tables."


def _overview(tables: CompletedTables, provenance: Provenance) -> Iterator[str]:
    """What the page is about, and the verdict."""
    n_rows, n_columns = tables.table.frame.shape
    yield paragraph(f"{counted(len(tables), 'imputation')} of a table of {n_rows:,} rows x {n_columns:,} columns.")
    diagnostics = provenance.diagnostics
    if diagnostics is None:
        yield paragraph("Convergence is unknown: these tables have no fit of lrbayes behind them.", "status")
    else:
        yield from sections.verdict(diagnostics)
    if provenance.choices is not None:
        yield paragraph(" ".join([_MEANING_OF_VERDICT, *basis_of_verdict(provenance)]))


def _models_tried(provenance: Provenance) -> Iterator[str]:
    """The table of `impute`'s choices, with the diagnostics of each model that gave tables."""
    if provenance.choices is None:
        return
    lines = {}
    for source in provenance.sources:
        own = source.record.diagnostics
        lines[source.name] = (own.max_rhat, own.min_ess, "yes" if own.converged else "no")
    figures = pd.DataFrame.from_dict(lines, "index", columns=["max_rhat", "min_ess", "mixed"])
    table = provenance.choices.dropna(axis=1, how="all").join(figures)
    yield heading("Models tried") + html_table(table, None)


def _body(tables: CompletedTables, provenance: Provenance, checks: bool) -> Iterator[str]:
    """The page from top to bottom, as pieces of HTML: first the tables, then each model."""
    sources = provenance.sources
    imputed = tables.as_imputed()
    yield from _overview(tables, provenance)
    yield heading("Methods") + paragraph(imputations_paragraph(tables, provenance))
    yield from sections.pattern(imputed.with_holes([]))
    if sources and provenance.choices is None:
        warn_of_negatives(sources[0].record, imputed)
    yield from sections.imputed_values(imputed)
    yield from _models_tried(provenance)
    for source in sources:
        of = f": {source.name}" if len(sources) > 1 else ""
        yield from sections.factors(source.record, of)
        yield from sections.columns(source.record, of)
        yield from sections.estimates(source.record, of)
        yield from sections.groups(source.record, of)
        yield from sections.coefficients(source.record, of)
        if checks:
            yield from sections.model_checks(source.record, of)


def write_imputations_report(
    tables: CompletedTables, provenance: Provenance, path: str | os.PathLike[str], checks: bool
) -> None:
    """Write the page to `path`, whole or not at all. The checks refit each model a few times."""
    for source in provenance.sources:
        source.record.require_rows("report")
    write_page(_body(tables, provenance, checks), path)
