"""Instruments from outside the package, folded responses, and the habits of sunpy users."""

import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.nddata import StdDevUncertainty
from astropy.time import Time

import sunpy_dem
from sunpy_dem import DEMWarning, Imager, TemperatureResponse
from sunpy_dem._cli import main
from sunpy_dem.adapters import _registry
from sunpy_dem.analysis import log_normal, simulate
from sunpy_dem.response import aia_response, eis_response
from sunpy_dem.response._labels import parse_line

from .helpers import (
    CHANNELS,
    DATE,
    LOGT,
    aia_maps,
    assert_same_place,
    assert_same_result,
    assert_same_stack,
    calibrate,
    edited,
    line_maps,
    sky_header,
)

PLUGIN = """
import astropy.units as u, numpy as np, sunpy_dem
wavelength = np.arange(100, 300, 0.1)
areas = {f"KITE {at}": np.exp(-(((wavelength - at) / 3) ** 2)) * u.cm**2 for at in (133, 174, 195, 284)}
response = sunpy_dem.TemperatureResponse.from_effective_area(wavelength * u.AA, areas, pixel=2 * u.arcsec, gain=2.0)
sunpy_dem.register(sunpy_dem.Imager("KITE", response, pixel=2 * u.arcsec, gain=2.0, read_noise=3, saturation=60_000))
"""


@pytest.fixture
def kite(monkeypatch, tmp_path):
    """Two sets of a made-up imager's files, and the rates that they hold."""
    monkeypatch.setattr(_registry, "_registered", {})
    exec(PLUGIN, names := {})
    rates = simulate(log_normal(LOGT, np.full((6, 9), 6.2), 0.15, 1e27), LOGT, names["response"], noise=False).intensity
    (tmp_path / "in").mkdir()
    for frame in range(2):
        for rate, at in zip(rates, (133, 174, 195, 284), strict=True):
            header = sky_header(rate.shape, scale=(2, 2), date=(Time(DATE) + frame * u.min).isot)
            header.update({"instrume": "Kite_2", "wavelnth": at, "waveunit": "angstrom", "exptime": 3.0})
            counts = np.round(3 * rate * (1 + frame))
            counts[0, 0] = 60_000 if at == 174 else counts[0, 0]
            sunpy.map.Map(counts, header).save(tmp_path / "in" / f"{frame}_{at}.fits")
    return tmp_path / "in", rates


def test_a_registered_imager_is_inverted_alone_and_in_a_series(kite):
    folder, rates = kite
    result = sunpy_dem.invert(folder / "0_*", method="posterior")
    np.testing.assert_allclose(result.stack.intensity[:, 1, 1], rates[:, 1, 1], atol=0.2)
    np.testing.assert_allclose(result.stack.noise[:, 1, 1], np.sqrt(2 * 3 * rates[:, 1, 1] + 9) / 3, rtol=0.01)
    assert result.total_em.data[1, 1] == pytest.approx(1e27, rel=0.15)
    assert result.flags.data[0, 0] == sunpy_dem.Flag.DROPPED_CHANNEL
    assert result.meta["calibration"]["KITE 174"]["exposure"] == 3
    series = sunpy_dem.invert_series(folder, method="posterior")
    assert_same_result(series[0], result)
    assert series[1].total_em.data[1, 1] == pytest.approx(2e27, rel=0.15)


def test_the_command_line_takes_a_registered_imager(kite, tmp_path):
    (tmp_path / "kite.py").write_text(PLUGIN)
    command = [sys.executable, "-m", "sunpy_dem", "invert", str(kite[0] / "0_*"), "-o", str(tmp_path / "dem.fits")]
    subprocess.run([*command, "--plugin", str(tmp_path / "kite.py"), "-q"], check=True)
    assert_same_result(sunpy_dem.load(tmp_path / "dem.fits"), sunpy_dem.invert(kite[0] / "0_*"))
    assert main(["batch", str(kite[0]), "-o", str(tmp_path / "out"), "-q"]) == 0
    assert len(list((tmp_path / "out").glob("dem*.fits"))) == 2
    _registry._registered.clear()
    with pytest.raises(ValueError, match=r"known instrument \(AIA, EIS, XRT\).*register"):
        sunpy_dem.invert(kite[0] / "0_*")


def test_a_faulty_description_is_refused():
    usual = {"pixel": 1 * u.arcsec, "gain": 1, "read_noise": 1}
    for change, message in (({"pixel": 1}, "positive angle"), ({"gain": {171: 1}}, "every channel")):
        with pytest.raises(ValueError, match=message):
            Imager("KITE", aia_response(), **usual | change)
    with pytest.raises(ValueError, match="built in"):
        sunpy_dem.register(Imager("aia", aia_response(), **usual))


def test_a_series_of_rasters():
    maps = [image for minutes in (0, 5) for image in line_maps(date=(Time(DATE) + minutes * u.min).isot)]
    series = sunpy_dem.invert_series(maps)
    assert len(series) == 2
    np.testing.assert_allclose(series[1].total_em.data, sunpy_dem.invert(maps[5:]).total_em.data)


@pytest.fixture(scope="module")
def calibrated():
    """Misaligned maps, and the same with their calibration and errors worked out on their own grids."""
    maps = [edited(image, crval1=image.meta["crval1"] + i / 3) for i, image in enumerate(aia_maps())]
    own = calibrate(maps, align="index")
    return maps, [edited(m, rate, bunit="DN/s") for m, rate in zip(maps, own.intensity, strict=True)], list(own.noise)


def test_from_maps_gives_what_from_aia_gives(calibrated):
    maps, rates, errors = calibrated
    expected = calibrate(maps, systematic=0.1)
    stack = sunpy_dem.from_maps(rates, aia_response(), errors=errors, systematic=0.1)
    assert_same_result(sunpy_dem.invert(stack), sunpy_dem.invert(expected))
    assert stack.meta["calibration"]["AIA 94"]["alignment"] == expected.meta["calibration"]["AIA 94"]["alignment"]
    error_maps = [edited(rate, error / 1e3, bunit="DN/ms") for rate, error in zip(rates, errors, strict=True)]
    by_key = [dict(zip(CHANNELS[::-1], each[::-1], strict=True)) for each in (rates, error_maps)]
    assert_same_stack(sunpy_dem.from_maps(by_key[0], aia_response(), by_key[1], systematic=0.1), expected)
    with_own = [
        sunpy.map.Map(m.data, m.meta, uncertainty=StdDevUncertainty(e)) for m, e in zip(rates, errors, strict=True)
    ]
    assert_same_stack(sunpy_dem.from_maps(with_own, aia_response(), systematic=0.1), expected)


def test_from_maps_refuses_what_it_would_get_wrong(calibrated):
    _, rates, errors = calibrated
    for arguments, message in (
        ((rates[::-1], errors), "response's order"),
        ((rates[:5], errors), "5 maps"),
        ((rates, None), "Pass errors="),
        ((rates, [each[1:] for each in errors]), "have shape"),
        (([edited(each, bunit="DN") for each in rates], errors), "Divide it by its exposure"),
    ):
        with pytest.raises(ValueError, match=message):
            sunpy_dem.from_maps(arguments[0], aia_response(), arguments[1])


def test_folding_one_line_gives_that_line():
    """A flat window over Fe XV 284.160, against the line's own response, which is in energy and per steradian."""
    wavelength = np.linspace(284.0, 284.4, 401)
    window = {"one": 3 * u.cm**2 * ((wavelength > 284.1499) & (wavelength < 284.2501))}
    photons = TemperatureResponse.from_effective_area(wavelength / 10 * u.nm, window, pixel=2 * u.arcsec)
    expected = eis_response("Fe XV 284.160").values.max() / (1.986e-8 / 284.16) * 3 * (2 / 206265) ** 2
    assert photons.values.max() == pytest.approx(expected, rel=0.03, abs=0)
    assert photons.units[0] == u.ph * u.cm**5 / u.s / u.pix
    counts = TemperatureResponse.from_effective_area(
        wavelength * u.AA, window, pixel=2 * u.arcsec, gain=20 * u.eV / u.DN
    )
    assert counts.values.max() / photons.values.max() == pytest.approx(12398.4 / 284.2 / 20, rel=1e-3)
    with pytest.raises(ValueError, match="Check the unit"):
        TemperatureResponse.from_effective_area(wavelength * u.nm, window, pixel=2 * u.arcsec)


def test_folding_xrts_area_gives_xrtpys_response():
    """Another code, and another version of CHIANTI."""
    xrtpy = pytest.importorskip("xrtpy.response")
    for abundance in ("coronal", "photospheric"):
        theirs = xrtpy.TemperatureResponseFundamental("Al-poly", "2012-01-01", abundance_model=abundance)
        gain = (theirs.ev_per_electron * theirs.ccd_gain_right).to(u.eV / u.DN)
        ours = TemperatureResponse.from_effective_area(
            theirs.wavelength,
            {"x": theirs.effective_area().clip(0)},
            pixel=1.0286 * u.arcsec,
            gain=gain,
            abundance=abundance,
        )
        assert ours.values.max() == pytest.approx(theirs.temperature_response().value.max(), rel=0.12, abs=0)


def test_abundances():
    coronal = aia_response()
    peaks = np.arange(6), coronal.values[:, 35:].argmax(axis=1) + 35  # Above the transition region.
    for abundance, iron, sulphur in (("photospheric", 0.234, 0.71), ("hybrid", 0.56, 0.91)):
        np.testing.assert_allclose(
            (aia_response(abundance=abundance).values / coronal.values.clip(1e-60))[peaks], iron, rtol=0.3
        )
        lines = ["Fe XII 195.119", "S X 264.233"]
        ratios = eis_response(lines, abundance=abundance).values.max(axis=1) / eis_response(lines).values.max(axis=1)
        np.testing.assert_allclose(ratios, [iron, sulphur], rtol=0.03)
    with pytest.raises(ValueError, match="abundance must be"):
        aia_response(abundance="solar")


@pytest.mark.parametrize("label", ["SUVI 171", "EUI 174", "EUVI 195", "SXI 171", "Hi 172", "FSI 304", "H V 100"])
def test_imagers_are_not_taken_for_ions(label):
    assert parse_line(label) is None
    assert TemperatureResponse([6, 7], [[1, 1]], [label]).channels == (label,)


def test_invert_takes_the_adapters_options_dicts_and_temperatures():
    maps = aia_maps()
    expected = sunpy_dem.invert(calibrate(maps, systematic=[0.3, 0, 0, 0, 0, 0.2]), LOGT[4:])
    by_wavelength = {channel * u.AA: image for channel, image in zip(CHANNELS, maps, strict=True)}
    options = {"correction_table": "builtin", "systematic": {94: 0.3, "AIA 335": 0.2}}
    found = sunpy_dem.invert(by_wavelength, 10 ** (LOGT[4:] - 6) * u.MK, **options)
    np.testing.assert_allclose(found.dem.data, expected.dem.data, rtol=1e-5, atol=1e20)
    with pytest.raises(ValueError, match="wavelength is 94"):
        calibrate(dict(zip(CHANNELS[::-1], maps, strict=True)))
    with pytest.raises(TypeError, match="no option 'corection_table'"):
        sunpy_dem.invert(maps, corection_table="builtin")
    with pytest.raises(ValueError, match="calibrated already"):
        sunpy_dem.invert(expected.stack, systematic=0.1)
    with pytest.warns(DEMWarning, match="lines does not apply to AIA"):
        sunpy_dem.invert(maps, correction_table="builtin", lines=["Fe XV 284.160"])


@pytest.mark.parametrize("index", [np.s_[3:11, 5:30], np.s_[-9:], np.s_[1::3, 4:-2:2]])
def test_slices_keep_their_values_and_their_place(index):
    result = sunpy_dem.invert(calibrate(aia_maps(angle=25)))
    part = result[index]
    np.testing.assert_array_equal(part.emwmt.data, result.emwmt.data[index])
    assert_same_result(sunpy_dem.invert(result.stack[index]), part)
    y, x = (each[index] for each in np.indices((24, 36)))
    assert_same_place(part.wcs.pixel_to_world(2, 1), result.wcs.pixel_to_world(x[1, 2], y[1, 2]))


def test_one_pixel_a_row_and_a_crop(sample_result):
    assert sample_result[80, 130].emwmt.value == sample_result.emwmt.data[80, 130]
    assert sample_result[80].dem.data.shape == (41, 220)
    corners = sample_result.wcs.pixel_to_world([100, 130], [60, 80])
    np.testing.assert_array_equal(
        sample_result.stack.crop(*corners).intensity, sample_result.stack.intensity[:, 60:81, 100:131]
    )
    for part, drawn in (
        (sample_result, "images"),
        (sample_result[80], "collections"),
        (sample_result[80, 130], "lines"),
    ):
        assert len(getattr(part.plot(), drawn))
    for index in (np.s_[5:5], np.s_[::-1], np.s_[0, 0, 0], "AIA 171", np.s_[999, 0]):
        with pytest.raises(IndexError):
            sample_result[index]


def test_responses_are_written_and_plotted(tmp_path):
    usual = aia_response(abundance="hybrid")
    response = TemperatureResponse(
        usual.logt, usual.values, usual.channels, units=usual.units, meta=usual.meta, uncertainty={94: 0.4}
    )
    response.write(tmp_path / "aia.ecsv")
    back = TemperatureResponse.read(tmp_path / "aia.ecsv")
    np.testing.assert_array_equal(back.values, response.values)
    assert (back.channels, back.units, back.meta) == (response.channels, response.units, response.meta)
    assert list(back.uncertainty[:2]) == [0.4, 0.15]
    with pytest.raises(FileExistsError):
        response.write(tmp_path / "aia.ecsv")
    np.testing.assert_array_equal(response.plot().lines[2].get_ydata(), response.values[2])
