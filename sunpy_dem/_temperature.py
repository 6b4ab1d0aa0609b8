"""Temperatures as users give them."""

import astropy.units as u
import numpy as np

from ._types import Temperature


def as_logt(temperature: Temperature) -> float:
    """log10 T from a Quantity, or from a plain number that is already log10 T."""
    if isinstance(temperature, u.Quantity):
        kelvin = temperature.to_value(u.K, u.temperature_energy())
        if not kelvin >= 0:
            raise ValueError(f"A temperature must be positive, not {temperature}.")
        return float(np.log10(kelvin)) if kelvin else -np.inf
    if not (3 <= temperature <= 10 or np.isinf(temperature)):
        raise ValueError(f"A plain number is log10 T, such as 6.3. For {temperature:g} K or MK, pass a Quantity.")
    return float(temperature)


def as_logt_range(low: Temperature | None, high: Temperature | None) -> tuple[float, float]:
    """The same for a range, in which `None` is the end of the grid."""
    return -np.inf if low is None else as_logt(low), np.inf if high is None else as_logt(high)


def range_label(low: float, high: float, logt: np.ndarray) -> str:
    return f"log T = {max(low, logt[0]):.3g} to {min(high, logt[-1]):.3g}"
