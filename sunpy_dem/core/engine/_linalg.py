"""
Small dense linear algebra, done for a block of pixels at once.

A symmetric matrix is stored as its lower triangle, row by row. Rows may be in either precision.
"""

import numpy as np

from ._compile import step
from ._simd import (
    Lanes,
    Mask,
    Rows,
    SingleRows,
    Singles,
    after,
    double,
    lanes,
    lanes_like,
    maximum,
    rounding_of,
    rows_from,
    scratch_like,
    single,
    single_scratch,
    where,
)

_TINY = 1e-18  # Its square is still a normal number in single precision.


def outer_products(matrix: np.ndarray) -> np.ndarray:
    """The lower triangle of ``a a'`` for each column ``a`` of ``matrix``, as (entry, column)."""
    row, column = np.tri(len(matrix)).nonzero()
    return np.ascontiguousarray(matrix[row] * matrix[column])


@step
def triangle(n: int) -> int:
    """The size of a triangle of ``n`` rows, which is also where row ``n`` starts."""
    return (n * (n + 1)) >> 1


@step
def dot(a: Rows, b: Rows, n: int) -> Lanes:
    total = lanes_like(a, 0.0)
    for i in range(n):
        total += a[i] * b[i]
    return total


@step
def weighted_dot(a: Rows, weight: Rows, b: Rows, n: int) -> Lanes:
    total = lanes_like(a, 0.0)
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
def multiply(matrix: np.ndarray, x: Rows, out: Rows, rows: int, columns: int, clip: bool = False) -> None:
    """``out = matrix @ x``, for a matrix that all pixels share. ``clip`` makes negative values zero."""
    # Six rows at a time keep both multiply-add units busy, and still fit AVX2's registers. The last six may overlap.
    for first in range(0, rows if rows >= 6 else 0, 6):
        i = max(min(first, rows - 6), 0)
        ma, mb, mc, md, me, mf = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3], matrix[i + 4], matrix[i + 5]
        a = b = c = d = e = f = lanes_like(x, 0.0)
        for k in range(columns):
            value = x[k]
            a, b, c = a + ma[k] * value, b + mb[k] * value, c + mc[k] * value
            d, e, f = d + md[k] * value, e + me[k] * value, f + mf[k] * value
        for j, total in enumerate((a, b, c, d, e, f)):
            out[i + j] = maximum(total, 0.0) if clip else total
    for i in range(rows if rows < 6 else 0):
        total = lanes_like(x, 0.0)
        for k in range(columns):
            total += matrix[i, k] * x[k]
        out[i] = maximum(total, 0.0) if clip else total


def for_rough_multiply(matrix: np.ndarray) -> np.ndarray:
    """A matrix in single precision, in groups of six rows, without values that would underflow."""
    padded = np.zeros((len(matrix) + -len(matrix) % 6, matrix.shape[1]))
    padded[: len(matrix)] = np.where(abs(matrix) > _TINY, matrix, 0)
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
    """Write ``matrix + weight * diag(diagonal)`` as L D L'. ``factor``, which may be it, gets L and 1/D."""
    if n == 6:
        # Written out for AIA, because LLVM finds the loop too long to unroll. numba would compile for each bare number.
        _factorise_row(matrix, weight, diagonal, factor, work, n - 6)
        _factorise_row(matrix, weight, diagonal, factor, work, n - 5)
        _factorise_row(matrix, weight, diagonal, factor, work, n - 4)
        _factorise_row(matrix, weight, diagonal, factor, work, n - 3)
        _factorise_row(matrix, weight, diagonal, factor, work, n - 2)
        _factorise_row(matrix, weight, diagonal, factor, work, n - 1)
        return
    for i in range(_odd_rows(n)):
        _factorise_row(matrix, weight, diagonal, factor, work, i)
    entries = scratch_like(factor, 4 * n)
    for i in range(_odd_rows(n), n, 4):
        _begin_four_rows(matrix, factor, entries, i)
        _end_four_rows(matrix, weight, diagonal, factor, entries, i)


@step
def _odd_rows(n: int) -> int:
    """The rows to take one at a time. The rest go in fours, which share their loads and do not wait for each other."""
    return n if n == 6 else n & 3


@step
def _four_rows(matrix: Rows, i: int) -> tuple[Rows, Rows, Rows, Rows]:
    first = rows_from(matrix, triangle(i))
    return first, rows_from(first, i + 1), rows_from(first, 2 * i + 3), rows_from(first, 3 * i + 6)


@step
def _begin_four_rows(matrix: Rows, factor: Rows, entries: Rows, i: int) -> None:
    """Columns 0 to ``i`` - 1 of rows ``i`` to ``i`` + 3. ``entries`` gets those of L D, column by column."""
    given, found = _four_rows(matrix, i), _four_rows(factor, i)
    for j in range(i):
        above = rows_from(factor, triangle(j))
        a, b, c, d = given[0][j], given[1][j], given[2][j], given[3][j]
        k = 0
        while k < j:
            known, column = above[k], rows_from(entries, 4 * k)
            a, b, c, d = a - column[0] * known, b - column[1] * known, c - column[2] * known, d - column[3] * known
            k = after(k)
        entries[4 * j], entries[4 * j + 1], entries[4 * j + 2], entries[4 * j + 3] = a, b, c, d
        inverse = above[j]
        found[0][j], found[1][j], found[2][j], found[3][j] = a * inverse, b * inverse, c * inverse, d * inverse


@step
def _end_four_rows(matrix: Rows, weight: Lanes, diagonal: Rows, factor: Rows, entries: Rows, i: int) -> None:
    """Their last four columns. Rows and columns are named a to d."""
    (ma, mb, mc, md), (fa, fb, fc, fd) = _four_rows(matrix, i), _four_rows(factor, i)
    aa, least_a = _with_ridge(ma[i], weight * diagonal[i])
    bb, least_b = _with_ridge(mb[i + 1], weight * diagonal[i + 1])
    cc, least_c = _with_ridge(mc[i + 2], weight * diagonal[i + 2])
    dd, least_d = _with_ridge(md[i + 3], weight * diagonal[i + 3])
    ba, ca, cb, da, db, dc = mb[i], mc[i], mc[i + 1], md[i], md[i + 1], md[i + 2]
    k = 0
    while k < i:
        a, b, c, d = entries[4 * k], entries[4 * k + 1], entries[4 * k + 2], entries[4 * k + 3]
        aa, ba, ca, da = aa - a * fa[k], ba - b * fa[k], ca - c * fa[k], da - d * fa[k]
        bb, cb, db = bb - b * fb[k], cb - c * fb[k], db - d * fb[k]
        cc, dc, dd = cc - c * fc[k], dc - d * fc[k], dd - d * fd[k]
        k = after(k)
    fa[i] = inverse = 1.0 / maximum(aa, least_a)
    fb[i], fc[i], fd[i] = b, c, d = ba * inverse, ca * inverse, da * inverse
    bb, cb, db, cc, dc, dd = bb - ba * b, cb - ca * b, db - da * b, cc - ca * c, dc - da * c, dd - da * d
    fb[i + 1] = inverse = 1.0 / maximum(bb, least_b)
    fc[i + 1], fd[i + 1] = c, d = cb * inverse, db * inverse
    cc, dc, dd = cc - cb * c, dc - db * c, dd - db * d
    fc[i + 2] = inverse = 1.0 / maximum(cc, least_c)
    fd[i + 2] = d = dc * inverse
    fd[i + 3] = 1.0 / maximum(dd - dc * d, least_d)


@step
def _with_ridge(entry: Lanes, ridge: Lanes) -> tuple[Lanes, Lanes]:
    """An entry of the diagonal, and its least pivot. The true pivot is never below the ridge; rounding can be."""
    return entry + ridge, maximum(ridge, rounding_of(entry + ridge))


@step
def _factorise_row(matrix: Rows, weight: Lanes, diagonal: Rows, factor: Rows, work: Rows, i: int) -> None:
    """``work`` gets the row of L D."""
    row = triangle(i)
    pivot, least = _with_ridge(matrix[row + i], weight * diagonal[i])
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
def substitute_down(factor: Rows, right: Rows, out: Rows, n: int) -> None:
    """Solve L out = right. ``out`` may be ``right``."""
    for i in range(_odd_rows(n)):
        value = right[i]
        for k in range(i):
            value -= factor[triangle(i) + k] * out[k]
        out[i] = value
    for i in range(_odd_rows(n), n, 4):
        fa, fb, fc, fd = _four_rows(factor, i)
        a, b, c, d = right[i], right[i + 1], right[i + 2], right[i + 3]
        k = 0
        while k < i:
            known = out[k]
            a, b, c, d = a - fa[k] * known, b - fb[k] * known, c - fc[k] * known, d - fd[k] * known
            k = after(k)
        b -= fb[i] * a
        c = c - fc[i] * a - fc[i + 1] * b
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d - fd[i] * a - fd[i + 1] * b - fd[i + 2] * c


@step
def substitute_up(factor: Rows, x: Rows, n: int) -> None:
    """Solve D L' x = x in place."""
    odd = _odd_rows(n)
    for i in range(n):
        x[i] *= factor[triangle(i) + i]
    for i in range(n - 4, odd - 1, -4):
        fa, fb, fc, fd = _four_rows(factor, i)
        d = x[i + 3]
        c = x[i + 2] - fd[i + 2] * d
        b = x[i + 1] - fd[i + 1] * d - fc[i + 1] * c
        a = x[i] - fd[i] * d - fc[i] * c - fb[i] * b
        x[i], x[i + 1], x[i + 2] = a, b, c
        k = 0
        while k < i:
            x[k] = x[k] - fd[k] * d - fc[k] * c - fb[k] * b - fa[k] * a
            k = after(k)
    for countdown in range(odd):
        i = odd - 1 - countdown
        value = x[i]
        for k in range(odd - 1, i, -1):  # The newest unknown comes last, so that the others need not wait for it.
            value -= factor[triangle(k) + i] * x[k]
        x[i] = value


@step
def solve_factorised(factor: Rows, right: Rows, out: Rows, n: int) -> None:
    """Solve L D L' out = right. ``out`` may be ``right``."""
    substitute_down(factor, right, out, n)
    substitute_up(factor, out, n)
