"""Figures of DEMs. Each function draws on the ``axes`` or ``figure`` given, or makes its own."""

from ._curves import plot_channel_report, plot_dem, plot_fit
from ._explorer import DEMExplorer
from ._images import plot_em_bands, plot_temperature_em
from ._loops import plot_loop_dem, plot_straightened
from ._movie import save_movie

__all__ = [
    "DEMExplorer",
    "plot_channel_report",
    "plot_dem",
    "plot_em_bands",
    "plot_fit",
    "plot_loop_dem",
    "plot_straightened",
    "plot_temperature_em",
    "save_movie",
]
