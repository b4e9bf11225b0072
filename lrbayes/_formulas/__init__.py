"""Formulas: patsy's syntax with R's spellings, in three steps.

1. `parse` reads the text against a table's column labels, and evaluates nothing.
2. `learn_design` and `learn_outcome` fix all that depends on the data (knots, centres, levels, the event), once for
   all the completed tables.
3. `Design.matrix` and `Outcome.values` build arrays from any columns, be they a table's, new rows or plain arrays.
   So do `Design.offset`, `Design.strata_codes` and `Design.random_effects`.

What is learned is immutable and can be pickled.
"""

from lrbayes._formulas.columns import Columns, columns_of
from lrbayes._formulas.design import Design, RandomEffects, Term, learn_design
from lrbayes._formulas.outcomes import Outcome, Support, learn_outcome
from lrbayes._formulas.parsing import Formula, parse

__all__ = [
    "Columns",
    "Design",
    "Formula",
    "Outcome",
    "RandomEffects",
    "Support",
    "Term",
    "columns_of",
    "learn_design",
    "learn_outcome",
    "parse",
]
