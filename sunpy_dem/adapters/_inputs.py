"""Finding, reading and recognising what the user passed."""

import glob
import math
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import sunpy.map
from astropy.io import fits
from astropy.nddata import StdDevUncertainty
from astropy.table import Table
from ndcube import NDCube
from sunpy.map import GenericMap

from .._exceptions import warn
from .._types import Inputs
from ..core.engine._threads import for_each
from ..response._labels import parse_line

FITS_SUFFIXES = (".fits", ".fit", ".fts", ".fz")
TABLE_SUFFIXES = (".csv", ".ecsv", ".tsv", ".txt", ".dat")

_MOST_COMPRESSION = 2000  # No real image shrinks by more.


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def flatten(inputs: Inputs) -> list:
    """Every item in nested lists and sequences, with folders and patterns turned into their files."""
    if isinstance(inputs, str | PathLike):
        return list(_files(Path(inputs).expanduser()))
    if isinstance(inputs, sunpy.map.MapSequence):
        return list(inputs.maps)
    if (
        isinstance(inputs, Mapping)
        and inputs
        and not any(parse_line(key) or isinstance(each, NDCube) for key, each in inputs.items())
    ):
        return [_checked_against_key(item, key) for key, each in inputs.items() for item in flatten(each)]
    is_array = isinstance(inputs, np.ndarray) and inputs.dtype.kind not in "OU"
    if is_array or isinstance(inputs, Mapping | Table | NDCube | bytes) or hasattr(inputs, "columns"):
        return [inputs]
    if isinstance(inputs, Iterable) and not isinstance(inputs, GenericMap):
        return [item for each in inputs for item in flatten(each)]
    return [inputs]


def _checked_against_key(item: object, key: object) -> object:
    """A dict's keys are only a convenience, but one that contradicts a header shows a mistake."""
    number = re.fullmatch(r"\D*(\d+)(\.0*)?\D*", str(key))
    if (
        isinstance(item, GenericMap)
        and number
        and int(number[1]) > 50
        and (own := wavelength_of(item)) not in (None, int(number[1]))
    ):
        raise ValueError(f"The entry {key!r} holds {describe(item)}, whose wavelength is {own}. Correct the dict.")
    return item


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


def _image_hdu(hdus: fits.HDUList, path: Path) -> fits.ImageHDU:
    if "DEMFORMT" in hdus[0].header:
        raise ValueError(f"{path} is a saved DEM, not an observation. Leave it out, or open it with sunpy_dem.load.")
    hdu = next((hdu for hdu in hdus if hdu.is_image and hdu.header.get("NAXIS") == 2), None)
    if hdu is None:
        raise ValueError(f"{path} holds no two-dimensional image. Leave it out.")
    hdu.verify("silentfix+ignore")
    packed = isinstance(hdu, fits.CompImageHDU) or path.suffix.lower() == ".gz"
    claimed = math.prod(hdu.shape) * abs(hdu.header["BITPIX"]) // 8
    if claimed > max(path.stat().st_size * (_MOST_COMPRESSION if packed else 1), 2**27):
        raise OSError(f"its header claims {' x '.join(map(str, hdu.shape))} pixels, which the file cannot hold")
    return hdu


def read_map(path: Path, *, header_only: bool = False) -> GenericMap:
    """A Map with the errors that eispac stores beside it, which `sunpy.map.Map` would drop."""
    if suffix_of(path) == ".jp2":
        raise ValueError(f"{path} is a JPEG 2000 browse image, not calibrated counts. Use the level 1 FITS file.")
    try:
        if suffix_of(path) == ".asdf":
            image = sunpy.map.Map(path)
        else:
            # Real AIA files keep BLANK on float data, which astropy complains of. The adapters honour it.
            with fits.open(path, memmap=False, ignore_missing_simple=False, ignore_blank=True) as hdus:
                hdu = _image_hdu(hdus, path)
                header = {key: value for key, value in hdu.header.items() if key}
                header |= {key: "\n".join(hdu.header[key]) for key in ("HISTORY", "COMMENT") if key in header}
                if header.get("BITPIX", 0) > 0 and isinstance(header.get("BLANK"), int):
                    header["BLANK"] = header["BLANK"] * header.get("BSCALE", 1) + header.get("BZERO", 0)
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


def read_images(inputs: Inputs, threads: int | None = None) -> list:
    """`flatten`, with image files read. Other files stay paths."""
    items = flatten(inputs)
    if not items:
        raise ValueError("There is nothing to invert: the input is empty. Check the file pattern or the search.")

    def read(index: int) -> None:
        if isinstance(items[index], Path) and suffix_of(items[index]) not in (
            *TABLE_SUFFIXES,
            ".h5",
            ".hdf5",
            ".nc",
            ".nc4",
        ):
            items[index] = read_map(items[index])

    for_each(read, range(len(items)), threads)
    return items


def header_instrument(item: object) -> str:
    """INSTRUME in capitals, or nothing."""
    return str(item.meta.get("instrume", "")).upper() if isinstance(item, GenericMap) else ""


def wavelength_of(image: GenericMap) -> int | None:
    """In angstrom."""
    if not image.meta.get("wavelnth"):
        return None
    wavelength = image.wavelength
    return round(wavelength.to_value("AA") if wavelength.unit.physical_type == "length" else wavelength.value)


def date_of(image: GenericMap) -> str:
    if not (date := image.meta.get("date-obs") or image.meta.get("date_obs") or image.meta.get("date-beg")):
        raise ValueError(f"There is no date in the header of {describe(image)}. Set meta['date-obs'].")
    return date


def describe(item: object) -> str:
    """A name for messages."""
    if not isinstance(item, GenericMap):
        return str(item) if isinstance(item, Path) else f"a {type(item).__name__}"
    meta = item.meta
    instrument = re.sub(r"_(\d|FRONT\d|SIDE\d)$", "", str(meta.get("instrume", "")))  # Less the camera's number.
    parts = [instrument, meta.get("line_id") or meta.get("wavelnth") or "", "map"]
    if date := meta.get("date-obs") or meta.get("date_obs"):
        parts.append(f"of {str(date)[:19]}")
    if "srcfile" in meta:
        parts.append(f"({meta['srcfile']})")
    return "the " + " ".join(str(part) for part in parts if part)


def require_maps(items: list, adapter: str) -> None:
    for item in items:
        if not isinstance(item, GenericMap):
            raise TypeError(f"{adapter} takes Maps, a MapSequence or paths of FITS files, not {describe(item)}.")


def values_of(image: GenericMap | NDCube) -> tuple[np.ndarray, np.ndarray | None]:
    """The data of a Map or cube with NaN for its mask, and its standard deviation in the same unit."""
    data = np.array(np.ma.filled(np.ma.asarray(image.data, dtype=float), np.nan))
    if image.mask is not None:
        data[np.broadcast_to(image.mask, data.shape).astype(bool)] = np.nan
    if (uncertainty := image.uncertainty) is None:
        return data, None
    if uncertainty.uncertainty_type in ("var", "ivar"):
        uncertainty = uncertainty.represent_as(StdDevUncertainty)
    elif uncertainty.uncertainty_type != "std":
        warn("The uncertainties are of no stated kind, and are taken to be standard deviations.")
    factor = uncertainty.unit.to(image.unit) if uncertainty.unit and image.unit else 1.0
    return data, factor * np.broadcast_to(np.asarray(uncertainty.array, float), data.shape)
