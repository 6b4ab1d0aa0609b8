"""Time series, batches and Dask."""

import json
import os
import shutil
import threading
import time
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from scipy.ndimage import center_of_mass

import sunpy_dem
from sunpy_dem import DEMWarning, Flag
from sunpy_dem.adapters.imager import _counts
from sunpy_dem.inversion import _sinks
from sunpy_dem.io import _files
from sunpy_dem.series import _frames

from .helpers import DATE, aia_maps, assert_same_result, calibrate, edited, shared, sky_xy

BUILT_IN = {"correction_table": "builtin"}
wrong_exposure = pytest.mark.filterwarnings("ignore:EXPTIME is 0.004918 s")


def frames(count=3, cadence=12):
    """Channels come two seconds apart, as AIA takes them."""
    sets = [[(Time(DATE) + (cadence * frame + 2 * i) * u.s).isot for i in range(6)] for frame in range(count)]
    maps = aia_maps((8, 12))
    return [
        [edited(m, m.data * (1 + n), t_obs=date, **{"date-obs": date}) for m, date in zip(maps, dates, strict=True)]
        for n, dates in enumerate(sets)
    ]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    for n, maps in enumerate(frames()):
        for image in maps:
            image.save(tmp_path / "in" / f"{n}_{image.wavelength.value:.0f}.fits")
    return tmp_path / "in"


@pytest.fixture(scope="module")
def flare():
    return shared("data/from_wheels/2011-02-15_flare")


@pytest.fixture(scope="module")
def flare_series(flare):
    with pytest.warns(DEMWarning, match="EXPTIME is 0.004918 s"):
        return sunpy_dem.invert_series(flare, calibration=BUILT_IN)


def assert_same_series(one, other):
    assert len(one) == len(other)
    for a, b in zip(one, other, strict=True):
        assert_same_result(a, b)
        assert a.emwmt.date == b.emwmt.date


def test_frames_are_grouped_whatever_their_order():
    sets = frames()
    shuffled = [image for maps in sets for image in maps]
    shuffled = [shuffled[i] for i in np.random.default_rng(0).permutation(18)]
    series = sunpy_dem.invert_series(shuffled, calibration=BUILT_IN)
    for frame, maps in zip(series, sets, strict=True):
        assert_same_result(frame, sunpy_dem.invert(calibrate(maps)))
    assert series.dem.data.shape == (3, 41, 8, 12)
    np.testing.assert_array_equal(series.dem.data[2], series[2].dem.data)
    (times,) = series.dem.axis_world_coords("time", wcs=series.dem.extra_coords)
    np.testing.assert_allclose((times - Time(DATE)).sec, [4, 16, 28], atol=1e-3)
    assert [image.date.isot for image in series.emwmt] == list(series.times.isot)
    assert len(series.total_em) == 3
    assert "Frames" in series._repr_html_()


def test_missing_repeated_and_unusable_images_are_reported():
    first, second, third, fourth = frames(4, cadence=120)
    dark = edited(third[0], exptime=0)
    maps = [*first, first[2], edited(first[0], wavelnth=304), *second[:2], dark, *third[1:], *fourth]
    with pytest.warns(DEMWarning, match=r"5 images were skipped|no image in \[94\]"):
        series = sunpy_dem.invert_series(maps, calibration=BUILT_IN | {"systematic": 0.1})
    assert len(series) == 3
    assert [each.reason[:12] for each in series.skipped if each.failed] == ["The exposure"]
    assert (series[1].flags.data == Flag.DROPPED_CHANNEL).all()
    np.testing.assert_allclose(
        series[1].total_em.data, sunpy_dem.invert(calibrate(third[1:], systematic=0.1)).total_em.data, rtol=1e-6
    )


def test_tracking_holds_a_feature_still():
    maps = []
    for hours in (0, 1, 2):
        for image in aia_maps((30, 90), date=(Time(DATE) + hours * u.h).isot, centre=(0, 0)):
            x, y = sky_xy(image.wcs, (30, 90))
            maps.append(edited(image, image.data[0, 0] * (1 + 3 * np.exp(-((x + 15 - 9.5 * hours) ** 2 + y**2) / 8))))
    drift = {}
    for track in (False, True):
        series = sunpy_dem.invert_series(maps, calibration=BUILT_IN, track=track, cube=False)
        columns = [center_of_mass(np.nan_to_num(m.data - 2 * np.nanmedian(m.data)).clip(0))[1] for m in series.total_em]
        drift[track] = 0.6 * (columns[2] - columns[0])
        assert (series.times[2] - series.times[0]).sec == pytest.approx(7200)
    assert drift[False] == pytest.approx(19, abs=0.3)
    assert abs(drift[True]) < 0.3


def test_the_real_flare_with_its_short_exposures(flare_series):
    assert len(flare_series) == 10
    assert flare_series.skipped == []
    assert flare_series[7].meta["calibration"]["AIA 193"]["exposure"] == 0.037
    before, repaired, after = (np.nanmedian(image.data) for image in flare_series.emwmt[6:9])
    assert repaired == pytest.approx((before + after) / 2, rel=0.15)
    em = [np.nanmedian(image.data) for image in flare_series.total_em]
    assert max(em) > 5 * em[0]


@wrong_exposure
def test_an_interrupted_batch_resumes(flare, flare_series, tmp_path, monkeypatch):
    solved, solve = [], _frames.solve_frame

    def counting(*arguments):
        solved.append(arguments[2])
        if len(solved) == 5:
            arguments[2].with_name(f".{arguments[2].name}.0000.partial").write_text("left by a killed process")
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(_frames, "solve_frame", counting)
    with pytest.raises(KeyboardInterrupt):
        sunpy_dem.invert_series(flare, calibration=BUILT_IN, out=tmp_path)
    solved[1].write_bytes(solved[1].read_bytes()[:9000])
    series = sunpy_dem.invert_series(flare, calibration=BUILT_IN, out=tmp_path)
    assert len(solved) == 5 + 7
    assert len(list(tmp_path.iterdir())) == 11
    assert_same_series(series, flare_series)


@pytest.mark.parametrize(
    "change", [{"method": "fir"}, {"cube": False}, {"track": True}, {"calibration": BUILT_IN | {"systematic": 0.1}}]
)
def test_a_batch_does_not_resume_across_changed_settings(change, folder, tmp_path):
    options = {"calibration": BUILT_IN, "out": tmp_path / "out"}
    sunpy_dem.invert_series(folder, **options)
    with pytest.raises(ValueError, match="begun with other settings"):
        sunpy_dem.invert_series(folder, **options | change)
    assert len(sunpy_dem.invert_series(folder / "[01]*", **options | change, overwrite=True)) == 2
    assert len(list((tmp_path / "out").glob("*.fits"))) == 2


def test_a_resumed_batch_keeps_its_seed_and_redoes_a_repaired_frame(folder, tmp_path):
    options = {"calibration": BUILT_IN, "out": tmp_path / "out", "samples": 3}
    good = (folder / "1_171.fits").read_bytes()
    (folder / "1_171.fits").write_bytes(good[:-2500])
    with pytest.warns(DEMWarning, match="1_171|no image"):
        first = sunpy_dem.invert_series(folder, **options)
    assert [each.failed for each in first.skipped] == [True]
    assert first[1].flags.data.all()
    (folder / "1_171.fits").write_bytes(good)
    second = sunpy_dem.invert_series(folder, **options)
    seed = json.loads((tmp_path / "out" / "sunpy_dem_batch.json").read_text())["settings"]["seed"]
    assert_same_series(second, sunpy_dem.invert_series(folder, calibration=BUILT_IN, samples=3, seed=seed))


def test_the_cube_of_a_folder_is_lazy(folder, tmp_path):
    da = pytest.importorskip("dask.array")
    series = sunpy_dem.invert_series(folder, calibration=BUILT_IN, out=tmp_path / "out")
    assert isinstance(series.dem.data, da.Array)
    np.testing.assert_array_equal(series.dem.data[1].compute(), series[1].dem.data)


def test_dask_backed_maps_give_a_lazy_result(tmp_path, monkeypatch):
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    monkeypatch.setattr(_sinks, "_TASK_PIXELS", 200)
    maps = [edited(image, crval1=image.meta["crval1"] + i / 4) for i, image in enumerate(aia_maps())]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("Something was computed.")):
        stack = calibrate([edited(image, da.from_array(image.data, chunks=10)) for image in maps], systematic=0.1)
        lazy = sunpy_dem.invert(stack, samples=3, seed=5)
        assert isinstance(lazy.dem.data, da.Array)
        assert isinstance(lazy.em_map(6, 7).data, da.Array)
        assert isinstance(lazy.emwmt.data, da.Array)
        assert "not computed" in lazy._repr_html_()
    expected = sunpy_dem.invert(calibrate(maps, systematic=0.1), samples=3, seed=5)
    assert_same_result(lazy.compute(), expected)
    for name in ("dem.fits", "dem.asdf"):
        lazy.save(tmp_path / name)
        assert_same_result(sunpy_dem.load(tmp_path / name), expected)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@wrong_exposure
def test_a_cluster_gives_the_same_series_even_if_a_worker_is_killed(client, flare, flare_series, tmp_path):
    assert_same_series(sunpy_dem.invert_series(flare, calibration=BUILT_IN, scheduler=client), flare_series)

    victim, done_at_kill = next(iter(client.run(os.getpid).values())), []

    def kill_midway():
        for _ in range(6000):
            if done := len(list(tmp_path.glob("dem*.fits"))):
                done_at_kill.append(done)
                os.kill(victim, 9)
                return
            time.sleep(0.01)

    killer = threading.Thread(target=kill_midway)
    killer.start()
    series = sunpy_dem.invert_series(flare, calibration=BUILT_IN, scheduler=client.scheduler.address, out=tmp_path)
    killer.join()
    assert done_at_kill[0] < 10
    assert_same_series(series, flare_series)
    assert len(list(tmp_path.iterdir())) == 11


def test_workers_read_their_own_files_with_one_thread(client, folder, monkeypatch):
    submitted, submit = [], client.submit
    monkeypatch.setattr(client, "submit", lambda *args, **kwargs: submitted.append(args) or submit(*args, **kwargs))
    assert len(sunpy_dem.invert_series(folder, calibration=BUILT_IN, scheduler=client)) == 3
    assert [threads for *_, threads in submitted] == [1, 1, 1]
    assert all(image.source.parent == folder for _, group, *_ in submitted for image in group)


def test_a_folder_begun_by_the_first_release_is_recognised(folder, tmp_path):
    (tmp_path / "out").mkdir()
    shutil.copy(Path(__file__).parent / "data" / "batch_1.json", tmp_path / "out" / "sunpy_dem_batch.json")
    with pytest.raises(ValueError, match="other settings: method"):
        sunpy_dem.invert_series(folder, calibration=BUILT_IN, out=tmp_path / "out", method="fir")


def test_saving_a_lazy_result_calibrates_each_image_once(tmp_path, monkeypatch):
    da, calls, calibrate_one = pytest.importorskip("dask.array"), [], _counts._calibrate
    monkeypatch.setattr(_counts, "_calibrate", lambda *arguments: calls.append(1) or calibrate_one(*arguments))
    monkeypatch.setattr(_files, "_STRIP_VALUES", 41 * 36 * 5)
    lazy = sunpy_dem.invert(calibrate([edited(image, da.from_array(image.data)) for image in aia_maps()]))
    lazy.save(tmp_path / "dem.fits")
    assert len(calls) == 6
    assert_same_result(sunpy_dem.load(tmp_path / "dem.fits"), sunpy_dem.invert(calibrate(aia_maps())))


def test_a_late_file_replaces_its_frame_instead_of_adding_one(folder, tmp_path):
    options = {"calibration": BUILT_IN, "out": tmp_path / "out"}
    (folder / "2_94.fits").rename(tmp_path / "late.fits")
    with pytest.warns(DEMWarning, match="no image"):
        sunpy_dem.invert_series(folder, **options)
    (tmp_path / "late.fits").rename(folder / "2_94.fits")
    assert not sunpy_dem.invert_series(folder, **options)[2].flags.data.any()
    assert len(list((tmp_path / "out").glob("*.fits"))) == 3
