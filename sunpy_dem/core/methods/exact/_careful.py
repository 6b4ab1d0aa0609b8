"""
Newton's method on the dual with a line search, for many channels and for whatever ``_quick`` leaves.

The gradient and the search are always in double precision. The Hessian only chooses the direction, so it can be
``rough``, in single precision: that costs few more steps, and its factor then fits the fastest cache.
"""

import numpy as np

from ..._tile import MISSING, gather, scatter
from ...engine._compile import step
from ...engine._linalg import copy_where, dot, factorise, multiply, triangle, weighted_dot
from ...engine._simd import (
    WIDTH,
    Lanes,
    Mask,
    Rows,
    any_lane,
    as_single_rows,
    block,
    double,
    lanes,
    lanes_like,
    maximum,
    minimum,
    scratch,
    scratch_like,
    sqrt,
    store,
    where,
)
from ._active_set import DOUBLE_GROUP, SINGLE_GROUP, Terms, activate_all, deactivate_all, update_active_set, want
from ._dual import (
    GREATEST_VARIANCE,
    TOLERANCE,
    Attempt,
    Room,
    Tables,
    first_lambda,
    lambda_at,
    newton_solve,
    read_block,
)

# Rounding starts to matter once a channel's error is this small a share of the pixel's scale, as for a
# cool line in a bright, hot pixel.
_STIFF = 1e-4
_PATIENCE = 10  # Steps in a row that gain nothing beyond rounding.
_NEAR_ENOUGH = 0.05  # The tolerance for a search that rounding has ended.
_MAX_SHORTENINGS = 20
_ROUGH_SHORTENINGS = 2  # A rough direction that needs more is wrong.


@step
def solve_carefully(n: int, tables: Tables, attempt: Attempt, room: Room, rough: bool) -> None:
    """Any step that would raise psi is shortened. A pixel whose y is no better than zero starts afresh."""
    columns, nodes, sets = tables.columns, len(tables.columns), room.sets[0]
    data, variance, precision = scratch(n), scratch(n), scratch(n)
    y, trial, gradient, z, x = scratch(n), scratch(n), scratch(n), scratch(nodes), scratch(nodes)
    gram, factor = block(room.matrices, 0), block(room.matrices, 1)
    for b in range(len(attempt.chi2) // WIDTH):
        target, least = read_block(attempt, tables.order, b, GREATEST_VARIANCE if rough else MISSING, data, variance, n)
        for i in range(n):
            y[i], precision[i] = 0.0, 1.0 / variance[i]
        chi2_of_zero, stiff = weighted_dot(data, precision, data, n), dot(precision, precision, n) > _STIFF**-4
        empty = chi2_of_zero <= target * (1.0 + TOLERANCE)
        working, found = ~(empty | stiff) if rough else ~empty, where(empty, chi2_of_zero, np.nan)
        psi, idle = lanes(0.0), lanes(0.0)
        if len(attempt.pixels):
            gather(attempt.duals, attempt.pixels, b, y, n)
            multiply(columns, y, z, nodes, n)
            psi = _psi(z, nodes, data, variance, y, target, least, n)

        lost = working & ~(psi < 0.0)
        for steps in range(-1, attempt.steps + 1 if any_lane(working) else -1):
            if steps < 0:  # With every node active, this is the paper's regularised first pass.
                if rough:
                    activate_all(tables.singles.terms, sets, as_single_rows(gram))
                else:
                    activate_all(tables.doubles, sets, gram)
                if not any_lane(lost):
                    continue
                strength, right = lanes(first_lambda(n)), data
            else:
                strength, right = lambda_at(y, variance, target, least, n), gradient
                gradient2 = _gradient(tables.matrix, z, x, data, variance, precision, y, strength, gradient, n)
                finished = working & ((gradient2 < TOLERANCE**2) | (idle > _PATIENCE))
                solved = finished & (gradient2 < (TOLERANCE if rough else _NEAR_ENOUGH) ** 2)
                found = where(solved, strength * strength * weighted_dot(y, variance, y, n), found)
                working &= ~finished
                if steps == attempt.steps or not any_lane(working):
                    break
                if any_lane(stiff & working):
                    deactivate_all(tables.doubles, stiff & working, sets, gram)

            for k in range(nodes):
                want(k, (z[k] > 0.0) if steps >= 0 else (target > 0.0), sets)
            free = strength > (least if steps >= 0 else strength)
            if rough:
                _newton_step(
                    tables.singles.terms, SINGLE_GROUP, room, as_single_rows(gram), as_single_rows(factor), right,
                    variance, y, strength, free, trial, n,
                )  # fmt: skip
            else:
                _newton_step(
                    tables.doubles, DOUBLE_GROUP, room, gram, factor, right, variance, y, strength, free, trial, n
                )

            if steps < 0:
                _leave_origin(columns, data, variance, precision, target, trial, x, n)
                copy_where(lost, trial, y, n)
                copy_where(lost, x, z, nodes)
                psi = _psi(z, nodes, data, variance, y, target, least, n)
                continue
            for i in range(n):
                trial[i] = where(working, y[i] - trial[i], y[i])
            rounding = _rounding(psi, y, gram, stiff, n)
            ceiling, tries = psi + 10.0 * rounding, _ROUGH_SHORTENINGS if rough else _MAX_SHORTENINGS
            new_psi = _descend(columns, data, variance, y, z, trial, ceiling, working, target, least, tries, n)
            if rough:
                working &= new_psi <= ceiling
            psi, idle = new_psi, where(psi - new_psi <= rounding, idle + 1.0, 0.0)
            copy_where(working, trial, y, n)

        for i in range(n):
            y[i] = where(empty | (variance[i] == GREATEST_VARIANCE), 0.0, y[i])
        scatter(y, attempt.pixels, b, attempt.duals, n)
        store(attempt.chi2, b * WIDTH, found)


@step
def _gradient(
    matrix: np.ndarray, z: Rows, x: Rows, data: Rows, variance: Rows, precision: Rows, y: Rows, strength: Lanes,
    gradient: Rows, n: int,
) -> Lanes:  # fmt: skip
    """That of psi, for z = A'y. Returns its square, in units of the errors."""
    for k in range(matrix.shape[1]):
        x[k] = maximum(z[k], 0.0)
    multiply(matrix, x, gradient, n, matrix.shape[1])
    for i in range(n):
        gradient[i] += strength * variance[i] * y[i] - data[i]
    return weighted_dot(gradient, precision, gradient, n)


@step
def _newton_step(
    terms: Terms, size: int, room: Room, gram: Rows, factor: Rows, right: Rows, variance: Rows, y: Rows,
    strength: Lanes, free: Mask, out: Rows, n: int,
) -> None:  # fmt: skip
    """`newton_solve` for the marked nodes, in the precision of ``gram``."""
    own_right, own_variance, own_y = scratch_like(gram, n), scratch_like(gram, n), scratch_like(gram, n)
    work, changes = scratch_like(gram, n), scratch_like(gram, terms.outer.shape[1])
    for i in range(n):
        own_right[i], own_variance[i] = lanes_like(gram, right[i]), lanes_like(gram, variance[i])
        own_y[i] = lanes_like(gram, where(free, y[i], 0.0))
    update_active_set(terms, size, room.sets[0], room.lists, changes, gram)
    own_strength = lanes_like(gram, strength)
    factorise(gram, own_strength, own_variance, factor, work, n)
    newton_solve(factor, own_right, own_variance, own_y, own_strength, free, False, own_right, work, n)
    for i in range(n):
        out[i] = double(own_right[i])


@step
def _rounding(psi: Lanes, y: Rows, gram: Rows, stiff: Mask, n: int) -> Lanes:
    """The least change in psi that means anything."""
    size = dot(y, y, n)
    if any_lane(stiff):
        size = where(stiff, 0.0, size)
        for i in range(n):
            size += where(stiff, y[i] * y[i] * gram[triangle(i) + i], 0.0)
    return 1e-13 * abs(psi) + 1e-15 * size


@step
def _leave_origin(
    columns: np.ndarray, data: Rows, variance: Rows, precision: Rows, target: Lanes, y: Rows, z: Rows, n: int
) -> None:
    """psi has a kink at y = 0, where it is zero. Start below that, and descent never returns there. z gets A'y."""
    falls = dot(data, y, n) > sqrt(target * weighted_dot(y, variance, y, n))
    for i in range(n):
        y[i] = where(falls, y[i], data[i] * precision[i])
    multiply(columns, y, z, len(columns), n)
    fall = dot(data, y, n) - sqrt(target * weighted_dot(y, variance, y, n))
    length = minimum(fall / dot(z, z, len(columns)), 1.0)
    for i in range(n):
        y[i] *= length
    for k in range(len(columns)):
        z[k] *= length


@step
def _psi(z: Rows, nodes: int, data: Rows, variance: Rows, y: Rows, target: Lanes, least: Lanes, n: int) -> Lanes:
    """For z = A'y."""
    norm2, emission = weighted_dot(y, variance, y, n), lanes(0.0)
    for k in range(nodes):
        emission += maximum(z[k], 0.0) * z[k]
    free = sqrt(target / norm2)
    return 0.5 * emission - dot(data, y, n) + where(free > least, free * norm2, 0.5 * (least * norm2 + target / least))


@step
def _descend(
    columns: np.ndarray,
    data: Rows,
    variance: Rows,
    y: Rows,
    z: Rows,
    trial: Rows,
    ceiling: Lanes,
    working: Mask,
    target: Lanes,
    least: Lanes,
    tries: int,
    n: int,
) -> Lanes:
    """
    Draw ``trial`` back towards y until its psi, which is returned, is below the ceiling. z goes from A'y to A'trial.

    A'y is linear along the step, so this needs no Gram matrix, whose updates are the dearest part of a step.
    """
    nodes = len(columns)
    reached, dz, change = scratch(nodes), scratch(nodes), scratch(n)
    multiply(columns, trial, reached, nodes, n)
    for shortenings in range(tries + 1):
        psi = _psi(reached, nodes, data, variance, trial, target, least, n)
        rose = working & (psi > ceiling)
        if shortenings == tries or not any_lane(rose):
            break
        for i in range(n):
            change[i] = trial[i] - y[i]
        for k in range(nodes):
            dz[k] = reached[k] - z[k]
        length = _best_length(z, dz, nodes, data, variance, y, change, target, least, n)
        for i in range(n):
            trial[i] = where(rose, y[i] + length * change[i], trial[i])
        for k in range(nodes):
            reached[k] = where(rose, z[k] + length * dz[k], reached[k])
    for k in range(nodes):
        z[k] = reached[k]
    return psi


@step
def _best_length(
    z: Rows,
    dz: Rows,
    nodes: int,
    data: Rows,
    variance: Rows,
    y: Rows,
    change: Rows,
    target: Lanes,
    least: Lanes,
    n: int,
) -> Lanes:
    """The t below one that minimises psi(y + t change), by bracketed Newton steps on its slope."""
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
