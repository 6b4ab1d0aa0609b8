"""Temperature responses."""

import itertools

from matplotlib.axes import Axes

from ..response import TemperatureResponse
from ..response._response import suited_grid
from ._style import CHANNEL_COLOURS, CHANNEL_DASHES, LOGT_LABEL, new_figure, plain, unit_label


def plot_response(response: TemperatureResponse, axes: Axes | None) -> Axes:
    """Channels in different units are each drawn relative to their peak."""
    axes = new_figure(7, 4.4).add_subplot() if axes is None else axes
    units = set(response.units)
    values = response.values if len(units) == 1 else response.values / response.values.max(axis=1, keepdims=True)
    styles = itertools.cycle(itertools.product(("-", *CHANNEL_DASHES), CHANNEL_COLOURS))
    for name, row, (dashes, colour) in zip(response.channels, values, styles, strict=False):
        axes.plot(response.logt, row, color=colour, linestyle=dashes, label=plain(name))
    low, high = suited_grid(response)[[0, -1]]
    unit = response.units[0]
    axes.set(
        yscale="log",
        xlim=(max(low - 0.5, response.logt[0]), min(high + 0.5, response.logt[-1])),
        ylim=(values.max(axis=1).min() / 100, values.max() * 2),
        xlabel=LOGT_LABEL,
        ylabel="Response / peak" if len(units) > 1 else "Response" + ("" if unit is None else f" [{unit_label(unit)}]"),
    )
    axes.legend(fontsize="x-small", ncols=1 + len(values) // 20, loc="upper left", bbox_to_anchor=(1, 1))
    return axes
