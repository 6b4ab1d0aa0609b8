"""What `invert`, `invert_series` and the command line need to know of an instrument."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Generic, NamedTuple, TypeVar

from astropy.time import Time
from sunpy.map import GenericMap

from .._types import Options, PerChannel, Record
from ..containers._grid import Grid
from ..containers._stack import IntensityStack
from ..response import TemperatureResponse


@dataclasses.dataclass(frozen=True)
class AdapterOptions:
    """The keywords that every adapter has. A subclass adds its own, and checks all that needs no data."""

    response: TemperatureResponse | str | PathLike | None = None
    systematic: PerChannel = 0.0
    align: str = "auto"


Settings = TypeVar("Settings", bound=AdapterOptions)


class Target(NamedTuple):
    """The grid of a series."""

    grid: Grid
    #: Whether it follows solar rotation.
    track: bool

    def at(self, own: Grid) -> Grid:
        """The grid of one frame. A tracked frame keeps the target's coordinates, and only its date is its own."""
        if self.track:
            return Grid(self.grid.shape, self.grid.cards | {"DATE-OBS": own.cards["DATE-OBS"]})
        return self.grid.seen_like(own)


class Instrument(ABC, Generic[Settings]):
    """One entry of the registry. A series sends it to its workers, so it must pickle."""

    name: str
    options_type: type[Settings]
    #: A set of images with fewer is no frame of a series.
    least_channels = 3

    @property
    def keywords(self) -> list[str]:
        return [each.name for each in dataclasses.fields(self.options_type)]

    def options(self, keywords: Options) -> Settings:
        if unknown := sorted(set(keywords) - set(self.keywords)):
            raise ValueError(
                f"{self.name}'s calibration has no option {unknown[0]!r}. Its options are {self.keywords}."
            )
        return self.options_type(**keywords)

    @abstractmethod
    def recognises(self, item: object) -> bool:
        """Whether a Map, cube, table or path is this instrument's."""

    @abstractmethod
    def channel_of(self, image: GenericMap) -> str | None:
        """From the header alone. `None` for an image of no use for a DEM, and `ValueError` for a faulty one."""

    @abstractmethod
    def response_for(self, channels: Sequence[str], date: Time | None, options: Settings) -> TemperatureResponse:
        """Of these channels, in the order and the units that a stack has them in."""

    @abstractmethod
    def reference_grid(self, grids: Mapping[str, Grid]) -> Grid:
        """Which channel's grid a stack is on."""

    @abstractmethod
    def stack(
        self, items: list, options: Settings, threads: int | None, target: Target | None = None
    ) -> IntensityStack:
        """Calibrate one set of observations."""

    def grid_of(self, image: GenericMap) -> Grid:
        return Grid.from_map(image)

    def settle(self, options: Settings, begun_with: Record | None) -> Settings:
        """Fetch now whatever all the frames of a series must share, or take it from what a batch has kept."""
        return options

    def to_keep(self, options: Settings) -> Record:
        """What a batch keeps for `settle`."""
        return {}
