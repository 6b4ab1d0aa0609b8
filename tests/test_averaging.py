"""Pooling, binning, and averaging over time."""

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time

import sunpy_dem
from benchmarks import pooling
from sunpy_dem import IntensityStack
from sunpy_dem._cli import main
from sunpy_dem.analysis import average_region
from sunpy_dem.core import _pooling
from sunpy_dem.response import aia_response

from .helpers import (
    DATE,
    aia_maps,
    assert_same_place,
    assert_same_result,
    assert_same_stack,
    calibrate,
    edited,
    module_at,
    shared,
    sky_wcs,
    sky_xy,
)

BUILT_IN = {"correction_table": "builtin"}


def noisy(shape=(120, 160), level=3.0, seed=0, **options):
    values = np.random.default_rng(seed).normal(level, 2, (6, *shape))
    return IntensityStack(values, np.full(values.shape, 2.0), aia_response(), sky_wcs(shape, **options), systematic=0.1)


def test_pooling_a_scene_that_it_was_not_tuned_on():
    found = pooling.figures(*pooling.scene(80, 40, 1, 9))
    assert found["pooled"] < 0.15 * found["raw"]
    assert found["shape"] < 0.8
    assert found["loop"] > 0.9
    assert 0.7 < found["pull"] < 1.5


@pytest.mark.parametrize(("row", "column", "seed"), [(20, 30, 0), (170, 300, 1), (330, 290, 2)])
def test_pooling_the_reference_scene(row, column, seed):
    rows = module_at(shared("faint_scene.py")).run(row, column, seed)
    assert rows["pooled"]["faint"] <= 0.09
    assert rows["pooled"]["shape"] <= 0.8 * min(rows[f"box {n}"]["shape"] for n in (3, 5, 7))
    assert rows["pooled"]["thread"] >= 0.9
    assert rows["pooled"]["pull"] <= 1.5


def test_pooling_leaves_bright_and_missing_pixels_and_does_not_depend_on_strips(monkeypatch):
    stack = noisy((45, 37))
    stack.intensity[2] += 500
    stack.intensity[0, 10:13, 5], stack.noise[1, 20, 20], stack.intensity[5] = np.nan, 0, np.nan
    pooled = stack.pooled()
    np.testing.assert_array_equal(pooled.intensity[2], stack.intensity[2])
    np.testing.assert_array_equal(np.isnan(pooled.intensity), np.isnan(stack.intensity))
    assert pooled.noise[1, 20, 20] == 0
    assert np.nanstd(pooled.intensity[0]) < 0.4
    assert pooled.meta["pooled"]["pixels_averaged"]["AIA 171"] == 1 < pooled.meta["pooled"]["pixels_averaged"]["AIA 94"]
    monkeypatch.setattr(_pooling, "_STRIP", 7)
    assert_same_stack(stack.pooled(threads=1), pooled, rtol=0)
    tiny = IntensityStack(stack.intensity * 2.0**-100, stack.noise * 2.0**-100, stack.response).pooled()
    np.testing.assert_array_equal(tiny.intensity * 2.0**100, pooled.intensity)
    with pytest.raises(ValueError, match="not been pooled"):
        pooled.pooled()


def test_pooled_errors_do_not_average_down_twice(tmp_path):
    stack = noisy()
    sunpy_dem.invert(stack.pooled(), out=tmp_path / "dem.fits")
    pooled = sunpy_dem.load(tmp_path / "dem.fits").stack
    everywhere = np.ones((120, 160), bool)
    np.testing.assert_allclose(average_region(pooled, everywhere).noise, 2 / np.sqrt(120 * 160))
    np.testing.assert_allclose(pooled.binned(20).noise, stack.binned(20).noise)


@pytest.mark.parametrize("size", [3, (2, 5)])
def test_bins_have_the_right_means_errors_and_places(size):
    stack, (tall, wide) = noisy((121, 163), angle=20), np.broadcast_to(size, 2)
    stack.intensity[1, tall, 0] = np.nan
    binned = stack.binned(size)
    assert binned.intensity.shape == (6, 121 // tall, 163 // wide)
    assert binned.intensity[0, 1, 2] == pytest.approx(stack.intensity[0, tall : 2 * tall, 2 * wide : 3 * wide].mean())
    assert np.isnan(binned.intensity).sum() == np.isnan(binned.intensity[1, 1, 0]) == 1
    assert np.nanstd(binned.intensity) == pytest.approx(np.nanmean(binned.noise), rel=0.03)
    assert binned.error[0, 0, 0] == pytest.approx(np.hypot(binned.noise[0, 0, 0], 0.1 * binned.intensity[0, 0, 0]))
    assert_same_place(binned.wcs.pixel_to_world(7, 4), stack.wcs.pixel_to_world(7.5 * wide - 0.5, 4.5 * tall - 0.5))
    with pytest.raises(ValueError, match="smaller bins"):
        stack.binned(200)


def test_an_average_over_time_follows_the_sun_and_has_the_right_errors():
    dates = [(Time(DATE) + minutes * u.min).isot for minutes in (0, 13, 26, 39, 52)]
    mean = sunpy_dem.average_stacks(noisy(seed=i, date=date, centre=(0, 0)) for i, date in enumerate(dates))
    assert np.nanstd(mean.intensity) == pytest.approx(np.sqrt(np.nanmean(mean.noise**2)), rel=0.03)
    binned = mean[8:-8, 16:-16].binned(8)
    assert np.std(binned.intensity) == pytest.approx(np.mean(binned.noise), rel=0.1)
    assert mean.meta["averaged"]["dates"][2].startswith(dates[2])
    ramps = []
    for hours, date in zip(np.arange(-2, 3) * 13 / 60, dates, strict=True):
        wcs = sky_wcs((20, 60), date=date, centre=(0, 0))
        blob = np.exp(-((sky_xy(wcs, (20, 60))[0] - 9.5 * hours) ** 2) / 8)
        ramps.append(IntensityStack([blob] * 6, np.ones((6, 20, 60)), aia_response(), wcs))
    assert np.nanmax(sunpy_dem.average_stacks(ramps).intensity) > 0.97
    assert np.nanmax(sunpy_dem.average_stacks(ramps, rotate=False).intensity) < 0.7
    with pytest.raises(ValueError, match="Use select"):
        sunpy_dem.average_stacks([ramps[0], ramps[1].select([94, 131, 171])])


def test_all_three_are_options_of_series_and_the_command_line(tmp_path):
    sets = [
        [edited(m, m.data + n) for m in aia_maps((12, 18), date=(Time(DATE) + 12 * n * u.s).isot)] for n in range(4)
    ]
    for n, maps in enumerate(sets):
        for image in maps:
            image.save(tmp_path / f"in_{n}_{image.wavelength.value:.0f}.fits")
    series = sunpy_dem.invert_series(tmp_path / "in_*", calibration=BUILT_IN, average=2, bin=3, pool=True)
    expected = sunpy_dem.average_stacks(map(calibrate, sets[2:])).binned(3).pooled()
    assert len(series) == 2
    assert_same_stack(series[1].stack, expected, rtol=1e-5)
    flags = ["--correction-table", "builtin", "-q", "--bin", "3", "--pool", "-o"]
    for _ in range(2):
        assert main(["batch", str(tmp_path / "in_*"), "--average", "2", *flags, str(tmp_path / "out")]) == 0
    assert_same_result(sunpy_dem.load_series(tmp_path / "out")[1], series[1])
    assert main(["invert", str(tmp_path / "in_0*"), *flags, str(tmp_path / "one.fits")]) == 0
    assert_same_stack(sunpy_dem.load(tmp_path / "one.fits").stack, calibrate(sets[0]).binned(3).pooled())
