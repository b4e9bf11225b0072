"""Cholesky factorisations of many small matrices at once, one in each SIMD lane.

A workspace is (lines, lanes). Entry (i, j) of the matrices is line ``i * size + j``; after a spare line
come the right-hand sides, and last the constants 0, 1 and -1.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lrbayes._core.types import Array
from lrbayes._kernels.jit import kernel

VECTOR = 16  # a workspace's lanes are a multiple of this


@intrinsic
def _fold(
    typing: Any, work: Any, lanes: Any, out: Any, start: Any, scale: Any, count: Any, i: Any, di: Any, j: Any, dj: Any
) -> Any:
    """work[out] = (work[start] - sum over k < count of work[i + k di] work[j + k dj]) work[scale].

    Spelt in vector instructions, because the compiler's own loops store the sum at every step.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        lanes, out, start, scale, count, i, di, j, dj = arguments[1:]
        width, vector = builder.extract_value(array.shape, 1), ir.VectorType(ir.DoubleType(), VECTOR)
        total, fused = cgutils.alloca_once(builder, vector), ("contract",)
        with cgutils.for_range_slice(builder, lanes.type(0), lanes, lanes.type(VECTOR)) as (lane, _):

            def at(line: Any) -> Any:
                address = builder.gep(array.data, [builder.add(builder.mul(line, width), lane)])
                return builder.bitcast(address, vector.as_pointer())

            builder.store(builder.load(at(start), align=8), total)
            with cgutils.for_range(builder, count) as loop:
                lines = (builder.add(first, builder.mul(loop.index, step)) for first, step in ((i, di), (j, dj)))
                product = builder.fmul(*(builder.load(at(line), align=8) for line in lines), flags=fused)
                builder.store(builder.fsub(builder.load(total), product, flags=fused), total)
            builder.store(builder.fmul(builder.load(total), builder.load(at(scale), align=8)), at(out), align=8)

    return types.void(work, *[types.intp] * 9), build


@kernel
def workspace(size: int, width: int) -> tuple[Array, Array, Array]:
    """The workspace, and views of its matrices (size, size, lanes) and right-hand sides (size, lanes)."""
    work = np.zeros((size * size + size + 4, width))
    for r in range(width):
        work[-2, r], work[-1, r] = 1.0, -1.0
    return work, work[: size * size].reshape((size, size, width)), work[size * size + 1 : -3]


@kernel
def eliminate(work: Array, size: int, m: int, lanes: int, total: Array, product: Array) -> None:
    """Overwrite each leading m x m block a with its factor L (diagonal inverted), and b with L^-1 b.

    Add log|a| - |L^-1 b|^2 to `total`.
    """
    b, one = size * size + 1, len(work) - 2
    for r in range(lanes):
        product[r] = 1.0
    for i in range(m):
        row, corner = i * size, i * size + i
        for j in range(i + 1):
            _fold(work, lanes, row + j, row + j, j * size + j if j < i else one, j, row, 1, j * size, 1)
        pivots, white = work[corner], work[b + i]
        for r in range(lanes):
            pivot = max(pivots[r], 1e-30)
            product[r] *= pivot
            pivots[r] = 1.0 / math.sqrt(pivot)
        _fold(work, lanes, b + i, b + i, corner, i, row, 1, b, 1)
        for r in range(lanes):
            total[r] -= white[r] * white[r]
        # One logarithm serves eight pivots without overflow.
        if i % 8 == 7 or i == m - 1:
            for r in range(lanes):
                total[r] += math.log(product[r])
                product[r] = 1.0


@kernel
def back_substitute(work: Array, size: int, m: int, lanes: int) -> None:
    b = size * size + 1
    for i in range(m - 1, -1, -1):
        _fold(work, lanes, b + i, b + i, i * size + i, m - 1 - i, (i + 1) * size + i, size, b + i + 1, 1)


@kernel
def invert(work: Array, size: int, m: int, lanes: int) -> None:
    """Overwrite the factor left by `eliminate` with the lower triangle of the matrix's inverse."""
    zero, minus_one = len(work) - 3, len(work) - 1
    # L^-T goes into the upper triangle, so that both products run along rows.
    for i in range(m):
        for j in range(i):
            _fold(work, lanes, j * size + i, zero, i * size + i, i - j, i * size + j, 1, j * size + j, 1)
    for i in range(m):
        for j in range(i + 1):
            _fold(work, lanes, i * size + j, zero, minus_one, m - i, i * size + i, 1, j * size + i, 1)
