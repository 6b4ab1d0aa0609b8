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

import numpy as np

from ..._tile import gather, scatter
from ...engine._compile import step
from ...engine._linalg import (
    copy_where,
    dot,
    factorise,
    multiply,
    solve_factorised,
    substitute_down,
    substitute_up,
    triangle,
    weighted_dot,
)
from ...engine._simd import (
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
    scratch,
    sqrt,
    store,
    where,
)
from ._active_set import NodeTables, activate_all, deactivate_all, update_active_set, want_positive, want_roughly

#: The DEM is the exact solution for data within this many sigma of the real data.
TOLERANCE = 1e-3

_FIRST_LAMBDA = 25.0  # Typical of real images; it only affects the number of steps.
_CAUTIOUS_LAMBDA = 500.0  # Narrow responses are slow to recover from too low a start.
# Rounding starts to matter once a channel's error is this small a share of the pixel's scale, as for a
# cool line in a bright, hot pixel. Only careful steps can finish such a pixel.
_STIFF = 1e-4
_PATIENCE = 10  # Steps in a row that gain nothing beyond rounding.
_NEAR_ENOUGH = 0.05  # The tolerance for a search that rounding has ended.
_MAX_SHORTENINGS = 20


@step
def bold_steps(channels: int) -> int:
    """Ten full steps solve over 99% of AIA's pixels. Many narrow responses need care from the start."""
    return 10 if channels <= 8 else 0


@step
def minimise(
    n: int,
    tables: NodeTables,
    intensity: np.ndarray,
    variances: np.ndarray,
    pixels: np.ndarray,
    targets: np.ndarray,
    least_lambdas: np.ndarray,
    keep: bool,
    most_steps: int,
    matrices: np.ndarray,
    sets: np.ndarray,
    duals: np.ndarray,
    chi2: np.ndarray,
) -> None:
    """
    Semismooth Newton steps on psi. ``chi2`` gets NaN where they fail or run out, and
    ``duals`` gets y if we ``keep`` it.

    Chosen ``pixels``, which must fill whole blocks, carry on from their ``duals``. With none, all start afresh.
    Full steps are the fastest, but can cycle. A pixel that they have not solved goes back to its start,
    and from then on any step that would raise psi is shortened.
    """
    columns, bold = tables.columns, bold_steps(n)
    data, variance, precision = scratch(n), scratch(n), scratch(n)
    start, y, trial, work = scratch(n), scratch(n), scratch(n), scratch(n)
    z, node_work = scratch(len(columns)), scratch(len(columns))
    gram, factor = block(matrices, 0), block(matrices, 1)
    for b in range(len(targets) // WIDTH):
        target, least = load(targets, b * WIDTH), load(least_lambdas, b * WIDTH)
        gather(intensity, pixels, b, data, n)
        gather(variances, pixels, b, variance, n)
        for i in range(n):
            y[i], precision[i] = 0.0, 1.0 / variance[i]
        found = weighted_dot(data, precision, data, n)
        working = found > target * (1.0 + TOLERANCE)  # Otherwise the DEM is zero.
        stiff = dot(precision, precision, n) > _STIFF**-4
        psi, idle, strength = lanes(0.0), lanes(0.0), lanes(_FIRST_LAMBDA if bold else _CAUTIOUS_LAMBDA)
        activate_all(tables, sets, gram)
        if len(pixels):
            gather(duals, pixels, b, start, n)
        else:  # With every node active, this is the paper's regularised first pass.
            factorise(gram, strength, variance, factor, work, n)
            solve_factorised(factor, data, start, n)
            _leave_origin(gram, data, variance, precision, target, start, n)

        for steps in range(most_steps):
            if steps == 0 or steps == bold:
                for i in range(n):
                    trial[i] = start[i]
            else:
                factorise(gram, strength, variance, factor, work, n)
                _newton_point(factor, data, variance, y, strength, strength > least, trial, work, n)
            copy_where(~working, y, trial, n)

            careful = steps >= bold
            rounding = _rounding(psi, y, gram, stiff, n) if steps > bold else lanes(np.inf)
            new_psi = psi
            if careful:
                new_psi = _descend(
                    columns, data, variance, y, z, trial, psi + 10.0 * rounding, working, target, least, n
                )
                if any_lane(stiff & working):
                    deactivate_all(tables, stiff & working, sets, gram)
                want_positive(z, len(columns), sets)
            else:
                want_roughly(tables, trial, sets, n)
            update_active_set(tables, sets, node_work, gram)
            strength, reached, gradient2 = _assess(gram, data, variance, precision, trial, target, least, n)

            for i in range(n):
                y[i] = trial[i]
            idle = where(psi - new_psi <= rounding, idle + 1.0, 0.0) if careful else idle
            finished = working & ((gradient2 < TOLERANCE**2) | (idle > _PATIENCE))
            if not careful:
                finished &= ~stiff
            found = where(finished, where(gradient2 < _NEAR_ENOUGH**2, reached, np.nan), found)
            psi = new_psi
            working &= ~finished
            if not any_lane(working):
                break

        if keep:
            scatter(y, pixels, b, duals, n)
        store(chi2, b * WIDTH, where(working, np.nan, found))


@step
def _rounding(psi: Lanes, y: Rows, gram: Rows, stiff: Mask, n: int) -> Lanes:
    """The least change in psi that means anything."""
    size = lanes(0.0)
    for i in range(n):
        size += y[i] * y[i] * where(stiff, gram[triangle(i) + i], 1.0)
    return 1e-13 * abs(psi) + 1e-15 * size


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
def _newton_point(
    factor: Rows, data: Rows, variance: Rows, y: Rows, strength: Lanes, free: Mask, trial: Rows, work: Rows, n: int
) -> None:
    """
    Solve M trial = I, for the factorised M = A_a A_a' + lambda V.

    Where lambda is ``free`` to follow y, the Hessian is M less a term in V y y'V (Sherman-Morrison).
    """
    for i in range(n):
        work[i] = variance[i] * y[i]
    norm2 = dot(work, y, n)
    substitute_down(factor, data, trial, n)
    substitute_down(factor, work, work, n)
    reach = give = lanes(0.0)  # y'V M^-1 I and y'V M^-1 V y
    for i in range(n):
        scaled = work[i] * factor[triangle(i) + i]
        reach += scaled * trial[i]
        give += scaled * work[i]
    amount = where(free, strength * (reach - norm2) / maximum(norm2 - strength * give, 1e-8 * norm2), 0.0)
    for i in range(n):
        trial[i] += amount * work[i]
    substitute_up(factor, trial, n)


@step
def _assess(
    gram: Rows, data: Rows, variance: Rows, precision: Rows, y: Rows, target: Lanes, least: Lanes, n: int
) -> tuple[Lanes, Lanes, Lanes]:
    """At y: lambda, chi-squared, and the squared gradient of psi in units of the errors."""
    norm2 = weighted_dot(y, variance, y, n)
    strength = maximum(sqrt(target / norm2), least)
    modelled = scratch(n)
    if n == 6:  # In this form the compiler unrolls it.
        for i in range(n):
            modelled[i] = _row_times(gram, i, y, n)
    else:
        for i in range(n):
            row, own = triangle(i), y[i]
            total = gram[row + i] * own
            for j in range(i):
                total += gram[row + j] * y[j]
                modelled[j] += gram[row + j] * own
            modelled[i] = total
    gradient2 = lanes(0.0)
    for i in range(n):
        gradient = modelled[i] - data[i] + strength * variance[i] * y[i]
        gradient2 += gradient * gradient * precision[i]
    return strength, strength * strength * norm2, gradient2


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
    n: int,
) -> Lanes:
    """
    Draw ``trial`` back towards y until its psi, which is returned, is below the ceiling. z goes from A'y to A'trial.

    A'y is linear along the step, so this needs no Gram matrix, whose updates are the dearest part of a step.
    """
    nodes = len(columns)
    reached, dz, change = scratch(nodes), scratch(nodes), scratch(n)
    multiply(columns, trial, reached, nodes, n)
    for shortenings in range(_MAX_SHORTENINGS + 1):
        psi = _psi(reached, nodes, data, variance, trial, target, least, n)
        rose = working & (psi > ceiling)
        if shortenings == _MAX_SHORTENINGS or not any_lane(rose):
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
