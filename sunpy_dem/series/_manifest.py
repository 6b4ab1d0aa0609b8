"""The record of a batch's settings, by which its frames are known to be one series."""

import dataclasses
import hashlib
from pathlib import Path

import numpy as np
from astropy.table import Table

from .._exceptions import warn
from .._types import Record
from .._version import __version__
from ..containers._grid import Grid
from ..io._atomic import atomic
from ..io._json import from_json, to_json
from ..response import TemperatureResponse
from ._frames import Recipe

MANIFEST = "sunpy_dem_batch.json"
MANIFEST_VERSION = 2
#: What version 1 did not record, because it had no choice.
_VERSION_1 = {"instrument": "AIA", "lower_limits": True}


def _digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(to_json([array.tolist() for array in arrays]).encode()).hexdigest()[:16]


def _comparable(value: object) -> object:
    if isinstance(value, Table):
        return _digest(*(value[name].value for name in ("EFF_AREA", "EFFA_P1", "VER_NUM")))
    return _digest(value.logt, value.values) if isinstance(value, TemperatureResponse) else value


def _settings(recipe: Recipe) -> Record:
    """All that must be the same for old and new frames to be one series."""
    options = {name: _comparable(value) for name, value in vars(recipe.calibration).items()}
    own = {"instrument": recipe.instrument.name, "track": recipe.track, **recipe.averaging._asdict()}
    return from_json(to_json(options | recipe.inversion | own))


def write_manifest(recipe: Recipe, folder: Path) -> None:
    record = {
        "format_version": MANIFEST_VERSION,
        "settings": _settings(recipe) | {"version": __version__},
        "shape": recipe.grid.shape,
        "wcs": recipe.grid.cards,
        "kept": recipe.instrument.to_keep(recipe.calibration),
    }
    with atomic(folder / MANIFEST, overwrite=True) as partial:
        partial.write_text(to_json(record, indent=1))


def read_manifest(folder: Path) -> Record | None:
    """In the form of the newest version. `None` if the folder has none."""
    if not (path := folder / MANIFEST).is_file():
        return None
    try:
        stored = from_json(path.read_text())
        if stored["format_version"] > MANIFEST_VERSION:
            raise OSError(f"{path} has the newer format version {stored['format_version']}. Upgrade sunpy_dem.")
        stored["grid"] = Grid(tuple(stored["shape"]), stored["wcs"])
        if stored["format_version"] == 1:
            stored["settings"] = _VERSION_1 | stored["settings"]
            stored["kept"] = (
                {"correction_table": "builtin"} if stored["settings"]["correction_table"] == "builtin" else {}
            )
    except OSError as error:
        raise ValueError(str(error)) from error
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged. Start afresh with overwrite=True (--overwrite).") from error
    return stored


def resumed(recipe: Recipe, folder: Path) -> Recipe:
    """The recipe on the grid that the folder was begun with, if nothing else differs."""
    stored = read_manifest(folder)
    assert stored is not None
    before = stored["settings"]
    if recipe.any_seed and recipe.inversion["samples"] and before["seed"] is not None:
        recipe = dataclasses.replace(recipe, inversion=recipe.inversion | {"seed": before["seed"]})
    now = _settings(recipe)
    # An option that a release did not have was off.
    changed = [key for key, value in now.items() if before.get(key) != value and (key in before or value)]
    if (
        stored["format_version"] == 1
        and recipe.downloaded
        and now["correction_table"] == "builtin"
        and "correction_table" in changed
    ):
        changed.remove("correction_table")  # It kept no copy of its table, and the fallback has given its warning.
    if changed:
        raise ValueError(
            f"{folder} was begun with other settings: {', '.join(changed)}. Use the ones in {MANIFEST}, "
            "choose another folder, or start afresh with overwrite=True (--overwrite)."
        )
    if stored["format_version"] == 1 and now["method"] == "smooth" and now["response_error"] is None:
        warn(
            f"The frames in {folder} are from a release in which 'smooth' left out the response's error, and could "
            "show false hot plasma. New frames allow for it. To do them all again, pass overwrite=True (--overwrite)."
        )
    return dataclasses.replace(recipe, grid=stored["grid"])
