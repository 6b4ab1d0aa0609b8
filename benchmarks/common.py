"""Real pixels for the benchmarks, and timing."""

import argparse
import platform
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import sunpy.map

import sunpy_dem
from sunpy_dem.core.engine._threads import thread_count

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "data"


def arguments(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--synoptic",
        type=Path,
        default=REFERENCE / "aia" / "2014-01-01_synoptic",
        help="a folder with six 1024 x 1024 AIA synoptic images, such as those in the demregpy wheel",
    )
    return parser


def announce() -> None:
    warnings.simplefilter("ignore")
    cpuinfo = Path("/proc/cpuinfo")
    names = [line for line in cpuinfo.read_text().splitlines() if "model name" in line] if cpuinfo.exists() else []
    processor = names[0].partition(": ")[2] if names else platform.processor()
    print(f"{processor}, {thread_count(None)} cores, Python {platform.python_version()}")


def calibrated(maps: object) -> sunpy_dem.IntensityStack:
    return sunpy_dem.from_aia(maps, correction_table="builtin")


def full_disk_maps(folder: Path) -> list[sunpy.map.GenericMap]:
    """The synoptic images at 4096 x 4096, as whole counts with the noise that single pixels have."""
    from sunpy_dem.response._aia import count_variance

    rng, maps = np.random.default_rng(0), []
    for image in sunpy.map.Map(sorted(folder.glob("*.fits"))):
        data = image.data.astype(np.float32).repeat(4, axis=0).repeat(4, axis=1)
        # Without it, neighbours would be equal and take equal numbers of steps, which flatters the solver.
        noise = np.sqrt(count_variance(data, int(image.wavelength.value)) * (15 / 16))
        data += noise * rng.standard_normal(data.shape, dtype=np.float32)
        header = dict(image.meta) | {"naxis1": 4096, "naxis2": 4096, "pixlunit": "DN"}
        header |= {"cdelt1": 0.6, "cdelt2": 0.6, "crpix1": 2048.5, "crpix2": 2048.5}
        header.pop("blank", None)
        maps.append(sunpy.map.Map(data.round().astype(np.int16), header))
    return maps


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The least wall time of several runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
