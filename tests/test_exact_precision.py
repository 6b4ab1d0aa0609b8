"""``exact`` works mostly in single precision, on the caller's own memory. Neither may show in its results."""

import numpy as np
import pytest

from sunpy_dem.core import Flag, solve
from sunpy_dem.core._forward import build_model
from sunpy_dem.core._tile import make_tile
from sunpy_dem.core.engine._memory import page_claims
from sunpy_dem.core.methods.exact._exact import Exact

from .helpers import problem, slow_exact, slow_forward


def sharpened(instrument, channels, factor, pixels):
    """Data whose noise and errors are ``factor`` times the usual, with a twentieth of the values missing."""
    intensity, error, response, *grids = problem(pixels, 3, instrument, (26.5, 29.5))
    intensity, error, response = intensity[:channels], factor * error[:channels], response[:channels]
    forward, rng = slow_forward(response, *grids), np.random.default_rng(3)
    if factor < 1:
        truth = forward @ solve(intensity, error / factor, response, *grids).dem
        intensity = truth + error * rng.standard_normal(truth.shape)
    intensity[rng.random(intensity.shape) < 0.05] = np.nan
    return intensity, error, response, *grids


@pytest.mark.parametrize("factor", [1, 0.03, 1e-3])
@pytest.mark.parametrize(("instrument", "channels"), [("AIA", 6), ("AIA", 5), ("EIS", 8), ("EIS", 11), ("EIS", 24)])
def test_every_dem_is_optimal_for_data_within_a_thousandth_of_a_sigma(instrument, channels, factor):
    """The conditions of optimality: dem = max(0, K'c / w), and the residual is a multiple of sigma^2 c."""
    intensity, error, *grids = sharpened(instrument, channels, factor, 2400)
    model = build_model(*grids)
    tile, method = make_tile(model, intensity, error), Exact(model)
    fit = method(tile)
    data, variance, found = (np.hstack(each) for each in (tile.intensity, tile.variance, fit.coefficients))
    order = [np.flatnonzero((model.forward / model.weights == column).all(axis=1))[0] for column in fit.basis.T]
    dem, sigma = np.maximum(fit.basis @ found, 0), np.sqrt(variance[order])
    residual, direction = (data - model.forward @ dem)[order] / sigma, sigma * found

    chosen = fit.converged & dem.any(axis=0)
    assert chosen.mean() > 0.9
    residual, direction = residual[:, chosen], direction[:, chosen]
    multiple = (residual * direction).sum(axis=0) / (direction * direction).sum(axis=0)
    assert (multiple > 0).all()
    miss = np.linalg.norm(residual - multiple * direction, axis=0)
    stiff = sigma.min(axis=0)[chosen] < 1e-4  # There even double precision may end the search early.
    assert miss[~stiff].max(initial=0) < 1e-3
    assert miss.max() < 0.05


@pytest.mark.parametrize("factor", [0.03, 1e-3])
def test_tiny_errors_agree_with_a_slow_solver(factor):
    intensity, error, *grids = arguments = sharpened("AIA", 6, factor, 40)
    solution, forward = solve(*arguments), slow_forward(*grids)
    good = np.flatnonzero((solution.flags == 0) & (solution.total_em > 0))
    assert len(good) > 20
    for p in good:
        slow = slow_exact(forward, grids[2], intensity[:, p], error[:, p], 6 * solution.chi2[p])
        assert abs(solution.dem[:, p] - slow).sum() < 1e-3 * slow.sum()


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


LAYOUTS = {
    "float32": lambda array: array.astype(np.float32),
    "big-endian": lambda array: array.astype(">f4"),
    "Fortran": np.asfortranarray,
    "every other pixel": lambda array: array.repeat(2, axis=1)[:, ::2],
    "backwards": lambda array: array[:, ::-1].copy()[:, ::-1],
    "channels backwards": lambda array: array[::-1].copy()[::-1],
    "part of a larger array": lambda array: np.pad(array.astype(np.float32), 3, constant_values=7)[3:-3, 3:-3],
    "read-only": read_only,
}


@pytest.mark.parametrize("method", ["exact", "fir"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_of_the_input_changes_nothing(layout, method):
    intensity, error, *rest = problem(96, 4)
    intensity, error = (each.astype(np.float32).astype(float) for each in (intensity, error))
    expected = solve(intensity, error, *rest, method, 1)
    for pair in ((LAYOUTS[layout](intensity), error), (intensity, LAYOUTS[layout](error))):
        found = solve(*pair, *rest, method, 1)
        np.testing.assert_array_equal(found.dem, expected.dem)
        np.testing.assert_array_equal(found.chi2, expected.chi2)


@pytest.mark.parametrize("options", [{"samples": 3, "seed": 0}, {"lower_limits": np.full((6, 32), 50.0)}])
def test_one_row_of_errors_can_be_broadcast_to_every_channel(options):
    intensity, error, *rest = problem(32, 4)
    intensity[1, ::3], error = np.nan, np.broadcast_to(error[2], error.shape)
    found, expected = (solve(intensity, each, *rest, threads=1, **options) for each in (error, error.copy()))
    np.testing.assert_array_equal(found.dem, expected.dem)
    np.testing.assert_array_equal(found.dem_error, expected.dem_error)


@pytest.mark.parametrize("instrument", ["AIA", "EIS"])
def test_a_long_stream_gives_what_its_parts_give(instrument):
    intensity, error, *rest = problem(701, 5, instrument)
    intensity[2, ::9] = np.nan
    part = solve(intensity, error, *rest)
    assert (part.flags & Flag.DROPPED_CHANNEL).any()
    whole = solve(np.tile(intensity, 21), np.tile(error, 21), *rest, threads=2)
    for name in ("dem", "chi2", "flags", "total_em", "emwmt"):
        np.testing.assert_array_equal(getattr(whole, name), np.tile(getattr(part, name), 21))


def test_claiming_pages_late_loses_nothing_that_a_tile_has_written():
    array = np.arange(3e6)[5:]
    for claim in page_claims([array]):
        claim()
    np.testing.assert_array_equal(array, np.arange(5, 3e6))
