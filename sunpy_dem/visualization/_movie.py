"""A series as a movie."""

import tempfile
from os import PathLike
from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
from matplotlib import animation

from .._temperature import as_logt_range
from .._types import Temperature
from ..containers._grid import grid_of
from ..io._atomic import atomic, require_writable
from ..series._series import DEMSeries, shared_limits
from ._images import coloured, plot_temperature_em
from ._style import EM_LABEL, label_sky, new_figure


def save_movie(
    series: DEMSeries,
    path: str | PathLike,
    low: Temperature | None = None,
    high: Temperature | None = None,
    *,
    fps: float = 5,
    overwrite: bool = False,
) -> None:
    """
    Write a movie of temperature and EM, or of the EM in a range, on one colour scale. One frame is read at a time.

    Parameters
    ----------
    series : `~sunpy_dem.DEMSeries`
    path : path
        A ``.gif`` file, or ``.mp4`` if ffmpeg is installed.
    low, high : `~astropy.units.Quantity` or float, optional
        With either, the movie is of the EM between them.
    fps : float
        Frames a second.
    overwrite : bool
        Whether ``path`` may exist.

    See Also
    --------
    sunpy_dem.DEMSeries.em_map

    Examples
    --------
    >>> sunpy_dem.visualization.save_movie(series, "dem.gif")
    """
    target = Path(path).expanduser()
    kind = {".gif": "pillow", ".mp4": "ffmpeg"}.get(target.suffix.lower())
    if kind is None or not animation.writers.is_available(kind) or not fps > 0:
        raise ValueError(
            f"Cannot write {target.name} at {fps} frames a second. End it with .gif, or install ffmpeg for .mp4."
        )
    require_writable(target, overwrite)
    if of_band := (low is not None or high is not None):
        as_logt_range(low, high)
        first, limits = series[0].em_map(low, high), shared_limits(frame.em_map(low, high).data for frame in series)
        axes = new_figure(6.4, 5.2).add_subplot(projection=first)
        drawn = first.plot(axes=axes, vmin=limits[0], vmax=limits[1], annotate=False)
        label_sky(axes)
        axes.figure.colorbar(drawn, ax=axes, label=f"{first.meta['btype']}: {EM_LABEL}")
    else:
        scales = [(hue.vmin, hue.vmax, level.vmin, level.vmax) for _, hue, level in map(coloured, series)]
        coolest, hottest, faintest, brightest = zip(*scales, strict=True)
        ranges = (min(coolest) * u.K, max(hottest) * u.K), (min(faintest), max(brightest))
        axes = plot_temperature_em(series[0], temperature_range=ranges[0], em_range=ranges[1])
    writer = animation.writers[kind](fps=fps)
    try:
        with tempfile.TemporaryDirectory(dir=target.parent) as folder, atomic(target, overwrite) as partial:
            # The writers go by the suffix, which a partial file lacks.
            with writer.saving(axes.figure, draft := Path(folder) / target.name, dpi=100):
                for frame in series:
                    axes.images[0].set_data(
                        frame.em_map(low, high).data.clip(limits[0]) if of_band else coloured(frame, *ranges)[0]
                    )
                    axes.set_title(grid_of(frame).date_text)
                    writer.grab_frame()
            draft.replace(partial)
    finally:
        plt.close(axes.figure)
