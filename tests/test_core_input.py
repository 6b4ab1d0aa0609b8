"""The core's refusals, and how it runs."""

import os
import signal
import subprocess
import sys
import threading

import astropy.units as u
import numba
import numpy as np
import pytest

from sunpy_dem.core import solve
from sunpy_dem.core.engine import _compile, _memory
from sunpy_dem.core.engine._threads import for_each

from .helpers import problem

NAMES = ("intensity", "error", "response", "response_logt", "logt")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"intensity": np.ones((4, 6))}, "channel axis comes first"),
        ({"error": np.ones((6, 3))}, "one error for each"),
        ({"response": np.ones((101, 6))}, "Transpose"),
        ({"response": np.zeros((6, 101))}, "zero everywhere"),
        ({"response": np.full((6, 101), np.nan)}, "NaN or infinity"),
        ({"response": np.full((6, 101), -25.0)}, "not its logarithm"),
        ({"response": np.ones((257, 101))}, "limit is 256"),
        ({"logt": np.linspace(5.5, 7.5, 1002)}, "limit is 1001"),
        ({"logt": np.linspace(3, 7, 9)}, "outside the response"),
        ({"logt": [7, 6, 5.5]}, "increasing"),
        ({"logt": [1e6, 2e6]}, "looks like kelvin"),
        ({"logt": [6, 7] * u.m}, "temperatures in K"),
        ({"method": "fast"}, "Choose one of 'exact'"),
        ({"threads": 0}, "threads must be"),
        ({"samples": 1}, "One sample"),
        ({"min_channels": 7}, "only 6 channels"),
        ({"settings": {"length": 1}}, "no setting 'length'"),
        ({"settings": {"probability": 90}}, "between 0 and 1"),
        ({"method": "fir", "settings": {"conditions": [0.1]}}, "equal length"),
    ],
)
def test_bad_arguments_are_explained(change, message):
    with pytest.raises(ValueError, match=message):
        solve(**dict(zip(NAMES, problem(4), strict=True)) | change)


def test_a_job_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(_memory, "available_memory", lambda: 2**30)
    huge = np.broadcast_to(np.float32(1), (6, 4096 * 4096))
    with pytest.raises(MemoryError, match="cube=False"):
        solve(huge, huge, *problem(1)[2:])


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_the_threads_after_their_current_tile():
    started, release = [], threading.Event()

    def work(item):
        started.append(item)
        if item == 0:
            os.kill(os.getpid(), signal.SIGINT)
        release.wait(30)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            for_each(work, range(100), 2)
    finally:
        signal.signal(signal.SIGINT, previous)
        release.set()
    for thread in threading.enumerate():
        if thread.name.startswith("sunpy_dem"):
            thread.join(30)
    assert len(started) <= 2


def test_kernels_compile_with_nowhere_to_cache(monkeypatch):
    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", lambda self: os.mkdir(os.devnull))  # noqa: PTH102

    def twice(x):
        return 2 * x

    compiled = _compile.kernel(twice)
    assert compiled(4) == 8
    assert compiled.stats.cache_path is None


def test_the_core_imports_neither_astropy_nor_sunpy():
    code = "import sys, sunpy_dem.core; print({'astropy', 'sunpy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_compiling_is_announced_once_and_only_to_a_terminal(capsys, monkeypatch):
    for is_terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda is_terminal=is_terminal: is_terminal)
        _compile._announce.cache_clear()
        for _ in range(2):
            _compile._ForgivingCache(lambda: None).load_overload((), numba.core.registry.cpu_target.target_context)
        assert capsys.readouterr().err.count("compiling") == is_terminal
