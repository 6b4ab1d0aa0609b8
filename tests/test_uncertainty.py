"""Resampled errors, and bounds on the emission measure."""

import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from scipy.optimize import minimize, nnls
from scipy.stats import chi2

import sunpy_dem
from benchmarks.families import FAMILIES
from sunpy_dem.analysis import average_region, em_bounds, log_normal, simulate
from sunpy_dem.core import Flag, _tile, solve
from sunpy_dem.core import em_bounds as array_bounds
from sunpy_dem.core._forward import range_weights
from sunpy_dem.response import aia_response, eis_response
from sunpy_dem.response._lines import PAPER_LINES

from .helpers import FIVE_LINES, LOGT, METHODS, lowest_chi2, problem, slow_forward


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("centre", "total"), [(6.2, 3e27), (6.6, 2e28)])
def test_resampled_errors_match_the_scatter_of_independent_observations(method, centre, total):
    response = aia_response()
    stack = simulate(log_normal(LOGT, np.full(2000, centre), 0.25, total), LOGT, response, seed=1)
    grids = (response.values, response.logt, LOGT, method)
    independent = solve(stack.intensity, stack.error, *grids)
    resampled = solve(stack.intensity[:, :96], stack.error[:, :96], *grids, samples=100, seed=2)
    assert np.median(resampled.total_em_error) == pytest.approx(independent.total_em.std(), rel=0.2)
    assert np.median(resampled.emwmt_error) == pytest.approx(independent.emwmt.std(), rel=0.2)
    assert np.median(resampled.dem_error.sum(axis=0)) == pytest.approx(independent.dem.std(axis=1).sum(), rel=0.2)


def test_errors_depend_on_the_seed_and_not_on_threads_or_tiles(monkeypatch):
    arguments = problem(150)
    first = solve(*arguments, threads=1, samples=5, seed=3)
    assert not np.array_equal(first.dem_error, solve(*arguments, samples=5, seed=4).dem_error)
    np.testing.assert_array_equal(first.dem, solve(*arguments).dem)
    monkeypatch.setattr(_tile, "TILE_PIXELS", 32)
    np.testing.assert_array_equal(first.dem_error, solve(*arguments, threads=3, samples=5, seed=3).dem_error)
    np.testing.assert_array_equal(first.emwmt_error, solve(*arguments, samples=5, seed=3, cube=False).emwmt_error)


def test_allocations_do_not_grow_with_the_number_of_samples():
    arguments, peaks = problem(1000), []
    for samples in (2, 4, 100):
        tracemalloc.start()
        solve(*arguments, threads=1, samples=samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


def general_bound(forward, intensity, error, cost, limit):
    """The least cost @ dem, by scipy's SLSQP on the primal problem."""
    matrix, data = forward / error[:, None], intensity / error
    scale = 1 / np.linalg.norm(matrix, axis=0)
    matrix, cost = matrix * scale, cost * scale
    direction = cost / abs(cost).max()
    fits = {
        "type": "ineq",
        "fun": lambda x: limit - np.sum((matrix @ x - data) ** 2),
        "jac": lambda x: -2 * (matrix @ x - data) @ matrix,
    }
    found = minimize(
        lambda x: direction @ x,
        nnls(matrix, data)[0],
        jac=lambda x: direction,
        method="SLSQP",
        bounds=[(0, None)] * len(cost),
        constraints=fits,
        options={"maxiter": 3000, "ftol": 1e-12},
    )
    return cost @ found.x


@pytest.mark.parametrize("limits", [(6.0, 6.4), (6.7, 7.5)])
def test_bounds_agree_with_a_general_solver(limits):
    intensity, error, *grids = problem(5, 8, log_em=(27.5, 29))
    lower, upper, flags = array_bounds(intensity, error, *grids[:2], limits, logt=LOGT)
    assert not flags.any()
    assert lower.any()
    forward, cost = slow_forward(*grids), range_weights(LOGT, *limits)
    for p in range(5):
        least, most = (
            s * general_bound(forward, intensity[:, p], error[:, p], s * cost, chi2.isf(0.05, 6)) for s in (1, -1)
        )
        assert (lower[p], upper[p]) == pytest.approx((least, most), abs=1e-3 * most)


@pytest.mark.parametrize("confidence", [0.68, 0.95])
@pytest.mark.parametrize("response", [aia_response(), eis_response(PAPER_LINES)], ids=["AIA", "EIS"])
def test_bounds_hold_the_truth_and_fail_only_where_no_dem_fits(response, confidence):
    rng = np.random.default_rng(9)
    truth = np.hstack([family(rng, LOGT[:, None], 40) for family in FAMILIES.values()])
    stack = simulate(truth, LOGT, response, seed=9)
    lower, upper, flags = em_bounds(stack, 5 * u.MK, confidence=confidence, logt=LOGT)
    true = range_weights(LOGT, np.log10(5e6), 7.5) @ truth
    assert np.mean((lower.value <= true) & (true <= upper.value)) >= confidence
    lowest = lowest_chi2(slow_forward(response.values, response.logt, LOGT), stack.intensity, stack.error)
    np.testing.assert_array_equal(flags, Flag.POOR_FIT * (lowest > chi2.ppf(confidence, len(response.channels))))
    assert np.isnan(lower[flags > 0]).all()


def test_hot_plasma_is_detected_only_where_there_is_some():
    dem = log_normal(LOGT, 6.2, 0.1, 1e28)[:, None] + log_normal(LOGT, 7.0, 0.1, [0, 1e29])
    lower, upper, _ = em_bounds(simulate(dem, LOGT, aia_response(), seed=0), 5 * u.MK)
    assert lower[0] == 0
    assert 1e28 < lower[1].value < 1e29 < upper[1].value


def test_a_range_that_no_channel_sees_is_unbounded():
    stack = simulate(log_normal(LOGT, 6.2, 0.2, 1e28), LOGT, eis_response(FIVE_LINES), seed=0)
    wide = np.linspace(4.5, 7.5, 61)
    lower, upper, flags = em_bounds(stack, high=5.0, logt=wide)
    assert (lower.value, upper.value, flags) == (0, np.inf, 0)
    assert np.isfinite(em_bounds(stack, 6.0, 6.4, logt=wide)[1])


def test_bounds_of_bad_pixels():
    intensity, error, *grids = problem(4, log_em=(28, 28))
    clean = array_bounds(intensity, error, *grids[:2], (6, 7))
    intensity[:, 1], intensity[2, 2], intensity[:, 3] = np.nan, np.inf, 0
    lower, upper, flags = array_bounds(intensity, error, *grids[:2], (6, 7))
    assert list(flags) == [0, Flag.DROPPED_CHANNEL | Flag.TOO_FEW_CHANNELS, Flag.DROPPED_CHANNEL, 0]
    assert (lower[0], upper[0]) == (clean[0][0], clean[1][0])
    assert lower[2] <= clean[0][2] * 1.001 < clean[1][2] <= upper[2]
    assert lower[3] == 0 < upper[3] < clean[1][3]


def test_bounds_for_a_map_a_pixel_and_a_region(sample_result):
    corners = sample_result.total_em.wcs.pixel_to_world([100, 130], [60, 80])
    part = sample_result.crop(*corners)
    lower, upper, _ = em_bounds(part, 6.5, 7.0)
    inside = part.em_map(6.5, 7.0).data
    assert ((lower.data <= inside) & (inside <= upper.data)).all()
    assert em_bounds(part, 6.5, 7.0, region=corners[0])[0].value == pytest.approx(lower.data[0, 0])
    mean = average_region(part.stack, corners)
    assert em_bounds(part, 6.5, region=corners)[0] == em_bounds(mean, 6.5)[0] < sunpy_dem.invert(mean).em_map(6.5)
