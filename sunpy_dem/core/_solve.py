"""The checking wrapper around the methods: arrays in, tiles through the kernels, arrays out."""

import inspect
import secrets
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._compile import sized
from ._exact import Exact
from ._fir import Fir
from ._forward import POOR_FIT_PROBABILITY, Model, build_model, chi2_levels
from ._memory import claim_pages, require_memory
from ._resample import resampled_deviation
from ._smooth import Smooth
from ._summary import CHI2, EMWMT, TOTAL_EM, summarise
from ._threads import for_each, thread_count, whole_number
from ._tile import checked_data, empty_aligned, make_tile, read_tile, tile_spans

#: A method is a class built from a model and its settings. Called on a tile, it gives the DEMs.
METHODS: dict[str, Any] = {"exact": Exact, "fir": Fir, "smooth": Smooth}


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The result of `solve`. Pixel axes have the shape of the input's."""

    #: The nodes, log10 of the temperature in K.
    logt: np.ndarray
    #: The DEM per unit log10 T, of shape (node, ...). `None` with ``cube=False``.
    dem: np.ndarray | None
    #: Chi-squared divided by the number of channels used in the pixel.
    chi2: np.ndarray
    #: Bits of `~sunpy_dem.Flag`.
    flags: np.ndarray
    #: The integral of the DEM.
    total_em: np.ndarray
    #: The emission-weighted median temperature in K. NaN where the DEM is zero.
    emwmt: np.ndarray
    #: The standard deviation of `dem` over the samples, or `None`.
    dem_error: np.ndarray | None = None
    #: The standard deviation of `total_em` over the samples, or `None`.
    total_em_error: np.ndarray | None = None
    #: The standard deviation of `emwmt` over the samples, in K, or `None`.
    emwmt_error: np.ndarray | None = None


class _Output(NamedTuple):
    maps: np.ndarray
    flags: np.ndarray
    cube: np.ndarray

    @classmethod
    def empty(cls, nodes: int, pixels: int) -> "_Output":
        return cls(np.empty((3, pixels)), np.empty(pixels, np.uint16), empty_aligned(nodes, pixels))


class Solver:
    """A checked problem, ready for any number of pixels. It can be shared by threads, and pickled."""

    def __init__(
        self,
        model: Model,
        method: str,
        *,
        settings: Mapping[str, Any] | None = None,
        samples: int = 0,
        seed: int | None = None,
        min_channels: int | None = None,
    ) -> None:
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(f"There is no method {method!r}. Choose one of {', '.join(map(repr, METHODS))}.")
        known = list(inspect.signature(METHODS[method]).parameters)[1:]
        if unknown := sorted(set(settings or ()) - set(known)):
            raise ValueError(f"Method {method!r} has no setting {unknown[0]!r}. Its settings are {known}.")
        channels = len(model.norms)
        self.model = model
        self.samples = whole_number(samples, "samples", 0)
        if samples == 1:
            raise ValueError("One sample has no scatter. Use samples=0 for no errors, or about 100.")
        self.seed = secrets.randbits(63) if seed is None else whole_number(seed, "seed", 0)
        self.min_channels = min(3, channels) if min_channels is None else whole_number(min_channels, "min_channels", 1)
        if self.min_channels > channels:
            raise ValueError(f"min_channels is {min_channels}, but there are only {channels} channels. Lower it.")
        self._method = METHODS[method](model, **(settings or {}))
        self._limits = chi2_levels(POOR_FIT_PROBABILITY, channels)
        self._forward = model.forward * model.norms[:, None]
        #: Everything that decides the result, for the record.
        self.record = {
            "method": method,
            "settings": self._method.settings,
            "min_channels": self.min_channels,
            "samples": self.samples,
            "seed": self.seed if samples else None,
        }

    def __call__(
        self,
        intensity: ArrayLike,
        error: ArrayLike,
        *,
        cube: bool = True,
        threads: int | None = None,
        progress: Callable[[int], object] | None = None,
        first_pixel: int = 0,
    ) -> Solution:
        """Invert every pixel. ``first_pixel`` places a part of an image in its noise stream."""
        values, errors, shape = checked_data(intensity, error, len(self.model.norms))
        pixels, nodes = values.shape[1], len(self.model.logt) if cube else 0
        require_memory(
            8 * pixels * (nodes + 4) * (2 if self.samples else 1),
            f"The result for {pixels:,} pixels",
            "Pass cube=False, or solve a part at a time.",
        )
        maps, flags, dem = whole = _Output.empty(nodes, pixels)
        claim_pages(dem, threads)
        claim_pages(maps, threads)
        spread = np.empty((nodes + 3, pixels if self.samples else 0))
        interrupted = threading.Event()

        def work(span: slice) -> None:
            data, noise = read_tile(values, span), read_tile(errors, span)
            size = span.stop - span.start
            if size == data.shape[1]:
                self._invert_tile(data, noise, whole, span.start)
            else:  # The last block would run past the end of the arrays.
                padded = _Output.empty(nodes, data.shape[1])
                self._invert_tile(data, noise, padded, 0)
                for array, part in zip(whole, padded, strict=True):
                    array[..., span] = part[..., :size]
            if self.samples:
                deviation = self._resample(data, noise, first_pixel + span.start, nodes, interrupted)
                spread[:, span] = np.where(np.isnan(maps[CHI2, span]), np.nan, deviation[:, :size])
            if progress is not None:
                progress(size)

        try:
            for_each(work, tile_spans(self.model, pixels, thread_count(threads)), threads)
        finally:
            interrupted.set()
        return Solution(
            logt=self.model.logt.copy(),
            dem=dem.reshape(nodes, *shape) if cube else None,
            chi2=maps[CHI2].reshape(shape),
            flags=flags.reshape(shape),
            total_em=maps[TOTAL_EM].reshape(shape),
            emwmt=maps[EMWMT].reshape(shape),
            dem_error=spread[:nodes].reshape(nodes, *shape) if self.samples and cube else None,
            total_em_error=spread[nodes + TOTAL_EM].reshape(shape) if self.samples else None,
            emwmt_error=spread[nodes + EMWMT].reshape(shape) if self.samples else None,
        )

    def _invert_tile(self, intensity: np.ndarray, error: np.ndarray, out: _Output, offset: int) -> None:
        tile = make_tile(self.model, intensity, error)
        coefficients, converged, basis = self._method(tile)
        summarise(
            sized(len(intensity)), coefficients, basis, tile.scale, intensity, error, self._forward, self.model.logt,
            self._limits, tile.used, converged, self.min_channels, *out, offset,
        )  # fmt: skip

    def _resample(
        self, intensity: np.ndarray, error: np.ndarray, first_pixel: int, nodes: int, interrupted: threading.Event
    ) -> np.ndarray:
        """The scatter of the DEM at ``nodes`` nodes, and then of the maps."""
        rows = np.empty((nodes + 3, intensity.shape[1]))
        out = _Output(rows[nodes:], np.empty(intensity.shape[1], np.uint16), rows[:nodes])

        def invert(noisy: np.ndarray) -> np.ndarray:
            if interrupted.is_set():
                raise KeyboardInterrupt
            self._invert_tile(noisy, error, out, 0)
            return rows

        return resampled_deviation(invert, intensity, error, first_pixel, self.samples, self.seed)


def solve(
    intensity: ArrayLike,
    error: ArrayLike,
    response: ArrayLike,
    response_logt: ArrayLike,
    logt: ArrayLike | None = None,
    method: str = "exact",
    threads: int | None = None,
    *,
    cube: bool = True,
    samples: int = 0,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    min_channels: int | None = None,
) -> Solution:
    r"""
    Find the DEM of every pixel, for any instrument.

    The DEM is linear in :math:`\log_{10} T` between its nodes and zero outside them, and
    :math:`I_n = \int R_n(T)\,\mathrm{DEM}(T)\,d\log_{10} T`.

    Parameters
    ----------
    intensity, error : array-like
        Shape (channel, ...), with one-sigma errors. A channel that is masked, whose intensity is not
        finite, or whose error is not finite and positive, is left out of that pixel alone. Negative
        intensities are valid. At most 256 channels.
    response : array-like
        Shape (channel, ``len(response_logt)``): the intensity per unit emission measure.
    response_logt : array-like
        Increasing log10 of the temperature in K.
    logt : array-like, optional
        Up to 1001 increasing nodes. The default is 5.5 to 7.5 in steps of 0.05, as far as the response reaches.
    method : {"exact", "smooth", "fir"}
        See :doc:`/methods`.
    threads : int, optional
        The default is every core. The result does not depend on it.
    cube : bool
        Whether to keep the DEM itself, or only its summaries.
    samples : int
        Invert this many copies of the data with fresh noise, and report the scatter.
    seed : int, optional
        Makes that noise repeatable.
    settings : dict, optional
        The method's own parameters, listed in :doc:`/methods`.
    min_channels : int, optional
        A pixel with fewer usable channels holds NaN. The default is 3, or all if there are fewer.

    Returns
    -------
    Solution

    References
    ----------
    Plowman, Kankelborg & Martens 2013, ApJ 771, 2.
    """
    model = build_model(response, response_logt, logt)
    solver = Solver(model, method, settings=settings, samples=samples, seed=seed, min_channels=min_channels)
    return solver(intensity, error, cube=cube, threads=threads)
