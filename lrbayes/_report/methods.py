"""The paragraph that describes a fit for the methods section of a paper."""

from collections.abc import Iterator

import numpy as np

from lrbayes._core.errors import listing
from lrbayes._core.version import __version__
from lrbayes._data.kinds import Censored
from lrbayes._posterior.record import FitRecord

_MODELS = {
    "PPCA": "probabilistic principal component analysis (Tipping and Bishop 1999)",
    "FactorAnalysis": "factor analysis",
    "PCCA": "probabilistic canonical correlation analysis (Bach and Jordan 2005)",
    "GPCCA": "generalised probabilistic canonical correlation analysis (Yang and Li 2025)",
    "MultivariateNormal": "a multivariate normal distribution",
    "GaussianMixture": "a mixture of Gaussians",
    "DPMixture": "a truncated Dirichlet process mixture of Gaussians (Kim et al. 2014)",
}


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


def _model(fit: FitRecord) -> str:
    """The model in words, with its source, rank and clusters."""
    joint = fit.posterior.joint
    name = type(fit.posterior.bound.spec).__name__
    model = _MODELS.get(name, name)
    if joint.rank:
        model += f" of rank {joint.rank}"
    if joint.n_clusters > 1:
        limit = "up to " if joint.open_ended else ""
        model += f" with {limit}{joint.n_clusters} clusters"
    return model


def _chains(fit: FitRecord) -> str:
    """The number and length of the chains, in words."""
    n_chains, n_draws = fit.posterior.shape
    noun = "chains" if n_chains > 1 else "chain"
    run = f"{n_chains} {noun} of {n_draws} draws"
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
    return by_method[fit.method]


def _modelling(fit: FitRecord) -> Iterator[str]:
    """Sentences on the model and how it was fitted."""
    model = _model(fit)
    algorithm = _algorithm(fit)
    yield f"The variables were modelled jointly by {model}, fitted by {algorithm}, in lrbayes {__version__}."
    if not all(codec.linear for codec in fit.posterior.encoding.codecs):
        yield "Discrete, bounded and skewed variables were modelled through latent Gaussian values."


def _assumptions(fit: FitRecord) -> Iterator[str]:
    """Sentences on why values were taken to be missing."""
    censored = [codec.label for codec in fit.posterior.encoding.codecs if isinstance(codec.kind, Censored)]
    if censored:
        yield f"Missing values of {listing(censored)} were taken to lie beyond their detection limits."
    dependences = [part.dependence() for part in fit.posterior.joint.parts]
    reasons = " and ".join(reason for reason in dependences if reason)
    if reasons:
        yield f"The chance of being missing was modelled as depending {reasons}, which the data cannot verify."
    if censored or reasons:
        yield "Rows were assumed independent, and other values missing at random."
    else:
        yield "Rows were assumed independent, and values missing at random."


def _convergence(fit: FitRecord) -> Iterator[str]:
    """Sentences on the diagnostics. A fit without chains has no R-hat or effective sample size."""
    rhat = fit.diagnostics.max_rhat
    ess = fit.diagnostics.min_ess
    if np.isfinite(ess):
        yield f"The largest R-hat was {rhat:.3f}, and the least effective sample size {ess:.0f}."
    if not fit.diagnostics.converged:
        yield "The fit did not meet its convergence criteria."


def methods_paragraph(fit: FitRecord) -> str:
    """How much was missing, how it was modelled, under which assumptions, and whether the fit converged."""
    sentences = [_amount_missing(fit), *_modelling(fit), *_assumptions(fit), *_convergence(fit)]
    return " ".join(sentences)
