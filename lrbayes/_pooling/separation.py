"""Finding the terms that separate a binary or count outcome, so that their estimates run to infinity."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from lrbayes._core.types import Floats, Label
from lrbayes._pooling.regression import has_full_rank

_PERFECT_FIT = 1e-3
_TOLERANCE = 1e-6


def separating_terms(
    design: Floats, names: Sequence[Label], outcome: Floats, fitted: Floats, is_binary: bool
) -> tuple[Label, ...]:
    """The terms of the directions along which the likelihood rises for ever. Usually there are none.

    Let s be 1 in a row of events only, -1 in a row of no event or of count zero, and 0 elsewhere. Such a direction b
    has s x'b >= 0 in every row and x'b = 0 where s = 0, without x'b being zero everywhere.

    The design is (n, p), and the outcome and its fitted mean are (n,).
    """
    signs = np.select([outcome == 0, (outcome == 1) & is_binary], [-1.0, 1.0], 0.0)
    perfect = (signs != 0) & (np.abs(outcome - fitted) < _PERFECT_FIT)
    # Rows that are fitted imperfectly have x'b = 0, which leaves no direction if they have full rank.
    if not perfect.any() or has_full_rank(design[~perfect]):
        return ()
    is_constant = np.ptp(design, axis=0) == 0
    standard = _standardised(design, is_constant)
    involved = np.zeros(len(names), bool)
    while True:
        direction = _sparsest_direction(standard, signs, costs=np.where(is_constant, _TOLERANCE, 1.0))
        if direction is None:
            break
        involved |= np.abs(direction) > _TOLERANCE * np.abs(direction).max()
        undecided = signs * (standard @ direction) <= _TOLERANCE
        standard = standard[undecided]
        signs = signs[undecided]
        # Almost any terms separate the few rows that lie on a boundary.
        if len(signs) <= 2 * len(names):
            break
    if np.any(involved & ~is_constant):
        involved &= ~is_constant
    return tuple(compress(names, involved))


def _standardised(design: Floats, is_constant: np.ndarray) -> Floats:
    """The columns with a root mean square of 1, and centred if an intercept makes up for that."""
    if is_constant.any():
        design = design - np.where(is_constant, 0.0, design.mean(axis=0))
    return design / np.sqrt(np.mean(design**2, axis=0))


def _sparsest_direction(design: Floats, signs: Floats, costs: Floats) -> Floats | None:
    """The separating b (p,) of least sum(costs |b|) whose mean margin s x'b is 1, by a linear programme; or None."""
    from scipy.optimize import linprog

    # The variables are the positive and the negative part of b.
    both_parts = np.hstack([design, -design])
    margins = (signs[:, None] * both_parts)[signs != 0]
    if not len(margins):
        return None
    equalities = np.vstack([margins.mean(axis=0), both_parts[signs == 0]])
    targets = np.zeros(len(equalities))
    targets[0] = 1.0
    solution = linprog(np.tile(costs, 2), -margins, np.zeros(len(margins)), equalities, targets)
    if not solution.success:
        return None
    positive, negative = np.split(solution.x, 2)
    return positive - negative
