"""The checking wrapper around the methods: arrays in, tiles through the kernels, arrays out."""

import copy
import inspect
import secrets
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from operator import call
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ._flags import Flag
from ._forward import POOR_FIT_PROBABILITY, Model, build_model, chi2_levels, forward_with_outside
from ._images import checked_data, checked_limits, images_at, read_limits, view_tile
from ._limits import fit_above_limits
from ._resample import resampled_deviation
from ._summary import CHI2, EMWMT, TOTAL_EM, Report, summarise, write_errors
from ._tile import empty_aligned, make_tile, stream_spans, tile_spans
from .engine._compile import sized
from .engine._memory import page_claims, require_memory
from .engine._threads import for_each, thread_count, whole_number
from .methods._method import Method
from .methods._smooth import Smooth
from .methods.exact._exact import Exact
from .methods.fir._fir import Fir
from .methods.posterior._posterior import Posterior

METHODS: dict[str, Callable[..., Method]] = {"exact": Exact, "fir": Fir, "smooth": Smooth, "posterior": Posterior}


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
    #: The one-sigma error of `dem`, from the posterior or over the samples. Otherwise `None`.
    dem_error: np.ndarray | None = None
    #: The same for `total_em`.
    total_em_error: np.ndarray | None = None
    #: The same for `emwmt`, in K.
    emwmt_error: np.ndarray | None = None
    #: Further nodes below and above `logt`, at which ``method="posterior"`` also finds plasma.
    logt_outside: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: The DEM at those nodes, or `None`. It counts in `chi2`, and not in `total_em` or `emwmt`.
    dem_outside: np.ndarray | None = None
    #: For each channel, the share of its weight that a robust posterior left it, or `None`.
    trust: np.ndarray | None = None


class _Output(NamedTuple):
    maps: np.ndarray
    flags: np.ndarray
    #: The nodes, and then those outside the grid.
    cube: np.ndarray
    #: The errors of the nodes, and then of ``maps``.
    spread: np.ndarray
    trust: np.ndarray


class Solver:
    """A checked problem, ready for any number of pixels. It can be shared by threads, and pickled."""

    #: If set, a solution's ``dem`` holds coefficients, and the DEM is ``total_em * max(0, basis @ coefficients)``.
    basis: np.ndarray | None = None

    def __init__(
        self,
        model: Model,
        method: str,
        *,
        settings: Mapping[str, object] | None = None,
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
        self.method = METHODS[method](model, **(settings or {}))
        if samples and self.method.has_errors:
            raise ValueError(
                f"Method {method!r} gives errors of its own, which hold more than noise. Leave out samples."
            )
        self._limits = chi2_levels(POOR_FIT_PROBABILITY, channels)
        self._forward = model.forward * model.norms[:, None]
        if len(self.method.outside):
            self._forward = forward_with_outside(model.response, model.response_logt, model.logt, self.method.outside)
        #: Everything that decides the result, for the record.
        self.record = {
            "method": method,
            "settings": self.method.settings,
            "min_channels": self.min_channels,
            "samples": self.samples,
            "seed": self.seed if samples else None,
            **self.method.record,
        }

    def without_samples(self) -> "Solver":
        plain = copy.copy(self)
        plain.samples = 0
        return plain

    def for_coefficients(self) -> "Solver":
        """One that has a `basis`, if the method has one that is small enough to be worth it."""
        solver, basis = copy.copy(self), self.method.basis
        if basis is not None and not self.samples and 2 * basis.shape[1] <= len(basis):
            solver.basis = basis
        return solver

    @property
    def _has_errors(self) -> bool:
        return bool(self.samples) or self.method.has_errors

    @property
    def _streams(self) -> bool:
        return isinstance(self.method, Exact) and self.basis is None

    def _rows(self, cube: bool) -> tuple[int, int, int]:
        """Of an output's ``cube``, ``spread`` and ``trust``."""
        return (
            cube * (self._forward if self.basis is None else self.basis).shape[1],
            self._has_errors * (cube * len(self.model.logt) + 3),
            cube * self.method.has_trust * len(self.model.norms),
        )

    def result_size(self, pixels: int, cube: bool) -> int:
        """The bytes that a solution takes."""
        return 8 * pixels * (sum(self._rows(cube)) + 4)

    def _empty(self, pixels: int, cube: bool) -> _Output:
        return _Output(
            np.empty((3, pixels)),
            np.empty(pixels, np.uint16),
            *(empty_aligned(rows, pixels) for rows in self._rows(cube)),
        )

    def __call__(
        self,
        intensity: ArrayLike,
        error: ArrayLike,
        *,
        cube: bool = True,
        threads: int | None = None,
        progress: Callable[[int], object] | None = None,
        first_pixel: int = 0,
        limits: ArrayLike | None = None,
        remedy: str = "Pass cube=False, or solve a part at a time.",
    ) -> Solution:
        """Invert every pixel. ``first_pixel`` places a part of an image in its noise stream."""
        values, errors, shape = checked_data(intensity, error, len(self.model.norms))
        pixels, least = values.shape[1], checked_limits(limits, (len(values), *shape))
        require_memory(self.result_size(pixels, cube), f"The result for {pixels:,} pixels", remedy)
        whole = self._empty(pixels, cube)
        interrupted = threading.Event()

        def work(span: slice) -> None:
            data, noise = view_tile(values, span), view_tile(errors, span)
            size, floors = span.stop - span.start, read_limits(least, span, data)
            if size == data.shape[1]:
                self._invert_tile(data, noise, floors, whole, span.start)
            else:  # The last block would run past the end of the arrays.
                padded = self._empty(data.shape[1], cube)
                self._invert_tile(data, noise, floors, padded, 0)
                for array, part in zip(whole, padded, strict=True):
                    array[..., span] = part[..., :size]
            if self.samples:
                deviation = self._resample(data, noise, floors, first_pixel + span.start, len(whole.cube), interrupted)
                whole.spread[:, span] = np.where(np.isnan(whole.maps[CHI2, span]), np.nan, deviation[:, :size])
            if progress is not None:
                progress(size)

        if self._streams and least is None and not self.samples:
            parts = stream_spans(self.model, pixels, thread_count(threads))
        else:
            parts = tile_spans(self.model, pixels, thread_count(threads), 1 + 9 * self.method.has_errors)
        claims = page_claims([whole.cube, whole.spread, whole.maps])
        try:
            for_each(call, claims + [partial(work, span) for span in parts], threads)
        finally:
            interrupted.set()
        return self._solution(_Output(*(array.reshape((*array.shape[:-1], *shape)) for array in whole)))

    def _solution(self, output: _Output) -> Solution:
        maps, flags, cube, spread, trust = output
        nodes = len(self.model.logt) if len(cube) else 0
        return Solution(
            logt=self.model.logt.copy(),
            dem=cube[:nodes] if nodes else None,
            chi2=maps[CHI2, ...],
            flags=flags,
            total_em=maps[TOTAL_EM, ...],
            emwmt=maps[EMWMT, ...],
            dem_error=spread[:nodes] if nodes and len(spread) else None,
            total_em_error=spread[nodes + TOTAL_EM, ...] if len(spread) else None,
            emwmt_error=spread[nodes + EMWMT, ...] if len(spread) else None,
            logt_outside=self.method.outside.copy(),
            dem_outside=cube[nodes:] if len(cube) > nodes else None,
            trust=trust if len(trust) else None,
        )

    def _invert_tile(
        self, intensity: np.ndarray, error: np.ndarray, limits: np.ndarray | None, out: _Output, offset: int
    ) -> None:
        images, cube = images_at(intensity, error), out.cube if self.basis is None else out.cube[:0]
        report = Report(
            self._forward, self.model.logt, self._limits, self.min_channels, out.maps, out.flags, cube, offset
        )
        if limits is None and self._streams:
            cast(Exact, self.method).stream(images, report)
            return
        if limits is None or self.method.takes_limits:
            tile = make_tile(self.model, intensity, error, limits)
            fit = self.method(tile, len(out.cube) > 0)
        else:
            tile, fit = fit_above_limits(self.method, self.model, intensity, error, limits)
        summarise(sized(len(intensity)), fit, tile.scale, images, report)
        if self.basis is not None:
            pixels = slice(offset, offset + tile.size)
            total = out.maps[TOTAL_EM, pixels]
            factor = np.divide(tile.scale, total, out=np.zeros(tile.size), where=total > 0)
            out.cube[:, pixels] = fit.coefficients.swapaxes(0, 1).reshape(-1, tile.size) * factor
        if limits is not None:
            out.flags[offset : offset + tile.size] |= limits.any(axis=0) * np.uint16(Flag.LOWER_LIMIT)
        if len(out.trust):
            out.trust[:, offset : offset + tile.size] = np.moveaxis(fit.trust, 1, 0).reshape(len(out.trust), -1)
        if len(fit.errors):
            write_errors(fit.errors, tile.scale, out.maps, out.spread, offset)

    def _resample(
        self,
        intensity: np.ndarray,
        error: np.ndarray,
        limits: np.ndarray | None,
        first_pixel: int,
        nodes: int,
        interrupted: threading.Event,
    ) -> np.ndarray:
        """The scatter of the DEM at ``nodes`` nodes, and then of the maps."""
        rows = np.empty((nodes + 3, intensity.shape[1]))
        out = _Output(rows[nodes:], np.empty(intensity.shape[1], np.uint16), rows[:nodes], rows[:0], rows[:0])

        def invert(noisy: np.ndarray) -> np.ndarray:
            if interrupted.is_set():
                raise KeyboardInterrupt
            self._invert_tile(noisy, error, limits, out, 0)
            return rows

        intensity, error = np.ascontiguousarray(intensity, float), np.ascontiguousarray(error, float)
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
    settings: Mapping[str, object] | None = None,
    min_channels: int | None = None,
    lower_limits: ArrayLike | None = None,
) -> Solution:
    r"""
    Find the DEM of every pixel, for any instrument.

    The DEM is linear in :math:`\log_{10} T` between its nodes, and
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
    method : {"exact", "posterior", "smooth", "fir"}
        See :doc:`/methods`. ``error`` is taken as the whole error: none is added for the response.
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
    lower_limits : array-like, optional
        Of the shape of ``intensity``. Where that is NaN and this is positive, the intensity is at least this.

    Returns
    -------
    Solution

    References
    ----------
    Plowman, Kankelborg & Martens 2013, ApJ 771, 2.

    See Also
    --------
    sunpy_dem.invert

    Examples
    --------
    >>> sunpy_dem.core.solve(stack.intensity, stack.error, stack.response.values, stack.response.logt).dem.shape
    (41, 160, 220)
    """
    model = build_model(response, response_logt, logt)
    solver = Solver(model, method, settings=settings, samples=samples, seed=seed, min_channels=min_channels)
    return solver(intensity, error, cube=cube, threads=threads, limits=lower_limits)
