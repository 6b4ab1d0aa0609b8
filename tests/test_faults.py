"""Closed forms for small factors, signs and masks that broader tests let through when they are broken on purpose."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.time import Time

import sunpy_dem
from sunpy_dem import DEMWarning, IntensityStack
from sunpy_dem.analysis import Loop, average_region, fip_bias
from sunpy_dem.containers._grid import grid_of
from sunpy_dem.containers._stack import traits_of
from sunpy_dem.response import aia_response
from sunpy_dem.response._xrt import dn_per_photon
from sunpy_dem.visualization._curves import curve_at

from .helpers import DATE, FIVE_LINES, aia_maps, calibrate, edited, line_cubes, sky_header, sky_wcs, sky_xy


def flat_stack(shape=(30, 40), noise=2.0):
    values = np.full((6, *shape), 100.0)
    return IntensityStack(values, np.full_like(values, noise), aia_response(), wcs=sky_wcs(shape))


def dated(maps, seconds):
    dates = [(Time(DATE) + each * u.s).isot for each in np.broadcast_to(seconds, len(maps))]
    return [edited(m, t_obs=date, **{"date-obs": date}) for m, date in zip(maps, dates, strict=True)]


@pytest.mark.parametrize("name", ["Al-mesh", "Be-thin"])
def test_xrts_gain_is_the_variance_over_the_mean_of_simulated_photons(name):
    xrtpy = pytest.importorskip("xrtpy")
    channel = xrtpy.response.TemperatureResponseFundamental(name, "2012-01-01")
    row = np.argmin(abs(channel.CHIANTI_temperature.value - 3e6))
    wavelength = channel.wavelength.value
    rate = channel.spectra().value[row] * channel.effective_area().value * np.gradient(wavelength)
    bands = np.linspace(0, len(rate), 200, endpoint=False).astype(int)
    photons = np.add.reduceat(rate, bands)
    # A photon of E eV frees E / 3.65 electrons, and 57.5 of those make a DN.
    each = np.add.reduceat(rate * 12398.4 / wavelength / 3.65 / 57.5, bands) / photons.clip(1e-300)
    counts = np.random.default_rng(0).poisson(50 * photons / photons.sum(), (30_000, len(bands))) @ each
    assert dn_per_photon(name) == pytest.approx(counts.var() / counts.mean(), rel=0.03)


def test_noise_along_a_loop():
    stack = flat_stack()
    loop = Loop(stack, stack.wcs.pixel_to_world([8, 30], [15, 15]), offset=4.2 * u.arcsec, width=2.4 * u.arcsec)
    np.testing.assert_allclose(loop.centre.noise, 2 / np.sqrt(4), rtol=1e-6)
    np.testing.assert_allclose(loop.subtracted.noise, np.sqrt(1.5), rtol=1e-6)


def test_the_left_of_a_loop_that_runs_west_is_north():
    stack = flat_stack()
    stack.intensity[:, 18:] = 300
    loop = Loop(stack, stack.wcs.pixel_to_world([8, 30], [15, 15]), offset=4.2 * u.arcsec)
    assert (loop.left.intensity.mean(), loop.right.intensity.mean()) == pytest.approx((300, 100))


def test_the_band_that_is_drawn_is_one_sigma():
    result = sunpy_dem.invert(calibrate(aia_maps((4, 6))), samples=20, seed=0)
    error = result.dem.uncertainty.array
    np.testing.assert_allclose(curve_at(result, result.wcs.pixel_to_world(3, 2)).dem_error, error[:, 2, 3])
    whole = curve_at(result, np.ones((4, 6), bool))
    np.testing.assert_allclose(whole.dem_error, np.sqrt((error**2).sum(axis=(1, 2))) / 24)


def test_a_cropped_raster_keeps_the_time_of_each_column():
    header = sky_header((6, 40), scale=(2, 1))
    header.update({"crpix1": 1, "line_id": "Fe XII 195.119", "bunit": "erg / (cm2 s sr)", "nraster": 40})
    header.update({"date_beg": DATE, "date_end": "2014-01-01T01:00:00"})
    with pytest.warns(DEMWarning, match="no uncertainties"):
        raster = sunpy_dem.from_eis(sunpy.map.Map(np.ones((6, 40)), header))
    expected = 90 * (39.5 - np.arange(40))  # From west to east, in 90 s steps.
    np.testing.assert_allclose(grid_of(raster).delay(np.arange(40)), expected, atol=0.01)
    np.testing.assert_allclose(grid_of(raster[:, 10:]).delay(np.arange(30)), expected[10:], atol=0.01)


def test_frames_of_equal_data_get_different_noise():
    maps = aia_maps((4, 6))
    options = {"calibration": {"degradation": "none"}, "samples": 5, "seed": 3}
    first, second = sunpy_dem.invert_series(dated(maps, 0) + dated(maps, 12), **options)
    np.testing.assert_array_equal(first.total_em.data, second.total_em.data)
    assert not np.isclose(first.total_em_error.data, second.total_em_error.data, rtol=1e-4).any()


def test_a_line_fit_that_failed_is_left_out():
    eispac = pytest.importorskip("eispac")
    folder = Path(eispac.data.__file__).parent
    cube = eispac.read_cube(folder / "test/eis_20210306_064444.data.h5", 192.394)[50:53, 10:12]
    fit = eispac.fit_spectra(cube, eispac.read_template(folder / "templates/fe_12_192_394.1c.template.h5"), ncpu=1)
    fit.fit["status"][1, 1] = -1
    assert np.argwhere(np.isnan(sunpy_dem.from_eis(fit).intensity[0])).tolist() == [[1, 1]]


def test_pixels_that_were_enlarged_do_not_count_as_more_measurements():
    maps = aia_maps((12, 16))
    enlarged = [each.resample([32, 24] * u.pix, method="nearest") for each in maps]
    own, finer = (calibrate(each, degradation="none", binning="sample") for each in (maps, enlarged))
    noise = [average_region(each, np.ones(each.intensity.shape[1:], bool)).noise for each in (own, finer)]
    np.testing.assert_allclose(noise[1], noise[0], rtol=0.03)
    coarse = [sunpy_dem.combine([each], grid=own.binned(4)).noise[:, 1, 1] for each in (own, finer)]
    np.testing.assert_allclose(coarse[1], coarse[0], rtol=0.03)


def test_a_coarser_channel_sets_the_grid():
    maps = aia_maps((12, 16))
    maps[0] = maps[0].superpixel([2, 2] * u.pix, func=np.mean)
    assert calibrate(maps, degradation="none", binning="mean").intensity.shape == (6, 6, 8)


def test_what_has_turned_behind_the_limb_is_left_out():
    shape, pointing = (41, 60), {"scale": (1, 1), "centre": (960, 0)}
    values = np.ones((6, *shape))
    later = IntensityStack(values, values, aia_response(), wcs=sky_wcs(shape, date="2014-01-01T12:00:00", **pointing))
    with pytest.warns(DEMWarning, match="far apart"):
        moved = sunpy_dem.combine(
            [later], grid=IntensityStack(values, values, aia_response(), sky_wcs(shape, **pointing))
        )
    # In 12 hours the Sun turns by 6.7 degrees, which is the last 6.7 arcsec of a radius of 975.5.
    x = sky_xy(moved.wcs, shape)[0][20]
    assert np.isnan(moved.intensity[0, 20, (x > 971) & (x < 975)]).all()
    assert np.isfinite(moved.intensity[0, 20, x < 965]).all()


def test_the_variance_of_a_binned_pixels_shot_noise():
    maps = aia_maps((12, 16))
    binned = [each.superpixel([2, 2] * u.pix, func=np.mean) for each in maps]
    own, means = (traits_of(calibrate(each, degradation="none", binning="mean")).shot for each in (maps, binned))
    np.testing.assert_allclose(means, own / 4)


def test_a_set_cannot_creep_past_its_window():
    maps = dated(aia_maps((4, 6)), 12 * np.arange(6))
    with pytest.warns(DEMWarning, match="solved without"):
        series = sunpy_dem.invert_series(maps, calibration={"degradation": "none"}, window=30 * u.s)
    assert [np.isfinite(frame.stack.intensity[:, 0, 0]).sum() for frame in series] == [3, 3]


def test_a_series_can_be_cropped_twice():
    series = sunpy_dem.invert_series(aia_maps((12, 16)), calibration={"degradation": "none"})
    at = series[0].wcs.pixel_to_world
    twice = series.crop(at(3, 2), at(13, 10)).crop(at(5, 4), at(9, 7))
    np.testing.assert_array_equal(twice[0].total_em.data, series[0].total_em.data[4:8, 5:10])


def test_an_equal_exposure_fills_nothing():
    maps = aia_maps((12, 16))
    bright = [edited(each) for each in maps]
    bright[3].data[4:8, 4:8] = 15_000
    options = {"calibration": {"degradation": "none"}, "fill_saturated": True}
    frame = sunpy_dem.invert_series(dated(maps, 0) + dated(bright, 12), **options)[1]
    assert np.isnan(frame.stack.intensity[3, 4:8, 4:8]).all()


def test_a_nearby_frame_of_other_images_is_kept(tmp_path):
    maps = aia_maps((4, 6))
    for seconds in (0, 12):
        sunpy_dem.invert_series(dated(maps, seconds), calibration={"degradation": "none"}, out=tmp_path)
    assert len(sunpy_dem.load_series(tmp_path)) == 2


def test_a_response_factor_is_not_mistaken_for_composition():
    pair = "Si X 258.375", "S X 264.233"
    cubes = line_cubes((3, 2), [*FIVE_LINES, *pair])
    with pytest.warns(DEMWarning, match="depends on density"):
        plain, scaled = [fip_bias(sunpy_dem.from_eis(cubes, response_factors={"Si": n}), *pair) for n in (1, 2)]
    np.testing.assert_allclose(scaled.data, plain.data, rtol=0.01)


def test_counts_far_below_zero_are_missing_even_without_a_blank_keyword():
    maps = aia_maps((4, 6))
    maps[0].data[1, 2:4] = -32_768, -20
    intensity = calibrate(maps, degradation="none").intensity[0, 1]
    np.testing.assert_array_equal(intensity[2:4], [np.nan, -10])
