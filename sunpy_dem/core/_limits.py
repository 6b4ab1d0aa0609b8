"""Lower limits for a method that knows nothing of them: a limit that its DEM falls short of becomes a measurement."""

import numpy as np

from ._forward import Model
from ._tile import Tile, make_tile
from .engine._simd import WIDTH
from .methods._method import Fit, Method

_ROUNDS = 4


def fit_above_limits(
    method: Method, model: Model, intensity: np.ndarray, error: np.ndarray, limits: np.ndarray
) -> tuple[Tile, Fit]:
    """The tile has the scale that the fit is in, and counts only the channels that were really measured."""
    pixels = np.flatnonzero(limits.any(axis=0))
    tile = measured = make_tile(model, intensity, error)
    fit, binding = method(tile), np.zeros(limits.shape, bool)
    for _ in range(_ROUNDS):
        coefficients = fit.coefficients[pixels // WIDTH, :, pixels % WIDTH]
        dem = np.maximum(np.einsum("pc,nc->pn", coefficients, fit.basis), 0) if len(fit.basis) else coefficients
        with np.errstate(all="ignore"):
            modelled = np.einsum("cn,pn->cp", model.forward, dem) * model.norms[:, None] * tile.scale[pixels]
        short = modelled < limits[:, pixels]
        if np.array_equal(short, binding[:, pixels]):
            break
        binding[:, pixels] = short
        tile = make_tile(
            model, np.where(binding, limits, intensity), np.where(binding, limits * model.limit_error[:, None], error)
        )
        fit = method(tile)
    return tile._replace(used=measured.used), fit
