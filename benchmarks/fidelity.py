"""
Shape error, the mean of integral |DEM - truth| / integral truth, on families of DEMs that AIA sees.

The first table is of physical models, with plasma outside the grid and wrong responses. The prior of ``posterior``
was adjusted on these. The second is of simple shapes. The prior of ``smooth`` was chosen on its first ten.
"""

import contextlib
import io
import itertools

import numpy as np
import physical
from common import announce
from families import FAMILIES, Family, with_em
from scipy.ndimage import gaussian_filter1d

from sunpy_dem.analysis import simulate
from sunpy_dem.core import em_interval, solve
from sunpy_dem.response import aia_response

LOGT = np.linspace(5.5, 7.5, 41)
COUNT = 300


def family(shape: Family) -> Family:
    return lambda rng, logt, count: with_em(shape(rng, logt, count), logt, rng.uniform(27, 29, count))


UNSEEN = {
    "triangle": family(lambda rng, t, n: (1 - abs(t - rng.uniform(6, 6.9, n)) / rng.uniform(0.25, 0.6, n)).clip(0)),
    "skewed": family(lambda rng, t, n: np.exp((x := (rng.uniform(5.9, 6.6, n) - t) / 0.15) - np.exp(x))),
    "Lorentzian": family(lambda rng, t, n: 1 / (1 + ((t - rng.uniform(6, 6.9, n)) / rng.uniform(0.08, 0.25, n)) ** 2)),
    "cut-off": family(lambda rng, t, n: 10 ** (1.5 * t) * (t < rng.uniform(6.2, 7.0, n))),
    "random": family(
        lambda rng, t, n: np.exp(4 * gaussian_filter1d(rng.normal(size=(len(t), n)), 4, axis=0) - 4 * (t - 6.4) ** 2)
    ),
}


def demregpy(intensity: np.ndarray, error: np.ndarray, response: np.ndarray, logt: np.ndarray) -> list[np.ndarray]:
    """Its DEM per log T for several sets of options, with negative values zeroed."""
    from demregpy import dn2dem

    problem = (intensity.T.clip(1e-3), error.T, response.T, logt, 10 ** np.linspace(5.475, 7.525, 42))
    options = ({}, {"gloci": 1}, {"emd_int": True}, {"emd_int": True, "gloci": 1})
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return [(dn2dem(*problem, **each)[0].clip(0) * 10**LOGT * np.log(10)).T for each in options]


def shape_error(dem: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean(abs(dem - truth).sum(axis=0) / truth.sum(axis=0)))


def physical_models() -> None:
    response, rng = aia_response(), np.random.default_rng(2026)
    print(f"{'':22} posterior smooth exact demregpy   The share of band EMs within the 68% and 95% intervals")
    for name, model in physical.MODELS.items():
        whole = model(rng, COUNT)
        truth = whole[(physical.LOGT > 5.49) & (physical.LOGT < 7.51)]
        problem = (*physical.observe(rng, whole, response.values, response.logt, 4), response.values, response.logt)
        errors = [shape_error(solve(*problem, method=each).dem, truth) for each in ("posterior", "smooth", "exact")]
        errors.append(min(shape_error(dem, truth) for dem in demregpy(*problem)))
        held: dict[float, list[float]] = {0.68: [], 0.95: []}
        for (first, last), confidence in itertools.product(((0, 8), (8, 14), (14, 20), (20, 26), (26, 40)), held):
            em = np.trapezoid(truth[first : last + 1], dx=0.05, axis=0)
            lower, upper, _ = em_interval(*problem, (LOGT[first], LOGT[last]), confidence)
            slack = 1e-3 * np.trapezoid(truth, dx=0.05, axis=0)  # A model's band can be exactly empty.
            held[confidence].append(np.mean((lower - slack <= em) & (em <= upper + slack)))
        print(f"{name:22}", *(f"{each:7.2f}" for each in [*errors, *map(np.mean, held.values())]))


def main() -> None:
    announce()
    physical_models()
    response, rng = aia_response(), np.random.default_rng(2026)
    print(f"{'':18} smooth  exact    fir posterior demregpy, best of 4")
    for name, draw in (FAMILIES | UNSEEN).items():
        truth = draw(rng, LOGT[:, None], COUNT)
        stack = simulate(truth, LOGT, response, seed=int(rng.integers(2**32)))
        problem = (stack.intensity, stack.error, response.values, response.logt)
        dems = [solve(*problem, method=method).dem for method in ("smooth", "exact", "fir", "posterior")]
        dems += demregpy(*problem)
        errors = [shape_error(dem, truth) for dem in dems]
        print(f"{name:18}", *(f"{error:6.2f}" for error in [*errors[:4], min(errors[4:])]))


if __name__ == "__main__":
    main()
