"""Each method against something independent."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import chi2, gmean

from benchmarks.families import FAMILIES
from sunpy_dem.analysis import log_normal, simulate
from sunpy_dem.analysis._validation import claimed_cases, run_trials
from sunpy_dem.core import Flag, solve
from sunpy_dem.core._forward import build_model, forward_matrix, range_weights
from sunpy_dem.core.methods.fir._first_pass import inverse_operators
from sunpy_dem.response import aia_response, eis_response

from .helpers import FIVE_LINES, LOGT, lowest_chi2, module_at, problem, shared, slow_exact, slow_forward


def cases():
    return sorted(shared("data/cases").glob("*.npz"))


def test_forward_model_matches_closed_form():
    fine = np.linspace(5, 8, 601)
    gaussian = np.exp(-0.5 * ((fine - 6.4) / 0.15) ** 2)
    nodes = np.linspace(5.2, 7.8, 261)
    found = forward_matrix(gaussian[None], fine, nodes) @ log_normal(nodes, 6.2, 0.2, 1)
    width = np.hypot(0.15, 0.2)
    assert found == pytest.approx(0.15 / width * np.exp(-0.5 * (0.2 / width) ** 2), rel=1e-3)


def test_range_weights_integrate_a_line_exactly():
    assert range_weights(LOGT, 6.02, 6.73) @ LOGT == pytest.approx((6.73**2 - 6.02**2) / 2, rel=1e-12)


@pytest.mark.parametrize("instrument", ["AIA", "EIS"])
def test_exact_agrees_with_a_slow_solver(instrument):
    intensity, error, *grids = arguments = problem(50, 1, instrument, (26.5, 29))
    solution, forward, n = solve(*arguments), slow_forward(*grids), len(intensity)
    for p in range(50):
        slow = slow_exact(forward, LOGT, intensity[:, p], error[:, p], n * solution.chi2[p])
        assert abs(solution.dem[:, p] - slow).sum() < 1e-3 * slow.sum()


@pytest.mark.parametrize("instrument", ["AIA", "EIS"])
def test_exact_stops_at_its_target_or_about_one_above_the_lowest(instrument):
    intensity, error, *grids = arguments = problem(400, 2, instrument, (27.5, 29))
    n = len(intensity)
    found, lowest, target = (
        n * solve(*arguments).chi2,
        lowest_chi2(slow_forward(*grids), intensity, error),
        chi2.isf(0.9, n),
    )
    assert np.mean(abs(found[lowest < target - 1.2] - target) < 0.01) > 0.98
    excess = (found - lowest)[lowest > target]
    assert excess.size > 5
    assert 0.5 < np.median(excess) < 1.3
    assert (found[lowest < chi2.isf(0.05, n) - 1] <= chi2.isf(0.05, n)).all()


@pytest.mark.parametrize("method", ["exact", "smooth"])
def test_lines_that_span_many_decades_are_fitted(method):
    intensity, error, *grids = arguments = problem(600, 2, "EIS", (29, 30.5))
    fittable = lowest_chi2(slow_forward(*grids), intensity, error) < chi2.isf(0.05, 24) - 1
    assert not solve(*arguments, method).flags[fittable].any()


@pytest.mark.parametrize(("method", "largest_jump"), [("exact", 0.02), ("smooth", 0.15)])
def test_dem_is_continuous_as_the_data_become_impossible(method, largest_jump):
    intensity, error, *rest = problem(1, 3, log_em=(27.5, 27.5))
    path = np.repeat(intensity, 4000, axis=1)
    path[3] *= np.linspace(1, 0.05, 4000)
    solution = solve(path, np.repeat(error, 4000, axis=1), *rest, method)
    assert solution.chi2[0] < 2 < 5 < solution.chi2[-1]
    assert (abs(np.diff(solution.dem)).sum(axis=0) / solution.dem[:, 1:].sum(axis=0)).max() < largest_jump


def test_exact_does_not_buy_a_little_chi2_with_unseen_emission():
    response, wide = eis_response(FIVE_LINES), np.linspace(5, 8, 61)
    stack = simulate(log_normal(wide, np.full(500, 6.3), 0.15, 1e28), wide, response, seed=0)
    solution = solve(stack.intensity, stack.error, response.values, response.logt, wide)
    assert solution.total_em.max() < 2e28


def test_response_basis_solution_equals_the_svd_solution():
    """The identity of the paper's appendix."""
    intensity, _, *grids = problem(5)
    model = build_model(*grids)
    in_response_basis = inverse_operators(model, np.ones(6, bool), [1e-12])[0] @ (intensity / model.norms[:, None])
    root = np.sqrt(model.weights)
    by_svd = np.linalg.pinv(slow_forward(*grids) / root) @ intensity / root[:, None]
    np.testing.assert_allclose(in_response_basis, by_svd, atol=1e-6 * abs(by_svd).max())


def test_fir_without_iteration_is_the_clipped_solution_of_equation_4():
    intensity, error, *grids = arguments = problem(8, 4, log_em=(28, 29))
    settings = {"regularisation": [0.5], "conditions": [0.01], "max_steps": 0, "tolerance": 1e-6}
    found = solve(*arguments, "fir", settings=settings).dem
    root = np.sqrt(0.05 * np.r_[0.5, np.ones(39), 0.5])
    for p in range(8):
        matrix, data = 1e27 * slow_forward(*grids) / root / error[:, [p]], intensity[:, p] / error[:, p]

        def ridge(log_lambda, matrix=matrix, data=data):
            return np.linalg.solve(matrix.T @ matrix + np.exp(log_lambda) * np.eye(41), matrix.T @ data)

        best = brentq(lambda x, a=matrix, b=data: np.sum((a @ ridge(x) - b) ** 2) - chi2.isf(0.5, 6), -15, 15)
        expected = 1e27 * ridge(best).clip(0) / root
        np.testing.assert_allclose(found[:, p], expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize(
    "weaker",
    [{"max_steps": 5}, {"extrapolation_rate": 0}, {"regularisation": [0.9], "conditions": [0.01]}],
    ids=["iteration", "extrapolation", "retries"],
)
def test_each_stage_of_fir_fits_more_pixels(weaker):
    arguments = problem(1500, 5, log_em=(28, 29.5))
    failures = [np.count_nonzero(solve(*arguments, "fir", settings=s).flags & Flag.NOT_CONVERGED) for s in ({}, weaker)]
    assert failures[0] < failures[1]


def test_fir_reproduces_the_authors_code():
    for path in cases():
        case = np.load(path)
        dem = solve(*(case[k] for k in ("intensity", "error", "response", "response_logt", "logt")), "fir").dem[1:-1]
        theirs = case["firdem_dem"][1:-1]
        assert np.median(abs(dem - theirs).sum(axis=0) / theirs.sum(axis=0)) <= 0.10, path.stem


def test_scorecard_for_exact():
    scorecard = module_at(shared("scorecard.py"))
    for path in cases():
        ours, peers = scorecard.run(path, "exact")
        assert ours["missed"] == 0, path.stem
        assert ours["shape"] <= 1.1 * peers["firdem"]["shape"], path.stem


def test_scorecard_for_smooth():
    scorecard, ratios = module_at(shared("scorecard.py")), []
    for path in cases():
        ours = scorecard.run(path, "smooth")[0]
        ratios.append(ours["shape"] / min(peer["shape"] for peer in json.loads(str(np.load(path)["peers"])).values()))
        assert ours["missed"] <= 1, path.stem
    assert max(ratios) < 1
    assert gmean(ratios) <= 0.58


@pytest.mark.parametrize("family", FAMILIES)
def test_smooth_beats_the_papers_method_on_every_family(family):
    response = aia_response()
    truth = FAMILIES[family](np.random.default_rng(11), LOGT[:, None], 300)
    stack = simulate(truth, LOGT, response, seed=11)
    fir, smooth = (
        solve(stack.intensity, stack.error, response.values, response.logt, method=m) for m in ("fir", "smooth")
    )
    shape_errors = [np.mean(abs(each.dem - truth).sum(axis=0) / truth.sum(axis=0)) for each in (fir, smooth)]
    assert shape_errors[1] < shape_errors[0]
    fittable = (
        lowest_chi2(slow_forward(response.values, response.logt, LOGT), stack.intensity, stack.error)
        < chi2.isf(0.05, 6) - 1
    )
    assert not (smooth.flags[fittable] & Flag.POOR_FIT).any()


@pytest.mark.parametrize("method", ["exact", "fir"])
def test_median_temperature_is_recovered_over_the_papers_ranges(method):
    narrow = [trial for trial in run_trials(method, realisations=48) if trial.width == 0.2]
    assert [trial.instrument for trial in narrow] == ["AIA", "EIS"]
    for trial in narrow:
        assert abs(trial.median_error[claimed_cases(trial)]).max() < 0.1
