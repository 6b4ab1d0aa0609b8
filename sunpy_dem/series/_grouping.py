"""Sorting images from many times into sets of channels."""

import collections
import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from sunpy.map import GenericMap
from sunpy.time import parse_time

from .._types import Inputs
from ..adapters._inputs import date_of, describe, flatten, read_map, require_maps
from ..adapters._instrument import Instrument
from ..adapters._registry import instrument_for

#: The furthest in seconds that a set may be, to fill another's saturated pixels. Exposures alternate every 12.
NEIGHBOUR = 40
_SAME_IMAGE = 0.5  # Seconds.


class Skipped(NamedTuple):
    """An image that was not used."""

    source: str
    reason: str
    #: Whether something is wrong with it, rather than its just not being needed.
    failed: bool


@dataclass(frozen=True)
class Image:
    """One image, as a Map or as the path that a worker reads it from."""

    source: GenericMap | Path
    channel: str
    seconds: float
    #: Of a file's header and size, to tell one cutout or processing of an exposure from another.
    checksum: str = ""
    #: Which of a frame's sets it is in, where several are averaged. Negative for a neighbour that only fills gaps.
    part: int = 0

    @property
    def key(self) -> str:
        """Its name in a frame's record."""
        return f"{self.channel} {self.part:+d}" if self.part else self.channel

    def opened(self, *, header_only: bool = False) -> GenericMap:
        return read_map(self.source, header_only=header_only) if isinstance(self.source, Path) else self.source


class Sets(NamedTuple):
    instrument: Instrument
    #: In order of time.
    groups: list[list[Image]]
    skipped: list[Skipped]


def group_images(inputs: Inputs, window: float) -> Sets:
    """
    Only headers are read. A series is of one instrument: the one that most of the images are from.

    A set ends when a channel comes round again, or ``window`` seconds after its first image.
    """
    if not window > 0:
        raise ValueError(f"window must be a positive time, not {window}.")
    by_instrument, skipped = _identify(flatten(inputs))
    if not by_instrument:
        reason = f"Of {skipped[0].source}: {skipped[0].reason}" if skipped else "Check the files."
        raise ValueError(f"No set of images was found. {reason}")
    instrument = max(by_instrument, key=lambda each: len(by_instrument[each]))
    reason = f"It is not from {instrument.name}, as most of the images are. Make a series of each instrument."
    images = by_instrument.pop(instrument)
    skipped += [Skipped(describe(each.source), reason, True) for others in by_instrument.values() for each in others]

    groups: list[list[Image]] = []
    latest: dict[str, float] = {}
    for image in sorted(
        images, key=lambda each: (each.seconds, len(each.channel), each.channel, describe(each.source))
    ):
        if image.seconds - latest.get(image.channel, -1e99) < _SAME_IMAGE:
            skipped.append(Skipped(describe(image.source), "It repeats another image of that channel and time.", False))
            continue
        latest[image.channel] = image.seconds
        group = groups[-1] if groups else []
        if (
            group
            and image.seconds - group[0].seconds <= window
            and all(each.channel != image.channel for each in group)
        ):
            group.append(image)
        else:
            groups.append([image])
    least = instrument.least_channels
    reason = f"Fewer than {least} channels were taken within {window:g} s of it."
    skipped += [
        Skipped(describe(each.source), reason, False) for group in groups if len(group) < least for each in group
    ]
    if not (groups := [group for group in groups if len(group) >= least]):
        raise ValueError(
            f"No set of {least} or more {instrument.name} channels was found. Check the files, or lengthen the window. "
            f"Of {skipped[0].source}: {skipped[0].reason}"
        )
    return Sets(instrument, groups, skipped)


def _identify(items: list) -> tuple[dict[Instrument, list[Image]], list[Skipped]]:
    found, skipped = collections.defaultdict(list), []
    for item in items:
        if not isinstance(item, Path):
            require_maps([item], "A series")
        try:
            header = read_map(item, header_only=True) if isinstance(item, Path) else item
            instrument = instrument_for(header)
            if (channel := instrument.channel_of(header)) is None:
                skipped.append(
                    Skipped(describe(item), f"It is not one of {instrument.name}'s coronal channels.", False)
                )
                continue
            seconds = parse_time(date_of(header)).unix
            if isinstance(item, Path):
                found[instrument].append(Image(item.resolve(), channel, seconds, _checksum(header, item)))
            else:
                found[instrument].append(Image(item, channel, seconds))
        except (OSError, ValueError) as error:
            skipped.append(Skipped(describe(item), str(error), True))
    return found, skipped


def _checksum(header: GenericMap, path: Path) -> str:
    cards = [f"{key}={value}" for key, value in header.meta.items() if key != "srcfile"]
    return hashlib.sha256(f"{path.stat().st_size} {cards}".encode()).hexdigest()[:12]


def as_frames(groups: list[list[Image]], average: int, with_neighbours: bool) -> list[list[Image]]:
    """Each frame's images: so many sets to ``average``, and the sets on either side if they are near in time."""
    frames = []
    for first in range(0, len(groups), average):
        own = groups[first : first + average]
        images = [replace(image, part=part) for part, group in enumerate(own) for image in group]
        for part, index, beside in ((-1, first - 1, own[0]), (-2, first + len(own), own[-1])):
            if (
                with_neighbours
                and 0 <= index < len(groups)
                and abs(groups[index][0].seconds - beside[0].seconds) <= NEIGHBOUR
            ):
                images += [replace(image, part=part) for image in groups[index]]
        frames.append(images)
    return frames
