"""How far each kind of response may be from the truth, as a share of it."""

import functools
import math

from ._labels import nearest_line, parse_line
from ._line_table import line_table

# Boerner et al. (2014, Sol. Phys. 289, 2377) find 171, 193 and 211 good to about 10% against EVE. The others lack
# lines that form at quiet temperatures.
_AIA = {"AIA 94": 0.25, "AIA 131": 0.15, "AIA 171": 0.1, "AIA 193": 0.1, "AIA 211": 0.1, "AIA 335": 0.2}
_BROAD_BAND = 0.15

# The terms of a line's uncertainty, which add in quadrature. They are model-labelled, from the usual figures.
_ATOMIC_AND_CALIBRATION = 0.18
_HARD_IONS, _HARD_ION = ("Fe VIII", "Fe IX", "Fe XVII"), 0.2  # Their atomic data have long been in doubt.
_DENSITY_UNKNOWN, _DENSITY_KNOWN = 0.35, 0.1
_BLENDED = 0.5
# Against iron. Elements of high first ionisation potential vary by two to four between structures.
_HIGH_FIP, _HIGH_FIP_ELEMENT, _LOW_FIP_ELEMENT = ("He", "C", "N", "O", "Ne", "S", "Ar"), 0.45, 0.2


@functools.cache
def is_marked(channel: str, kind: str) -> bool:
    """Whether the built-in table has this line as ``"blended"`` or ``"density_sensitive"``."""
    line = parse_line(channel)
    return line is not None and nearest_line(line, list(map(parse_line, line_table().meta[kind]))) is not None


def usual_uncertainty(channel: str, density_known: bool = False) -> float:
    if (line := parse_line(channel)) is None:
        return _AIA.get(channel, _BROAD_BAND)
    terms = (
        _ATOMIC_AND_CALIBRATION,
        _HARD_ION * (line.ion in _HARD_IONS),
        (_DENSITY_KNOWN if density_known else _DENSITY_UNKNOWN) * is_marked(channel, "density_sensitive"),
        _BLENDED * is_marked(channel, "blended"),
        _HIGH_FIP_ELEMENT if line.element in _HIGH_FIP else _LOW_FIP_ELEMENT * (line.element != "Fe"),
    )
    return round(math.hypot(*terms), 2)


def is_known_to_be_incomplete(channel: str) -> bool:
    return channel in _AIA
