"""How far each kind of response may be from the truth, as a share of it."""

from ._labels import parse_line

# Boerner et al. (2014, Sol. Phys. 289, 2377) find 171, 193 and 211 good to about 10% against EVE. The others lack
# lines that form at quiet temperatures.
_AIA = {"AIA 94": 0.25, "AIA 131": 0.15, "AIA 171": 0.1, "AIA 193": 0.1, "AIA 211": 0.1, "AIA 335": 0.2}
_BROAD_BAND = 0.15
_LINE = 0.2


def usual_uncertainty(channel: str) -> float:
    return _LINE if parse_line(channel) else _AIA.get(channel, _BROAD_BAND)


def is_known_to_be_incomplete(channel: str) -> bool:
    return channel in _AIA
