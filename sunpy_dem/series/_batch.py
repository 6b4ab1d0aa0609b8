"""A series written to a folder, which can be resumed. A frame is only ever removed once its successor is there."""

import bisect
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from astropy.time import Time

from .._exceptions import warn
from ..io._atomic import PARTIAL_SUFFIX, require_writable
from ..io._files import saved_provenance
from ._frames import Outcome, Recipe, solve_frames
from ._grouping import Image
from ._manifest import MANIFEST, resumed, write_manifest

if TYPE_CHECKING:
    from ._frames import Scheduler

FRAMES = "dem_????????T??????_???.fits"
#: With ``overwrite``, new frames wait here until all are done.
STAGING = "unfinished"
#: Old frames whose successors failed are moved here.
KEPT = "replaced"
_SAME_TIME = 0.5  # Seconds.


def frame_path(folder: Path, seconds: float) -> Path:
    stamp = Time(seconds, format="unix").isot.replace("-", "").replace(":", "").replace(".", "_")
    return folder / f"dem_{stamp}.fits"


class _Saved(NamedTuple):
    """What a frame was made from."""

    #: When each channel was observed. That, and not a file's name, says which image it is.
    times: dict[str, float]
    #: Each channel's checksum. The first release kept only the files' sizes.
    checksums: dict[str, str]
    sizes: list[int]

    @classmethod
    def of(cls, path: Path) -> "_Saved | None":
        """`None` if the frame is missing or damaged."""
        try:
            meta = saved_provenance(path)
            series = meta["series"]
            times = series.get("observed") or {
                name: Time(each["date"]).unix for name, each in meta["calibration"].items()
            }
            return cls(times, series.get("checksums", {}), sorted(size for _, size in series["inputs"]))
        except (OSError, ValueError, KeyError):
            return None

    def has(self, channel: str, seconds: float) -> bool:
        return abs(self.times.get(channel, -1e99) - seconds) < _SAME_TIME

    def serves_for(self, group: list[Image]) -> bool:
        """Whether it has all these images, and perhaps more. Maps in memory are always solved again."""
        if not all(isinstance(image.source, Path) and self.has(image.key, image.seconds) for image in group):
            return False
        if self.checksums:
            return all(self.checksums[image.key] == image.checksum for image in group)
        return all(image.source.stat().st_size in self.sizes for image in group)


def run_batch(
    groups: list[list[Image]],
    recipe: Recipe,
    folder: Path,
    overwrite: bool,
    scheduler: "Scheduler",
    threads: int | None,
) -> Iterator[tuple[int, Path, Outcome]]:
    """Each frame's index, file and outcome."""
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    require_writable(folder / MANIFEST, overwrite=True)
    has_frames = any(folder.glob(FRAMES))
    if has_frames and not overwrite and not (folder / MANIFEST).exists():
        raise FileExistsError(f"{folder} has frames but no {MANIFEST}. Choose another folder, or overwrite it.")
    if has_frames and overwrite:
        yield from _replace(groups, recipe, folder, scheduler, threads)
        return
    if has_frames or ((folder / MANIFEST).exists() and not overwrite):
        recipe = resumed(recipe, folder)
    else:
        write_manifest(recipe, folder)
    yield from _fill(groups, recipe, folder, scheduler, threads)


def _fill(
    groups: list[list[Image]], recipe: Recipe, folder: Path, scheduler: "Scheduler", threads: int | None
) -> Iterator[tuple[int, Path, Outcome]]:
    _remove_leftovers(folder)
    paths = [frame_path(folder, group[0].seconds) for group in groups]
    others = _nearby_frames(folder, paths, groups, recipe.window)
    pending = []
    for index, (group, path) in enumerate(zip(groups, paths, strict=True)):
        candidates = {path: _Saved.of(path)} | others[index]
        if done := next((name for name, saved in candidates.items() if saved and saved.serves_for(group)), None):
            yield index, done, Outcome(solved=True)
        else:
            pending.append(index)
    for job, outcome in solve_frames([(groups[i], paths[i]) for i in pending], recipe, scheduler, threads):
        index = pending[job]
        if outcome.solved and others[index] and (new := _Saved.of(paths[index])):
            # A file that arrives late can change the time, and so the name, of a frame that was made without it.
            for old, saved in others[index].items():
                if saved and all(new.has(*each) for each in saved.times.items()):
                    old.unlink(missing_ok=True)
        yield index, paths[index], outcome
    _remove_leftovers(folder)


def _nearby_frames(
    folder: Path, paths: list[Path], groups: list[list[Image]], window: float
) -> list[dict[Path, _Saved | None]]:
    """For each set, the frames under other names that could hold some of its images. Names sort by time."""
    others = sorted(set(folder.glob(FRAMES)) - set(paths))
    found: list[dict[Path, _Saved | None]] = [{} for _ in groups]
    for nearby, group in zip(found, groups if others else [], strict=False):
        first, last = (frame_path(folder, group[0].seconds + offset) for offset in (-window, window))
        nearby |= {
            path: _Saved.of(path)
            for path in others[bisect.bisect_left(others, first) : bisect.bisect_right(others, last)]
        }
    return found


def _replace(
    groups: list[list[Image]], recipe: Recipe, folder: Path, scheduler: "Scheduler", threads: int | None
) -> Iterator[tuple[int, Path, Outcome]]:
    staging = folder / STAGING
    staging.mkdir(exist_ok=True)
    for unfinished in staging.glob(FRAMES):
        unfinished.unlink()
    write_manifest(recipe, staging)
    solved = 0
    for index, path, outcome in _fill(groups, recipe, staging, scheduler, threads):
        solved += outcome.solved
        yield index, folder / path.name, outcome
    if solved:
        new = {path.name for path in staging.glob(FRAMES)}
        old = [path for path in folder.glob(FRAMES) if path.name not in new]
        keep = solved < len(groups) or recipe.some_unreadable
        if old and keep:
            (folder / KEPT).mkdir(exist_ok=True)
            warn(f"Some of the new frames failed, so {len(old)} old ones are kept in {folder / KEPT}.")
        # Without a manifest, a folder that is caught half replaced is not resumed.
        (folder / MANIFEST).unlink(missing_ok=True)
        for name in new:
            (staging / name).replace(folder / name)
        for path in old:
            path.replace(folder / KEPT / path.name) if keep else path.unlink()
        (staging / MANIFEST).replace(folder / MANIFEST)
    (staging / MANIFEST).unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # It may hold files of the user's.
        staging.rmdir()


def _remove_leftovers(folder: Path) -> None:
    """A killed process cannot tidy up after itself."""
    for partial in folder.glob(f".{FRAMES}.*{PARTIAL_SUFFIX}"):
        partial.unlink(missing_ok=True)
