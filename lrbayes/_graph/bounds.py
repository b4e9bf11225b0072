"""The transform that keeps each free cell within its own ends."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from lrbayes._core.types import Tensor, Vector


class WithinEnds(Transform):
    """Maps the real line between, above, below or outside each cell's ends, which may themselves be sampled.

    The variable's last three inputs are its lower ends, its upper ends (finite stand-ins where open), and its start.
    """

    name = "ends"
    ndim_supp = 1

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self.outside = lower > upper
        has_lower = np.isfinite(lower) & ~self.outside
        has_upper = np.isfinite(upper) & ~self.outside
        self.between = has_lower & has_upper
        self.above = has_lower & ~has_upper
        self.below = has_upper & ~has_lower

    def _by_case(self, between: Tensor, above: Tensor, below: Tensor, outside: Tensor, unbounded: Tensor) -> Tensor:
        """Each cell's own of five expressions."""
        result = unbounded
        cases = [(self.between, between), (self.above, above), (self.below, below), (self.outside, outside)]
        for applies, expression in cases:
            if applies.any():
                result = pt.where(applies, expression, result)
        return result

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """From the real line to the cells."""
        lower, upper = inputs[-3:-1]
        between = lower + (upper - lower) * pt.sigmoid(value)
        outside = value + pt.where(value < 0, upper, lower)
        return self._by_case(between, lower + pt.softplus(value), upper - pt.softplus(value), outside, value)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """From the cells to the real line."""
        lower, upper = inputs[-3:-1]
        over = pt.maximum(value - lower, 1e-12)
        under = pt.maximum(upper - value, 1e-12)
        outside = value - pt.where(value <= upper, upper, lower)
        return self._by_case(pt.log(over / under), pt.log(pt.expm1(over)), pt.log(pt.expm1(under)), outside, value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """The log determinant of the Jacobian of `backward`."""
        lower, upper = inputs[-3:-1]
        log_sigmoid = -pt.softplus(-value)
        between = pt.log(pt.where(self.between, upper - lower, 1.0)) + log_sigmoid - pt.softplus(value)
        return self._by_case(between, log_sigmoid, log_sigmoid, 0.0, pt.zeros_like(value)).sum()
