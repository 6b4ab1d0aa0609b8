"""Contribution functions computed from CHIANTI, through fiasco."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .._exceptions import import_extra
from ..core._forward import checked_grid, uniform_grid
from ._labels import WAVELENGTH_TOLERANCE, Line, require_line
from ._readers import log_density
from ._response import TemperatureResponse
from ._units import EM_UNIT, RADIANCE

if TYPE_CHECKING:
    from fiasco import Ion

_UNRESOLVED = 0.035  # angstrom: transitions this close to the strongest are one line to EIS.


def fiasco_response(
    lines: Iterable[str],
    density: u.Quantity,
    *,
    abundance: str = "sun_coronal_1992_feldman_ext",
    logt: ArrayLike | None = None,
    database: str | PathLike | None = None,
) -> TemperatureResponse:
    r"""
    Compute the response of spectral lines, :math:`G(T, n_e) / 4\pi`, with fiasco (the ``fiasco`` extra).

    Each line is the ion's strongest transition near that wavelength, plus the ion's own transitions
    within 0.035 angstrom of it.

    Parameters
    ----------
    lines : iterable of str
        Such as ``["Fe XV 284.160"]``.
    density : `~astropy.units.Quantity`
        The electron density.
    abundance : str
        The name of a CHIANTI abundance set.
    logt : array-like, optional
        The default is 5 to 8 in steps of 0.05.
    database : path, optional
        fiasco's HDF5 database, if it is not in the default place.

    See Also
    --------
    eis_response

    Examples
    --------
    This needs the CHIANTI database.

    >>> sunpy_dem.response.fiasco_response(["Fe XIII 203.826"], 3e9 * u.cm**-3)  # doctest: +SKIP
    """
    parsed, logn = [require_line(line) for line in lines], log_density(density)
    grid = uniform_grid(5, 8) if logt is None else checked_grid(logt)
    fiasco = import_extra("fiasco", "fiasco", "Computing line responses")
    path = Path(database or fiasco.defaults["hdf5_dbase_root"])
    if not path.is_file():  # fiasco would stop to ask about a download of several GB.
        raise FileNotFoundError(f"There is no CHIANTI database at {path}. Build it with fiasco.util.check_database.")

    responses: dict[Line, np.ndarray] = {}
    protons = None
    for name in dict.fromkeys(f"{line.element} {line.stage}" for line in parsed):
        ion = fiasco.Ion(name, 10**grid * u.K, abundance=abundance, hdf5_dbase_root=path)
        if protons is not None:  # It is the same for every ion, and takes fiasco half a minute.
            ion.proton_electron_ratio = protons
        responses |= _ion_responses(ion, [line for line in parsed if f"{line.element} {line.stage}" == name], density)
        protons = vars(ion).get("proton_electron_ratio")

    meta = {"source": f"fiasco {fiasco.__version__}", "abundance": abundance, "log_density": logn}
    values = [responses[line] for line in parsed]
    return TemperatureResponse(grid, values, list(map(str, parsed)), units=RADIANCE / EM_UNIT, meta=meta)


def _ion_responses(ion: "Ion", lines: list[Line], density: u.Quantity) -> dict[Line, np.ndarray]:
    transitions = ion.transitions
    listed = transitions.is_bound_bound if hasattr(transitions, "is_bound_bound") else ~transitions.is_twophoton
    wavelengths = transitions.wavelength[listed].to_value(u.AA)
    for line in lines:
        closest = wavelengths[np.argmin(abs(wavelengths - line.wavelength))]
        if abs(closest - line.wavelength) > WAVELENGTH_TOLERANCE:
            raise ValueError(f"CHIANTI has no line {line}. The closest of that ion is at {closest:.3f} angstrom.")
    # fiasco has no ion fraction, and so NaN, where the ion is absent.
    emission = np.nan_to_num(ion.contribution_function(density.reshape(1))[:, 0].to_value("erg cm3 / s"))
    responses = {}
    for line in lines:
        near = abs(wavelengths - line.wavelength) <= WAVELENGTH_TOLERANCE
        strongest = wavelengths[near][emission[:, near].max(axis=0).argmax()]
        responses[line] = emission[:, abs(wavelengths - strongest) <= _UNRESOLVED].sum(axis=1) / (4 * np.pi)
    return responses
