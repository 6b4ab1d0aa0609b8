"""Saving and loading."""

import ctypes
import json
import mmap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import asdf
import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.io import fits
from astropy.wcs import WCS

import sunpy_dem
from sunpy_dem import IntensityStack
from sunpy_dem.analysis import Loop, average_region
from sunpy_dem.inversion import _invert
from sunpy_dem.io import _files

from .helpers import aia_maps, assert_same_place, assert_same_result, assert_same_stack, calibrate, edited

DATA = Path(__file__).parent / "data"
both_formats = pytest.mark.parametrize("suffix", ["fits", "asdf"])


@pytest.fixture(scope="module")
def stack():
    mask = np.zeros((24, 36), bool)
    mask[0, 0] = True
    return calibrate([edited(image, mask=mask) for image in aia_maps(angle=10)], systematic=0.05)


@pytest.fixture(scope="module")
def result(stack):
    return sunpy_dem.invert(stack, samples=3, seed=0)


@both_formats
@pytest.mark.parametrize("kind", ["images", "maps only", "region", "loop", "no coordinates"])
def test_everything_comes_back(suffix, kind, stack, tmp_path):
    points = stack.wcs.pixel_to_world([12, 24], [10, 14])
    data = {
        "region": average_region(stack, points),
        "loop": Loop(stack, points, offset=2 * u.arcsec).centre,
        "no coordinates": IntensityStack(stack.intensity, stack.error, stack.response),
    }.get(kind, stack)
    result = sunpy_dem.invert(data, method="fir", samples=3, cube=kind != "maps only")
    path = tmp_path / f"mon résultat.{suffix.upper()}"
    result.save(path)
    for _ in range(2):  # A loaded result can be saved over its own file.
        loaded = sunpy_dem.load(path)
        loaded.save(path, overwrite=True)
        assert_same_result(loaded, result)
        assert loaded.meta == result.meta
        assert loaded.response.units == result.response.units
        np.testing.assert_array_equal(loaded.response.values, result.response.values)
    if kind != "maps only":
        assert_same_stack(loaded.stack, result.stack, 0)
        assert loaded.dem.wcs.wcs.compare(result.dem.wcs.wcs)
        np.testing.assert_array_equal(loaded.dem.mask, result.dem.mask)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.filterwarnings("error::astropy.io.fits.verify.VerifyWarning")
def test_plain_astropy_and_sunpy_read_the_fits_file(result, tmp_path):
    path = tmp_path / "dem.fits"
    result.save(path)
    with fits.open(path) as hdus:
        hdus.verify("exception")
        np.testing.assert_array_equal(hdus["DEM"].data, result.dem.data)
        assert WCS(hdus["DEM"].header).pixel_to_world_values(0, 0, 10)[2] == pytest.approx(6.0)
        assert json.loads(hdus["DESCRIPTION"].data["JSON"][0])["provenance"]["method"] == "exact"
        numbers = {name: hdus.index_of(name) for name in ("emwmt", "total_em", "chi2", "flags", "emwmt_error")}
    for name, number in numbers.items():
        image, expected = sunpy.map.Map(path, hdus=number), getattr(result, name)
        np.testing.assert_array_equal(image.data, expected.data)
        assert image.unit == expected.unit
        assert_same_place(image.wcs.pixel_to_world(3, 4), expected.wcs.pixel_to_world(3, 4))
    result.emwmt.save(tmp_path / "map.fits")
    assert sunpy.map.Map(tmp_path / "map.fits").unit == u.K


@both_formats
def test_format_version_1_still_opens(suffix):
    """These files were saved by the first release. They must never be made again."""
    result = sunpy_dem.load(DATA / f"format_1.{suffix}")
    assert result.dem.data.shape == result.dem.uncertainty.array.shape == (11, 3, 4)
    assert result.total_em.data[1, 2] == pytest.approx(2.7805058e28, rel=1e-6)
    assert result.emwmt.data[1, 2] == pytest.approx(4.6039206e06, rel=1e-6)
    assert result.flags.data[0, 0] == sunpy_dem.Flag.DROPPED_CHANNEL
    assert result.total_em.wcs.pixel_to_world(2, 1).Tx.arcsec == pytest.approx(529.1988, abs=1e-4)
    assert result.meta["calibration"]["AIA 335"]["degradation"] == pytest.approx(0.443, abs=1e-5)
    np.testing.assert_allclose(result.em_map().data, result.total_em.data)
    np.testing.assert_allclose(
        np.nanmean([each.data**2 for each in result.residuals().values()], axis=0), result.chi2.data, rtol=1e-5
    )
    assert (result.total_em_error.data > 0).all()


def test_streaming_gives_the_same_file_contents(stack, result, tmp_path, monkeypatch):
    monkeypatch.setattr(_files, "_STRIP_VALUES", 41 * 36 * 5)
    streamed = sunpy_dem.invert(stack, samples=3, seed=0, out=tmp_path / "dem.fits")
    assert_same_result(streamed, result)
    assert_same_stack(streamed.stack, stack, 0)


@both_formats
def test_the_cube_is_loaded_lazily(suffix, result, tmp_path, monkeypatch):
    monkeypatch.setattr("sunpy_dem.io._mapping._SMALL", 0)
    result.save(tmp_path / f"dem.{suffix}")
    owner = sunpy_dem.load(tmp_path / f"dem.{suffix}").dem.data
    while getattr(owner, "base", None) is not None:
        owner = owner.base
    assert isinstance(getattr(owner, "obj", owner), ctypes.Array | mmap.mmap)


@both_formats
def test_saving_never_overwrites_unasked_and_is_atomic(suffix, result, tmp_path, monkeypatch):
    path = tmp_path / f"dem.{suffix}"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.save(path)

    def interrupted(partial, *_):
        partial.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(_files, f"write_{suffix}", interrupted)
    with pytest.raises(KeyboardInterrupt):
        result.save(path, overwrite=True)
    assert path.read_text() == "precious"
    assert list(tmp_path.iterdir()) == [path]


def test_only_one_of_several_savers_gets_a_name(result, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        attempts = [pool.submit(result.save, tmp_path / "dem.fits") for _ in range(4)]
    assert sorted(type(each.exception()).__name__ for each in attempts) == 3 * ["FileExistsError"] + ["NoneType"]
    assert_same_result(sunpy_dem.load(tmp_path / "dem.fits"), result)


def test_an_unusable_target_is_found_before_any_work(stack, tmp_path, monkeypatch):
    monkeypatch.setattr(_invert, "as_stack", lambda *_: pytest.fail("The work began."))
    (tmp_path / "folder.fits").mkdir()
    for name, error in (
        ("no/dem.fits", FileNotFoundError),
        ("folder.fits", IsADirectoryError),
        ("dem.txt", ValueError),
    ):
        with pytest.raises(error):
            sunpy_dem.invert(stack, out=tmp_path / name)

    def denied(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "touch", denied)
    with pytest.raises(PermissionError, match="Cannot write in"):
        sunpy_dem.invert(stack, out=tmp_path / "dem.fits")


@both_formats
@pytest.mark.parametrize("share", [0.001, 0.01, 0.3, 0.9, 0.995])
def test_a_truncated_file(suffix, share, result, tmp_path):
    path = tmp_path / f"dem.{suffix}"
    result.save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(OSError, match="truncated or damaged"):
        sunpy_dem.load(path)


def test_foreign_and_newer_files(result, tmp_path):
    (tmp_path / "a.fits").write_text("hello")
    asdf.AsdfFile({"other": 1}).write_to(tmp_path / "b.asdf")
    for path in (tmp_path / "a.fits", tmp_path / "b.asdf", sunpy_dem.data.aia_sample()[0]):
        with pytest.raises(ValueError, match="not a saved sunpy_dem result"):
            sunpy_dem.load(path)
    result.save(tmp_path / "new.fits")
    with pytest.raises(ValueError, match="is a saved DEM"):
        sunpy_dem.invert(tmp_path / "new.fits")
    fits.setval(tmp_path / "new.fits", "DEMFORMT", value=99)
    asdf.AsdfFile({"sunpy_dem": {"format_version": 99}}).write_to(tmp_path / "new.asdf")
    for name in ("new.fits", "new.asdf"):
        with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
            sunpy_dem.load(tmp_path / name)


@both_formats
def test_users_text_stays_text(suffix, stack, tmp_path):
    names = ["Å 'quoted'", "line\nbreak", "END" + 90 * " " + "x", "a&", "é/=", "$ref"]
    response = sunpy_dem.TemperatureResponse(stack.response.logt, stack.response.values, names)
    meta = {"note": "Łódź — 100%", "$ref": "#/x", "count": np.int64(3)}
    sunpy_dem.invert(
        IntensityStack(stack.intensity, stack.error, response, stack.wcs, meta=meta), out=tmp_path / f"a.{suffix}"
    )
    loaded = sunpy_dem.load(tmp_path / f"a.{suffix}")
    assert list(loaded.stack.channels) == names
    assert loaded.stack.meta == meta


@pytest.mark.parametrize("suffix", ["fits", "asdf"])
def test_format_version_2_still_opens(suffix):
    """Simulated lines by the posterior, with a density map. These files must never be made again."""
    result = sunpy_dem.load(DATA / f"format_2.{suffix}")
    assert result.dem.data.shape == result.dem.uncertainty.array.shape == (9, 2, 3)
    assert result.total_em.data[1, 2] == pytest.approx(1.0858011e28, rel=1e-6)
    assert result.density.data[1, 2] == pytest.approx(2e9)
    assert result.stack.response.uncertainty[0] == pytest.approx(0.18)
    assert len(result.channel_report()) == 5
    squares = np.mean([each.data**2 for each in result.residuals().values()], axis=0)
    assert squares[1, 2] == pytest.approx(result.chi2.data[1, 2], rel=1e-5)
    packed = sunpy_dem.load(DATA / "format_2_packed.asdf")
    np.testing.assert_allclose(packed.dem.data, result.dem.data, rtol=0.01)
