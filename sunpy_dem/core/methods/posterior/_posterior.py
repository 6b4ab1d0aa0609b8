"""
``method="posterior"``: every plausible DEM, weighed by how well it fits.

``_groups`` turns the prior into a mixture of Gaussians, and ``_likelihood`` weighs them. Here their means and
variances are summed. A curve of medians emits a little less than the DEMs that it summarises, so last it is
tilted to give the posterior's own intensities.
"""

from os import PathLike
from typing import NamedTuple

import numpy as np

from ..._forward import Model, chi2_levels, forward_with_outside
from ..._prior import Prior, as_prior
from ..._tile import Tile, empty_blocks
from ...engine._compile import Channels, kernel, size_of, sized, step
from ...engine._elementary import rough_exp
from ...engine._linalg import (
    factorise,
    for_rough_multiply,
    multiply,
    outer_products,
    rough_multiply,
    solve_factorised,
    substitute_up,
    triangle,
)
from ...engine._simd import (
    WIDTH,
    Lanes,
    Rows,
    SingleRows,
    Singles,
    block,
    double,
    lanes,
    load,
    maximum,
    minimum,
    scratch,
    single_scratch,
    sqrt,
    store,
    where,
)
from .._method import EMWMT_ERROR, NODE_ERRORS, Fit, Method
from ._groups import Ensemble, Groups, remembered
from ._likelihood import (
    IMPLAUSIBLE,
    PIXEL_ROWS,
    Work,
    empty_work,
    fallible_channels,
    matters,
    mean_of,
    pixel_in,
    read_pixel,
    take_limits,
    variance_of,
    weigh,
    whiten,
    work_of,
)

_NEGLIGIBLE = 0.003  # Of the likeliest group's probability.
_TILT = 0.25  # Changing the whole DEM by this share costs as much as missing one intensity by a sigma.
_OUTSIDE_STEP = 0.15
#: If a greater share of the channels is discounted, it is the DEM that is in doubt.
MOST_DOUBTED = 0.25


class _Tables(NamedTuple):
    groups: Groups
    #: The median log T, then the fourth roots of the total EM and of the DEM at each node, inside and outside.
    quantities: np.ndarray
    #: The half-width of ln (DEM / total EM) at each node, before any data.
    prior_width: list[float]


class Posterior(Method):
    """The solver for one model."""

    has_errors = takes_limits = True
    prior: Prior

    def __init__(
        self, model: Model, *, prior: Prior | str | PathLike | None = None, robust: bool | None = None
    ) -> None:
        self.prior = as_prior(prior)
        self.settings = {"prior": self.prior.label} | ({} if robust is None else {"robust": bool(robust)})
        self._fallible = fallible_channels(model, robust)
        self.has_trust = len(self._fallible) > 0
        self.outside = _outside_nodes(model, self.prior)
        self._tables = remembered(lambda: _tables(self.prior, model, self.outside), self.prior, model, "DEM")
        self.record = {"prior_width": self._tables.prior_width}
        self._shot, self._channels = model.shot / model.norms, sized(len(model.norms))
        self._limits = chi2_levels(IMPLAUSIBLE, len(model.norms))
        self._forward = forward_with_outside(model.response, model.response_logt, model.logt, self.outside)
        self._forward /= model.norms[:, None]
        widths = np.append(model.weights, np.full(len(self.outside), _OUTSIDE_STEP))
        self._tilts = np.ascontiguousarray((self._forward / widths).T)
        self._outer = for_rough_multiply(outer_products(self._forward) / widths)
        self._weights, self._limit_errors = model.weights, model.limit_error

    def __call__(self, tile: Tile, cube: bool = True) -> Fit:
        dem = empty_blocks(tile.size, len(self._tilts))
        errors = empty_blocks(tile.size, NODE_ERRORS + cube * len(self._weights))
        distances, trust = np.empty(tile.size), empty_blocks(tile.size * self.has_trust, len(self._channels))
        _estimate(
            self._channels, self._tables.groups, self._tables.quantities, self._forward, self._tilts, self._outer,
            self._weights, self._shot, self._fallible, tile.intensity, tile.variance, tile.scale,
            tile.limits, self._limit_errors, empty_work(self._tables.groups),
            empty_blocks(2 * WIDTH, 6 * len(self._outer)), dem, errors, trust, distances,
        )  # fmt: skip
        implausible = ~(distances <= self._limits[tile.used])
        if self.has_trust:
            implausible |= (trust < 0.5).sum(axis=1).ravel() > MOST_DOUBTED * tile.used
        return Fit(dem, np.ones(tile.size, bool), errors=errors, implausible=implausible, trust=trust)


def _tables(prior: Prior, model: Model, outside: np.ndarray) -> _Tables:
    ensemble, nodes = Ensemble(prior, model), np.append(model.logt, outside)
    dems = ensemble.integrals(np.eye(len(nodes)), nodes)
    inside = dems[: len(model.logt)]
    total = model.weights @ inside
    roots = ensemble.regression(np.sqrt(np.sqrt(np.vstack([total, dems]))), 0.25)
    median = ensemble.regression(_median_logt(model.logt, inside)[None] - model.logt.mean(), 0)
    shapes = np.sqrt(np.sqrt(inside / total))
    mean = shapes @ ensemble.weights
    spread = np.sqrt((shapes / mean[:, None] - 1) ** 2 @ ensemble.weights)
    width = np.arcsinh(((1 + spread) ** 4 - (1 - spread).clip(0) ** 4) / 2)
    return _Tables(ensemble.groups(), np.concatenate([median, roots], axis=1), width.round(4).tolist())


def _outside_nodes(model: Model, prior: Prior) -> np.ndarray:
    """Coarse nodes from the ends of the grid to those of the prior, as far as the response reaches."""
    low, high = max(prior.logt[0], model.response_logt[0]), min(prior.logt[-1], model.response_logt[-1])
    if model.logt[0] >= prior.logt[-1] or model.logt[-1] <= prior.logt[0]:
        raise ValueError(
            f"The prior covers log T = {prior.logt[0]:g} to {prior.logt[-1]:g}, which misses logt. Widen it."
        )
    sides = []
    for edge, end, gap in ((model.logt[0], low, model.logt[0] - low), (model.logt[-1], high, high - model.logt[-1])):
        sides.append(np.linspace(edge, end, 1 + int(np.ceil(max(gap, 0) / _OUTSIDE_STEP - 0.01)))[1:])
    return np.sort(np.concatenate(sides)).round(6)


def _median_logt(logt: np.ndarray, dems: np.ndarray) -> np.ndarray:
    parts = np.diff(logt)[:, None] * (dems[1:] + dems[:-1])
    missing = parts.sum(axis=0) / 2 - (np.cumsum(parts, axis=0) - parts)
    return logt[0] + np.diff(logt) @ (missing / parts).clip(0, 1)


@step
def _add_group(
    table: np.ndarray, k: int, weight: Singles, log_em: Singles, work: Work, means: SingleRows, squares: SingleRows,
    with_errors: int, n: int,
) -> None:  # fmt: skip
    """Add one group to the mean of every quantity, and to the mean square of the first ``with_errors``."""
    white, solved = single_scratch(21), single_scratch(n)
    whiten(work, n)
    if n == 6:  # Copies that nothing else can change stay in registers.
        for entry in range(21):
            white[entry] = work.factor[entry]
    else:
        white = work.factor
    for i in range(n):
        solved[i] = work.residual[i]
    root_em = rough_exp(0.25 * log_em)
    first, second = weight, weight  # The median temperature, which comes first, does not go with the EM.
    for quantity in range(with_errors):
        mean = mean_of(table, k, quantity, solved, n)
        means[quantity] += first * mean
        squares[quantity] += second * (mean * mean + variance_of(table, k, quantity, white, n))
        first, second = weight * root_em, weight * root_em * root_em
    for quantity in range(with_errors, table.shape[1]):
        means[quantity] += first * mean_of(table, k, quantity, solved, n)


@step
def _add_intensities(weight: Singles, work: Work, shortfall: SingleRows, n: int) -> None:
    """How far the group's posterior intensities are below the data."""
    for i in range(n):
        shortfall[i] += weight * work.point[i] * work.noise[i] * work.residual[i]


@step
def _tilt(
    forward: np.ndarray, tilts: np.ndarray, outer: np.ndarray, weights: np.ndarray, wanted: Rows, variance: Rows,
    matrices: np.ndarray, dem: Rows, n: int,
) -> None:  # fmt: skip
    """Multiply the DEM by the mildest sum of response curves that brings its intensities near the ``wanted``."""
    excess, work, gram, factor = scratch(n), scratch(n), block(matrices, 0), block(matrices, 1)
    total = lanes(1e-30)
    for node in range(len(weights)):
        total += weights[node] * dem[node]
    multiply(forward, dem, excess, n, len(tilts))
    for i in range(n):
        excess[i] = wanted[i] - excess[i]
    rough_multiply(outer, dem, gram)
    for i in range(n):
        gram[triangle(i) + i] *= 1.0 + 1e-5  # More than its rounding.
    factorise(gram, 1.0 / (_TILT * _TILT * total), variance, factor, work, n)
    solve_factorised(factor, excess, excess, n)
    for node in range(len(tilts)):
        change = lanes(0.0)
        for i in range(n):
            change += tilts[node, i] * excess[i]
        dem[node] *= 1.0 + minimum(maximum(change, -0.7), 2.0)


@kernel
def _estimate(
    channels: Channels,
    groups: Groups,
    table: np.ndarray,
    forward: np.ndarray,
    tilts: np.ndarray,
    outer: np.ndarray,
    node_weights: np.ndarray,
    shot: np.ndarray,
    fallible: np.ndarray,
    intensity: np.ndarray,
    variances: np.ndarray,
    scales: np.ndarray,
    limits: np.ndarray,
    limit_errors: np.ndarray,
    systems: np.ndarray,
    matrices: np.ndarray,
    dems: np.ndarray,
    errors: np.ndarray,
    trusts: np.ndarray,
    distances: np.ndarray,
) -> None:
    n, (count, quantities, _), with_errors = size_of(channels), table.shape, errors.shape[1]
    pixel = pixel_in(single_scratch(PIXEL_ROWS * n), n)
    log_ems, weights, shortfall, wanted = (
        single_scratch(count),
        single_scratch(2 * count),
        single_scratch(n),
        scratch(n),
    )
    trust, widened = single_scratch(n), scratch(n)
    means, squares = single_scratch(quantities), single_scratch(quantities)
    for b in range(len(intensity)):
        data, variance, scale = block(intensity, b), block(variances, b), load(scales, b * WIDTH)
        read_pixel(data, variance, scale, shot, pixel, n)
        limited = take_limits(limits, b, limit_errors, pixel, n)
        store(
            distances,
            b * WIDTH,
            double(weigh(groups, fallible, limited, pixel, scale, _NEGLIGIBLE, systems, log_ems, weights, n)),
        )

        for quantity in range(quantities):
            means[quantity] = squares[quantity] = 0.0
        for i in range(n):
            shortfall[i] = trust[i] = 0.0
        for k in range(count):
            if matters(weights[k]):
                work = work_of(systems, k, n)
                substitute_up(work.factor, work.residual, n)
                for i in range(n):  # A group that a pixel ignores must add nothing to it, even by overflowing.
                    work.residual[i] = where(weights[k] > 0.0, work.residual[i], 0.0)
                for i in range(len(fallible)):
                    trust[i] += weights[k] / work.widening[i]
                _add_intensities(weights[k], work, shortfall, n)
                _add_group(table, k, weights[k], log_ems[k], work, means, squares, with_errors, n)

        dem, error = block(dems, b), block(errors, b)
        for quantity in range(with_errors):
            mean = means[quantity]
            deviation = sqrt(maximum(squares[quantity] - mean * mean, 0.0))
            error[quantity] = double(deviation) if quantity == EMWMT_ERROR else _half_width(mean, deviation)
        for node in range(len(tilts)):
            dem[node] = _fourth_power(means[NODE_ERRORS + node])
        for i in range(n):
            wanted[i] = data[i] - double(shortfall[i] / pixel.inverse_unit[i])
            widened[i] = variance[i]
        for i in range(len(fallible)):
            block(trusts, b)[i] = double(trust[i])
            widened[i] /= double(trust[i])
        _tilt(forward, tilts, outer, node_weights, wanted, widened, matrices, dem, n)


@step
def _fourth_power(root: Singles) -> Lanes:
    square = double(maximum(root, 0.0)) * double(root)
    return square * square


@step
def _half_width(mean: Singles, deviation: Singles) -> Lanes:
    """Half of the range that one standard deviation of the fourth root spans."""
    centre = maximum(mean, 0.0)
    return 0.5 * (_fourth_power(centre + deviation) - _fourth_power(centre - deviation))
