"""The FITS form of a result, written a strip at a time."""

import math
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from .._types import Options, Record
from ..containers._grid import Grid, linear_axis
from ..containers._maps import map_cards
from ..containers._result import MAPS
from ..core import Flag
from ..response import TemperatureResponse
from ..response._units import EM_UNIT
from ._compact import COMPACT_ARRAYS
from ._contents import ARRAYS, FORMAT_VERSION, require_known_version
from ._json import from_json, to_json


def _ascii(text: object) -> str:
    """Headers hold printable ASCII only. The description keeps the text itself."""
    return str(text).encode("unicode_escape").decode()


def _primary(description: Options) -> fits.PrimaryHDU:
    provenance = description["provenance"]
    hdu = fits.PrimaryHDU()
    hdu.header["DEMFORMT"] = (FORMAT_VERSION, "sunpy_dem file format version")
    hdu.header["DATE"] = (datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "when this file was written, in UTC")
    hdu.header["LONGSTRN"] = ("OGIP 1.0", "long values go on in CONTINUE cards")
    hdu.header["CREATOR"] = f"sunpy_dem {provenance['version']}"
    hdu.header["METHOD"] = provenance["method"]
    hdu.header["CHANNELS"] = _ascii(", ".join(description["channels"]))
    hdu.header["COMMENT"] = "The DESCRIPTION extension has the settings and calibration, as JSON."
    return hdu


def _image_header(name: str, array: np.ndarray, grid: Grid, description: Options) -> fits.Header:
    """The header for the whole of an array, of which ``array`` is a strip."""
    planes = () if name in MAPS else array.shape[:1]
    shape = (*planes, *grid.shape) or (1,)
    header = fits.Header(
        {"XTENSION": "IMAGE", "BITPIX": (-8 if array.dtype.kind == "f" else 8) * array.itemsize, "NAXIS": len(shape)}
    )
    header.update({f"NAXIS{axis}": size for axis, size in enumerate(shape[::-1], 1)})
    header.update({"PCOUNT": 0, "GCOUNT": 1, "EXTNAME": name.upper()})
    if name in MAPS:
        header.update(map_cards(grid, *MAPS[name][:2]))
    elif name in COMPACT_ARRAYS:
        header.update(grid.cards | linear_axis(len(shape), "PLANE", 0, 1))
    elif name == "dem_outside":
        header.update(map_cards(grid, EM_UNIT, name.upper()) | linear_axis(len(shape), "NODE", 0, 1))
    elif name.startswith("dem"):
        header.update(map_cards(grid, EM_UNIT, name.upper()) | grid.logt_axis(np.array(description["logt"])))
        header["DEMPER"] = ("log10 T", "the DEM is per unit of this")
    else:
        header.update(grid.cards | linear_axis(len(shape), "CHANNEL", 0, 1))
    if name == "flags":
        header.update({f"FLAG{flag.value}": flag.name for flag in Flag})
    return header


def _tables(description: Options, response: TemperatureResponse) -> list[fits.BinTableHDU]:
    units = [_ascii(unit or "") for unit in description["response_units"]]
    columns = [
        fits.Column("LOGT", "D", unit="log(K)", array=response.logt),
        fits.Column(
            "RESPONSE", f"{len(units)}D", unit=units[0] if len(set(units)) == 1 else None, array=response.values.T
        ),
    ]
    cards = fits.Header({"LONGSTRN": "OGIP 1.0"})
    for number, (name, unit) in enumerate(zip(response.channels, units, strict=True), 1):
        cards.update({f"CHAN{number}": _ascii(name), f"RUNIT{number}": unit})
    text = to_json(description)
    return [
        fits.BinTableHDU.from_columns(columns, cards, name="RESPONSE"),
        fits.BinTableHDU.from_columns([fits.Column("JSON", f"{len(text)}A", array=[text])], name="DESCRIPTION"),
    ]


def _lay_out(file: BinaryIO, arrays: Mapping[str, np.ndarray], grid: Grid, description: Options) -> dict[str, int]:
    """Write every image's header, leave room for its data, and return where that starts."""
    file.write(_primary(description).header.tostring().encode())
    starts = {}
    for name, array in arrays.items():
        header = _image_header(name, array, grid, description)
        file.write(header.tostring().encode())
        starts[name] = file.tell()
        file.seek(header.data_size_padded, 1)
    file.truncate()
    return starts


def write_fits(
    path: Path,
    description: Options,
    response: TemperatureResponse,
    strips: Iterable[Mapping[str, np.ndarray]],
) -> None:
    """Write consecutive ``strips`` of the first pixel axis. Only one is in memory at a time."""
    grid = Grid(tuple(description["shape"]), description["wcs"])
    pixels, done = math.prod(grid.shape), 0
    starts: dict[str, int] = {}
    with path.open("wb") as file:
        for arrays in strips:
            starts = starts or _lay_out(file, arrays, grid, description)
            size = arrays["chi2"].size
            for name, array in arrays.items():
                stored = np.dtype(">i2") if name == "flags" else array.dtype.newbyteorder(">")
                for index, plane in enumerate([array] if name in MAPS else array):
                    file.seek(starts[name] + (index * pixels + done) * stored.itemsize)
                    file.write(np.ascontiguousarray(plane, stored).data)
            done += size
            del arrays, array, plane
    for table in _tables(description, response):
        fits.append(path, table.data, table.header, verify=False)


def read_fits(path: Path) -> tuple[Record, dict[str, np.ndarray]]:
    with fits.open(path, memmap=True) as hdus:
        if "DEMFORMT" not in hdus[0].header:
            raise ValueError(f"{path} is a FITS file, but not a saved sunpy_dem result. To invert it, use invert.")
        require_known_version(hdus[0].header["DEMFORMT"], path)
        try:
            # It is written last, so a file that has it is whole.
            description = from_json(hdus["DESCRIPTION"].data["JSON"][0])
            arrays = {name: hdus[name].data for name in ARRAYS if name in hdus}
            table = hdus["RESPONSE"].data
            arrays["response_logt"] = np.array(table["LOGT"])
            arrays["response"] = np.array(table["RESPONSE"]).reshape(len(table), -1).T
        except (KeyError, TypeError, ValueError) as error:
            raise OSError(str(error)) from error
    return description, arrays
