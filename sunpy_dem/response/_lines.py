"""The built-in contribution functions of EIS lines."""

from collections.abc import Iterable

from ._line_table import line_table
from ._response import TemperatureResponse
from ._spectrum import SOURCE, checked_abundance
from ._units import EM_UNIT, RADIANCE

#: The 24 lines of Warren, Brooks & Winebarger (2011) that the paper uses. Its maps use the first five.
PAPER_LINES = (
    "Fe IX 188.497", "Fe X 184.536", "Fe XII 195.119", "Fe XV 284.160", "Fe XVI 262.984", "Mg V 276.579",
    "Mg VI 270.394", "Mg VII 280.737", "Si VII 275.368", "Si X 258.375", "S X 264.233", "S XIII 256.686",
    "Fe IX 197.862", "Fe XI 188.216", "Fe XI 180.401", "Fe XII 192.394", "Fe XIII 202.044", "Fe XIII 203.826",
    "Fe XIV 270.519", "Fe XIV 264.787", "Ca XIV 193.874", "Ca XV 200.972", "Ca XVI 208.604", "Ca XVII 192.858",
)  # fmt: skip


def abundance_of(element: str, abundance: str) -> float:
    """Relative to its coronal abundance."""
    if checked_abundance(abundance) == "coronal":
        return 1.0
    if element not in (known := line_table().meta["abundances"][abundance]):
        raise ValueError(
            f"The abundances of {element} are not packaged, only of {', '.join(known)}. Use a photospheric response."
        )
    return known[element]


def eis_response(lines: Iterable[str] | None = None, *, abundance: str = "coronal") -> TemperatureResponse:
    """
    The built-in response of EIS lines, in erg cm3 / (s sr). The lines are listed in :doc:`/responses`.

    They share the AIA response's atomic data: CHIANTI 9.0.1, coronal abundances (Feldman 1992) and a
    pressure of 1e15 K cm-3. Each is the named ion alone, without its blends.

    Parameters
    ----------
    lines : iterable of str, optional
        Such as ``["Fe XII 195.119", "fe_15 284.16"]``. The default is all of them.
    abundance : {"coronal", "hybrid", "photospheric"}
        The others scale each element as CHIANTI 10's spectra for those abundances do.

    See Also
    --------
    fiasco_response, sunpy_dem.TemperatureResponse.read

    Examples
    --------
    >>> sunpy_dem.response.eis_response(["fe_12 195.12"]).channels
    ('Fe XII 195.119',)
    """
    table = line_table()
    names = table.colnames[1:]
    meta = {"source": SOURCE, "abundance": abundance}
    values = [table[name] * abundance_of(name.split()[0], abundance) for name in names]
    response = TemperatureResponse(table["logt"], values, names, units=RADIANCE / EM_UNIT, meta=meta)
    return response if lines is None else response.select([lines] if isinstance(lines, str) else lines)
