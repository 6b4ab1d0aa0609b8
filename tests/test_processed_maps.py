"""Maps that were processed before they reached us: each gives the right value, or says why it cannot."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table, vstack
from scipy.ndimage import gaussian_filter
from sunpy.coordinates import HeliographicStonyhurst, Helioprojective

import sunpy_dem
from sunpy_dem import DEMWarning, IntensityStack, TemperatureResponse
from sunpy_dem._cli import main
from sunpy_dem.adapters.aia._degradation import resolve_table
from sunpy_dem.core import solve
from sunpy_dem.response import aia_response

from .helpers import (
    CHANNELS,
    DATE,
    aia_map,
    aia_maps,
    assert_same_stack,
    calibrate,
    edited,
    line_maps,
    problem,
    shared,
    sky_xy,
    v10_table,
)

LOSS = (0.903, 0.507, 0.740, 0.493, 0.402, 0.172)  # Since 2020.


@pytest.fixture(scope="module")
def raw():
    """Whole counts with noise, of 2021."""
    rng = np.random.default_rng(0)
    maps = aia_maps((40, 60), date="2021-03-01T00:00:00")
    exposures = (2.901056, 2.901307, 1.999597, 2.000186, 2.900819, 2.900797)
    return [
        edited(m, rng.poisson(m.data + 3).astype(np.float32), exptime=t, aimgshce=round(t, 1) * 1000, lvl_num=1.0)
        for m, t in zip(maps, exposures, strict=True)
    ]


def by_hand(maps, exposure=False, losses=(1,) * 6, **keywords):
    return [
        edited(m, m.data / (m.meta["exptime"] if exposure else 1) / loss, **keywords)
        for m, loss in zip(maps, losses, strict=True)
    ]


@pytest.mark.parametrize(("exposure", "degradation"), [(True, False), (False, True), (True, True)])
def test_division_by_hand_is_seen_in_the_values(exposure, degradation, raw):
    maps = by_hand(raw, exposure, LOSS if degradation else (1,) * 6)
    with pytest.warns(DEMWarning, match="whole counts divided by the"):
        stack = calibrate(maps)
    assert_same_stack(stack, calibrate(raw), rtol=1e-4)
    record = stack.meta["calibration"]["AIA 335"]
    assert (record["already_normalised"], record["already_corrected"]) == (exposure, degradation)
    declared = {"normalised": exposure, "degradation": "corrected" if degradation else "apply"}
    assert_same_stack(calibrate(maps, **declared), stack, rtol=1e-4)


def test_division_is_seen_in_real_means_and_with_another_table(sample):
    theirs = 1.03 * np.array([0.914, 0.752, 0.876, 0.887, 0.825, 0.443])
    with pytest.warns(DEMWarning, match="whole counts divided by the"):
        stack = calibrate(by_hand(sample, True, theirs))
    np.testing.assert_allclose(1.03 * stack.intensity, calibrate(sample).intensity, rtol=1e-3, atol=1e-4)


def test_a_declaration_that_the_values_contradict_is_followed_with_a_warning(raw):
    with pytest.warns(DEMWarning, match="against what was declared"):
        stack = calibrate(by_hand(raw, True), normalised=False)
    assert stack.intensity[0].mean() == pytest.approx(calibrate(raw).intensity[0].mean() / 2.901056)
    with pytest.warns(DEMWarning, match="neither its exposure nor"):
        calibrate(by_hand(raw, losses=[17.3] * 6))


@pytest.mark.parametrize("folder", ["2011-02-12_active_region", "2014-01-01_synoptic"])
def test_ordinary_files_set_off_no_guard(folder):
    assert calibrate(shared(f"data/aia/{folder}"), correction_table=v10_table()).meta["warnings"] == []


def test_means_of_frames_set_off_no_guard(raw):
    assert calibrate([edited(m, (m.data + m.data[::-1] + m.data[:, ::-1]) / 3) for m in raw]).meta["warnings"] == []


def blurred(maps):
    return [edited(m, gaussian_filter(m.data.astype(float), 0.6), lvl_num=1.5) for m in maps]


def test_headers_that_say_so_are_heard(raw):
    smooth = blurred(raw)
    expected = calibrate(smooth)
    assert_same_stack(calibrate(by_hand(smooth, True, pixlunit="DN/sec")), expected, rtol=1e-5)
    sdoml = [
        edited(m, deg_cor=loss) for m, loss in zip(by_hand(smooth, True, LOSS, pixlunit="DN/s"), LOSS, strict=True)
    ]
    assert_same_stack(calibrate(sdoml), expected, rtol=1e-5)
    with pytest.warns(DEMWarning, match="DEG_COR says"):
        calibrate(sdoml, degradation="apply")
    with pytest.warns(DEMWarning, match="degradation=None"):
        assert_same_stack(calibrate(raw, degradation=None), calibrate(raw, degradation="none"))


def test_the_command_line_can_declare_normalised_maps(raw, tmp_path):
    for image in by_hand(blurred(raw), True):
        image.save(tmp_path / f"in_{image.wavelength.value:.0f}.fits")
    options = ["-o", str(tmp_path / "dem.fits"), "--correction-table", "builtin", "-q", "--normalised"]
    assert main(["invert", str(tmp_path / "in_*"), *options]) == 0
    assert_same_stack(sunpy_dem.load(tmp_path / "dem.fits").stack, calibrate(blurred(raw)), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:EXPTIME is 1")
@pytest.mark.parametrize("clue", ["commanded", "whole counts", "plateau"])
def test_saturation_is_found_when_exptime_was_set_to_one(clue):
    maps = sunpy.map.Map(sorted(shared("data/from_wheels/2011-02-15_flare").glob("*T01-5[23]-*")))
    expected = calibrate(maps, align="index")
    jitter = 1 + 1e-3 * np.random.default_rng(0).normal(size=maps[0].data.shape) * (clue != "whole counts")
    keywords = {"exptime": 1.0, "lvl_num": 1.5} | ({} if clue == "commanded" else {"aimgshce": None})
    stack = calibrate([edited(m, m.data * jitter / m.meta["exptime"], **keywords) for m in maps], align="index")
    saturated, found = np.isnan(expected.intensity), np.isnan(stack.intensity)
    assert saturated.sum() > 300
    assert (saturated != found).sum() < 0.15 * saturated.sum()
    np.testing.assert_allclose(stack.intensity[~saturated & ~found], expected.intensity[~saturated & ~found], rtol=0.01)


@pytest.mark.filterwarnings("ignore:The response is of AIA's calibration version 8")
def test_a_response_that_holds_the_degradation_is_not_degraded_twice():
    path, maps = shared("data/aia/ssw_response_2015_timedepend.dat"), aia_maps(date="2015-12-25T12:00:00")
    stack = calibrate(maps, response=path)
    assert_same_stack(stack, calibrate(maps, response=path, degradation="none"))
    assert stack.meta["calibration"]["AIA 335"]["degradation_in_response"] == pytest.approx(0.272, abs=0.01)
    later = calibrate(aia_maps(date="2021-01-01"), response=path)
    assert later.intensity[5, 0, 0] / stack.intensity[5, 0, 0] == pytest.approx(0.272 / 0.172, rel=0.02)


def test_a_table_is_read_for_the_responses_version(raw):
    ten = resolve_table(v10_table())
    nine, eleven = ten.copy(), ten.copy()
    nine["VER_NUM"], eleven["VER_NUM"] = 9, 11
    for other in (nine, eleven):
        other["EFF_AREA"][other["T_START"].jyear > 2012] *= 0.5
    expected = calibrate(raw, correction_table=ten)
    assert_same_stack(calibrate(raw, correction_table=vstack([nine, ten, eleven])), expected)
    with pytest.warns(DEMWarning, match="version 10, and the degradation table has only 9"):
        found = calibrate(raw, correction_table=nine)
    np.testing.assert_allclose(found.intensity, 2 * expected.intensity, rtol=1e-5)


def test_originals_are_checked_and_keep_their_state(raw):
    target = edited(raw[2], crval1=raw[2].meta["crval1"] + 0.2).wcs
    moved = [image.reproject_to(target) for image in raw]
    with pytest.raises(ValueError, match="same order"):
        calibrate(moved, originals=raw[::-1])
    with pytest.raises(ValueError, match=r"0\.34\d times those of its original"):
        calibrate([edited(m, m.data / 2.9) for m in moved], originals=raw)
    for keyword, message in (({"quality": 1 << 13}, "eclipse"), ({"aifiltyp": 1}, "thin filter")):
        with pytest.warns(DEMWarning, match=message):
            calibrate(moved, originals=[edited(m, **keyword) for m in raw])
    expected = sunpy_dem.invert(moved, originals=raw, correction_table="builtin").stack
    rates = by_hand(raw, True)
    with pytest.warns(DEMWarning, match="divided by the exposure"):
        found = calibrate([image.reproject_to(target) for image in rates], originals=rates)
    assert_same_stack(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("quality", "message"), [(1 << 17, "loop open"), (1 << 20, "focus"), (-(1 << 31), "not available")]
)
def test_quality(quality, message, raw):
    with pytest.warns(DEMWarning, match=message):
        calibrate([edited(raw[0], quality=quality), *raw[1:]])


def test_the_fill_at_a_registered_images_edge_is_not_data(raw):
    turned = [edited(m.rotate(5 * u.deg, missing=m.data.min()), lvl_num=1.5) for m in raw]
    outside = np.isnan(raw[0].rotate(5 * u.deg).data) & (turned[0].data == raw[0].data.min())
    assert outside.mean() > 0.1
    stack = calibrate(turned)
    assert np.isnan(stack.intensity[:, outside]).mean() > 0.9
    assert np.isnan(stack.intensity[:, ~np.isnan(raw[0].rotate(5 * u.deg).data)]).mean() < 0.002
    assert stack.meta["calibration"]["AIA 94"]["edge_fill_left_out"] == raw[0].data.min()


def test_deconvolved_maps_get_a_warning(sample, raw):
    level_1 = [edited(m, m.data, pc1_1=None, pc1_2=None, pc2_1=None, pc2_2=None, crota2=0) for m in raw]
    sharpened = [edited(m, 1.3 * m.data - 0.3 * gaussian_filter(m.data.astype(float), 2)) for m in level_1]
    for maps in (sharpened, [edited(m, history="aia_deconvolve_richardsonlucy") for m in sample]):
        with pytest.warns(DEMWarning, match="look deconvolved"):
            calibrate(maps)


def test_a_composite_xrt_image_keeps_its_bright_pixels():
    xrtpy = pytest.importorskip("xrtpy")
    path = next(Path(xrtpy.__file__).parent.rglob("comp_XRT20150621_055911.7.fits"))
    rates, stack = fits.getdata(path), sunpy_dem.from_xrt(path, systematic=0)
    assert np.nansum(stack.intensity, dtype=float) == pytest.approx(rates.sum(dtype=float) / 4, rel=0.01)
    # A pixel that saturates the longest exposure has the noise of a shorter one.
    faint, bright = (np.unravel_index(np.argmin(abs(rates - level)), rates.shape) for level in (2000, 8000))
    assert stack.noise[0][bright] / stack.noise[0][faint] == pytest.approx(np.sqrt(4 * 0.762944 / 0.128664), rel=0.02)


def test_lists_keep_their_units_and_masks():
    intensity, error, *grids = problem(5)
    masked = [np.ma.array(row, mask=np.arange(5) == index) for index, row in enumerate(intensity)]
    stack = IntensityStack([row / 1e3 * u.DN / u.ms for row in intensity], list(error * u.DN / u.s), aia_response())
    np.testing.assert_allclose([stack.intensity, stack.error], [intensity, error])
    np.testing.assert_array_equal(np.isnan(IntensityStack(masked, error, aia_response()).intensity), np.eye(6, 5))
    assert (solve(masked, error, *grids).flags & sunpy_dem.Flag.DROPPED_CHANNEL).all()
    with pytest.raises(ValueError, match="different units"):
        solve(list(intensity * u.DN / u.ms), error * u.DN / u.s, *grids)
    assert TemperatureResponse([6, 7], [[1, 2] * u.m**5, [3, 4] * u.cm**5], "ab").units == (u.m**5, u.cm**5)


def test_a_list_of_systematic_errors_goes_with_its_lines():
    lines = ["Fe XV 284.160", "Fe X 184.536", "Fe XII 195.119"]
    for systematic in ([0.3, 0.1, 0.2], {"Fe": 0.2, "fe_15 284.16": 0.3, "Fe X": 0.1}):
        stack = sunpy_dem.from_eis(line_maps(), lines=lines, systematic=systematic)
        assert [stack.meta["calibration"][line]["systematic"] for line in lines] == [0.3, 0.1, 0.2]


def test_zero_errors_with_a_systematic_term_and_a_blend_in_a_table():
    table = Table(
        {"line": ["Fe X 184.536", "Fe XV 284.160", "Ca XVII 192.858"], "intensity": [280, 9000, 150], "error": [0] * 3}
    )
    with pytest.warns(DEMWarning, match="blended with Ca XVII 192.858"):
        np.testing.assert_allclose(sunpy_dem.from_eis(table, systematic=0.2).error, [56, 30, 1800])


def test_a_coaligned_raster_is_not_moved_again():
    """eispac moves DATE_OBS to the time of the image that it matched."""
    scan = {"date_beg": "2013-12-31T23:30:00", "date_end": "2014-01-01T00:30:00", "nraster": 9, "date_obs": DATE}
    raster = sunpy_dem.from_eis(
        [sunpy.map.Map(m.data, dict(m.meta) | scan, uncertainty=m.uncertainty) for m in line_maps()]
    )
    x = sky_xy(aia_maps((60, 90))[0].wcs, (60, 90))[0]
    images = calibrate([aia_map(np.round(100 * x - 6000), channel) for channel in CHANNELS], degradation="none")
    seen = (2 * sunpy_dem.combine([images, raster]).intensity[0] + 6000) / 100
    np.testing.assert_allclose(seen, sky_xy(raster.wcs, (14, 9))[0], atol=0.05)


@pytest.mark.parametrize("rotate", [False, True])
def test_a_grid_from_another_observer(rotate):
    wcs = aia_maps((50, 70), centre=(0, 0), scale=(40, 40))[0].wcs
    x = sky_xy(wcs, (50, 70))[0]
    stack = IntensityStack([x] * 6, np.ones((6, 50, 70)), aia_response(), wcs)
    ahead = SkyCoord(40 * u.deg, 0 * u.deg, 1 * u.au, frame=HeliographicStonyhurst(obstime=DATE))
    centre = SkyCoord(0 * u.arcsec, 0 * u.arcsec, frame=Helioprojective(observer=ahead, obstime=DATE))
    view = sunpy.map.Map(
        np.zeros((21, 31)), sunpy.map.make_fitswcs_header((21, 31), centre, scale=[80, 80] * u.arcsec / u.pix)
    )
    with pytest.warns(DEMWarning, match="seen from elsewhere"):
        seen = sunpy_dem.combine([stack], view, rotate=rotate).intensity[0]
    assert seen[10, 15] == pytest.approx(centre.transform_to(stack.wcs.pixel_to_world(0, 0).frame).Tx.arcsec, abs=2)
    assert np.isnan(seen[10, [0, 30]]).all()
