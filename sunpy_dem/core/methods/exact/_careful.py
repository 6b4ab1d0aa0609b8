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
    mask_of,
    maximum,
    rows_from,
    scratch,
    scratch_like,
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
from ._search import Problem, descend, leave_origin, psi_at

# Rounding starts to matter once a channel's error is this small a share of the pixel's scale, as for a
# cool line in a bright, hot pixel.
_STIFF = 1e-4
_PATIENCE = 10  # Steps in a row that gain nothing beyond rounding.
_NEAR_ENOUGH = 0.05  # The tolerance for a search that rounding has ended.
_MAX_SHORTENINGS = 20
_ROUGH_SHORTENINGS = 2  # A rough direction that needs more is wrong.


@step
def solve_carefully(n: int, tables: Tables, attempt: Attempt, room: Room, rough: bool) -> None:
    """A ``rough`` attempt leaves stiff pixels as they are."""
    data, variance, precision, y = scratch(n), scratch(n), scratch(n), scratch(n)
    for b in range(len(attempt.chi2) // WIDTH):
        target, least = read_block(attempt, tables.order, b, GREATEST_VARIANCE if rough else MISSING, data, variance, n)
        for i in range(n):
            y[i], precision[i] = 0.0, 1.0 / variance[i]
        if len(attempt.pixels):
            gather(attempt.duals, attempt.pixels, b, y, n)
        chi2, stiff = weighted_dot(data, precision, data, n), dot(precision, precision, n) > _STIFF**-4
        empty = chi2 <= target * (1.0 + TOLERANCE)
        working = ~(empty | stiff) if rough else ~empty
        chi2 = where(empty, chi2, np.nan)
        if any_lane(working):
            problem = Problem(data, variance, precision, target, least)
            chi2 = where(working, _minimise(problem, tables, room, rough, attempt.steps, working, stiff, y, n), chi2)
        for i in range(n):
            y[i] = where(empty | (variance[i] == GREATEST_VARIANCE), 0.0, y[i])
        scatter(y, attempt.pixels, b, attempt.duals, n)
        store(attempt.chi2, b * WIDTH, chi2)


@step
def _minimise(
    problem: Problem, tables: Tables, room: Room, rough: bool, most_steps: int, working: Mask, stiff: Mask, y: Rows,
    n: int,
) -> Lanes:  # fmt: skip
    """
    Carry y on, and return chi-squared, or NaN where the steps fail or run out.

    A pixel whose y is no better than zero is lost. It starts afresh from the paper's regularised first pass, which has
    every node active. That is step 0 of the loop, so that the algebra is compiled only once.
    """
    columns, nodes, sets, gram = tables.columns, len(tables.columns), room.sets[0], block(room.matrices, 0)
    z, new_z, trial, gradient = scratch(nodes), scratch(nodes), scratch(n), scratch(n)
    multiply(columns, y, z, nodes, n)
    psi, idle, chi2 = psi_at(problem, y, z, nodes, n), lanes(0.0), lanes(np.nan)
    lost = working & ~(psi < 0.0)
    if rough:
        activate_all(tables.singles.terms, sets, as_single_rows(gram))
    else:
        activate_all(tables.doubles, sets, gram)

    for number in range(0 if any_lane(lost) else 1, most_steps + 2):
        if number == 0:
            right, strength, free = problem.data, lanes(first_lambda(n)), mask_of(0)
        else:
            right, strength = gradient, lambda_at(y, problem.variance, problem.target, problem.least, n)
            free, miss2 = strength > problem.least, _gradient(problem, tables.matrix, y, z, strength, gradient, n)
            finished = working & ((miss2 < TOLERANCE**2) | (idle > _PATIENCE))
            solved = finished & (miss2 < (TOLERANCE if rough else _NEAR_ENOUGH) ** 2)
            chi2 = where(solved, strength * strength * weighted_dot(y, problem.variance, y, n), chi2)
            working &= ~finished
            if number > most_steps or not any_lane(working):
                break
            if any_lane(stiff & working):
                deactivate_all(tables.doubles, stiff & working, sets, gram)
            for k in range(nodes):
                want(k, z[k] > 0.0, sets)

        if rough:
            terms, singles = tables.singles.terms, as_single_rows(gram)
            _newton_step(terms, SINGLE_GROUP, singles, room, right, problem.variance, y, strength, free, trial, n)
        else:
            _newton_step(tables.doubles, DOUBLE_GROUP, gram, room, right, problem.variance, y, strength, free, trial, n)

        if number == 0:
            leave_origin(problem, columns, trial, new_z, n)
            copy_where(lost, trial, y, n)
            copy_where(lost, new_z, z, nodes)
            psi = where(lost, psi_at(problem, y, z, nodes, n), psi)
            continue
        for i in range(n):
            trial[i] = where(working, y[i] - trial[i], y[i])
        rounding, tries = _rounding(psi, y, gram, stiff, n), _ROUGH_SHORTENINGS if rough else _MAX_SHORTENINGS
        new_psi = descend(problem, columns, y, z, trial, psi + 10.0 * rounding, working, tries, n)
        if rough:
            working &= new_psi <= psi + 10.0 * rounding
        psi, idle = new_psi, where(psi - new_psi <= rounding, idle + 1.0, 0.0)
        copy_where(working, trial, y, n)
    return chi2


@step
def _gradient(problem: Problem, matrix: np.ndarray, y: Rows, z: Rows, strength: Lanes, gradient: Rows, n: int) -> Lanes:
    """That of psi, for z = A'y. Returns its square, in units of the errors."""
    x = scratch(matrix.shape[1])
    for k in range(matrix.shape[1]):
        x[k] = maximum(z[k], 0.0)
    multiply(matrix, x, gradient, n, matrix.shape[1])
    for i in range(n):
        gradient[i] += strength * problem.variance[i] * y[i] - problem.data[i]
    return weighted_dot(gradient, problem.precision, gradient, n)


@step
def _newton_step(
    terms: Terms, size: int, gram: Rows, room: Room, right: Rows, variance: Rows, y: Rows, strength: Lanes, free: Mask,
    out: Rows, n: int,
) -> None:  # fmt: skip
    """`newton_solve` for the marked nodes, in the precision of ``gram``. The factor is kept behind the matrix."""
    own_right, own_variance, own_y = scratch_like(gram, n), scratch_like(gram, n), scratch_like(gram, n)
    work, changes = scratch_like(gram, n), scratch_like(gram, terms.outer.shape[1])
    factor, own_strength = rows_from(gram, len(terms.full)), lanes_like(gram, strength)
    for i in range(n):
        own_right[i], own_variance[i] = lanes_like(gram, right[i]), lanes_like(gram, variance[i])
        own_y[i] = lanes_like(gram, where(free, y[i], 0.0))
    update_active_set(terms, size, room.sets[0], room.lists, changes, gram)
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
