"""Figures show the numbers that they claim to."""

import gc

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backend_bases import MouseEvent

import sunpy_dem
from sunpy_dem import visualization as vis
from sunpy_dem.analysis import Loop, average_region

from .helpers import aia_maps, calibrate, edited, line_cubes


@pytest.fixture(scope="module", params=["AIA", "EIS"])
def result(request):
    if request.param == "EIS":
        return sunpy_dem.invert(line_cubes((24, 36)), samples=5, seed=0)
    mask = np.zeros((24, 36), bool)
    mask[0, 0] = True
    return sunpy_dem.invert(calibrate([edited(image, mask=mask) for image in aia_maps()]))


def click(explorer, axes, x, y, button=1):
    canvas = explorer.figure.canvas
    canvas.draw()
    canvas.callbacks.process(
        "button_press_event", MouseEvent("button_press_event", canvas, *axes.transData.transform((x, y)), button)
    )


def shown_dem(axes):
    return axes.lines[0].get_ydata()[::8]


def test_hue_is_temperature_and_brightness_is_em():
    result = sunpy_dem.invert(calibrate(aia_maps()))
    axes = vis.plot_temperature_em(result)
    rgb = axes.images[0].get_array()
    assert rgb[20, 1, 2] > rgb[20, 1, 0]
    assert rgb[20, -1, 0] > rgb[20, -1, 2]
    assert rgb[-1, 18].max() > 2 * rgb[0, 18].max()
    (key,) = axes.child_axes
    assert "[MK]" in key.get_ylabel()
    assert "cm" in key.get_xlabel()


def test_maps_plot_on_their_own_scales(result):
    for image in (result.emwmt, result.total_em, result.chi2):
        drawn = image.plot(axes=plt.figure().add_subplot(projection=image))
        assert drawn.norm.vmin <= np.nanmedian(image.data) <= drawn.norm.vmax
        assert drawn.cmap.name != "gray"


def test_bands_share_a_scale(result):
    panels = vis.plot_em_bands(result, [1 * u.MK, 6.3, 6.6])
    panels[0].figure.canvas.draw()
    assert [panel.get_title() for panel in panels] == ["1 to 2 MK", "2 to 4 MK"]
    assert panels[0].images[0].norm is panels[1].images[0].norm
    np.testing.assert_allclose(panels[1].images[0].get_array()[1:], result.em_map(6.3, 6.6).data[1:])
    assert len(vis.plot_em_bands(result)) == 6


def test_dem_and_fit_at_a_position_and_over_a_region(result):
    place, given = result.total_em.wcs.pixel_to_world(7, 5), plt.figure().add_subplot()
    assert vis.plot_dem(result, place, axes=given) is given
    dem = result.dem.data[:, 5, 7]
    np.testing.assert_allclose(shown_dem(given), dem, atol=1e-5 * dem.max())
    logt, locus = given.lines[1].get_data()
    np.testing.assert_allclose(
        locus[80] * np.interp(logt[80], result.response.logt, result.response.values[0]),
        result.stack.intensity[0, 5, 7],
    )
    assert np.ptp(given.collections[0].get_paths()[0].vertices[:, 1]) > dem.max()
    ratios = vis.plot_fit(result, place).containers[0].lines[0].get_ydata()
    np.testing.assert_allclose(
        np.float64(ratios), result.stack.intensity[:, 5, 7] / [m.data[5, 7] for m in result.modelled().values()]
    )
    region = np.zeros((24, 36), bool)
    region[3:9, 2:6] = True
    np.testing.assert_allclose(
        shown_dem(vis.plot_dem(result, region)), result.dem.data[:, region].mean(axis=1), atol=1e-5 * dem.max()
    )
    with pytest.raises(ValueError, match="Say where"):
        vis.plot_dem(result)


def test_explorer_follows_clicks(result):
    explorer = vis.DEMExplorer(result)
    click(explorer, explorer.map_axes, 30.3, 4.8)
    assert explorer.pixel == (5, 30)
    dem = result.dem.data[:, 5, 30]
    np.testing.assert_allclose(shown_dem(explorer.dem_axes), dem, atol=1e-5 * dem.max())
    click(explorer, explorer.map_axes, 10, 10, button=3)
    click(explorer, explorer.dem_axes, 6.3, dem.max())
    explorer.figure.canvas.widgetlock(explorer)  # As the zoom tool does.
    click(explorer, explorer.map_axes, 10, 10)
    assert explorer.pixel == (5, 30)
    explorer.figure.canvas.widgetlock.release(explorer)
    click(explorer, explorer.map_axes, 0, 0)
    explorer.figure.canvas.draw()
    assert ("TOO_FEW_CHANNELS" in explorer.dem_axes.get_title()) == bool(result.flags.data[0, 0])


def test_explorer_works_without_a_variable_holding_it(result):
    figure = vis.DEMExplorer(result).figure
    gc.collect()
    figure.canvas.draw()
    title = figure.axes[1].get_title()
    event = MouseEvent("button_press_event", figure.canvas, *figure.axes[0].transData.transform((3, 3)), 1)
    figure.canvas.callbacks.process("button_press_event", event)
    assert figure.axes[1].get_title() != title


def test_loop_figures(result):
    loop = Loop(result.stack, result.stack.wcs.pixel_to_world([10, 25], [10, 14]), offset=3 * u.arcsec)
    along = sunpy_dem.invert(loop.centre)
    np.testing.assert_allclose(
        vis.plot_loop_dem(along).lines[0].get_xydata().T, [loop.distance.value, np.log10(along.emwmt.value)]
    )
    panels = vis.plot_straightened(loop)
    panels[0].figure.canvas.draw()
    assert len(panels) == len(result.stack.channels)
    assert [line.get_ydata()[0] for line in panels[0].lines] == [0, 3, -3]


def test_every_kind_of_result_has_a_summary(result):
    stack, points = result.stack, result.stack.wcs.pixel_to_world([10, 25], [10, 14])
    empty = sunpy_dem.IntensityStack(np.nan * stack.intensity, stack.error, stack.response, stack.wcs)
    for data, cube, panels in (
        (stack, True, 5),
        (stack, False, 4),
        (empty, True, 5),
        (average_region(stack, points), True, 2),
        (Loop(stack, points).subtracted, True, 4),
    ):
        figure = sunpy_dem.invert(data, cube=cube).peek()
        figure.canvas.draw()
        assert len(figure.axes) == panels


def test_result_maps_do_all_that_any_map_does(sample_result):
    part = sample_result[40:90, 90:160]
    for image in (part.emwmt, part.total_em, part.chi2, part.flags, part.residuals()["AIA 171"]):
        low, high = np.percentile(image.data, [20, 80]) + np.array([0, 1])
        assert image.plot(axes=plt.figure().add_subplot(projection=image), vmin=low, vmax=high).get_clim() == (
            low,
            high,
        )
        image.plot(axes=plt.figure().add_subplot(projection=image), clip_interval=(5, 99.9) * u.percent)
        axes = plt.figure().add_subplot(projection=image)
        assert image.plot(axes=axes).norm.scaled()
        assert image.draw_contours([50] * u.percent, axes=axes) is not None
        axes.figure.canvas.draw()
        plt.close("all")
    assert "Median temperature" in part.emwmt.plot().axes.get_title()


def test_unsolved_pixels_are_masked_and_a_dollar_is_only_a_dollar(sample_stack):
    stack, usual = sample_stack[:6, :8], sample_stack.response
    names = [r"$\oops$ {", *usual.channels[1:]]
    intensity = np.where(np.eye(6, 8), np.nan, stack.intensity)
    result = sunpy_dem.invert(
        sunpy_dem.IntensityStack(
            intensity, stack.error, sunpy_dem.TemperatureResponse(usual.logt, usual.values, names), stack.wcs
        )
    )
    np.testing.assert_array_equal(result.emwmt.mask, np.eye(6, 8))
    for draw in (result.modelled()[names[0]].plot, result.response.plot, result[2, 3].peek, result.peek):
        draw()
        plt.gcf().canvas.draw()
        plt.close("all")
