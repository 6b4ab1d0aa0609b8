"""Finding, reading and recognising what the user passed."""

import glob
import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import sunpy.map
from astropy.io import fits
from astropy.nddata import StdDevUncertainty
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning
from ndcube import NDCube

from ..core.engine._threads import for_each

FITS_SUFFIXES = (".fits", ".fit", ".fts", ".fz")
TABLE_SUFFIXES = (".csv", ".ecsv", ".tsv", ".txt", ".dat")

# Real AIA files keep BLANK on float data. It is honoured here, so astropy's complaint is only noise.
warnings.filterwarnings("ignore", "Invalid 'BLANK' keyword in header", AstropyUserWarning)


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def flatten(inputs: Any) -> list[Any]:
    """Every item in nested lists and sequences, with folders and patterns turned into their files."""
    if isinstance(inputs, str | PathLike):
        return list(_files(Path(inputs).expanduser()))
    if isinstance(inputs, sunpy.map.MapSequence):
        return list(inputs.maps)
    is_array = isinstance(inputs, np.ndarray) and inputs.dtype.kind not in "OU"
    if is_array or isinstance(inputs, Mapping | Table | NDCube | bytes) or hasattr(inputs, "columns"):
        return [inputs]
    if isinstance(inputs, Iterable) and not isinstance(inputs, sunpy.map.GenericMap):
        return [item for each in inputs for item in flatten(each)]
    return [inputs]


def _files(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if path.is_dir():
        wanted = (*FITS_SUFFIXES, ".h5", ".jp2")
        found = [each for each in path.iterdir() if suffix_of(each) in wanted and not each.name.startswith(".")]
        if not found:
            raise FileNotFoundError(f"The folder {path} holds no FITS or HDF5 files. Check the path.")
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207 - the pattern may be absolute.
    found = [each for each in found if each.is_file()]
    if not found:
        raise FileNotFoundError(f"No file matches {path}. Check the path.")
    return sorted(found)


def _image_hdu(hdus: fits.HDUList, path: Path) -> Any:
    if "DEMFORMT" in hdus[0].header:
        raise ValueError(f"{path} is a saved DEM, not an observation. Leave it out, or open it with sunpy_dem.load.")
    hdu = next((hdu for hdu in hdus if hdu.is_image and hdu.header.get("NAXIS") == 2), None)
    if hdu is None:
        raise ValueError(f"{path} holds no two-dimensional image. Leave it out.")
    hdu.verify("silentfix+ignore")
    return hdu


def read_map(path: Path, *, header_only: bool = False) -> Any:
    """A Map with the errors that eispac stores beside it, which `sunpy.map.Map` would drop."""
    if suffix_of(path) == ".jp2":
        raise ValueError(f"{path} is a JPEG 2000 browse image, not calibrated counts. Use the level 1 FITS file.")
    try:
        if suffix_of(path) == ".asdf":
            image = sunpy.map.Map(path)
        else:
            with fits.open(path, memmap=False, ignore_missing_simple=False) as hdus:
                hdu = _image_hdu(hdus, path)
                header = {key: value for key, value in hdu.header.items() if key}
                header |= {key: "\n".join(hdu.header[key]) for key in ("HISTORY", "COMMENT") if key in header}
                data = np.broadcast_to(np.float32(0), hdu.shape) if header_only else hdu.data
                image = sunpy.map.Map(data, header)
                tables = [each for each in hdus if isinstance(each, fits.BinTableHDU) and not each.is_image]
                if tables and "errors" in tables[0].columns.names:
                    image.uncertainty = StdDevUncertainty(np.array(tables[0].data["errors"]).reshape(data.shape))
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # Damaged files raise nearly anything, including cfitsio's own exceptions.
        if isinstance(error, ValueError) and str(error).startswith(str(path)):
            raise
        raise OSError(
            f"{path} could not be read as a FITS image ({error}). If it is damaged, download it again."
        ) from error
    image.meta["srcfile"] = path.name
    return image


def read_images(inputs: Any, threads: int | None = None) -> list[Any]:
    """`flatten`, with image files read. Other files stay paths."""
    items = flatten(inputs)
    if not items:
        raise ValueError("There is nothing to invert: the input is empty. Check the file pattern or the search.")

    def read(index: int) -> None:
        if isinstance(items[index], Path) and suffix_of(items[index]) not in (*TABLE_SUFFIXES, ".h5", ".hdf5"):
            items[index] = read_map(items[index])

    for_each(read, range(len(items)), threads)
    return items


def instrument_of(item: Any) -> str:
    """The adapter for an item: "AIA", "EIS" or "XRT". Otherwise whatever a Map says, which may be empty."""
    if not isinstance(item, sunpy.map.GenericMap):
        return "EIS"
    if "line_id" in item.meta:
        return "EIS"
    name = str(item.meta.get("instrume", "")).upper()
    return next((known for known in ("AIA", "EIS", "XRT", "HMI") if name.startswith(known)), name)


def describe(item: Any) -> str:
    """A name for messages."""
    if not isinstance(item, sunpy.map.GenericMap):
        return str(item) if isinstance(item, Path) else f"a {type(item).__name__}"
    meta = item.meta
    what = meta.get("line_id") or meta.get("wavelnth") or ""
    instrument = instrument_of(item)
    parts = [instrument if instrument in ("AIA", "EIS", "XRT") else meta.get("instrume", ""), what, "map"]
    if date := meta.get("date-obs") or meta.get("date_obs"):
        parts.append(f"of {str(date)[:19]}")
    if "srcfile" in meta:
        parts.append(f"({meta['srcfile']})")
    return "the " + " ".join(str(part) for part in parts if part)


def require_maps(items: list[Any], adapter: str) -> None:
    for item in items:
        if not isinstance(item, sunpy.map.GenericMap):
            raise TypeError(f"{adapter} takes Maps, a MapSequence or paths of FITS files, not {describe(item)}.")
