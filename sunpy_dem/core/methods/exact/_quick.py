"""
A fixed number of full Newton steps on the dual, in single precision. The last is corrected in double precision.

A pixel counts as solved only if its gradient, found in double precision, is within the tolerance even after allowing
for the rounding of the tables. Full steps can cycle, and tiny errors need more digits: ``_careful`` takes those pixels.
"""

from typing import NamedTuple

import numpy as np

from ..._tile import gather, scatter
from ...engine._compile import step
from ...engine._linalg import factorise, multiply, rough_products, solve_factorised, triangle, weighted_dot
from ...engine._simd import (
    WIDTH,
    Lanes,
    Rows,
    SingleRows,
    as_single_rows,
    block,
    double,
    maximum,
    rows_from,
    scratch,
    single,
    single_scratch,
    store,
    where,
)
from ._active_set import SINGLE_GROUP, activate_all, split_runs, update_active_set, want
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

#: Blocks that take each part of a step in turn, so that the processor can start one while it waits on another.
IN_FLIGHT = 4

_COARSE_PASSES = 2
_TARGET, _LEAST = range(2)


class _State(NamedTuple):
    """A block's problem and its progress. The rows whose names end in 64 are in double precision."""

    data64: Rows
    variance64: Rows
    y64: Rows
    aims64: Rows
    data: SingleRows
    variance: SingleRows
    y: SingleRows
    aims: SingleRows
    gram: SingleRows


def state_rows(tables: Tables) -> int:
    """The rows that `_state_in` needs."""
    rows = 3 * len(tables.order) + 2
    return rows + (rows + len(tables.singles.terms.full) + 1) // 2


@step
def _state_in(room: Room, slot: int, n: int) -> _State:
    rows = block(room.matrices, slot)
    singles = as_single_rows(rows_from(rows, 3 * n + 2))
    return _State(
        rows, rows_from(rows, n), rows_from(rows, 2 * n), rows_from(rows, 3 * n),
        singles, rows_from(singles, n), rows_from(singles, 2 * n), rows_from(singles, 3 * n),
        rows_from(singles, 3 * n + 2),
    )  # fmt: skip


@step
def solve_quickly(n: int, tables: Tables, attempt: Attempt, room: Room) -> None:
    """A pass takes a step, finds the active nodes and updates the Gram matrix. Given a y, the first takes no step."""
    blocks, fresh = len(attempt.chi2) // WIDTH, not len(attempt.pixels)
    passes, coarse_passes = attempt.steps + (not fresh), _COARSE_PASSES * attempt.far
    changes = single_scratch(len(tables.columns))
    for first in range(0, blocks, IN_FLIGHT):
        slots = min(IN_FLIGHT, blocks - first)
        for slot in range(slots):
            _read(attempt, tables.order, first + slot, _state_in(room, slot, n), n)

        for done in range(passes):
            coarse = done < coarse_passes
            nodes, sets = tables.coarse if coarse else tables.singles, room.sets[IN_FLIGHT * coarse :]
            for slot in range(slots):
                if done == 0:
                    activate_all(nodes.terms, sets[slot], _state_in(room, slot, n).gram)
                elif done == coarse_passes:
                    split_runs(tables.runs, room.sets[IN_FLIGHT + slot], sets[slot])
            for slot in range(slots if fresh or done else 0):
                _step(_state_in(room, slot, n), done == 0, done == passes - 1, n)
            for slot in range(slots):
                _mark_positive(nodes.signs, _state_in(room, slot, n).y, sets[slot], n)
            for slot in range(slots):
                gram = _state_in(room, slot, n).gram
                update_active_set(nodes.terms, SINGLE_GROUP, sets[slot], room.lists, changes, gram)

        for slot in range(slots):
            _finish(_state_in(room, slot, n), tables.quanta, attempt, first + slot, n)


@step
def _read(attempt: Attempt, order: np.ndarray, b: int, state: _State, n: int) -> None:
    target, least = read_block(attempt, order, b, GREATEST_VARIANCE, state.data64, state.variance64, n)
    state.aims64[_TARGET], state.aims64[_LEAST] = target, least
    state.aims[_TARGET], state.aims[_LEAST] = single(target), single(least)
    for i in range(n):
        state.data[i], state.variance[i] = single(state.data64[i]), single(state.variance64[i])
    if len(attempt.pixels):
        gather(attempt.duals, attempt.pixels, b, state.y64, n)
        for i in range(n):
            state.y[i] = single(state.y64[i])


@step
def _step(state: _State, first: bool, corrected: bool, n: int) -> None:
    """The ``first`` step has every node active. It is the paper's regularised first pass."""
    factor, work, right, out = single_scratch(triangle(n)), single_scratch(n), single_scratch(n), single_scratch(n)
    least = state.aims[_LEAST]
    strength = single(first_lambda(n)) if first else lambda_at(state.y, state.variance, state.aims[_TARGET], least, n)
    if corrected:
        for i in range(n):
            state.y64[i] = double(state.y[i])
        _gradient(state, right, n)
    else:
        for i in range(n):
            right[i] = state.data[i]
    factorise(state.gram, strength, state.variance, factor, work, n)
    if first:
        solve_factorised(factor, right, out, n)
    else:
        newton_solve(factor, right, state.variance, state.y, strength, strength > least, not corrected, out, work, n)
    for i in range(n if corrected else 0):
        state.y64[i] -= double(out[i])
        out[i] = single(state.y64[i])
    for i in range(n):
        state.y[i] = out[i]


@step
def _gradient(state: _State, gradient: SingleRows, n: int) -> Lanes:
    """That of psi at ``y64``, summed in double precision. Returns chi-squared."""
    y, variance, sums = state.y64, state.variance64, scratch(n)
    strength = lambda_at(y, variance, state.aims64[_TARGET], state.aims64[_LEAST], n)
    for i in range(n):
        total = -state.data64[i]
        for j in range(n):
            total += double(state.gram[triangle(max(i, j)) + min(i, j)]) * y[j]
        sums[i] = total + strength * (variance[i] * y[i])
    chi2 = strength * strength * weighted_dot(y, variance, y, n)
    for i in range(n):
        gradient[i] = single(sums[i])
    return chi2


@step
def _mark_positive(signs: np.ndarray, y: SingleRows, sets: np.ndarray, n: int) -> None:
    """Rounding can only misplace a node whose emission is zero to seven digits, which the quanta allow for."""
    held = single_scratch(n)
    for i in range(n):
        held[i] = y[i]
    for g in range(len(signs)):
        products = rough_products(signs, g, held, n)
        for j in range(6):
            want(6 * g + j, products[j] > 0.0, sets)


@step
def _finish(state: _State, quanta: np.ndarray, attempt: Attempt, b: int, n: int) -> None:
    gradient, size, rounding = single_scratch(n), single_scratch(n), single_scratch(n)
    chi2 = _gradient(state, gradient, n)
    for i in range(n):
        size[i] = abs(state.y[i])
    multiply(quanta, size, rounding, n, n)
    miss2 = chi2_of_zero = greatest = single(0.0)
    for i in range(n):
        precision, miss = 1.0 / state.variance[i], abs(gradient[i]) + 2.0 * rounding[i]
        miss2 += miss * precision * miss
        chi2_of_zero += state.data[i] * precision * state.data[i]
        greatest = maximum(state.variance[i], greatest)
    in_range = greatest <= GREATEST_VARIANCE
    empty = in_range & (chi2_of_zero <= state.aims[_TARGET] * (1.0 + TOLERANCE))
    solved = in_range & (miss2 < TOLERANCE**2)
    store(attempt.chi2, b * WIDTH, where(empty, double(chi2_of_zero), where(solved, chi2, np.nan)))
    for i in range(n):
        state.y64[i] = where(empty | (state.variance64[i] == GREATEST_VARIANCE), 0.0, state.y64[i])
    scatter(state.y64, attempt.pixels, b, attempt.duals, n)
