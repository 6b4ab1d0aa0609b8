"""Reading a file out of a wheel, for the scripts that build the packaged data."""

import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

DATA = Path(__file__).parents[1] / "sunpy_dem" / "data"


@contextmanager
def unpacked(requirement: str) -> Iterator[Path]:
    """Download a wheel with pip, and unpack it into a temporary folder. Nothing is installed or run."""
    with tempfile.TemporaryDirectory() as name:
        options = ["--quiet", "--no-deps", "--only-binary=:all:", "--python-version=3.13", f"--dest={name}"]
        subprocess.run([sys.executable, "-m", "pip", "download", *options, requirement], check=True)
        with zipfile.ZipFile(next(Path(name).glob("*.whl"))) as wheel:
            wheel.extractall(name)
        yield Path(name)
