"""The DEMs that ``method="posterior"`` holds to be plausible."""

import functools
import hashlib
import zipfile
from importlib.resources import as_file, files
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ._forward import checked_grid, trapezoid_weights

GROUPS = 64
_GROUP_SIZE = 512
_FILE_VERSION = 1
# A shape is stored as a byte at each node: this root of its share of the peak. That is 8 decades in steps of 3 to 30%.
_ROOT, _LEAST_BYTE = 8, 25
_RIPPLE_LENGTH = 0.15
_BAND_WIDTH, _BAND_FLOOR, _EM_WEIGHT = 0.1, 0.005, 0.3


class Prior:
    """
    A set of plausible DEMs, for ``settings={"prior": ...}`` with ``method="posterior"``.

    The DEMs are sorted into 64 groups of like shape, and up to 512 of each are kept. That takes a few seconds.

    Parameters
    ----------
    logt : array-like
        Increasing log10 of the temperature in K. Reach down to 4.6, so that there is room for cool plasma.
    dems : array-like
        Shape (``len(logt)``, count), in cm-5 per unit log10 T. All are equally likely. Their shapes matter
        much more than their total EM, from which a pixel may depart by any factor.
    ripple : float
        With fewer than 32,768 DEMs, each is repeated with smooth random changes of this size in ln DEM.
    name : str
        It is recorded in results, with a checksum.

    See Also
    --------
    sunpy_dem.invert, sunpy_dem.analysis.em_interval

    Examples
    --------
    >>> from sunpy_dem import Prior
    >>> usual = Prior.default()
    >>> dems = usual.draw(5000, seed=0)
    >>> cool = dems[:, usual.logt[dems.argmax(axis=0)] < 6.5]
    >>> Prior(usual.logt, cool, name="no flares").dems.shape[0]
    69
    """

    def __init__(self, logt: ArrayLike, dems: ArrayLike, *, ripple: float = 0.3, name: str = "user") -> None:
        grid, values = checked_grid(logt), np.array(dems, dtype=float)
        if values.ndim != 2 or len(values) != len(grid) or not values.size:
            raise ValueError(
                f"dems has shape {values.shape}, and must be ({len(grid)}, count). Transpose it if need be."
            )
        if not (np.isfinite(values).all() and values.min() >= 0 and values.max(axis=0).all()):
            raise ValueError("Every DEM of a prior must be finite, not negative, and not all zero. Remove the others.")
        if not 0 < ripple <= 3:
            raise ValueError(f"ripple must be above 0 and at most 3, not {ripple}.")
        rng = np.random.default_rng(0)
        if values.shape[1] < GROUPS * _GROUP_SIZE:
            values = np.tile(values, -(-GROUPS * _GROUP_SIZE // values.shape[1]))
            values *= np.exp(ripple * smooth_noise(rng, grid, _RIPPLE_LENGTH, values.shape[1]))
        values = values[:, rng.permutation(values.shape[1])]
        members = _grouped(grid, values)
        kept = values[:, np.concatenate([group[:_GROUP_SIZE] for group in members])]
        peaks = kept.max(axis=0)
        shapes = np.maximum((255 * (kept / peaks) ** (1 / _ROOT)).round(), _LEAST_BYTE).astype(np.uint8)
        self._keep(grid, shapes, np.log10(peaks).astype(np.float32), np.array([len(group) for group in members]), name)

    def _keep(self, logt: np.ndarray, shapes: np.ndarray, log_peaks: np.ndarray, counts: np.ndarray, name: str) -> None:
        #: The nodes, log10 of the temperature in K.
        self.logt: np.ndarray = logt
        #: The name and checksum that results record.
        self.label: str = (
            f"{name} ({hashlib.sha256(logt.tobytes() + shapes.tobytes() + log_peaks.tobytes()).hexdigest()[:8]})"
        )
        self._shapes, self._log_peaks, self._counts, self._name = shapes, log_peaks, counts, str(name)

    @classmethod
    @functools.cache
    def default(cls) -> "Prior":
        """The built-in prior: coronal holes to flares, with their transition region. See :doc:`/methods`."""
        with as_file(files("sunpy_dem.data").joinpath("prior.npz")) as path:
            return cls.read(path)

    @classmethod
    def read(cls, path: str | PathLike) -> "Prior":
        """Read a file made by `write`, or an ``.npz`` file of your own with the arrays ``logt`` and ``dems``."""
        source = Path(path).expanduser()
        if not source.is_file():
            raise FileNotFoundError(f"There is no prior file {source}. Check the path.")
        try:
            with np.load(source) as file:
                arrays = dict(file)
            version = arrays["format_version"] if "dems" not in arrays else 0
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{source} is not a prior. Write it with Prior.write, or np.savez(logt=, dems=)."
            ) from error
        if not version:
            return cls(arrays.get("logt", ()), arrays["dems"], name=source.name)
        if version > _FILE_VERSION:
            raise ValueError(f"{source} has the newer format version {version}. Upgrade sunpy_dem.")
        prior = cls.__new__(cls)
        shapes = np.cumsum(arrays["steps"], axis=0, dtype=np.uint8)
        prior._keep(arrays["logt"], shapes, arrays["log_peaks"], arrays["counts"], str(arrays["name"]))
        return prior

    def write(self, path: str | PathLike, *, overwrite: bool = False) -> None:
        """Write an ``.npz`` file for `read`, or for the command line's ``--prior``."""
        steps = np.diff(self._shapes, axis=0, prepend=np.uint8(0))  # They compress better than the values.
        with Path(path).expanduser().open("wb" if overwrite else "xb") as file:
            np.savez_compressed(
                file, format_version=_FILE_VERSION, logt=self.logt, steps=steps, log_peaks=self._log_peaks,
                counts=self._counts, name=self._name,
            )  # fmt: skip

    @property
    def dems(self) -> np.ndarray:
        """The DEMs that were kept, as (node, count), in cm-5 per unit log10 T."""
        return ((np.arange(256) / 255) ** _ROOT)[self._shapes] * 10 ** self._log_peaks.astype(float)

    @property
    def weights(self) -> np.ndarray:
        """The probability of each of `dems`."""
        sizes = np.minimum(self._counts, _GROUP_SIZE)
        return np.repeat(self._counts / sizes / self._counts.sum(), sizes)

    def draw(self, count: int, seed: int | None = None) -> np.ndarray:
        """Random DEMs, as (node, ``count``)."""
        return self.dems[:, np.random.default_rng(seed).choice(len(self._log_peaks), count, p=self.weights)]

    def __repr__(self) -> str:
        return f"<Prior: {self.label}>"


def groups_of(prior: Prior) -> list[slice]:
    """Where each group is in ``prior.dems``."""
    ends = np.cumsum(np.minimum(prior._counts, _GROUP_SIZE))
    return list(map(slice, [0, *ends[:-1]], ends))


def as_prior(prior: Prior | str | PathLike | None) -> Prior:
    if prior is None or (isinstance(prior, str) and prior == Prior.default().label):
        return Prior.default()
    if isinstance(prior, str | PathLike):
        return Prior.read(prior)
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a sunpy_dem.Prior or a path, not {type(prior).__name__}.")
    return prior


def smooth_noise(rng: np.random.Generator, logt: np.ndarray, length: float, count: int) -> np.ndarray:
    """Draws of unit variance from a Gaussian process that changes over ``length`` in log T, as (node, count)."""
    knots = np.arange(logt[0] - 2 * length, logt[-1] + 2 * length, length / 2)
    bumps = np.exp(-(((logt[:, None] - knots) / length) ** 2))
    return bumps / np.linalg.norm(bumps, axis=1, keepdims=True) @ rng.normal(size=(len(knots), count))


def _grouped(logt: np.ndarray, dems: np.ndarray) -> list[np.ndarray]:
    """k-means on the log of the EM in overlapping bands. No response takes part, so the groups serve any."""
    from scipy.cluster.vq import vq

    centres = np.arange(max(logt[0], min(5.3, logt[-1] - 1)), min(logt[-1], max(7.5, logt[0] + 1)), 1.5 * _BAND_WIDTH)
    bands = np.exp(-0.5 * ((logt - centres[:, None]) / _BAND_WIDTH) ** 2) * trapezoid_weights(logt) @ dems
    total = bands.sum(axis=0) + 1e-9 * dems.max(axis=0)
    points = np.vstack([np.log(bands / total + _BAND_FLOOR), _EM_WEIGHT * np.log(total)]).T
    some, means = points[:50_000], points[:GROUPS]
    for _ in range(30):
        labels = vq(some, means)[0]
        # A group needs many more members than there are channels, for its covariance.
        large = np.flatnonzero(np.bincount(labels) * len(points) / len(some) >= _GROUP_SIZE / 4)
        means = np.array([some[labels == group].mean(axis=0) for group in large])
    labels = vq(points, means)[0]
    return [members for group in range(len(means)) if len(members := np.flatnonzero(labels == group)) > 1]
