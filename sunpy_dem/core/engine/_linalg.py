"""
Small dense linear algebra, done for a block of pixels at once.

A symmetric matrix is stored as its lower triangle, row by row.
"""

import numpy as np

from ._compile import step
from ._simd import (
    Lanes,
    Mask,
    Rows,
    SingleRows,
    Singles,
    double,
    lanes,
    maximum,
    rows_from,
    scratch,
    single,
    single_scratch,
    where,
)

_TINY = 1e-18  # Its square is still a normal number in single precision.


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


def for_rough_multiply(matrix: np.ndarray) -> np.ndarray:
    """A matrix in single precision, in groups of six rows, without values that would underflow."""
    padded = np.pad(np.where(abs(matrix) > _TINY, matrix, 0), [(0, -len(matrix) % 6), (0, 0)])
    return np.ascontiguousarray(padded.reshape(-1, 6, matrix.shape[1]).swapaxes(1, 2), dtype=np.float32)


@step
def rough_products(groups: np.ndarray, g: int, singles: SingleRows, columns: int) -> tuple[Singles, ...]:
    """The six rows of group ``g``, each times ``singles``. Side by side, no sum waits for its own last term."""
    a = b = c = d = e = f = single(0.0)
    for k in range(columns):
        value = singles[k]
        a, b = a + groups[g, k, 0] * value, b + groups[g, k, 1] * value
        c, d = c + groups[g, k, 2] * value, d + groups[g, k, 3] * value
        e, f = e + groups[g, k, 4] * value, f + groups[g, k, 5] * value
    return a, b, c, d, e, f


@step
def rough_multiply(groups: np.ndarray, x: Rows, out: Rows) -> None:
    """`multiply` to seven digits and twice as fast, for a positive ``x``. ``out`` must hold whole groups."""
    singles = single_scratch(groups.shape[1])
    for k in range(groups.shape[1]):
        singles[k] = single(maximum(x[k], _TINY))
    for g in range(len(groups)):
        products = rough_products(groups, g, singles, groups.shape[1])
        for j in range(6):
            out[6 * g + j] = double(products[j])


@step
def factorise(matrix: Rows, weight: Lanes, diagonal: Rows, factor: Rows, work: Rows, n: int) -> None:
    """Write ``matrix + weight * diag(diagonal)`` as L D L'. ``factor`` gets L, with 1/D on its diagonal."""
    if n == 6:  # Written out for AIA, because the loop is too long for LLVM to unroll.
        _factorise_row(matrix, weight, diagonal, factor, work, 0, 0)
        _factorise_row(matrix, weight, diagonal, factor, work, 1, 0)
        _factorise_row(matrix, weight, diagonal, factor, work, 2, 0)
        _factorise_row(matrix, weight, diagonal, factor, work, 3, 0)
        _factorise_row(matrix, weight, diagonal, factor, work, 4, 0)
        _factorise_row(matrix, weight, diagonal, factor, work, 5, 0)
        return
    # The first rows are short. The rest go four at a time, which share their loads and do not wait for one another.
    first = min(n, 4 + n % 4)
    for i in range(first):
        _factorise_row(matrix, weight, diagonal, factor, work, i, 0)
    entries = scratch(4 * n)
    for i in range(first, n, 4):
        _begin_four_rows(matrix, factor, entries, i, n)
        for j in range(4):
            _factorise_row(matrix, weight, diagonal, factor, rows_from(entries, j * n), i + j, i)


@step
def _begin_four_rows(matrix: Rows, factor: Rows, entries: Rows, i: int, n: int) -> None:
    """Columns 0 to ``i`` - 1 of L D, in rows ``i`` to ``i`` + 3."""
    first, second, third, fourth = entries, rows_from(entries, n), rows_from(entries, 2 * n), rows_from(entries, 3 * n)
    for j in range(i):
        above = rows_from(factor, triangle(j))
        a, b = matrix[triangle(i) + j], matrix[triangle(i + 1) + j]
        c, d = matrix[triangle(i + 2) + j], matrix[triangle(i + 3) + j]
        for k in range(j):
            known = above[k]
            a, b, c, d = a - first[k] * known, b - second[k] * known, c - third[k] * known, d - fourth[k] * known
        first[j], second[j], third[j], fourth[j] = a, b, c, d


@step
def _factorise_row(matrix: Rows, weight: Lanes, diagonal: Rows, factor: Rows, work: Rows, i: int, begun: int) -> None:
    """``work`` gets the row of L D, of which it has ``begun`` columns already."""
    row = triangle(i)
    ridge = weight * diagonal[i]
    pivot = matrix[row + i] + ridge
    least = maximum(ridge, 1e-15 * pivot)  # The true pivot is never below the ridge; rounding can be.
    for j in range(begun):
        factor[row + j] = scaled = work[j] * factor[triangle(j) + j]
        pivot -= work[j] * scaled
    for j in range(begun, i):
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
def substitute_down(factor: Rows, right: Rows, out: Rows, n: int) -> None:
    """Solve L out = right. ``out`` may be ``right``."""
    for i in range(n):
        value = right[i]
        for k in range(i):
            value -= factor[triangle(i) + k] * out[k]
        out[i] = value


@step
def substitute_up(factor: Rows, x: Rows, n: int) -> None:
    """Solve D L' x = x in place."""
    for countdown in range(n):
        i = n - 1 - countdown
        value = x[i] * factor[triangle(i) + i]
        for k in range(n - 1, i, -1):  # The newest unknown comes last, so that the others need not wait for it.
            value -= factor[triangle(k) + i] * x[k]
        x[i] = value


@step
def solve_factorised(factor: Rows, right: Rows, out: Rows, n: int) -> None:
    """Solve L D L' out = right. ``out`` may be ``right``."""
    substitute_down(factor, right, out, n)
    substitute_up(factor, out, n)
