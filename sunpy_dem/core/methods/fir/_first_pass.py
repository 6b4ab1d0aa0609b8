"""The paper's sections 2.1 and 2.2: a DEM in the basis of the responses, and its regularisation."""

import numpy as np

from ..._forward import Model
from ...engine._compile import Channels, kernel, size_of
from ...engine._linalg import factorise, misfit, multiply, solve_factorised, weighted_dot
from ...engine._simd import WIDTH, any_lane, block, lanes, load, maximum, minimum, scratch, sqrt, store, where

_MAX_STEPS = 60


def response_basis(model: Model) -> np.ndarray:
    """The paper's B: each normalised response, expressed on the nodes, as (channel, node)."""
    return model.forward / model.weights


def overlap_matrix(model: Model) -> np.ndarray:
    """The paper's A: the integral of each pair of normalised responses. Its diagonal is one."""
    return np.einsum("ik,jk->ij", model.forward, response_basis(model))


def inverse_operators(model: Model, present: np.ndarray, conditions: list[float]) -> np.ndarray:
    """
    For each condition limit, the (node, channel) matrix B'A^-1 that turns data into a DEM.

    Singular values of A below ``condition`` times the largest are left out of its inverse, and so are
    the channels that are not ``present``.
    """
    values, vectors = np.linalg.eigh(overlap_matrix(model)[np.ix_(present, present)])  # A is symmetric: its SVD.
    modes = response_basis(model)[present].T @ vectors
    operators = np.zeros((len(conditions), *model.forward.T.shape))
    for operator, condition in zip(operators, conditions, strict=True):
        kept = values > condition * values.max(initial=0)
        operator[:, present] = (modes[:, kept] / values[kept]) @ vectors[:, kept].T
    return operators


@kernel
def regularise(
    channels: Channels,
    overlap: np.ndarray,
    intensity: np.ndarray,
    variances: np.ndarray,
    levels: np.ndarray,
    tolerance: float,
    matrices: np.ndarray,
    regularised: np.ndarray,
) -> None:
    """
    The corrected data I + dI of least squared EM, with dI at the chi-squared ``levels`` (equation 4).

    For a given lambda, (A + lambda V) e = I and dI = -lambda V e. The paper bisects for lambda; Newton
    steps on 1 / sqrt(chi2), which is nearly linear in 1 / lambda, find the same value sooner.
    """
    n = size_of(channels)
    e, work = scratch(n), scratch(n)
    matrix, factor = block(matrices, 0), block(matrices, 1)
    for entry in range(len(overlap)):
        matrix[entry] = overlap[entry]
    for b in range(len(intensity)):
        data, variance, level = block(intensity, b), block(variances, b), load(levels, b * WIDTH)
        chi2_of_zero = lanes(0.0)
        for i in range(n):
            chi2_of_zero += data[i] * data[i] / variance[i]
        working = emitting = chi2_of_zero > level
        strength = used = lanes(25.0)
        for _ in range(_MAX_STEPS):
            used = strength
            factorise(matrix, strength, variance, factor, work, n)
            solve_factorised(factor, data, e, n)
            norm2 = weighted_dot(e, variance, e, n)
            chi2 = strength * strength * norm2
            working &= abs(chi2 - level) > tolerance * level
            if not any_lane(working):
                break
            for i in range(n):
                work[i] = variance[i] * e[i]
            solve_factorised(factor, work, work, n)
            slope = maximum(1.0 - strength * weighted_dot(e, variance, work, n) / norm2, 1e-12)
            ratio = minimum(maximum(1.0 + (sqrt(chi2 / level) - 1.0) / slope, 0.01), 100.0)
            strength = where(working, maximum(strength / ratio, 1e-12), strength)
        out = block(regularised, b)
        for i in range(n):
            out[i] = where(emitting, data[i] - used * variance[i] * e[i], 0.0)


@kernel
def clipped_first_pass(channels: Channels, operator: np.ndarray, data: np.ndarray, dems: np.ndarray) -> None:
    """The first-pass DEM of ``data``, with its negative emission zeroed."""
    for b in range(len(data)):
        dem = block(dems, b)
        multiply(operator, block(data, b), dem, len(operator), size_of(channels))
        for k in range(len(operator)):
            dem[k] = maximum(dem[k], 0.0)


@kernel
def chi_squared(
    channels: Channels, forward: np.ndarray, dems: np.ndarray, data: np.ndarray, precision: np.ndarray, chi2: np.ndarray
) -> None:
    n = size_of(channels)
    model = scratch(n)
    for b in range(len(data)):
        multiply(forward, block(dems, b), model, n, forward.shape[1])
        store(chi2, b * WIDTH, misfit(model, block(data, b), block(precision, b), n))
