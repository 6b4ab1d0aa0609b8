"""Wall time of ``sunpy-dem demo``, with nothing compiled and then again."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from common import announce, seconds


def main() -> None:
    announce()
    with tempfile.TemporaryDirectory() as name:
        command = [sys.executable, "-m", "sunpy_dem", "demo", "-o", name]
        environment = os.environ | {"NUMBA_CACHE_DIR": name}
        run = partial(subprocess.run, command, env=environment, check=True, stdout=subprocess.DEVNULL)
        print(f"  first run {seconds(run):.1f} s, later runs", *(f"{seconds(run):.1f} s" for _ in range(3)))


if __name__ == "__main__":
    main()
