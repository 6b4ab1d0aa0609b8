"""Regions, loops, intervals, derived quantities, and simulated observations."""

from ._bounds import em_bounds, em_interval, em_probability
from ._composition import fip_bias
from ._energetics import pressure, radiative_loss, thermal_energy, volume_em
from ._loops import Loop, electron_density
from ._regions import average_region
from ._simulation import log_normal, simulate
from ._temperatures import dem_slopes, dem_width, mean_temperature, peak_temperature

__all__ = [
    "Loop",
    "average_region",
    "dem_slopes",
    "dem_width",
    "electron_density",
    "em_bounds",
    "em_interval",
    "em_probability",
    "fip_bias",
    "log_normal",
    "mean_temperature",
    "peak_temperature",
    "pressure",
    "radiative_loss",
    "simulate",
    "thermal_energy",
    "volume_em",
]
