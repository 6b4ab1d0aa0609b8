"""The kernels have two widths, and any one processor only ever chooses one of them."""

import importlib
import shutil
from pathlib import Path

import numpy as np

from sunpy_dem import core

from .helpers import METHODS, problem


def test_the_other_width_gives_the_same_dems(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(core.__file__).parent, tmp_path / "other_core", ignore=lambda *_: ["__pycache__"])
    with (copy / "engine" / "_compile.py").open("a") as source:
        source.write("WIDTH = {8: 16, 16: 8}[WIDTH]\n")
    monkeypatch.syspath_prepend(tmp_path)
    other = importlib.import_module("other_core")
    assert {other.engine._simd.WIDTH, core.engine._simd.WIDTH} == {8, 16}

    intensity, *rest = problem(203, 8)
    intensity[0, ::7] = np.nan
    for method in METHODS:
        ours, theirs = (each.solve(intensity, *rest, method) for each in (core, other))
        # The compiler may fuse different multiplications, and fir amplifies rounding in a few pixels.
        close = abs(ours.dem - theirs.dem).sum(axis=0) <= 1e-5 * ours.dem.sum(axis=0)
        assert close.mean() >= (0.85 if method == "fir" else 1)
        np.testing.assert_allclose(theirs.emwmt[close], ours.emwmt[close], rtol=1e-3)

    # A node's number does not fit the byte that holds a bit for each of eight pixels.
    for arguments in (problem(50, 8)[:4] + (np.linspace(5.5, 7.5, 601),), problem(50, 8, "EIS")):
        ours, theirs = (each.solve(*arguments) for each in (core, other))
        assert (abs(ours.dem - theirs.dem).sum(axis=0) <= 1e-3 * ours.dem.sum(axis=0)).all()
