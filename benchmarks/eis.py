"""Fitting spectra beside eispac, and a full raster from its spectra to a saved DEM. This needs the ``eis`` extra."""

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path

import eispac
import numpy as np
from astropy.nddata import StdDevUncertainty
from common import announce, seconds
from eispac.core import EISCube

import sunpy_dem
from sunpy_dem.analysis import log_normal, simulate
from sunpy_dem.response import eis_response
from sunpy_dem.response._lines import PAPER_LINES

BUNDLED = Path(eispac.data.__file__).parent
SHAPE, SAMPLES, DISPERSION, WIDTH = (512, 120), 32, 0.0223, 0.029


def like(real: EISCube, wavelength: np.ndarray, data: np.ndarray, error: np.ndarray) -> EISCube:
    header = dict(real.meta["mod_index"]) | {"naxis1": SHAPE[1], "naxis2": SHAPE[0], "nraster": SHAPE[1]}
    options = {"unit": real.unit, "meta": dict(real.meta) | {"mod_index": header}, "wavelength": wavelength}
    wcs = real.wcs.deepcopy()
    wcs.array_shape = data.shape
    return EISCube(data, wcs, uncertainty=StdDevUncertainty(error), **options)


def tiled(real: EISCube) -> EISCube:
    """The real spectra, repeated to the size of a full raster."""
    arrays = (real.wavelength, real.data, np.where(real.mask, 0, real.uncertainty.array))
    return like(real, *(np.tile(each, (5, 5, 1))[: SHAPE[0], : SHAPE[1]] for each in arrays))


def simulated(real: EISCube, lines: list[str]) -> list[EISCube]:
    """A window for each line. The faintest is barely detected."""
    rng, logt = np.random.default_rng(0), np.linspace(5.5, 7.5, 41)
    dem = log_normal(logt, rng.uniform(6.1, 6.5, SHAPE), 0.2, 1e28)
    cubes, offsets = [], DISPERSION * (np.arange(SAMPLES) - SAMPLES / 2)
    profile = np.exp(-0.5 * (offsets / WIDTH) ** 2) / (WIDTH * np.sqrt(2 * np.pi))
    for line, intensity in zip(lines, simulate(dem, logt, eis_response(lines), noise=False).intensity, strict=True):
        clean = intensity[..., None] * profile + 100
        error = np.sqrt(10 * clean)
        wavelength = np.broadcast_to(float(line.split()[-1]) + offsets, clean.shape)
        cubes.append(like(real, wavelength, rng.normal(clean, error), error))
    return cubes


def main() -> None:
    announce()
    with contextlib.redirect_stdout(io.StringIO()):
        real = eispac.read_cube(BUNDLED / "test/eis_20210306_064444.data.h5", 192.394)
        template = eispac.read_template(BUNDLED / "templates/fe_12_192_394.1c.template.h5")
        theirs = real.data[..., 0].size / seconds(partial(eispac.fit_spectra, real, template, ncpu=1))
    print(f"One core, Fe XII 192.394. eispac: {theirs:,.0f} spectra/s")
    runs = {
        "from_eis, the bundled window": (partial(sunpy_dem.from_eis, lines=["Fe XII 192.394"]), real),
        "fit_lines, 512 x 120": (partial(sunpy_dem.fit_lines, template=template), tiled(real)),
    }
    for name, (fit, cube) in runs.items():
        rate = cube.data[..., 0].size / seconds(partial(fit, cube, threads=1), 5)
        print(f"  {name:30} {rate:9,.0f} spectra/s {rate / theirs:6.0f} x")

    lines = list(PAPER_LINES[:15])
    cubes = simulated(real, lines)
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "dem.fits"
        work = partial(sunpy_dem.invert, cubes, method="posterior", lines=lines, out=out, overwrite=True)
        elapsed, good = seconds(work, 2), (sunpy_dem.load(out).flags.data == 0).mean()
    print(f"512 x 120 x 15 lines, from spectra to a saved posterior, on all cores: {elapsed:.1f} s, {good:.1%} good")


if __name__ == "__main__":
    main()
