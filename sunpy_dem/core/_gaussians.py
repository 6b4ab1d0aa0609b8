"""
Fitting spectra with Gaussians on a constant or linear background.

It is Levenberg-Marquardt with an analytic Jacobian. A parameter that is pushing against one of its limits is held
for that step. The parameters are each Gaussian's peak, centroid and width, and then the background's.
"""

from typing import NamedTuple

import numpy as np

from .engine._compile import kernel, step
from .engine._elementary import exp
from .engine._linalg import copy_where, dot, factorise, solve_factorised, triangle
from .engine._simd import WIDTH, Lanes, Rows, any_lane, lanes, load, maximum, minimum, scratch, store, where
from .engine._threads import for_each, spans

PEAK, CENTROID, BREADTH = range(3)

# The most steps, and the fall in chi-squared at which to stop: for a fit, and for a look at another start.
_THOROUGH, _QUICK = (100, 1e-5), (12, 3e-3)
_HELD = 1e30
_TILE = 2048
_LEAST_SAMPLES = 7
# In sigma. A line below the first may have its best fit elsewhere, and one below the second is not detected.
_WEAK, _DETECTED = 6.0, 3.0
_SHIFTED = 12.0  # The chi-squared that a free shape must gain, to show a line that the usual shape misses.
# Further starts for weak lines: the centroid and the width, as shares of the way between their limits.
_STARTS = (
    (0.5, 0.9),
    (0.15, 0.1),
    (0.85, 0.1),
    (0.4, 0.05),
    (0.6, 0.05),
    (0.05, 0.9),
    (0.95, 0.9),
    (0.0, 0.0),
    (1.0, 0.0),
)


class Template(NamedTuple):
    """Each parameter is one of the free ones, plus an offset."""

    gaussians: int
    source: np.ndarray
    offset: np.ndarray
    #: For each free parameter: its usual value, and its limits.
    usual: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def rows(self, kind: int) -> np.ndarray:
        """The free parameter behind each Gaussian's ``PEAK``, ``CENTROID`` or ``BREADTH``."""
        return self.source[kind : 3 * self.gaussians : 3]


class Fitted(NamedTuple):
    """The last axis is the spectrum. All is NaN for one with too few samples."""

    #: The free parameters.
    values: np.ndarray
    #: (Gaussian, 3, spectrum): the variance of the integral, of the centroid and of the width.
    variances: np.ndarray
    chi2: np.ndarray

    def parameter(self, template: Template, kind: int) -> np.ndarray:
        return self.values[template.rows(kind)] + template.offset[kind : 3 * template.gaussians : 3, None]

    def integral(self, template: Template) -> np.ndarray:
        return np.sqrt(2 * np.pi) * self.parameter(template, PEAK) * self.parameter(template, BREADTH)

    def significance(self, template: Template) -> np.ndarray:
        return self.integral(template) / np.sqrt(self.variances[:, PEAK])


class Lines(NamedTuple):
    """Arrays of shape (Gaussian, spectrum)."""

    intensity: np.ndarray
    error: np.ndarray
    detected: np.ndarray
    #: The best fit within the template's limits, and its degrees of freedom.
    best: Fitted
    freedom: np.ndarray


def fit_lines(
    wavelength: np.ndarray, data: np.ndarray, error: np.ndarray, template: Template, threads: int | None
) -> Lines:
    """
    Fit arrays of shape (sample, spectrum). A sample whose error is not positive, or that is not finite, is left out.

    A peak that cannot be negative, and that may go wherever noise is highest, overstates a faint line. So a line
    that is not detected is measured again with the shape that it has elsewhere, and with a peak of either sign.
    """
    with np.errstate(all="ignore"):
        usable = np.isfinite(data) & np.isfinite(wavelength) & (error > 0) & (error < np.inf)
        weight = np.where(usable, 1 / np.asarray(error, float), 0)
        spectra = np.array([np.where(usable, wavelength, 0), np.where(usable, data, 0), weight], float)
        freedom = usable.sum(axis=0) - len(template.usual)
        start = _first_guess(spectra, template)
        start[:, (freedom < 1) | (usable.sum(axis=0) < _LEAST_SAMPLES)] = np.nan
        best = _fit(spectra, start, np.zeros(start.shape), template, threads)
        weak = np.flatnonzero(~(best.significance(template) > _WEAK).all(axis=0) & np.isfinite(best.chi2))
        _try_other_starts(spectra[..., weak], weak, start[:, weak], best, template, threads)

        intensity, variance = best.integral(template), best.variances[:, PEAK].copy()
        detected = np.isfinite(intensity)
        forced = _with_usual_shape(spectra[..., weak], weak, best, template, threads)
        shifted = (forced.chi2 - best.chi2[weak] > _SHIFTED) & (best.significance(template)[:, weak] > _DETECTED)
        detected[:, weak] = (forced.significance(template) > _DETECTED) | shifted
        for array, own in ((intensity, forced.integral(template)), (variance, forced.variances[:, PEAK])):
            array[:, weak] = np.where(detected[:, weak], array[:, weak], own)
        return Lines(intensity, np.sqrt(variance), detected, best, freedom)


def _first_guess(spectra: np.ndarray, template: Template) -> np.ndarray:
    wavelength, data, weight = spectra
    start = np.tile(template.usual[:, None], data.shape[1])
    background = np.sort(np.where(weight > 0, data, np.inf), axis=0)[:3].mean(axis=0)
    start[template.source[3 * template.gaussians :]] = 0
    if len(template.source) > 3 * template.gaussians:
        start[template.source[3 * template.gaussians]] = background
    for gaussian, row in enumerate(template.rows(PEAK)):
        centre = template.usual[template.rows(CENTROID)[gaussian]] + template.offset[3 * gaussian + CENTROID]
        nearest = np.where(weight > 0, abs(wavelength - centre), np.inf).argmin(axis=0)
        start[row] = np.maximum(np.take_along_axis(data, nearest[None], 0)[0] - background, 0)
    return start


def _try_other_starts(
    spectra: np.ndarray, which: np.ndarray, start: np.ndarray, best: Fitted, template: Template, threads: int | None
) -> None:
    """Each start moves only the Gaussians that are weak. Noise has several minima, and the lowest is kept."""
    strong = _strong_rows(best, template)[:, which]
    lowest, chosen = best.chi2[which], best.values[:, which]
    for shares in _STARTS:
        trial = start.copy()
        for kind, share in zip((CENTROID, BREADTH), shares, strict=True):
            rows = template.rows(kind)
            moved = (template.lower + share * (template.upper - template.lower))[rows, None]
            trial[rows] = np.where(strong[rows] | ~np.isfinite(moved), best.values[rows][:, which], moved)
        found = _fit(spectra, trial, np.zeros(trial.shape), template, threads, _QUICK)
        better = found.chi2 < lowest
        lowest[better], chosen[:, better] = found.chi2[better], found.values[:, better]
    moved = np.flatnonzero(lowest < best.chi2[which] - 1e-3)
    found = _fit(spectra[..., moved], chosen[:, moved], np.zeros((len(start), len(moved))), template, threads)
    for array, new in zip(best, found, strict=True):
        array[..., which[moved]] = new


def _strong_rows(fit: Fitted, template: Template) -> np.ndarray:
    """For each free parameter and spectrum, whether it is part of a strong Gaussian's shape."""
    strong = np.zeros(fit.values.shape, bool)
    for kind in (CENTROID, BREADTH):
        np.logical_or.at(strong, template.rows(kind), fit.significance(template) > _WEAK)
    return strong


def _with_usual_shape(
    spectra: np.ndarray, which: np.ndarray, best: Fitted, template: Template, threads: int | None
) -> Fitted:
    strong, start = _strong_rows(best, template), best.values[:, which]
    held = np.zeros(start.shape)
    for row in np.union1d(template.rows(CENTROID), template.rows(BREADTH)):
        usual = np.median(best.values[row, strong[row]]) if strong[row].sum() >= 20 else template.usual[row]
        held[row] = ~strong[row, which]
        start[row] = np.where(held[row], usual, start[row])
    lower = template.lower.copy()
    lower[template.rows(PEAK)] = -np.inf
    return _fit(spectra, start, held, template._replace(lower=lower), threads)


def _fit(
    spectra: np.ndarray,
    start: np.ndarray,
    held: np.ndarray,
    template: Template,
    threads: int | None,
    effort: tuple[int, float] = _THOROUGH,
) -> Fitted:
    count = start.shape[1]
    out = np.empty((len(start) + 3 * template.gaussians + 1, count))

    def work(span: slice) -> None:
        size = span.stop - span.start
        columns = np.minimum(np.arange(span.start, span.stop + -size % WIDTH), span.stop - 1)
        found = np.empty((len(out), len(columns)))
        data, first, fixed = (array.take(columns, axis=-1) for array in (spectra, start, held))
        _minimise(template, data, first, fixed, *effort, found)
        out[:, span] = found[:, :size]

    for_each(work, spans(count, _TILE), threads)
    out[:, ~np.isfinite(out[-1])] = np.nan
    return Fitted(out[: len(start)], out[len(start) : -1].reshape(template.gaussians, 3, count), out[-1])


@step
def _evaluate(template: Template, spectra: np.ndarray, first: int, values: Rows, normal: Rows, gradient: Rows) -> Lanes:
    """Chi-squared, with J'J in ``normal`` and J'r in ``gradient``."""
    (_, samples, pixels), n, source = spectra.shape, len(template.usual), template.source
    slopes, full = scratch(n), scratch(len(source))
    for i in range(len(source)):
        full[i] = values[source[i]] + template.offset[i]
    for g in range(template.gaussians):
        full[3 * g + BREADTH] = 1.0 / full[3 * g + BREADTH]
    for entry in range(triangle(n)):
        normal[entry] = 0.0
    for i in range(n):
        gradient[i] = 0.0
    chi2 = lanes(0.0)
    for sample in range(samples):
        at = sample * pixels + first
        x, weight = load(spectra, at), load(spectra, 2 * samples * pixels + at)
        if not any_lane(weight > 0.0):
            continue
        for i in range(n):
            slopes[i] = 0.0
        model, power = lanes(0.0), weight
        for g in range(template.gaussians):
            peak, sharpness = full[3 * g + PEAK], full[3 * g + BREADTH]
            z = (x - full[3 * g + CENTROID]) * sharpness
            shape = weight * exp(-0.5 * z * z)
            model += peak * shape
            slopes[source[3 * g + PEAK]] += shape
            slopes[source[3 * g + CENTROID]] += peak * shape * z * sharpness
            slopes[source[3 * g + BREADTH]] += peak * shape * z * z * sharpness
        for i in range(3 * template.gaussians, len(source)):
            model += full[i] * power
            slopes[source[i]] += power
            power *= x
        residual = weight * load(spectra, samples * pixels + at) - model
        chi2 += residual * residual
        for i in range(n):
            gradient[i] += slopes[i] * residual
            for j in range(i + 1):
                normal[triangle(i) + j] += slopes[i] * slopes[j]
    return chi2


@step
def _write_variances(template: Template, values: Rows, factor: Rows, out: np.ndarray, first: int) -> None:
    n = len(template.usual)
    slopes, solved = scratch(n), scratch(n)
    for g in range(template.gaussians):
        peak, width = template.source[3 * g + PEAK], template.source[3 * g + BREADTH]
        for kind in range(3):
            for i in range(n):
                slopes[i] = 0.0
            if kind == PEAK:  # The integral, with the covariance of the peak and the width.
                slopes[peak] = np.sqrt(2 * np.pi) * (values[width] + template.offset[3 * g + BREADTH])
                slopes[width] = np.sqrt(2 * np.pi) * (values[peak] + template.offset[3 * g + PEAK])
            else:
                slopes[template.source[3 * g + kind]] = 1.0
            solve_factorised(factor, slopes, solved, n)
            store(out, (n + 3 * g + kind) * out.shape[1] + first, dot(slopes, solved, n))


@kernel
def _minimise(
    template: Template,
    spectra: np.ndarray,
    start: np.ndarray,
    held: np.ndarray,
    steps: int,
    tolerance: float,
    out: np.ndarray,
) -> None:
    """``out`` gets the free parameters, the variances and chi-squared."""
    (n, pixels), lower, upper = start.shape, template.lower, template.upper
    values, trial, gradient, new_gradient = scratch(n), scratch(n), scratch(n), scratch(n)
    normal, new_normal, factor = scratch(triangle(n)), scratch(triangle(n)), scratch(triangle(n))
    damping, work = scratch(n), scratch(n)
    for first in range(0, pixels, WIDTH):
        for i in range(n):
            trial[i] = values[i] = minimum(upper[i], maximum(lower[i], load(start, i * pixels + first)))
        chi2, strength = lanes(np.inf), lanes(0.01)
        working = lanes(0.0) == 0.0
        for _ in range(steps):
            new_chi2 = _evaluate(template, spectra, first, trial, new_normal, new_gradient)
            better = working & (new_chi2 < chi2)
            copy_where(better, trial, values, n)
            copy_where(better, new_gradient, gradient, n)
            copy_where(better, new_normal, normal, triangle(n))
            settled = (abs(chi2 - new_chi2) < tolerance) & (strength < 1.0)
            chi2, strength = where(better, new_chi2, chi2), where(better, 0.3, 4.0) * strength
            working &= ~settled & (strength < 1e8) & (chi2 < np.inf)
            if not any_lane(working):
                break
            for i in range(n):
                blocked = ((values[i] <= lower[i]) & (gradient[i] < 0.0)) | (
                    (values[i] >= upper[i]) & (gradient[i] > 0.0)
                )
                # The limits' own scale keeps the shape of a vanishing Gaussian from running away.
                scale = normal[triangle(i) + i] + 1.0 / (upper[i] - lower[i]) ** 2 + 1e-100
                damping[i] = scale * where(blocked | (load(held, i * pixels + first) > 0.0), _HELD, strength)
            factorise(normal, lanes(1.0), damping, factor, work, n)
            solve_factorised(factor, gradient, trial, n)
            for i in range(n):
                trial[i] = minimum(upper[i], maximum(lower[i], values[i] + trial[i]))

        for i in range(n):  # A parameter is known at least to lie between its limits.
            fixed = load(held, i * pixels + first) > 0.0
            damping[i] = where(fixed, _HELD * (normal[triangle(i) + i] + 1.0), 12.0 / (upper[i] - lower[i]) ** 2)
            store(out, i * pixels + first, values[i])
        factorise(normal, lanes(1.0), damping, factor, work, n)
        _write_variances(template, values, factor, out, first)
        store(out, (len(out) - 1) * pixels + first, chi2)
