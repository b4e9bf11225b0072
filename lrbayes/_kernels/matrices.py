"""Algebra on small matrices, for use inside kernels.

Numba takes seconds to compile each array expression or slice assignment, so kernels call these in their place.
"""

import math

import numpy as np

from lrbayes._core.types import Matrix
from lrbayes._kernels.jit import helper, loop


@loop
def put(target: Matrix, source: Matrix) -> None:
    """Copy `source` into the upper left corner of `target`."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@loop
def add_to(target: Matrix, weight: float, source: Matrix) -> None:
    """Add weight * source to the upper left corner of `target`."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] += weight * source[i, j]


@helper
def plus(first: Matrix, weight: float, second: Matrix) -> Matrix:
    """first + weight * second."""
    result = np.empty(first.shape)
    for i in range(first.shape[0]):
        for j in range(first.shape[1]):
            result[i, j] = first[i, j] + weight * second[i, j]
    return result


@helper
def ridged(weight: float, matrix: Matrix, ridge: float) -> Matrix:
    """weight * matrix + ridge * I, for a square matrix."""
    result = np.empty(matrix.shape)
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            result[i, j] = weight * matrix[i, j]
        result[i, i] += ridge
    return result


@helper
def transposed(matrix: Matrix) -> Matrix:
    """M', as a contiguous copy."""
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@helper
def times(left: Matrix, right: Matrix) -> Matrix:
    """The matrix product. Unlike BLAS, it takes empty matrices."""
    result = np.zeros((left.shape[0], right.shape[1]))
    if left.size and right.size:
        np.dot(left, right, result)
    return result


@helper
def gram(matrix: Matrix) -> Matrix:
    """M'M."""
    return times(transposed(matrix), matrix)


@helper
def outer(matrix: Matrix) -> Matrix:
    """MM'."""
    return times(matrix, transposed(matrix))


@helper
def semidefinite_cholesky(matrix: Matrix, tolerance: float) -> Matrix:
    """The lower factor L (p, p) with LL' = matrix, of which only the lower triangle is read.

    A column whose pivot is below `tolerance` times its diagonal entry is left at zero. With no tolerance, a pivot
    that is lost in rounding is kept tiny.
    """
    p = len(matrix)
    root = np.zeros((p, p))
    for i in range(p):
        for j in range(i + 1):
            remainder = matrix[i, j]
            for earlier in range(j):
                remainder -= root[i, earlier] * root[j, earlier]
            if j < i:
                if root[j, j] > 0:
                    root[i, j] = remainder / root[j, j]
            elif tolerance == 0 or remainder > tolerance * matrix[i, i]:
                root[i, i] = math.sqrt(max(remainder, 1e-15 * abs(matrix[i, i]), 1e-300))
    return root


@helper
def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor L (p, p) with LL' = matrix. Its diagonal is positive, even if rounding says otherwise."""
    return semidefinite_cholesky(matrix, 0.0)


@helper
def invert_lower(root: Matrix) -> Matrix:
    """L^-1 for a lower triangular L (p, p), by forward substitution."""
    p = len(root)
    inverse = np.zeros((p, p))
    for i in range(p):
        inverse[i, i] = 1 / root[i, i]
        for earlier in range(i):
            multiplier = root[i, earlier] * inverse[i, i]
            for j in range(earlier + 1):
                inverse[i, j] -= multiplier * inverse[earlier, j]
    return inverse


@helper
def inverse_from_root(root: Matrix) -> Matrix:
    """(LL')^-1 for a lower triangular L (p, p)."""
    return gram(invert_lower(root))


@loop
def log_det_of_root(root: Matrix) -> float:
    """log|LL'| for a triangular L (p, p)."""
    total = 0.0
    for i in range(len(root)):
        total += 2 * math.log(root[i, i])
    return total


@loop
def _rotated(first: float, second: float, cosine: float, tangent: float) -> tuple[float, float]:
    """The point (first, second), turned about the origin by the angle with this cosine and tangent."""
    return cosine * (first - tangent * second), cosine * (second + tangent * first)


@loop
def _jacobi_rotation(matrix: Matrix, vectors: Matrix, i: int, j: int) -> None:
    """Replace M by JMJ' and V by JV, where J is the rotation of the plane (i, j) that makes M[i, j] zero."""
    ratio = (matrix[i, i] - matrix[j, j]) / (2 * matrix[i, j])
    tangent = math.copysign(1 / (abs(ratio) + math.sqrt(ratio * ratio + 1)), ratio)
    cosine = 1 / math.sqrt(tangent * tangent + 1)
    for other in range(len(matrix)):
        matrix[j, other], matrix[i, other] = _rotated(matrix[j, other], matrix[i, other], cosine, tangent)
        vectors[j, other], vectors[i, other] = _rotated(vectors[j, other], vectors[i, other], cosine, tangent)
    for other in range(len(matrix)):
        matrix[other, j], matrix[other, i] = _rotated(matrix[other, j], matrix[other, i], cosine, tangent)
    matrix[i, j] = 0.0
    matrix[j, i] = 0.0


@helper
def diagonalise(matrix: Matrix) -> Matrix:
    """Overwrite a symmetric M (d, d) with the diagonal matrix VMV', by Jacobi's method, and return V.

    The rows of V (d, d) are the eigenvectors.
    """
    d = len(matrix)
    vectors = np.zeros((d, d))
    for i in range(d):
        vectors[i, i] = 1.0
    is_diagonal = False
    while not is_diagonal:
        is_diagonal = True
        for i in range(d):
            for j in range(i):
                negligible = 1e-22 * (abs(matrix[i, i]) + 1) * (abs(matrix[j, j]) + 1)
                if matrix[i, j] ** 2 > negligible:
                    _jacobi_rotation(matrix, vectors, i, j)
                    is_diagonal = False
    return vectors
