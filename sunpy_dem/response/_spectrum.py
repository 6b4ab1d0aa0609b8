"""The packaged CHIANTI spectrum, and what instruments and radiative losses make of it."""

import functools
from importlib.resources import files

import astropy.units as u
import numpy as np
from astropy.constants import c, h
from scipy.integrate import cumulative_trapezoid

ABUNDANCES = ("coronal", "hybrid", "photospheric")
SOURCE = "CHIANTI 9.0.1 at a pressure of 1e15 K cm-3"
BIN = 0.1  # angstrom

#: Spectra are stored as whole steps in their logarithm, each as its difference from the bin before.
STEP, LEAST = 0.01, 1e-25
_OUT_OF_RANGE = 0.03  # Of a response's peak.


@functools.cache
def _stored(name: str) -> np.ndarray:
    with files("sunpy_dem.data").joinpath("spectrum.npz").open("rb") as file, np.load(file) as arrays:
        array = arrays[name]
    return LEAST * np.expm1(STEP * np.cumsum(array, axis=1)) if array.dtype == np.int16 else array.astype(float)


def spectrum_logt() -> np.ndarray:
    return _stored("logt").copy()


def wavelengths() -> np.ndarray:
    """The centres of the bins, in angstrom."""
    return _stored("wavelength").round(2)


def checked_abundance(abundance: str) -> str:
    if abundance not in ABUNDANCES:
        raise ValueError(f"abundance must be one of {', '.join(map(repr, ABUNDANCES))}, not {abundance!r}.")
    return abundance


def abundance_factor(weights: np.ndarray, abundance: str) -> np.ndarray:
    """At each temperature, how much a weighted sum of the spectrum changes from coronal abundances."""
    if checked_abundance(abundance) == "coronal":
        return np.ones(len(spectrum_logt()))
    coronal, other = (_stored(name) @ weights[: _stored(name).shape[1]] for name in ("coronal", abundance))
    return np.interp(spectrum_logt(), _stored("abundance_logt"), (other + 1e-300) / (coronal + 1e-300))


def folded(weights: np.ndarray, abundance: str, name: str) -> np.ndarray:
    """The integral over wavelength of ``weights`` times the spectrum, which is in photons cm3 / (s sr angstrom)."""
    spectrum, covered = _stored("spectrum"), _stored("coronal").shape[1]
    total = spectrum @ weights * BIN
    beyond = spectrum[:, covered:] @ weights[covered:] * BIN
    if abundance != "coronal" and beyond[spectrum_logt() >= 5.5].max() > _OUT_OF_RANGE * total.max():
        raise ValueError(
            f"{name} sees light beyond 400 angstrom, where only coronal abundances are packaged. Use those."
        )
    return total * abundance_factor(weights, abundance)


def binned_area(name: str, wavelength: u.Quantity, area: u.Quantity) -> np.ndarray:
    """The mean of a curve in each bin of the spectrum, so that neither a fine curve nor a coarse one is missampled."""
    if not isinstance(wavelength, u.Quantity) or not wavelength.unit.is_equivalent(u.AA, u.spectral()):
        raise TypeError(f"The wavelengths of {name} must be a Quantity, such as values * u.angstrom.")
    at, values = wavelength.to_value(u.AA, u.spectral()), np.asarray(area.value, float)
    if at.ndim != 1 or at.shape != values.shape or len(at) < 2:
        raise ValueError(
            f"{name} has {at.size} wavelengths and {values.size} areas. Give two or more, one area for each."
        )
    if not (np.isfinite(at) & np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"The effective area of {name} is negative or NaN somewhere. Set it to zero there.")
    at, values, centres = np.sort(at), values[np.argsort(at)], wavelengths()
    if not centres[0] <= at[values.argmax()] <= centres[-1]:
        raise ValueError(
            f"{name} peaks at {at[values.argmax()]:g} angstrom, and the spectrum covers 1 to 901. Check the unit."
        )
    if np.diff(at).min() > 0.99 * BIN:
        return np.interp(centres, at, values, left=0, right=0)
    edges = np.append(centres - BIN / 2, centres[-1] + BIN / 2)
    return np.diff(np.interp(edges, at, cumulative_trapezoid(values, at, initial=0))) / BIN


def channel_response(
    name: str,
    wavelength: u.Quantity,
    area: u.Quantity,
    pixel: u.Quantity,
    gain: u.Quantity | float | None,
    abundance: str,
) -> tuple[np.ndarray, u.UnitBase]:
    """See `TemperatureResponse.from_effective_area`."""
    units = {u.cm**2: 1, u.cm**2 * u.DN / u.ph: u.DN, u.cm**2 * u.ct / u.ph: u.DN}
    unit = next((each for each in units if getattr(area, "unit", u.one).is_equivalent(each)), None)
    if unit is None:
        raise TypeError(f"The effective area of {name} must be a Quantity in cm2, or in cm2 DN / ph with its gain.")
    if unit != u.cm**2 and gain is not None:
        raise ValueError(f"The effective area of {name} is in {area.unit}, so it has its gain. Leave out gain=.")
    if not isinstance(pixel, u.Quantity) or not pixel.unit.is_equivalent((u.arcsec, u.sr)) or not pixel.value > 0:
        raise ValueError(f"pixel must be a positive angle or solid angle, such as 2.5 * u.arcsec, not {pixel!r}.")
    weights = binned_area(name, wavelength, area.to(unit)) * (
        pixel if pixel.unit.is_equivalent(u.sr) else pixel**2
    ).to_value(u.sr)
    if isinstance(gain, u.Quantity) and gain.unit.is_equivalent(u.eV / u.DN):
        weights *= (h * c / (wavelengths() * u.AA) / gain).to_value(u.DN)
    elif gain is not None:
        weights *= u.Quantity(gain, u.DN / u.ph).value
    counted = u.ph if unit == u.cm**2 and gain is None else u.DN
    return folded(weights, abundance, name), counted * u.cm**5 / u.s / u.pix


@functools.cache
def loss_function(abundance: str) -> np.ndarray:
    """In erg cm3 / s, into all directions, from 1 to 901 angstrom. Other abundances are known only to 400."""
    weights = 4 * np.pi * (h * c / (wavelengths() * u.AA)).to_value(u.erg)
    covered = wavelengths() <= 400
    near = folded(weights * covered, abundance, "")
    return near + folded(weights * ~covered, "coronal", "")
