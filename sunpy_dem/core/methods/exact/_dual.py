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

from typing import NamedTuple

import numpy as np

from ..._forward import Model
from ..._tile import MISSING, gather, gather_values
from ...engine._compile import step
from ...engine._linalg import (
    dot,
    for_rough_multiply,
    outer_products,
    substitute_down,
    substitute_up,
    triangle,
    weighted_dot,
)
from ...engine._simd import Lanes, Mask, Rows, block, lanes_like, maximum, scratch, sqrt, where
from ._active_set import Terms, double_terms, merged_terms, quanta, single_terms

#: The DEM is the exact solution for data within this many sigma of the real data.
TOLERANCE = 1e-3
#: With up to this many broad responses, full steps solve over 99% of pixels. Many narrow ones need a line search.
FEW_CHANNELS = 8
#: It stands in for ``MISSING`` in single precision.
GREATEST_VARIANCE = 1e12

_RUN = 0.15  # In log T.


class Nodes(NamedTuple):
    """Nodes, or runs of them, in single precision."""

    #: The columns of A, each scaled to a greatest value of one, in groups of six.
    signs: np.ndarray
    terms: Terms


class Tables(NamedTuple):
    """What all pixels share."""

    #: The channels from cool to hot. The other tables and y are in this order, so rounding does not depend on the
    #: order given, and the Gram matrix has its zeros together.
    order: np.ndarray
    #: A, and its transpose.
    matrix: np.ndarray
    columns: np.ndarray
    doubles: Terms
    singles: Nodes
    #: (channel, channel): about how far a Gram matrix made of ``singles`` is from the true one.
    quanta: np.ndarray
    #: Runs of nodes, which are fine enough for the first steps, and the run that each node is in.
    coarse: Nodes
    runs: np.ndarray


def tables_for(model: Model) -> Tables:
    matrix = model.forward / np.sqrt(model.weights)
    order = np.argsort((matrix * matrix * model.logt).sum(axis=1), kind="stable")
    matrix = matrix[order]
    products, lower = outer_products(matrix), np.zeros((len(matrix),) * 2, np.float32)
    lower[np.tri(len(matrix), dtype=bool)] = quantum = quanta(products)
    singles = Nodes(_signs(matrix), single_terms(products, quantum))
    _, starts, runs = np.unique((model.logt - model.logt[0] + 1e-6) // _RUN, return_index=True, return_inverse=True)
    coarse = Nodes(_signs(np.add.reduceat(matrix, starts, axis=1)), merged_terms(singles.terms, starts))
    return Tables(
        order, matrix, matrix.T.copy(), double_terms(products), singles, np.maximum(lower, lower.T), coarse,
        runs.astype(np.uintp),
    )  # fmt: skip


def _signs(matrix: np.ndarray) -> np.ndarray:
    return for_rough_multiply((matrix / np.maximum(matrix.max(axis=0), 1e-300)).T)


class Attempt(NamedTuple):
    """Some steps for some pixels."""

    #: For every pixel of a batch: blocks of data, variances and y, the target, and the least lambda.
    intensity: np.ndarray
    variance: np.ndarray
    duals: np.ndarray
    targets: np.ndarray
    least_lambdas: np.ndarray
    #: Those to work on, which fill whole blocks. If there are none it is the whole batch, which has no y yet.
    pixels: np.ndarray
    #: For each of them in turn, it gets the chi-squared, or NaN if the pixel is left unsolved.
    chi2: np.ndarray
    steps: int
    #: Whether y has far to go.
    far: bool


class Room(NamedTuple):
    """Memory to work in."""

    matrices: np.ndarray
    sets: np.ndarray
    lists: np.ndarray


@step
def read_block(
    attempt: Attempt, order: np.ndarray, b: int, missing: float, data: Rows, variance: Rows, n: int
) -> tuple[Lanes, Lanes]:
    """Returns the target and the least lambda. A channel that is left out gets the variance ``missing``."""
    given_data, given_variance, pixels = scratch(n), scratch(n), attempt.pixels
    if len(pixels):
        gather(attempt.intensity, pixels, b, given_data, n)
        gather(attempt.variance, pixels, b, given_variance, n)
    else:
        given_data, given_variance = block(attempt.intensity, b), block(attempt.variance, b)
    for i in range(n):
        given = given_variance[order[i]]
        data[i], variance[i] = given_data[order[i]], where(given == MISSING, missing, given)
    return gather_values(attempt.targets, pixels, b), gather_values(attempt.least_lambdas, pixels, b)


@step
def first_lambda(channels: int) -> float:
    """It only affects the number of steps. Narrow responses are slow to recover from too low a start."""
    return 16.0 if channels <= FEW_CHANNELS else 500.0


@step
def lambda_at(y: Rows, variance: Rows, target: Lanes, least: Lanes, n: int) -> Lanes:
    return maximum(sqrt(target / weighted_dot(y, variance, y, n)), least)


@step
def newton_solve(
    factor: Rows, right: Rows, variance: Rows, y: Rows, strength: Lanes, free: Mask, from_origin: bool, out: Rows,
    work: Rows, n: int,
) -> None:  # fmt: skip
    """
    A Newton step from y, for the factorised M = A_a A_a' + lambda V. ``out`` may be y.

    ``right`` is the gradient, and ``out`` gets what to take off y. Or, ``from_origin``, it is the data and ``out`` gets
    the new point. Where lambda is ``free`` to follow y, the Hessian is M less a term in V y y'V (Sherman-Morrison).
    """
    for i in range(n):
        work[i] = variance[i] * y[i]
    norm2 = dot(work, y, n)
    substitute_down(factor, right, out, n)
    substitute_down(factor, work, work, n)
    reach = give = lanes_like(y, 0.0)  # y'V M^-1 right and y'V M^-1 V y
    for i in range(n):
        scaled = work[i] * factor[triangle(i) + i]
        reach += scaled * out[i]
        give += scaled * work[i]
    if from_origin:
        reach -= norm2
    amount = where(free, strength * reach / maximum(norm2 - strength * give, 1e-8 * norm2), 0.0)
    for i in range(n):
        out[i] += amount * work[i]
    substitute_up(factor, out, n)
