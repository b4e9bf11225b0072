"""Standard normal draws in bulk: a ziggurat (Marsaglia and Tsang 2000) on SplitMix64 bits (Steele et al. 2014).

NumPy's and Numba's samplers take about four times as long, which would be a fifth of a sweep.
"""

import math

import numpy as np

from lrbayes._core.types import Array, Rng
from lrbayes._kernels.jit import kernel

_LAYERS, _TAIL = 256, 3.6541528853610088
_STEP, _FIRST, _SECOND = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def _layer_widths() -> Array:
    """Of rectangles of equal area that cover exp(-x^2 / 2), from the bottom up. The first stands for the tail too."""
    area = _TAIL * math.exp(-0.5 * _TAIL**2) + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area * math.exp(0.5 * _TAIL**2), _TAIL]
    while len(widths) < _LAYERS:
        widths.append(math.sqrt(-2 * math.log(area / widths[-1] + math.exp(-0.5 * widths[-1] ** 2))))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-0.5 * _WIDTHS**2)


@kernel
def _next(state: np.uint64) -> tuple[np.uint64, np.uint64, float]:
    """The next state, and from it a layer and a uniform number in (-1, 1)."""
    state += _STEP
    bits = (state ^ (state >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    bits ^= bits >> np.uint64(31)
    return state, bits % np.uint64(_LAYERS), float((np.int64(bits) >> 11) | 1) * 2.0**-52


@kernel
def _fill(result: Array, state: np.uint64) -> None:
    at = 0
    while at < len(result):
        state, layer, u = _next(state)
        x = u * _WIDTHS[layer]
        above = layer + np.uint64(1)
        accepted = abs(x) < _WIDTHS[above]
        while not (accepted or layer):
            state, _, u = _next(state)
            state, _, v = _next(state)
            beyond = -math.log(abs(u)) / _TAIL
            x, accepted = math.copysign(_TAIL + beyond, x), -2 * math.log(abs(v)) > beyond**2
        if not accepted:
            state, _, u = _next(state)
            accepted = _HEIGHTS[layer] + abs(u) * (_HEIGHTS[above] - _HEIGHTS[layer]) < math.exp(-0.5 * x * x)
        result[at] = x
        at += accepted


def standard_normals(size: int, rng: Rng) -> Array:
    # A small table gains too little to wait for the compiler.
    if size <= 2000:
        return rng.standard_normal(size)
    _fill(result := np.empty(size), np.uint64(rng.bit_generator.random_raw()))
    return result
