"""How the columns' kinds and maps are saved."""

from lrbayes._data import codecs, kinds
from lrbayes._data.covariates import Category, Regressor
from lrbayes._data.dependents import Dependent
from lrbayes._data.encoding import Encoding
from lrbayes._data.expressions import Expression
from lrbayes._data.incomplete import Rule
from lrbayes._data.joining import JoinedDummies
from lrbayes._data.limits import Bracketed
from lrbayes._data.ranks import Ranks
from lrbayes._data.relations import Relations, Skip
from lrbayes._data.scale import Scale
from lrbayes._data.sources import Source
from lrbayes._data.times import Clock
from lrbayes._parts.constraints import Constraints
from lrbayes._storage.values import Entry

ENTRIES: dict[str, Entry] = {
    # Column kinds
    "Continuous": Entry.of(kinds.Continuous, "transform"),
    "Positive": Entry.of(kinds.Positive, "link"),
    "Bounded": Entry.of(kinds.Bounded, "lower", "upper", "link"),
    "Count": Entry.of(kinds.Count),
    "Empirical": Entry.of(kinds.Empirical),
    "Binary": Entry.of(kinds.Binary),
    "Ordinal": Entry.of(kinds.Ordinal, "levels"),
    "Nominal": Entry.of(kinds.Nominal),
    "Censored": Entry.of(kinds.Censored, "lower", "upper", "positive"),
    "Interval": Entry.of(kinds.Interval, "lower", "upper", "positive"),
    "Derived": Entry.of(kinds.Derived, "expression", "lower", "upper"),
    # The columns' maps
    "encoding": Entry.of(Encoding, "codecs", "passed", "variances", "joined", "relations"),
    "numbers": Entry.of(codecs.Numbers, "label", "kind", "scale", "clock"),
    "bracketed": Entry.of(Bracketed, "label", "kind", "scale", "clock"),
    "levels": Entry.of(codecs.Levels, "label", "kind", "levels", "thresholds", "ordered", "numeric"),
    "ranks": Entry.of(Ranks, "label", "kind", "scale", "support", "boundaries", "knots", "clock"),
    "category": Entry.of(Category, "label", "kind", "levels", "thresholds", "ordered", "numeric", "shares"),
    "regressor": Entry.of(Regressor, "label", "kind", "scale", "bin_edges", "clock"),
    "constant": Entry.of(codecs.Constant, "label", "kind", "value", "numeric"),
    "scale": Entry.of(Scale, "link", "lower", "upper", "knee", "centre", "spread", "least", "most", "step", "coarse"),
    "clock": Entry.of(Clock, "form", "tick", "like", "by_wall"),
    # What ties columns together
    "dependent": Entry.of(
        Dependent,
        "label",
        "kind",
        "expression",
        "treatment",
        "rounding",
        "tolerance",
        "levels",
        "clock",
        "lower",
        "upper",
    ),
    "expression": Entry.of(Expression, "operation", "arguments", "value"),
    "joined_dummies": Entry.of(JoinedDummies, "codec", "members"),
    "source": Entry.of(Source, "codec", "least", "typical", "most", "resolution"),
    "rule": Entry.of(Rule, "label", "text"),
    "skip": Entry.of(Skip, "labels", "text", "condition", "informative"),
    "relations": Entry.of(Relations, "sources", "dependents", "skips"),
    "constraints": Entry.of(Constraints, "relations", "places", "intervals"),
}
