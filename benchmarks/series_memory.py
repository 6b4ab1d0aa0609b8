"""Peak memory of ``sunpy-dem batch`` for 10 and for 100 frames of 1024 x 1024 pixels, each in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import astropy.units as u
from astropy.io import fits
from astropy.time import Time
from common import announce, arguments


def write_frames(synoptic: Path, folder: Path, count: int) -> None:
    for path in synoptic.glob("*.fits"):
        with fits.open(path, disable_image_compression=True) as hdus:
            hdus.verify("silentfix+ignore")
            dates = {key: Time(hdus[-1].header[key]) for key in ("DATE-OBS", "T_OBS")}
            for frame in range(count):
                hdus[-1].header.update({key: (date + 12 * frame * u.s).isot for key, date in dates.items()})
                hdus.writeto(folder / f"{frame:03d}_{path.name}", output_verify="ignore")


def main() -> None:
    synoptic = arguments(__doc__).parse_args().synoptic
    announce()
    with tempfile.TemporaryDirectory() as name:
        write_frames(synoptic, Path(name), 100)
        # The first run is only there to compile the kernels.
        for count, pattern in ((1, "000_*"), (10, "00?_*"), (100, "0??_*")):
            options = ["-o", f"{name}/out_{count}", "--no-cube", "--quiet", "--correction-table", "builtin"]
            start = time.perf_counter()
            process = subprocess.Popen([sys.executable, "-m", "sunpy_dem", "batch", f"{name}/{pattern}", *options])
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise SystemExit("The batch failed.")
            print(f"  {count:3} frames {time.perf_counter() - start:6.1f} s  {usage.ru_maxrss / 2**10:5.0f} MiB")


if __name__ == "__main__":
    main()
