"""Built-in and computed responses, against other people's tables."""

import importlib
import sys
import tarfile
from unittest import mock

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import sunpy_dem
from sunpy_dem import DEMWarning, TemperatureResponse
from sunpy_dem.response import aia_response, eis_response, fiasco_response, xrt_response
from sunpy_dem.response._lines import PAPER_LINES
from sunpy_dem.response._response import suited_grid

from .helpers import FIVE_LINES, aia_maps, calibrate, line_cubes, shared

DENSITY = 1e9 * u.cm**-3


@pytest.mark.parametrize(
    ("name", "chiantifix"),
    [
        ("aia/ssw_response_evenorm.csv", False),
        ("aia/ssw_response_evenorm_chiantifix.csv", True),
        ("from_wheels/aia_tresp_en.dat", False),
    ],
)
def test_aia_response_is_solarsofts(name, chiantifix):
    theirs, ours = TemperatureResponse.read(shared(f"data/{name}")), aia_response(chiantifix=chiantifix)
    assert theirs.channels == ours.channels
    np.testing.assert_allclose(ours.logt, theirs.logt, atol=1e-6)
    np.testing.assert_allclose(ours.values, theirs.values, rtol=1e-4)


def test_aia_options():
    default, fixed, newer = aia_response(), aia_response(chiantifix=True), aia_response(chianti=11)
    assert list((default.values != fixed.values).any(axis=1)) == [True] + 5 * [False]
    ratio = newer.values.max(axis=1) / default.values.max(axis=1)
    assert ((ratio != 1) & (abs(ratio - 1) < 0.35)).all()
    with pytest.raises(ValueError, match="derived for CHIANTI 9"):
        aia_response(chianti=11, chiantifix=True)


def test_a_users_response_is_used_in_its_own_units():
    usual = aia_response()
    in_si = TemperatureResponse(usual.logt, 2e-10 * usual.values[::-1] * u.Unit("DN m5 / s"), usual.channels[::-1])
    np.testing.assert_allclose(calibrate(aia_maps(), response=in_si).response.values, 2 * usual.values)
    with pytest.raises(ValueError, match=r"no channel .AIA 94"):
        calibrate(aia_maps(), response=usual.select([131, 171, 193]))
    with pytest.warns(DEMWarning, match="Check its unit"):
        calibrate(aia_maps(), response=TemperatureResponse(usual.logt, 1e27 * usual.values, usual.channels))
    with pytest.raises(ValueError, match="twice"):
        usual.select([171, "A171"])


def test_line_responses_match_the_papers():
    theirs = TemperatureResponse.read(shared("data/eis/paper_response_logn9.0.ecsv")).select(PAPER_LINES)
    ours = eis_response(PAPER_LINES)
    for name, our, their in zip(PAPER_LINES, ours.values, theirs.values, strict=True):
        low, high = (0.55, 0.65) if name == "Fe IX 197.862" else (0.8, 1.35)  # That one changed in CHIANTI.
        assert low < our.max() / their.max() < high, name
        shape = np.interp(theirs.logt, ours.logt, our)
        assert abs(shape / shape.sum() - their / their.sum()).sum() < 0.35, name


def test_every_line_is_one_peak_in_the_order_of_its_ions():
    response = eis_response()
    peaks = dict(zip(response.channels, response.logt[response.values.argmax(axis=1)], strict=True))
    assert (peaks["Ca XVII 192.858"], peaks["Ca XVI 208.604"], peaks["Fe XXIV 255.100"]) == (6.75, 6.7, 7.25)
    for name, values in zip(response.channels, response.values, strict=True):
        top = values.argmax()
        assert (np.diff(values[: top + 1]) >= 0).all(), name
        assert (np.diff(values[top:]) <= 0).all(), name


@pytest.mark.parametrize(
    "label", ["Fe XII 195.119", "fe_12 195.12", "FE XII 195.1", "fe_12_195_119", "FeXII 195.12", "Fe 12 195,119 Å"]
)
def test_labels_match_on_ion_and_nearest_wavelength(label):
    assert eis_response([label]).channels == ("Fe XII 195.119",)


@pytest.mark.parametrize("label", ["Fe XII 195.5", "Fe XI 195.119"])
def test_an_unknown_line_names_the_closest(label):
    with pytest.raises(ValueError, match=r"closest are .*Fe XII 195\.1"):
        eis_response([label])


def test_default_grids():
    np.testing.assert_allclose(suited_grid(aia_response()), np.linspace(5.5, 7.5, 41))
    assert list(suited_grid(eis_response(FIVE_LINES))[[0, -1]]) == [5.6, 6.95]
    assert suited_grid(eis_response(["O V 248.456", "Fe XXIV 192.04"]))[[0, -1]] == pytest.approx([5.2, 7.7], abs=0.11)


def test_a_density_grid():
    path = shared("data/eis/gofnt_chianti7_density_grid.fits")
    table = fits.getdata(path)
    np.testing.assert_allclose(TemperatureResponse.read(path, density=1e15 * u.m**-3).values, table[:, 4])
    between = sunpy_dem.from_eis(line_cubes(), path, density=10**9.125 * u.cm**-3)
    row = list(fits.getdata(path, "LINES")["line"]).index("Fe XII 195.119")
    np.testing.assert_allclose(between.response.select(["Fe XII 195.119"]).values[0], table[row, 4:6].mean(axis=0))
    with pytest.raises(ValueError, match="Choose one"):
        TemperatureResponse.read(path)
    with pytest.raises(ValueError, match="covers log n = 8 to 12"):
        TemperatureResponse.read(path, density=1e13 * u.cm**-3)


def test_a_density_is_never_ignored(tmp_path):
    usual = eis_response(FIVE_LINES)
    Table([usual.logt, *usual.values], names=["logt", *FIVE_LINES], meta={"log_density": 9.5}).write(
        tmp_path / "g.ecsv"
    )
    for response in (None, usual, tmp_path / "g.ecsv", TemperatureResponse.read(tmp_path / "g.ecsv")):
        with pytest.raises(ValueError, match="log n = 9 was asked for"):
            sunpy_dem.from_eis(line_cubes(), response, density=DENSITY)
    stack = sunpy_dem.from_eis(line_cubes(), tmp_path / "g.ecsv", density=10**9.5 * u.cm**-3)
    assert stack.response.meta["log_density"] == 9.5
    with pytest.raises(TypeError, match="Quantity"):
        sunpy_dem.from_eis(line_cubes(), density=9)


def test_a_response_for_the_whole_sphere_is_refused():
    usual = eis_response(FIVE_LINES)
    with pytest.raises(ValueError, match="4 pi"):
        sunpy_dem.from_eis(line_cubes(), TemperatureResponse(usual.logt, usual.values, FIVE_LINES, units="erg cm3 / s"))


@pytest.fixture(scope="module")
def fiasco():
    """Importing fiasco makes plasmapy look for the internet. Tell it that there is none."""
    requests = pytest.importorskip("requests")
    with mock.patch.object(requests, "get", side_effect=requests.exceptions.ConnectionError):
        return pytest.importorskip("fiasco")


def test_fiasco_agrees_with_stored_chianti_values(fiasco, tmp_path):
    with tarfile.open(shared("data/eis/chianti_9.0.1_ascii_subset.tar.gz")) as archive:
        archive.extractall(tmp_path / "ascii", filter="data")
        files = [name.rpartition("/")[2] for name in archive.getnames() if "." in name.rpartition("/")[2].strip(".")]
    files = [name for name in files if name != "masterlist.ions"]
    importlib.import_module("fiasco.util").build_hdf5_dbase(tmp_path / "ascii", tmp_path / "chianti.h5", files=files)
    lines = ["Fe XV 284.160", "Si VII 275.368", "S X 264.233", "Ca XIV 193.874"]
    theirs = TemperatureResponse.read(shared("data/eis/gofnt_chianti9_logn9.fits"), density=DENSITY).select(lines)
    ours = fiasco_response(lines, DENSITY, logt=theirs.logt, database=tmp_path / "chianti.h5")
    peaks = theirs.values.max(axis=1, keepdims=True)
    np.testing.assert_allclose(ours.values / peaks, theirs.values / peaks, atol=0.05)
    options = {"abundance": "sun_photospheric_2015_scott", "logt": theirs.logt, "database": tmp_path / "chianti.h5"}
    assert 3.5 < ours.values[3].max() / fiasco_response(lines[3:], DENSITY, **options).values.max() < 5
    with pytest.raises(ValueError, match="CHIANTI has no line"):
        fiasco_response(["Fe XV 0.5"], DENSITY, **options)


def test_fiasco_without_a_database(fiasco, tmp_path):
    with pytest.raises(FileNotFoundError, match="no CHIANTI database"):
        fiasco_response(["Fe XV 284.160"], DENSITY, database=tmp_path / "none.h5")


def test_xrt_response_is_close_to_the_papers():
    pytest.importorskip("xrtpy")
    theirs = TemperatureResponse.read(shared("data/eis/paper_response_logn9.5.ecsv")).select(["XRT Al-thick"])
    ours = xrt_response(["Al_thick"], "2010-07-23")
    assert ours.logt[ours.values.argmax()] == pytest.approx(theirs.logt[theirs.values.argmax()], abs=0.1)
    assert 0.5 < ours.values.max() / theirs.values.max() < 2


def test_xrt_dates_past_its_tables_are_explained():
    pytest.importorskip("xrtpy")
    with pytest.raises(ValueError, match="upgrade xrtpy"):
        xrt_response(["Be-thin"], "2045-01-01")


def test_a_missing_extra_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "xrtpy.response", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[xrt\]\""):
        xrt_response(["Be-thin"], "2012-01-01")
