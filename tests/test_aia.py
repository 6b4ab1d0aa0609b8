"""AIA calibration, and real observations."""

import threading
from importlib.resources import files

import aiapy.calibrate
import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.table import QTable
from astropy.time import Time

import sunpy_dem
from sunpy_dem import DEMWarning, Flag
from sunpy_dem.adapters.aia import _degradation
from sunpy_dem.adapters.aia._degradation import _fetched_table, degradation_factor, resolve_table
from sunpy_dem.response import aia_response
from sunpy_dem.response._aia import count_variance

from .helpers import CHANNELS, aia_map, aia_maps, assert_same_stack, calibrate, edited, shared, sky_xy, v10_table


@pytest.mark.parametrize("samples", [1, 16])
@pytest.mark.parametrize("channel", CHANNELS)
def test_errors_are_aiapys(channel, samples):
    table = QTable.read(str(files("aiapy") / "tests/data/aia_V3_error_table.txt"), format="ascii")
    table["WAVELNTH"], table["DNPERPHT"] = table["WAVELNTH"] * u.AA, table["DNPERPHT"] * u.DN / u.ph
    counts = np.array([0, 3, 24, 25, 100, 13_000.0])
    theirs = aiapy.calibrate.estimate_error(counts * u.DN / u.pix, channel * u.AA, n_sample=samples, error_table=table)
    np.testing.assert_allclose(np.sqrt(count_variance(counts, channel, samples)), theirs.value, rtol=1e-9)


def test_calibration_by_hand():
    maps = [aia_map(np.array([[100.0, -3, 0]]), channel, exposure=2.5) for channel in CHANNELS]
    stack = calibrate(maps)
    to_rate = 1 / (2.5 * np.array([0.914, 0.752, 0.876, 0.887, 0.825, 0.443]))
    at_100 = np.array([14.114, 12.216, 10.685, 9.917, 9.497, 7.757])
    np.testing.assert_allclose(stack.intensity[:, 0], np.outer(to_rate, [100, -3, 0]), rtol=1e-6)
    np.testing.assert_allclose(stack.error[:, 0, 0], at_100 * to_rate, rtol=1e-4)
    np.testing.assert_array_equal(stack.error[:, 0, 1], stack.error[:, 0, 2])
    np.testing.assert_allclose(
        calibrate(maps, systematic=0.1).error[:, 0, 0], np.hypot(at_100, 10) * to_rate, rtol=1e-4
    )
    np.testing.assert_allclose(calibrate(maps, degradation="none").intensity[:, 0, 0], 40)
    record = stack.meta["calibration"]["AIA 335"]
    assert (record["exposure"], record["degradation"], record["alignment"]) == (2.5, 0.443, "already aligned")


def test_without_a_network_built_in_figures_are_used_and_recorded():
    with pytest.warns(DEMWarning, match="could not be downloaded.*correction_table="):
        result = sunpy_dem.invert(aia_maps())
    assert "built-in" in result.meta["calibration"]["AIA 94"]["degradation_source"]
    assert "could not be downloaded" in result.meta["warnings"][0]


def test_a_hanging_download_is_given_up(monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(_degradation, "_aiapy_table", lambda source: release.wait(60))
    monkeypatch.setattr(_degradation, "_DOWNLOAD_PATIENCE", 0.05)
    assert _fetched_table.__wrapped__() is None
    release.set()


def test_aiapys_own_table_is_preferred(monkeypatch):
    table = resolve_table(v10_table())
    monkeypatch.setattr(_degradation, "_fetched_table", lambda: table)
    record = sunpy_dem.from_aia(aia_maps(date="2011-02-12")).meta["calibration"]["AIA 335"]
    assert record["degradation"] == aiapy.calibrate.degradation(335 * u.AA, Time("2011-02-12"), correction_table=table)
    assert record["degradation_source"] == "aiapy, table version 10"


def test_built_in_figures_follow_the_table_and_outlast_it():
    table = resolve_table(v10_table())
    for date in Time(["2012-09-15", "2015-03-02", "2019-10-10", "2025-01-01"]):
        for channel in CHANNELS:
            exact, rough = (degradation_factor(channel, date, source)[0] for source in (table, "builtin"))
            assert rough == pytest.approx(exact, rel=0.05)
    with pytest.warns(DEMWarning, match="does not cover"):
        assert degradation_factor(171, Time("2031-01-01", scale="tai"), table)[0] == 0.740


def test_masked_saturated_and_blank_pixels_drop_one_channel():
    maps = aia_maps()
    data, mask = maps[2].data.copy(), np.zeros(maps[2].data.shape, bool)
    data[0, :4], mask[0, 4] = [14_500, -32_768, np.nan, np.inf], True
    maps[2] = edited(maps[2], data, mask, blank=-32_768)
    result, clean = (sunpy_dem.invert(calibrate(each)) for each in (maps, aia_maps()))
    assert (result.flags.data[0, :5] == Flag.DROPPED_CHANNEL).all()
    assert np.count_nonzero(result.flags.data) == 5
    np.testing.assert_array_equal(result.dem.data[:, 1:], clean.dem.data[:, 1:])
    assert np.isfinite(calibrate(maps, saturation=16_000).intensity[2, 0, 0])


def misaligned_maps(shape=(40, 56)):
    """One scene, linear on the sky, seen with a different pointing in each channel."""
    maps = []
    for i, channel in enumerate(CHANNELS):
        pointing = {"centre": (100 + 0.5 * i, -200 - 0.4 * i), "angle": 2 * i, "scale": (0.6 + 0.001 * i,) * 2}
        x, y = sky_xy(aia_map(np.zeros(shape), channel, **pointing).wcs, shape)
        maps.append(aia_map(1000 + 10 * (x - 100) + 20 * (y + 200), channel, **pointing))
    return maps


def test_misaligned_maps_are_resampled_by_wcs():
    maps = misaligned_maps()
    stack = calibrate(maps, degradation="none")
    x, y = sky_xy(maps[2].wcs, (40, 56))
    expected = (1000 + 10 * (x - 100) + 20 * (y + 200)) / 2
    for channel, intensity, error in zip(CHANNELS, stack.intensity, stack.error, strict=True):
        good = np.isfinite(intensity)
        assert good[8:-8, 8:-8].all()
        assert good.all() == (channel == 171)
        np.testing.assert_allclose(intensity[good], expected[good], rtol=2e-4)
        np.testing.assert_allclose(error[good], np.sqrt(count_variance(2 * expected, channel))[good] / 2, rtol=2e-4)
    assert_same_stack(stack, calibrate(maps[::-1], degradation="none"), 0)


def test_a_mask_moves_with_its_map():
    maps, mask = misaligned_maps(), np.zeros((40, 56), bool)
    mask[20, 30] = True
    maps[5] = edited(maps[5], mask=mask)
    lost = np.argwhere(np.isnan(calibrate(maps).intensity[5, 8:-8, 8:-8])) + 8
    expected = maps[2].wcs.world_to_pixel(maps[5].wcs.pixel_to_world(30, 20))[::-1]
    assert 1 <= len(lost) <= 5
    assert abs(lost - expected).max() < 1.2


def test_misaligned_maps_can_be_refused():
    with pytest.raises(ValueError, match=r"not aligned: the AIA 94 map.*align='auto'"):
        calibrate(misaligned_maps(), align="refuse")
    assert calibrate(aia_maps(), align="refuse").intensity.shape == (6, 24, 36)


def test_alignment_agrees_with_reproject_on_level_1_data():
    maps = sunpy.map.Map(sorted(shared("data/from_wheels/2011-02-15_flare").glob("*T01-44*")))
    stack = calibrate(maps, degradation="none")
    by_channel = {image.wavelength.value: image for image in maps}
    theirs = by_channel[335].reproject_to(by_channel[171].wcs).data / by_channel[335].exposure_time.value
    inside = np.isfinite(stack.intensity[5]) & np.isfinite(theirs)
    assert inside.mean() > 0.9
    assert np.percentile(abs(stack.intensity[5] / theirs - 1)[inside], 99) < 0.01


@pytest.mark.parametrize(
    ("replacement", "message"),
    [
        (lambda m: edited(m, instrume="SWAP", telescop="PROBA2"), "not an AIA image.*SWAP"),
        (lambda m: edited(m, wavelnth=171), "Channel 171 is there twice.*invert_series"),
        (lambda m: edited(m, exptime=0.0), "exposure time of the AIA 94 map.*Leave it out"),
        (lambda m: edited(m, exptime=None), "exposure time of the AIA 94 map"),
        (lambda m: edited(m, crval1=900.0), "the AIA 94 map.*does not overlap"),
        (lambda m: edited(m, **{"date-obs": "2014-01-01T05:00:00"}), "far apart.*AIA 94"),
        (lambda m: edited(m, lvl_num=0.0), "level 0.*AIA 94"),
        (lambda m: edited(m, m.data.astype(np.uint8)), "JPEG 2000.*AIA 94"),
        (lambda m: edited(m, helioviewer="yes"), "JPEG 2000"),
        (lambda m: edited(m, bunit="erg"), "unit of the AIA 94 map"),
    ],
)
def test_a_bad_map_is_named(replacement, message):
    maps = aia_maps()
    with pytest.raises(ValueError, match=message):
        calibrate([replacement(maps[0]), *maps[1:]])


def test_other_bad_input():
    maps = aia_maps()
    with pytest.raises(ValueError, match=r"Too few channels.*\[94, 131\]"):
        sunpy_dem.invert(maps[:2])
    with pytest.raises(TypeError, match="takes Maps"):
        calibrate([image.data for image in maps])
    with pytest.raises(TypeError, match=r"core\.solve"):
        sunpy_dem.invert(np.ones((6, 3, 3)))
    with pytest.raises(ValueError, match="input is empty"):
        sunpy_dem.invert([])
    with pytest.raises(ValueError, match="outside the response"):
        sunpy_dem.invert(calibrate(maps), logt=np.linspace(6, 9.5, 8))
    with pytest.raises(ValueError, match="evenly spaced"):
        sunpy_dem.invert(calibrate(maps), logt=[6, 6.1, 7])
    with pytest.raises(ValueError, match=r"0\.1 for 10%"):
        calibrate(maps, systematic=10)
    with pytest.raises(FileNotFoundError, match="no degradation table"):
        sunpy_dem.from_aia(maps, "missing.txt")
    with pytest.warns(DEMWarning, match="5.0 minutes"):
        calibrate([edited(maps[0], **{"date-obs": "2014-01-01T00:05:00"}), *maps[1:]])


def test_a_subset_uses_its_own_rows_of_the_response():
    stack = calibrate([aia_maps()[i] for i in (4, 0, 2)])
    assert stack.channels == ("AIA 94", "AIA 171", "AIA 211")
    np.testing.assert_array_equal(stack.response.values, aia_response().values[[0, 2, 4]])


def test_active_region_agrees_with_the_authors_code():
    result = sunpy_dem.invert(sunpy_dem.from_aia(shared("data/aia/2011-02-12_active_region"), v10_table()))
    assert np.mean(result.chi2.data < 2.1) >= 0.995
    np.testing.assert_allclose(np.percentile(np.log10(result.emwmt.data), [5, 50, 95]), [5.96, 6.14, 6.41], atol=0.04)
    assert np.median(result.total_em.data) == pytest.approx(5.4e26, rel=0.1)


def test_synoptic_full_disk():
    stack = sunpy_dem.from_aia(shared("data/aia/2014-01-01_synoptic"), v10_table())
    result = sunpy_dem.invert(stack, cube=False)
    assert stack.meta["calibration"]["AIA 94"]["binned_pixels"] == 16
    assert np.mean(result.chi2.data < 2.1) > 0.99
    assert not (result.flags.data & Flag.NOT_CONVERGED).any()
    assert 1e6 < np.median(result.emwmt.data[400:600, 400:600]) < 2.5e6


def test_jsoc_cutouts_without_335():
    with pytest.warns(DEMWarning, match="Leaving out the AIA 304"):
        result = sunpy_dem.invert(sunpy_dem.from_aia(shared("data/aia/2010-11-03_jsoc_no335"), v10_table()))
    assert len(result.meta["channels"]) == 5
    assert np.mean(result.flags.data == 0) > 0.99


def test_saturated_flare():
    result = sunpy_dem.invert(calibrate(shared("data/from_wheels/2011-02-15_flare") / "*T01-50*"))
    assert (result.flags.data & Flag.DROPPED_CHANNEL).any()
    assert np.nanpercentile(result.emwmt.data, 90) > 8e6


def test_frames_that_are_not_for_science_are_warned_of():
    maps = aia_maps()
    assert calibrate([edited(maps[0], quality=2**30), *maps[1:]]).meta["warnings"] == []
    for keywords, message in (({"quality": 2**13}, "eclipse"), ({"aifiltyp": 1}, "thin filter")):
        with pytest.warns(DEMWarning, match=message):
            calibrate([edited(maps[0], **keywords), *maps[1:]])
