"""
Small dense linear algebra, done for a block of pixels at once.

A symmetric matrix is stored as its lower triangle, row by row.
"""

import numpy as np

from ._compile import step
from ._simd import Lanes, Mask, Rows, floor, lanes, maximum, minimum, power_of_two, where


def outer_products(matrix: np.ndarray) -> np.ndarray:
    """The lower triangle of ``a a'`` for each column ``a`` of ``matrix``, as (entry, column)."""
    row, column = np.tril_indices(len(matrix))
    return np.ascontiguousarray(matrix[row] * matrix[column])


@step
def triangle(n: int) -> int:
    """The size of a triangle of ``n`` rows, which is also where row ``n`` starts."""
    return (n * (n + 1)) >> 1


@step
def dot(a: Rows, b: Rows, n: int) -> Lanes:
    total = lanes(0.0)
    for i in range(n):
        total += a[i] * b[i]
    return total


@step
def weighted_dot(a: Rows, weight: Rows, b: Rows, n: int) -> Lanes:
    total = lanes(0.0)
    for i in range(n):
        total += a[i] * weight[i] * b[i]
    return total


@step
def misfit(model: Rows, data: Rows, precision: Rows, n: int) -> Lanes:
    """Chi-squared, where ``precision`` is one over the variance."""
    total = lanes(0.0)
    for i in range(n):
        residual = model[i] - data[i]
        total += residual * precision[i] * residual
    return total


@step
def copy_where(mask: Mask, source: Rows, target: Rows, n: int) -> None:
    for i in range(n):
        target[i] = where(mask, source[i], target[i])


@step
def multiply(matrix: np.ndarray, x: Rows, out: Rows, rows: int, columns: int) -> None:
    """``out = matrix @ x``, for a matrix that all pixels share."""
    # Three rows at a time keep both multiply-add units busy, and still fit AVX2's registers.
    for group in range(rows // 3):
        i = 3 * group
        first = second = third = lanes(0.0)
        for k in range(columns):
            value = x[k]
            first += matrix[i, k] * value
            second += matrix[i + 1, k] * value
            third += matrix[i + 2, k] * value
        out[i], out[i + 1], out[i + 2] = first, second, third
    for i in range(rows - rows % 3, rows):
        total = lanes(0.0)
        for k in range(columns):
            total += matrix[i, k] * x[k]
        out[i] = total


@step
def factorise(matrix: Rows, weight: Lanes, diagonal: Rows, factor: Rows, work: Rows, n: int) -> None:
    """Write ``matrix + weight * diag(diagonal)`` as L D L'. ``factor`` gets L, with 1/D on its diagonal."""
    for i in range(n):
        row = triangle(i)
        ridge = weight * diagonal[i]
        pivot = matrix[row + i] + ridge
        least = maximum(ridge, 1e-15 * pivot)  # The true pivot is never below the ridge; rounding can be.
        for j in range(i):
            above = triangle(j)
            entry = matrix[row + j]
            for k in range(j):
                entry -= work[k] * factor[above + k]
            work[j] = entry
            scaled = entry * factor[above + j]
            factor[row + j] = scaled
            pivot -= entry * scaled
        factor[row + i] = 1.0 / maximum(pivot, least)


@step
def solve_factorised(factor: Rows, right: Rows, out: Rows, n: int) -> None:
    """Solve L D L' out = right. ``out`` may be ``right``."""
    for i in range(n):
        value = right[i]
        for k in range(i):
            value -= factor[triangle(i) + k] * out[k]
        out[i] = value
    for countdown in range(n):
        i = n - 1 - countdown
        value = out[i] * factor[triangle(i) + i]
        for k in range(i + 1, n):
            value -= factor[triangle(k) + i] * out[k]
        out[i] = value


@step
def exp(x: Lanes) -> Lanes:
    """e**x to twelve digits, for x clipped to +-200."""
    twos = minimum(maximum(x, -200.0), 200.0) * 1.4426950408889634
    whole = floor(twos + 0.5)
    r = (twos - whole) * 0.6931471805599453
    tail = 1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800)))
    tail = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * tail))
    return power_of_two(whole) * (1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * tail))))
