"""From spectra to densities, composition and the lines that cannot be trusted."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from scipy.io import readsav

import sunpy_dem
from sunpy_dem import DEMWarning, Flag, IntensityStack, TemperatureResponse
from sunpy_dem.adapters.eis._density import from_ratios
from sunpy_dem.adapters.eis._fitting import kernel_template
from sunpy_dem.analysis import fip_bias, log_normal, simulate
from sunpy_dem.core import _gaussians
from sunpy_dem.response import eis_response
from sunpy_dem.response._density import DensityGrid
from sunpy_dem.response._lines import PAPER_LINES
from sunpy_dem.visualization import plot_channel_report

from .helpers import LOGT, assert_same_result, edited, line_maps, shared, sky_wcs

real_files = pytest.mark.filterwarnings(
    "ignore:There are no uncertainties", "ignore:Other ions are blended", "ignore:.*mostly noise"
)
FLARE_IONS = ("XVII", "XXII", "XXIII", "XXIV")


@pytest.fixture(scope="module")
def eispac():
    return pytest.importorskip("eispac")


@pytest.fixture(scope="module")
def bundled(eispac):
    return Path(eispac.data.__file__).parent


@pytest.mark.parametrize(("window", "name"), [(192.394, "fe_12_192_394.1c"), (270.519, "fe_14_270_519.2c")])
def test_the_fitter_agrees_with_eispac(window, name, eispac, bundled):
    cube = eispac.read_cube(bundled / "test/eis_20210306_064444.data.h5", window)[50:62]
    template = eispac.read_template(bundled / f"templates/{name}.template.h5")
    theirs, ours = eispac.fit_spectra(cube, template, ncpu=1).fit, sunpy_dem.fit_lines(cube, template=template)
    line, k = ours[max(ours, key=lambda each: ours[each].detected.mean())], template.template["n_gauss"] - 1
    both = (theirs["status"] > 0) & line.detected
    assert both.mean() > 0.9
    assert np.mean((abs(line.intensity.data - theirs["int"][..., k]) < 0.2 * theirs["err_int"][..., k])[both]) >= (
        0.98 if k else 0.999
    )
    assert (line.chi2.data <= theirs["chi2"] + 1e-3)[both].all()
    for image, column in ((line.centroid, 3 * k + 1), (line.width, 3 * k + 2)):
        assert np.median(abs(image.data - theirs["params"][..., column])[both]) < 1e-5
        assert np.median((image.uncertainty.array / theirs["perror"][..., column].clip(1e-9))[both]) == pytest.approx(
            1, abs=0.1
        )


def spectra(template, peak, count, rng):
    """Noisy spectra of a template's usual shapes, with their true integrals."""
    low, high = template.template["wmin"], template.template["wmax"]
    kernel = kernel_template(template, (low + high) / 2)
    full = kernel.usual[kernel.source] + kernel.offset
    x = np.arange(low, high, 0.0223)[:, None] + rng.uniform(0, 0.0223, count) - (low + high) / 2
    clean = 100 + sum(peak * np.exp(-0.5 * ((x - c) / w) ** 2) for c, w in zip(full[1:-1:3], full[2::3], strict=True))
    return (x, rng.normal(clean, np.sqrt(clean)), np.sqrt(clean), kernel), np.sqrt(2 * np.pi) * peak * full[2::3, None]


def test_every_template_recovers_simulated_lines(eispac, bundled):
    rng, paths = np.random.default_rng(0), sorted(bundled.glob("templates/*.template.h5"))
    assert len(paths) > 100
    for path in paths:
        arguments, truth = spectra(eispac.read_template(path), 3000, 100, rng)
        found = _gaussians.fit_lines(*arguments, 1)
        assert np.mean(abs(found.intensity - truth) < 3 * found.error) > 0.93, path.name
        assert np.mean(found.best.chi2 / found.freedom) == pytest.approx(1, abs=0.25), path.name


@pytest.mark.parametrize("peak", [0, 8, 20, 300])
def test_faint_lines_are_unbiased_and_their_errors_honest(peak, eispac, bundled):
    template = eispac.read_template(bundled / "templates/fe_16_262_984.1c.template.h5")
    arguments, truth = spectra(template, peak, 4000, np.random.default_rng(1))
    found = _gaussians.fit_lines(*arguments, None)
    assert abs(np.mean(found.intensity - truth)) < 0.15 * np.median(found.error)
    assert np.std((found.intensity - truth) / found.error) == pytest.approx(1, abs=0.12)
    assert found.detected.mean() < 0.01 or peak


def test_missing_samples_and_warm_pixels_harm_only_their_own_spectra(eispac, bundled):
    cube = eispac.read_cube(bundled / "test/eis_20210306_064444.data.h5", 192.394)
    (clean,) = sunpy_dem.fit_lines(cube, ["Fe XII 192.394"]).values()
    peak = cube.data[60, 5].argmax()
    cube.mask[60, 3], cube.data[60, 4, peak] = True, np.nan
    cube.data[60, 5, peak + 3] *= 30
    (found,) = sunpy_dem.fit_lines(cube, ["Fe XII 192.394"], threads=1).values()
    assert np.isnan(found.intensity.data[60, 3])
    assert found.intensity.data[60, 4] == pytest.approx(clean.intensity.data[60, 4], rel=0.1)
    assert abs(found.intensity.data[60, 5] - clean.intensity.data[60, 5]) < 4 * found.intensity.uncertainty.array[60, 5]
    np.testing.assert_array_equal(found.intensity.data[:60], clean.intensity.data[:60])
    stack = sunpy_dem.from_eis({"Fe XII 192.394": clean})
    np.testing.assert_array_equal(stack.intensity, sunpy_dem.from_eis(clean.intensity).intensity)


def paper_lines(dem):
    return simulate(dem, LOGT, eis_response(PAPER_LINES), error=lambda i: 0.03 * i + 0.5, seed=0)


@pytest.mark.parametrize(("line", "factor"), [("Fe XVI 262.984", 8), ("Fe XII 195.119", 0.15), ("Fe X 184.536", 20)])
def test_a_line_that_lies_is_named_and_does_not_carry_the_dem(line, factor):
    stack = paper_lines(log_normal(LOGT, 6.3, 0.2, 1e28))
    honest, row = sunpy_dem.invert(stack, method="posterior"), stack.channels.index(line)
    stack.intensity[row] *= factor
    stack.noise[row] *= factor
    with pytest.warns(DEMWarning, match=f"contradict {line}, which"):
        result = sunpy_dem.invert(stack, method="posterior")
    assert result.flags == 0
    assert abs(result.dem.data - honest.dem.data).sum() < 0.15 * honest.dem.data.sum()
    report = result.channel_report()
    assert list(report["channel"][~report["trusted"]]) == result.meta["suspect_lines"] == [line]
    assert report["ratio"][row] == pytest.approx(factor, rel=0.35)
    assert report["logt_formation"][row] == pytest.approx(report["logt_peak"][row], abs=0.1)
    assert len(plot_channel_report(result).containers[1][0].get_xdata()) == 1
    with pytest.warns(DEMWarning, match=f"most of the misfit is in .*{line}"):
        sunpy_dem.invert(IntensityStack(stack.intensity, stack.error, stack.response, systematic=0.1))


def test_when_many_lines_lie_the_fit_is_poor():
    stack = paper_lines(log_normal(LOGT, 6.3, 0.2, 1e28))
    stack.intensity[::2] *= 30
    stack.noise[::2] *= 30
    with pytest.warns(DEMWarning, match="contradict"):
        assert sunpy_dem.invert(stack, method="posterior").flags & Flag.POOR_FIT


def test_a_flare_keeps_its_hot_peak():
    lines = [*PAPER_LINES, "Fe XVII 269.420", "Fe XXII 253.170", "Fe XXIII 263.760", "Fe XXIV 255.100", "S VIII 198.55"]
    dem = log_normal(LOGT, 6.35, 0.2, 1e28) + log_normal(LOGT, 7.1, 0.1, 1e29)
    result = sunpy_dem.invert(simulate(dem, LOGT, eis_response(lines), seed=0), method="posterior")
    assert result.em_map(6.9).value == pytest.approx(1e29, rel=0.3)
    assert result.channel_report()["trusted"].all()


@real_files
def test_all_the_lines_of_a_real_raster():
    result = sunpy_dem.invert(shared("data/eis/2014-02-02_raster"), method="posterior")
    assert np.mean(result.flags.data[np.isfinite(result.chi2.data)] & Flag.POOR_FIT) <= 0.1
    assert np.nanmedian(result.emwmt.data) == pytest.approx(3.1e6, rel=0.1)
    report = result.channel_report()
    assert {name.split()[1] for name in report["channel"][~report["trusted"]]} == set(FLARE_IONS)
    assert result.meta["calibration"]["Fe XV 284.160"]["calibration"] == "W2014"


@real_files
def test_noise_in_flare_lines_makes_no_flare_and_warrens_peak_stays():
    stack = sunpy_dem.from_eis(shared("data/eis/2014-02-05_patch"))
    cool = stack.select(name for name in stack.channels if name.split()[1] not in FLARE_IONS)
    with_them, without = (np.nanmedian(sunpy_dem.invert(each, method="posterior").emwmt.data) for each in (stack, cool))
    assert with_them == pytest.approx(without, rel=0.15)
    table, response = shared("data/eis/warren2011.ecsv"), shared("data/eis/paper_response_logn9.5.ecsv")
    warren = sunpy_dem.invert(table, method="posterior", response=response, systematic=0, error_column="error_22")
    assert warren.logt[warren.dem.data.argmax()] == pytest.approx(6.6, abs=0.051)


DENSITY_LINES = ("Fe X 184.536", "Fe XII 195.119", "Fe XIII 202.044", "Fe XIII 203.826", "Fe XV 284.160")


def at_density(logn):
    """Made-up responses in which one line follows a two-level atom."""
    usual = eis_response(DENSITY_LINES)
    values = usual.values.copy()
    values[3] = values[2] * 3 / (1 + 10 ** (9.2 - logn))
    return TemperatureResponse(usual.logt, values, usual.channels, units=usual.units, meta={"log_density": logn})


@pytest.fixture(scope="module")
def dense():
    maps, logn = line_maps(lines=DENSITY_LINES), np.tile(np.linspace(8.5, 9.9, 9), (14, 1))
    blend = maps[2].data * 3 / (1 + 10 ** (9.2 - logn))
    maps[3] = sunpy.map.Map(blend, maps[3].meta, uncertainty=maps[2].uncertainty.__class__(np.sqrt(blend)))
    return maps, logn, [at_density(each) for each in np.arange(8, 11.1, 0.25)]


def test_the_density_of_each_pixel_is_found_used_and_kept(dense, tmp_path):
    maps, logn, responses = dense
    options = {"response": responses, "systematic": 0.02, "includes_203_796": False}
    result = sunpy_dem.invert(maps, density="auto", **options)
    np.testing.assert_allclose(np.log10(result.density.data), logn, atol=0.02)
    assert not result.flags.data.any()
    signal = maps[3].data / maps[3].uncertainty.array
    np.testing.assert_allclose(result.stack.intensity[3] / result.stack.noise[3], signal, rtol=1e-5)
    # The closed form of the error of a ratio.
    share = np.hypot(*(result.stack.error / result.stack.intensity)[2:4, 5, 4])
    assert result.density_error.data[5, 4] / result.density.data[5, 4] == pytest.approx(2 * share, rel=0.1)
    assert result.channel_report()["observed"][3] == pytest.approx(np.median(maps[3].data))
    given = sunpy_dem.invert(maps, density=edited(maps[0], logn, bunit=None, line_id=None), **options)
    np.testing.assert_allclose(given.total_em.data, result.total_em.data, rtol=0.01)
    with pytest.warns(DEMWarning, match="Fe XIII 20"):
        assert sunpy_dem.invert(maps, density=10**9.25 * u.cm**-3, **options).density is None
    for cube in (True, False):
        sunpy_dem.invert(maps, density="auto", cube=cube, out=tmp_path / f"{cube}.fits", **options)
        np.testing.assert_array_equal(
            sunpy_dem.load(tmp_path / f"{cube}.fits")[2:5].density.data, result.density.data[2:5]
        )


def test_the_blend_of_fe_xiii_is_never_assumed_silently(dense):
    maps, logn, responses = dense
    with pytest.warns(DEMWarning, match="without 203.796"):
        sunpy_dem.from_eis(maps, responses, density="auto")
    blended = [*maps[:3], sunpy.map.Map(1.4 * maps[3].data, maps[3].meta, uncertainty=maps[3].uncertainty), maps[4]]
    result = sunpy_dem.invert(blended, response=responses, systematic=0.02, density="auto", includes_203_796=True)
    np.testing.assert_allclose(np.log10(result.density.data), logn, atol=0.02)
    with pytest.raises(ValueError, match=r"no density axis.*fiasco_response"):
        sunpy_dem.from_eis(maps, density="auto")
    with pytest.raises(ValueError, match="needs a pair of lines"):
        sunpy_dem.from_eis(maps[:3], responses, density="auto")


def test_densities_beside_warrens():
    pixels, curves = (
        Table.read(shared(f"data/eis/fe13_warren/fe13_{name}.ecsv")) for name in ("1000_pixels", "emissivity")
    )
    names = curves.colnames[1:]
    responses = [TemperatureResponse([6.2, 6.3], [[row[name]] * 2 for name in names], names) for row in curves]
    intensity, error = (np.array([pixels[f"{kind}_{name.split()[-1]}"] for name in names]) for kind in ("I", "err"))
    found = from_ratios(intensity, error, DensityGrid(np.array(curves["logn"]), responses))
    assert np.percentile(abs(found.logn - pixels["logn"]), 99) < 0.01
    assert np.median(found.error / pixels["logn_err"]) == pytest.approx(1, abs=0.2)


@pytest.fixture(scope="module")
def chianti_10():
    return {
        "response": shared("data/eis/gofnt_chianti10_photospheric.fits"),
        "density": "auto",
        "includes_203_796": False,
    }


@real_files
def test_iron_lines_fit_at_their_own_densities(chianti_10):
    stack = sunpy_dem.from_eis(shared("data/eis/2014-02-02_raster"), systematic=0.22, **chianti_10)
    result = sunpy_dem.invert(
        stack.select(n for n in stack.channels if n[:2] == "Fe" and n.split()[1] not in FLARE_IONS)
    )
    assert np.mean(result.flags.data[np.isfinite(result.chi2.data)] & Flag.POOR_FIT) <= 0.02


@real_files
def test_the_fip_bias_of_another_pipeline(chianti_10):
    stack = sunpy_dem.from_eis(shared("data/eis/2014-02-02_raster"), align="index", **chianti_10)
    ours, theirs = (
        fip_bias(stack, "Si X 258.375", "S X 264.233").data,
        fits.getdata(shared("data/eis/2014-02-02_fip_bias.fits")),
    )
    both = np.isfinite(ours) & (theirs > 0)
    assert both.mean() > 0.8
    assert np.median(ours[both] / theirs[both]) == pytest.approx(1, abs=0.15)
    assert np.corrcoef(ours[both], theirs[both])[0, 1] > 0.9


@pytest.mark.parametrize("abundance", ["coronal", "hybrid", "photospheric"])
def test_the_fip_bias_does_not_depend_on_the_responses_abundances(abundance):
    lines = [*PAPER_LINES, "Ar XIV 194.396"]
    dem = log_normal(LOGT, np.full((20, 30), 6.5), 0.15, 1e29)
    seen = simulate(dem, LOGT, eis_response(lines, abundance="photospheric"), error=lambda i: 0.05 * i, seed=0)
    seen.intensity[:-1] *= 2.5
    seen.noise[:-1] *= 2.5
    response = eis_response(lines, abundance=abundance)
    response.meta.clear()
    stack = IntensityStack(seen.intensity, seen.noise, response, sky_wcs((20, 30)))
    with pytest.warns(DEMWarning, match=f"look {abundance}"):
        bias = fip_bias(stack, "Ca XIV 193.874", "Ar XIV 194.396")
    assert np.median(bias.data) == pytest.approx(2.5, rel=0.05)
    assert 0.9 < np.median(bias.uncertainty.array) / bias.data.std() < 1.5
    with pytest.raises(ValueError, match="one element"):
        fip_bias(stack, "Fe X 184.536", "Fe XV 284.160")


def gains(maps, **options):
    stack = sunpy_dem.from_eis(maps, align="index", **options)
    return stack.intensity[:, 0, 0] / sunpy_dem.from_eis(maps).intensity[:, 0, 0], stack.meta["calibration"]


def test_a_table_of_areas_is_applied_once():
    table = Table(
        {"wavelength": [170, 210, 250, 290], "area": [0.1, 0.1, 0.02, 0.02], "preflight": [0.2, 0.2, 0.1, 0.1]}
    )
    found, record = gains(line_maps(), effective_area=table)
    np.testing.assert_allclose(found, [2, 2, 2, 5, 5])
    assert record["Fe X 184.536"]["calibration"] == "the table of areas"
    done = [sunpy.map.Map(m.data, dict(m.meta) | {"calib": "W2014"}, uncertainty=m.uncertainty) for m in line_maps()]
    with pytest.warns(DEMWarning, match="W2014 has been applied"):
        found, record = gains(done, effective_area=table)
    assert (found == 1).all()
    assert record["Fe X 184.536"]["calibration"] == "W2014"
    with pytest.warns(DEMWarning, match="different calibrations"):
        sunpy_dem.from_eis([*done[:2], *line_maps()[2:]])
    with pytest.raises(ValueError, match="no pre-flight areas"):
        gains(line_maps(), effective_area=table["wavelength", "area"])


def test_the_published_calibrations():
    folder = shared("data/eis/calibration")
    theirs, before = (
        readsav(folder / "fit_eis_ea_2023-05-04.sav")["fit_ea"][0],
        readsav(folder / "preflight_calib_long.sav"),
    )
    maps = line_maps(date=Time(theirs["DATE_OBS"][14].decode()).isot)
    later, record = gains(maps, effective_area=folder / "fit_eis_ea_2023-05-04.sav")
    expected = np.interp(284.16, before["wave"], before["ea"]) / np.interp(
        284.16, theirs["LW_WAVE"], theirs["LW_EA"][:, 14]
    )
    assert later[-1] == pytest.approx(expected, rel=0.01)
    assert record["Fe XV 284.160"]["calibration"] == "Del Zanna et al. 2023"
    # The two were derived independently. Both have the long-wavelength band well below its pre-flight area by 2014.
    warren = gains(maps, effective_area=folder / "eis_calib_warren_2014.sav")[0]
    assert (warren[3:] > 1.3).all()
    np.testing.assert_allclose(warren, later, rtol=0.45)


def test_a_folder_of_emissivity_files_is_a_density_grid():
    density = 10**8.9 * u.cm**-3
    ours = TemperatureResponse.read(shared("data/eis/emissivity_sav"), density=density)
    theirs = TemperatureResponse.read(shared("data/eis/gofnt_chianti10_photospheric.fits"), density=density)
    assert set(theirs.select(ours.channels).channels) == set(theirs.channels)
    np.testing.assert_allclose(ours.values.max(axis=1), theirs.select(ours.channels).values.max(axis=1), rtol=0.08)
    assert (
        TemperatureResponse.read(shared("data/eis/emissivity_sav/emissivity_combined_9.50_30.sav")).meta["log_density"]
        == 9.5
    )


def test_demcmcs_files_are_matched_by_name(tmp_path):
    h5py, folder = pytest.importorskip("h5py"), shared("data/eis/demcmc")
    stack = sunpy_dem.from_eis(folder / "sample_intensity_values.nc", folder / "sample_cont_func.nc", systematic=0)
    for name, ours in (("sample_intensity_values.nc", stack.intensity), ("sample_cont_func.nc", stack.response.values)):
        with h5py.File(folder / name) as file:
            theirs = file["__xarray_dataarray_variable__"][list(file["Line"].asstr()).index("S X 264.233")]
        assert np.max(ours[stack.channels.index("S X 264.233")]) == theirs.max()
    result = sunpy_dem.invert(stack, method="posterior", out=tmp_path / "dem.fits")
    assert result.flags == 0
    assert_same_result(sunpy_dem.load(tmp_path / "dem.fits"), result)
    assert sunpy_dem.load(tmp_path / "dem.fits").channel_report().pformat() == result.channel_report().pformat()
