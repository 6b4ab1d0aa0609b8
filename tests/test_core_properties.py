"""What must hold for every method, on seeded random data and on bad pixels."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from sunpy_dem.core import Flag, _tile, solve
from sunpy_dem.core._forward import build_model
from sunpy_dem.core._solve import Solver

from .helpers import LOGT, METHODS, problem, slow_forward

pytestmark = pytest.mark.parametrize("method", METHODS)
instruments = pytest.mark.parametrize("instrument", ["AIA", "EIS"])


def assert_close(dem, expected, method=None):
    """Over hundreds of steps, the extrapolation of ``fir`` amplifies rounding in a few pixels."""
    close = abs(dem - expected).sum(axis=0) <= 1e-6 * expected.sum(axis=0)
    assert close.mean() >= (0.85 if method == "fir" else 1)


@instruments
def test_summaries_describe_the_returned_dem(method, instrument):
    intensity, error, *grids = problem(100, 0, instrument)
    intensity[1, ::3] = np.nan
    solution = solve(intensity, error, *grids, method)
    assert (solution.dem >= 0).all()
    squares = ((slow_forward(*grids) @ solution.dem - intensity) / error) ** 2
    np.testing.assert_allclose(solution.chi2, np.nanmean(squares, axis=0), rtol=1e-6)
    np.testing.assert_allclose(solution.total_em, np.trapezoid(solution.dem, LOGT, axis=0), rtol=1e-12)
    fine = np.linspace(5.5, 7.5, 8001)
    for p in np.flatnonzero(solution.total_em):
        below = cumulative_trapezoid(np.interp(fine, LOGT, solution.dem[:, p]), fine, initial=0)
        assert np.log10(solution.emwmt[p]) == pytest.approx(np.interp(below[-1] / 2, below, fine), abs=1e-4)


@instruments
@pytest.mark.parametrize("factor", [1e-30, 3.7, 1e40])
def test_scaling(method, instrument, factor):
    intensity, error, response, *grids = problem(40, 1, instrument)
    expected = solve(intensity, error, response, *grids, method).dem
    assert_close(solve(intensity * factor, error * factor, response, *grids, method).dem / factor, expected, method)
    units = factor ** np.linspace(0, 1, len(response))[:, None]
    assert_close(solve(intensity * units, error * units, response * units, *grids, method).dem, expected, method)


@instruments
def test_channel_order(method, instrument):
    intensity, error, response, *grids = problem(60, 2, instrument)
    order = np.random.default_rng(0).permutation(len(response))
    shuffled = solve(intensity[order], error[order], response[order], *grids, method)
    assert_close(shuffled.dem, solve(intensity, error, response, *grids, method).dem, method)


@instruments
def test_neighbours_tiles_and_threads_change_nothing(method, instrument, monkeypatch):
    intensity, error, *rest = problem(203, 3, instrument)
    intensity[0, ::7] = np.nan
    expected = solve(intensity, error, *rest, method, 1)
    order = np.random.default_rng(0).permutation(203)
    monkeypatch.setattr(_tile, "TILE_PIXELS", 48)
    found = solve(intensity[:, order].reshape(-1, 7, 29), error[:, order].reshape(-1, 7, 29), *rest, method, 3)
    np.testing.assert_array_equal(found.dem.reshape(41, -1), expected.dem[:, order])
    np.testing.assert_array_equal(found.flags.ravel(), expected.flags[order])
    np.testing.assert_array_equal(solve(intensity[:, 5], error[:, 5], *rest, method).dem, expected.dem[:, 5])


@pytest.mark.parametrize(
    ("value", "sigma"),
    [(np.nan, 1), (np.inf, 1), (-np.inf, 1), (1, 0), (1, -1), (1, np.nan), (1, np.inf), (np.ma.masked, 1)],
)
def test_a_bad_value_drops_only_its_channel(method, value, sigma):
    intensity, error, response, *grids = problem(20, 4, log_em=(27, 29))
    clean = solve(intensity, error, response, *grids, method)
    intensity = np.ma.array(intensity)
    intensity[2, 7], error[2, 7] = value, sigma
    found = solve(intensity, error, response, *grids, method)
    others, rest = np.arange(20) != 7, np.arange(6) != 2
    np.testing.assert_array_equal(found.dem[:, others], clean.dem[:, others])
    assert found.flags[7] & Flag.DROPPED_CHANNEL
    without = solve(intensity[rest, 7], error[rest, 7], response[rest], *grids, method)
    assert_close(found.dem[:, 7], without.dem)
    assert found.chi2[7] == pytest.approx(without.chi2, rel=1e-5)


@instruments
@pytest.mark.filterwarnings("error")
def test_wild_pixels_are_flagged_or_fitted_and_harm_no_others(method, instrument):
    intensity, error, *grids = problem(600, 5, instrument)
    clean, rng = solve(intensity, error, *grids, method), np.random.default_rng(5)
    wild = np.arange(600) % 2 == 1
    for array in (intensity, error):
        hit = wild & (rng.random(array.shape) < 1.5 / len(array))
        array[hit] = rng.choice([1e-320, 1e-300, 1e-30, 1e-9, 1e9, 1e30, 1e300, 1.7e308, -1e300, -1e9, 0], hit.sum())
    found = solve(intensity, error, *grids, method)
    np.testing.assert_array_equal(found.dem[:, ~wild], clean.dem[:, ~wild])
    failed = (found.flags & (Flag.OUT_OF_RANGE | Flag.TOO_FEW_CHANNELS)) > 0
    assert np.isnan(found.dem[:, failed]).all()
    assert np.isfinite(found.dem[:, ~failed]).all()
    assert (found.dem[:, ~failed] >= 0).all()
    good = found.flags == 0
    error = np.maximum(error, 1e-12 * abs(intensity))  # Two sums need not round alike.
    assert (
        np.mean(((slow_forward(*grids) @ found.dem[:, good] - intensity[:, good]) / error[:, good]) ** 2, axis=0) < 2.2
    ).all()


def test_flags(method):
    intensity, error, *rest = problem(7, 6, log_em=(28, 28))
    intensity[:, 1] = np.nan
    intensity[:4, 2] = np.nan
    intensity[:, 3] = 0.1 * error[:, 3]
    intensity[:, 4] *= -1
    intensity[3, 5] *= 100
    intensity[:, 6], error[:, 6] = 1e305, 1e304
    found = solve(intensity, error, *rest, method)
    missing = Flag.DROPPED_CHANNEL | Flag.TOO_FEW_CHANNELS
    expected = [0, missing, missing, Flag.CONSISTENT_WITH_ZERO, Flag.POOR_FIT, Flag.POOR_FIT, Flag.OUT_OF_RANGE]
    assert list(found.flags & ~Flag.NOT_CONVERGED) == expected
    assert np.isnan([found.total_em[[1, 2, 6]], found.chi2[[1, 2, 6]]]).all()
    assert found.total_em[3] == 0
    assert np.isnan(found.emwmt[3])
    assert np.isfinite(solve(intensity, error, *rest, method, min_channels=2).total_em[2])


def test_duplicate_responses_are_fitted(method):
    intensity, error, response, *grids = problem(30, 7, log_em=(27.5, 28.5))
    twice = [0, 1, 2, 2, 3, 4, 5]
    once, found = (solve(intensity[rows], error[rows], response[rows], *grids, method) for rows in (slice(None), twice))
    assert np.median(found.total_em / once.total_em) == pytest.approx(1, abs=0.05)
    assert np.median(found.chi2) < 2.1


@pytest.mark.parametrize(("channels", "nodes"), [(1, 41), (2, 2), (9, 200), (256, 41), (6, 1001)])
def test_any_number_of_channels_and_nodes(method, channels, nodes):
    fine = np.linspace(5.5, 7.5, 201)
    response = 1e-25 * np.exp(-0.5 * ((fine - np.linspace(5.9, 7.1, channels)[:, None]) / 0.2) ** 2)
    intensity = np.trapezoid(response * 1e28, fine)
    logt = 5.5 + 2 * np.linspace(0, 1, nodes) ** 1.2
    found = solve(intensity, 0.05 * intensity, response, fine, logt, method)
    assert found.dem.shape == (nodes,)
    assert found.flags == 0


def test_no_pixels_and_no_cube(method):
    intensity, error, *rest = problem(20)
    assert solve(intensity[:, :0], error[:, :0], *rest, method).dem.shape == (41, 0)
    maps = solve(intensity, error, *rest, method, cube=False)
    assert maps.dem is None
    np.testing.assert_array_equal(maps.emwmt, solve(intensity, error, *rest, method).emwmt)


def test_one_solver_serves_many_threads_and_survives_pickling(method):
    intensity, error, *grids = problem(300)
    before = intensity.copy()
    solver = pickle.loads(pickle.dumps(Solver(build_model(*grids), method)))
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda _: solver(intensity, error, threads=2).dem, range(12)))
    for dem in results:
        np.testing.assert_array_equal(dem, solve(intensity, error, *grids, method).dem)
    np.testing.assert_array_equal(intensity, before)
