"""Sorting AIA images from many times into sets of channels."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from sunpy.time import parse_time

from ..adapters._aia import MIN_CHANNELS, coronal_channel, require_calibrated
from ..adapters._inputs import describe, flatten, read_map, require_maps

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

    source: Any
    channel: int
    seconds: float


def group_images(inputs: Any, window: float) -> tuple[list[list[Image]], list[Skipped]]:
    """
    Sets in order of time, and what was left out. Only headers are read.

    A set ends when a channel comes round again, or ``window`` seconds after its first image.
    """
    if not window > 0:
        raise ValueError(f"window must be a positive time, not {window}.")
    images, skipped = [], []
    for item in flatten(inputs):
        if not isinstance(item, Path):
            require_maps([item], "A series")
        try:
            header = read_map(item, header_only=True) if isinstance(item, Path) else item
            if (channel := coronal_channel(header)) is None:
                skipped.append(Skipped(describe(item), "It is not one of AIA's six coronal channels.", False))
                continue
            require_calibrated(header)
            date = parse_time(header.meta.get("date-obs") or header.meta["date_obs"])
            images.append(Image(item.resolve() if isinstance(item, Path) else item, channel, date.unix))
        except (OSError, ValueError) as error:
            skipped.append(Skipped(describe(item), str(error), True))

    groups: list[list[Image]] = []
    latest: dict[int, float] = {}
    for image in sorted(images, key=lambda each: (each.seconds, each.channel, describe(each.source))):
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
    reason = f"Fewer than {MIN_CHANNELS} channels were taken within {window:g} s of it."
    skipped += [
        Skipped(describe(each.source), reason, False) for group in groups if len(group) < MIN_CHANNELS for each in group
    ]
    return [group for group in groups if len(group) >= MIN_CHANNELS], skipped
