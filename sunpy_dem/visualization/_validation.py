"""The figures of the paper's section 3."""

import numpy as np
from matplotlib.figure import Figure

from ..analysis._validation import CENTRES, TRUE_LOGT, WIDTHS, Trial
from ._style import BLUE, LOGT_LABEL, VERMILION, new_figure

_SELECTED = (5.75, 6.0, 6.25, 6.5, 6.75, 7.0)
_UNIT = 1e28
_DEM_LABEL = r"DEM [$10^{28}$ cm$^{-5}$ per $\log_{10} T$]"
_CENTRE_LABEL = r"True $\log_{10}\,T$ [K]"


def validation_figures(trials: list[Trial], method: str) -> dict[str, Figure]:
    """Figures by file name."""
    figures = {}
    for trial in trials:
        name = trial.instrument.lower()
        if trial.width is None:
            figures[f"{name}_sums"] = _examples(
                trial, list(range(6)), f"{trial.instrument}, sums of five log-normals, {method}"
            )
            continue
        title = f"{trial.instrument}, log-normal DEMs of width {trial.width}, {method}"
        figures[f"{name}_sweep_{trial.width}"] = _sweep(trial, title)
        if trial.width == WIDTHS[0]:
            figures[f"{name}_lognormal"] = _examples(
                trial, [int(np.argmin(abs(CENTRES - t))) for t in _SELECTED], title
            )
    return figures


def _examples(trial: Trial, cases: list[int], title: str) -> Figure:
    figure, solution = new_figure(11, 6), trial.solution
    assert solution.dem is not None
    panels = figure.subplots(2, 3, sharex=True).ravel()
    for axes, case in zip(panels, cases, strict=True):
        found = axes.plot(solution.logt, solution.dem[:, case, :15] / _UNIT, color=BLUE, alpha=0.4, linewidth=0.8)
        true = axes.plot(TRUE_LOGT, trial.truth[:, case] / _UNIT, color="black")
        axes.set_xlim(solution.logt[[0, -1]])
        axes.set_title(rf"median reduced $\chi^2$ = {np.median(solution.chi2[case]):.2f}", fontsize="small")
    panels[0].legend([true[0], found[0]], ["True", "Recovered"], fontsize="small")
    figure.suptitle(title)
    figure.supxlabel(LOGT_LABEL)
    figure.supylabel(_DEM_LABEL)
    return figure


def _sweep(trial: Trial, title: str) -> Figure:
    figure, solution = new_figure(13, 4), trial.solution
    assert solution.dem is not None
    dems, fits, times = figure.subplots(1, 3, width_ratios=(5, 4, 4))
    mean, top = solution.dem.mean(axis=-1) / _UNIT, 1.1 * trial.truth.max() / _UNIT
    mesh = dems.pcolormesh(CENTRES, solution.logt, mean, cmap="Greys", vmax=top, rasterized=True)
    figure.colorbar(mesh, ax=dems, label=_DEM_LABEL, extend="max")
    dems.plot(CENTRES, CENTRES, "--", color="#56B4E9", label="True median")
    dems.plot(CENTRES, trial.true_median + trial.median_error, color=VERMILION, label="EMWMT")
    dems.set(xlabel=_CENTRE_LABEL, ylabel=LOGT_LABEL)
    dems.legend(loc="upper left", fontsize="small")
    for percentile, dashes in ((95, ":"), (75, "--"), (50, "-")):
        fits.plot(
            CENTRES,
            np.percentile(solution.chi2, percentile, axis=1),
            dashes,
            color=BLUE,
            label=f"{percentile}th percentile",
        )
    fits.set(xlabel=_CENTRE_LABEL, ylabel=r"Reduced $\chi^2$", ylim=(0, 3))
    fits.legend(fontsize="small")
    times.plot(CENTRES, 1e6 * trial.seconds_per_dem, color=BLUE)
    times.set(xlabel=_CENTRE_LABEL, ylabel="Time per DEM, one thread [\N{MICRO SIGN}s]", ylim=(0, None))
    figure.suptitle(title)
    return figure
