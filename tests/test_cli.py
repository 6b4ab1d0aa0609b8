"""The command line."""

import shutil
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
from astropy.table import Table

import sunpy_dem
from sunpy_dem._cli import _commands, main

from .helpers import FIVE_LINES, assert_same_result, shared

SAMPLE = [str(path) for path in sunpy_dem.data.aia_sample()]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_demo_twice(tmp_path, sample_result):
    finished = subprocess.run([sys.executable, "-m", "sunpy_dem", "demo"], capture_output=True, text=True, check=True)
    assert "Warning" not in finished.stderr
    assert_same_result(sunpy_dem.load("sunpy_dem_demo.fits"), sunpy_dem.invert(sample_result.stack, method="posterior"))
    assert matplotlib.image.imread("sunpy_dem_demo.png").std() > 0.1
    assert main(["demo"]) == 0
    assert len(list(tmp_path.iterdir())) == 4
    assert sum(path.stat().st_size for path in sunpy_dem.data.aia_sample()) < 1e6


def test_invert_and_plot(capsys, sample):
    options = ["--method", "fir", "--logt", "5.6", "7.2", "0.1", "--systematic", "0.1"]
    assert main(["invert", *SAMPLE, "-o", "a.asdf", *options]) == 0
    printed = capsys.readouterr()
    assert "Flagged pixels" in printed.out
    assert "100%" in printed.err
    assert "Warning: AIA's degradation table" in printed.err
    expected = sunpy_dem.invert(sunpy_dem.from_aia(sample, "builtin", systematic=0.1), np.arange(56, 73) / 10, "fir")
    assert_same_result(sunpy_dem.load("a.asdf"), expected)
    assert main(["plot", "a.asdf"]) == 0
    assert matplotlib.image.imread("a.png").std() > 0.1
    assert main(["plot", "a.asdf"]) == 1


def test_eis_and_xrt_files_are_recognised():
    pytest.importorskip("xrtpy")
    assert (
        main(["invert", str(shared("data/eis/2014-02-02_raster")), "-o", "e.fits", "-q", "--lines", *FIVE_LINES]) == 0
    )
    assert sorted(sunpy_dem.load("e.fits").meta["channels"]) == sorted(FIVE_LINES)
    assert main(["invert", str(shared("data/xrt")), "-o", "x.fits", "-q", "--no-cube"]) == 0
    assert sunpy_dem.load("x.fits").meta["channels"] == ["XRT Be-thin", "XRT Ti-poly"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["invert", "nothing.fits", "-o", "a.fits"], "No file matches"),
        (["invert", *SAMPLE[:2], "-o", "a.fits"], "Too few channels"),
        (["invert", "nothing.fits", "-o", "no/a.fits"], "does not exist"),
        (["invert", *SAMPLE, "-o", "a.png"], ".fits or .asdf"),
        (["invert", *SAMPLE, "-o", "a.fits", "--logt", "7", "6", "0.1"], "LOW HIGH STEP"),
        (["invert", *SAMPLE, "-o", "a.fits", "--threads", "0"], "threads must be"),
        (["invert", *SAMPLE, "-o", "a.fits", "--density", "1e9"], "spectral lines only"),
        (["invert", *SAMPLE, "-o", "a.fits", "--response", SAMPLE[0]], "holds no response"),
        (["batch", SAMPLE[0], "-o", "out"], "No set of 3"),
        (["plot", SAMPLE[0]], "not a saved"),
        (["validate", "--realisations", "0"], "at least 1"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(arguments, message, capsys, tmp_path):
    assert main(arguments) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("Error: ")
    assert message in last
    assert not list(tmp_path.iterdir())


def test_ctrl_c(monkeypatch, capsys):
    def interrupted(options):
        raise KeyboardInterrupt

    monkeypatch.setattr(_commands, "demo", interrupted)
    assert main(["demo"]) == 130
    assert capsys.readouterr().err == "Interrupted.\n"


def test_batch_carries_on_past_a_corrupt_file(tmp_path, capsys):
    shutil.copytree(sunpy_dem.data.aia_sample()[0].parent, "in")
    arguments = ["batch", "in", "-o", "out", "--correction-table", "builtin", "--no-cube"]
    (tmp_path / "in" / "bad.fits").write_text("corrupt")
    assert main(arguments) == 1
    assert "Failed: in/bad.fits" in capsys.readouterr().err.replace("\\", "/")
    (frame,) = (tmp_path / "out").glob("*.fits")
    written = frame.stat().st_mtime_ns
    (tmp_path / "in" / "bad.fits").unlink()
    assert main(arguments) == 0
    assert frame.stat().st_mtime_ns == written


def test_validate(tmp_path):
    assert main(["validate", "--method", "smooth", "--realisations", "16"]) == 0
    assert len(list((tmp_path / "validation_smooth").glob("*.png"))) == 8
    table = Table.read(tmp_path / "validation_smooth" / "summary.ecsv")
    assert (table["worst EMWMT error"][table["DEMs"] == "width 0.2"] < 0.1).all()
