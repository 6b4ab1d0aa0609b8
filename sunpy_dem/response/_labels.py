"""The names of channels, and matching the ways that people write them."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np

from .._types import PerChannel

#: Catalogues differ by up to 0.02 angstrom, and people round to 0.1. EIS resolves 0.06.
WAVELENGTH_TOLERANCE = 0.055

_ONES = ("", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX")
_ROMAN = [tens + ones for tens in ("", "X", "XX", "XXX") for ones in _ONES]
# Hydrogen to zinc, as in CHIANTI. An ion's stage is at most one more than its place here.
_ELEMENTS = "H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn".split()  # noqa: SIM905
# Imagers whose names, run together, would spell an ion.
_IMAGERS = ("sxi", "hi")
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
    element = match[1].capitalize()
    if element not in _ELEMENTS or not 0 < stage <= _ELEMENTS.index(element) + 2:
        return None
    if numeral and match.end(1) == match.start(3) and match[1] + match[3] in _IMAGERS:
        return None
    return Line(element, stage, float(re.sub("[,_]", ".", match[4])))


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
    is_wavelength = isinstance(label, u.Quantity) and label.unit.is_equivalent(u.AA)
    text = f"{label.to_value(u.AA):g}" if is_wavelength else str(label).strip()  # type: ignore[attr-defined]
    if match := _AIA.fullmatch(text.lower()):
        return f"AIA {match[1]}"
    return str(parse_line(text) or text)


def _plain(label: str) -> str:
    return re.sub(r"[\s_-]+", " ", label.lower()).removeprefix("xrt ")


def find_channel(label: object, channels: Sequence[str], owner: str = "the response") -> int:
    """The index of a channel. A line matches on its ion and the nearest wavelength."""
    name = canonical(label)
    for index, channel in enumerate(channels):
        if _plain(channel) == _plain(name):
            return index
    wanted = parse_line(name)
    number = name.removeprefix("AIA ") if "aia" not in str(label).lower() else name
    if len(alike := [index for index, channel in enumerate(channels) if channel.endswith(f" {number}")]) == 1:
        return alike[0]  # 171 for "SUVI 171".
    lines = {index: line for index, channel in enumerate(channels) if (line := parse_line(channel))}
    if wanted is None or not lines:
        listed = ", ".join(channels[:8]) + (", ..." if len(channels) > 8 else "")
        if lines and re.fullmatch(r"(al|be|ti|c) (thin|med|thick|poly|mesh).*", _plain(name)):
            listed += ". For an XRT filter, pass response=[eis_response(), xrt_response(filters, date)]"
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


def by_channel(values: PerChannel, channels: Sequence[str], name: str, default: PerChannel = 0.0) -> np.ndarray:
    """One number for each channel. A dict's keys are channels, ions or elements, and the rest have the ``default``."""
    if not isinstance(values, Mapping):
        numbers = np.asarray(u.Quantity(values, u.one).value)
        if numbers.shape not in ((), (len(channels),)):
            raise ValueError(
                f"{name} has {numbers.size} values for {len(channels)} channels. Give one, one each, or a dict."
            )
        return np.broadcast_to(numbers, len(channels)).copy()
    numbers = by_channel(default, channels, name)
    chosen = [(rows_named(key, channels, f"the channels that {name} is for"), value) for key, value in values.items()]
    for rows, value in sorted(chosen, key=lambda each: -len(each[0])):  # A line's own value beats its element's.
        numbers[rows] = u.Quantity(value, u.one).value
    return numbers


def rows_named(key: object, channels: Sequence[str], owner: str) -> list[int]:
    """The lines of an ion or element, or else one channel. One dict may serve sets that lack an AIA channel."""
    group = " ".join(str(key).lower().split())
    lines = map(parse_line, channels)
    if rows := [i for i, line in enumerate(lines) if line and group in (line.element.lower(), line.ion.lower())]:
        return rows
    if canonical(key).startswith("AIA ") and canonical(key) not in channels and channels[0].startswith("AIA "):
        return []
    return [find_channel(key, channels, owner)]


def shares_by_channel(values: PerChannel, channels: Sequence[str], name: str, default: PerChannel = 0.0) -> np.ndarray:
    shares = by_channel(values, channels, name, default)
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"{name} is a share of the intensity, such as 0.1 for 10%, not {values!r}.")
    return shares
