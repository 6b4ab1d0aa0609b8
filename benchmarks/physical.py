"""
DEMs from simple physical models, and AIA observations of them that do not obey the solver's model.

None of this shares code or functional forms with ``tools/build_prior.py``. The loops follow the
enthalpy-based equations of Klimchuk, Patsourakos & Cargill (2008, ApJ 682, 1351).
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d

LOGT = np.linspace(4, 8, 81)
_STEP = 0.05
_BOLTZMANN, _SPITZER = 1.38e-16, 1e-6

#: Given a generator and a count, it draws that many DEMs on ``LOGT``, as (node, count).
Model = Callable[[np.random.Generator, int], np.ndarray]


def _losses(temperature: np.ndarray) -> np.ndarray:
    """In erg cm3 / s: the piecewise power law of Klimchuk et al., through its break points."""
    logt, loss = (
        [4, 4.97, 5.67, 6.18, 6.55, 6.9, 7.63, 9],
        [-22.96, -21.02, -21.72, -21.72, -22.28, -22.16, -22.89, -22.2],
    )
    return 10 ** np.interp(np.log10(temperature), logt, loss)


def _histogram(logt: np.ndarray, em: np.ndarray) -> np.ndarray:
    """Samples (sample, count) shared between their two nearest nodes."""
    position = ((logt - LOGT[0]) / _STEP).clip(0, len(LOGT) - 1.001)
    below, columns = position.astype(int), np.broadcast_to(np.arange(logt.shape[1]), logt.shape)
    dem = np.zeros((len(LOGT), logt.shape[1]))
    np.add.at(dem, (below, columns), em * (below + 1 - position) / _STEP)
    np.add.at(dem, (below + 1, columns), em * (position - below) / _STEP)
    return dem


def _static_region(pressure: np.ndarray, top: np.ndarray) -> np.ndarray:
    """A transition region in which conduction balances radiation, up to log T = ``top``."""
    temperature = 10 ** LOGT[:, None]
    flux2 = 2 * _SPITZER * np.cumsum(temperature**1.5 * _losses(temperature), axis=0) * _STEP * np.log(10)
    shape = np.log(10) * _SPITZER * temperature**1.5 / np.sqrt(flux2) / (2 * _BOLTZMANN)
    return pressure * shape / (1 + np.exp((LOGT[:, None] - top).clip(-2, 2) / 0.03))


def _heated(length: np.ndarray, heating: Callable[[np.ndarray], np.ndarray], duration: np.ndarray) -> np.ndarray:
    """Temperature and density at 1,500 times, as (2, time, loop), for loops of half-length ``length``."""
    steps, history = 1500, []
    pressure, density = np.full(length.shape, 0.02), np.full(length.shape, 1e8)
    for step in range(steps * 6):
        dt = duration / (steps * 6)
        temperature = pressure / (2 * _BOLTZMANN * density)
        flux = 2 / 7 * _SPITZER * (temperature / 0.9) ** 3.5 / length
        flux = 1 / np.hypot(1 / flux, 1 / (1.1e-11 * density * temperature**1.5))  # Free streaming limits it.
        radiated = density**2 * _losses(temperature) * length
        ratio = 0.6 + 1.4 / (1 + (radiated / flux) ** 2)
        gained = 2 / 3 * (heating(step * dt) + 3e13 / length**2 - (1 + ratio) * radiated / length)
        evaporated = 0.3 * (flux - ratio * radiated) / (_BOLTZMANN * temperature * length)
        pressure = (pressure + dt * gained).clip(0.7 * pressure)
        density = (density + dt * evaporated).clip(0.7 * density, 1.5 * density).clip(1e7)
        pressure = pressure.clip(2 * _BOLTZMANN * density * 3e4)
        if step % 6 == 0:
            history.append([temperature, density])
    return np.swapaxes(history, 0, 1)


def _loop_dem(temperature: np.ndarray, density: np.ndarray, depth: np.ndarray, feet: np.ndarray) -> np.ndarray:
    """The mean over times, of the corona and of a share ``feet`` of the transition region."""
    logt = np.log10(temperature)
    corona = sum(_histogram(logt + shift, density**2 * depth) for shift in (-0.1, -0.03, 0.02, 0.045)) / 4
    some = slice(None, None, max(1, len(logt) // 30))
    pressures = 2 * _BOLTZMANN * density[some] * temperature[some]
    region = np.mean([_static_region(p, top - 0.15) for p, top in zip(pressures, logt[some], strict=True)], axis=0)
    return corona / len(logt) + feet * region


def _with_em(dem: np.ndarray, log_em: np.ndarray) -> np.ndarray:
    return dem * 10**log_em / (_STEP * dem[LOGT > 5.49].sum(axis=0))


def nanoflares(feet: float) -> Model:
    """Strands heated by trains of events, from nearly steady to once a cooling time."""

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        length, wait = 10 ** rng.uniform(9.2, 10, count), 10 ** rng.uniform(2.4, 3.7, count)
        mean = 10 ** rng.uniform(6.1, 6.65, count)
        rate = 2 / 7 * _SPITZER * mean**3.5 / length**2 * 1.5
        sizes = rng.pareto(2.0, (12, count)).clip(0, 8) + 0.3

        def heating(time: np.ndarray) -> np.ndarray:
            size = sizes[(time / wait).astype(int), np.arange(count)]
            return rate * size * wait / 100 * (1 - abs(time % wait - 100) / 100).clip(0)

        temperature, density = _heated(length, heating, 8 * wait)[:, 300:]
        return _with_em(_loop_dem(temperature, density, length, np.full(count, feet)), rng.uniform(27, 28.7, count))

    return draw


def flares(start: float, end: float) -> Model:
    """Threads lit one after another, seen between two shares of their cooling time, before an active region."""

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        length, pulse = 10 ** rng.uniform(9, 9.7, count), 10 ** rng.uniform(1.3, 2.3, count)
        rate = 10 ** rng.uniform(8.7, 10.7, count) / length
        history = _heated(length, lambda time: rate * (1 - abs(time - pulse) / pulse).clip(0), 3 * pulse + length / 3e6)
        first = rng.uniform(start, end, count)
        times = (1499 * (first + rng.uniform(0.05, 0.4, count) * np.linspace(0, 1, 200)[:, None]).clip(0, 1)).astype(
            int
        )
        temperature, density = history[:, times, np.arange(count)]
        flare = _loop_dem(temperature, density, length * 10 ** rng.uniform(-1.5, 0, count), rng.uniform(0, 0.3, count))
        return flare + nanoflares(0.5)(rng, count)

    return draw


def static_loops(rng: np.random.Generator, count: int) -> np.ndarray:
    """A few loops that obey the scaling law of Rosner, Tucker & Vaiana (1978), each crossed at some height."""
    dem, typical = np.zeros((len(LOGT), count)), rng.uniform(5.95, 6.55, count)
    for _ in range(4):
        top, length = typical + rng.normal(0, 0.12, count), 10 ** rng.uniform(9.3, 10.2, count)
        pressure = (10**top / 1400) ** 3 / length
        height = (rng.uniform(0.02, 0.8, count) + 0.3 * np.linspace(0, 1, 50)[:, None]).clip(0, 1)
        logt = top + np.log10(height * (2 - height)) / 3.5
        dem += _histogram(logt, (pressure / (2 * _BOLTZMANN * 10**logt)) ** 2 * length / 100)
        dem += _static_region(pressure, top - 0.15) * rng.uniform(0, 0.5, count) * (rng.random(count) < 0.5)
    return _with_em(gaussian_filter1d(dem, 0.7, axis=0), 26.3 + 3 * (typical - 5.95) + rng.normal(0, 0.3, count))


def turbulent_columns(rng: np.random.Generator, count: int) -> np.ndarray:
    """Quiet columns near pressure balance, whose temperature wanders on its way up."""
    height = np.linspace(0, 1, 600)[:, None]

    def wander(smoothing: float) -> np.ndarray:
        noise = gaussian_filter1d(rng.normal(size=(600, count)), smoothing, axis=0)
        return noise / noise.std()

    rise = (height + 1e-5) ** rng.uniform(0.15, 0.5, count)
    logt = rng.uniform(5.85, 6.3, count) + np.log10(rise) + rng.uniform(0.02, 0.12, count) * wander(25)
    pressure = np.exp(0.3 * wander(40) - height * rng.uniform(0, 1, count))
    dem = gaussian_filter1d(_histogram(logt, (pressure / 10**logt) ** 2), 0.8, axis=0)
    return _with_em(dem, rng.uniform(25.8, 27, count))


def splines(rng: np.random.Generator, count: int) -> np.ndarray:
    """Smooth curves like those fitted to lines: a minimum near log T = 5.3, one coronal peak, and a fall."""
    from scipy.interpolate import PchipInterpolator

    dems = []
    for peak in rng.uniform(5.9, 6.65, count):
        dip = rng.uniform(0.2, 0.7) + 1.5 * (peak - 5.9) * rng.uniform(0.5, 1.2)
        knots = [4, rng.uniform(5.1, 5.5), peak - 0.25, peak, peak + 0.25, peak + 0.6, 8.01]
        falls = np.cumsum([rng.uniform(0.5, 1.8), rng.uniform(1.2, 3), 6])
        values = [rng.uniform(1.5, 3) - dip, -dip, -dip * rng.uniform(0.3, 0.7), 0, *-falls]
        dems.append(10 ** (PchipInterpolator(knots, values)(LOGT) + 26.4 + 3 * (peak - 5.9) + rng.normal(0, 0.3)))
    return np.transpose(dems)


MODELS: dict[str, Model] = {
    "nanoflares, corona": nanoflares(0.0),
    "nanoflares, with feet": nanoflares(1.0),
    "static loops": static_loops,
    "turbulent columns": turbulent_columns,
    "splines": splines,
    "flare, rise": flares(0.02, 0.2),
    "flare, decay": flares(0.2, 0.7),
}

# For 94, 131, 171, 193, 211 and 335 angstrom: DN per photon, and exposure times the sensitivity of 2014.
_GAIN = np.array([1.975, 1.473, 1.122, 0.962, 0.880, 0.576])[:, None]
_EXPOSURE = np.array([2.9 * 0.914, 2.9 * 0.752, 2 * 0.876, 2 * 0.887, 2.9 * 0.825, 2.9 * 0.443])[:, None]


def observe(
    rng: np.random.Generator, dem: np.ndarray, response: np.ndarray, response_logt: np.ndarray, pixels: int
) -> tuple[np.ndarray, np.ndarray]:
    """AIA's mean of ``pixels``, with a 10% error in each channel's calibration that the errors returned allow for."""
    fine = np.linspace(4, 8, 401)
    hats = np.array([np.interp(fine, LOGT, row) for row in np.eye(len(LOGT))]).T
    clean = np.array([np.interp(fine, response_logt, row) for row in response]) @ hats @ dem * 0.01
    counts = clean * np.exp(rng.normal(0, 0.1, clean.shape)) * _EXPOSURE * pixels
    counts = _GAIN * rng.poisson(counts / _GAIN) + rng.normal(0, 1.2 * np.sqrt(pixels), clean.shape)
    noise = np.sqrt(_GAIN * counts.clip(0) + 1.44 * pixels)
    return counts / (_EXPOSURE * pixels), np.hypot(noise, 0.1 * counts) / (_EXPOSURE * pixels)
