"""
Search for the prior of ``method="smooth"``, starting from the present one.

The score is the mean log of the shape error over the package's own families of DEMs, with AIA counting
three times as much as EIS. No other code's test cases take part. The score is flat near its best, so the
defaults are rounded.
"""

import numpy as np

from benchmarks.families import FAMILIES
from sunpy_dem.analysis import simulate
from sunpy_dem.core import solve
from sunpy_dem.core._forward import build_model, uniform_grid
from sunpy_dem.core.methods._smooth import Peak, Smooth
from sunpy_dem.response import aia_response, eis_response
from sunpy_dem.response._lines import PAPER_LINES


def main() -> None:
    rng, trials = np.random.default_rng(1), []
    for response, low, count, weight in ((aia_response(), 5.5, 800, 0.75), (eis_response(PAPER_LINES), 5.0, 50, 0.25)):
        logt = uniform_grid(low, 7.5)
        truth = np.stack([family(rng, logt[:, None], count) for family in FAMILIES.values()], axis=1)
        stack = simulate(truth, logt, response, seed=1)
        trials.append(((stack.intensity, stack.error, response.values, response.logt, logt), truth, weight))

    def score(values: dict[str, float]) -> float:
        Smooth.peak = Peak(*(values[name] for name in Peak._fields))
        total = 0.0
        for problem, truth, weight in trials:
            dem = solve(*problem, "smooth", settings={name: values[name] for name in ("length", "amplitude")}).dem
            total += weight * np.log((abs(dem - truth).sum(axis=0) / truth.sum(axis=0)).mean(axis=1)).mean()
        return total

    best = Smooth(build_model(*trials[0][0][2:])).settings | Peak()._asdict()
    lowest = score(best)
    print(f"{lowest:.4f}", best)
    for factor in (1.3, 1.3, 1.1):
        for name in list(best):
            for value in (best[name] * factor, best[name] / factor):
                if (found := score(best | {name: value})) < lowest - 1e-3:
                    best, lowest = best | {name: round(value, 3)}, found
                    break
        print(f"{lowest:.4f}", best)


if __name__ == "__main__":
    main()
