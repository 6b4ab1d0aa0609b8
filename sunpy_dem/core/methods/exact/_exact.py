"""
``method="exact"``: the non-negative DEM of least squared EM at a given chi-squared.

This file decides which chi-squared that is; ``_dual`` solves the problem. Pixels are scaled to a
squared EM of about one, so the regularisation strength lambda is a price: the chi-squared that must
be gained to justify about as much squared EM again as the data demand.
"""

import numpy as np

from ..._forward import POOR_FIT_PROBABILITY, Model, chi2_levels
from ..._tile import Tile, empty_blocks
from ...engine._compile import Channels, kernel, size_of, sized, step
from ...engine._simd import WIDTH
from .._method import Fit, Method
from ._active_set import NodeTables, empty_sets, node_tables
from ._dual import TOLERANCE, bold_steps, minimise

#: Chi-squared that can be had at this price is always bought. Most pixels reach their target above it.
FAIR_PRICE = 3.0
#: Chi-squared that costs more emission than this price allows counts as out of reach.
LEAST_PRICE = 0.2
#: The same, for a pixel whose fit would otherwise be poor.
RESCUE_PRICE = 0.03
#: How far above the lowest reachable chi-squared to stop. Going all the way down gives spikes.
MARGIN = 0.9

_FAIR, _SLOW, _LOWEST, _CLOSER = range(4)
# With many channels, most pixels take under this many steps and a few take three times more. Those are set aside
# into blocks of their own, so that the rest do not wait for them.
_USUAL_STEPS, _MAX_STEPS = 8, 1000
_BATCH = 4096  # Pixels that stay in cache through all the stages.


class Exact(Method):
    """The solver for one model. ``probability`` sets the chi-squared to aim at, Q(probability)."""

    def __init__(self, model: Model, *, probability: float = 0.9) -> None:
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, not {probability}.")
        self.settings = {"probability": float(probability)}
        self._targets = chi2_levels(probability, len(model.norms))
        self._limits = chi2_levels(POOR_FIT_PROBABILITY, len(model.norms))
        self._tables, self._channels = node_tables(model), sized(len(model.norms))
        self.basis: np.ndarray = np.ascontiguousarray((model.forward / model.weights).T)

    def __call__(self, tile: Tile, cube: bool = True) -> Fit:
        nodes, entries = self._tables.outer.shape
        dual, converged = empty_blocks(tile.size, len(self._channels)), np.empty(tile.size, bool)
        _solve(
            self._channels, *self._tables, self._targets, self._limits, tile.intensity, tile.variance, tile.used,
            empty_blocks(2 * WIDTH, entries), empty_sets(nodes), np.empty(_BATCH, np.intp), np.empty((4, _BATCH)),
            dual, converged,
        )  # fmt: skip
        return Fit(dual, converged, self.basis)


@kernel
def _solve(
    channels: Channels,
    columns: np.ndarray,
    signs: np.ndarray,
    outer: np.ndarray,
    full_gram: np.ndarray,
    targets: np.ndarray,
    limits: np.ndarray,
    intensity: np.ndarray,
    variance: np.ndarray,
    used: np.ndarray,
    matrices: np.ndarray,
    sets: np.ndarray,
    chosen: np.ndarray,
    numbers: np.ndarray,
    duals: np.ndarray,
    converged: np.ndarray,
) -> None:
    """
    Solve up to three times, each time for fewer pixels. Every choice is continuous in the data.

    First all pixels aim at their target, at no less than the fair price. Those that fall short then
    find their lowest reachable chi-squared. Last, those more than a margin above it close the gap.
    """
    tables, n = NodeTables(columns, signs, outer, full_gram), size_of(channels)
    goal, least, chi2, fair_chi2 = numbers[0], numbers[1], numbers[2], numbers[3]
    for first in range(0, len(used), _BATCH):
        size = count = min(_BATCH, len(used) - first)
        data, noise, y = intensity[first // WIDTH :], variance[first // WIDTH :], duals[first // WIDTH :]
        counts, done = used[first:], converged[first:]
        for p in range(size):
            goal[p], least[p] = targets[counts[p]], FAIR_PRICE

        for stage in (_FAIR, _SLOW, _LOWEST, _CLOSER):
            filled = _fill_block(chosen, goal, least, count)
            pixels = chosen[: 0 if stage == _FAIR else filled]
            hurried = stage == _FAIR and not bold_steps(n)
            minimise(
                n, tables, data, noise, pixels, goal[:filled], least, stage != _LOWEST,
                _USUAL_STEPS if hurried else _MAX_STEPS, matrices, sets, y, chi2,
            )  # fmt: skip
            solved, count = count, 0
            for slot in range(solved):
                p = slot if stage == _FAIR else chosen[slot]
                done[p] = chi2[slot] == chi2[slot]
                if stage <= _SLOW:
                    fair_chi2[p] = chi2[slot]
                if hurried and not done[p]:
                    chosen[count], goal[count] = p, goal[slot]
                    count += 1
                elif stage == _LOWEST and done[p]:
                    chosen[count], least[count] = p, least[slot]
                    goal[count] = _stopping_point(chi2[slot], targets[counts[p]], limits[counts[p]])
                    count += goal[count] < fair_chi2[p]
            for p in range(size if stage == _SLOW else 0):
                if fair_chi2[p] > targets[counts[p]] * (1 + 2 * TOLERANCE):
                    # Any chi-squared a margin below the target will do as the lowest.
                    chosen[count], goal[count] = p, max(targets[counts[p]] - MARGIN, 1e-3 * targets[counts[p]])
                    least[count] = _least_price(data, p, fair_chi2[p] / limits[counts[p]])
                    count += 1


@step
def _fill_block(chosen: np.ndarray, goal: np.ndarray, least: np.ndarray, count: int) -> int:
    """Repeat the last pixel up to a whole number of blocks."""
    while count % WIDTH:
        chosen[count], goal[count], least[count] = chosen[count - 1], goal[count - 1], least[count - 1]
        count += 1
    return count


@step
def _least_price(intensity: np.ndarray, pixel: int, share_of_limit: float) -> float:
    """``LEAST_PRICE``, falling to ``RESCUE_PRICE`` as the fit at the fair price turns poor."""
    urgency = min(5 * share_of_limit - 4, 1.0)
    if urgency <= 0:
        return LEAST_PRICE
    peak = 1.0  # A pixel's scale discounts weak signals. For a rescue they count in full.
    for i in range(intensity.shape[1]):
        peak = max(peak, intensity[pixel // WIDTH, i, pixel % WIDTH])
    return LEAST_PRICE * (RESCUE_PRICE / LEAST_PRICE / (peak * peak)) ** urgency


@step
def _stopping_point(lowest: float, target: float, limit: float) -> float:
    """The margin narrows near the ``limit`` of a good fit, so that it does not make a good fit poor."""
    return max(lowest + min(max(0.9 * abs(limit - lowest), 0.1), MARGIN), target)
