"""Compact files, beside the full results that they stand for."""

import itertools

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.io import fits

import sunpy_dem
from sunpy_dem import _cli, analysis, visualization
from sunpy_dem.containers import _packed
from sunpy_dem.io import _files

from .helpers import aia_maps, assert_same_result, calibrate


@pytest.fixture(scope="module")
def stack():
    stack = sunpy_dem.from_aia(sunpy_dem.data.aia_sample(), "builtin")[50:97, 100:171]
    stack.intensity[:, 0, 0], stack.intensity[:, 0, 1], stack.intensity[2, 0, 2] = np.nan, 0, np.nan
    return stack


def assert_close(compact, full):
    total = full.total_em.data
    for name in ("total_em", "emwmt", "chi2", "flags"):
        np.testing.assert_allclose(getattr(compact, name).data, getattr(full, name).data, rtol=1e-7)
    for band in itertools.combinations([5.5, 5.92, 6.3, 6.35, 6.8, 7.5], 2):
        ours, true = compact.em_map(*band).data, full.em_map(*band).data
        np.testing.assert_array_equal(np.isnan(ours), np.isnan(true))
        assert not (abs(ours - true) > 2e-4 * total).any()
    np.testing.assert_allclose(compact.modelled()["AIA 131"].data, full.modelled()["AIA 131"].data, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "stored"),
    [({}, "DEM_COEFFICIENTS"), ({"method": "posterior"}, "DEM_PACKED"), ({"samples": 3, "seed": 0}, "DEM_PACKED")],
)
def test_a_streamed_file_rebuilds_the_cube(options, stored, stack, tmp_path, monkeypatch):
    monkeypatch.setattr(_files, "_STRIP_VALUES", 41 * 71 * 10)
    monkeypatch.setattr(_packed, "_STRIP_VALUES", 41 * 71 * 7)
    path, full = tmp_path / "dem.fits", sunpy_dem.invert(stack, **options)
    compact = sunpy_dem.invert(stack, out=path, compact=True, **options)
    assert_close(compact, full)
    with fits.open(path) as hdus:
        assert stored in hdus
        np.testing.assert_array_equal(sunpy.map.Map(path, hdus=hdus.index_of("EMWMT")).data, compact.emwmt.data)
        if not options:
            assert sum(hdu.size for hdu in hdus if hdu.is_image) == 38 * 47 * 71
    if options:
        np.testing.assert_allclose(compact.dem.uncertainty.array, full.dem.uncertainty.array, rtol=0.01, atol=1e19)


@pytest.mark.parametrize("suffix", ["fits", "asdf"])
@pytest.mark.parametrize("index", [np.s_[:, :], np.s_[5], np.s_[5, 6]])
def test_saving_either_way_and_back(suffix, index, stack, tmp_path):
    full = sunpy_dem.invert(stack[index], method="posterior")
    full.save(tmp_path / f"small.{suffix}", compact=True)
    compact = sunpy_dem.load(tmp_path / f"small.{suffix}")
    np.testing.assert_allclose(compact.dem.data, full.dem.data, rtol=0.01, atol=1e19)
    compact.save(tmp_path / f"large.{suffix}")
    np.testing.assert_array_equal(sunpy_dem.load(tmp_path / f"large.{suffix}").dem.data, compact.dem.data)


@pytest.mark.parametrize("seed", range(3))
def test_packing_keeps_any_sign_and_scale(seed):
    rng = np.random.default_rng(seed)
    cube = rng.normal(size=(7, 5, 9)) ** 5 * 10.0 ** rng.integers(-250, 250, (5, 9))
    found = np.asarray(_packed.PackedCube.of_roots(_packed.pack(cube)))
    assert (abs(found - cube) <= 1.3e-4 * abs(cube).max(axis=0)).all()


def test_a_crop_rebuilds_only_its_own_pixels(stack, tmp_path, monkeypatch):
    rebuilt, expand = [], _packed._expand
    monkeypatch.setattr(_packed, "_expand", lambda *parts: rebuilt.append(parts[-1].size) or expand(*parts))
    result = sunpy_dem.invert(stack, out=tmp_path / "dem.fits", compact=True)
    part = result[10:14, 20:25].dem.data
    visualization.plot_dem(result, result.wcs.pixel_to_world(3, 4))
    assert sum(rebuilt) == 21
    np.testing.assert_allclose(part, result.dem.data[:, 10:14, 20:25], rtol=1e-9)


def test_what_needs_the_images_says_so(stack, tmp_path):
    result = sunpy_dem.invert(stack, method="posterior", out=tmp_path / "dem.fits", compact=True)
    assert len(result.peek(show=False).axes) == 5
    visualization.DEMExplorer(result)
    assert analysis.mean_temperature(result, errors=False).data[5, 5] > 1e6
    for use in (result.residuals, result.channel_report, lambda: analysis.mean_temperature(result)):
        with pytest.raises(ValueError, match="compact file leaves out"):
            use()
    with pytest.raises(ValueError, match="Pass out="):
        sunpy_dem.invert(stack, compact=True)
    huge = sunpy_dem.IntensityStack(1e20 * stack.intensity.astype(float), 1e20 * stack.error, stack.response)
    with pytest.raises(ValueError, match="too large for a compact"):
        sunpy_dem.invert(huge, out=tmp_path / "huge.fits", compact=True)
    assert [path.name for path in tmp_path.iterdir()] == ["dem.fits"]


def test_a_compact_batch(tmp_path):
    maps = aia_maps((8, 12))
    for image in maps:
        image.save(tmp_path / f"{image.wavelength.value:.0f}.fits")
    command = ["batch", str(tmp_path), "-o", str(tmp_path / "out"), "--correction-table", "builtin", "--quiet"]
    assert not _cli.main([*command, "--compact"])
    series, full = sunpy_dem.load_series(tmp_path / "out"), sunpy_dem.invert(calibrate(maps))
    assert_close(series[0], full)
    assert series.light_curves(edges=[1, 3] * u.MK)["em_1_3MK"][0].value == pytest.approx(
        full.em_map(1 * u.MK, 3 * u.MK).data.mean(), rel=1e-4
    )
    assert _cli.main(command) == 1
    assert_same_result(sunpy_dem.load_series(tmp_path / "out")[0], series[0])
