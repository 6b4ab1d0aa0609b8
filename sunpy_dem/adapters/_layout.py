"""Bringing the channels of one observation on to one grid, and the record of that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Array, Record
from ..containers._grid import Grid
from ..containers._stack import IntensityStack, Traits, new_stack
from ..response import TemperatureResponse
from ._alignment import Placement, check_times, place
from ._instrument import Target


def coarsest_grid(grids: Mapping[str, Grid], preferred: Sequence[str] = ()) -> Grid:
    """Among equals, that of the first ``preferred`` channel, or else of the first channel."""
    areas = {channel: np.prod(grid.pixel_size) for channel, grid in grids.items()}
    return next(grids[name] for name in (*preferred, *grids) if areas.get(name, 0) > 0.95 * max(areas.values()))


@dataclass(frozen=True)
class Layout:
    grid: Grid
    placements: list[Placement]

    @classmethod
    def of(
        cls, grids: Sequence[Grid], names: Sequence[str], reference: Grid, align: str, target: Target | None = None
    ) -> "Layout":
        """``names`` describe the images, for messages."""
        remedy = (
            "Use images taken together. For many times there is sunpy_dem.invert_series, and sunpy_dem.combine "
            "joins a stack of each."
        )
        check_times(grids, names, remedy)
        grid, track = (reference, False) if target is None else (target.at(reference), target.track)
        return cls(
            grid, [place(each, grid, name, align, rotate=track) for each, name in zip(grids, names, strict=True)]
        )

    def stack(
        self,
        arrays: tuple[Array, Array],
        response: TemperatureResponse,
        traits: Traits,
        records: Sequence[Record],
        warnings: list[str],
        layers: Mapping[str, Array] | None = None,
    ) -> IntensityStack:
        """The intensity and noise are on the new grid, and the ``traits`` are those of the old."""
        calibration = {
            name: record | {"alignment": placement.record, "systematic": float(share)}
            for name, record, placement, share in zip(
                response.channels, records, self.placements, traits.systematic, strict=True
            )
        }
        meta = {"calibration": calibration, "warnings": warnings}
        return new_stack(*arrays, response, self.grid, placed(traits, self.placements), meta, layers)


def placed(traits: Traits, placements: Sequence[Placement]) -> Traits:
    """The traits of channels once they have been resampled."""
    pairs = list(zip(placements, traits.oversampling, strict=True))
    return traits.averaged(
        [each.independent(shared) for each, shared in pairs], [each.oversampling(shared) for each, shared in pairs]
    )
