"""Regions, loops, bounds on the emission measure, and simulated observations."""

from ._bounds import em_bounds, em_interval, em_probability
from ._composition import fip_bias
from ._loops import Loop, electron_density
from ._regions import average_region
from ._simulation import log_normal, simulate

__all__ = [
    "Loop",
    "average_region",
    "electron_density",
    "em_bounds",
    "em_interval",
    "em_probability",
    "fip_bias",
    "log_normal",
    "simulate",
]
