"""No batch loses a frame, and no limit of the machine gives a bare error."""

import errno
import gc
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import psutil
import pytest
from astropy.io import fits
from astropy.time import Time

import sunpy_dem
from sunpy_dem import DEMWarning
from sunpy_dem.adapters.aia import _degradation
from sunpy_dem.core.engine import _compile, _limits, _memory, _threads
from sunpy_dem.io import _atomic
from sunpy_dem.series import _frames

from .helpers import DATE, aia_maps, assert_same_result, calibrate, v10_table

BUILT_IN = {"correction_table": "builtin"}
DATA = Path(__file__).parent / "data"


def download(folder, day, prefix=""):
    """Files whose names and sizes are the same every day."""
    folder.mkdir(exist_ok=True)
    for image in aia_maps((8, 12), date=(Time(DATE) + day * u.day).isot):
        image.save(folder / f"{prefix}{image.wavelength.value:.0f}.fits", overwrite=True)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def batch(tmp_path):
    def run(**options):
        return sunpy_dem.invert_series(tmp_path / "in", **{"calibration": BUILT_IN, "out": tmp_path / "out"} | options)

    download(tmp_path / "in", 0)
    return run


def test_a_later_day_under_the_same_names_deletes_nothing(batch, tmp_path):
    for day in range(3):
        download(tmp_path / "in", day)
        assert batch().times[0].isot.startswith(f"2014-01-0{day + 1}")
    assert len(list((tmp_path / "out").glob("dem*"))) == 3


def test_a_frame_is_redone_for_changed_files_and_never_for_fewer(batch, tmp_path):
    batch()
    before = contents(tmp_path / "out")
    (tmp_path / "in" / "94.fits").rename(tmp_path / "94.fits")
    assert len(batch()[0].response.channels) == 6
    assert contents(tmp_path / "out") == before
    (tmp_path / "94.fits").rename(tmp_path / "in" / "94.fits")
    fits.setval(tmp_path / "in" / "94.fits", "EXPTIME", value=4.0)
    assert batch()[0].meta["calibration"]["AIA 94"]["exposure"] == 4


@pytest.mark.parametrize(
    "mistake",
    [{"binning": "average"}, {"align": "yes"}, {"systematic": 10}, {"degradation": "auto "}, {"saturation": "high"}],
)
def test_a_mistake_with_overwrite_touches_nothing(mistake, batch, tmp_path):
    batch()
    before = contents(tmp_path / "out")
    with pytest.raises(ValueError, match=next(iter(mistake))):
        batch(calibration=BUILT_IN | mistake, overwrite=True)
    assert contents(tmp_path / "out") == before


def test_old_frames_stay_until_the_new_ones_are_there(batch, tmp_path, monkeypatch):
    download(tmp_path / "in", 1, "next_")
    batch()
    before, solve = contents(tmp_path / "out"), _frames.solve_frame

    def second_fails(group, recipe, out, threads, *, error):
        if "20140102" not in out.name:
            return solve(group, recipe, out, threads)
        if error:
            raise error
        return _frames.Outcome()

    monkeypatch.setattr(_frames, "solve_frame", lambda *args: second_fails(*args, error=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        batch(method="fir", overwrite=True)
    assert contents(tmp_path / "out") == before
    monkeypatch.setattr(_frames, "solve_frame", lambda *args: second_fails(*args, error=None))
    with pytest.warns(DEMWarning, match="1 old ones are kept"):
        assert batch(method="fir", overwrite=True)[0].meta["method"] == "fir"
    ((name, kept),) = contents(tmp_path / "out" / "replaced").items()
    assert kept == before[name]


@pytest.mark.parametrize("compressed", [False, True])
def test_a_header_that_claims_a_huge_image_costs_one_channel(compressed, batch, tmp_path):
    path = tmp_path / "in" / "171.fits"
    if compressed:
        fits.CompImageHDU(fits.getdata(path).astype(np.int16), fits.getheader(path)).writeto(path, overwrite=True)
    card = (b"ZNAXIS1 =" if compressed else b"NAXIS1  =") + b"%21d"
    assert card % 12 in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(card % 12, card % 2_000_000_000))
    with pytest.warns(DEMWarning, match="171.fits could not be read"):
        assert batch()[0].total_em.data.shape == (8, 12)


@pytest.mark.filterwarnings("ignore:AIA's degradation table could not")
@pytest.mark.parametrize("first_had_it", [False, True])
def test_a_resume_does_not_depend_on_the_download(first_had_it, batch, tmp_path, monkeypatch):
    table = _degradation.resolve_table(v10_table())
    monkeypatch.setattr(_degradation, "_fetched_table", lambda: table if first_had_it else None)
    first = batch(calibration={})[0].meta["calibration"]["AIA 335"]
    monkeypatch.setattr(_degradation, "_fetched_table", lambda: pytest.fail("It tried to download."))
    download(tmp_path / "in", 1e-3, "next_")
    second = batch(calibration={})[1].meta["calibration"]["AIA 335"]
    assert second["degradation_source"] == first["degradation_source"]
    assert second["degradation"] == pytest.approx(first["degradation"], rel=1e-5)


def test_a_folder_of_the_first_release_resumes(batch, tmp_path, monkeypatch):
    """The folder was written by that release, from the same files."""
    shutil.copytree(DATA / "batch_1", tmp_path / "out")
    before = contents(tmp_path / "out")
    download(tmp_path / "in", 1, "next_")
    series = batch(logt=np.linspace(5.6, 7.2, 9))
    assert [frame.meta["version"] for frame in series] == ["0.1.0", sunpy_dem.__version__]
    assert before.items() <= contents(tmp_path / "out").items()


def test_a_compact_folder_of_manifest_2_resumes(batch, tmp_path):
    """This folder must never be made again."""
    shutil.copytree(DATA / "batch_2", tmp_path / "out")
    before = contents(tmp_path / "out")
    download(tmp_path / "in", 1, "next_")
    old, _ = batch(logt=np.linspace(5.6, 7.2, 17), compact=True)
    assert before.items() <= contents(tmp_path / "out").items()
    assert old.dem.data[8, 3, 4] == pytest.approx(1.856766e28, rel=1e-5)


@pytest.mark.skipif(sys.platform == "win32", reason="counts POSIX descriptors")
@pytest.mark.parametrize("suffix", ["fits", "asdf"])
def test_loaded_results_hold_no_file_open(suffix, sample_result, tmp_path):
    sample_result.save(path := tmp_path / f"dem.{suffix}")
    sunpy_dem.load(path)
    gc.collect()
    before = psutil.Process().num_fds()
    results = [sunpy_dem.load(path) for _ in range(30)]
    assert psutil.Process().num_fds() < before + 5
    path.unlink()
    assert not results[0].dem.data.flags.owndata
    assert_same_result(results[0], sample_result)


def test_limits_of_nested_control_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "_ROOT", tmp_path)
    monkeypatch.setattr(_limits, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(_threads, "cpu_limit", _limits.cpu_limit.__wrapped__)
    layouts = {
        "0::/slurm/job/step": {
            "slurm/job/memory.max": 2**33,
            "slurm/job/step/memory.max": "max",
            "slurm/cpu.max": "50000 100000",
        },
        "5:memory:/a/b\n4:cpu,cpuacct:/a/b": {
            "memory/a/memory.limit_in_bytes": 2**33,
            "cpu/a/b/cpu.cfs_quota_us": 90_000,
            "cpu/a/b/cpu.cfs_period_us": 100_000,
        },
    }
    for membership, files in layouts.items():
        for name, value in ({"own": membership} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{value}\n")
        assert _limits.memory_limit() == 2**33 > _memory.available_memory()
        assert _threads.thread_count(None) == 1


def test_ulimit_is_heeded(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (psutil.Process().memory_info().vms + 2**28,) * 2)
    with pytest.raises(MemoryError, match="Crop"):
        _memory.require_memory(2**29, "It", "Crop.")


def twice(x):
    return 2 * x


def test_a_damaged_or_full_cache_costs_only_a_compilation(tmp_path, monkeypatch):
    def compiled():
        twice.__qualname__ = "twice"
        return _compile.kernel(twice)

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert compiled()(4) == 8
    for pattern in ("*.nbc", "*.nbi"):
        next(tmp_path.rglob(pattern)).write_bytes(b"damaged")
        assert compiled()(5) == 10

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert compiled()(1.5) == 3


def test_disabled_compilation_is_explained():
    code = "import sunpy_dem.core as c; c.solve([1.0], [1.0], [[1, 1]], [6, 7])"
    run = subprocess.run([sys.executable, "-c", code], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True)
    assert b"NUMBA_DISABLE_JIT is set. Unset it." in run.stderr.splitlines()[-1]


def test_a_file_system_that_reports_no_size_is_written_to(sample_result, tmp_path, monkeypatch):
    monkeypatch.setattr(_atomic.shutil, "disk_usage", lambda _: (0, 0, 0))
    sample_result[:3, :4].save(tmp_path / "dem.fits")
    monkeypatch.setattr(_atomic.shutil, "disk_usage", lambda _: (10**9, 10**9, 0))
    with pytest.raises(OSError, match="GiB free"):
        sample_result[:3, :4].save(tmp_path / "other.fits")


def test_odd_metadata_is_saved_as_strict_json(tmp_path):
    stack = calibrate(aia_maps((4, 6)))
    stack.meta["mine"] = {np.int64(171): np.nan, np.str_("top"): [np.inf, np.float32(2)], (1, 2): None}
    sunpy_dem.invert(stack, out=tmp_path / "dem.fits")
    json.loads(fits.getdata(tmp_path / "dem.fits", "DESCRIPTION")["JSON"][0], parse_constant=pytest.fail)
    mine = sunpy_dem.load(tmp_path / "dem.fits").meta["mine"]
    assert np.isnan(mine.pop("171"))
    assert mine == {"top": [np.inf, 2], "(1, 2)": None}


def test_files_meet_the_fits_standard(sample_stack, tmp_path):
    sunpy_dem.invert(sample_stack[:5, :7], method="posterior", out=(path := tmp_path / "dem.fits"))
    assert {"DATE", "LONGSTRN"} <= set(fits.getheader(path))
    assert u.Unit(fits.getheader(path, "RESPONSE")["TUNIT2"]) == sample_stack.response.units[0]
    if not shutil.which("fitsverify"):
        pytest.skip("needs the fitsverify program")
    assert "0 warning(s) and 0 error(s)" in subprocess.run(["fitsverify", path], capture_output=True, text=True).stdout
