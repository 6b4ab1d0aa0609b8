"""Naming the lines that a DEM cannot fit, from a sample of the pixels."""

import numpy as np

from .._exceptions import warn
from ..containers._grid import Grid, grid_of
from ..containers._report import ChannelFits
from ..containers._stack import IntensityStack, each_array, is_lazy
from ..core import Flag
from ..core._solve import Solver

_SAMPLE = 1000
_LEAST_LINES = 4  # With fewer, none can be told from the rest.
_MANY_POOR = 0.2


def suspect_lines(stack: IntensityStack, solver: Solver) -> list[str]:
    """Warn of them, and return their names."""
    shape = grid_of(stack).shape
    pixels = int(np.prod(shape))
    if solver.model.fallible.sum() < _LEAST_LINES or is_lazy(stack.intensity) or not pixels:
        return []
    chosen = np.random.default_rng(0).choice(pixels, min(pixels, _SAMPLE), replace=False)
    some = each_array(
        stack, lambda array: array.reshape(*array.shape[: array.ndim - len(shape)], -1)[..., chosen], Grid(chosen.shape)
    )
    solution = solver.without_samples()(some.intensity, some.error, threads=1)
    if not (solved := np.isfinite(solution.chi2)).any():
        return []
    fits, names = ChannelFits.of(solution, some), np.array(stack.channels)
    if solution.trust is not None:
        doubted = names[(fits.trusted == 0).sum(axis=1) > (fits.trusted == 1).sum(axis=1)].tolist()
        if doubted:
            warn(
                f"The other lines contradict {', '.join(doubted)}, which count for little. See result.channel_report()."
            )
        return doubted
    poor = (solution.flags[solved] & Flag.POOR_FIT) > 0
    if poor.mean() < _MANY_POOR:
        return []
    squares = np.nan_to_num(((fits.observed - fits.modelled) / fits.error)[:, poor] ** 2)
    shares = (squares / squares.sum(axis=0)).mean(axis=1)
    order = np.argsort(-shares)
    worst = order[: 1 + np.searchsorted(np.cumsum(shares[order]), 0.5)]
    listed = ", ".join(f"{names[row]} ({shares[row]:.0%})" for row in worst)
    warn(
        f"{'The fit is' if pixels == 1 else f'{poor.mean():.0%} of the fits are'} poor, and most of the misfit is in "
        f"{listed}. Those lines may be blended, sensitive to density or abundance, or only noise. Leave them out "
        "with lines=, or use method='posterior', which discounts such lines."
    )
    return names[worst].tolist()
