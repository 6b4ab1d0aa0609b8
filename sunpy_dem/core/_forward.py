"""The forward model: integrals of a DEM that is piecewise linear in log T."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

MAX_CHANNELS = 256
MAX_NODES = 1001
#: A fit is poor if noise alone would exceed its chi-squared less often than this.
POOR_FIT_PROBABILITY = 0.05

#: The level of saturation varies by about this share over a detector.
LEAST_LIMIT_ERROR = 0.05

_QUADRATURE_STEP = 0.01
_SAME_LOGT = 1e-5  # Tables kept in single precision miss their nominal nodes by up to 1e-6.


def uniform_grid(low: float, high: float, step: float = 0.05) -> np.ndarray:
    """The multiples of ``step`` between ``low`` and ``high``."""
    first, last = np.ceil((low - _SAME_LOGT) / step), np.floor((high + _SAME_LOGT) / step)
    return np.round(np.arange(first, last + 1) * step, 10)


def default_grid(response_logt: np.ndarray) -> np.ndarray:
    """5.5 to 7.5 in steps of 0.05, as far as the response reaches."""
    grid = uniform_grid(max(5.5, response_logt[0]), min(7.5, response_logt[-1]))
    return grid if len(grid) >= 3 else np.linspace(response_logt[0], response_logt[-1], 41)


def checked_grid(logt: ArrayLike, name: str = "logt") -> np.ndarray:
    """``logt`` as a new array of increasing floats."""
    if (unit := getattr(logt, "unit", None)) is not None and str(unit) not in ("", "dex(K)"):
        if not unit.is_equivalent("K"):
            raise ValueError(f"{name} is in {unit}. Pass temperatures in K or MK, or plain values of log10 T.")
        with np.errstate(all="ignore"):
            logt = np.log10(unit.to("K", np.asarray(logt, float))).round(12)
    grid = np.array(logt, dtype=float)
    if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
        raise ValueError(
            f"{name} must be two or more finite, increasing values of log10 T, such as np.linspace(5.5, 7.5, 41)."
        )
    if grid[-1] > 12:
        raise ValueError(f"{name} reaches {grid[-1]:g}, which looks like kelvin. Pass log10 of it, or a Quantity.")
    return grid


def checked_response(response: ArrayLike, response_logt: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The response and its grid as new arrays, less the tiny negative values that splines leave."""
    grid = checked_grid(response_logt, "response_logt")
    values = np.array(response, dtype=float)
    if values.ndim != 2 or values.shape[1] != len(grid) or not len(values):
        raise ValueError(
            f"The response has shape {values.shape}, but must be (channel, {len(grid)}) to match its "
            "temperatures. Transpose it if temperature comes first."
        )
    for channel, row in enumerate(values):
        if not np.isfinite(row).all():
            raise ValueError(f"The response of channel {channel} holds NaN or infinity. Fill in those values.")
        if row.min() < -0.01 * row.max():
            raise ValueError(f"The response of channel {channel} is negative. Pass the response, not its logarithm.")
    return np.maximum(values, 0), grid


def trapezoid_weights(logt: np.ndarray) -> np.ndarray:
    """The area of each node's triangle, so that ``weights @ dem`` is the total EM."""
    steps = np.diff(logt)
    return (np.append(steps, 0) + np.append(0, steps)) / 2


def interpolation(logt: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The (temperature, node) matrix that gives a DEM at other temperatures. Past the ends it is level."""
    matrix, rows, at = np.zeros((len(at), len(logt))), np.arange(len(at)), np.clip(at, logt[0], logt[-1])
    below = np.searchsorted(logt[1:-1], at, "right")
    share = (at - logt[below]) / (logt[below + 1] - logt[below])
    matrix[rows, below], matrix[rows, below + 1] = 1 - share, share
    return matrix


def range_weights(logt: np.ndarray, low: float, high: float) -> np.ndarray:
    """Weights for which ``weights @ dem`` is the EM between log T = ``low`` and ``high``."""
    if not low < high:
        raise ValueError(f"The temperature range {low:g} to {high:g} is empty. Give the lower limit first.")
    if high <= logt[0] or low >= logt[-1]:
        raise ValueError(
            f"The range log T = {low:.3g} to {high:.3g} is outside the grid, {logt[0]:g} to {logt[-1]:g}. "
            "Choose a range on the grid, or a wider logt."
        )
    low, high = (logt[np.argmin(abs(logt - t))] if abs(logt - t).min() < 1e-9 else t for t in (low, high))
    knots = np.unique(np.clip(logt, low, high))
    return trapezoid_weights(knots) @ interpolation(logt, knots)


def forward_matrix(response: np.ndarray, response_logt: np.ndarray, logt: np.ndarray) -> np.ndarray:
    """
    The (channel, node) matrix F for which ``F @ dem`` is the intensity (the paper's equation 2).

    The response is linear between its own nodes. The integral is a trapezoid sum over the nodes of
    both grids, with further points wherever they are more than 0.01 apart.
    """
    if logt[0] < response_logt[0] - _SAME_LOGT or logt[-1] > response_logt[-1] + _SAME_LOGT:
        raise ValueError(
            f"The temperature grid, log T = {logt[0]:g} to {logt[-1]:g}, goes outside the response, which covers "
            f"{response_logt[0]:g} to {response_logt[-1]:g}. Narrow logt, or pass a wider response."
        )
    inside = response_logt[(response_logt > logt[0]) & (response_logt < logt[-1])]
    knots = np.union1d(logt, inside[abs(inside[:, None] - logt).min(axis=1) > _SAME_LOGT])
    parts = np.maximum(1, np.ceil(np.diff(knots) / _QUADRATURE_STEP - 0.01))
    position = np.append(0, np.cumsum(parts))
    fine = np.interp(np.arange(position[-1] + 1), position, knots)
    sampled = np.array([np.interp(fine, response_logt, row) for row in response])
    # einsum rather than BLAS, whose threads would go on spinning beside the solver's.
    return np.einsum("ct,tn->cn", sampled * trapezoid_weights(fine), interpolation(logt, fine))


def forward_with_outside(
    response: np.ndarray, response_logt: np.ndarray, logt: np.ndarray, outside: np.ndarray
) -> np.ndarray:
    """The same for a DEM that goes on to further nodes, whose columns come last. There the response may have ended."""
    nodes = np.append(logt, outside)
    order = np.argsort(nodes)
    low, high = min(max(nodes.min(), response_logt[0]), logt[0]), max(min(nodes.max(), response_logt[-1]), logt[-1])
    seen = np.unique(nodes.clip(low, high))
    matrix = np.einsum("ct,tn->cn", forward_matrix(response, response_logt, seen), interpolation(nodes[order], seen))
    return np.ascontiguousarray(matrix[:, np.argsort(order)])


def checked_confidence(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}.")
    return confidence


def chi2_levels(probability: float, channels: int) -> np.ndarray:
    """Q(probability), the chi-squared with that upper tail, for 0, 1, ..., ``channels`` channels."""
    return chdtri(np.maximum(np.arange(channels + 1), 1), probability)


class Model(NamedTuple):
    """What all pixels share. Channels are scaled to unit norm, because responses span 30 decades."""

    logt: np.ndarray
    weights: np.ndarray
    #: The paper's gamma: the root of each response's squared integral.
    norms: np.ndarray
    #: The forward matrix, divided by ``norms``.
    forward: np.ndarray
    #: The response as it was given.
    response: np.ndarray
    response_logt: np.ndarray
    #: For each channel, the variance that a unit of intensity adds by photon noise. Zero if it is not known.
    shot: np.ndarray
    #: For each channel, whether it can be grossly wrong, as a blended line is.
    fallible: np.ndarray
    #: For each channel, the error of a lower limit as a share of it.
    limit_error: np.ndarray


def build_model(
    response: ArrayLike, response_logt: ArrayLike, logt: ArrayLike | None, names: Sequence[str] | None = None
) -> Model:
    """Check a response and a grid, and tabulate their forward model."""
    values, grid = checked_response(response, response_logt)
    nodes = default_grid(grid) if logt is None else checked_grid(logt)
    if len(values) > MAX_CHANNELS:
        raise ValueError(f"There are {len(values)} channels, and the limit is {MAX_CHANNELS}. Use fewer.")
    if len(nodes) > MAX_NODES:
        raise ValueError(f"logt has {len(nodes)} nodes, and the limit is {MAX_NODES}. Use a coarser grid.")
    weights = trapezoid_weights(nodes)
    forward = forward_matrix(values, grid, nodes)
    peaks = forward.max(axis=1)
    if not peaks.all():
        name = names[int(peaks.argmin())] if names else f"channel {peaks.argmin()} (counting from 0)"
        raise ValueError(
            f"The response of {name} is zero everywhere between log T = "
            f"{nodes[0]:g} and {nodes[-1]:g}. Leave that channel out, or widen logt."
        )
    norms = peaks * np.sqrt(((forward / peaks[:, None]) ** 2 / weights).sum(axis=1))
    return Model(
        nodes,
        weights,
        norms,
        forward / norms[:, None],
        values,
        grid,
        np.zeros(len(values)),
        np.zeros(len(values), bool),
        np.full(len(values), LEAST_LIMIT_ERROR),
    )
