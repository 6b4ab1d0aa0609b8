"""Pixels a second of utu 0.5.0, demregpy 1.0.0 and each method: the same real pixels, 41 temperatures, all cores."""

import contextlib
import io
from functools import partial

import numpy as np
from common import REFERENCE, announce, arguments, calibrated, seconds

from sunpy_dem import IntensityStack
from sunpy_dem.analysis import log_normal, simulate
from sunpy_dem.core import solve
from sunpy_dem.inversion._job import with_response_error
from sunpy_dem.response import eis_response
from sunpy_dem.response._lines import PAPER_LINES

LOGT = np.linspace(5.5, 7.5, 41)
DEMREGPY_PIXELS = 4000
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


def utu_rate(stack: IntensityStack, logt: np.ndarray, pixels: int) -> float:
    """Plowman & Caspi's method, compiled. Importing utu makes a network request."""
    import astropy.units as u

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        import named_arrays as na
        import utu

    intensity, error = (array.reshape(len(array), -1).astype(float) for array in (stack.intensity, stack.error))
    chosen = np.flatnonzero(np.isfinite(intensity).all(axis=0))
    chosen = np.random.default_rng(0).choice(chosen, min(pixels, len(chosen)), replace=False)
    data = [na.ScalarArray(array[:, chosen] * u.DN / u.s, axes=("channel", "pixel")) for array in (intensity, error)]
    values = np.array([np.interp(logt, stack.response.logt, row) for row in stack.response.values])
    response = na.FunctionArray(
        na.ScalarArray(10**logt * u.K, axes="t"), na.ScalarArray(values * u.DN * u.cm**5 / u.s, axes=("channel", "t"))
    )
    return len(chosen) / seconds(partial(utu.dem.plowman, *data, response, "channel", "t"), repeats=2)


def our_rate(stack: IntensityStack, method: str, logt: np.ndarray = LOGT, **options: object) -> float:
    if method == "posterior":  # With the errors that invert gives it, since they decide how many groups count.
        stack = with_response_error(stack, method, None)
    problem = (stack.intensity, stack.error, stack.response.values, stack.response.logt, logt, method)
    return stack.intensity[0].size / seconds(partial(solve, *problem, **options), repeats=4)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--region", default=REFERENCE / "aia" / "2011-02-12_active_region", help="six AIA cutouts")
    parser.add_argument("--alone", action="store_true", help="time only this package")
    options = parser.parse_args()
    announce()
    runs = {
        "exact": {},
        "exact, cube=False": {"cube": False},
        "posterior": {},
        "posterior, cube=False": {"cube": False},
        "fir": {},
        "smooth": {},
    }
    for name, folder in (("Active region", options.region), ("Full disk", options.synoptic)):
        stack = calibrated(folder)
        if options.alone:
            for run, extra in runs.items():
                print(f"{name}, {run:22} {our_rate(stack, run.partition(',')[0], **extra):12,.0f} pixels/s")
            continue
        print(f"\n{name}, {stack.intensity[0].size:,} pixels. Best of {ROUNDS} interleaved rounds for every code.")
        rates: dict[str, float] = {}
        for seed in range(ROUNDS):
            latest = {"demregpy": demregpy_rate(stack, seed), "utu": utu_rate(stack, LOGT, 50_000)}
            latest |= {run: our_rate(stack, run.partition(",")[0], **extra) for run, extra in runs.items()}
            rates = {run: max(rate, rates.get(run, 0)) for run, rate in latest.items()}
        for run, rate in rates.items():
            print(
                f"  {run:22} {rate:12,.0f} pixels/s {rate / rates['utu']:7.1f} x utu "
                f"{rate / rates['demregpy']:7,.0f} x demregpy"
            )

    if options.alone:
        return
    rng, logt = np.random.default_rng(0), np.linspace(5, 7.5, 51)
    dem = log_normal(logt, rng.uniform(5.8, 6.8, 30_000), rng.uniform(0.2, 0.3, 30_000), 5e28)
    stack = simulate(dem, logt, eis_response(PAPER_LINES), seed=0)
    print("\n24 EIS lines, simulated log-normal DEMs, 51 temperatures")
    theirs = max(utu_rate(stack, logt, 10_000) for _ in range(2))
    print(f"  {'utu':22} {theirs:12,.0f} pixels/s")
    for method in ("exact", "posterior", "fir", "smooth"):
        rate = our_rate(stack, method, logt)
        print(f"  {method:22} {rate:12,.0f} pixels/s {rate / theirs:7.1f} x utu")


if __name__ == "__main__":
    main()
