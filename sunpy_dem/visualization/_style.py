"""What the figures share."""

import astropy.units as u
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

# Okabe & Ito's colours, which stay apart with every common kind of colour blindness.
BLUE, VERMILION = "#0072B2", "#D55E00"
CHANNEL_COLOURS = ("#009E73", "#E69F00", "#CC79A7", "#56B4E9", VERMILION, "#777777")
CHANNEL_DASHES = ("--", "-.", ":")

LOGT_LABEL = r"$\log_{10}\,T$ [K]"
EM_LABEL = r"EM [cm$^{-5}$]"
DEM_LABEL = r"DEM [cm$^{-5}$ per $\log_{10} T$]"
DISTANCE_LABEL = "Distance along the loop [arcsec]"


def plain(text: str) -> str:
    """Users' text, safe from being read as mathematics."""
    return text.replace("$", r"\$")


def unit_label(unit: u.UnitBase) -> str:
    return u.Unit(unit).to_string("latex_inline")


def new_figure(width: float, height: float) -> Figure:
    return plt.figure(figsize=(width, height), layout="constrained")


def label_sky(axes: Axes, *, x: bool = True, y: bool = True) -> None:
    """Short labels in arcsec. Inner panels of a grid go without."""
    if not hasattr(axes, "coords"):
        raise TypeError("A map needs WCSAxes. Make them with figure.add_subplot(projection=result.total_em).")
    for coordinate, name, shown, side in zip(axes.coords, "XY", (x, y), "bl", strict=False):
        coordinate.set_format_unit(u.arcsec, show_decimal_unit=False)
        coordinate.set_axislabel(f"Solar {name} [arcsec]" if shown else " ")
        coordinate.set_ticks(number=5)
        coordinate.set_ticklabel(exclude_overlapping=True)
        coordinate.set_ticklabel_visible(shown)
        # Fixed sides spare WCSAxes a search on every draw.
        coordinate.set_ticks_position(side)
        coordinate.set_ticklabel_position(side)
        coordinate.set_axislabel_position(side)
    axes.coords.grid(False)


def megakelvin_ticks(axis: Axis, low: float, high: float) -> None:
    """Round numbers of MK on a logarithmic axis in K."""
    subs = (
        (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
        if high < 2.5 * low
        else (1, 1.5, 2, 3, 5, 7)
        if high < 8 * low
        else (1, 2, 5)
    )
    axis.set_major_locator(LogLocator(subs=subs))
    axis.set_major_formatter(FuncFormatter(lambda kelvin, _: f"{kelvin / 1e6:g}"))
    axis.set_minor_formatter(NullFormatter())
