"""A series written to a folder, which can be resumed."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from astropy.table import Table
from astropy.time import Time

from .._grid import Grid
from .._version import __version__
from ..io._atomic import PARTIAL_SUFFIX, atomic, require_writable
from ..io._contents import to_json
from ..io._files import saved_provenance
from ._frames import Outcome, Recipe, fingerprint, solve_frames
from ._grouping import Image

MANIFEST = "sunpy_dem_batch.json"
MANIFEST_VERSION = 1
_FRAMES = "dem_????????T??????_???.fits"


def _frame_path(folder: Path, group: list[Image]) -> Path:
    stamp = Time(group[0].seconds, format="unix").isot.replace("-", "").replace(":", "").replace(".", "_")
    return folder / f"dem_{stamp}.fits"


def _digest(*arrays: Any) -> str:
    return hashlib.sha256(to_json([array.tolist() for array in arrays]).encode()).hexdigest()[:16]


def _settings(recipe: Recipe) -> dict[str, Any]:
    """All that must be the same for old and new frames to be one series."""
    options = dict(vars(recipe.calibration))
    table, response = options["correction_table"], options["response"]
    if isinstance(table, Table):
        options["correction_table"] = _digest(*(table[name].value for name in ("EFF_AREA", "EFFA_P1", "VER_NUM")))
    options["response"] = _digest(response.logt, response.values)
    return json.loads(to_json(options | recipe.inversion | {"track": recipe.track, "version": __version__}))


def _resumed(recipe: Recipe, manifest: Path, any_seed: bool) -> Recipe:
    """The recipe on the grid that the folder was begun with, if nothing else differs."""
    try:
        stored = json.loads(manifest.read_text())
        version, before, grid = (
            stored["format_version"],
            stored["settings"],
            Grid(tuple(stored["shape"]), stored["wcs"]),
        )
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{manifest} is damaged. Start afresh with overwrite=True (--overwrite).") from error
    if version > MANIFEST_VERSION:
        raise ValueError(f"{manifest} has the newer format version {version}. Upgrade sunpy_dem.")
    if any_seed and recipe.inversion["samples"] and before["seed"] is not None:
        recipe = dataclasses.replace(recipe, inversion=recipe.inversion | {"seed": before["seed"]})
    if changed := [key for key, value in _settings(recipe).items() if before.get(key) != value]:
        raise ValueError(
            f"{manifest.parent} was begun with other settings: {', '.join(changed)}. Use the ones in {MANIFEST}, "
            "choose another folder, or start afresh with overwrite=True (--overwrite)."
        )
    return dataclasses.replace(recipe, grid=grid)


def _saved_inputs(path: Path) -> list[list[Any]]:
    """The `fingerprint` in a frame, or nothing if the frame is missing or damaged."""
    try:
        return saved_provenance(path)["series"]["inputs"]
    except (OSError, ValueError, KeyError):
        return []


def run_batch(
    groups: list[list[Image]],
    recipe: Recipe,
    folder: Path,
    overwrite: bool,
    any_seed: bool,
    scheduler: Any,
    threads: int | None,
) -> Iterator[tuple[int, Path, Outcome]]:
    """Each frame's index, file and outcome."""
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    manifest = folder / MANIFEST
    require_writable(manifest, overwrite=True)
    if manifest.exists() and not overwrite:
        recipe = _resumed(recipe, manifest, any_seed)
    else:
        for old in folder.glob(_FRAMES):
            if not overwrite:
                raise FileExistsError(f"{folder} has frames but no {MANIFEST}. Choose another folder, or overwrite it.")
            old.unlink()
        record = {"format_version": MANIFEST_VERSION, "settings": _settings(recipe)}
        with atomic(manifest, overwrite=True) as partial:
            partial.write_text(json.dumps(record | {"shape": recipe.grid.shape, "wcs": recipe.grid.cards}, indent=1))
    _remove_leftovers(folder)

    paths = [_frame_path(folder, group) for group in groups]
    pending = []
    for index, (group, path) in enumerate(zip(groups, paths, strict=True)):
        # Maps in memory have no fingerprint, so they are always solved again.
        if (inputs := fingerprint(group)) and inputs == _saved_inputs(path):
            yield index, path, Outcome(solved=True)
        else:
            pending.append(index)
    for job, outcome in solve_frames([(groups[i], paths[i]) for i in pending], recipe, scheduler, threads):
        yield pending[job], paths[pending[job]], outcome
    _remove_leftovers(folder)
    if pending:
        _remove_superseded(folder, groups, paths)


def _remove_leftovers(folder: Path) -> None:
    """A killed process cannot tidy up after itself."""
    for partial in folder.glob(f".{_FRAMES}.*{PARTIAL_SUFFIX}"):
        partial.unlink(missing_ok=True)


def _remove_superseded(folder: Path, groups: list[list[Image]], paths: list[Path]) -> None:
    """A file that arrives late can change the time, and so the name, of a frame that was made without it."""
    used = {
        tuple(each) for group, path in zip(groups, paths, strict=True) if path.exists() for each in fingerprint(group)
    }
    for old in set(folder.glob(_FRAMES)) - set(paths):
        if (inputs := _saved_inputs(old)) and all(tuple(each) in used for each in inputs):
            old.unlink()
