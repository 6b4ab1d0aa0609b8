"""EIS line intensities and spectra."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.nddata import StdDevUncertainty, VarianceUncertainty
from ndcube import NDCollection, NDCube
from scipy.ndimage import center_of_mass, median_filter

import sunpy_dem
from sunpy_dem import DEMWarning, Flag
from sunpy_dem.containers._grid import Grid, linear_axis

from .helpers import (
    FIVE_LINES,
    RADIANCE,
    assert_same_place,
    assert_same_stack,
    line_cubes,
    shared,
    sky_header,
    sky_wcs,
    sky_xy,
)


@pytest.fixture
def cubes():
    return line_cubes()


def replaced(cube, data=None, **changes):
    options = {"unit": cube.unit, "uncertainty": cube.uncertainty, "wcs": cube.wcs} | changes
    return NDCube(cube.data if data is None else data, **options)


def as_map(line, cube):
    header = sky_header(cube.data.shape, scale=(2, 1))
    header.update({"line_id": line, "bunit": "erg / (cm2 s sr)"})
    return sunpy.map.Map(cube.data, header, uncertainty=cube.uncertainty)


def test_errors_have_the_systematic_term_and_the_dem_is_recovered(cubes):
    stack = sunpy_dem.from_eis(cubes)
    fe_xii = cubes["Fe XII 195.119"].data
    np.testing.assert_allclose(stack.select(["fe_12 195.12"]).error[0], np.sqrt(fe_xii + (0.1 * fe_xii) ** 2))
    assert stack.units == (RADIANCE,) * 5
    result = sunpy_dem.invert(cubes)
    np.testing.assert_allclose(np.log10(result.emwmt.data[:, 0]), 6.2 + 0.2 * np.arange(14) / 14, atol=0.05)
    np.testing.assert_allclose(result.total_em.data, 1e28, rtol=0.25)


def test_every_container_gives_the_same_stack(cubes):
    expected = sunpy_dem.from_eis(cubes)
    first = cubes[FIVE_LINES[0]]
    wcs = Grid.from_wcs(first.wcs, (14, 9)).wcs_with(linear_axis(3, "LINE", 0, 1), 5)
    data = np.array([cube.data for cube in cubes.values()])
    three = NDCube(data, wcs, unit=RADIANCE, uncertainty=StdDevUncertainty(np.sqrt(data)))
    for form in (
        NDCollection(list(cubes.items())),
        [replaced(cube, meta={"LINE_ID": line}) for line, cube in cubes.items()][::-1],
        replaced(three, meta={"line_id": list(cubes)}),
        {line: three[i] for i, line in enumerate(cubes)},
        [as_map(*item) for item in cubes.items()],
        {line: replaced(cube, uncertainty=VarianceUncertainty(cube.data)) for line, cube in cubes.items()},
        {line: cube.to("W / (m2 sr)") for line, cube in cubes.items()},
    ):
        stack = sunpy_dem.from_eis(form)
        assert_same_stack(stack, expected)
        assert_same_place(stack.wcs.pixel_to_world(2, 3), first.wcs.pixel_to_world(2, 3))
    assert_same_stack(sunpy_dem.from_eis(three, lines=FIVE_LINES), expected)
    assert_same_stack(sunpy_dem.from_eis(list(cubes.values()), lines=FIVE_LINES), expected)
    with pytest.raises(ValueError, match="5 planes and 0 line names"):
        sunpy_dem.from_eis(three)


def test_photon_units_are_converted_and_others_refused(cubes):
    line = "Fe XII 195.119"
    photons = cubes[line].data * 195.119 / 1.98644586e-8 / 4.25451703e10
    converted = cubes | {
        line: replaced(cubes[line], photons, unit="ph / (cm2 s arcsec2)", uncertainty=StdDevUncertainty(photons / 10))
    }
    np.testing.assert_allclose(sunpy_dem.from_eis(converted).intensity, sunpy_dem.from_eis(cubes).intensity, rtol=1e-6)
    with pytest.raises(ValueError, match=r"intensity of Fe XII 195\.119 is in ph,"):
        sunpy_dem.from_eis(cubes | {line: replaced(cubes[line], unit="ph", uncertainty=StdDevUncertainty(photons))})


def test_a_missing_line_is_dropped_in_that_pixel_only(cubes):
    clean, line = sunpy_dem.invert(cubes), FIVE_LINES[4]
    data, error, mask = cubes[line].data.copy(), cubes[line].uncertainty.array.copy(), np.zeros((14, 9), bool)
    mask[0, 0], data[0, 1], data[0, 2], error[0, 2], error[0, 3] = True, np.nan, 0, 0, -1
    before = data.copy()
    result = sunpy_dem.invert(
        cubes | {line: replaced(cubes[line], data, mask=mask, uncertainty=StdDevUncertainty(error))}
    )
    assert np.argwhere(result.flags.data == Flag.DROPPED_CHANNEL).tolist() == [[0, 0], [0, 1], [0, 2], [0, 3]]
    np.testing.assert_array_equal(result.dem.data[:, 1:], clean.dem.data[:, 1:])
    np.testing.assert_array_equal(data, before)


def test_without_uncertainties_there_is_a_floor_and_a_warning(cubes):
    bare = {line: replaced(cube, cube.data.copy(), uncertainty=None) for line, cube in cubes.items()}
    bare[FIVE_LINES[4]].data[5, 3:6] = [1e-14, 1e-3, 0.5]
    with pytest.warns(DEMWarning, match=r"no uncertainties.*EISMap\(path\)"):
        stack = sunpy_dem.from_eis(bare, noise_floor=3)
    np.testing.assert_allclose(stack.error, np.hypot(0.1 * stack.intensity, 3))
    result = sunpy_dem.invert(stack)
    assert (result.flags.data[5, 3:6] == Flag.DROPPED_CHANNEL).all()
    assert result.total_em.data.min() > 5e27


def test_correction_factors(cubes):
    plain = sunpy_dem.from_eis(cubes)
    stack = sunpy_dem.from_eis(cubes, intensity_factors={"fe_16 262.98": 2}, response_factors={"Fe": 1.5, "Fe X": 2})
    np.testing.assert_allclose(stack.error[:, 0, 0] / plain.error[:, 0, 0], [1, 1, 1, 2, 1])
    np.testing.assert_allclose(
        stack.response.values.max(axis=1) / plain.response.values.max(axis=1), [3, 1.5, 1.5, 1.5, 1.5]
    )
    assert stack.meta["calibration"]["Fe X 184.536"]["response_factor"] == 3
    with pytest.raises(ValueError, match="no channel 'Mg'"):
        sunpy_dem.from_eis(cubes, response_factors={"Mg": 1.7})


def test_blended_lines_are_warned_of():
    with pytest.warns(DEMWarning, match=r"blended with Ca XVII 192\.858"):
        sunpy_dem.from_eis(line_cubes(lines=[*FIVE_LINES, "Ca XVII 192.858"]))


def test_the_ccd_offset_is_applied_exactly_once():
    shape, cubes = (70, 11), {}
    for line in FIVE_LINES:
        wcs = sky_wcs(shape, scale=(2, 1), centre=(100, -200 + (17.4 if float(line.split()[-1]) > 230 else 0)))
        x, y = sky_xy(wcs, shape)
        image = 10 + 1000 * np.exp(-((x - 102) ** 2 + (y + 190) ** 2) / 12)
        cubes[line] = NDCube(image, wcs, unit=RADIANCE, uncertainty=StdDevUncertainty(np.sqrt(image)))
    stack = sunpy_dem.from_eis(cubes)
    for image in stack.intensity:
        feature = stack.wcs.pixel_to_world(*center_of_mass(np.nan_to_num(image - 10))[::-1])
        assert (feature.Tx.arcsec, feature.Ty.arcsec) == pytest.approx((102, -190), abs=0.02)
    assert np.isnan(stack.intensity[-1, :17]).all()
    by_index = sunpy_dem.from_eis(cubes, align="index")
    np.testing.assert_array_equal(by_index.intensity[-1], cubes["Fe XV 284.160"].data)
    with pytest.raises(ValueError, match="not aligned"):
        sunpy_dem.from_eis(cubes, align="refuse")


@pytest.mark.parametrize("align", ["auto", "index"])
def test_real_raster_with_the_papers_five_lines(align):
    with pytest.warns(DEMWarning, match="no uncertainties"):
        stack = sunpy_dem.from_eis(shared("data/eis/2014-02-02_raster"), systematic=0.2, align=align, lines=FIVE_LINES)
    result = sunpy_dem.invert(stack)
    solved = np.isfinite(result.chi2.data)
    assert np.mean(result.chi2.data[solved] < 2.2) >= 0.95
    em = result.total_em.data[20:-2]  # Where both CCDs have data.
    assert (em / median_filter(em, 7)).min() > 0.3


def test_real_raster_with_every_line():
    with pytest.warns(DEMWarning, match="no uncertainties|blended|mostly noise|most of the misfit"):
        result = sunpy_dem.invert(shared("data/eis/2014-02-02_raster"))
    assert len(result.meta["channels"]) == 27
    assert 2e6 < np.nanmedian(result.emwmt.data) < 4e6
    assert np.count_nonzero(result.flags.data & Flag.NOT_CONVERGED) < 10


@pytest.mark.parametrize(
    ("column", "peak", "median", "total"), [("error_paper", 6.38, 6.50, 9.8e27), ("error_22", 6.60, 6.58, 1.9e28)]
)
def test_warren_comparison(column, peak, median, total):
    response = shared("data/eis/paper_response_logn9.5.ecsv")
    stack = sunpy_dem.from_eis(shared("data/eis/warren2011.ecsv"), response, systematic=0, error_column=column)
    result = sunpy_dem.invert(stack, np.linspace(5, 8, 79), "fir", settings={"probability": 0.5})
    assert result.dem.data.shape == (79,)
    assert len(stack.channels) == 25
    assert result.logt[result.dem.data.argmax()] == pytest.approx(peak, abs=0.1)
    assert np.log10(result.emwmt.to_value(u.K)) == pytest.approx(median, abs=0.1)
    assert result.total_em.to_value(u.cm**-5) == pytest.approx(total, rel=0.2)


@pytest.fixture(scope="module")
def eispac():
    return pytest.importorskip("eispac")


@pytest.fixture(scope="module")
def raster(eispac):
    return Path(eispac.__file__).parent / "data/test/eis_20210306_064444.data.h5"


def test_bundled_raster_from_spectra_to_a_saved_cube(eispac, raster, tmp_path):
    lines = {"Fe VIII 186.601": 186.6, "Fe XII 192.394": 192.4, "Fe XVI 262.984": 263.0, "S XIII 256.686": 256.7}
    spectra = [eispac.read_cube(raster, wavelength)[40:70, 10:14] for wavelength in lines.values()]
    stack = sunpy_dem.from_eis(spectra, lines=list(lines), threads=1)
    sunpy_dem.invert(stack).save(tmp_path / "dem.fits")
    result = sunpy_dem.load(tmp_path / "dem.fits")

    theirs, ours = spectra[1].wcs.pixel_to_world(0, 3, 20)[1], result.dem.wcs.pixel_to_world(3, 20, 0)[0]
    assert (ours.Tx.arcsec, ours.Ty.arcsec) == pytest.approx((theirs.Tx.arcsec, theirs.Ty.arcsec), abs=1e-3)
    assert result.total_em.date.isot == "2021-03-06T06:44:44.000"
    offset = spectra[2].meta["ccd_offset"].mean() - spectra[1].meta["ccd_offset"].mean()
    assert np.isnan(stack.select(["S XIII 256.686"]).intensity[0]).all(axis=1).sum() == pytest.approx(
        abs(offset), abs=1.5
    )
    assert 1e6 < np.nanmedian(result.emwmt.data) < 4e6
    with pytest.raises(ValueError, match=r"Fe XV 284\.160 cannot be fitted"):
        sunpy_dem.from_eis(spectra, lines=["Fe XV 284.16"])


def test_lines_are_chosen_for_spectra(eispac, raster):
    stack = sunpy_dem.from_eis([eispac.read_cube(raster, window)[50:53, 10:12] for window in (186.7, 192.4)], threads=1)
    assert stack.channels == ("Fe VIII 186.601", "Fe XII 192.394")


def test_fit_results_maps_and_their_files_agree(eispac, raster, tmp_path):
    template = eispac.read_template(eispac.data.get_fit_template_filepath("fe_14_270_519.2c.template.h5"))
    fit = eispac.fit_spectra(eispac.read_cube(raster, 270.5)[50:56, 10:14], template, ncpu=1)
    expected = sunpy_dem.from_eis(fit, systematic=0)
    assert expected.channels == ("Fe XIV 270.519",)
    np.testing.assert_allclose(
        [expected.intensity[0], expected.error[0]], [fit.fit[key][..., 1] for key in ("int", "err_int")]
    )
    assert len(sunpy_dem.from_eis(fit, lines=["Mg VI 270.394", "Fe XIV 270.519"]).channels) == 2
    eispac.save_fit(fit, save_dir=tmp_path)
    eispac.export_fits(fit, save_dir=tmp_path)
    (image,), (saved,) = (list(tmp_path.glob(f"*fe_14*{ending}")) for ending in (".int.fits", ".fit.h5"))
    for form in (fit.get_map(1), image, eispac.EISMap(image), saved):
        assert_same_stack(sunpy_dem.from_eis(form, systematic=0), expected)
    with pytest.warns(DEMWarning, match="not intensity"):
        assert_same_stack(sunpy_dem.from_eis([fit.get_map(1, "vel"), image], systematic=0), expected)
    with pytest.warns(DEMWarning, match="no uncertainties"):
        sunpy_dem.from_eis(sunpy.map.Map(image))


def test_eispacs_silent_failures_become_errors(raster, tmp_path):
    with pytest.raises(ValueError, match="no pointing"):
        sunpy_dem.from_eis(next(raster.parent.glob("*.fit.h5")))
    (tmp_path / "eis_x.data.h5").write_text("damaged")
    with pytest.raises(OSError, match="eispac could not read"):
        sunpy_dem.from_eis(tmp_path / "eis_x.data.h5")
    with pytest.raises(ValueError, match="no usable line"):
        sunpy_dem.from_eis(raster.parent / "*44.[dh]*.h5", lines=["Fe XV 284.16"])


def test_summed_line_maps_are_warned_of(cubes):
    summed = [as_map(*item).superpixel([1, 2] * u.pix) for item in cubes.items()]
    with pytest.warns(DEMWarning) as caught:
        sunpy_dem.from_eis(summed)
    assert "assumed to be means" in str(caught[0].message)
