"""Where the pixels of one grid fall on another, and whether they need resampling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from sunpy.coordinates import HeliographicStonyhurst
from sunpy.sun.models import differential_rotation

from .._exceptions import warn
from ..containers._grid import Grid
from ._resample import resample

_ALIGNED = 0.05  # Pixels. Pointing is not known better than this.
_SAME_SIZE = 1.02
_SAME_ANGLE, _SAME_DISTANCE = 0.1, 0.002  # Degrees, and a share: up to two arcsec on the disk.
_WARNING_SPREAD, _ERROR_SPREAD = 60, 3600  # Seconds. In a minute the Sun turns by a quarter of an AIA pixel.


def checked_align(align: object) -> str:
    choice = {True: "auto", False: "refuse", "wcs": "auto"}.get(align, align)
    if choice not in ("auto", "refuse", "index"):
        raise ValueError(f"align must be 'auto', 'refuse' or 'index', not {align!r}.")
    return str(choice)


def check_times(grids: Sequence[Grid], names: Sequence[str], remedy: str) -> None:
    """The channels of one set must show the Sun at one time."""
    dated = sorted((grid.date.unix, name) for grid, name in zip(grids, names, strict=True) if grid.date is not None)
    spread = dated[-1][0] - dated[0][0] if dated else 0
    if spread > _WARNING_SPREAD:
        message = f"The times are far apart: {dated[0][1]} is {spread / 60:.1f} minutes before {dated[-1][1]}. {remedy}"
        if spread > _ERROR_SPREAD:
            raise ValueError(message)
        warn(message)


@dataclass
class Placement:
    """How to bring one channel on to a target grid."""

    #: The source's x and y at every ``spacing``-th target pixel, or `None` to use the data as they are.
    mesh: np.ndarray | None
    spacing: int = 1
    #: A target pixel's width and height in source pixels.
    extent: tuple[float, float] = (1.0, 1.0)
    record: str = "already aligned"

    @property
    def box(self) -> tuple[float, float]:
        width, height = (size if size > _SAME_SIZE else 1.0 for size in self.extent)
        return width, height

    def oversampling(self, before: float) -> float:
        """How many target pixels share one measurement."""
        shared = before / math.prod(self.extent)
        return shared if shared > _SAME_SIZE**2 else 1.0

    def independent(self, oversampling: float) -> float:
        """How many measurements one target pixel is the mean of."""
        return 1.0 if self.mesh is None else max(1.0, math.prod(self.box) / oversampling)

    def apply(
        self,
        intensity: np.ndarray,
        noise: np.ndarray,
        out: tuple[np.ndarray, np.ndarray],
        oversampling: float = 1.0,
        threads: int | None = None,
    ) -> None:
        if self.mesh is None:
            out[0][...], out[1][...] = intensity, noise
        else:
            resample(intensity, noise, self.mesh, self.spacing, self.box, self.independent(oversampling), out, threads)

    def apply_exactly(
        self,
        intensity: np.ndarray,
        noise: np.ndarray,
        out: tuple[np.ndarray, np.ndarray],
        oversampling: float,
        threads: int | None,
    ) -> float:
        """`apply`, with the noise that each interpolated pixel really has. Returns the new oversampling."""
        self.apply(intensity, noise, out, oversampling, threads)
        if self.mesh is None or oversampling > 1 or self.box != (1, 1) or not np.isfinite(out[1]).any():
            return self.oversampling(oversampling)
        before = np.nanmean(out[1] ** 2)
        resample(intensity, noise, self.mesh, self.spacing, self.box, 1, out, threads, propagate=True)
        return self.oversampling(oversampling) * float(before / np.nanmean(out[1] ** 2))

    def limits(self, intensity: np.ndarray, limits: np.ndarray, placed: np.ndarray, threads: int | None) -> np.ndarray:
        """Lower limits for the ``placed`` pixels that are missing only because they touch saturated ones."""
        if self.mesh is None:
            return limits
        if not limits.any():
            return np.zeros(placed.shape, limits.dtype)
        least, spare = np.empty((2, *placed.shape), limits.dtype.type)
        self.apply(np.where(limits > 0, limits, intensity), np.zeros(limits.shape), (least, spare), threads=threads)
        return np.where(np.isnan(placed) & (least > 0), least, 0)


def place(source: Grid, target: Grid, name: str, align: str = "auto", *, rotate: bool = False) -> Placement:
    """Compare two grids by their WCS. With ``rotate``, follow the solar surface from one time to the other."""
    if align == "index":
        if source.shape != target.shape:
            raise ValueError(f"align='index' needs equal shapes, but {name} is {source.shape}, not {target.shape}.")
        return Placement(None, record="taken by index")

    elsewhere = _seen_from_elsewhere(source, target)
    spacing = math.ceil(max(target.shape) / 256) if rotate or elsewhere else min(64, math.ceil(min(target.shape) / 4))
    y, x = np.meshgrid(*(np.arange(0.0, size + spacing, spacing) for size in target.shape), indexing="ij")
    # Channels share one sky: the observers are at most 0.3 arcsec of parallax apart.
    mesh = np.array(source.wcs.world_to_pixel_values(*target.wcs.pixel_to_world_values(x, y)))
    if elsewhere:  # Only what is on the surface has a place in both views.
        warn(
            f"The grid is seen from elsewhere than {name}. Its emission is taken to lie on the solar surface, and "
            "what is above the limb or out of sight is left out. The lines of sight differ, and so may the DEM."
        )
        mesh[:] = np.nan
    if rotate or elsewhere:
        mesh = _follow_surface(source, target, x, y, mesh, name, rotate)

    finite = mesh[:, np.isfinite(mesh[0])]
    for along, size in zip(finite, source.shape[::-1], strict=True):
        if not along.size or along.max() < -0.5 or along.min() > size - 0.5:
            raise ValueError(f"The field of view of {name} does not overlap the others. Use images of one region.")
    shift = float(np.nanmax(np.hypot(mesh[0] - x, mesh[1] - y)))
    if source.shape == target.shape and shift < _ALIGNED and np.isfinite(mesh).all():
        return Placement(None)
    if align == "refuse":
        raise ValueError(
            f"The maps are not aligned: {name} has shape {source.shape} against {target.shape}, and is up to "
            f"{shift:.2f} pixels off. Pass align='auto' to resample it."
        )
    width, height = np.hypot(*np.linalg.solve(source.matrix, target.matrix).T)
    record = f"resampled by WCS{' with solar rotation' if rotate else ''}, moving up to {shift:.2f} pixels"
    return Placement(np.ascontiguousarray(mesh), spacing, (float(width), float(height)), record)


def _seen_from_elsewhere(source: Grid, target: Grid) -> bool:
    """Whether the observers are further apart than craft near the Earth are, allowing for the time between them."""
    if source.date is None or target.date is None:
        return False
    one, other = source.cards, target.cards
    days = abs((source.date - target.date).jd)
    lon = (one["HGLN_OBS"] - other["HGLN_OBS"] + 180) % 360 - 180
    angle = math.hypot(lon, one["HGLT_OBS"] - other["HGLT_OBS"])
    return (
        angle > _SAME_ANGLE + 0.15 * days or abs(one["DSUN_OBS"] / other["DSUN_OBS"] - 1) > _SAME_DISTANCE + 3e-4 * days
    )


def _follow_surface(
    source: Grid, target: Grid, x: np.ndarray, y: np.ndarray, on_sky: np.ndarray, name: str, rotate: bool
) -> np.ndarray:
    """Where the surface under target pixels was in the source. Points above the limb keep their place."""
    if source.date is None or target.date is None:
        raise ValueError(f"Solar rotation needs a date for {name} and for the target. Set DATE-OBS, or rotate=False.")
    sight = target.wcs.pixel_to_world(x, y)
    distance, radius = target.frame.observer.radius, target.frame.rsun
    on_disk = np.cos(sight.Tx) * np.cos(sight.Ty) > np.sqrt(1 - (radius / distance).to(u.one) ** 2)
    if not on_disk.any():
        return on_sky
    surface = sight[on_disk].transform_to(HeliographicStonyhurst(obstime=target.frame.obstime))
    elapsed = (source.frame.obstime - target.frame.obstime).sec - target.delay(x[on_disk])
    # EIS has no RSUN_REF. One radius for both keeps the points on one surface.
    frame = source.frame.replicate_without_data(rsun=radius)
    found = np.nan_to_num(on_sky[:, on_disk])
    for _ in range(3 if "SCANRATE" in source.cards else 1):  # A raster's time depends on the column.
        duration = (elapsed + source.delay(found[0].clip(0, source.shape[1] - 1))) * rotate * u.s
        turned = surface.lon + differential_rotation(duration, surface.lat, frame_time="synodic")
        moved = SkyCoord(turned, surface.lat, radius, frame=HeliographicStonyhurst(obstime=frame.obstime))
        seen = moved.transform_to(frame)
        found = np.array(source.wcs.world_to_pixel_values(seen.Tx.to_value(u.deg), seen.Ty.to_value(u.deg)))
    hidden = seen.distance**2 > frame.observer.radius**2 - radius**2
    mesh = on_sky.copy()
    mesh[:, on_disk] = np.where(hidden, np.nan, found)
    return mesh
