"""
Pooling on noisy scenes with a known DEM, made from the packaged sample, and its speed on a full disk.

For each scene: the mean relative error of 94, 131 and 335, raw and pooled; the shape error of ``smooth``, over that
of the best plain box; the share of a thin hot loop's excess that is kept; and the worst channel's rms error in sigma.
"""

from functools import partial

import numpy as np
from astropy.io import fits
from scipy.ndimage import uniform_filter, zoom

import sunpy_dem
from sunpy_dem.analysis import log_normal, simulate
from sunpy_dem.core import solve
from sunpy_dem.response import aia_response

LOGT = np.linspace(5.5, 7.5, 41)
GAIN = np.array([1.975, 1.473, 1.122, 0.962, 0.880, 0.576])[:, None, None]
#: Exposure times the sensitivity since 2020.
SCALE = np.array([2.9 * 0.903, 2.9 * 0.507, 2 * 0.740, 2 * 0.493, 2.9 * 0.402, 2.9 * 0.172])[:, None, None]


def scene(
    row: int, column: int, brightness: float, seed: int
) -> tuple[sunpy_dem.IntensityStack, np.ndarray, np.ndarray, np.ndarray]:
    """A noisy stack of 120 x 160 pixels, its true intensities and DEM, and where its hot loop is."""
    cool, warm, hot = (
        zoom(fits.getdata(sunpy_dem.data.aia_sample()[i])[row : row + 30, column : column + 40], 4, order=1)
        for i in (2, 3, 5)
    )
    y, x = np.indices(cool.shape)
    loop = (abs(np.hypot(x - 80, y + 10) - 90) < 1.1) & (y > 45)
    parts = ((5.9, 0.12, 2e26, cool), (6.2, 0.13, 4e26, warm), (6.45, 0.12, 1e26, hot.clip(0.1) ** 1.3))
    dem = sum(
        log_normal(LOGT, centre, width, brightness * em * image / np.median(image))
        for centre, width, em, image in parts
    )
    dem += log_normal(LOGT, 6.8, 0.1, 4e27 * loop)
    clean, rng = simulate(dem, LOGT, aia_response(), noise=False).intensity, np.random.default_rng(seed)
    counts = GAIN * rng.poisson(clean * SCALE / GAIN) + rng.normal(0, 1.2, clean.shape)
    return (
        sunpy_dem.IntensityStack(counts / SCALE, np.sqrt(GAIN * counts.clip(0) + 1.44) / SCALE, aia_response()),
        clean,
        dem,
        loop,
    )


def figures(
    stack: sunpy_dem.IntensityStack, clean: np.ndarray, dem: np.ndarray, loop: np.ndarray, **options: float
) -> dict[str, float]:
    def shape_error(intensity: np.ndarray, error: np.ndarray) -> float:
        found = solve(intensity, error, stack.response.values, stack.response.logt, method="smooth").dem
        return np.mean(abs(found - dem).sum(axis=0) / dem.sum(axis=0))

    pooled, beside = stack.pooled(**options), np.roll(loop, 6, axis=0) | np.roll(loop, -6, axis=0)
    boxes = [
        (uniform_filter(stack.intensity, (1, n, n)), np.sqrt(uniform_filter(stack.noise**2, (1, n, n))) / n)
        for n in (3, 5, 7)
    ]
    kept, true = (image[loop].mean() - image[beside & ~loop].mean() for image in (pooled.intensity[0], clean[0]))
    return {
        "raw": np.mean(abs(stack.intensity / clean - 1)[[0, 1, 5]]),
        "pooled": np.mean(abs(pooled.intensity / clean - 1)[[0, 1, 5]]),
        "shape": shape_error(pooled.intensity, pooled.noise) / min(shape_error(*box) for box in boxes),
        "loop": kept / true,
        "pull": np.sqrt(np.mean(((pooled.intensity - clean) / pooled.noise) ** 2, axis=(1, 2))).max(),
    }


SCENES = ((10, 10, 1, 0), (60, 90, 1, 1), (110, 160, 0.6, 2), (40, 130, 2, 3))


def main() -> None:
    from common import announce, arguments, calibrated, full_disk_maps, seconds
    from full_disk import report

    announce()
    for each in SCENES:
        print(" ", "  ".join(f"{name} {value:.3f}" for name, value in figures(*scene(*each)).items()))
    stack = calibrated(full_disk_maps(arguments(__doc__).parse_args().synoptic))
    report("Pooling six 4096 x 4096 images", stack.pooled)
    pooling, inverting = (seconds(work, 2) for work in (stack.pooled, partial(sunpy_dem.invert, stack, cube=False)))
    print(f"  That is {pooling / inverting:.2f} times as long as exact takes, with cube=False")


if __name__ == "__main__":
    main()
