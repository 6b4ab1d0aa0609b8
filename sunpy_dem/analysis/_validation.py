"""The tests of the paper's section 3, for any method."""

import time
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from ..core import Flag, Solution
from ..core._forward import build_model, uniform_grid
from ..core._solve import Solver
from ..response import TemperatureResponse, aia_response, eis_response
from ..response._lines import PAPER_LINES
from ._simulation import log_normal, simulate

TOTAL_EM = 5e28
WIDTHS = (0.2, 0.3)
CENTRES = uniform_grid(5.5, 7.0)
#: Where the paper says that the median is recovered within 0.1.
CLAIMED_RANGES = {"AIA": (5.8, 7.0), "EIS": (5.6, 6.8)}
# The true DEMs reach well outside the grids that they are solved on, as the Sun's do.
TRUE_LOGT = uniform_grid(4.5, 8.0, 0.01)
_GRIDS = {"AIA": uniform_grid(5.5, 7.5), "EIS": uniform_grid(5.0, 7.5)}


@dataclass
class Trial:
    """Known DEMs, (temperature, case), and what was recovered, with axes (..., case, realisation)."""

    instrument: str
    #: `None` for random sums of five log-normals.
    width: float | None
    truth: np.ndarray
    solution: Solution
    seconds_per_dem: np.ndarray

    @property
    def true_median(self) -> np.ndarray:
        below = np.cumsum(self.truth, axis=0) - self.truth / 2
        return np.array([np.interp(column[-1] / 2, column, TRUE_LOGT) for column in below.T])

    @property
    def median_error(self) -> np.ndarray:
        """In log T, of the typical realisation of each case."""
        return np.nanmedian(np.log10(self.solution.emwmt), axis=1) - self.true_median


def _run(
    instrument: str,
    response: TemperatureResponse,
    width: float | None,
    truth: np.ndarray,
    method: str,
    realisations: int,
    seed: int,
) -> Trial:
    stack = simulate(np.repeat(truth[..., None], realisations, axis=-1), TRUE_LOGT, response, seed=seed)
    solver = Solver(build_model(response.values, response.logt, _GRIDS[instrument]), method)
    solution = solver(stack.intensity, stack.error)
    seconds = []
    for case in range(truth.shape[1]):
        start = time.perf_counter()
        solver(stack.intensity[:, case], stack.error[:, case], threads=1)
        seconds.append((time.perf_counter() - start) / realisations)
    return Trial(instrument, width, truth, solution, np.array(seconds))


def run_trials(method: str, realisations: int = 200, seed: int = 0) -> list[Trial]:
    """Sweeps of log-normal DEMs at both widths, and random sums of five, for AIA and the 24 EIS lines."""
    rng = np.random.default_rng(seed)
    peaks = (rng.uniform(*limits, (24, 5)) for limits in ((5.75, 7.0), (0.1, 0.3), (5e27, 5e28)))
    truths: dict[float | None, np.ndarray] = {
        width: log_normal(TRUE_LOGT, CENTRES, width, TOTAL_EM) for width in WIDTHS
    }
    truths[None] = log_normal(TRUE_LOGT, *peaks).sum(axis=-1)
    return [
        _run(instrument, response, width, truth, method, realisations, int(rng.integers(2**32)))
        for instrument, response in (("AIA", aia_response()), ("EIS", eis_response(PAPER_LINES)))
        for width, truth in truths.items()
    ]


def claimed_cases(trial: Trial) -> np.ndarray:
    """The cases that the paper's claim about the median covers."""
    low, high = CLAIMED_RANGES[trial.instrument]
    return np.ones(trial.truth.shape[1], bool) if trial.width is None else (low <= CENTRES) & (high >= CENTRES)


def summary_table(trials: list[Trial]) -> Table:
    rows = []
    for trial in trials:
        cases = claimed_cases(trial)
        errors = abs(trial.median_error[cases])
        good = (trial.solution.flags[cases] & Flag.POOR_FIT) == 0
        rows.append(
            {
                "instrument": trial.instrument,
                "DEMs": "sums of five" if trial.width is None else f"width {trial.width}",
                "log T": "any" if trial.width is None else "{} to {}".format(*CLAIMED_RANGES[trial.instrument]),
                "worst EMWMT error": round(errors.max(), 3),
                "at log T": round(trial.true_median[cases][errors.argmax()], 2),
                "median chi2": round(np.median(trial.solution.chi2[cases]), 2),
                "95% chi2": round(np.percentile(trial.solution.chi2[cases], 95), 2),
                "least share of good fits": round(good.mean(axis=1).min(), 2),
                "microseconds per DEM": round(1e6 * trial.seconds_per_dem[cases].mean(), 1),
            }
        )
    return Table(rows)
