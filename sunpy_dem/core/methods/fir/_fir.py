"""``method="fir"``: the fast, iterative, regularised method of Plowman, Kankelborg & Martens (2013), section 2."""

from collections.abc import Sequence

import numpy as np

from ..._forward import Model, chi2_levels
from ..._images import fill_block
from ..._tile import MISSING, Tile, empty_blocks, put, take
from ...engine._compile import sized
from ...engine._simd import WIDTH
from ...engine._threads import whole_number
from .._method import Fit, Method
from ._first_pass import chi_squared, clipped_first_pass, inverse_operators, overlap_matrix, regularise
from ._non_negative import remove_negative_emission

# Two rules of the authors' code that the paper leaves out.
_FIRST_LEVEL_CAP = 0.7
_ACCEPTANCE = 1.1


class Fir(Method):
    """The solver for one model. The defaults are the paper's, or else those of the authors' code."""

    def __init__(
        self,
        model: Model,
        *,
        probability: float = 0.05,
        regularisation: Sequence[float] = (0.9, 0.5, 0.01),
        conditions: Sequence[float] = (0.01, 0.05, 0.1),
        first_pass_condition: float = 1e-12,
        tolerance: float = 0.05,
        max_steps: int = 1000,
        patience: int = 200,
        extrapolation_start: int = 50,
        extrapolation_rate: float = 0.02,
    ) -> None:
        if np.ndim(regularisation) != 1 or np.shape(regularisation) != np.shape(conditions) or not len(conditions):
            raise ValueError("regularisation and conditions must be lists of equal length, one entry for each level.")
        if not all(0 < x < 1 for x in (probability, *regularisation, *conditions, first_pass_condition, tolerance)):
            raise ValueError("Probabilities, condition limits and the tolerance must all be between 0 and 1.")
        self._conditions = [float(c) for c in (first_pass_condition, *conditions)]
        self._tolerance = float(tolerance)
        self._iteration = (
            whole_number(max_steps, "max_steps", 0),
            whole_number(patience, "patience", 1),
            whole_number(extrapolation_start, "extrapolation_start", 0),
            float(extrapolation_rate),
        )
        self.settings = {
            "probability": float(probability),
            "regularisation": [float(p) for p in regularisation],
            "conditions": self._conditions[1:],
            "first_pass_condition": self._conditions[0],
            "tolerance": self._tolerance,
        } | dict(
            zip(("max_steps", "patience", "extrapolation_start", "extrapolation_rate"), self._iteration, strict=True)
        )
        n = len(model.norms)
        self._model, self._channels = model, sized(n)
        self._overlap = overlap_matrix(model)[np.tril_indices(n)]
        self._target = chi2_levels(probability, n)
        self._levels = np.array([chi2_levels(p, n) for p in regularisation])
        self._levels[0] = np.minimum(self._levels[0], _FIRST_LEVEL_CAP * self._target)
        self._acceptable = _ACCEPTANCE * np.maximum(self._levels[-1], self._target)

    def __call__(self, tile: Tile, cube: bool = True) -> Fit:
        n = len(self._channels)
        if (tile.used == n).all():
            return Fit(*self._invert(tile, np.ones(n, bool)))
        # The inverse of A depends on which channels a pixel has, so pixels go through in like groups.
        present = np.moveaxis(tile.variance < MISSING, 1, 2).reshape(tile.size, n)
        patterns = np.packbits(present, axis=1)
        order = np.lexsort(patterns.T)
        starts = np.flatnonzero(np.diff(patterns[order], axis=0).any(axis=1)) + 1
        dem, converged = empty_blocks(tile.size, len(self._model.logt)), np.empty(tile.size, bool)
        for group in np.split(order, starts):
            pixels = fill_block(group)
            found, converged[pixels] = self._invert(tile.subset(pixels), present[pixels[0]])
            put(dem, pixels, found)
        return Fit(dem, converged)

    def _invert(self, tile: Tile, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Try each level in turn, on the pixels that the last one did not fit, and keep the best."""
        first_pass, *corrections = inverse_operators(self._model, present, self._conditions)
        acceptable = self._acceptable[present.sum()]
        dem, chi2 = self._try_level(tile, 0, first_pass, corrections[0])
        for level in range(1, len(corrections)):
            failed = fill_block(np.flatnonzero(chi2 > acceptable))
            if not failed.size:
                break
            retried, new_chi2 = self._try_level(tile.subset(failed), level, first_pass, corrections[level])
            better = np.flatnonzero(new_chi2 < chi2[failed])
            put(dem, failed[better], take(retried, better))
            chi2[failed[better]] = new_chi2[better]
        return dem, chi2 <= acceptable

    def _try_level(
        self, tile: Tile, level: int, first_pass: np.ndarray, correction: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Regularise, take the first pass, and iterate if zeroing its negative emission spoils the fit."""
        channels, forward, used = self._channels, self._model.forward, tile.used[0]
        data, dem = empty_blocks(tile.size, len(channels)), empty_blocks(tile.size, len(first_pass))
        precision, chi2 = 1 / tile.variance, np.empty(tile.size)

        regularise(
            channels, self._overlap, tile.intensity, tile.variance, np.full(tile.size, self._levels[level, used]),
            self._tolerance, empty_blocks(2 * WIDTH, len(self._overlap)), data,
        )  # fmt: skip
        clipped_first_pass(channels, first_pass, data, dem)
        chi_squared(channels, forward, dem, tile.intensity, precision, chi2)

        spoilt = np.flatnonzero(chi2 > self._target[used])
        goals = np.full(tile.size, self._target[used] - self._levels[0, used])
        remove_negative_emission(channels, forward, correction, data, precision, goals, spoilt, *self._iteration, dem)
        chi_squared(channels, forward, dem, tile.intensity, precision, chi2)
        return dem, chi2
