"""The paper's section 2.3: iterating negative emission away."""

import numpy as np

from ..._tile import copy_pixel
from ...engine._compile import Channels, kernel, size_of
from ...engine._linalg import copy_where, misfit, multiply
from ...engine._simd import WIDTH, any_lane, block, get_lane, maximum, scratch, set_lane, where

# The rows of a lane's progress.
_STEP, _STALLED, _CHI2, _BEST_CHI2, _GOAL, _FINISHED = range(6)


@kernel
def remove_negative_emission(
    channels: Channels,
    forward: np.ndarray,
    correction: np.ndarray,
    regularised: np.ndarray,
    precisions: np.ndarray,
    goals: np.ndarray,
    pixels: np.ndarray,
    max_steps: int,
    patience: int,
    extrapolation_start: int,
    extrapolation_rate: float,
    dems: np.ndarray,
) -> None:
    """
    Improve the non-negative ``dems`` of ``pixels`` until they are within ``goals`` of the regularised data.

    Pixels need from one to a thousand steps, so a lane takes the next pixel as soon as it is free.
    """
    n, nodes = size_of(channels), len(correction)
    data, precision, model, far_model, excess = scratch(n), scratch(n), scratch(n), scratch(n), scratch(n)
    dem, best, change, far = scratch(nodes), scratch(nodes), scratch(nodes), scratch(nodes)
    progress, owner = scratch(6), scratch(1)
    for i in range(n):
        data[i] = precision[i] = 0.0
    for k in range(nodes):
        dem[k] = best[k] = 0.0
    for row in range(6):
        progress[row] = 1.0
    owner[0] = -1.0
    waiting = 0

    while True:
        if any_lane(progress[_FINISHED] > 0.0):
            for lane in range(WIDTH):
                if get_lane(progress, _FINISHED, lane) == 0.0:
                    continue
                pixel = int(get_lane(owner, 0, lane))
                if pixel >= 0:
                    copy_pixel(best, lane, block(dems, pixel // WIDTH), pixel % WIDTH, nodes)
                pixel = pixels[waiting] if waiting < len(pixels) else -1
                set_lane(owner, 0, lane, pixel)
                if pixel >= 0:
                    waiting += 1
                    copy_pixel(block(dems, pixel // WIDTH), pixel % WIDTH, dem, lane, nodes)
                    copy_pixel(block(regularised, pixel // WIDTH), pixel % WIDTH, data, lane, n)
                    copy_pixel(block(precisions, pixel // WIDTH), pixel % WIDTH, precision, lane, n)
                    set_lane(progress, _STEP, lane, 0.0)
                    set_lane(progress, _STALLED, lane, 0.0)
                    set_lane(progress, _BEST_CHI2, lane, np.inf)
                    set_lane(progress, _GOAL, lane, goals[pixel])
            if not any_lane(owner[0] >= 0.0):
                return

        # Step 2: the intensities of the DEM, whose negative emission has been zeroed.
        multiply(forward, dem, model, n, nodes)
        chi2, steps = misfit(model, data, precision, n), progress[_STEP]

        hopeful = (steps > extrapolation_start) & (chi2 < progress[_CHI2]) & (owner[0] >= 0.0)
        if any_lane(hopeful):
            for k in range(nodes):
                far[k] = maximum(dem[k] + extrapolation_rate * steps * change[k], 0.0)
            multiply(forward, far, far_model, n, nodes)
            far_chi2 = misfit(far_model, data, precision, n)
            accepted = hopeful & (far_chi2 < chi2)
            copy_where(accepted, far, dem, nodes)
            copy_where(accepted, far_model, model, n)
            chi2 = where(accepted, far_chi2, chi2)

        # Step 6: stop at the goal, or give up.
        improved = (chi2 < progress[_BEST_CHI2]) | (steps == 0.0)
        progress[_BEST_CHI2] = where(improved, chi2, progress[_BEST_CHI2])
        progress[_STALLED] = where(improved, 0.0, progress[_STALLED] + 1.0)
        finished = (chi2 <= progress[_GOAL]) | (steps >= max_steps) | (progress[_STALLED] >= patience)
        progress[_FINISHED] = where(finished & (owner[0] >= 0.0), 1.0, 0.0)
        progress[_CHI2], progress[_STEP] = chi2, steps + 1.0

        # Steps 3 to 5, and 1: subtract the DEM of the excess intensity, and zero what goes negative.
        for i in range(n):
            excess[i] = model[i] - data[i]
        for k in range(nodes):
            old = corrected = dem[k]
            for i in range(n):
                corrected -= correction[k, i] * excess[i]
            best[k] = where(improved, old, best[k])
            dem[k] = maximum(corrected, 0.0)
            change[k] = dem[k] - old
