"""How groupings are saved. Their effects are among the draws."""

from lrbayes._data.groups import GroupIndex, GroupLevels, GroupNumbers, GroupRanks
from lrbayes._models.groups import Groups
from lrbayes._parts.groups.columns import GroupColumns
from lrbayes._parts.groups.effects import GroupEffects
from lrbayes._parts.groups.paths import Paths
from lrbayes._parts.outcomes.random_effects import OutcomeGroups
from lrbayes._storage.values import Entry

_TERMS = ("design", "slope_terms", "constant_terms")

ENTRIES: dict[str, Entry] = {
    "Groups": Entry.of(Groups, "column", "slopes", "time", "within", "columns"),
    "group_index": Entry.of(GroupIndex, "labels", "known"),
    "group_numbers": Entry.of(GroupNumbers, "label", "kind", "scale", "clock"),
    "group_ranks": Entry.of(GroupRanks, "label", "kind", "scale", "support", "boundaries", "knots", "clock"),
    "group_levels": Entry.of(GroupLevels, "label", "kind", "levels", "thresholds", "ordered", "numeric"),
    "group_columns": Entry.of(GroupColumns, "codecs", "positions"),
    "group_effects": Entry.of(GroupEffects, "number", "index", "n_columns", *_TERMS, "columns", "paths"),
    "paths": Entry.of(Paths, "groups", "times", "position", "n_columns"),
    "outcome_groups": Entry.of(OutcomeGroups, "number", "index", "width", "has_intercept", "unit"),
}
