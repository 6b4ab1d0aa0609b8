"""DEM inversion on plain arrays, for any instrument. Nothing here imports astropy or sunpy."""

from ._flags import Flag
from ._prior import Prior
from ._solve import Solution, solve
from .methods.bounds._bounds import em_bounds
from .methods.posterior._interval import em_interval

__all__ = ["Flag", "Prior", "Solution", "em_bounds", "em_interval", "solve"]
