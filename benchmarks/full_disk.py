"""Time and memory for six 4096 x 4096 images, and how time grows with pixels and threads."""

import gc
import itertools
import tempfile
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

import astropy.units as u
import psutil
import sunpy.map
from astropy.io import fits
from common import announce, arguments, calibrated, full_disk_maps, seconds

import sunpy_dem

# Scale, roll and shift of the size that level 1 channels differ by.
POINTING = [(0.6001, -0.14, 24, -39), (0.6007, -0.14, -8, -5), (0.5995, 0.02, 7, -3), (0.6007, 0.06, -8, -6)]
POINTING += [(0.6008, 0.06, -11, -8), (0.6007, -0.14, -7, -1)]
METHODS = ("exact", "posterior", "smooth", "fir")


def report(name: str, work: Callable[[], object]) -> None:
    """Wall time, and the peak of resident memory above its level at the start."""
    gc.collect()
    process, done = psutil.Process(), threading.Event()
    before = peak = process.memory_info().rss

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.02):
            peak = max(peak, process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    elapsed = seconds(work)
    done.set()
    watcher.join()
    print(f"  {name:52} {elapsed:5.1f} s  {(peak - before) / 2**30:5.2f} GiB")


def to_maps(data: object, **options: object) -> tuple:
    result = sunpy_dem.invert(calibrated(data), **options)
    return result.emwmt, result.total_em, result.chi2, result.flags, result.emwmt_error, result.total_em_error


def write_level_1(maps: list[sunpy.map.GenericMap], folder: Path) -> None:
    """Each channel really is moved, so that alignment restores the same Sun."""
    from scipy.ndimage import affine_transform

    from sunpy_dem.containers._grid import Grid

    for image, (scale, roll, x, y) in zip(maps, POINTING, strict=True):
        header = dict(image.meta) | {"cdelt1": scale, "cdelt2": scale, "crota2": roll, "lvl_num": 1.0}
        header |= {"crpix1": 2048.5 + x, "crpix2": 2048.5 + y}
        moved = Grid.from_map(sunpy.map.Map(image.data, header))
        matrix = moved.matrix / 0.6
        origin = image.wcs.world_to_pixel_values(*moved.wcs.pixel_to_world_values(0, 0))
        data = affine_transform(image.data, matrix[::-1, ::-1], origin[::-1], order=0)
        sunpy.map.Map(data, header).save(folder / f"{image.wavelength.value:.0f}.fits", hdu_type=fits.CompImageHDU)


def main() -> None:
    maps = full_disk_maps(arguments(__doc__).parse_args().synoptic)
    announce()
    with tempfile.TemporaryDirectory() as name:
        folder, out = Path(name) / "level_1", Path(name) / "dem.fits"
        folder.mkdir()
        write_level_1(maps, folder)
        to_maps([image.submap([2000, 2000] * u.pix, top_right=[2050, 2050] * u.pix) for image in sunpy.map.Map(folder)])
        small = [image.submap([2000, 2000] * u.pix, top_right=[2050, 2050] * u.pix) for image in maps]
        for method in METHODS:
            to_maps(small, method=method)
        for _ in range(2):
            report("Aligned Maps to Maps, cube=False", partial(to_maps, maps, cube=False))
            report(
                "Misaligned Rice files to maps on disk", partial(to_maps, folder, cube=False, out=out, overwrite=True)
            )
            report("The same, to a compact cube", partial(to_maps, folder, out=out, overwrite=True, compact=True))
            report(
                "Aligned Maps to Maps with errors, by posterior", partial(to_maps, maps, method="posterior", cube=False)
            )
        compact = out.stat().st_size
        out.unlink()
        report("Aligned Maps, streaming the full cube to disk", partial(to_maps, maps, out=out))
        print(f"  The compact file has {compact / 1e9:.2f} GB, and the full one {out.stat().st_size / 1e9:.2f} GB")

    print("Maps to Maps with cube=False. Rows are taken evenly from the whole disk.")
    for method, every in itertools.product(METHODS, (16, 4, 1)):
        part = [sunpy.map.Map(image.data[::every].copy(), image.meta) for image in maps]
        report(f"{method}, {16 // every} million pixels", partial(to_maps, part, method=method, cube=False))
    stack = calibrated([sunpy.map.Map(image.data[::4].copy(), image.meta) for image in maps])
    times = [[seconds(partial(sunpy_dem.invert, stack, cube=False, threads=n)) for n in (1, 2)] for _ in range(7)]
    one, two = map(min, zip(*times, strict=True))
    print(f"Two threads are {one / two:.2f} times as fast as one")


if __name__ == "__main__":
    main()
