"""Pixels a second of demregpy 1.0.0 and of each method: the same real pixels, 41 temperatures, all cores."""

import contextlib
import io
from functools import partial

import numpy as np
from common import REFERENCE, announce, arguments, calibrated, seconds

from sunpy_dem import IntensityStack
from sunpy_dem.analysis import log_normal, simulate
from sunpy_dem.core import solve
from sunpy_dem.response import eis_response
from sunpy_dem.response._lines import PAPER_LINES

LOGT = np.linspace(5.5, 7.5, 41)
DEMREGPY_PIXELS = 10_000
ROUNDS = 3


def demregpy_rate(stack: IntensityStack, seed: int) -> float:
    """On a random sample of the pixels: all of them would take it a quarter of an hour."""
    from demregpy import dn2dem

    intensity, error = (array.reshape(len(array), -1).T.astype(float) for array in (stack.intensity, stack.error))
    chosen = np.random.default_rng(seed).choice(np.flatnonzero(np.isfinite(intensity).all(axis=1)), DEMREGPY_PIXELS)
    edges = 10 ** np.linspace(5.475, 7.525, 42)
    # It refuses negative counts.
    problem = (intensity[chosen].clip(0), error[chosen], stack.response.values.T, stack.response.logt, edges)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return DEMREGPY_PIXELS / seconds(partial(dn2dem, *problem))


def our_rate(stack: IntensityStack, method: str, logt: np.ndarray = LOGT, **options: object) -> float:
    problem = (stack.intensity, stack.error, stack.response.values, stack.response.logt, logt, method)
    return stack.intensity[0].size / seconds(partial(solve, *problem, **options), repeats=4)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--region", default=REFERENCE / "aia" / "2011-02-12_active_region", help="six AIA cutouts")
    options = parser.parse_args()
    announce()
    runs = {"exact": {}, "exact, cube=False": {"cube": False}, "fir": {}, "smooth": {}}
    for name, folder in (("Active region", options.region), ("Full disk", options.synoptic)):
        stack = calibrated(folder)
        print(f"\n{name}, {stack.intensity[0].size:,} pixels. Best of {ROUNDS} interleaved rounds for every code.")
        rates: dict[str, float] = {}
        for seed in range(ROUNDS):
            latest = {"demregpy": demregpy_rate(stack, seed)}
            latest |= {run: our_rate(stack, run.partition(",")[0], **extra) for run, extra in runs.items()}
            rates = {run: max(rate, rates.get(run, 0)) for run, rate in latest.items()}
        for run, rate in rates.items():
            print(f"  {run:18} {rate:12,.0f} pixels/s  {rate / rates['demregpy']:7,.0f} x")

    rng, logt = np.random.default_rng(0), np.linspace(5, 7.5, 51)
    dem = log_normal(logt, rng.uniform(5.8, 6.8, 30_000), rng.uniform(0.2, 0.3, 30_000), 5e28)
    stack = simulate(dem, logt, eis_response(PAPER_LINES), seed=0)
    print("\n24 EIS lines, simulated log-normal DEMs, 51 temperatures")
    for method in ("exact", "fir", "smooth"):
        print(f"  {method:18} {our_rate(stack, method, logt):12,.0f} pixels/s")


if __name__ == "__main__":
    main()
