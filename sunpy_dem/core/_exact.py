"""
``method="exact"``: the non-negative DEM of least squared EM at a given chi-squared.

This file decides which chi-squared that is; ``_dual`` solves the problem. Pixels are scaled to a
squared EM of about one, so the regularisation strength lambda is a price: the chi-squared that must
be gained to justify about as much squared EM again as the data demand.
"""

import numpy as np

from ._dual import DualSolver
from ._forward import POOR_FIT_PROBABILITY, Model, chi2_levels
from ._tile import Fit, Tile, fill_block, take

#: Chi-squared that can be had at this price is always bought. Most pixels reach their target above it.
FAIR_PRICE = 3.0
#: Chi-squared that costs more emission than this price allows counts as out of reach.
LEAST_PRICE = 0.2
#: The same, for a pixel whose fit would otherwise be poor.
RESCUE_PRICE = 0.03
#: How far above the lowest reachable chi-squared to stop. Going all the way down gives spikes.
MARGIN = 0.9


class Exact:
    """The solver for one model. ``probability`` sets the chi-squared to aim at, Q(probability)."""

    def __init__(self, model: Model, *, probability: float = 0.9) -> None:
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, not {probability}.")
        self.settings = {"probability": float(probability)}
        self._targets = chi2_levels(probability, len(model.norms))
        self._limits = chi2_levels(POOR_FIT_PROBABILITY, len(model.norms))
        self._solver = DualSolver(model)

    def __call__(self, tile: Tile) -> Fit:
        target = self._targets.take(tile.used)
        dual, chi2 = self._solver.solve(tile, target, FAIR_PRICE)
        hard = fill_block(np.flatnonzero(chi2 > target * (1 + 2e-3)))
        if hard.size:
            target, limit = target[hard], self._limits[tile.used[hard]]
            least = _least_price(tile, hard, chi2[hard] / limit)
            lowest = self._solver.reached(tile, dual, hard, np.maximum(target - MARGIN, 1e-3 * target), least)
            # The margin narrows near the limit of a good fit, so that it does not make a good fit poor.
            goal = np.maximum(target, lowest + np.clip(0.9 * abs(limit - lowest), 0.1, MARGIN))
            chi2[hard[np.isnan(goal)]] = np.nan
            closer = fill_block(np.flatnonzero(goal < chi2[hard]))
            self._solver.refine(tile, dual, chi2, hard[closer], goal[closer], least[closer])
        return Fit(dual, np.isfinite(chi2), basis=self._solver.basis)


def _least_price(tile: Tile, pixels: np.ndarray, share_of_limit: np.ndarray) -> np.ndarray:
    """``LEAST_PRICE``, falling continuously to ``RESCUE_PRICE`` as the fit at the fair price turns poor."""
    price = np.full(len(pixels), LEAST_PRICE)
    failing = np.flatnonzero(share_of_limit > 0.8)
    if failing.size:
        # A pixel's scale discounts weak signals. For a rescue they count in full.
        peak = np.maximum(take(tile.intensity, pixels[failing]).max(axis=1).ravel()[: failing.size], 1)
        urgency = np.minimum(5 * share_of_limit[failing] - 4, 1)
        price[failing] *= (RESCUE_PRICE / LEAST_PRICE / peak**2) ** urgency
    return price
