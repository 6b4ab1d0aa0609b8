"""DEM inversion on plain arrays, for any instrument. Nothing here imports astropy or sunpy."""

from ._bounds import em_bounds
from ._flags import Flag
from ._solve import Solution, solve

__all__ = ["Flag", "Solution", "em_bounds", "solve"]
