"""How the columns' kinds and maps are saved."""

from lrbayes._data import codecs, kinds
from lrbayes._data.covariates import Category, Regressor
from lrbayes._data.encoding import Encoding
from lrbayes._data.ranks import Ranks
from lrbayes._data.scale import Scale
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
    # The columns' maps
    "encoding": Entry.of(Encoding, "codecs", "passed", "variances"),
    "numbers": Entry.of(codecs.Numbers, "label", "kind", "scale"),
    "levels": Entry.of(codecs.Levels, "label", "kind", "levels", "thresholds", "ordered", "numeric"),
    "ranks": Entry.of(Ranks, "label", "kind", "scale", "support", "boundaries", "knots"),
    "category": Entry.of(Category, "label", "kind", "levels", "thresholds", "ordered", "numeric", "shares"),
    "regressor": Entry.of(Regressor, "label", "kind", "scale", "bin_edges"),
    "constant": Entry.of(codecs.Constant, "label", "kind", "value", "numeric"),
    "scale": Entry.of(Scale, "link", "lower", "upper", "knee", "centre", "spread", "least", "most", "step", "coarse"),
}
