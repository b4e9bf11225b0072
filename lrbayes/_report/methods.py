"""The paragraph that describes a fit, or some imputations, for the methods section of a paper."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from lrbayes._core.convergence import MAX_RHAT, MIN_ESS
from lrbayes._core.errors import listing
from lrbayes._core.types import Label
from lrbayes._core.version import __version__
from lrbayes._data.kinds import Censored, Interval
from lrbayes._posterior.diagnostics import Diagnostics
from lrbayes._posterior.factor_tables import blocks_of
from lrbayes._posterior.provenance import Provenance, Source
from lrbayes._posterior.record import FitRecord
from lrbayes._report.treatment import treatment
from lrbayes._report.words import counted, joined
from lrbayes._tables import CompletedTables

_MODELS = {
    "PPCA": "probabilistic principal component analysis (Tipping and Bishop 1999)",
    "FactorAnalysis": "factor analysis",
    "PCCA": "probabilistic canonical correlation analysis (Bach and Jordan 2005)",
    "GPCCA": "generalised probabilistic canonical correlation analysis (Yang and Li 2025)",
    "MultivariateNormal": "a multivariate normal distribution",
    "GaussianMixture": "a mixture of Gaussians",
    "DPMixture": "a truncated Dirichlet process mixture of Gaussians (Kim et al. 2014)",
}
_COVARIANCES = {"full": "that each have their own covariance", "tied": "that share one covariance"}
_SCORE = "the energy score of several held-out cells of a row jointly"


def _amount_missing(fit: FitRecord) -> str:
    """The sentence that counts the missing values. A cell that does not apply to its row is not one."""
    frame = fit.data.frame
    labels = list(fit.posterior.encoding.spans)
    n_missing = 0
    for label in labels:
        missing = frame[label].isna() & fit.data.applies(label)
        n_missing += int(missing.sum())
    share = n_missing / len(frame) / len(labels)
    return f"In {len(frame):,} rows of {len(labels):,} variables, {n_missing:,} values ({share:.1%}) were missing."


def _sparsity(fit: FitRecord) -> str | None:
    """The model's option of that name, which most models lack."""
    return getattr(fit.posterior.bound.spec, "sparsity", None)


def _sparse_priors(fit: FitRecord) -> Iterator[str]:
    """Sentences on what makes a sparse model's factors switch off, if it is one."""
    if _sparsity(fit) is None:
        return
    n_blocks = len(blocks_of(fit.posterior))
    if n_blocks > 1:
        yield (
            f"Each factor's loadings had a learned prior variance in each of the {n_blocks} blocks (automatic "
            "relevance determination; Virtanen et al. 2012), so that a factor could fade out of some blocks or of all."
        )
        yield "Noise was independent across variables: no block had a full noise covariance."
    else:
        yield (
            "Each factor's loadings had a learned prior variance (automatic relevance determination), so that spare "
            "factors could fade out."
        )
        yield "Noise was independent across variables."
    if _sparsity(fit) == "features":
        yield (
            "Each loading had a spike-and-slab prior, a mixture of a narrow and a wide normal distribution (George and "
            "McCulloch 1993), with a learned probability of the slab."
        )


def _model(fit: FitRecord) -> str:
    """The model in words, with its source, rank and clusters."""
    joint = fit.posterior.joint
    name = type(fit.posterior.bound.spec).__name__
    model = _MODELS.get(name, name)
    if _sparsity(fit) is not None:
        model = f"sparse factor analysis of rank at most {joint.rank}"
    elif joint.rank:
        model += f" of rank {joint.rank}"
    if joint.n_clusters > 1:
        limit = "up to " if joint.open_ended else ""
        model += f" with {limit}{joint.n_clusters} clusters"
        covariance = getattr(fit.posterior.bound.spec, "covariance", None)
        if covariance in _COVARIANCES:
            model += f" {_COVARIANCES[covariance]}"
    return model


def _chains(fit: FitRecord) -> str:
    """The number and length of the chains, in words."""
    n_chains, n_draws = fit.posterior.shape
    run = f"{counted(n_chains, 'chain')} of {counted(n_draws, 'draw')}"
    if fit.thin > 1:
        run += f" thinned by {fit.thin}"
    return f"{run}, after {fit.tune} discarded iterations"


def _algorithm(fit: FitRecord) -> str:
    """The words that follow "fitted by"."""
    _, n_draws = fit.posterior.shape
    by_method = {
        "gibbs": f"data augmentation (Tanner and Wong 1987), in {_chains(fit)}",
        "nuts": f"the No-U-Turn sampler, in {_chains(fit)}",
        "bootstrap": f"EM on {n_draws} bootstrap resamples",
        "em": "maximum likelihood, with EM",
        "map": "its posterior mode, with EM",
    }
    if fit.method == "map" and _sparsity(fit) is not None:
        # The iterations hold the scores at unit variance, so they do not climb to the joint mode.
        return "an approximate posterior mode, with EM"
    return by_method[fit.method]


def _modelling(fit: FitRecord) -> str:
    """The sentence on the model and how it was fitted."""
    model = _model(fit)
    algorithm = _algorithm(fit)
    subject = "The variables" if fit.posterior.bound.spec.outcome is None else "The variables other than the outcome"
    return f"{subject} were modelled jointly by {model}, fitted by {algorithm}, in lrbayes {__version__}."


def _assumptions(fit: FitRecord) -> Iterator[str]:
    """Sentences on why values were taken to be missing."""
    censored = [codec.label for codec in fit.posterior.encoding.codecs if isinstance(codec.kind, Censored)]
    if censored:
        yield f"Missing values of {listing(censored)} were taken to lie beyond their detection limits."
    limited = [codec.label for codec in fit.posterior.encoding.codecs if isinstance(codec.kind, Interval)]
    if limited:
        yield f"Missing values of {listing(limited)} were taken to lie within their cells' limits."
    dependences = [part.dependence() for part in fit.posterior.joint.parts]
    reasons = " and ".join(reason for reason in dependences if reason)
    if reasons:
        yield f"The chance of being missing was modelled as depending {reasons}, which the data cannot verify."
    given = " given the random effects" if fit.posterior.joint.groupings else ""
    values = "other values" if censored or limited or reasons else "values"
    yield f"Rows were assumed independent{given}, and {values} missing at random."


def _convergence(diagnostics: Diagnostics, subject: str = "The fit") -> Iterator[str]:
    """Sentences on the diagnostics. A fit without chains has no R-hat or effective sample size."""
    rhat = diagnostics.max_rhat
    ess = diagnostics.min_ess
    if np.isfinite(ess):
        yield (
            f"Over the monitored quantities, the largest R-hat was {rhat:.3f}, "
            f"and the least effective sample size {ess:.0f}."
        )
    if not diagnostics.converged:
        yield f"{subject} did not meet the convergence criteria."
    elif rhat > MAX_RHAT or ess < MIN_ESS:
        yield f"{subject} met the convergence criteria for imputation, but not those for precise posterior summaries."
    else:
        yield f"{subject} met the convergence criteria."


def methods_paragraph(fit: FitRecord) -> str:
    """How much was missing, how it was modelled, under which assumptions, and whether the fit converged."""
    sentences = [_amount_missing(fit), _modelling(fit), *_sparse_priors(fit), *treatment(fit, []), *_assumptions(fit)]
    sentences += _convergence(fit.diagnostics)
    return " ".join(sentences)


# Imputations


def _amount_imputed(tables: CompletedTables) -> Iterator[str]:
    """Sentences that count the tables, their filled cells, and the cells that are still empty."""
    completed = tables.as_imputed().frame(0)
    n_rows, n_columns = completed.shape
    # A skip rule that reads a hole leaves a cell empty in some tables only.
    n_filled = [sum(int(pd.notna(values).sum()) for values in cells.values()) for cells in tables.cells]
    is_constant = min(n_filled) == max(n_filled)
    amount = counted(max(n_filled), "missing value")
    if not is_constant:
        amount = f"{min(n_filled):,} to {amount}"
    yield (
        f"In {counted(n_rows, 'row')} of {counted(n_columns, 'variable')}, multiple imputation filled {amount} "
        f"({np.mean(n_filled) / completed.size:.1%}), giving {counted(len(tables), 'completed table')}."
    )
    n_empty = completed.isna().sum()
    if n_empty.any():
        which = "" if is_constant else " of the first table"
        yield f"It left {counted(int(n_empty.sum()), 'cell')}{which} empty, in {listing(n_empty.index[n_empty > 0])}."


def _choice(provenance: Provenance) -> Iterator[str]:
    """The sentence on how the models were chosen, if there was a choice."""
    choices = provenance.choices
    if choices is None or len(choices) == 1:
        return
    n_used = len(provenance.sources)
    if choices["energy"].hasnans:
        yield f"Of {len(choices)} candidate models, which were not weighed by any score, {n_used} gave tables."
    elif n_used == 1:
        yield f"Of {len(choices)} candidate models, which were weighed by {_SCORE}, one gave all the tables."
    else:
        yield (
            f"Of {len(choices)} candidate models, which were weighed by {_SCORE} (stacking; Yao et al. 2018), "
            f"{n_used} gave tables according to their weights."
        )


def _models(provenance: Provenance, n_tables: int) -> Iterator[str]:
    """Sentences on each model that gave tables, and on its chains."""
    sources = provenance.sources
    if n_tables != provenance.n_drawn:
        yield f"That is a selection from the {provenance.n_drawn} tables that were drawn as follows."
    yield from _choice(provenance)
    if len(sources) == 1:
        yield _modelling(sources[0].record)
    else:
        for name, record, count in sources:
            yield (
                f'The model "{name}", which gave {counted(count, "table")}, was {_model(record)}, '
                f"fitted by {_algorithm(record)}."
            )
        yield f"All were fitted in lrbayes {__version__}."
    yield "Each table was completed under its own draw of the parameters."


def _treatments(sources: Sequence[Source], filled: list[Label]) -> Iterator[str]:
    """Sentences on the columns. One that does not hold for every model names those for which it does."""
    models_by_sentence: dict[str, list[str]] = {}
    for source in sources:
        record = source.record
        for sentence in [*_sparse_priors(record), *treatment(record, filled), *_assumptions(record)]:
            models_by_sentence.setdefault(sentence, []).append(f'"{source.name}"')
    shared = []
    for sentence, names in models_by_sentence.items():
        if len(names) == len(sources):
            shared.append(sentence)
        else:
            yield f"In {joined(names)}, {sentence[0].lower()}{sentence[1:]}"
    yield from shared


def basis_of_verdict(provenance: Provenance) -> Iterator[str]:
    """Sentences on what the diagnostics of `impute` measure."""
    yield "Convergence was judged on posterior draws of the columns' means, variances and covariances."
    if provenance.sources[0].record.posterior.bound.spec.outcome is not None:
        yield "The coefficients of the analysis were monitored with them."
    if any(source.record.posterior.joint.n_clusters > 1 for source in provenance.sources):
        yield (
            "A mixture's chains may settle on different clusters, so its R-hat was the lesser of those within and "
            "across chains. Its covariances were held to an R-hat below 1.3, and the figure given is otherwise that of "
            "its means and variances."
        )


def _fitted_sentences(tables: CompletedTables, provenance: Provenance, diagnostics: Diagnostics) -> Iterator[str]:
    """All that the fits behind the tables can say of them."""
    frame = tables.table.frame
    yield from _models(provenance, len(tables))
    fitted = provenance.sources[0].record
    if provenance.choices is None and not frame.equals(fitted.data.frame):
        yield f"The model was fitted to another table, of {counted(fitted.n_rows, 'row')}, and was not refitted."
    yield from _treatments(provenance.sources, list(tables.rows))
    if provenance.choices is not None:
        yield from basis_of_verdict(provenance)
    subject = "The fit" if len(provenance.sources) == 1 else "Taken together, the fits"
    yield from _convergence(diagnostics, subject)
    if provenance.choices is None and len(tables) > max(diagnostics.min_ess, 1):
        yield "The tables outnumber the effective draws, so they may be too alike."


def imputations_paragraph(tables: CompletedTables, provenance: Provenance) -> str:
    """What was filled, by which models in which shares, under which assumptions, and whether all converged."""
    sentences = list(_amount_imputed(tables))
    diagnostics = provenance.diagnostics
    if diagnostics is None:
        sentences.append("No model is recorded with the tables, so its assumptions and convergence are not known here.")
    else:
        sentences += _fitted_sentences(tables, provenance, diagnostics)
    if tables.derived_names:
        sentences.append(f"Afterwards, each completed table was used to compute {listing(tables.derived_names)}.")
    return " ".join(sentences)
