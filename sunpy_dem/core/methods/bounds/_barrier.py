"""
The least value of c'dem over all non-negative DEMs with chi2 <= radius^2.

Its dual again has one unknown for each channel:

    maximise I'y - radius |y|_V   subject to   F'y <= c.

Every y that meets the constraint gives a true bound, so the interior-point search below is on the safe
side wherever it stops. It minimises, for ever larger t, the self-concordant barrier function

    q - ln(1 + q) - t I'y - sum ln(c - F'y),   with q = sqrt(1 + t^2 radius^2 y'Vy),

whose minimum is within (nodes + 2) / t of the answer (Boyd & Vandenberghe 2004, chapter 11).
"""

import numpy as np

from ..._tile import MISSING
from ...engine._compile import kernel, step
from ...engine._linalg import dot, factorise, multiply, solve_factorised, triangle, weighted_dot
from ...engine._simd import WIDTH, Lanes, Rows, any_lane, block, lanes, load, maximum, scratch, sqrt, store, where

#: A node at which no channel reaches this share of its typical response counts as unseen.
UNSEEN = 1e-10
_RELATIVE_GAP, _ABSOLUTE_GAP = 1e-5, 1e-7
_MAX_STEPS = 300


@kernel
def least_value(
    forward: np.ndarray,
    transposed: np.ndarray,
    outer: np.ndarray,
    weights: np.ndarray,
    cost: np.ndarray,
    intensity: np.ndarray,
    variances: np.ndarray,
    radii: np.ndarray,
    ceilings: np.ndarray,
    matrices: np.ndarray,
    values: np.ndarray,
    converged: np.ndarray,
) -> None:
    """``values`` gets the bound: -inf if there is none, and +inf past ``ceilings``, which shows that no DEM fits."""
    n, nodes = forward.shape
    y, gradient, change, work = scratch(n), scratch(n), scratch(n), scratch(n)
    seen, inverse_slack, node_work = scratch(nodes), scratch(nodes), scratch(nodes)
    hessian, factor = block(matrices, 0), block(matrices, 1)
    for b in range(len(intensity)):
        data, variance = block(intensity, b), block(variances, b)
        radius, ceiling = load(radii, b * WIDTH), load(ceilings, b * WIDTH)
        unbounded = _start_inside(transposed, weights, cost, variance, y, seen, n) > 0.0
        working = ~unbounded & (dot(y, y, n) > 0.0)
        t = nodes / (abs(dot(data, y, n)) + radius * sqrt(weighted_dot(y, variance, y, n)))
        best = lanes(-np.inf)

        for _ in range(_MAX_STEPS):
            multiply(transposed, y, node_work, nodes, n)
            for k in range(nodes):
                slack = cost[k] - node_work[k]
                working &= (slack > 0.0) | (seen[k] == 0.0)
                inverse_slack[k] = where(seen[k] > 0.0, 1.0 / slack, 0.0)
                node_work[k] = inverse_slack[k] * inverse_slack[k]
            norm2 = weighted_dot(y, variance, y, n)
            best = where(working, maximum(dot(data, y, n) - radius * sqrt(norm2), best), best)
            working &= best <= ceiling
            if not any_lane(working):
                break

            spread = t * t * radius * radius
            q = sqrt(1.0 + spread * norm2)
            pull = spread / (1.0 + q)
            multiply(forward, inverse_slack, gradient, n, nodes)
            multiply(outer, node_work, hessian, triangle(n), nodes)
            for i in range(n):
                work[i] = pull * variance[i] * y[i]
                gradient[i] = t * data[i] - work[i] - gradient[i]  # Downhill.
                for j in range(i + 1):
                    hessian[triangle(i) + j] -= work[i] * work[j] / q
                hessian[triangle(i) + i] += (pull - pull / q) * variance[i]
            factorise(hessian, pull / q, variance, factor, work, n)
            solve_factorised(factor, gradient, change, n)
            centred = dot(gradient, change, n) < 0.5

            multiply(transposed, change, node_work, nodes, n)
            for k in range(nodes):
                node_work[k] *= inverse_slack[k]
            length = _step_length(node_work, nodes, data, variance, y, change, t, spread, n)
            for i in range(n):
                y[i] = where(working, y[i] + length * change[i], y[i])
            working &= ~(centred & (nodes / t < _RELATIVE_GAP * abs(best) + _ABSOLUTE_GAP))
            t = where(working & centred, 8.0 * t, t)

        store(values, b * WIDTH, where(best > ceiling, np.inf, best))
        close = nodes / t < 100 * (_RELATIVE_GAP * abs(best) + _ABSOLUTE_GAP)
        store(converged, b * WIDTH, where(close | unbounded | (best > ceiling), 1.0, 0.0))


@step
def _start_inside(
    transposed: np.ndarray, weights: np.ndarray, cost: np.ndarray, variance: Rows, y: Rows, seen: Rows, n: int
) -> Lanes:
    """Responses are not negative, so a negative enough y has F'y < c. Returns one where none has."""
    for i in range(n):
        y[i] = where(variance[i] < MISSING, 1.0 / sqrt(maximum(variance[i], 1.0)), 0.0)
    depth, unbounded = lanes(1e-3), lanes(0.0)
    for k in range(len(weights)):
        sensitivity = reach = lanes(0.0)
        for i in range(n):
            sensitivity += where(y[i] > 0.0, transposed[k, i], 0.0)
            reach += transposed[k, i] * y[i]
        visible = sensitivity > UNSEEN * weights[k]
        seen[k] = where(visible, 1.0, 0.0)
        if cost[k] < 0:
            depth = where(visible, maximum(-2.0 * cost[k] / reach, depth), depth)
            unbounded = where(visible, unbounded, 1.0)
    for i in range(n):
        y[i] *= -depth
    return unbounded


@step
def _step_length(
    closing: Rows, nodes: int, data: Rows, variance: Rows, y: Rows, change: Rows, t: Lanes, spread: Lanes, n: int
) -> Lanes:
    """Bisect for the lowest point along the step. A unit step uses up the share ``closing`` of each slack."""
    fastest = lanes(0.25)
    for k in range(nodes):
        fastest = maximum(closing[k], fastest)
    start, cross = weighted_dot(y, variance, y, n), weighted_dot(y, variance, change, n)
    bend, gain = weighted_dot(change, variance, change, n), t * dot(data, change, n)
    low, high = lanes(0.0), 1.0 / fastest
    for attempt in range(16):
        searching = (low == 0.0) | (lanes(attempt) < 5.0)
        if not any_lane(searching):
            break
        length = where(low == 0.0, 0.25 if attempt >= 5 else 0.5, 0.5) * (low + high)
        q = sqrt(1.0 + spread * maximum(start + length * (2.0 * cross + length * bend), 0.0))
        slope = spread / (1.0 + q) * (cross + length * bend) - gain
        for k in range(nodes):
            slope += closing[k] / (1.0 - length * closing[k])
        low, high = where(searching & (slope < 0.0), length, low), where(slope < 0.0, high, length)
    return low
