"""The value of psi, and where along a line it is low enough. A'y is linear in y, so this needs no Gram matrix."""

from typing import NamedTuple

import numpy as np

from ...engine._compile import step
from ...engine._linalg import dot, multiply, weighted_dot
from ...engine._simd import Lanes, Mask, Rows, any_lane, lanes, maximum, minimum, scratch, sqrt, where


class Problem(NamedTuple):
    """A block's."""

    data: Rows
    variance: Rows
    #: One over the variance.
    precision: Rows
    target: Lanes
    #: The least lambda.
    least: Lanes


@step
def psi_at(problem: Problem, y: Rows, z: Rows, nodes: int, n: int) -> Lanes:
    """For z = A'y."""
    data, variance, _, target, least = problem
    norm2, emission = weighted_dot(y, variance, y, n), lanes(0.0)
    for k in range(nodes):
        emission += maximum(z[k], 0.0) * z[k]
    free = sqrt(target / norm2)
    return 0.5 * emission - dot(data, y, n) + where(free > least, free * norm2, 0.5 * (least * norm2 + target / least))


@step
def leave_origin(problem: Problem, columns: np.ndarray, y: Rows, z: Rows, n: int) -> None:
    """psi has a kink at y = 0, where it is zero. Start below that, and descent never returns there. z gets A'y."""
    data, variance, precision, target, _ = problem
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
def descend(
    problem: Problem, columns: np.ndarray, y: Rows, z: Rows, trial: Rows, ceiling: Lanes, working: Mask, tries: int,
    n: int,
) -> Lanes:  # fmt: skip
    """Draw ``trial`` towards y until its psi, which is returned, is below the ceiling. z goes from A'y to A'trial."""
    nodes = len(columns)
    reached, dz, change = scratch(nodes), scratch(nodes), scratch(n)
    multiply(columns, trial, reached, nodes, n)
    for shortenings in range(tries + 1):
        psi = psi_at(problem, trial, reached, nodes, n)
        rose = working & (psi > ceiling)
        if shortenings == tries or not any_lane(rose):
            break
        for i in range(n):
            change[i] = trial[i] - y[i]
        for k in range(nodes):
            dz[k] = reached[k] - z[k]
        length = _best_length(problem, y, change, z, dz, nodes, n)
        for i in range(n):
            trial[i] = where(rose, y[i] + length * change[i], trial[i])
        for k in range(nodes):
            reached[k] = where(rose, z[k] + length * dz[k], reached[k])
    for k in range(nodes):
        z[k] = reached[k]
    return psi


@step
def _best_length(problem: Problem, y: Rows, change: Rows, z: Rows, dz: Rows, nodes: int, n: int) -> Lanes:
    """The t below one that minimises psi(y + t change), by bracketed Newton steps on its slope."""
    data, variance, _, target, least = problem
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
