"""XRT, and joining instruments."""

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.coordinates import SkyCoord
from scipy.ndimage import center_of_mass
from sunpy.coordinates import Helioprojective, propagate_with_solar_surface

import sunpy_dem
from sunpy_dem import DEMWarning, IntensityStack
from sunpy_dem.analysis import average_region, log_normal, simulate
from sunpy_dem.response import aia_response, eis_response, xrt_response
from sunpy_dem.response._lines import PAPER_LINES

from .helpers import DATE, LOGT, RADIANCE, assert_same_stack, edited, shared, sky_header, sky_wcs, sky_xy


def stack_of(image, channel, error=1.0, systematic=0.0, **pointing):
    response = eis_response([channel]) if isinstance(channel, str) else aia_response().select([channel])
    wcs = sky_wcs(image.shape, **pointing)
    return IntensityStack(image[None], np.full((1, *image.shape), error), response, wcs, systematic=systematic)


def blob(shape, where, **pointing):
    x, y = sky_xy(sky_wcs(shape, **pointing), shape)
    return np.exp(-((x - where.Tx.arcsec) ** 2 + (y - where.Ty.arcsec) ** 2) / 20)


def test_coarsening_is_a_block_mean_and_only_noise_averages_down():
    image = np.random.default_rng(0).uniform(50, 150, (24, 30))
    fine, coarse = stack_of(image, 171, 6.0, 0.1), stack_of(np.ones((12, 10)), "Fe XII 195.119", scale=(1.8, 1.2))
    joint = sunpy_dem.combine([fine, coarse])
    means = image.reshape(12, 2, 10, 3).mean(axis=(1, 3))
    np.testing.assert_allclose(joint.intensity[0], means, rtol=1e-5)
    np.testing.assert_allclose(joint.error[0], np.hypot(6 / np.sqrt(6), 0.1 * means), rtol=1e-5)
    np.testing.assert_array_equal(joint.intensity[1], 1)
    assert joint.units == (u.DN / u.s / u.pix, RADIANCE)


def test_refining_adds_no_information():
    fine, coarse = stack_of(np.ones((24, 36)), 171), stack_of(np.ones((14, 20)), 193, 2.0, scale=(1.2, 1.2))
    for grid in (fine, fine.wcs, sunpy.map.Map(np.zeros((24, 36)), fine.wcs)):
        joint = sunpy_dem.combine([fine, coarse], grid)
        np.testing.assert_allclose(joint.error[1], 2)
        np.testing.assert_allclose(
            average_region(joint, np.ones((24, 36), bool)).error, [1 / np.sqrt(864), 2 / np.sqrt(216)]
        )


def test_a_saturated_fine_pixel_costs_its_coarse_pixel_that_channel():
    image = np.ones((24, 30))
    image[5, 7] = np.nan
    joint = sunpy_dem.combine([stack_of(image, 171), stack_of(np.ones((12, 10)), 193, scale=(1.8, 1.2))])
    assert np.argwhere(np.isnan(joint.intensity)).tolist() == [[0, 2, 2]]


def test_solar_rotation_agrees_with_sunpy():
    shape, later = (60, 90), "2014-01-01T00:55:00"
    feature = SkyCoord(98 * u.arcsec, -203 * u.arcsec, frame=Helioprojective(observer="earth", obstime=DATE))
    with propagate_with_solar_surface():
        moved = feature.transform_to(Helioprojective(observer="earth", obstime=later))
    stacks = [stack_of(blob(shape, feature), 171), stack_of(blob(shape, moved, date=later), 193, date=later)]
    apart = {}
    for rotate in (True, False):
        first, second = np.nan_to_num(sunpy_dem.combine(stacks, stacks[0], rotate=rotate).intensity)
        apart[rotate] = 0.6 * np.hypot(*np.subtract(center_of_mass(first), center_of_mass(second)))
    assert apart[True] < 0.1
    assert apart[False] == pytest.approx(8.5, abs=0.5)


def test_each_column_of_a_raster_has_its_own_time():
    """The east end of an hour-long raster is seen last, when the Sun has turned by 9.5 arcsec."""
    header = sky_header((20, 40), scale=(2, 1), centre=(0, 0))
    header.update({"crpix1": 1, "crval1": -39, "line_id": "Fe XII 195.119", "bunit": "erg / (cm2 s sr)", "nraster": 40})
    header.update({"date_beg": DATE, "date_end": "2014-01-01T01:00:00"})
    with pytest.warns(DEMWarning, match="no uncertainties"):
        raster = sunpy_dem.from_eis(sunpy.map.Map(np.ones((20, 40)), header))
    aia_x = sky_xy(sky_wcs((60, 200), centre=(0, 0)), (60, 200))[0]
    joint = sunpy_dem.combine([stack_of(aia_x, 171, centre=(0, 0)), raster])
    lag = sky_xy(joint.wcs, (20, 40))[0][10] - joint.intensity[0, 10]
    np.testing.assert_allclose(lag, 9.5 * (39.5 - np.arange(40)) / 40, atol=0.15)


def test_pixels_above_the_limb_are_kept():
    pointing = {"centre": (975, 0), "scale": (2.0, 2.0)}
    stacks = [
        stack_of(np.ones((10, 40)), 171, **pointing),
        stack_of(np.ones((14, 50)), 193, date="2014-01-01T00:10:00", **pointing),
    ]
    assert np.isfinite(sunpy_dem.combine(stacks).intensity[1]).mean() > 0.95


def test_what_cannot_be_combined():
    one = stack_of(np.ones((6, 8)), 171)
    with pytest.raises(ValueError, match="twice"):
        sunpy_dem.combine([one, one])
    with pytest.raises(ValueError, match="does not overlap"):
        sunpy_dem.combine([one, stack_of(np.ones((6, 8)), 193, centre=(-500, 0))])
    with pytest.raises(ValueError, match="average_region"):
        sunpy_dem.combine([stack_of(np.ones((6, 8)), 193), average_region(one, np.ones((6, 8), bool))])
    with pytest.raises(TypeError, match="from_aia"):
        sunpy_dem.combine([np.ones(3)])
    with pytest.warns(DEMWarning, match="2.0 hours"):
        sunpy_dem.combine([one, stack_of(np.ones((60, 80)), 193, date="2014-01-01T02:00:00")])


def test_three_instruments_on_three_grids_beat_aia_alone():
    pytest.importorskip("xrtpy")

    def scene(wcs, shape):
        x, y = sky_xy(wcs, shape)
        return log_normal(LOGT, 6.15 + (x - 100) / 200, 0.12, 5e27) + log_normal(
            LOGT, 6.6 + (y + 200) / 200, 0.12, 1e28
        )

    def observed(response, shape, seed, **pointing):
        wcs = sky_wcs(shape, **pointing)
        return simulate(scene(wcs, shape), LOGT, response, exposure=2 * u.s, seed=seed, wcs=wcs)

    aia = observed(aia_response(), (70, 90), 1, angle=0.2)
    eis = observed(eis_response(PAPER_LINES), (24, 15), 2, scale=(2, 1))
    xrt = observed(xrt_response(["Be-thin", "Ti-poly"], DATE), (44, 50), 3, scale=(1.0286, 1.0286), angle=-5)
    joint = sunpy_dem.combine([aia, eis, xrt])
    assert joint.intensity.shape == (32, 24, 15)
    truth = scene(joint.wcs, (24, 15))
    for method in ("exact", "smooth"):
        alone, together = (sunpy_dem.invert(s, LOGT, method).dem.data for s in (joint.select(aia.channels), joint))
        assert abs(together - truth).sum() < 0.9 * abs(alone - truth).sum()


@pytest.fixture
def xrt_maps():
    pytest.importorskip("xrtpy")
    return sunpy.map.Map(sorted(shared("data/xrt").glob("*.fits")))


def test_real_xrt_pair(xrt_maps):
    stack = sunpy_dem.from_xrt(shared("data/xrt"))
    assert stack.channels == ("XRT Be-thin", "XRT Ti-poly")
    counts = xrt_maps[1].data
    np.testing.assert_allclose(stack.intensity[0], np.where(counts >= 2400, np.nan, counts / 0.128116), rtol=1e-6)
    with pytest.warns(DEMWarning, match="Too few channels"):
        result = sunpy_dem.invert(xrt_maps)
    assert np.mean(result.chi2.data[stack.intensity[1] > 2000] < 3) > 0.8


def test_xrt_normalisation_and_binning(xrt_maps):
    image = xrt_maps[1]
    expected, rate = sunpy_dem.from_xrt(image), image.data / 0.128116
    history = "XRT_RENORMALIZE Normalized from 0.128116 sec --> 1.00 sec."
    assert_same_stack(sunpy_dem.from_xrt(edited(image, rate, history=history, exptime=1.0)), expected)
    assert_same_stack(sunpy_dem.from_xrt(image / image.exposure_time), expected)
    on_chip = sunpy_dem.from_xrt(edited(image, chip_sum=2, cdelt1=2.0572, cdelt2=2.0572))
    np.testing.assert_allclose(on_chip.intensity, expected.intensity / 4)
    with pytest.warns(DEMWarning, match="binned"):
        sunpy_dem.from_xrt(image.superpixel([2, 2] * u.pix))


def test_bad_xrt_input(xrt_maps, sample):
    with pytest.raises(ValueError, match="level 0"):
        sunpy_dem.from_xrt(edited(xrt_maps[0], data_lev=0))
    with pytest.raises(ValueError, match="twice"):
        sunpy_dem.from_xrt([xrt_maps[0], xrt_maps[0]])
    with pytest.raises(ValueError, match="not an XRT image"):
        sunpy_dem.from_xrt(sample[0])
    with pytest.raises(ValueError, match="Too few channels"):
        sunpy_dem.invert(xrt_maps[0])
