"""Simulated data, slow references and shared assertions."""

import importlib.util
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.coordinates import SkyCoord
from astropy.nddata import StdDevUncertainty
from ndcube import NDCube
from scipy.optimize import brentq, nnls
from sunpy.coordinates import Helioprojective

import sunpy_dem
from sunpy_dem.analysis import log_normal, simulate
from sunpy_dem.response import aia_response, eis_response
from sunpy_dem.response._lines import PAPER_LINES

SHARED = Path(__file__).resolve().parents[2] / "shared"
METHODS = ("exact", "fir", "smooth")
ALL_METHODS = (*METHODS, "posterior")
CHANNELS = (94, 131, 171, 193, 211, 335)
FIVE_LINES = PAPER_LINES[:5]
LOGT = np.linspace(5.5, 7.5, 41)
DATE = "2014-01-01T00:00:00"
RADIANCE = u.erg / u.cm**2 / u.s / u.sr


def shared(relative):
    """A path in the reference material, which is not part of the project."""
    if not (path := SHARED / relative).exists():
        pytest.skip(f"needs the reference file ../shared/{relative}")
    return path


def v10_table():
    return shared("data/aia/aia_V10_20201119_190000_response_table.txt")


def module_at(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def problem(pixels=60, seed=0, instrument="AIA", log_em=(26, 29)):
    """Noisy observations of random log-normals, as the first five arguments of ``solve``."""
    rng = np.random.default_rng(seed)
    response = aia_response() if instrument == "AIA" else eis_response(PAPER_LINES)
    dem = log_normal(
        LOGT, *(rng.uniform(*limits, pixels) for limits in ((5.9, 6.9), (0.1, 0.3))), 10 ** rng.uniform(*log_em, pixels)
    )
    stack = simulate(dem, LOGT, response, seed=seed)
    return stack.intensity, stack.error, response.values, response.logt, LOGT


def slow_forward(response, response_logt, logt):
    """The forward matrix by brute force, sharing no code with the package."""
    fine = np.linspace(logt[0], logt[-1], 5 * len(logt) - 4)
    hats = [np.interp(fine, logt, row) for row in np.eye(len(logt))]
    return np.array([[np.trapezoid(np.interp(fine, response_logt, r) * hat, fine) for hat in hats] for r in response])


def slow_exact(forward, logt, intensity, error, chi2):
    """The non-negative DEM of least squared EM at ``chi2``: NNLS inside a root search for lambda."""
    root_weights = np.sqrt(np.gradient(logt) * np.r_[0.5, np.ones(len(logt) - 2), 0.5])
    matrix, data = 1e27 * forward / root_weights / error[:, None], intensity / error

    def at(log_lambda):
        stacked = np.vstack([matrix, np.exp(log_lambda / 2) * np.eye(len(logt))])
        return nnls(stacked, np.append(data, 0 * logt), maxiter=10_000)[0]

    return 1e27 * at(brentq(lambda x: np.sum((matrix @ at(x) - data) ** 2) - chi2, -25, 25)) / root_weights


def lowest_chi2(forward, intensity, error):
    return np.array(
        [
            nnls(1e27 * forward / e[:, None], i / e, maxiter=10_000)[1] ** 2
            for i, e in zip(intensity.T, error.T, strict=True)
        ]
    )


def sky_header(shape, *, centre=(100, -200), scale=(0.6, 0.6), angle=0, date=DATE):
    frame = Helioprojective(observer="earth", obstime=date)
    return sunpy.map.make_fitswcs_header(
        shape, SkyCoord(*centre * u.arcsec, frame=frame), scale=scale * u.arcsec / u.pix, rotation_angle=angle * u.deg
    )


def sky_wcs(shape, **options):
    return sunpy.map.Map(np.zeros(shape), sky_header(shape, **options)).wcs


def sky_xy(wcs, shape):
    position = wcs.pixel_to_world(*np.indices(shape)[::-1])
    return position.Tx.arcsec, position.Ty.arcsec


def aia_map(data, channel, exposure=2.0, **options):
    header = sky_header(data.shape, **options)
    header.update({"instrume": "AIA_3", "telescop": "SDO/AIA", "wavelnth": channel, "waveunit": "angstrom"})
    header.update({"exptime": exposure, "lvl_num": 1.5, "pixlunit": "DN", "t_obs": header["date-obs"]})
    return sunpy.map.Map(data, header)


def aia_maps(shape=(24, 36), **options):
    """Six maps of whole counts, of a smooth scene that warms along x and brightens along y."""
    y, x = np.indices(shape)
    dem = log_normal(LOGT, 6.2 + 0.3 * x / shape[1], 0.2, 3e27 * (1 + y / shape[0]))
    rates = simulate(dem, LOGT, aia_response(), noise=False).intensity
    return [aia_map(np.round(2 * rate), channel, **options) for rate, channel in zip(rates, CHANNELS, strict=True)]


def edited(image, data=None, mask=None, **keywords):
    """A copy of a map. A keyword set to None is removed."""
    header = {key: value for key, value in (dict(image.meta) | keywords).items() if value is not None}
    return sunpy.map.Map(image.data.copy() if data is None else data, header, mask=mask)


def calibrate(maps, **options):
    return sunpy_dem.from_aia(maps, **{"correction_table": "builtin"} | options)


def line_cubes(shape=(14, 9), lines=FIVE_LINES, **options):
    """A dict of NDCubes with uncertainties, without noise."""
    dem = log_normal(LOGT, 6.2 + 0.2 * np.indices(shape)[0] / shape[0], 0.2, 1e28)
    values = simulate(dem, LOGT, eis_response(lines), noise=False).intensity
    wcs = sky_wcs(shape, **{"scale": (2, 1)} | options)
    return {
        line: NDCube(image, wcs, unit=RADIANCE, uncertainty=StdDevUncertainty(np.sqrt(image)))
        for line, image in zip(lines, values, strict=True)
    }


def assert_same_stack(one, other, rtol=1e-6):
    assert one.channels == other.channels
    np.testing.assert_allclose(one.intensity, other.intensity, rtol=rtol)
    np.testing.assert_allclose(one.error, other.error, rtol=rtol)


def assert_same_result(one, other):
    np.testing.assert_array_equal(one.logt, other.logt)
    for name in ("dem", "emwmt", "total_em", "chi2", "flags", "emwmt_error", "total_em_error"):
        a, b = getattr(one, name), getattr(other, name)
        assert (a is None) == (b is None), name
        if a is not None:
            values = (each if isinstance(each, np.ndarray | np.generic) else each.data for each in (a, b))
            np.testing.assert_array_equal(*map(np.asarray, values), err_msg=name)
    if one.dem is not None and one.dem.uncertainty is not None:
        np.testing.assert_array_equal(one.dem.uncertainty.array, other.dem.uncertainty.array)


def assert_same_place(one, other):
    np.testing.assert_allclose([one.Tx.arcsec, one.Ty.arcsec], [other.Tx.arcsec, other.Ty.arcsec], atol=1e-6, rtol=0)
    assert abs(one.obstime - other.obstime) < 1 * u.ms
    assert one.observer.separation_3d(other.observer) < 1 * u.km


def line_maps(shape=(14, 9), lines=FIVE_LINES, **options):
    """The same as Maps, as eispac writes them."""
    header = dict(sky_header(shape, **{"scale": (2, 1)} | options)) | {
        "instrume": "EIS",
        "measrmnt": "intensity",
        "bunit": "erg / (cm2 s sr)",
    }
    return [
        sunpy.map.Map(cube.data, header | {"line_id": line}, uncertainty=cube.uncertainty)
        for line, cube in line_cubes(shape, lines, **options).items()
    ]
