"""``method="posterior"`` against a slow reference, its own prior, physical models and the real Sun."""

import astropy.units as u
import numpy as np
import pytest
from scipy.stats import gmean

import sunpy_dem
from benchmarks import physical
from sunpy_dem import Flag, IntensityStack, Prior, analysis
from sunpy_dem.analysis import average_region, log_normal, simulate
from sunpy_dem.core import _tile, em_interval, solve
from sunpy_dem.core._forward import range_weights
from sunpy_dem.response import aia_response, eis_response
from sunpy_dem.response._lines import PAPER_LINES
from sunpy_dem.visualization._curves import curve_at

from .helpers import CHANNELS, LOGT, aia_map, assert_same_result, calibrate, module_at, problem, shared, slow_forward

BANDS = ((5.5, 5.9), (5.9, 6.3), (6.3, 6.7), (6.7, 7.5), (5.5, 7.5))
INSIDE = slice(18, 59)  # The nodes of the prior that are those of LOGT.
AIA = aia_response()
responses = pytest.mark.parametrize("response", [AIA, eis_response(PAPER_LINES)], ids=["AIA", "EIS"])


def observed_prior(response, count, seed):
    """Draws of the prior, with errors of 10% and a floor."""
    prior, rng = Prior.default(), np.random.default_rng(seed)
    dems = prior.draw(count, seed)
    clean = slow_forward(response.values, response.logt, prior.logt) @ dems
    intensity = clean * np.exp(0.1 * rng.normal(size=clean.shape)) + 0.3 * rng.normal(size=clean.shape)
    return (intensity, np.hypot(0.1 * intensity, 0.3), response.values, response.logt), dems[INSIDE]


def coverage(arrays, truth, confidence):
    hits = []
    for band in BANDS:
        lower, upper, _ = em_interval(*arrays, band, confidence, LOGT)
        true = range_weights(LOGT, *band) @ truth
        hits.append(((lower <= true) & (true <= upper))[true > 0.01 * np.trapezoid(truth, LOGT, axis=0)])
    return np.concatenate(hits).mean()


def slow_posterior(intensity, error, rng):
    """Samples for each pixel, by weighing every DEM of the prior at a range of total EM. No group or Gaussian."""
    prior = Prior.default()
    dems = prior.dems
    clean = slow_forward(AIA.values, AIA.logt, prior.logt) @ dems
    for values, sigma in zip(intensity.T, error.T, strict=True):
        pull, curvature = (values / sigma**2) @ clean, sigma**-2 @ clean**2
        factor = (pull / curvature).clip(1e-9)
        log = 0.5 * pull * factor - np.log(factor * np.sqrt(curvature)) - 0.5 * (np.log10(factor) / 0.3) ** 2
        weights = prior.weights * np.exp(log - log.max())
        chosen = rng.choice(len(weights), 2000, p=weights / weights.sum())
        yield dems[INSIDE, chosen] * (factor[chosen] + rng.normal(size=2000) / np.sqrt(curvature[chosen]))


def test_it_agrees_with_weighing_every_dem():
    arrays, _ = observed_prior(AIA, 60, 1)
    arrays = (arrays[0], 1.5 * arrays[1], *arrays[2:])  # So that hundreds of the prior's DEMs fit each pixel.
    solution, (lower, upper, _) = solve(*arrays, method="posterior"), em_interval(*arrays, (5.9, 6.7))
    samples = np.array(list(slow_posterior(*arrays[:2], np.random.default_rng(0))))
    median, total = np.median(samples, axis=2).T, np.trapezoid(samples, LOGT, axis=1)
    assert np.median(abs(solution.dem - median).sum(axis=0) / median.sum(axis=0)) < 0.12
    low, high = np.percentile(range_weights(LOGT, 5.9, 6.7) @ samples, [16, 84], axis=1)
    assert np.median(abs(np.log([lower / low, upper / high]))) < 0.05
    half_width = np.diff(np.percentile(total, [16, 84], axis=1), axis=0)[0] / 2
    assert np.median(solution.total_em_error / half_width) == pytest.approx(1, abs=0.15)


@responses
@pytest.mark.parametrize(("confidence", "slack"), [(0.3, 0.02), (0.68, 0.025), (0.95, 0.015)])
def test_coverage_is_exact_on_draws_from_the_prior(response, confidence, slack):
    arrays, truth = observed_prior(response, 3000, 2)
    assert coverage(arrays, truth, confidence) == pytest.approx(confidence, abs=slack * (1 if response is AIA else 2))


def test_one_sigma_holds_the_truth_two_times_in_three():
    arrays, truth = observed_prior(AIA, 3000, 3)
    found = solve(*arrays, method="posterior")
    below = np.cumsum(truth[1:] + truth[:-1], axis=0)
    median = 10 ** np.array([np.interp(each[-1] / 2, np.append(0, each), LOGT) for each in below.T])
    held = [
        abs(found.total_em - np.trapezoid(truth, LOGT, axis=0)) < found.total_em_error,
        abs(found.emwmt - median) < found.emwmt_error,
        (abs(found.dem - truth) < found.dem_error)[truth > 0.05 * truth.max(axis=0)],
    ]
    assert [each.mean() for each in held] == pytest.approx([0.7] * 3, abs=0.06)
    assert np.mean(found.flags & Flag.POOR_FIT) < 0.04


@pytest.mark.parametrize("name", physical.MODELS)
def test_physical_models_that_are_not_draws_from_the_prior(name):
    rng = np.random.default_rng(7)
    dems = physical.MODELS[name](rng, 150)
    arrays, truth = (*physical.observe(rng, dems, AIA.values, AIA.logt, 100), AIA.values, AIA.logt), dems[30:71]
    posterior, exact = (
        np.mean(abs(solve(*arrays, method=method).dem - truth).sum(axis=0) / truth.sum(axis=0))
        for method in ("posterior", "exact")
    )
    assert posterior < 0.85 * exact
    assert 0.52 < coverage(arrays, truth, 0.68) < 0.88
    assert coverage(arrays, truth, 0.95) > 0.82


def test_the_reference_cases():
    shared("real_sun.py")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(shared("."))
        real_sun = module_at(shared("real_sun.py"))
    runs = [real_sun.run(path, "posterior") for path in sorted(shared("data/physical").glob("*.npz"))]
    ratios = [ours["shape"] / min(peer["shape"] for peer in peers.values()) for ours, peers in runs]
    gross, narrow, wide = (np.array([ours[key] for ours, _ in runs]) for key in ("gross", "68", "95"))
    assert gmean(ratios) <= 0.75
    assert max(ratios) < 1
    assert gross.max() <= 0.005
    assert 0.6 <= narrow.mean() <= 0.76
    assert narrow.min() >= 0.52
    assert wide.mean() >= 0.89
    assert wide.min() >= 0.82


@pytest.mark.parametrize("method", ["posterior", "smooth"])
@pytest.mark.parametrize("box", [1, 4, 20])
def test_averaging_real_pixels_invents_no_hot_plasma(method, box, sample_stack):
    blocks = (6, 160 // box, box, 220 // box, box)
    intensity, noise = sample_stack.intensity.reshape(blocks), sample_stack.noise.reshape(blocks)
    means = IntensityStack(intensity.mean((2, 4)), np.sqrt((noise**2).sum((2, 4))) / box**2, sample_stack.response)
    result = sunpy_dem.invert(means, method=method)
    good = result.flags == 0
    assert good.mean() >= 0.95
    assert np.mean(result.emwmt[good] > 8 * u.MK) <= 0.001
    assert np.mean((result.em_map(7.0) / result.total_em)[good] > 0.1) <= 0.03


@pytest.mark.parametrize("method", ["posterior", "smooth"])
def test_the_core_of_a_real_region_is_warm_and_a_real_flare_is_hot(method):
    region = calibrate(shared("data/aia/2011-02-12_active_region"))
    core = average_region(region, region.intensity[5] > np.percentile(region.intensity[5], 98))
    assert 2 * u.MK < sunpy_dem.invert(core, method=method).emwmt < 4 * u.MK
    flare = sunpy_dem.invert(calibrate(shared("data/from_wheels/2011-02-15_flare") / "*T01-5[23]-*"), method=method)
    bright = (flare.flags.data & Flag.POOR_FIT == 0) & (flare.total_em.data > np.nanpercentile(flare.total_em.data, 75))
    assert np.median(flare.emwmt.data[bright]) > 1e7


@responses
def test_neighbours_tiles_threads_and_the_cube_change_nothing(response, monkeypatch):
    (intensity, error, *rest), _ = observed_prior(response, 203, 4)
    intensity[0, ::7], intensity[:, 9], intensity[1, 11] = np.nan, 1e250, -1e30
    expected = solve(intensity, error, *rest, LOGT, "posterior", 1)
    order = np.random.default_rng(0).permutation(203)
    monkeypatch.setattr(_tile, "TILE_PIXELS", 48)
    found = solve(intensity[:, order], error[:, order], *rest, LOGT, "posterior", 3)
    maps = solve(intensity, error, *rest, LOGT, "posterior", cube=False)
    for name in ("dem", "dem_error", "dem_outside", "flags", "emwmt_error"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name)[..., order])
    for name in ("total_em", "total_em_error", "chi2"):
        np.testing.assert_array_equal(getattr(maps, name), getattr(expected, name))
    one, other = (em_interval(intensity[:, each], error[:, each], *rest, (6, 7)) for each in (slice(None), order))
    np.testing.assert_array_equal(np.array(one)[:, order], other)


def test_units_order_and_a_missing_channel():
    (intensity, error, response, logt), _ = observed_prior(AIA, 80, 5)
    units, order = 1e9 ** np.linspace(-1, 1, 6)[:, None], [3, 0, 5, 1, 4]
    expected = solve(
        intensity[order] * units[order], error[order] * units[order], (response * units)[order], logt, LOGT, "posterior"
    )
    intensity[2] = np.nan
    found = solve(intensity, error, response, logt, LOGT, "posterior")
    assert (found.flags & Flag.DROPPED_CHANNEL).all()
    assert (abs(found.dem - expected.dem).sum(axis=0) < 2e-3 * expected.dem.sum(axis=0)).all()


def test_impossible_data_are_flagged_and_not_forced():
    intensity, _, *rest = problem(6, 6, log_em=(28, 28))
    intensity[3, 1] *= 100
    intensity[:, 2] *= -1
    intensity[:4, 3] = np.nan
    error = 0.1 * abs(intensity)
    intensity[:, 4] *= 0.01
    spiky = log_normal(LOGT, [5.55, 6.35, 7.45], 0.04, [1e29, 1e28, 1e31]).sum(axis=1)  # It can be fitted exactly.
    intensity[:, 5] = slow_forward(*rest) @ spiky
    error[:, 5] = 0.02 * intensity[:, 5]
    missing = Flag.DROPPED_CHANNEL | Flag.TOO_FEW_CHANNELS
    expected = [0, Flag.POOR_FIT, Flag.POOR_FIT, missing, Flag.CONSISTENT_WITH_ZERO, Flag.POOR_FIT]
    found = solve(intensity, error, *rest, "posterior")
    assert list(found.flags) == expected
    assert list(em_interval(intensity, error, *rest[:2], (6, 7))[2][:5]) == expected[:5]
    assert solve(intensity[:, 5], error[:, 5], *rest).flags == 0
    assert np.isnan([found.total_em_error[3], found.dem_error[0, 3]]).all()


@pytest.mark.filterwarnings("error")
def test_wild_pixels_are_flagged_or_finite():
    (intensity, error, *rest), _ = observed_prior(AIA, 600, 5)
    rng = np.random.default_rng(5)
    for array in (intensity, error):
        hit = rng.random(array.shape) < 0.2
        array[hit] = rng.choice([1e-320, 1e-300, 1e-30, 1e-9, 1e9, 1e30, 1e300, 1.7e308, -1e300, -1e9, 0], hit.sum())
    found = solve(intensity, error, *rest, LOGT, "posterior")
    failed = (found.flags & (Flag.OUT_OF_RANGE | Flag.TOO_FEW_CHANNELS)) > 0
    assert np.isnan(found.dem[:, failed]).all()
    assert (found.dem[:, ~failed] >= 0).all()
    assert np.isfinite(found.total_em_error[found.flags == 0]).all()


@pytest.mark.parametrize(("channels", "nodes"), [(1, 41), (2, 2), (9, 200), (60, 41)])
def test_any_number_of_channels_and_nodes(channels, nodes):
    fine = np.linspace(5.5, 7.5, 201)
    response = 1e-25 * np.exp(-0.5 * ((fine - np.linspace(5.9, 7.1, channels)[:, None]) / 0.2) ** 2)
    intensity = np.trapezoid(response * log_normal(fine, 6.4, 0.2, 1e28), fine)
    found = solve(intensity, 0.1 * intensity + 1, response, fine, np.linspace(5.5, 7.5, nodes), "posterior")
    assert np.isfinite(found.dem_error).all()
    if channels > 2:
        assert found.flags == 0
        assert found.total_em == pytest.approx(1e28, rel=0.1)


def test_cool_plasma_counts_in_the_fit_and_not_in_the_maps(tmp_path):
    wide = np.linspace(4.6, 7.5, 59)
    dem = log_normal(wide, 6.1, 0.15, 3e26) + 3e26 * 10 ** (-1.5 * (wide - 5.3)) * (wide < 6)
    stack = simulate(np.tile(dem[:, None, None], (1, 2, 3)), wide, AIA, exposure=1000 * u.s, seed=0)
    result = sunpy_dem.invert(stack, method="posterior")
    assert result.total_em[0, 0].value == pytest.approx(np.trapezoid(result.dem.data[:, 0, 0], LOGT))
    assert result.total_em[0, 0].value == pytest.approx(np.trapezoid(dem[18:], LOGT), rel=0.2)
    on_grid = slow_forward(AIA.values, AIA.logt, LOGT) @ result.dem.data[:, 0, 0]
    assert on_grid[5] < 0.85 * result.modelled()["AIA 335"][0, 0].value
    for name in ("dem.fits", "dem.asdf"):
        result.save(tmp_path / name)
        loaded = sunpy_dem.load(tmp_path / name)
        assert_same_result(loaded, result)
        assert loaded.modelled()["AIA 335"][0, 0].value == pytest.approx(stack.intensity[5, 0, 0], rel=0.25)
        np.testing.assert_allclose(np.mean(np.square(list(loaded.residuals().values())), axis=0), result.chi2)
    curve = curve_at(result[0, 0], None)
    assert on_grid[5] + curve.outside[5] == pytest.approx(result.modelled()["AIA 335"][0, 0].value, rel=1e-3)


def test_the_responses_error_is_recorded_and_not_counted_twice(sample):
    def shares(method, systematic=0.0, **options):
        stack = calibrate(sample, systematic=systematic)[:4, :5]
        used = sunpy_dem.invert(stack, method=method, **options).stack
        return np.sqrt(used.error[:, 0, 0] ** 2 - stack.noise[:, 0, 0] ** 2) / stack.intensity[:, 0, 0], used.meta

    found, meta = shares("posterior", 0.12)
    np.testing.assert_allclose(found, [0.25, 0.15, 0.12, 0.12, 0.12, 0.2], rtol=1e-3)
    assert meta["response_error"]["AIA 94"] == 0.25
    np.testing.assert_allclose(shares("smooth", response_error={94: 0.5})[0][:3], [0.5, 0.15, 0.1], rtol=1e-3)
    assert not shares("exact")[0].any()
    assert not shares("posterior", response_error=0)[0].any()


def test_noise_comes_from_the_expected_counts():
    """Errors from observed counts would weigh the low draws more."""
    rng, maps = np.random.default_rng(0), []
    rates = simulate(log_normal(LOGT, 6.2, 0.15, 3e25), LOGT, AIA, noise=False).intensity
    for rate, channel, gain in zip(rates, CHANNELS, (1.975, 1.473, 1.122, 0.962, 0.880, 0.576), strict=True):
        counts = gain * rng.poisson(2 * rate / gain, (60, 70)) + rng.normal(0, 1.2, (60, 70))
        maps.append(aia_map(counts.round(), channel))
    stack = calibrate(maps, degradation="none")
    plain = IntensityStack(stack.intensity, stack.noise, stack.response)
    ours, theirs = (
        np.mean(sunpy_dem.invert(each, method="posterior").modelled()["AIA 211"].data) / rates[4]
        for each in (stack, plain)
    )
    assert theirs + 0.015 < ours < 1.02


def test_intervals_and_probabilities_of_maps_pixels_and_regions(sample_stack):
    stack = sample_stack[60:100, 100:150]
    result = sunpy_dem.invert(stack, method="posterior")
    lower, upper, flags = analysis.em_interval(result, 2 * u.MK, 5 * u.MK)
    inside = result.em_map(2 * u.MK, 5 * u.MK).data
    assert np.mean((lower.data < inside) & (inside < upper.data)) > 0.98
    np.testing.assert_array_equal(analysis.em_interval(stack, 2 * u.MK, 5 * u.MK)[1].data, upper.data)
    place = upper.wcs.pixel_to_world(7, 3)
    one = analysis.em_interval(stack, 2 * u.MK, 5 * u.MK, region=place)
    assert one[1].value == pytest.approx(upper.data[3, 7], rel=1e-3)
    chance, _ = analysis.em_probability(result, 2 * u.MK, 5 * u.MK, above=one[1])
    assert chance.data[3, 7] == pytest.approx(0.16, abs=0.002)
    assert not flags.data[3, 7]
    with pytest.raises(ValueError, match="above must be"):
        analysis.em_probability(result, above=-1)


def test_hot_plasma_is_probable_only_where_there_is_some():
    dem = log_normal(LOGT, 6.3, 0.15, 1e28)[:, None] + log_normal(LOGT, 7.0, 0.1, [0, 1e29])
    chance, _ = analysis.em_probability(simulate(dem, LOGT, AIA, seed=0), 6 * u.MK, above=1e28)
    assert chance[0] < 0.01
    assert chance[1] > 0.99


def test_the_width_ratio_shows_where_the_data_say_nothing():
    stack = simulate(log_normal(LOGT, 6.2, 0.2, 1e28), LOGT, eis_response(PAPER_LINES[1:4]), seed=0)
    ratio = sunpy_dem.invert(stack, LOGT, "posterior").width_ratio().data
    assert ratio[14] < 0.3
    assert min(ratio[0], ratio[-1]) > 0.5
    with pytest.raises(ValueError, match="no posterior"):
        sunpy_dem.invert(stack).width_ratio()


def test_a_prior_of_ones_own(tmp_path):
    wide = np.linspace(5, 7.5, 51)
    narrow = Prior(wide, log_normal(wide, np.linspace(5.8, 7.0, 200), 0.06, 1e28), ripple=0.1, name="narrow")
    narrow.write(tmp_path / "prior.npz")
    assert Prior.read(tmp_path / "prior.npz").label == narrow.label
    truth = log_normal(LOGT, 6.4, 0.06, 1e28)
    stack = simulate(truth, LOGT, AIA, seed=0)
    own, usual = (
        sunpy_dem.invert(stack, method="posterior", settings=each) for each in ({"prior": tmp_path / "prior.npz"}, {})
    )
    assert abs(own.dem.data - truth).sum() < 0.6 * abs(usual.dem.data - truth).sum()
    assert own.meta["settings"] == {"prior": narrow.label}
    own.save(tmp_path / "dem.fits")
    with pytest.raises(ValueError, match="Pass it as prior="):
        analysis.em_interval(sunpy_dem.load(tmp_path / "dem.fits"))
    assert analysis.em_interval(own, 6.3, 6.5) == analysis.em_interval(stack, 6.3, 6.5, prior=narrow)
    (tmp_path / "junk.npz").write_text("no")
    for attempt, message in {
        lambda: Prior(wide, np.ones((3, 51))): "Transpose",
        lambda: Prior(wide, -np.ones((51, 3))): "not negative",
        lambda: Prior.read(tmp_path / "junk.npz"): "not a prior",
        lambda: sunpy_dem.invert(stack, method="posterior", samples=10): "Leave out samples",
    }.items():
        with pytest.raises(ValueError, match=message):
            attempt()


def test_streamed_and_lazy_results_are_the_same(sample, sample_stack, tmp_path, monkeypatch):
    monkeypatch.setattr("sunpy_dem.io._files._STRIP_VALUES", 41 * 220 * 50)
    expected = sunpy_dem.invert(sample_stack, method="posterior")
    streamed = sunpy_dem.invert(sample_stack, method="posterior", out=tmp_path / "dem.fits")
    da = pytest.importorskip("dask.array")
    lazy = calibrate([type(image)(da.from_array(image.data), image.meta) for image in sample])
    for result in (streamed, sunpy_dem.invert(lazy, method="posterior").compute()):
        assert_same_result(result, expected)
        np.testing.assert_array_equal(result.modelled()["AIA 335"].data, expected.modelled()["AIA 335"].data)
