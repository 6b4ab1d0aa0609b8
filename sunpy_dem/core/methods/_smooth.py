"""
``method="smooth"``: the most probable DEM under a smoothness prior on its logarithm.

With s = ln DEM = m + L c, minimise chi2 + |c|^2. L L' is a Matern 5/2 covariance in log T, and m is a
peak with straight wings. A loose ``exact`` fit says where that peak is, how wide and how high. Each
Gauss-Newton step has one unknown for each channel. The idea of smoothing ln DEM is from Plowman &
Caspi (2020).
"""

from typing import NamedTuple

import numpy as np

from .._forward import POOR_FIT_PROBABILITY, Model, chi2_levels
from .._summary import accumulate, expand, quantile_logt
from .._tile import Tile, empty_blocks
from ..engine._compile import Channels, kernel, size_of, sized, step
from ..engine._elementary import exp
from ..engine._linalg import (
    dot,
    factorise,
    for_rough_multiply,
    misfit,
    multiply,
    rough_multiply,
    solve_factorised,
    triangle,
    weighted_dot,
)
from ..engine._simd import (
    WIDTH,
    Lanes,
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
from ._method import Fit, Method
from .exact._exact import Exact

_TOLERANCE = 0.1  # On the fall in chi2 + |c|^2 from one step.
_MAX_STEPS = 60
_MAX_SHORTENINGS = 8
_LARGEST_CHANGE = 2.0  # In ln DEM at any node in one step, beyond which exp is far from linear.
_TYPICAL_WIDTH = 0.35
_FAINT_SNR = 17.0  # Of all channels together.
_GUESS_PROBABILITY = 0.2  # A loose fit has the fewest features that are only noise.
_NEGLIGIBLE = 0.1  # Modes that together move ln DEM by less than this are left out.


class Peak(NamedTuple):
    """The shape of the prior's mean, m. ``tools/tune_smooth.py`` shows how the values were chosen."""

    #: The slope of ln DEM against log T in the wings.
    slope: float = 9.0
    #: The half-width in log T over which the top is rounded.
    rounding: float = 0.26
    #: How far the slope follows the interquartile width of the first guess, from 0 to 1.
    width_weight: float = 0.5
    #: The EM, relative to the first guess. Below one, it discourages emission that the data do not ask for.
    height: float = 0.2
    #: Noise in insensitive channels puts false hot emission in the first guess of a faint pixel,
    #: so there the centre is a quantile this far below the median.
    faint_shift: float = 0.23


def prior_modes(model: Model, length: float, amplitude: float) -> np.ndarray:
    """L, as (node, mode): the leading modes of a Matern 5/2 covariance plus a free overall factor."""
    distance = np.sqrt(5) * abs(model.logt[:, None] - model.logt) / length
    covariance = amplitude**2 * (1 + distance + distance**2 / 3) * np.exp(-distance) + 1
    root = np.sqrt(model.weights / model.weights.sum())
    values, vectors = np.linalg.eigh(root[:, None] * covariance * root)
    kept = np.cumsum(values) > min(_NEGLIGIBLE**2, values[-1] / 2)
    return np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]) / root[:, None])


class Smooth(Method):
    """The solver for one model. ln DEM strays from the prior by ``amplitude``, over ``length`` in log T."""

    peak = Peak()

    def __init__(self, model: Model, *, length: float = 0.46, amplitude: float = 2.6) -> None:
        if not (0.05 <= length <= 10 and 0 < amplitude <= 100):
            raise ValueError(f"length must be 0.05 to 10 and amplitude 0 to 100, not {length} and {amplitude}.")
        self.settings = {"length": float(length), "amplitude": float(amplitude)}
        self._model, self._exact = model, Exact(model, probability=_GUESS_PROBABILITY)
        self._limits = chi2_levels(POOR_FIT_PROBABILITY, len(model.norms))
        self._modes = prior_modes(model, length, amplitude)
        # The Jacobian of the intensities with respect to c is this matrix times the DEM.
        self._products = for_rough_multiply((model.forward[:, None] * self._modes.T).reshape(-1, len(model.logt)))

    def __call__(self, tile: Tile, cube: bool = True) -> Fit:
        start, model = self._exact(tile), self._model
        n, nodes = model.forward.shape
        dem, converged = empty_blocks(tile.size, nodes), np.empty(tile.size)
        _fit(
            sized(n), self.peak, model.forward, model.logt, model.weights, self._modes, self._products,
            start.coefficients, start.basis, tile.intensity, tile.variance, self._limits[tile.used],
            empty_blocks(3 * WIDTH, max(n * (n + 1) // 2, 6 * len(self._products))), dem, converged,
        )  # fmt: skip
        return Fit(dem, start.converged & (converged > 0))


@step
def _centre_prior(peak: Peak, guess: Rows, logt: np.ndarray, weights: np.ndarray, snr2: Lanes, mean: Rows) -> Lanes:
    """Fill in m from a first ``guess`` at the DEM. Returns the factor on exp(m)."""
    below = scratch(len(logt))
    total = accumulate(guess, logt, below)
    width = quantile_logt(guess, logt, below, 0.75 * total) - quantile_logt(guess, logt, below, 0.25 * total)
    faintness = 1.0 / sqrt(1.0 + snr2 / _FAINT_SNR**2)
    centre = quantile_logt(guess, logt, below, (0.5 - peak.faint_shift * faintness) * total)
    slope = peak.slope / (1.0 + peak.width_weight * (width / _TYPICAL_WIDTH - 1.0))
    area = lanes(0.0)
    for k in range(len(logt)):
        offset = logt[k] - centre
        mean[k] = slope * (peak.rounding - sqrt(peak.rounding * peak.rounding + offset * offset))
        area += weights[k] * exp(mean[k])
    return peak.height * total / area


@step
def _gauss_newton(
    jacobian: Rows, residual: Rows, variance: Rows, c: Rows, normal: Rows, factor: Rows, work: Rows, change: Rows,
    n: int, rank: int,
) -> None:  # fmt: skip
    """The ``change`` in c that solves the linearised problem: c + change = J'(J J' + V)^-1 (residual + J c)."""
    for i in range(n):
        row = rows_from(jacobian, i * rank)
        residual[i] += dot(row, c, rank)
        for j in range(i + 1):
            normal[triangle(i) + j] = dot(row, rows_from(jacobian, j * rank), rank)
    factorise(normal, lanes(1.0), variance, factor, work, n)
    solve_factorised(factor, residual, work, n)
    for mode in range(rank):
        value = -c[mode]
        for i in range(n):
            value += jacobian[i * rank + mode] * work[i]
        change[mode] = value


@step
def _share_of_exact(smooth: Rows, exact: Rows, data: Rows, precision: Rows, limit: Lanes, n: int) -> Lanes:
    """
    The least share of the ``exact`` DEM to mix in for a good fit, given both DEMs' intensities.

    So the prior never costs a pixel its fit. Where ``exact`` fits poorly too, come close to it.
    """
    ours, best = misfit(smooth, data, precision, n), misfit(exact, data, precision, n)
    limit = 0.999 * limit
    goal = maximum(limit, best + minimum(best - limit, 4.0))
    # Chi-squared is a parabola in the share.
    bend = misfit(smooth, exact, precision, n)
    half_slope = 0.5 * (ours + bend - best)
    share = (ours - goal) / (half_slope + sqrt(maximum(half_slope * half_slope - bend * (ours - goal), 0.0)))
    return where(ours <= goal, 0.0, minimum(share, 1.0))


@kernel
def _fit(
    channels: Channels,
    peak: Peak,
    forward: np.ndarray,
    logt: np.ndarray,
    weights: np.ndarray,
    modes: np.ndarray,
    products: np.ndarray,
    duals: np.ndarray,
    basis: np.ndarray,
    intensity: np.ndarray,
    variances: np.ndarray,
    limits: np.ndarray,
    matrices: np.ndarray,
    dems: np.ndarray,
    converged: np.ndarray,
) -> None:
    n, (nodes, rank) = size_of(channels), modes.shape
    model, residual, precision, work = scratch(n), scratch(n), scratch(n), scratch(n)
    c, change = scratch(rank), scratch(rank)
    exact, s, shift = scratch(nodes), scratch(nodes), scratch(nodes)
    jacobian, normal, factor = block(matrices, 0), block(matrices, 1), block(matrices, 2)
    for b in range(len(intensity)):
        data, variance, dem = block(intensity, b), block(variances, b), block(dems, b)
        expand(block(duals, b), basis, exact, nodes, n)
        for i in range(n):
            precision[i] = 1.0 / variance[i]
        level = _centre_prior(peak, exact, logt, weights, weighted_dot(data, precision, data, n), s)
        working = emitting = level > 0.0
        for mode in range(rank):
            c[mode] = 0.0
        for k in range(nodes):
            dem[k] = level * exp(s[k])
        multiply(forward, dem, model, n, nodes)
        cost = misfit(model, data, precision, n)

        for _ in range(_MAX_STEPS):
            if not any_lane(working):
                break
            rough_multiply(products, dem, jacobian)  # It only steers. The fit itself is judged in full precision.
            for i in range(n):
                residual[i] = data[i] - model[i]
            _gauss_newton(jacobian, residual, variance, c, normal, factor, work, change, n, rank)
            multiply(modes, change, shift, nodes, rank)
            largest = lanes(_LARGEST_CHANGE)
            for k in range(nodes):
                largest = maximum(shift[k], largest)
            length = where(working, _LARGEST_CHANGE / largest, 0.0)

            for attempt in range(_MAX_SHORTENINGS + 1):
                for k in range(nodes):
                    dem[k] = level * exp(where(length > 0.0, s[k] + length * shift[k], s[k]))
                multiply(forward, dem, model, n, nodes)
                new_cost = misfit(model, data, precision, n)
                for mode in range(rank):
                    moved = c[mode] + length * change[mode]
                    new_cost += moved * moved
                rose = (length > 0.0) & ~(new_cost <= cost + 0.1 * _TOLERANCE)
                if not any_lane(rose):
                    break
                length = where(rose, length * (0.35 if attempt < _MAX_SHORTENINGS - 1 else 0.0), length)

            moving = length > 0.0
            for k in range(nodes):
                s[k] = where(moving, s[k] + length * shift[k], s[k])
            for mode in range(rank):
                c[mode] += length * change[mode]
            working &= moving & (cost - new_cost > _TOLERANCE * length)
            cost = new_cost

        multiply(forward, exact, work, n, nodes)
        share = _share_of_exact(model, work, data, precision, load(limits, b * WIDTH), n)
        for k in range(nodes):
            dem[k] = where(emitting, dem[k] + share * (exact[k] - dem[k]), 0.0)
        store(converged, b * WIDTH, where(working, 0.0, 1.0))
