"""Choosing the adapter for whatever `invert` is given."""

from .._exceptions import warn
from .._types import Inputs, Options
from ..containers._stack import IntensityStack
from ._combine import combine
from ._inputs import read_images
from ._instrument import Instrument
from ._registry import instrument_for, instruments


def as_stack(data: Inputs, threads: int | None = None, keywords: Options | None = None) -> IntensityStack:
    """One stack from stacks, Maps, cubes or files of any instruments. Each gets the ``keywords`` that it has."""
    keywords = keywords or {}
    known = {name for instrument in instruments() for name in instrument.keywords}
    if unknown := sorted(set(keywords) - known):
        raise TypeError(f"There is no option {unknown[0]!r}. Those of the adapters are {sorted(known)}.")
    items = read_images(data, threads)
    stacks = [item for item in items if isinstance(item, IntensityStack)]
    # Reprojected maps have lost their instrument.
    originals = read_images(keywords["originals"], threads) if keywords.get("originals") is not None else []
    groups: dict[Instrument, list[object]] = {}
    for item in (item for item in items if not isinstance(item, IntensityStack)):
        lost = originals and not any(each.recognises(item) for each in instruments())
        groups.setdefault(instrument_for(originals[0] if lost else item), []).append(item)
    _check_that_they_apply(keywords, list(groups))
    for instrument in sorted(groups, key=lambda each: each.name):
        own = {name: value for name, value in keywords.items() if name in instrument.keywords}
        stacks.append(instrument.stack(groups[instrument], instrument.options(own), threads))
    return stacks[0] if len(stacks) == 1 else combine(stacks, threads=threads)


def _check_that_they_apply(keywords: Options, found: list[Instrument]) -> None:
    unused = sorted(set(keywords) - {name for instrument in found for name in instrument.keywords})
    if unused and not found:
        raise ValueError(f"A stack is calibrated already, so {unused[0]} cannot apply. Give it to the adapter.")
    if "density" in unused:
        raise ValueError("A density applies to spectral lines only, and there are none. Leave it out.")
    if unused:
        warn(f"{unused[0]} does not apply to {' or '.join(each.name for each in found)}, and is ignored.")
