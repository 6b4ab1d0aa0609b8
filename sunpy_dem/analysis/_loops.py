"""Intensities along a coronal loop, with and without its background (the paper's section 3.1)."""

from functools import cached_property

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from ndcube import NDCube
from scipy.interpolate import CubicSpline

from .._types import Image, Record
from ..adapters._alignment import Placement
from ..containers._grid import Grid, grid_of, linear_axis
from ..containers._maps import as_map
from ..containers._result import DEMResult, solution_of
from ..containers._stack import IntensityStack, traits_of, with_arrays
from ._regions import check_is_stack

HYDROGEN_PER_ELECTRON = 0.83  # In fully ionised plasma of coronal abundances.


class Loop:
    """
    A loop traced through a stack. Pass its `centre`, `left`, `right` or `subtracted` to `~sunpy_dem.invert`.

    The result's ``dem`` is then an NDCube of (log T, distance), and its ``emwmt`` the temperature along the loop.

    Parameters
    ----------
    stack : `~sunpy_dem.IntensityStack`
    points : `~astropy.coordinates.SkyCoord`
        Two or more positions along the loop, in order. A spline goes through them.
    offset : `~astropy.units.Quantity`
        How far to either side the background is taken. It should clear the loop and little more.
    width : `~astropy.units.Quantity`, optional
        Average each trace over this width, to lower the noise. The default is one pixel.
    step : `~astropy.units.Quantity`, optional
        Between samples along the loop. The default is one pixel.
    """

    def __init__(
        self,
        stack: IntensityStack,
        points: SkyCoord,
        *,
        offset: u.Quantity = 5 * u.arcsec,
        width: u.Quantity | None = None,
        step: u.Quantity | None = None,
    ) -> None:
        check_is_stack(stack)
        grid = grid_of(stack)
        pixels = np.reshape(
            grid.pixels_of(SkyCoord(list(points)) if isinstance(points, list | tuple) else points), (2, -1)
        )
        self._stack, self._pixel = stack, float(np.sqrt(np.prod(grid.pixel_size)))
        self._offset = _arcsec(offset, "offset")
        self._width = self._pixel if width is None else _arcsec(width, "width")
        self._step = self._pixel if step is None else _arcsec(step, "step")
        if self._offset < max(self._width, self._pixel):
            raise ValueError(
                f"The offset, {self._offset:g} arcsec, is less than the width of a trace or a pixel, so the "
                "background would hold the loop itself. Use a larger offset."
            )
        if ((pixels < -0.5) | (pixels > np.array(grid.shape[::-1])[:, None] - 0.5)).any():
            raise ValueError("Some of the loop's points are outside the field of view. Check their coordinates.")
        distance, self._path, self._leftward = _trace(grid.matrix @ pixels, self._step)
        #: The distance of each sample from the first point, in the plane of the sky.
        self.distance: u.Quantity = distance * u.arcsec
        #: How far the background traces are to either side.
        self.offset: u.Quantity = self._offset * u.arcsec

    @cached_property
    def centre(self) -> IntensityStack:
        """The intensities on the loop, background included."""
        return self._profile(0, "centre")

    @cached_property
    def left(self) -> IntensityStack:
        """The intensities ``offset`` to the left, looking along the loop from its first point."""
        return self._profile(self._offset, "left")

    @cached_property
    def right(self) -> IntensityStack:
        """The intensities ``offset`` to the right."""
        return self._profile(-self._offset, "right")

    @cached_property
    def subtracted(self) -> IntensityStack:
        """
        The loop's own emission: `centre` less the mean of `left` and `right`.

        The errors have the noise of all three. They do not include any curvature of the background across the loop.
        """
        centre, left, right = self.centre, self.left, self.right
        noise = np.sqrt(centre.noise**2 + (left.noise**2 + right.noise**2) / 4)
        intensity = centre.intensity - (left.intensity + right.intensity) / 2
        traits = traits_of(centre).averaged(
            np.inf, traits_of(centre).oversampling
        )  # Its noise is not that of its own counts.
        return with_arrays(
            centre,
            {"intensity": intensity, "noise": noise},
            traits=traits,
            loop=centre.meta["loop"] | {"trace": "subtracted"},
        )

    def coordinates(self, offset: u.Quantity = 0 * u.arcsec) -> SkyCoord:
        """The samples on the sky, or those of a trace ``offset`` to the left."""
        return grid_of(self._stack).wcs.pixel_to_world(*self._pixels(np.array([offset.to_value(u.arcsec)]))[:, 0])

    def straightened(self) -> dict[str, NDCube]:
        """Each channel around the loop, with axes (offset to the left, distance along)."""
        spacing = min(self._pixel, self._offset / 5)
        count = int(np.ceil(2.5 * self._offset / spacing))
        across = spacing * np.arange(-count, count + 1)
        values = self._sample(across)[0]
        axes = self._axis() | linear_axis(2, "OFFSET", across[0], spacing, "arcsec")
        wcs = Grid(values.shape[1:], axes).wcs
        stack = self._stack
        return {
            name: NDCube(image, wcs, unit=unit)
            for name, image, unit in zip(stack.channels, values, stack.units, strict=True)
        }

    def _axis(self) -> Record:
        return linear_axis(1, "DISTANCE", 0, self._step, "arcsec")

    def _pixels(self, across: np.ndarray) -> np.ndarray:
        """x and y, as (2, across, along)."""
        sky = self._path[:, None] + across[:, None] * self._leftward[:, None]
        return np.tensordot(np.linalg.inv(grid_of(self._stack).matrix), sky, 1)

    def _sample(self, across: np.ndarray) -> np.ndarray:
        """Intensity and noise, as (2, channel, across, along)."""
        placement = Placement(np.pad(self._pixels(across), [(0, 0), (0, 1), (0, 1)], mode="edge"))
        stack = self._stack
        both = np.empty((2, len(stack.channels), len(across), len(self.distance)))
        for index in range(len(stack.channels)):
            placement.apply(stack.intensity[index], stack.noise[index], (both[0, index], both[1, index]), threads=1)
        return both

    def _profile(self, offset: float, trace: str) -> IntensityStack:
        count = max(1, round(self._width / self._pixel))
        values, noise = self._sample(offset + self._width * ((np.arange(count) + 0.5) / count - 0.5))
        traits = traits_of(self._stack)
        independent = np.maximum(1, count / np.sqrt(traits.oversampling))
        cards = self._axis() | {key: value for key, value in grid_of(self._stack).cards.items() if key == "DATE-OBS"}
        record = {"trace": trace, "offset_arcsec": self._offset, "width_arcsec": self._width}
        arrays = {"intensity": values.mean(axis=1), "noise": np.sqrt((noise**2).mean(axis=1) / independent[:, None])}
        shared = np.maximum(1, np.sqrt(traits.oversampling) * self._pixel / self._step)
        return with_arrays(
            self._stack, arrays, Grid(self.distance.shape, cards), traits.averaged(independent, shared), loop=record
        )


def _arcsec(angle: u.Quantity, name: str) -> float:
    if not isinstance(angle, u.Quantity) or not angle.unit.is_equivalent(u.arcsec) or not angle.value > 0:
        raise ValueError(f"{name} must be a positive angle, such as 5 * u.arcsec, not {angle!r}.")
    return float(angle.to_value(u.arcsec))


def _trace(points: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distances, positions and unit normals at even steps along a spline through ``points`` (2, n)."""
    chords = np.hypot(*np.diff(points))
    if not chords.size or chords.min() < 1e-6:
        raise ValueError("A loop needs two or more points, each different from the one before.")
    spline = CubicSpline(np.append(0, np.cumsum(chords)), points, axis=1)
    fine = np.linspace(0, chords.sum(), 200 * len(chords) + 1)
    length = np.append(0, np.cumsum(np.hypot(*np.diff(spline(fine)))))
    distance = np.arange(0, length[-1] + 1e-3 * step, step)
    at = np.interp(distance, length, fine)
    along_x, along_y = spline(at, 1) / np.hypot(*spline(at, 1))
    return distance, spline(at), np.array([-along_y, along_x])


def electron_density(result: DEMResult, width: u.Quantity, *, filling_factor: float = 1.0) -> Image:
    r"""
    The electron density, :math:`n_e = \sqrt{\mathrm{EM} / (0.83 f w)}`, for a depth along the line of sight.

    Parameters
    ----------
    result : `~sunpy_dem.DEMResult`
        Usually of `Loop.subtracted`: with its background, a loop's density is too high.
    width : `~astropy.units.Quantity`
        The depth :math:`w`, which for a round loop is its width. An angle is taken as seen from 1 au.
    filling_factor : float
        The share :math:`f` of that depth that emits.

    Returns
    -------
    `~astropy.units.Quantity` or Map
        In cm-3.

    See Also
    --------
    pressure, Loop

    Examples
    --------
    >>> round(float(np.log10(sunpy_dem.analysis.electron_density(pixel, 50 * u.Mm).value)))
    9
    """
    squared = solution_of(result).total_em / (HYDROGEN_PER_ELECTRON * depth_in_cm(width, filling_factor))
    return as_map(np.sqrt(squared), grid_of(result), u.cm**-3, "Electron density")


def depth_in_cm(depth: u.Quantity, filling_factor: float) -> float | np.ndarray:
    """The length along the line of sight that emits."""
    usable = isinstance(depth, u.Quantity) and depth.unit.is_equivalent((u.cm, u.rad)) and (depth.value > 0).all()
    if not usable or not 0 < filling_factor <= 1:
        raise ValueError("The depth or width must be a positive length or angle, and filling_factor between 0 and 1.")
    return filling_factor * (depth.to_value(u.rad) * u.au if depth.unit.is_equivalent(u.rad) else depth).to_value(u.cm)
