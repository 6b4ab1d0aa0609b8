"""The same observation in any ordinary form gives the same answer, or a message that names the cause."""

import copy
import gzip
import shutil

import aiapy.calibrate
import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.io import fits

import sunpy_dem
from sunpy_dem import DEMWarning, Flag
from sunpy_dem.adapters.aia._degradation import resolve_table

from .helpers import CHANNELS, aia_maps, assert_same_place, assert_same_stack, calibrate, edited, shared, v10_table


@pytest.fixture(scope="module")
def maps():
    return aia_maps()


@pytest.fixture(scope="module")
def stack(maps):
    return calibrate(maps)


def total_em(stack):
    return sunpy_dem.invert(stack).total_em


@pytest.mark.parametrize("form", ["rice.fits", "a.fits.gz", "a.fts", "A.FITS", "été [1] x.fit"])
def test_files(form, maps, stack, tmp_path):
    folder = tmp_path / "mes données"
    folder.mkdir()
    (folder / "notes.md").write_text("not an image")
    (folder / "._junk.fits").write_text("left by macOS")
    paths = [folder / f"{channel}{form}" for channel in CHANNELS]
    for image, path in zip(maps, paths, strict=True):
        kind = fits.CompImageHDU if "rice" in form else fits.PrimaryHDU
        kind(image.data.astype(np.int16), image.fits_header).writeto(tmp_path / "one.fits", overwrite=True)
        raw = (tmp_path / "one.fits").read_bytes()
        path.write_bytes(gzip.compress(raw) if form.endswith(".gz") else raw)
    for given in (paths, [str(path) for path in paths[::-1]], folder, str(folder / "[0-9]*"), iter(paths)):
        assert_same_stack(calibrate(given), stack, 0)


@pytest.mark.parametrize("dtype", ["<i2", ">i2", ">i4", "u2", ">f4", ">f8"])
def test_data_types(dtype, maps, stack):
    assert_same_stack(calibrate([edited(image, image.data.astype(dtype)) for image in maps]), stack, 0)


def test_order_and_containers(maps, stack):
    assert_same_stack(calibrate(sunpy.map.MapSequence(maps[::-1])), stack, 0)
    assert_same_stack(calibrate((maps[3:], maps[:3])), stack, 0)


def test_masked_arrays_nan_borders_and_integer_blanks(maps, stack):
    border = np.ones((24, 36), bool)
    border[2:-2, 2:-2] = False
    for form in (
        lambda m: edited(m, np.ma.array(m.data, mask=border)),
        lambda m: edited(m, mask=border),
        lambda m: edited(m, np.where(border, np.nan, m.data)),
        lambda m: edited(m, np.where(border, -32768, m.data).astype(np.int16), blank=-32768),
    ):
        result = sunpy_dem.invert(calibrate(map(form, maps)))
        assert (result.flags.data[border] & Flag.TOO_FEW_CHANNELS).all()
        np.testing.assert_array_equal(result.total_em.data, np.where(border, np.nan, total_em(stack).data))


@pytest.mark.parametrize(
    "keywords",
    [{"wavelnth": 304}, {"wavelnth": 1600}, {"instrume": "HMI_FRONT2", "telescop": "SDO/HMI", "wavelnth": 6173}],
)
def test_other_sdo_images_are_left_out(keywords, maps, stack):
    with pytest.warns(DEMWarning, match="Leaving out"):
        assert_same_stack(calibrate([edited(maps[0], **keywords), *maps]), stack, 0)


def test_submap(maps, stack):
    cut = calibrate([image.submap([3, 2] * u.pix, top_right=[20, 11] * u.pix) for image in maps])
    np.testing.assert_array_equal(cut.intensity, stack.intensity[:, 2:12, 3:21])
    assert_same_place(cut.wcs.pixel_to_world(0, 0), maps[0].wcs.pixel_to_world(3, 2))


@pytest.mark.parametrize(
    ("operation", "options"),
    [
        (lambda m: m.rotate(30 * u.deg, order=1), {}),
        (lambda m: m.resample([72, 48] * u.pix), {}),
        (lambda m: m.resample([18, 12] * u.pix), {"binning": "sample"}),
        (lambda m: m.superpixel([2, 2] * u.pix), {"binning": "sum"}),
        (lambda m: m.superpixel([4, 2] * u.pix, func=np.mean), {"binning": "mean"}),
    ],
    ids=["rotate", "upsample", "downsample", "sum", "mean"],
)
def test_resampled_maps_give_the_same_em_at_the_same_place(operation, options, maps, stack):
    expected, found = total_em(stack), total_em(calibrate(map(operation, maps), **options))
    place = expected.wcs.pixel_to_world(22, 12)
    assert found.data[found.wcs.world_to_array_index(place)] == pytest.approx(expected.data[12, 22], rel=0.15)


def test_binning_is_never_guessed_silently(maps, stack, sample):
    sums = [image.superpixel([2, 2] * u.pix) for image in maps]
    with pytest.warns(DEMWarning, match="assumed to be means.*binning='sum'"):
        assumed = calibrate(sums)
    declared = calibrate(sums, binning="sum")
    np.testing.assert_allclose(assumed.intensity[:2], 4 * declared.intensity[:2], rtol=1e-6)
    np.testing.assert_allclose(
        declared.intensity, stack.intensity.reshape(6, 12, 2, 18, 2).mean(axis=(2, 4)), rtol=1e-6
    )
    np.testing.assert_allclose(declared.error[2], stack.error[2].reshape(12, 2, 18, 2).mean(axis=(1, 3)) / 2, rtol=0.01)
    assert calibrate(sample).meta["warnings"] == []  # The synoptic series is known to hold means.
    with pytest.warns(DEMWarning, match="binned"):
        calibrate([image.superpixel([2, 2] * u.pix) for image in sample])


def test_division_by_exposure(maps, stack, sample, sample_stack):
    assert_same_stack(calibrate([image / image.exposure_time for image in maps]), stack)
    assert_same_stack(calibrate([image / image.exposure_time for image in sample]), sample_stack)
    assert_same_stack(calibrate([edited(image, image.data / 2) for image in maps], normalised=True), stack)


def test_maps_already_corrected_for_degradation(maps, sample):
    table = resolve_table(v10_table())
    with pytest.warns(DEMWarning, match="degradation='corrected'"):  # Synoptic maps have no unit to begin with.
        calibrate([aiapy.calibrate.correct_degradation(image, correction_table=table) for image in sample])
    corrected = [aiapy.calibrate.correct_degradation(image, correction_table=table) for image in maps]
    with pytest.warns(DEMWarning, match="degradation='corrected'"):
        sunpy_dem.from_aia(corrected, table)
    expected = sunpy_dem.from_aia(maps, table)
    assert_same_stack(sunpy_dem.from_aia(corrected, table, "corrected"), expected, 1e-4)
    rates = [image / image.exposure_time for image in corrected]
    assert_same_stack(sunpy_dem.from_aia(rates, table, "corrected"), expected, 1e-4)


def test_reprojected_maps_need_their_originals(maps, stack):
    moved = [image.reproject_to(maps[0].wcs) for image in maps]
    if "wavelnth" not in moved[0].meta:
        with pytest.raises(ValueError, match=r"reproject_to.*originals="):
            sunpy_dem.invert(moved)
    np.testing.assert_allclose(calibrate(moved, originals=maps).intensity, stack.intensity, rtol=1e-5)


def test_registered_full_disks():
    """aiapy's register takes only full disks, and returns them in more than one size."""
    maps = []
    for image, scale in zip(aia_maps((4, 4))[2:5], (0.5995, 0.6007, 0.6008), strict=True):
        data = np.full((4096, 4096), image.data[0, 0], np.float32)
        header = {"naxis1": 4096, "naxis2": 4096, "crpix1": 2048.5, "crpix2": 2048.5, "crval1": 0, "crval2": 0}
        maps.append(edited(image, data, cdelt1=scale, cdelt2=scale, lvl_num=1.0, **header))
    stack = calibrate([aiapy.calibrate.register(image, order=0) for image in maps])
    expected = calibrate(aia_maps((4, 4))[2:5]).intensity[:, 0, 0]
    np.testing.assert_allclose(stack.intensity[:, 2000, 100], expected, rtol=1e-6)


def test_difference_images_are_refused(sample):
    running = [edited(image, image.data - np.roll(image.data, 1, axis=1)) for image in sample]
    with pytest.raises(ValueError, match="difference image"):
        calibrate(running, binning="mean")
    with pytest.raises(ValueError, match="difference image"):
        calibrate(running)


def test_browse_images_are_refused(tmp_path):
    (tmp_path / "a.JP2").write_bytes(b"\0\0\0\x0cjP  ")
    with pytest.raises(ValueError, match="JPEG 2000"):
        sunpy_dem.invert(tmp_path)


@pytest.mark.parametrize(
    "name",
    [
        "AIA20220402_131341_0304.fits",
        "aia.lev1_euv_12s.2014-10-26T124817Z.193.image.fits",
        "aia.lev1_euv_12s.2022-04-02T132011Z.304.image.fits",
        "aia_orig_20110925_033033_193p000.fts",
    ],
)
def test_header_dialects(name, tmp_path):
    path = shared(f"data/aia/header_forms/{name}")
    with fits.open(path) as hdus:
        hdus.verify("silentfix+ignore")
        counts = hdus[-1].data / hdus[-1].header["EXPTIME"]
        saturated = hdus[-1].data >= 14_000
        if name.startswith("aia_orig"):  # SolarSoft has filled its edges with its least value.
            saturated |= hdus[-1].data == hdus[-1].data.min()
        for channel in (171, 193, 211):
            hdus[-1].header["WAVELNTH"] = channel
            fits.PrimaryHDU(hdus[-1].data, hdus[-1].header).writeto(
                tmp_path / f"{channel}.fits", output_verify="ignore"
            )
    stack = calibrate(tmp_path, degradation="none")
    np.testing.assert_allclose(stack.intensity[0], np.where(saturated, np.nan, counts), rtol=1e-6)
    assert_same_place(stack.wcs.pixel_to_world(10, 20), sunpy.map.Map(path).wcs.pixel_to_world(10, 20))


def test_damaged_and_missing_files_are_named(tmp_path):
    paths = [shutil.copy(path, tmp_path) for path in sunpy_dem.data.aia_sample()]
    for content in (sunpy_dem.data.aia_sample()[0].read_bytes()[:30_000], b"", b"<html>Not found</html>"):
        (tmp_path / "aia_sample_094.fits").write_bytes(content)
        with pytest.raises(OSError, match=r"aia_sample_094\.fits could not be read.*download it again"):
            calibrate(paths)
    with pytest.raises(FileNotFoundError, match="No file matches"):
        calibrate(tmp_path / "*.fts")


def test_the_real_corrupt_file():
    with pytest.raises(OSError, match=r"corrupt_94\.fits could not be read"):
        calibrate(shared("data/aia/header_forms/corrupt_94.fits"))


def test_inputs_are_never_modified():
    maps = [edited(image, image.data.astype(np.float32), crval1=100 + i / 3) for i, image in enumerate(aia_maps())]
    maps[0].data[0, 0] = 15_000
    before = copy.deepcopy(maps)
    sunpy_dem.invert(calibrate(maps, systematic=0.1))
    for image, original in zip(maps, before, strict=True):
        np.testing.assert_array_equal(image.data, original.data)
        assert dict(image.meta) == dict(original.meta)
