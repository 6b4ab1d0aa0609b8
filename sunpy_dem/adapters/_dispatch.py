"""Choosing the adapter for whatever `invert` is given."""

from collections.abc import Mapping
from typing import Any

from .._stack import IntensityStack
from ._aia import from_aia
from ._combine import combine
from ._eis import from_eis
from ._inputs import instrument_of, read_images
from ._xrt import from_xrt


def as_stack(
    data: Any, threads: int | None = None, options: Mapping[str, Mapping[str, Any]] | None = None
) -> IntensityStack:
    """One stack from stacks, Maps, cubes or files of any instruments. ``options`` has keywords by instrument."""
    items = read_images(data, threads)
    stacks = [item for item in items if isinstance(item, IntensityStack)]
    groups: dict[str, list[Any]] = {}
    for item in (item for item in items if not isinstance(item, IntensityStack)):
        instrument = instrument_of(item)
        # from_aia explains what is wrong with an image from any other instrument.
        groups.setdefault(instrument if instrument in ("EIS", "XRT") else "AIA", []).append(item)
    if "density" in (options or {}).get("EIS", {}) and "EIS" not in groups:
        raise ValueError("A density applies to spectral lines only, and there are none. Leave it out.")
    for instrument, adapter in (("AIA", from_aia), ("EIS", from_eis), ("XRT", from_xrt)):
        if instrument in groups:
            stacks.append(adapter(groups[instrument], threads=threads, **(options or {}).get(instrument, {})))
    return stacks[0] if len(stacks) == 1 else combine(stacks, threads=threads)
