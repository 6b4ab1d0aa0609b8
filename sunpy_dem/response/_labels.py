"""The names of channels, and matching the ways that people write them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

#: Catalogues differ by up to 0.02 angstrom, and people round to 0.1. EIS resolves 0.06.
WAVELENGTH_TOLERANCE = 0.055

_ONES = ("", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX")
_ROMAN = [tens + ones for tens in ("", "X", "XX", "XXX") for ones in _ONES]
_LINE = re.compile(
    r"(?:eis[\s_]+)?([a-z]{1,2}?)(?:[\s_]*(\d{1,2})[\s_]+|[\s_]*([ivx]+)[\s_]*)(\d{1,4}(?:[.,_]\d+)?)\s*(?:a|å|aa|angstrom)?"
)
_AIA = re.compile(r"(?:aia|a|response|resp|ch)?[\s_-]*0*(94|131|171|193|211|304|335)(?:\.0*)?\s*(?:a|å|aa|angstrom)?")


class Line(NamedTuple):
    element: str
    stage: int
    wavelength: float

    @property
    def ion(self) -> str:
        return f"{self.element} {_ROMAN[self.stage]}"

    def __str__(self) -> str:
        return f"{self.ion} {self.wavelength:.3f}"


def parse_line(label: object) -> Line | None:
    """Read "Fe XII 195.119", "fe_12 195.12", "FeXII 195.12" or "fe_12_195_119"."""
    match = _LINE.fullmatch(str(label).strip().lower())
    if not match:
        return None
    numeral = (match[3] or "").upper()
    stage = int(match[2]) if match[2] else _ROMAN.index(numeral) if numeral in _ROMAN else 0
    if not 0 < stage < len(_ROMAN):
        return None
    return Line(match[1].capitalize(), stage, float(re.sub("[,_]", ".", match[4])))


def require_line(label: object) -> Line:
    if (line := parse_line(label)) is None:
        raise ValueError(f"{label!r} does not name a spectral line. Give the ion and wavelength: 'Fe XII 195.119'.")
    return line


def nearest_line(line: Line, among: Sequence[Line | None]) -> int | None:
    """The index of the same ion's line that is nearest in wavelength, if it is near enough to be the same."""
    gaps = {i: abs(each.wavelength - line.wavelength) for i, each in enumerate(among) if each and each.ion == line.ion}
    nearest = min(gaps, key=gaps.__getitem__, default=None)
    return nearest if nearest is not None and gaps[nearest] <= WAVELENGTH_TOLERANCE else None


def canonical(label: object) -> str:
    """The usual spelling of a line or an AIA channel. Any other name is kept."""
    text = str(label).strip()
    if match := _AIA.fullmatch(text.lower()):
        return f"AIA {match[1]}"
    return str(parse_line(text) or text)


def _plain(label: str) -> str:
    return re.sub(r"[\s_-]+", " ", label.lower())


def find_channel(label: object, channels: Sequence[str], owner: str = "the response") -> int:
    """The index of a channel. A line matches on its ion and the nearest wavelength."""
    name = canonical(label)
    for index, channel in enumerate(channels):
        if _plain(channel) == _plain(name):
            return index
    wanted = parse_line(name)
    lines = {index: line for index, channel in enumerate(channels) if (line := parse_line(channel))}
    if wanted is None or not lines:
        listed = ", ".join(channels[:8]) + (", ..." if len(channels) > 8 else "")
        raise ValueError(f"There is no channel {label!r} in {owner}. It has {listed}.")
    if (nearest := nearest_line(wanted, list(lines.values()))) is not None:
        return list(lines)[nearest]
    by_distance = sorted(lines, key=lambda index: abs(lines[index].wavelength - wanted.wavelength))
    same_ion = [index for index in by_distance if lines[index].ion == wanted.ion]
    closest = ", ".join(channels[index] for index in dict.fromkeys(same_ion[:2] + by_distance[:2]))
    raise ValueError(
        f"There is no line {label!r} in {owner}. The closest are {closest}. "
        "Correct the label, leave the line out, or pass a response that has it."
    )
