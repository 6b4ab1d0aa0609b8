"""Metadata as strict JSON."""

import json
import math
from collections.abc import Mapping

import numpy as np

from .._types import Record

_NOT_FINITE = "$float"  # JSON has no NaN or infinity, so they are written as {"$float": "nan"}.


def _plain(item: object) -> object:
    if isinstance(item, np.generic) or type(item) is np.ndarray:
        item = item.tolist()
    if isinstance(item, Mapping):
        return {str(key.item() if isinstance(key, np.generic) else key): _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(each) for each in item]
    if isinstance(item, float) and not math.isfinite(item):
        return {_NOT_FINITE: str(item)}
    return item if item is None or isinstance(item, str | int | float) else str(item)


def to_json(value: object, indent: int | None = None) -> str:
    """ASCII JSON. What JSON cannot hold, which only a user's own metadata can have, is kept as text."""
    return json.dumps(_plain(value), allow_nan=False, indent=indent)


def from_json(text: str) -> Record:
    return json.loads(text, object_hook=lambda item: float(item[_NOT_FINITE]) if set(item) == {_NOT_FINITE} else item)
