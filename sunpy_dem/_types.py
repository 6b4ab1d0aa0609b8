"""Names for the kinds of value that modules hand to one another."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from astropy.units import Quantity

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from sunpy.map import GenericMap

#: A numpy array, or a Dask array that stands in for one. Dask is optional, so its type cannot be named.
Array: TypeAlias = np.ndarray
#: Keywords or provenance: text keys, and whatever FITS or JSON holds.
Record: TypeAlias = dict[str, Any]
#: Keywords that are passed on.
Options: TypeAlias = Mapping[str, Any]
#: A Map where the pixels are on the sky, and otherwise a Quantity.
Image: TypeAlias = "GenericMap | Quantity"
#: A Quantity, or log10 of the temperature in K.
Temperature: TypeAlias = Quantity | float
#: One number for every channel, one for each in order, or one for each that is named.
PerChannel: TypeAlias = float | Sequence[float] | np.ndarray | Mapping[Any, float]
#: Maps, cubes, stacks, tables or their paths, alone or in any nesting of lists.
Inputs: TypeAlias = "str | PathLike | GenericMap | Iterable[Any] | object"
#: See `sunpy_dem.analysis.average_region`.
Region: TypeAlias = "SkyCoord | np.ndarray | Sequence[SkyCoord]"
