"""
The prior as a mixture of Gaussians, for one response.

Each DEM of the prior is its total EM, e^a, times a shape. Within a group, the logs of the shapes' intensities and
the fourth root of any EM are taken as jointly Gaussian. That root is nearly symmetric even in a DEM's wings, so
its mean is close to the median. The total EM is free: it adds one term to every covariance.
"""

import hashlib
import threading
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..._forward import Model, forward_matrix, interpolation, trapezoid_weights
from ..._prior import Prior, groups_of

#: The last axis of ``Groups.channels``.
LOG_MEAN, MEAN, SPREAD, SAY = range(4)
#: The last axis of ``Groups.levels``.
LOG_WEIGHT, LOG_EM, EM_PRECISION = range(3)
#: ln EM has Student's distribution with so many degrees of freedom. A pixel far brighter or fainter than any
#: DEM of the prior is then judged by its colours alone.
EM_FREEDOM = 6

_FREE_VARIANCE = 1.0  # Of a, about its first estimate. It is wide enough to leave a to the data.
_LEAST_SPREAD = 0.05  # The variance that the first estimate of a adds to every channel.
_LEAST_EM_WIDTH = 1.0
_LEAST_INTENSITY = 1e-15
_CORONA = 5.5  # A shape has unit EM above this log T.
_CACHED = 8

Value = TypeVar("Value")
_cache: dict[bytes, object] = {}
_lock = threading.Lock()


class Groups(NamedTuple):
    """What the likelihood needs, in single precision. The first axis is the group."""

    #: For each channel: the mean of ln intensity and its exponential, the variance, and the say in estimating a.
    channels: np.ndarray
    #: The lower triangle of the covariance of ln intensity.
    covariance: np.ndarray
    #: The group's probability, and the distribution of its a.
    levels: np.ndarray


class Ensemble:
    """A prior's DEMs as one response sees them."""

    def __init__(self, prior: Prior, model: Model) -> None:
        dems, self._members = prior.dems, groups_of(prior)
        coronal = trapezoid_weights(prior.logt) * np.where(prior.logt >= _CORONA, 1, 1e-3)
        em = coronal @ dems
        self._log_em, self._prior_logt, self.weights = np.log(em), prior.logt, prior.weights
        self._shapes = dems / em
        seen = (prior.logt >= model.response_logt[0]) & (prior.logt <= model.response_logt[-1])
        nodes = np.union1d(prior.logt[seen].round(6), model.logt.round(6))
        forward = forward_matrix(model.response, model.response_logt, nodes) / model.norms[:, None]
        self._log_intensity = np.log(np.maximum(self.integrals(forward, nodes), _LEAST_INTENSITY))

    def integrals(self, weights: np.ndarray, logt: np.ndarray) -> np.ndarray:
        """``weights @ shape`` for every shape, on the nodes ``logt``. Past its ends the prior is level."""
        return weights @ interpolation(self._prior_logt, logt) @ self._shapes

    def groups(self) -> Groups:
        lower = np.tril_indices(len(self._log_intensity))
        channels, covariances, levels = [], [], []
        for members in self._members:
            logs, log_em = self._log_intensity[:, members], self._log_em[members]
            mean, covariance = logs.mean(axis=1), np.atleast_2d(np.cov(logs))
            spread, width = np.diag(covariance) + _LEAST_SPREAD, max(log_em.std(), _LEAST_EM_WIDTH)
            channels.append(np.transpose([mean, np.exp(mean), spread, 1 / spread]))
            covariances.append(covariance[lower] + _FREE_VARIANCE)
            levels.append([np.log(self.weights[members].sum() / width), log_em.mean(), 1 / (EM_FREEDOM * width**2)])
        return Groups(*(np.ascontiguousarray(each, np.float32) for each in (channels, covariances, levels)))

    def regression(self, values: np.ndarray, power: float) -> np.ndarray:
        """
        For quantities that go as the total EM to a ``power``, given for every shape as (quantity, shape).

        The table is (group, quantity, ...): the covariance with each ln intensity, the mean, and the variance.
        """
        table = []
        for members in self._members:
            logs, mean = self._log_intensity[:, members], values[:, members].mean(axis=1, keepdims=True)
            offsets = values[:, members] - mean
            covariance = offsets @ (logs.T - logs.mean(axis=1)) / (logs.shape[1] - 1) + power * mean * _FREE_VARIANCE
            variance = offsets.var(axis=1, ddof=1, keepdims=True) + (power * mean) ** 2 * _FREE_VARIANCE
            table.append(np.hstack([covariance, mean, variance]))
        return np.ascontiguousarray(table, np.float32)


def remembered(build: Callable[[], Value], prior: Prior, model: Model, purpose: str) -> Value:
    """Tables take a tenth of a second, which a series or a small cutout should not pay on every call."""
    arrays = (model.response, model.response_logt, model.logt)
    key = hashlib.sha256(
        b"|".join([f"{prior.label} {purpose}".encode(), *(each.tobytes() for each in arrays)])
    ).digest()
    with _lock:
        if key not in _cache:
            if len(_cache) >= _CACHED:
                del _cache[next(iter(_cache))]
            _cache[key] = build()
        return _cache[key]  # type: ignore[return-value]
