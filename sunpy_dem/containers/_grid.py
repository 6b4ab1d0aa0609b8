"""Where a stack's or a result's pixels are, and the WCS of maps and cubes on them."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Self

import astropy.units as u
import numpy as np
import sunpy.coordinates
from astropy.coordinates import SkyCoord
from astropy.time import Time
from astropy.wcs import WCS
from astropy.wcs.wcsapi.fitswcs import custom_ctype_to_ucd_mapping
from sunpy.coordinates import HeliographicStonyhurst, Helioprojective
from sunpy.map import GenericMap
from sunpy.sun.constants import radius
from sunpy.util import MetaDict

from .._exceptions import warn
from .._types import Record
from ._html import Summarised

#: One entry for each pixel axis.
PixelIndex = tuple[slice | int, ...]

_OBSERVER_KEYS = ("DATE-OBS", "DATE-AVG", "HGLN_OBS", "HGLT_OBS", "DSUN_OBS")
_ARCSEC = u.deg.to(u.arcsec)


@cache
def _name_our_axes() -> None:
    """Tell astropy what they are, for good. Without that, plots of a cube have no temperature ticks."""
    others = ("DISTANCE", "OFFSET", "FRAME", "INDEX1", "INDEX2", "INDEX3")
    custom_ctype_to_ucd_mapping({"LOGT": "phys.temperature"} | {kind: f"custom:{kind.lower()}" for kind in others})


def linear_axis(number: int, kind: str, start: float, step: float, unit: str = "") -> Record:
    """The header keywords of a linear FITS axis."""
    cards = {"CTYPE": kind, "CUNIT": unit, "CRPIX": 1.0, "CRVAL": float(start), "CDELT": float(step)}
    return {f"{key}{number}": value for key, value in cards.items()}


def observer_cards(observer: HeliographicStonyhurst, date: Time | str) -> Record:
    """The header keywords for an observer, whose own time is the reference date of the coordinates."""
    return {
        "DATE-OBS": Time(date, precision=6).utc.isot,
        "DATE-AVG": Time(observer.obstime, precision=6).utc.isot,
        "HGLN_OBS": float(observer.lon.to_value(u.deg)),
        "HGLT_OBS": float(observer.lat.to_value(u.deg)),
        "DSUN_OBS": float(observer.radius.to_value(u.m)),
    }


@dataclass(frozen=True)
class Grid:
    """
    The shape of the pixel axes, and the FITS keywords of their WCS.

    The keywords are built from a WCS, never copied from an instrument's header: with those, sunpy would
    take a temperature map for an AIA image. A grid can also be a line of pixels, or a single one.
    """

    shape: tuple[int, ...]
    cards: Record = field(default_factory=dict)

    @classmethod
    def from_wcs(cls, wcs: WCS, shape: tuple[int, ...]) -> "Grid":
        """The grid of a two-dimensional helioprojective WCS."""
        if not isinstance(wcs, WCS) or [kind[:4] for kind in wcs.wcs.ctype] != ["HPLN", "HPLT"] or len(shape) != 2:
            raise ValueError("Images need a helioprojective FITS WCS with two axes, such as a Map's .wcs.")
        wcs = wcs.deepcopy()
        wcs.wcs.set()  # Converts to degrees.
        cards: Record = {}
        for i in range(2):
            cards |= linear_axis(i + 1, wcs.wcs.ctype[i], wcs.wcs.crval[i], wcs.wcs.get_cdelt()[i] * _ARCSEC, "arcsec")
            cards[f"CRVAL{i + 1}"] = float((wcs.wcs.crval[i] - 360 * round(wcs.wcs.crval[i] / 360)) * _ARCSEC)
            cards[f"CRPIX{i + 1}"] = float(wcs.wcs.crpix[i])
            cards |= {f"PC{i + 1}_{j + 1}": float(wcs.wcs.get_pc()[i, j]) for j in range(2)}
        frame = sunpy.coordinates.wcs_utils.solar_wcs_frame_mapping(wcs)
        cards["RSUN_REF"] = float(frame.rsun.to_value(u.m))
        if frame.obstime is None:
            return cls(tuple(shape), cards)
        observer = frame.observer
        if observer is None or isinstance(observer, str):
            warn("The header does not say where the observer was. The Earth's position is assumed.")
            observer = sunpy.coordinates.get_earth(frame.obstime)
        observer = observer.transform_to(sunpy.coordinates.HeliographicStonyhurst(obstime=frame.obstime))
        return cls(tuple(shape), cards | observer_cards(observer, wcs.wcs.dateobs or frame.obstime))

    @classmethod
    def from_map(cls, image: GenericMap) -> "Grid":
        if not any(key in image.meta for key in ("rsun_ref", "rsun_obs", "solar_r", "radius")):
            # Hinode's headers have none. sunpy assumes the same, but logs it again and again.
            image = type(image)(image.data, MetaDict({**image.meta, "rsun_ref": radius.to_value(u.m)}))
        return cls.from_wcs(image.wcs, image.data.shape)

    @property
    def is_sky(self) -> bool:
        return self.cards.get("CTYPE1", "").startswith("HPLN")

    @property
    def date(self) -> Time | None:
        return Time(self.cards["DATE-OBS"]) if "DATE-OBS" in self.cards else None

    @property
    def date_text(self) -> str:
        return self.cards.get("DATE-OBS", "")[:19].replace("T", " ")

    def seen_like(self, other: "Grid") -> "Grid":
        """The same pixels, with another grid's date and observer."""
        return Grid(self.shape, self.cards | {key: other.cards[key] for key in _OBSERVER_KEYS})

    def require_sky(self, action: str) -> None:
        if not self.is_sky:
            raise ValueError(f"{action} needs images with sky coordinates, and these data have none.")

    @cached_property
    def wcs(self) -> WCS:
        return self.wcs_with({})

    def wcs_with(self, axes: Record, *lengths: int) -> WCS:
        """This WCS with further axes, given their keywords and lengths."""
        _name_our_axes()
        unnamed = {f"CTYPE{number}": f"INDEX{number}" for number in range(1, len(self.shape) + 1)}
        cards = unnamed | self.cards | axes | {"WCSAXES": len(self.shape) + len(lengths)}
        for key, julian in (("DATE-OBS", "MJD-OBS"), ("DATE-AVG", "MJD-AVG")):
            if key in cards:
                cards[julian] = Time(cards[key]).mjd
        wcs = WCS(cards, fix=False)
        wcs.pixel_shape = (*self.shape[::-1], *lengths)
        wcs.wcs.set()
        return wcs

    def logt_axis(self, logt: np.ndarray) -> Record:
        """The keywords that make this grid's header that of a DEM cube."""
        step = round((logt[-1] - logt[0]) / (len(logt) - 1), 12)
        return linear_axis(len(self.shape) + 1, "LOGT", logt[0], step) | {f"CNAME{len(self.shape) + 1}": "log10 T [K]"}

    @cached_property
    def frame(self) -> Helioprojective:
        return sunpy.coordinates.wcs_utils.solar_wcs_frame_mapping(self.wcs)

    @property
    def matrix(self) -> np.ndarray:
        """The step on the sky, in arcsec, for one pixel along x (column 0) and y (column 1)."""
        return self.wcs.pixel_scale_matrix * _ARCSEC

    @property
    def pixel_size(self) -> np.ndarray:
        """Along x and y, in arcsec."""
        return np.hypot(*self.matrix)

    def pixels_of(self, coordinates: SkyCoord) -> tuple[np.ndarray, np.ndarray]:
        """x and y of sky coordinates."""
        self.require_sky("A sky coordinate")
        if not isinstance(coordinates, SkyCoord):
            raise TypeError(f"A position must be a SkyCoord, not {type(coordinates).__name__}.")
        frame = coordinates.frame
        if isinstance(frame, sunpy.coordinates.Helioprojective) and self._sees_like(frame):
            # sunpy would go by way of the solar surface, and lose every point above the limb.
            return self.wcs.world_to_pixel_values(frame.Tx.to_value(u.deg), frame.Ty.to_value(u.deg))
        x, y = self.wcs.world_to_pixel(coordinates)
        if not np.isfinite([x, y]).all():
            raise ValueError(
                "A position above the limb, given for another observer or time, has no place in this image. "
                "Give it in this image's frame, such as result.total_em.coordinate_frame."
            )
        return x, y

    def _sees_like(self, frame: Helioprojective) -> bool:
        """Whether a frame is this one but for the minute and the distance between channels."""
        if frame.obstime is None or frame.observer is None or self.date is None:
            return True
        apart = frame.observer.cartesian - self.frame.observer.cartesian
        return bool(abs(frame.obstime - self.frame.obstime) < 1 * u.min and apart.norm() < 1e5 * u.km)

    def box_around(self, x: np.ndarray, y: np.ndarray) -> tuple[slice, slice]:
        """The rows and columns that hold the rectangle on the sky with these two opposite corners."""
        lon, lat = self.wcs.pixel_to_world_values(x, y)
        return self.box_holding(*self.wcs.world_to_pixel_values(*np.meshgrid(lon, lat)))

    def box_holding(self, x: np.ndarray, y: np.ndarray) -> tuple[slice, slice]:
        """The rows and columns that hold these pixel positions, as far as the grid reaches."""
        columns, rows = np.floor(np.add([x, y], 0.5)).astype(int)
        box = [
            slice(max(int(at.min()), 0), min(int(at.max()) + 1, n))
            for at, n in zip((rows, columns), self.shape, strict=True)
        ]
        if any(side.stop <= side.start for side in box):
            raise ValueError("The region is outside the field of view. Check its coordinates.")
        return box[0], box[1]

    def sliced(self, index: PixelIndex) -> "Grid":
        """The grid of ``array[index]``. Taking one row or column leaves the sky behind."""
        kept = [range(size)[each] for size, each in zip(self.shape, index, strict=True) if isinstance(each, slice)]
        if not all(len(each) and each.step > 0 for each in kept):
            raise IndexError(f"The slice is empty or runs backwards. The pixels have shape {self.shape}.")
        shape = tuple(map(len, kept))
        if len(kept) < len(index):
            return Grid(shape, {key: value for key, value in self.cards.items() if key == "DATE-OBS"})
        return self.regridded(shape, [each.start for each in kept], [each.step for each in kept])

    def regridded(self, shape: tuple[int, ...], starts: Sequence[float], steps: Sequence[int]) -> "Grid":
        """New pixels, the first centred at ``starts`` and the rest ``steps`` apart, in the old rows and columns."""
        cards = dict(self.cards)
        for axis, (start, step) in enumerate(zip(starts[::-1], steps[::-1], strict=True), 1):
            if f"CRPIX{axis}" in cards:
                centre = cards[f"CRPIX{axis}"] - start
                cards[f"CRPIX{axis}"] = centre if step == 1 else (centre - 1) / step + 1
                cards[f"CDELT{axis}"] *= step
        if self.is_sky:
            cards["PC1_2"] *= steps[0] / steps[1]
            cards["PC2_1"] *= steps[1] / steps[0]
        if "SCANTIME" in cards:
            cards["SCANTIME"] += starts[1] * cards["SCANRATE"]
            cards["SCANRATE"] *= steps[1]
        return Grid(shape, cards)

    def delay(self, x: np.ndarray) -> np.ndarray:
        """The seconds after the reference date at which a column was observed. Rasters take time."""
        return self.cards.get("SCANTIME", 0.0) + self.cards.get("SCANRATE", 0.0) * x

    def __getstate__(self) -> Record:
        return {"shape": self.shape, "cards": self.cards}


class OnGrid(Summarised):
    """What stacks and results share: coordinates, and being cut down to some of their pixels."""

    _grid: Grid
    __iter__ = None  # Or Python would take something with __getitem__ for a sequence of rows.

    @abstractmethod
    def _part(self, index: PixelIndex, grid: Grid) -> Self: ...

    @property
    def wcs(self) -> WCS | None:
        """The WCS of the pixel axes, if they have one."""
        return self._grid.wcs.deepcopy() if "CTYPE1" in self._grid.cards else None

    def __getitem__(self, index: slice | int | PixelIndex) -> Self:
        """Some pixels, by row and column as for a Map's data. Two whole numbers give one pixel."""
        parts, shape = index if isinstance(index, tuple) else (index,), self._grid.shape
        if len(parts) > len(shape) or not all(isinstance(each, slice | int | np.integer) for each in parts):
            raise IndexError(
                f"Index the pixels, of shape {shape}, with slices or whole numbers. For channels, use select; "
                "for a place on the sky, crop."
            )
        parts += (slice(None),) * (len(shape) - len(parts))
        return self._part(parts, self._grid.sliced(parts))

    def crop(self, bottom_left: SkyCoord, top_right: SkyCoord) -> Self:
        """The smallest part that holds this rectangle on the sky."""
        corners = self._grid.pixels_of(bottom_left), self._grid.pixels_of(top_right)
        return self[self._grid.box_around(*np.transpose(corners))]


def grid_of(item: OnGrid) -> Grid:
    return item._grid
