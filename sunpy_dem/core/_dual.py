"""
The convex problem behind ``method="exact"``, solved through its dual.

With x = sqrt(w) dem, A = F / sqrt(w) and V = diag(sigma^2), the problem is

    minimise |x|^2 / 2   subject to   x >= 0   and   chi2(x) <= target.

Its dual has one unknown for each channel, and is convex and differentiable:

    minimise psi(y) = |max(0, A'y)|^2 / 2 + sqrt(target) |y|_V - I'y.

Then x = max(0, A'y), and the paper's regularisation strength is lambda = sqrt(target) / |y|_V.
Where the target cannot be met, lambda would fall to zero. It is held at a least value instead, which
continues the middle term of psi as a parabola, so that psi always has a minimum.
"""

from typing import Any

import numpy as np

from ._active_set import NodeTables, activate_all, empty_sets, node_tables, update_active_set
from ._compile import kernel, sized, step
from ._forward import Model
from ._linalg import copy_where, dot, factorise, multiply, solve_factorised, triangle, weighted_dot
from ._simd import (
    WIDTH,
    Lanes,
    Mask,
    Rows,
    any_lane,
    block,
    lanes,
    load,
    maximum,
    minimum,
    rows_from,
    scratch,
    sqrt,
    store,
    where,
)
from ._tile import Tile, empty_blocks, fill_block, put, take

_FIRST_LAMBDA = 25.0  # Typical of real images; it only affects the number of steps.
_TOLERANCE = 1e-3  # The DEM is the exact solution for data within this many sigma of the real data.
_QUICK_STEPS = 5  # Enough for over 90% of AIA pixels.
_PATIENCE = 20  # From this step on, a step that gains nothing beyond rounding ends the search.
_MAX_STEPS = 300
_MAX_SHORTENINGS = 20


class DualSolver:
    """Minimises psi for one model."""

    def __init__(self, model: Model) -> None:
        self._tables = node_tables(model)
        self._channels = sized(len(model.norms))
        #: The DEM is max(0, basis @ y).
        self.basis = np.ascontiguousarray((model.forward / model.weights).T)

    def solve(self, tile: Tile, target: np.ndarray, least_lambda: float) -> tuple[np.ndarray, np.ndarray]:
        """y in blocks, and its chi-squared, which is NaN where it did not converge."""
        dual, least = empty_blocks(tile.size, len(self._channels)), np.full(tile.size, least_lambda)
        chi2 = self._run(tile, dual, target, least, careful=False)
        # A block is as slow as its slowest pixel, so the slow ones are packed together.
        slow = fill_block(np.flatnonzero(np.isnan(chi2)))
        if slow.size:
            self.refine(tile, dual, chi2, slow, target[slow], least[slow])
        return dual, chi2

    def refine(
        self, tile: Tile, dual: np.ndarray, chi2: np.ndarray, pixels: np.ndarray, target: np.ndarray, least: np.ndarray
    ) -> None:
        """Carry some ``pixels`` on from their ``dual`` to a new target, in place. They must fill whole blocks."""
        packed = take(dual, pixels)
        chi2[pixels] = self._run(tile.subset(pixels), packed, target, least, careful=True)
        put(dual, pixels, packed)

    def reached(
        self, tile: Tile, dual: np.ndarray, pixels: np.ndarray, target: np.ndarray, least: np.ndarray
    ) -> np.ndarray:
        """The chi-squared that `refine` would reach."""
        return self._run(tile.subset(pixels), take(dual, pixels), target, least, careful=True)

    def _run(self, tile: Tile, dual: np.ndarray, target: np.ndarray, least: np.ndarray, careful: bool) -> np.ndarray:
        nodes, entries = self._tables.outer.shape
        chi2 = np.empty(tile.size)
        _minimise(
            self._channels, *self._tables, tile.intensity, tile.variance, target, least, careful,
            empty_blocks(2 * WIDTH, entries), empty_sets(nodes), dual, chi2,
        )  # fmt: skip
        return chi2


@kernel
def _minimise(
    channels: Any,
    columns: np.ndarray,
    signs: np.ndarray,
    outer: np.ndarray,
    full_gram: np.ndarray,
    intensity: np.ndarray,
    variances: np.ndarray,
    targets: np.ndarray,
    least_lambdas: np.ndarray,
    careful: bool,
    matrices: np.ndarray,
    sets: np.ndarray,
    duals: np.ndarray,
    chi2: np.ndarray,
) -> None:
    """
    Semismooth Newton steps on psi.

    A quick run starts from nothing, takes a few full steps, and gives up on a pixel that overshoots.
    A ``careful`` run starts from ``duals``, and shortens any step that would raise psi, so it converges.
    """
    tables = NodeTables(columns, signs, outer, full_gram)
    n, nodes = len(channels), len(columns)
    y, trial, work, precision = scratch(n), scratch(n), scratch(n), scratch(n)
    node_work = scratch(2 * nodes)
    gram, factor = block(matrices, 0), block(matrices, 1)
    for b in range(len(intensity)):
        data, variance, dual = block(intensity, b), block(variances, b), block(duals, b)
        target, least = load(targets, b * WIDTH), load(least_lambdas, b * WIDTH)
        for i in range(n):
            y[i], precision[i] = 0.0, 1.0 / variance[i]
        chi2_so_far = weighted_dot(data, precision, data, n)
        working = chi2_so_far > target * (1.0 + 1e-3)
        abandoned = working & ~working
        psi, strength = lanes(0.0), lanes(_FIRST_LAMBDA)
        activate_all(tables, sets, gram)

        for steps in range(_MAX_STEPS if careful else _QUICK_STEPS):
            if steps == 0 and careful:
                for i in range(n):
                    trial[i] = dual[i]
            else:
                # (A_a A_a' + lambda V) y = I. With every node active, this is the paper's first pass.
                factorise(gram, strength, variance, factor, work, n)
                solve_factorised(factor, data, trial, n)
                if steps == 0:
                    _leave_origin(gram, data, variance, precision, target, trial, n)
                else:
                    _let_lambda_follow(factor, variance, y, strength, strength > least, trial, work, n)
            copy_where(~working, y, trial, n)

            rounding = 1e-13 * abs(psi) + 1e-15 * dot(y, y, n)
            ceiling = psi + 10.0 * rounding if careful else 0.01 * psi
            for _ in range(_MAX_SHORTENINGS):
                update_active_set(tables, trial, sets, node_work, gram, n)
                new_psi, strength, reached, gradient2 = _assess(
                    gram, data, variance, precision, trial, target, least, n
                )
                rose = working & ~(new_psi <= ceiling)
                if not careful or not any_lane(rose):
                    break
                for i in range(n):
                    work[i] = trial[i] - y[i]
                length = _best_length(columns, data, variance, y, work, target, least, node_work, n)
                for i in range(n):
                    trial[i] = where(rose, y[i] + length * work[i], trial[i])

            copy_where(working & ~rose, trial, y, n)
            chi2_so_far = where(working, reached, chi2_so_far)
            abandoned |= rose
            gaining = (psi - new_psi > rounding) | (lanes(steps) < _PATIENCE)
            working &= ~rose & gaining & ~(gradient2 < _TOLERANCE**2)
            psi = new_psi
            if not any_lane(working):
                break

        for i in range(n):
            dual[i] = y[i]
        store(chi2, b * WIDTH, where(working | abandoned, np.nan, chi2_so_far))


@step
def _leave_origin(gram: Rows, data: Rows, variance: Rows, precision: Rows, target: Lanes, y: Rows, n: int) -> None:
    """psi has a kink at y = 0, where it is zero. Start below that, and descent never returns there."""
    falls = dot(data, y, n) > sqrt(target * weighted_dot(y, variance, y, n))
    for i in range(n):
        y[i] = where(falls, y[i], data[i] * precision[i])
    curvature = lanes(0.0)
    for i in range(n):
        curvature += y[i] * _row_times(gram, i, y, n)
    length = minimum((dot(data, y, n) - sqrt(target * weighted_dot(y, variance, y, n))) / curvature, 1.0)
    for i in range(n):
        y[i] *= length


@step
def _row_times(gram: Rows, i: int, y: Rows, n: int) -> Lanes:
    total = lanes(0.0)
    for j in range(n):
        total += gram[triangle(max(i, j)) + min(i, j)] * y[j]
    return total


@step
def _let_lambda_follow(
    factor: Rows, variance: Rows, y: Rows, strength: Lanes, free: Mask, trial: Rows, work: Rows, n: int
) -> None:
    """Make the step to ``trial`` a full Newton step, where lambda is ``free`` to follow y (Sherman-Morrison)."""
    for i in range(n):
        work[i] = variance[i] * y[i]
    norm2, reach = dot(work, y, n), dot(work, trial, n)
    solve_factorised(factor, work, work, n)
    curvature = maximum(norm2 - strength * weighted_dot(y, variance, work, n), 1e-8 * norm2)
    amount = where(free, strength * (reach - norm2) / curvature, 0.0)
    for i in range(n):
        trial[i] += amount * work[i]


@step
def _assess(
    gram: Rows, data: Rows, variance: Rows, precision: Rows, y: Rows, target: Lanes, least: Lanes, n: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """At y: psi, lambda, chi-squared, and the squared gradient of psi in units of the errors."""
    norm2 = weighted_dot(y, variance, y, n)
    free = sqrt(target / norm2)
    strength = maximum(free, least)
    psi = where(free > least, free * norm2, 0.5 * (least * norm2 + target / least))
    gradient2 = lanes(0.0)
    for i in range(n):
        modelled = _row_times(gram, i, y, n)
        psi += y[i] * (0.5 * modelled - data[i])
        gradient = modelled - data[i] + strength * variance[i] * y[i]
        gradient2 += gradient * gradient * precision[i]
    return psi, strength, strength * strength * norm2, gradient2


@step
def _best_length(
    columns: np.ndarray,
    data: Rows,
    variance: Rows,
    y: Rows,
    change: Rows,
    target: Lanes,
    least: Lanes,
    work: Rows,
    n: int,
) -> Lanes:
    """The t below one that minimises psi(y + t change), by bracketed Newton steps on its slope."""
    nodes = len(columns)
    z, dz = work, rows_from(work, nodes)
    multiply(columns, y, z, nodes, n)
    multiply(columns, change, dz, nodes, n)
    start, cross = weighted_dot(y, variance, y, n), weighted_dot(y, variance, change, n)
    bend, gain = weighted_dot(change, variance, change, n), dot(data, change, n)
    low, high, t = lanes(0.0), lanes(1.0), lanes(1.0)
    for _ in range(5):
        strength = maximum(sqrt(target / (start + t * (2.0 * cross + t * bend))), least)
        slope, curvature = strength * (cross + t * bend) - gain, strength * bend
        for k in range(nodes):
            x = z[k] + t * dz[k]
            rate = where(x > 0.0, dz[k], 0.0)
            slope += rate * x
            curvature += rate * rate
        low, high = where(slope < 0.0, t, low), where(slope < 0.0, high, t)
        newton = t - slope / curvature
        t = where((newton >= low) & (newton <= high), newton, low + 0.2 * (high - low))
    return t
