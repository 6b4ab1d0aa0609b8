"""A saturated pixel says "at least this bright"."""

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time

import sunpy_dem
from benchmarks import physical
from sunpy_dem import Flag
from sunpy_dem.analysis import em_interval
from sunpy_dem.containers._stack import lower_limits
from sunpy_dem.core import solve
from sunpy_dem.core._forward import range_weights
from sunpy_dem.response import aia_response
from sunpy_dem.visualization._curves import curve_at

from .helpers import ALL_METHODS, DATE, LOGT, aia_maps, calibrate, edited

AIA = aia_response()


def saturated_flares(channels, seed=0):
    """Flares in which each of some channels is 1 to 2 times over its limit."""
    rng = np.random.default_rng(seed)
    dems = physical.MODELS["flare, rise"](rng, 300)
    intensity, error = physical.observe(rng, dems, AIA.values, AIA.logt, 1)
    limits = np.zeros(intensity.shape)
    limits[channels] = intensity[channels] / rng.uniform(1, 2, (len(channels), 300))
    return np.where(limits > 0, np.nan, intensity), error, limits, range_weights(LOGT, 6.8, 7.5) @ dems[30:71]


@pytest.mark.parametrize(
    ("method", "channels", "gain"),
    [(method, channels, 0.5) for method in ("exact", "posterior") for channels in ([0, 1], [0, 1, 3])],
)
def test_limits_recover_hot_plasma_that_dropping_loses(method, channels, gain):
    intensity, error, limits, truth = saturated_flares(channels)
    dems = (
        solve(intensity, error, AIA.values, AIA.logt, method=method, lower_limits=each).dem for each in (limits, None)
    )
    with_them, without = (np.mean(abs(np.log10(range_weights(LOGT, 6.8, 7.5) @ dem / truth + 1e-3))) for dem in dems)
    assert with_them < gain * without


@pytest.mark.parametrize("method", ALL_METHODS)
def test_limits_are_met_flagged_and_leave_other_pixels_alone(method):
    intensity, error, limits, _ = saturated_flares([1])
    limits[:, ::2] = 0
    limits[1, 1] *= 1e-6
    found, dropped = (
        solve(intensity, error, AIA.values, AIA.logt, method=method, lower_limits=each) for each in (limits, None)
    )
    np.testing.assert_array_equal(found.dem[:, ::2], dropped.dem[:, ::2])
    np.testing.assert_allclose(found.dem[:, 1], dropped.dem[:, 1], rtol=0.01, atol=1e-4 * found.dem[:, 1].max())
    np.testing.assert_array_equal(found.flags & Flag.LOWER_LIMIT > 0, limits[1] > 0)
    modelled = np.trapezoid(np.interp(LOGT, AIA.logt, AIA.values[1])[:, None] * found.dem, LOGT, axis=0)
    assert np.mean(modelled[1::2] > 0.8 * limits[1, 1::2]) > (0.8 if method == "fir" else 0.94)


@pytest.fixture
def flaring():
    """A smooth source that saturates 131, with a streak of spilt charge above it."""
    y, x = np.indices((40, 30))
    source = np.exp(-((x - 12) ** 2 + (y - 12) ** 2) / 30)
    maps = aia_maps((40, 30))
    maps[0], maps[1] = (edited(maps[i], np.round(maps[i].data + top * source)) for i, top in ((0, 3000), (1, 30_000)))
    true = maps[1].data.copy()
    maps[1].data[maps[1].data > 15_000] = maps[1].data[14:33, 12] = 15_000
    return maps, true


def test_saturation_becomes_a_limit_and_blooming_does_not(flaring, tmp_path):
    maps, true = flaring
    stack = calibrate(maps, degradation="none")
    limits = lower_limits(stack)[1]
    assert (limits[true >= 14_000] == 7000).all()
    assert np.isnan(stack.intensity[1, 21:34, 12]).all()
    assert not limits[21:, 12].any()
    result = sunpy_dem.invert(stack, method="posterior", out=tmp_path / "dem.fits")
    assert result.flags.data[12, 12] & 0xFFFE == Flag.LOWER_LIMIT | Flag.DROPPED_CHANNEL
    assert result.flags.data[25, 12] & 0xFFFE == Flag.DROPPED_CHANNEL
    assert em_interval(result)[2].data[12, 12] & Flag.LOWER_LIMIT
    assert lower_limits(calibrate(maps, lower_limits=False)) is None
    assert lower_limits(stack.binned(2))[1, 6, 6] == 7000
    assert lower_limits(sunpy_dem.combine([stack], stack.binned(2)))[1, 6, 6] == pytest.approx(7000)
    shifted = calibrate([maps[0], edited(maps[1], crval1=maps[1].meta["crval1"] + 0.3), *maps[2:]], degradation="none")
    edge = lower_limits(shifted)[1, 12]
    assert 0.8 * 7000 < edge[edge > 0].min() < edge.max() == 7000


def test_the_band_drawn_for_a_saturated_pixel_heeds_its_limit(flaring):
    quiet = aia_maps((40, 30))  # With nothing hot in the other channels, only the limit asks for hot plasma.
    stack = calibrate([quiet[0], flaring[0][1], *quiet[2:]], degradation="none")[12:13, 12:13]
    plain, sampled = (sunpy_dem.invert(stack, **options) for options in ({}, {"samples": 400, "seed": 1}))
    band, scatter = curve_at(plain, np.ones((1, 1), bool)).dem_error, sampled.dem.uncertainty.array[:, 0, 0]
    assert abs(band - scatter).sum() < 0.2 * scatter.sum()


def test_a_series_fills_saturation_from_the_short_exposures(flaring):
    maps, true = flaring
    short = [edited(maps[0]), edited(maps[1], np.round(true / 10), exptime=0.2), *maps[2:]]
    dates = [(Time(DATE) + 12 * n * u.s).isot for n in range(3)]
    images = [
        edited(m, t_obs=date, **{"date-obs": date})
        for date, each in zip(dates, (short, maps, short), strict=True)
        for m in each
    ]
    options = {"calibration": {"degradation": "none"}}
    frame = sunpy_dem.invert_series(images, fill_saturated=True, **options)[1]
    np.testing.assert_allclose(frame.stack.intensity[1], true / 2, atol=3)
    assert frame.stack.noise[1, 12, 12] == pytest.approx(0.1 * true[12, 12] / 2, rel=0.02)
    assert not (frame.flags.data & (Flag.LOWER_LIMIT | Flag.DROPPED_CHANNEL)).any()
    assert (
        frame.meta["filled_from_short_exposures"]["AIA 131"]["pixels"]
        == np.isnan(sunpy_dem.invert_series(images, **options)[1].stack.intensity).sum()
    )


def test_a_series_can_keep_pixels_that_are_saturated_in_most_channels():
    maps = aia_maps((8, 12))
    for image in maps[1:5]:
        image.data[2:6, 3:8] = 15_000
    options = {"calibration": {"degradation": "none"}, "method": "posterior"}
    usual, kept = (sunpy_dem.invert_series(maps, min_channels=each, **options)[0] for each in (None, 1))
    assert np.isnan(usual.total_em.data).sum() == 20
    assert np.isfinite(kept.total_em.data).all()
