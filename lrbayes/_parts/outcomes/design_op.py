"""A formula's design as a PyTensor operation, so that the graph holds every term that Gibbs does."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from lrbayes._core.types import Matrix, Tensor
from lrbayes._parts.outcomes.terms import Terms

_RELATIVE_STEP = 1e-5
_LEAST_SIZE = 1e-4  # in standard deviations of the input


def design_lines(terms: Terms, codes: Matrix) -> Matrix:
    """For codes (m, inputs): the whitened design, each bar's terms, the offset, and 1 where a term is undefined."""
    with np.errstate(all="ignore"):
        design, offset = terms.whitened(terms.by_label(codes))
        lines = np.column_stack([design, *terms.random_matrices(terms.by_label(codes)), offset])
    is_undefined = ~np.isfinite(lines).all(1)
    lines[is_undefined] = 0
    return np.column_stack([lines, is_undefined])


class DesignLines(Op):  # type: ignore[misc, unused-ignore]
    """From the `moving` inputs' codes (m, moving) to `design_lines`, and their derivatives (moving, m, terms + 2).

    Rows do not depend on each other, so one central difference serves a whole column. Its error can cost NUTS
    some speed, but cannot change the posterior, since the density itself is exact.
    """

    def __init__(self, terms: Terms, codes: Matrix, moving: list[int], smooth: list[int]) -> None:
        self.terms = terms
        self.codes = codes  # (m, inputs)
        self.moving = moving
        self.smooth = smooth  # those of the moving inputs that are differentiated
        self.spreads = terms.reference.std(0)

    def make_node(self, *inputs: Tensor) -> Apply[Any]:
        return Apply(self, [pt.as_tensor_variable(inputs[0]).astype("float64")], [pt.dmatrix(), pt.dtensor3()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        is_finite = np.isfinite(inputs[0])
        codes = self.codes.copy()
        codes[:, self.moving] = np.where(is_finite, inputs[0], self.terms.reference[0, self.moving])
        # A step that shrinks near zero stays within the domain of a logarithm or a root.
        steps = _RELATIVE_STEP * np.abs(codes).clip(_LEAST_SIZE * self.spreads, self.spreads)
        nudged = np.tile(codes, (1 + 2 * len(self.smooth), 1, 1))
        for turn, at in enumerate(self.smooth):
            nudged[1 + 2 * turn, :, at] += steps[:, at]
            nudged[2 + 2 * turn, :, at] -= steps[:, at]
        lines = design_lines(self.terms, np.concatenate(nudged)).reshape(len(nudged), len(codes), -1)
        derivatives = np.zeros((len(self.moving), *lines.shape[1:]))
        for turn, at in enumerate(self.smooth):
            derivatives[self.moving.index(at)] = (lines[1 + 2 * turn] - lines[2 + 2 * turn]) / (2 * steps[:, [at]])
        derivatives[:, lines[..., -1].any(0)] = 0
        lines[0, ~is_finite.all(1), -1] = 1
        output_storage[0][0] = lines[0].copy()
        output_storage[1][0] = derivatives

    def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> list[Tensor]:
        return [(outputs[1] * output_grads[0]).sum(2).T]
