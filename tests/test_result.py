"""Results: their coordinates, units and conversions."""

import gc
import pickle
import weakref

import astropy.units as u
import numpy as np
import pytest
import sunpy.map

import sunpy_dem
from sunpy_dem import IntensityStack
from sunpy_dem.core.engine import _memory
from sunpy_dem.response import eis_response

from .helpers import LOGT, aia_maps, assert_same_place, assert_same_result, calibrate, slow_forward


@pytest.fixture(scope="module")
def maps():
    return aia_maps(angle=25)


@pytest.fixture(scope="module")
def result(maps):
    return sunpy_dem.invert(calibrate(maps, degradation="none"), samples=4, seed=1)


def test_units_types_and_provenance(result, maps):
    assert result.dem.data.shape == result.dem.uncertainty.array.shape == (41, 24, 36)
    assert (result.dem.unit, result.total_em.unit, result.emwmt.unit, result.emwmt_error.unit) == (
        u.cm**-5,
        u.cm**-5,
        u.K,
        u.K,
    )
    assert type(result.emwmt) is sunpy.map.GenericMap
    assert result.emwmt.date == maps[2].date
    np.testing.assert_allclose(result.dem.axis_world_coords_values(0)[0].value, LOGT)
    assert result.meta["version"] == sunpy_dem.__version__
    assert (result.meta["method"], result.meta["settings"], result.meta["seed"]) == ("exact", {"probability": 0.9}, 1)
    assert list(result.meta["calibration"]) == result.meta["channels"]
    np.testing.assert_allclose(np.log10(result.emwmt.data[5]), 6.2 + 0.3 * np.arange(36) / 36, atol=0.1)


@pytest.mark.parametrize("suffix", ["fits", "asdf"])
def test_sky_coordinates_survive_cropping_saving_and_loading(result, maps, suffix, tmp_path):
    place, corners = maps[0].wcs.pixel_to_world(20, 11), maps[0].wcs.pixel_to_world([14, 27], [9, 14])
    assert_same_place(result.total_em.wcs.pixel_to_world(20, 11), place)
    assert_same_place(result.dem.wcs.pixel_to_world(20, 11, 3)[0], place)
    result.crop(*corners).save(tmp_path / f"part.{suffix}")
    part = sunpy_dem.load(tmp_path / f"part.{suffix}")
    assert part.total_em.data.size < result.total_em.data.size / 2
    row, column = part.total_em.wcs.world_to_array_index(place)
    assert_same_place(part.dem.wcs.pixel_to_world(column, row, 0)[0], place)
    np.testing.assert_array_equal(part.dem.data[:, row, column], result.dem.data[:, 11, 20])
    cube = part.dem.crop([corners[0], None], [corners[1], None])
    row, column = cube[0].wcs.world_to_array_index(place)
    np.testing.assert_array_equal(cube.data[:, row, column], result.dem.data[:, 11, 20])


def test_planes_ranges_and_conversions(result):
    dem = result.dem.data
    np.testing.assert_allclose(result.dem_map(6.325).data, (dem[16] + dem[17]) / 2)
    np.testing.assert_allclose(result.dem_map(1 * u.MK).data, dem[10], atol=1e16)
    np.testing.assert_allclose(result.em_map(6.0, 10 * u.MK).data, np.trapezoid(dem[10:31], LOGT[10:31], axis=0))
    np.testing.assert_allclose(result.em_map(high=2 * u.MK).data + result.em_map(2 * u.MK).data, result.total_em.data)
    np.testing.assert_allclose(result.em_per_bin().data.sum(axis=0), result.total_em.data)
    per_kelvin = result.dem_per_kelvin()
    assert per_kelvin.unit == u.cm**-5 / u.K
    np.testing.assert_allclose(np.trapezoid(per_kelvin.data, 10**LOGT, axis=0), result.total_em.data, rtol=5e-3)
    np.testing.assert_allclose(per_kelvin.uncertainty.array[10], result.dem.uncertainty.array[10] / 1e6 / np.log(10))
    for call, message in (
        (lambda: result.dem_map(8), "outside the grid"),
        (lambda: result.em_map(2e6), "pass a Quantity"),
        (lambda: result.em_map(7, 6), "empty"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_modelled_intensities_and_residuals(result):
    response = result.response
    expected = np.tensordot(slow_forward(response.values, response.logt, LOGT), result.dem.data, 1)
    np.testing.assert_allclose([image.data for image in result.modelled().values()], expected, rtol=1e-9)
    assert result.modelled()["AIA 94"].unit == u.DN / u.s / u.pix
    residuals = np.array([image.data for image in result.residuals().values()])
    np.testing.assert_allclose((residuals**2).mean(axis=0), result.chi2.data, rtol=1e-6)


def test_synthetic_image_of_another_line(result):
    line = eis_response(["Fe XVI 262.984"])
    image = result.modelled(line)["Fe XVI 262.984"]
    assert image.unit == u.erg / u.cm**2 / u.s / u.sr
    np.testing.assert_allclose(
        image.data, np.tensordot(slow_forward(line.values, line.logt, LOGT)[0], result.dem.data, 1), rtol=1e-9
    )


def test_without_a_cube_the_maps_are_the_same_and_the_input_is_let_go(result, maps):
    stack = calibrate(maps, degradation="none")
    alive = weakref.ref(stack.intensity.base)
    light = sunpy_dem.invert(stack, cube=False)
    del stack
    gc.collect()
    assert alive() is None
    assert light.dem is None
    np.testing.assert_array_equal(light.emwmt.data, result.emwmt.data)
    with pytest.raises(ValueError, match="cube=True"):
        light.em_map(6, 7)


def test_a_job_too_large_is_refused_with_the_way_to_run_it(result, monkeypatch):
    monkeypatch.setattr(_memory, "available_memory", lambda: 2**30)
    huge = np.broadcast_to(np.float32(1), (6, 4096, 4096))
    with pytest.raises(MemoryError, match=r"cube=False.*out="):
        sunpy_dem.invert(IntensityStack(huge, huge, result.response))


def test_results_can_be_pickled(result):
    assert_same_result(pickle.loads(pickle.dumps(result)), result)


def test_users_text_stays_text_in_a_notebook(result):
    evil = "<script>alert(1)</script> $x^$"
    response = sunpy_dem.TemperatureResponse(result.response.logt, result.response.values, [evil, *"bcdef"])
    stack = IntensityStack(
        result.stack.intensity, result.stack.error, response, result.stack.wcs, meta={"warnings": [evil]}
    )
    inverted = sunpy_dem.invert(stack)
    for page in (stack._repr_html_(), inverted._repr_html_()):
        assert "<script" not in page
        assert page.count("&lt;script&gt;") == 2
    assert "data:image/png" in inverted._repr_html_()
    assert evil in repr(inverted)
    inverted.peek().canvas.draw()
