"""
Shape error, the mean of integral |DEM - truth| / integral truth, on families of DEMs seen by AIA in one second.

The prior of ``smooth`` was chosen on the first ten families. It has never been adjusted to the others.
"""

import contextlib
import io

import numpy as np
from common import announce
from families import FAMILIES, Family, with_em
from scipy.ndimage import gaussian_filter1d

from sunpy_dem.analysis import simulate
from sunpy_dem.core import solve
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


def main() -> None:
    announce()
    response, rng = aia_response(), np.random.default_rng(2026)
    print(f"{'':18} smooth  exact    fir  demregpy, best of 4")
    for name, draw in (FAMILIES | UNSEEN).items():
        truth = draw(rng, LOGT[:, None], COUNT)
        stack = simulate(truth, LOGT, response, seed=int(rng.integers(2**32)))
        problem = (stack.intensity, stack.error, response.values, response.logt)
        dems = [solve(*problem, method=method).dem for method in ("smooth", "exact", "fir")] + demregpy(*problem)
        errors = [np.mean(abs(dem - truth).sum(axis=0) / truth.sum(axis=0)) for dem in dems]
        print(f"{name:18}", *(f"{error:6.2f}" for error in [*errors[:3], min(errors[3:])]))


if __name__ == "__main__":
    main()
