"""Solving the equations ``expression = observed value`` for some of their inputs, the pivots."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lrbayes._core.types import Floats, Label
from lrbayes._data.dependents import Dependent
from lrbayes._data.expressions import Expression
from lrbayes._data.sources import Source

Values: TypeAlias = Mapping[Label, Floats]
"""Columns as numbers, in shapes that broadcast."""

_NEWTON_STEPS = 40
_INVERSES: dict[str, Callable[[Floats], Floats]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda value: 10.0**value,
    "log1p": np.expm1,
    "exp": np.log,
    "expm1": np.log1p,
    "sqrt": lambda value: np.where(value < 0, np.nan, value**2),
}
_INVERTIBLE = {*_INVERSES, "abs", "add", "subtract", "multiply", "divide", "power"}


class Equation(NamedTuple):
    """An observed dependent column, with the input for which it is solved."""

    dependent: Dependent
    expression: Expression  # of sources alone
    pivot: Source


def _path(expression: Expression, label: Label) -> list[tuple[Expression, int]] | None:
    """The operations from the top down to a column's one use, each with the argument that leads there.

    None unless they can all be undone.
    """
    if expression.uses.count(label) != 1:
        return None
    path = []
    while expression.operation != "column":
        if expression.operation not in _INVERTIBLE:
            return None
        at = next(at for at, argument in enumerate(expression.arguments) if label in argument.uses)
        path.append((expression, at))
        expression = expression.arguments[at]
    return path


def is_invertible(expression: Expression, label: Label) -> bool:
    """Whether it can be solved for a column in closed form."""
    return _path(expression, label) is not None


def _hides_sign(node: Expression, at: int, values: Values) -> bool:
    """Whether an operation gives the same for an argument and for its negative."""
    if node.operation == "power" and at == 0:
        return bool(np.all(node.arguments[1].evaluate(values) % 2 == 0))
    return node.operation == "abs"


def has_two_roots(equation: Equation, typical: Values) -> bool:
    """Whether a square or an absolute value hides a sign that varies among the pivot's observed values."""
    pivot = equation.pivot
    ends = {**typical, pivot.label: np.array([pivot.least, pivot.most])}
    for node, at in _path(equation.expression, pivot.label) or ():
        if _hides_sign(node, at, typical) and node.arguments[at].evaluate(ends).prod() < 0:
            return True
    return False


def _undone(node: Expression, at: int, result: Floats, values: Values) -> Floats:
    """The argument for which one operation gives `result`. Of two, it has the sign that it has in `values`."""
    if node.operation in _INVERSES:
        return _INVERSES[node.operation](result)
    if _hides_sign(node, at, values):
        size = result if node.operation == "abs" else result ** (1 / node.arguments[1].evaluate(values))
        return np.where(result < 0, np.nan, np.copysign(size, node.arguments[at].evaluate(values)))
    other = node.arguments[1 - at].evaluate(values)
    if node.operation == "add":
        return result - other
    if node.operation == "multiply":
        return result / other
    if node.operation == "subtract":
        return other - result if at else result + other
    if node.operation == "divide":
        return other / result if at else result * other
    if at:
        return np.log(result) / np.log(other)
    return np.where(other % 2 == 1, np.copysign(np.abs(result) ** (1 / other), result), result ** (1 / other))


def slope(expression: Expression, source: Source, values: Values) -> Floats:
    """The derivative by one column, from a central difference."""
    value = values[source.label]
    step = 1e-6 * np.minimum(source.spread, np.abs(value) + 1e-6 * source.spread) + 1e-10 * np.abs(value)
    above = expression.evaluate({**values, source.label: value + step})
    below = expression.evaluate({**values, source.label: value - step})
    return (above - below) / (2 * step)


def jacobian(equations: Sequence[Equation], values: Values) -> Floats:
    """The derivatives of the expressions by the pivots, (..., equations, pivots)."""
    entries = [slope(row.expression, column.pivot, values) for row in equations for column in equations]
    flat = np.stack(np.broadcast_arrays(*entries), -1)
    return flat.reshape(*flat.shape[:-1], len(equations), len(equations))


def _by_newton(equations: Sequence[Equation], values: Values) -> list[Floats]:
    """Damped steps from the pivots' centres, on scales on which they cannot leave their limits. NaN if none solves."""
    shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
    pivots = [equation.pivot for equation in equations]
    scores = np.zeros((*shape, len(pivots)))
    for _ in range(_NEWTON_STEPS):
        roots = [pivot.from_scores(scores[..., at]) for at, pivot in enumerate(pivots)]
        nudged = [pivot.from_scores(scores[..., at] + 1e-6) for at, pivot in enumerate(pivots)]
        trial = {**values, **{pivot.label: root for pivot, root in zip(pivots, roots, strict=True)}}
        gaps = np.stack([values[one.dependent.label] - one.expression.evaluate(trial) for one in equations], -1)
        matrix = jacobian(equations, trial) * 1e6 * (np.stack(nudged, -1) - np.stack(roots, -1))[..., None, :]
        is_regular = np.abs(np.linalg.det(matrix)) > 0
        matrix = np.where(is_regular[..., None, None], matrix, np.eye(len(pivots)))
        step = np.where(is_regular[..., None], np.linalg.solve(matrix, gaps[..., None])[..., 0], np.nan)
        size = np.abs(step).max(-1, keepdims=True)
        if not (size > 1e-12).any():
            break
        scores = scores + step / np.maximum(size, 1.0)
    return [np.where(size[..., 0] < 1e-8, root, np.nan) for root in roots]


def solve(equations: Sequence[Equation], values: Values) -> dict[Label, Floats]:
    """The pivots of simultaneous equations; NaN where there is no root. `values` has the observed sides too."""
    first = equations[0]
    path = _path(first.expression, first.pivot.label) if len(equations) == 1 else None
    if path is None:
        roots = _by_newton(equations, values)
        return {equation.pivot.label: root for equation, root in zip(equations, roots, strict=True)}
    root = values[first.dependent.label]
    for node, at in path:
        root = _undone(node, at, root, values)
    return {first.pivot.label: root}


def in_steps(equations: Sequence[Equation]) -> list[list[Equation]]:
    """An order in which to solve them: one at a time as far as that is possible, and then the rest at once."""
    steps = []
    left = list(equations)
    while left:
        pivots = {equation.pivot.label for equation in left}
        alone = [equation for equation in left if len(pivots & set(equation.expression.uses)) == 1]
        steps.append(alone[:1] or left)
        left = [equation for equation in left if equation not in steps[-1]]
    return steps
