"""Derived quantities against closed forms, and a series through time."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.constants import k_B
from PIL import Image

import sunpy_dem
from sunpy_dem import DEMWarning, IntensityStack, Prior, analysis
from sunpy_dem._cli import main
from sunpy_dem.analysis._regions import region_mask
from sunpy_dem.containers._grid import Grid, grid_of
from sunpy_dem.core import Solution
from sunpy_dem.response import aia_response

from .helpers import LOGT, assert_same_result, sky_wcs, slow_forward

FINE = np.linspace(5, 7.6, 261)
FLARE = Path(__file__).parents[1] / "examples" / "data" / "2011-02-15_flare"


def result_of(dem):
    """A 3 x 4 image of one known DEM, with 2 arcsec pixels."""
    cube, ones = np.tile(dem[:, None, None], (1, 3, 4)), np.ones((3, 4))
    solution = Solution(
        logt=FINE, dem=cube, chi2=ones, flags=0 * ones, total_em=ones * np.trapezoid(dem, FINE), emwmt=ones
    )
    grid = Grid.from_wcs(sky_wcs((3, 4), scale=(2, 2)), (3, 4))
    return sunpy_dem.DEMResult(solution, grid, aia_response(), None, {"method": "exact"})


def test_a_log_normal():
    result = result_of(analysis.log_normal(FINE, 6.333, 0.15, 1e28))
    mean = 10**6.333 * np.exp((0.15 * np.log(10)) ** 2 / 2) * u.K
    density = np.sqrt(1e28 * u.cm**-5 / (0.83 * 0.25 * 40 * u.Mm))
    area = 12 * ((2 * u.arcsec).to_value(u.rad) * result.total_em.dsun) ** 2
    energy = 3 * density * k_B * mean * 10 * u.Mm
    options = {"depth": 40 * u.Mm, "filling_factor": 0.25}
    for found, expected in (
        (analysis.mean_temperature(result).quantity, mean),
        (analysis.peak_temperature(result).quantity, 10**6.333 * u.K),
        (analysis.dem_width(result).quantity, 0.15),
        (analysis.volume_em(result), 1e28 * u.cm**-5 * area),
        (analysis.volume_em(result, np.eye(3, 4, dtype=bool), 6.333), 1e28 * u.cm**-5 * area / 8),
        (analysis.pressure(result, **options).quantity, 2 * density * k_B * mean),
        (analysis.thermal_energy(result, **options).quantity, energy),
        (analysis.thermal_energy(result, region=np.ones((3, 4), bool), **options), energy * area),
    ):
        assert u.allclose(found, expected, rtol=1e-3)
    assert analysis.mean_temperature(result).uncertainty is None


def test_slopes_of_a_broken_power_law():
    result = result_of(1e28 * 10 ** np.minimum(2.5 * (FINE - 6.5), -7 * (FINE - 6.5)))
    for options in ({}, {"cool": (1 * u.MK, 6.4), "hot": (6.6, 6.8)}):
        np.testing.assert_allclose([each.data[0, 0] for each in analysis.dem_slopes(result, **options)], [2.5, -7])
    with pytest.raises(ValueError, match="fewer than two nodes"):
        analysis.dem_slopes(result, hot=(7.9, 8))


def test_the_radiative_loss_of_isothermal_plasma():
    result = result_of(analysis.log_normal(FINE, 6.0, 0.02, 1e27))
    assert analysis.radiative_loss(result).data[0, 0] == pytest.approx(4.5e-22 * 1e27, rel=0.03)
    assert analysis.radiative_loss(result, abundance="photospheric").data[0, 0] == pytest.approx(1.4e5, rel=0.05)
    assert analysis.radiative_loss(result, np.ones((3, 4), bool)).unit == u.erg / u.s


QUANTITIES = {
    "mean": analysis.mean_temperature,
    "width": analysis.dem_width,
    "slope": lambda result: analysis.dem_slopes(result, cool=(5.9, 6.3))[0],
    "pressure": lambda result: analysis.pressure(result, 10 * u.Mm),
    "loss": analysis.radiative_loss,
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_the_posteriors_errors_hold_the_truth(name):
    prior, response, rng = Prior.default(), aia_response(), np.random.default_rng(0)
    dems = prior.draw(1500, 0)
    dems = dems[:, dems[26:35].min(axis=0) > 1e-3 * dems[18:].max(axis=0)]
    seen = (
        slow_forward(response.values, response.logt, prior.logt)
        @ dems
        * np.exp(0.1 * rng.normal(size=(6, dems.shape[1])))
    )
    result = sunpy_dem.invert(IntensityStack(seen, 0.1 * seen, response), method="posterior", response_error=0)
    ones = np.ones(dems.shape[1])
    known = Solution(logt=LOGT, dem=dems[18:59], chi2=ones, flags=ones, total_em=ones, emwmt=ones)
    truth = QUANTITIES[name](sunpy_dem.DEMResult(known, Grid(ones.shape), response, None, {}))
    found = QUANTITIES[name](result)
    assert 0.58 < np.mean(abs(found - truth).value < found.uncertainty.array) < 0.85


def test_resampled_errors_match_the_scatter():
    stack = analysis.simulate(analysis.log_normal(LOGT, np.full(600, 6.5), 0.2, 2e28), LOGT, aia_response(), seed=0)
    mean = analysis.mean_temperature(sunpy_dem.invert(stack, samples=40, seed=0))
    assert np.median(mean.uncertainty.array) == pytest.approx(mean.value.std(), rel=0.15)


@pytest.fixture(scope="module")
def flare(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flare")
    with pytest.warns(DEMWarning, match="EXPTIME"):
        sunpy_dem.invert_series(FLARE, method="posterior", calibration={"correction_table": "builtin"}, out=folder)
    return folder


@pytest.mark.filterwarnings("ignore:.*pixels have no DEM")
def test_light_curves_of_the_real_flare(flare):
    series = sunpy_dem.load_series(flare)
    box = series[0].wcs.pixel_to_world([20, 45], [22, 40])
    curves = series.light_curves(box, [5 * u.MK, 10 * u.MK, 7.5], depth=20 * u.Mm)
    frame, box = series[6], region_mask(grid_of(series[0]), box)
    assert u.allclose(curves["volume_em"][6], analysis.volume_em(frame, box), rtol=1e-6)
    assert u.allclose(curves["thermal_energy"][6], analysis.thermal_energy(frame, 20 * u.Mm, box))
    assert u.allclose(
        curves["em_5_10MK"][6] / curves["total_em"][6],
        analysis.volume_em(frame, box, 5 * u.MK, 7.0) / curves["volume_em"][6],
    )
    assert u.allclose(np.trapezoid(curves["dem"], curves.meta["logt"]), curves["total_em"])
    assert (curves["time"] == series.times).all()
    assert curves["total_em"].max() > 20 * curves["total_em"][0]
    assert curves["emwmt"].max() > 10 * u.MK
    assert (
        (curves["total_em_error"] > 0.05 * curves["total_em"]) & (curves["total_em_error"] < curves["total_em"])
    ).all()
    pytest.importorskip("sunpy.timeseries")
    assert u.allclose(series.timeseries(box).quantity("emwmt_error"), curves["emwmt_error"])


def test_a_series_is_sliced_cropped_saved_and_opened(flare, tmp_path):
    series = sunpy_dem.load_series(flare)
    part = series[2:8:2].crop(*series[2].wcs.pixel_to_world([20, 45], [22, 40]))
    assert_same_result(part[1], series[4][22:41, 20:46])
    part.save(tmp_path)
    again = sunpy_dem.load_series(tmp_path)
    assert (again.times == series.times[2:8:2]).all()
    assert_same_result(again[2], part[2])
    with pytest.raises(FileExistsError):
        series[:1].save(tmp_path)
    with pytest.raises(ValueError, match="its own frames"):
        again.save(tmp_path, overwrite=True)
    with pytest.raises(FileNotFoundError, match="no frames"):
        sunpy_dem.load_series(tmp_path / "none")
    pytest.importorskip("dask")
    np.testing.assert_array_equal(part.dem.data[1].compute(), part[1].dem.data)


def test_em_maps_share_a_scale_and_make_a_movie(flare, tmp_path):
    maps = sunpy_dem.load_series(flare)[::4].em_map(8 * u.MK)
    assert len({image.plot().get_clim() for image in maps}) == 1
    for name, extra in (("a.gif", []), ("b.gif", ["--range", "6.9", "7.5"])):
        assert main(["movie", str(flare), "-o", str(tmp_path / name), *extra]) == 0
        with Image.open(tmp_path / name) as movie:
            assert movie.n_frames == 10
    assert main(["movie", str(flare), "-o", str(tmp_path / "a.gif")]) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.gif", "b.gif"]
