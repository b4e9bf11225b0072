"""How an outcome model is saved. Its formula is text, and is checked to be arithmetic alone before it is used."""

from lrbayes._data.responses import LevelResponse, NumericResponse
from lrbayes._models.outcome import Outcome
from lrbayes._parts.outcomes import families
from lrbayes._parts.outcomes.consequences import Consequences
from lrbayes._parts.outcomes.outcome import OutcomeFactor
from lrbayes._parts.outcomes.terms import Input, Terms
from lrbayes._storage.values import Entry

ENTRIES: dict[str, Entry] = {
    "Outcome": Entry.of(Outcome, "formula", "family"),
    "numeric_response": Entry.of(NumericResponse, "label", "kind", "scale", "typical", "clock"),
    "level_response": Entry.of(LevelResponse, "label", "kind", "levels", "thresholds", "ordered", "numeric", "typical"),
    "outcome_factor": Entry.of(
        OutcomeFactor,
        "terms",
        "family",
        "prior_mean",
        "prior_sd",
        "intervals",
        "consequences",
        "shared_columns",
        "bars",
    ),
    "outcome_terms": Entry.of(
        Terms, "text", "labels", "inputs", "relations", "reference", "support_name", "n_intercepts"
    ),
    "outcome_input": Entry.of(Input, "codec", "place", "order"),
    "consequences": Entry.of(Consequences, "positions", "centres", "columns", "n_columns", "effect_scale"),
    "gaussian_family": Entry.of(families.Gaussian, "unit"),
    "binomial_family": Entry.of(families.Binomial),
    "poisson_family": Entry.of(families.Poisson),
    "negative_binomial_family": Entry.of(families.NegativeBinomial),
    "ordinal_family": Entry.of(families.ProportionalOdds, "n_levels"),
    "cox_family": Entry.of(families.ProportionalHazards, "breaks", "crude_hazard", "n_strata"),
}
