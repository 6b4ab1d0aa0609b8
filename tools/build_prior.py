"""
Build sunpy_dem/data/prior.npz, the plausible DEMs of ``method="posterior"``.

A line of sight crosses a few structures, and usually a transition region. The ranges are wide forms of
published ones, checked on the models in ``benchmarks/physical.py``. No observation or reference case is fitted.

- Active region loops have EM slopes of 2 to 5 below their peak and 5 to 15 above it (Warren, Winebarger &
  Brooks 2012, ApJ 759, 141). Steady loops have a slope near 1.5, and end abruptly.
- Plasma above the limb, and single loops, can be isothermal within 0.1 in log T.
- The transition region has its least EM near log T = 5.3, and much more below that.
- Flares peak at 6 to 30 MK. They cool through all lower temperatures, and are seen with an active region.
- The EM rises with temperature, from 1e26 cm-5 in coronal holes to 1e28 in active regions and 1e31 in flares.
"""

import numpy as np
from numpy.random import Generator
from wheel_files import DATA

from sunpy_dem.core import Prior
from sunpy_dem.core._prior import smooth_noise

LOGT = np.round(np.arange(4.6, 8.01, 0.05), 2)
T = LOGT[:, None]


def log_uniform(rng: Generator, low: float, high: float, count: int) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def unit_area(shape: np.ndarray) -> np.ndarray:
    return shape / (0.05 * shape.sum(axis=0))


def structure(rng: Generator, peak: np.ndarray) -> np.ndarray:
    """A rounded peak with straight wings in log DEM. Slopes are in decades for each decade of temperature."""
    count = len(peak)
    rise = np.where(rng.random(count) < 0.15, log_uniform(rng, 5, 20, count), log_uniform(rng, 0.8, 6, count))
    fall = log_uniform(rng, 5, 30, count)
    rounding = log_uniform(rng, 0.04, 0.18, count) * np.sqrt((rise + fall) / 10)
    tilt = (rise - fall) / (rise + fall)
    offset = T - peak + rounding * tilt / np.sqrt(1 - tilt**2)  # So that the top stays at the peak.
    log = (rise - fall) / 2 * offset - (rise + fall) / 2 * np.hypot(offset, rounding)
    return unit_area(10 ** (log - log.max(axis=0)))


def isolated(rng: Generator, peak: np.ndarray) -> np.ndarray:
    """One structure on its own, as above the limb or with a background subtracted: a skewed Gaussian."""
    count = len(peak)
    width = log_uniform(rng, 0.05, 0.25, count) * np.where(peak > T, rng.uniform(0.8, 1.5, count), 1)
    return unit_area(np.exp(-0.5 * ((T - peak) / width) ** 2))


def transition_region(rng: Generator, top: np.ndarray) -> np.ndarray:
    """Relative to its value at log T = 5.5. It ends below the corona that it belongs to."""
    count = len(top)
    above = T - rng.uniform(5.1, 5.7, count)
    shape = 10 ** (-rng.uniform(0.8, 3, count) * above) + 10 ** (rng.uniform(-0.3, 1.5, count) * above)
    return shape / shape[LOGT == 5.5] / (1 + np.exp((T - top) / 0.06))


def corona(rng: Generator, peak: np.ndarray) -> np.ndarray:
    """Up to three structures and their feet, or else one alone. Its EM is about one."""
    count, dem = len(peak), structure(rng, peak)
    for chance in (0.5, 0.25):
        other = structure(rng, (peak + rng.normal(-0.1, 0.25, count)).clip(5.6, 6.9))
        dem += other * (rng.random(count) < chance) * log_uniform(rng, 0.05, 1, count)
    level = 10 ** rng.normal(-0.75 - 1.3 * (peak - 6.1), 0.55)
    dem += transition_region(rng, peak - rng.uniform(0, 0.3, count)) * level * (rng.random(count) < 0.85)
    return np.where(rng.random(count) < 0.2, isolated(rng, peak), dem)


def flare(rng: Generator, count: int) -> np.ndarray:
    """Hot loops, those that have cooled, and their feet; or else the hot loops alone. Its EM is about one."""
    peak = rng.normal(7.02, 0.17, count).clip(6.65, 7.55)
    cooled = structure(rng, peak - rng.uniform(0.1, 0.5, count)) * log_uniform(rng, 0.02, 1, count)
    feet = transition_region(rng, peak - 0.3) * 10 ** rng.normal(-2.2, 0.7, count)
    return np.where(rng.random(count) < 0.2, isolated(rng, peak), structure(rng, peak) + cooled + feet)


def draw(rng: Generator, count: int) -> np.ndarray:
    """Half quiet Sun and half active region, some of which flares. As (node, count), in cm-5 per unit log T."""
    peak = np.where(rng.random(count) < 0.5, rng.normal(6.1, 0.16, count), rng.normal(6.48, 0.18, count))
    em = 10 ** rng.normal(26.7 + 2.8 * (peak - 6.1), 0.55)
    flaring = rng.random(count) < 0.17 / (1 + np.exp((6.25 - peak) / 0.07))
    dem = em * (corona(rng, peak) + flaring * flare(rng, count) * 10 ** rng.uniform(-1, 3.3, count))
    # Whatever lumps the shapes above lack.
    ripple = 0.2 * smooth_noise(rng, LOGT, 0.25, count) + 0.1 * smooth_noise(rng, LOGT, 0.08, count)
    return dem * np.exp(ripple * rng.uniform(0.3, 1.5, count))


if __name__ == "__main__":
    Prior(LOGT, draw(np.random.default_rng(2026), 400_000), name="built-in 1").write(DATA / "prior.npz", overwrite=True)
