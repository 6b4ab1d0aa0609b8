"""An imager's description, and the steps from its images to a stack."""

import functools
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
from astropy.time import Time
from sunpy.map import GenericMap

from ..._exceptions import recording, warn
from ..._types import Inputs, Record
from ...containers._grid import Grid
from ...containers._stack import IntensityStack, Traits
from ...response import TemperatureResponse
from ...response._labels import shares_by_channel
from ...response._units import COUNT_RATE, as_response, giving
from .._alignment import checked_align
from .._inputs import describe, flatten, read_images, require_maps
from .._instrument import AdapterOptions, Instrument, Target
from .._layout import Layout, coarsest_grid
from ._counts import Counts, stack_counts
from ._evidence import count_quantum, edge_fill
from ._originals import with_lost_keywords
from ._reading import Reading, Shot, binned_pixels, exposure_of, heed_evidence, is_rate, resolve_binning


@dataclass(frozen=True)
class CameraOptions(AdapterOptions):
    """`from_aia` describes them."""

    binning: str | None = None
    normalised: bool | None = None
    #: `None` for the camera's own.
    saturation: float | None = None
    originals: Inputs = None
    lower_limits: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        checked_align(self.align)
        resolve_binning(self.binning, [])
        if self.normalised not in (None, True, False):
            raise ValueError(f"normalised must be True, False or None, not {self.normalised!r}.")
        if not (self.saturation is None or (np.isreal(self.saturation) and np.greater(self.saturation, 0))):
            raise ValueError(f"saturation must be a positive number of DN, not {self.saturation!r}.")


Settings = TypeVar("Settings", bound=CameraOptions)


class Noise(NamedTuple):
    """A channel's noise in raw DN."""

    #: DN for each photon, which is the variance that a DN adds.
    gain: float
    #: The standard deviation at zero counts.
    dark: float

    def variance(self, counts: np.ndarray, samples: float = 1.0) -> np.ndarray:
        """Of ``counts`` that are each the mean of ``samples`` pixels."""
        return (self.gain * np.maximum(counts, 0) + self.dark**2) / samples


class Camera(Instrument[Settings]):
    """An instrument that takes images in DN. A subclass describes it, and overrides what its headers do oddly."""

    #: The pixel that the response is for, in arcsec.
    pixel: float
    #: Raw DN at or below the first are bad pixels, and at or above the second saturated.
    valid: tuple[float, float]
    #: Raw DN below this are rare, unless one image was subtracted from another.
    dark_limit: float
    #: The fewest channels that a stack may have.
    least_for_stack = 1
    #: Among equal grids, the first of these channels gives the stack's.
    preferred: tuple[str, ...] = ()

    @abstractmethod
    def own_response(self, channels: Sequence[str], date: Time | None) -> TemperatureResponse:
        """It must have these channels, and may have others."""

    @abstractmethod
    def noise(self, channel: str) -> Noise: ...

    def has_channel(self, channel: str) -> bool:
        return channel.startswith(f"{self.name} ")

    def variance(self, counts: np.ndarray, channel: str, samples: float = 1.0) -> np.ndarray:
        return self.noise(channel).variance(counts, samples)

    def ordered(self, channels: Sequence[str]) -> list[str]:
        return sorted(channels)

    def summed_on_chip(self, image: GenericMap) -> int:
        """Along each axis."""
        return 1

    def is_known_mean(self, image: GenericMap, pixels: float) -> bool:
        """Whether its binned pixels are means, for sure."""
        return False

    def reading(self, shot: Shot, options: Settings, response: TemperatureResponse) -> Reading:
        """What an image's values mean."""
        exposure = exposure_of(shot.image)
        declared = Reading(exposure, exposure if is_rate(shot.image, options.normalised) else None)
        return heed_evidence(declared, shot, exposure, options.normalised)

    def response_for(self, channels: Sequence[str], date: Time | None, options: Settings) -> TemperatureResponse:
        names = self.ordered(channels)
        response = self.own_response(names, date) if options.response is None else as_response(options.response)
        return giving(response.select(names), [COUNT_RATE] * len(names))

    def settle(self, options: Settings, begun_with: Record | None) -> Settings:
        return options if options.response is None else replace(options, response=as_response(options.response))

    def reference_grid(self, grids: Mapping[str, Grid]) -> Grid:
        return coarsest_grid({name: grids[name] for name in self.ordered(list(grids))}, self.preferred)

    def stack(
        self, items: list, options: Settings, threads: int | None, target: Target | None = None
    ) -> IntensityStack:
        require_maps(items, f"The adapter for {self.name}")
        with recording() as warnings:
            witnesses = items
            if options.originals is not None:
                witnesses = read_images(flatten(options.originals), threads)
                items = with_lost_keywords(items, witnesses)
            shots = self._shots(items, witnesses)
            reference = self.reference_grid({shot.channel: shot.grid for shot in shots})
            response = self.response_for([shot.channel for shot in shots], reference.date, options)
            systematic = shares_by_channel(
                options.systematic, response.channels, "systematic", self.options({}).systematic
            )
            names = [describe(shot.image) for shot in shots]
            layout = Layout.of([shot.grid for shot in shots], names, reference, checked_align(options.align), target)
            unexplained = [
                describe(s.image) for s in shots if s.pixels > 1 and not self.is_known_mean(s.image, s.pixels)
            ]
            binning = resolve_binning(options.binning, unexplained)
            options = self.settle(options, None)
            channels, records = zip(*(self._counts(shot, options, binning, response) for shot in shots), strict=True)
            intensity, noise, layers, found = stack_counts(list(channels), layout.placements, layout.grid, threads)
        oversampling = np.maximum(1, [1 / shot.pixels for shot in shots])
        traits = Traits(systematic, oversampling, np.array([counts.shot for counts in channels]))
        return layout.stack(
            (intensity, noise), response, traits, list(map(dict.__or__, records, found)), warnings, layers
        )

    def _shots(self, images: list[GenericMap], witnesses: list[GenericMap]) -> list[Shot]:
        """One for each channel, in order. A witness is the image as it was before any reprojection."""
        found: dict[str, Shot] = {}
        for image, witness in zip(images, witnesses, strict=True):
            if (channel := self.channel_of(image)) is None:
                warn(f"Leaving out {describe(image)}: it is not one of {self.name}'s optically thin coronal channels.")
            elif channel in found:
                raise ValueError(
                    f"Channel {channel.removeprefix(self.name).strip()} is there twice: "
                    f"{describe(found[channel].image)} "
                    f"and {describe(image)}. Pass one set of images, or use sunpy_dem.invert_series for many times."
                )
            else:
                grid = self.grid_of(image)
                pixels = binned_pixels(grid, self.pixel * self.summed_on_chip(image))
                found[channel] = Shot(channel, image, witness, grid, pixels, _quantum(witness, pixels))
        if len(found) < self.least_for_stack:
            raise ValueError(
                f"Too few channels: there are only "
                f"[{', '.join(name.partition(' ')[2] for name in self.ordered(list(found)))}]. A DEM needs at least "
                f"{self.least_for_stack}; add the others."
            )
        return [found[channel] for channel in self.ordered(list(found))]

    def _counts(
        self, shot: Shot, options: Settings, binning: str, response: TemperatureResponse
    ) -> tuple[Counts, Record]:
        image, reading, noise = shot.image, self.reading(shot, options, response), self.noise(shot.channel)
        samples = 1.0 if binning == "sample" else max(shot.pixels, 1.0)
        saturation = float(options.saturation or self.valid[1]) * reading.headroom
        to_rate = reading.to_rate / self.summed_on_chip(image) ** 2
        fill = edge_fill(image) if shot.quantum is None else None
        counts = Counts.of(
            image,
            to_counts=reading.to_counts / (shot.pixels if binning == "sum" else 1),
            to_rate=to_rate,
            variance=functools.partial(reading.variance or self.variance, channel=shot.channel, samples=samples),
            shot=0.0 if reading.variance else noise.gain * to_rate / samples,
            valid=(self.valid[0], saturation),
            # Pixels that were assumed to be means may be sums after all.
            dark_limit=self.dark_limit * (np.sqrt(samples) if options.binning is None else 1),
            fill=fill,
            keep_limits=options.lower_limits,
        )
        record = {
            "file": image.meta.get("srcfile"),
            "date": shot.grid.cards.get("DATE-OBS"),
            "exposure": reading.exposure,
            "already_normalised": reading.divisor is not None,
            "binned_pixels": shot.pixels,
            "binning": binning,
            "saturation": saturation,
            "errors": f"photon noise at {noise.gain:.3g} DN per photon, and {noise.dark:g} DN of dark noise",
        }
        return counts, record | reading.record | ({} if fill is None else {"edge_fill_left_out": fill})


def _quantum(image: GenericMap, pixels: float) -> float | None:
    """Averaging frames, or interpolating by parts of a pixel, also leaves whole numbers over a whole number."""
    if (quantum := count_quantum(image.data)) is None:
        return None
    parts, binned = 1 / quantum, max(round(pixels), 1)
    known = [1, image.meta.get("exptime") or 1, binned * (image.meta.get("exptime") or 1)]
    interpolated = (
        parts > binned + 0.5
        and abs(parts - round(parts)) < 2e-6 * parts
        and not np.isclose(known, parts, rtol=2e-6).any()
    )
    return None if interpolated else quantum
