"""A fit's report: one HTML page that needs no other file and runs no script."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lrbayes import __version__, plots
from lrbayes._checks.overimputation import overimpute
from lrbayes._checks.predictive import predictive_check
from lrbayes._core.display import html_table
from lrbayes._core.errors import listing
from lrbayes._core.files import check_destination, replacing
from lrbayes._posterior.record import FitRecord
from lrbayes._posterior.summary import summary_table
from lrbayes._posterior.tables import draw_tables, warn_of_negatives
from lrbayes.plots._style import detached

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
_MODELS = {
    "PPCA": "probabilistic principal component analysis (Tipping and Bishop 1999)",
    "FactorAnalysis": "factor analysis",
    "PCCA": "probabilistic canonical correlation analysis (Bach and Jordan 2005)",
    "GPCCA": "generalised probabilistic canonical correlation analysis (Yang and Li 2025)",
    "MultivariateNormal": "a multivariate normal distribution",
    "GaussianMixture": "a mixture of Gaussians",
    "DPMixture": "a truncated Dirichlet process mixture of Gaussians (Kim et al. 2014)",
}


def methods_paragraph(fit: FitRecord) -> str:
    frame = fit.data.frame
    encoding = fit.posterior.encoding
    joint = fit.posterior.joint
    chains, draws = fit.posterior.shape
    labels = list(encoding.spans)
    missing = sum(int((frame[label].isna() & fit.data.applies(label)).sum()) for label in labels)
    name = type(fit.posterior.bound.spec).__name__
    model = _MODELS.get(name, name) + f" of rank {joint.rank}" * bool(joint.rank)
    model += f" with {'up to ' * joint.open_ended}{joint.n_clusters} clusters" * (joint.n_clusters > 1)
    thinned = f" thinned by {fit.thin}" * (fit.thin > 1)
    run = f"{chains} chain{'s' * (chains > 1)} of {draws} draws{thinned}, after {fit.tune} discarded iterations"
    how = {
        "gibbs": f"data augmentation (Tanner and Wong 1987), in {run}",
        "nuts": f"the No-U-Turn sampler, in {run}",
        "bootstrap": f"EM on {draws} bootstrap resamples",
        "em": "maximum likelihood, with EM",
        "map": "its posterior mode, with EM",
    }[fit.method]
    reasons = list(filter(None, (part.dependence() for part in joint.parts)))
    censored = [codec.label for codec in encoding.codecs if type(codec.kind).__name__ == "Censored"]
    share, rhat, ess = missing / len(frame) / len(labels), fit.diagnostics.max_rhat, fit.diagnostics.min_ess
    sentences = [
        f"In {len(frame):,} rows of {len(labels):,} variables, {missing:,} values ({share:.1%}) were missing.",
        f"The variables were modelled jointly by {model}, fitted by {how}, in lrbayes {__version__}.",
        "Discrete, bounded and skewed variables were modelled through latent Gaussian values."
        * any(not codec.linear for codec in encoding.codecs),
        f"Missing values of {listing(censored)} were taken to lie beyond their detection limits." * bool(censored),
        f"The chance of being missing was modelled as depending {' and '.join(reasons)}, which the data cannot verify."
        * bool(reasons),
        f"Rows were assumed independent, and {'other ' * bool(reasons or censored)}values missing at random.",
        f"The largest R-hat was {rhat:.3f}, and the least effective sample size {ess:.0f}." * bool(np.isfinite(ess)),
        "The fit did not meet its convergence criteria." * (not fit.diagnostics.converged),
    ]
    return " ".join(filter(None, sentences))


def _picture(description: str, plot: Callable[..., Any], *args: Any) -> str:
    with detached():
        figure, image = np.ravel(plot(*args))[0].figure, io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{description}" width="{figure.get_figwidth() * 92:.0f}" src="data:image/png;base64,{source}">'


def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{html.escape(text)}</p>'


def _checks(fit: FitRecord) -> Iterator[str]:
    hidden = overimpute(fit, 0.9, 3, fit.posterior.seed, progressbar=False)
    title, lines, table = hidden._describe()
    yield f"<h2>Overimputation</h2>{_paragraph(' '.join([title + '.', *lines]))}{html_table(table, None)}"
    if hidden.table["coverage"].notna().any():
        yield _picture("Hidden values against their predictions", plots.overimputation, hidden)
    yield "<h2>Posterior predictive check</h2>"
    yield _paragraph("Statistics outside the band are features of the table that the model does not reproduce.")
    statistics = predictive_check(fit, 100, fit.posterior.seed)
    yield _picture("The statistics reproduced worst", plots.predictive_check, statistics)


def _sections(fit: FitRecord, checks: bool) -> Iterator[str]:
    posterior = fit.posterior
    frame = fit.data.frame
    yield f"<h1>Missing-data report</h1>{_paragraph(f'{fit.title}. {fit.outline}')}"
    yield _paragraph(fit.diagnostics._status(), "status" if fit.diagnostics.converged else "status doubt")
    yield "<ul>" + "".join(f"<li>{html.escape(message)}</li>" for message in fit.diagnostics.messages) + "</ul>"
    yield f"<h2>Methods</h2>{_paragraph(methods_paragraph(fit))}"
    yield "<h2>Pattern of missing cells</h2>" + _picture("Missing cells by row and column", plots.pattern, frame)
    kinds = fit.column_table()
    kinds["kind"] = kinds["kind"].map(lambda kind: type(kind).__name__ if kind else "")
    yield "<h2>Model</h2>" + html_table(kinds.assign(missing=frame.isna().sum()), None)
    summary = summary_table(posterior, fit.identified, 0.95, fit.has_chains).dropna(axis=1, how="all")
    yield "<h2>Estimates and diagnostics</h2>" + html_table(summary, None)
    if len(summary):
        yield _picture("Traces", plots.traces, fit)
    if posterior.size > 1:
        # These tables are only drawn in a picture, so their number needs no warning.
        tables = draw_tables(posterior, fit.data, min(10, posterior.size), posterior.seed)
        warn_of_negatives(fit, tables)
        if tables.rows:
            yield "<h2>Observed and imputed values</h2>" + _picture("Distributions", plots.distributions, tables)
    if checks:
        yield from _checks(fit)


def write_report(fit: FitRecord, path: Any, checks: bool) -> None:
    fit.require_rows("report")
    check_destination(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        body = "\n".join(_sections(fit, checks))
    # What a notebook would have shown as warnings belongs on the page.
    if notes := dict.fromkeys(str(one.message) for one in caught if one.category.__module__.startswith("lrbayes")):
        body += "<h2>Warnings</h2>" + "".join(_paragraph(note, "status doubt") for note in notes)
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>Missing-data report</title>'
    with replacing(path) as draft:
        page = (
            f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head>\n<body>{body}</body></html>\n'
        )
        draft.write_text(page, encoding="utf-8")
