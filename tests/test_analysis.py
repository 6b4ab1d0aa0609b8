"""Regions, loops and the forward model."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import sunpy_dem
from sunpy_dem import DEMWarning, IntensityStack
from sunpy_dem.analysis import Loop, average_region, electron_density, log_normal, simulate
from sunpy_dem.response import aia_response, eis_response
from sunpy_dem.response._lines import PAPER_LINES

from .helpers import LOGT, METHODS, sky_wcs, sky_xy

SHAPE = (30, 44)


def ramps(systematic=0.0, **pointing):
    """Channels that hold x and y on the sky, and one, all with errors of two."""
    wcs = sky_wcs(SHAPE, **pointing)
    values = np.array([*sky_xy(wcs, SHAPE), np.ones(SHAPE)])
    return IntensityStack(
        values, np.full(values.shape, 2.0), aia_response().select([171, 193, 211]), wcs, systematic=systematic
    )


def on_sky(stack, x, y):
    return SkyCoord(x * u.arcsec, y * u.arcsec, frame=stack.wcs.pixel_to_world(0, 0).frame.replicate_without_data())


def test_log_normal_has_its_moments():
    fine = np.linspace(4, 9, 2001)
    dem = log_normal(fine, 6.3, 0.2, 5e38 * u.m**-5)
    moments = [np.trapezoid(dem * (fine - 6.3) ** power, fine) / 5e28 for power in range(3)]
    assert moments == pytest.approx([1, 0, 0.04], abs=1e-9)


def test_simulated_noise_has_the_stated_size_and_is_seeded():
    dem = log_normal(LOGT, np.full(4000, 6.3), 0.2, 1e28)
    clean, noisy, again = (
        simulate(dem, LOGT, aia_response(), exposure=4 * u.s, noise=n, seed=1) for n in (False, True, True)
    )
    np.testing.assert_array_equal(noisy.intensity, again.intensity)
    np.testing.assert_allclose(noisy.intensity.std(axis=1), clean.error[:, 0], rtol=0.05)
    np.testing.assert_allclose(simulate(dem, LOGT, aia_response()).error[2], 2 * clean.error[2], rtol=0.01)
    other = sunpy_dem.TemperatureResponse(LOGT, np.ones((1, 41)), ["mine"])
    with pytest.raises(ValueError, match="no noise model"):
        simulate(dem, LOGT, other)
    assert simulate(dem, LOGT, other, error=lambda i: i / 10).error[0, 0] == pytest.approx(1e27, rel=1e-3)


def test_a_cube_can_be_observed_again(sample_result):
    stack = simulate(sample_result.dem, None, sample_result.response, noise=False)
    np.testing.assert_allclose(stack.intensity[2], sample_result.modelled()["AIA 171"].data)
    assert stack.wcs.pixel_to_world(5, 6).Tx.arcsec == pytest.approx(
        sample_result.total_em.wcs.pixel_to_world(5, 6).Tx.arcsec
    )


def test_region_forms_on_a_rotated_grid():
    stack = ramps(angle=30)
    x, y = stack.intensity[:2]
    box = (abs(x - 101) < 3) & (abs(y + 199) < 2)
    for region in (
        box,
        on_sky(stack, [98, 104], [-201, -197]),
        on_sky(stack, [98, 104, 104, 98], [-201, -201, -197, -197]),
    ):
        mean = average_region(stack, region)
        np.testing.assert_allclose(mean.intensity, [x[box].mean(), y[box].mean(), 1])
        np.testing.assert_allclose(mean.error, 2 / np.sqrt(box.sum()))
    np.testing.assert_array_equal(
        average_region(stack, stack.wcs.pixel_to_world(7, 3)).intensity, stack.intensity[:, 3, 7]
    )
    for region in (on_sky(stack, 500, 0), on_sky(stack, [500, 510], [0, 10]), np.zeros(SHAPE, bool)):
        with pytest.raises(ValueError, match="outside the field of view"):
            average_region(stack, region)


def test_background_and_systematic_error():
    stack = ramps(systematic=0.1)
    east, west = np.zeros((2, *SHAPE), bool)
    east[:4, :4] = west[:5, 20:25] = True
    mean = average_region(stack, west, background=east)
    assert mean.intensity[0] == pytest.approx(0.6 * 20.5)
    assert mean.error[0] == pytest.approx(np.sqrt(4 / 16 + 4 / 25 + 1.23**2))
    with pytest.raises(ValueError, match="overlaps"):
        average_region(stack, west, background=west)


def test_channels_are_averaged_over_the_same_pixels():
    stack, everywhere = ramps(), np.ones(SHAPE, bool)
    stack.intensity[2, :, :10] = np.nan
    with pytest.warns(DEMWarning, match="300 of the region's 1320 pixels"):
        assert average_region(stack, everywhere).intensity[0] == pytest.approx(103)
    stack.intensity[2, :, :30] = np.nan
    with pytest.warns(DEMWarning, match="Leaving out AIA 211"):
        np.testing.assert_allclose(average_region(stack, everywhere).intensity, [100, -200, np.nan])


def test_loop_geometry_on_rotated_oblong_pixels():
    stack = ramps(angle=20, scale=(2, 1.5))
    loop = Loop(stack, on_sky(stack, [90, 98, 106], [-206, -200, -194]), step=1 * u.arcsec)
    along = np.arange(21)
    np.testing.assert_allclose(loop.distance.to_value(u.arcsec), along)
    np.testing.assert_allclose(loop.centre.intensity[:2], [90 + 0.8 * along, -206 + 0.6 * along], atol=1e-3)
    np.testing.assert_allclose((loop.left.intensity - loop.centre.intensity)[:, 5], [-3, 4, 0], atol=1e-3)
    np.testing.assert_allclose(loop.coordinates(-5 * u.arcsec).Tx.arcsec, loop.right.intensity[0], atol=1e-3)
    np.testing.assert_allclose(loop.subtracted.intensity, 0, atol=1e-3)
    np.testing.assert_allclose(loop.subtracted.error, 2 * np.sqrt(1.5))
    image = loop.straightened()["AIA 193"]
    offsets = image.axis_world_coords_values(0)[0].to_value(u.arcsec)
    np.testing.assert_allclose(image.data[:, 10], -200 + 0.8 * offsets, atol=1e-3)
    with pytest.raises(ValueError, match="outside the field"):
        Loop(stack, on_sky(stack, [90, 400], [-200, -200]))
    with pytest.raises(ValueError, match="larger offset"):
        Loop(stack, loop.coordinates(), offset=1 * u.arcsec)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("instrument", ["AIA", "EIS"])
def test_subtraction_recovers_a_loop_over_a_brighter_background(instrument, method):
    shape = (70, 110)
    wcs = sky_wcs(shape)
    x, y = sky_xy(wcs, shape)
    across = np.hypot(x - 100, y + 220) - 28
    loop_em = 3e27 * np.exp(-0.5 * (across / 1.5) ** 2)
    dem = log_normal(LOGT, 6.0, 0.1, loop_em) + log_normal(LOGT, 6.4, 0.2, 1e28 * (1 + (y + 200) / 80))
    response = aia_response() if instrument == "AIA" else eis_response(PAPER_LINES)
    error = None if instrument == "AIA" else lambda intensity: np.sqrt(intensity + 1)
    stack = simulate(dem, LOGT, response, exposure=2.9 * u.s, error=error, seed=0, wcs=wcs)
    stack = IntensityStack(stack.intensity, stack.error, response, wcs, systematic=0.05)
    angles = np.radians([140, 115, 90, 65, 40])
    loop = Loop(stack, on_sky(stack, 100 + 28 * np.cos(angles), -220 + 28 * np.sin(angles)), width=1.8 * u.arcsec)

    own, blended = (sunpy_dem.invert(trace, method=method) for trace in (loop.subtracted, loop.centre))
    assert np.mean(abs(np.log10(own.emwmt.value) - 6.0) < 0.1) > 0.85
    assert (np.log10(blended.emwmt.value) > 6.2).all()
    assert own.dem.axis_world_coords_values(1)[0].to_value(u.arcsec) == pytest.approx(loop.distance.value)
    density = electron_density(own, 2 * u.Mm)
    assert np.median(density).to_value(u.cm**-3) == pytest.approx(np.sqrt(3e27 / 0.83 / 2e8), rel=0.15)
    np.testing.assert_allclose(electron_density(own, 1 * u.arcsec), density * np.sqrt(2 / 0.72527), rtol=1e-4)
