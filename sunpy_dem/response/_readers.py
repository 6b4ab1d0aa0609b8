"""Reading responses from ECSV, CSV, FITS and IDL save files."""

import re
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy.io import readsav

from .._netcdf import is_netcdf, read_by_line
from .._text_table import Column, read_columns, table_columns
from .._types import Record

_TEMPERATURE = re.compile(
    r"(log|lg|log10|alog10)?(electron)?(t|te|temp|temps|temperature|temperatures)(in)?(k|mk|kelvin)?"
)
_DENSITY = re.compile(r"(log|lg|log10)?(n|ne|dens|density)(cm3)?")
_MISPRINTS = {"ca_17_192.38": "Ca XVII 192.858", "ca_15_201.07": "Ca XV 200.972", "fe_22_253.10": "Fe XXII 253.170"}
_SAME_DENSITY = 0.005  # In log10.


class _Table(NamedTuple):
    """What a file holds. ``values`` is (channel, density, temperature)."""

    logt: np.ndarray
    values: np.ndarray
    channels: list[str]
    units: list[u.UnitBase | str | None]
    log_densities: np.ndarray | None = None
    meta: Record | None = None
    uncertainty: list[float] | None = None

    def arguments(self, values: np.ndarray, logn: float | None) -> Record:
        """Those of `TemperatureResponse`, for the ``values`` at one density."""
        order = np.argsort(self.logt)
        meta = (self.meta or {}) | ({} if logn is None else {"log_density": logn})
        arrays = {"logt": self.logt[order], "values": values[:, order]}
        return arrays | {"channels": self.channels, "units": self.units, "meta": meta, "uncertainty": self.uncertainty}


def log_density(density: u.Quantity | None) -> float:
    """log10 of an electron density in cm-3."""
    if not isinstance(density, u.Quantity) or not density.unit.is_equivalent(u.cm**-3) or not density.isscalar:
        raise TypeError(f"density must be one Quantity, such as 1e9 * u.cm**-3, not {density!r}.")
    if not 0 < density.value < np.inf:
        raise ValueError(f"density must be positive, not {density}.")
    return float(np.log10(density.to_value(u.cm**-3)))


def require_density(density: u.Quantity | None, available: float | None, source: str) -> None:
    """Refuse a density other than the one that a response was computed for."""
    wanted = log_density(density)
    if available is None or abs(wanted - available) > _SAME_DENSITY:
        has = "is not for a stated density" if available is None else f"is for log n = {available:g} only"
        raise ValueError(
            f"log n = {wanted:.3g} was asked for, but {source} {has}. Leave out density=, pass a G(T, n) table "
            "as the response, or compute one with sunpy_dem.response.fiasco_response."
        )


def read_response(path: Path, density: u.Quantity | None) -> Record:
    """The arguments of `TemperatureResponse` for a file or a folder."""
    table = read_table(path)
    return table.arguments(*_at_density(table, density, path))


def read_table(path: Path) -> _Table:
    """A file's kind is told from its first bytes. A folder has a file for each density."""
    if path.is_dir():
        return _read_folder(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no response file {path}. Check the path.")
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"SIMPLE" or start[:2] == b"\x1f\x8b":
        table = _read_fits(path)
    elif start[:3] == b"SR\0":
        table = _read_idl(path)
    elif is_netcdf(path):
        table = _read_netcdf(path)
    else:
        columns, meta = read_columns(path)
        own = meta.get("sunpy_dem", {})  # From TemperatureResponse.write.
        table = _from_columns(columns, own.get("meta", meta).get("log_density"), path)
        table = table._replace(meta=own.get("meta"), uncertainty=own.get("uncertainty"))
    for name, rows in zip(table.channels, table.values, strict=True):
        if not np.isfinite(rows).all():
            raise ValueError(f"The response of {name} in {path} has blank cells. Fill them in, with 0 if need be.")
    return table._replace(meta={"source": path.name} | (table.meta or {}))


def _read_folder(path: Path) -> _Table:
    files = sorted(each for each in path.iterdir() if each.suffix in (".sav", ".ecsv", ".fits") and each.name[0] != ".")
    tables = {
        float(table.log_densities[0]): table for table in map(read_table, files) if table.log_densities is not None
    }
    if not files or len(tables) != len(files) or any(table.values.shape[1] > 1 for table in tables.values()):
        raise ValueError(
            f"The folder {path} must hold one response file for each density, and no others. Or name a file."
        )
    first = next(iter(tables.values()))
    if any(table.channels != first.channels or not np.array_equal(table.logt, first.logt) for table in tables.values()):
        raise ValueError(f"The files in {path} differ in their lines or temperatures. Keep those that are alike.")
    values = np.concatenate([table.values for table in tables.values()], axis=1)
    return first._replace(
        values=values, log_densities=np.array(list(tables)), meta=(first.meta or {}) | {"source": path.name}
    )


def _read_netcdf(path: Path) -> _Table:
    names, temperatures, values = read_by_line(path)
    if temperatures.dtype.kind != "f":
        raise ValueError(
            f"{path} holds intensities, and no response. Give it to from_eis first, and G(T) as response=."
        )
    return _Table(_as_logt(temperatures, "", None, path), values[:, None], names, [None] * len(names))


def _at_density(table: _Table, density: u.Quantity | None, path: Path) -> tuple[np.ndarray, float | None]:
    grid = table.log_densities
    if grid is None or len(grid) == 1:
        only = None if grid is None else float(grid[0])
        if density is not None:
            require_density(density, only, path.name)
        return table.values[:, 0], only
    covered = f"{path.name} covers log n = {grid.min():g} to {grid.max():g}"
    if density is None:
        raise ValueError(f"{covered}. Choose one, such as density=1e9 * u.cm**-3, or give from_eis 'auto'.")
    wanted = log_density(density)
    if not grid.min() - _SAME_DENSITY <= wanted <= grid.max() + _SAME_DENSITY:
        raise ValueError(f"log n = {wanted:.3g} was asked for, but {covered}. Choose a density in that range.")
    order = np.argsort(grid)
    weights = np.array([np.interp(wanted, grid[order], row) for row in np.eye(len(grid))])
    return np.einsum("n,cnt->ct", weights, table.values[:, order]), wanted


def _as_logt(values: np.ndarray, name: str, unit: str | None, path: Path) -> np.ndarray:
    """Temperatures as log10 K, from log T, K or MK."""
    name, unit = name.lower(), (unit or "").strip()
    if not (values > 0).all():
        raise ValueError(f"The temperatures in {path} must all be positive numbers. Remove blank or zero rows.")
    if unit.upper() == "MK" or name.endswith("mk"):
        return np.log10(values) + 6
    if unit in ("keV", "eV"):
        return np.log10((values * u.Unit(unit)).to_value(u.K, u.temperature_energy()))
    if values.min() >= 1e3:
        return np.log10(values).round(6)
    if name.startswith(("log", "lg")) or re.search("log|dex", unit) or (values.min() >= 3.5 and values.max() <= 9.5):
        return values.round(6)
    raise ValueError(
        f"The temperatures in {path} run from {values.min():g} to {values.max():g}, which is neither log T nor K. "
        "If they are in MK, name the column 'T [MK]'."
    )


def _as_logn(values: np.ndarray) -> np.ndarray:
    return np.log10(values) if values.min() > 100 else values


def _transposed(columns: list[Column]) -> list[Column]:
    """A table with a row for each channel and temperatures for its headings. Any other is returned as it is."""
    labels, data = columns[0], [column for column in columns[1:] if re.fullmatch(r"[\d.,]+([eE]\+?\d+)?", column.name)]
    if not labels.is_remark or len(data) < 3:
        return columns
    logt = Column("T", [column.name.replace(",", ".") for column in data], None, ["The header"] * len(data))
    values = np.transpose([column.numbers() for column in data])
    return [logt, *(Column(str(name), row, None, []) for name, row in zip(labels.cells, values, strict=True))]


def _from_columns(columns: list[Column], logn: float | None, path: Path) -> _Table:
    """One row for each temperature, or for each pair of density and temperature."""
    if not any(_TEMPERATURE.fullmatch(column.key) for column in columns) or (columns[0].is_remark and len(columns) > 3):
        columns = _transposed(columns)
    columns = [column for column in columns if not column.is_remark]
    temperatures = [column for column in columns if _TEMPERATURE.fullmatch(column.key)]
    densities = [column for column in columns if _DENSITY.fullmatch(column.key)]
    channels = [column for column in columns if not any(column is axis for axis in temperatures + densities)]
    if not temperatures or not channels:
        raise ValueError(
            f"{path} has the columns {[column.name for column in columns]}. A response needs one named logt or "
            "temperature, and one for each channel."
        )
    logt = _as_logt(temperatures[0].numbers(), temperatures[0].name, temperatures[0].unit, path)
    row_logn = _as_logn(densities[0].numbers()) if densities else np.full(len(logt), logn or 0.0)
    (logt_grid, at_t), (logn_grid, at_n) = (np.unique(axis, return_inverse=True) for axis in (logt, row_logn))
    if not len(set(zip(at_t, at_n, strict=True))) == len(logt) == len(logt_grid) * len(logn_grid):
        raise ValueError(f"{path} repeats or lacks some temperatures. Give each once, for every density.")
    values = np.empty((len(channels), len(logn_grid), len(logt_grid)))
    values[:, at_n, at_t] = [column.numbers() for column in channels]
    names, units = [column.name for column in channels], [column.parsed_unit() for column in channels]
    return _Table(logt_grid, values, names, units, logn_grid if densities or logn else None)


def _read_fits(path: Path) -> _Table:
    try:
        with fits.open(path, memmap=False) as hdus:
            tables = {hdu.name: Table.read(hdu) for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)}
            values, unit = hdus[0].data, hdus[0].header.get("BUNIT")
            meta = {"abundance": hdus[0].header["ABUND"]} if "ABUND" in hdus[0].header else {}
    except (OSError, TypeError, ValueError) as error:
        raise OSError(f"{path} is damaged ({error}). Fetch or write it again.") from error
    if values is not None and {"LINES", "LOGT"} <= set(tables):
        names = [str(name) for name in tables["LINES"].columns[0]]
        logt = _as_logt(np.array(tables["LOGT"].columns[0], float), "logt", None, path)
        logn = _as_logn(np.array(tables["LOGN"].columns[0], float)) if "LOGN" in tables else None
        return _Table(logt, _arranged(values, len(names), logn, logt, path), names, [unit] * len(names), logn, meta)
    if not tables:
        raise ValueError(f"{path} holds no response. It needs a table, or an array with LINES and LOGT extensions.")
    table = tables["RESPONSE"] if "RESPONSE" in tables else next(iter(tables.values()))
    return _from_columns(table_columns(table, str(path)), table.meta.get("LOGN"), path)


def _read_idl(path: Path) -> _Table:
    try:
        found = {name.lower(): value for name, value in readsav(str(path)).items()}
    except Exception as error:  # scipy raises bare Exceptions.
        raise OSError(f"{path} is a damaged IDL save file ({error}). Save it again.") from error
    for value in list(found.values()):
        if getattr(getattr(value, "dtype", None), "names", None):  # A structure, as aia_get_response returns.
            found |= {name.lower(): value[name][0] for name in value.dtype.names}

    def first(*names: str) -> "np.ndarray | bytes | None":
        return next((found[name] for name in names if name in found), None)

    channels = first("channels", "lines", "line_ids", "names", "filters", "linenames")
    logt = first("logt", "logte", "temperature", "temp", "t", "logt_interpolated")
    values = first("tr", "all", "tresp", "response", "gofnt", "goft", "g", "emissivity_combined")
    if channels is None or logt is None or values is None:
        raise ValueError(
            f"{path} holds {sorted(found)}. A response needs 'channels' (or 'lines'), 'logt' and 'tr' (or 'gofnt')."
        )
    names = [name.decode() if isinstance(name, bytes) else str(name) for name in np.atleast_1d(channels)]
    logt = _as_logt(np.array(logt, float), "", None, path)
    logn = first("logn", "logne", "density", "dens")
    logn = None if logn is None else _as_logn(np.atleast_1d(logn).astype(float))
    meta = _aia_state(found)
    if "emissivity_combined" in found:  # In these, log n is only in the file's name.
        meta["labels_corrected"] = {name: _MISPRINTS[name] for name in names if name in _MISPRINTS}
        names = [_MISPRINTS.get(name, name) for name in names]
        if logn is None and (in_name := re.search(r"_(\d{1,2}\.\d+)[_.]", path.name)):
            logn = np.array([float(in_name[1])])
    unit = first("units", "unit")
    if isinstance(unit, bytes):
        unit = Column("response", [], unit.decode().replace("phot ", "ph "), []).parsed_unit()
    return _Table(logt, _arranged(values, len(names), logn, logt, path), names, [unit] * len(names), logn, meta)


def _aia_state(found: Record) -> Record:
    """What aia_get_response says of its calibration. With ``timedepend_date``, the degradation is in it."""
    meta: Record = {"calibration_version": int(found["effarea_version"])} if "effarea_version" in found else {}
    corrections = found.get("corrections")
    if (
        corrections is not None
        and "TIME_APPLIED" in (corrections.dtype.names or ())
        and corrections["TIME_APPLIED"][0] == b"YES"
    ):
        meta["degraded_to"] = datetime.strptime(found["date"].decode(), "%Y%m%d_%H%M%S").isoformat()
    return meta


def _arranged(values: ArrayLike, channels: int, logn: np.ndarray | None, logt: np.ndarray, path: Path) -> np.ndarray:
    """An array as (channel, density, temperature), from that order or its reverse."""
    shape = (channels, 1 if logn is None else len(logn), len(logt))
    array = np.squeeze(np.array(values, float))
    for candidate in (array, array.T):
        if candidate.shape == tuple(size for size in shape if size > 1):
            return candidate.reshape(shape)
    raise ValueError(f"The array in {path} has shape {array.shape}. It must be (channel, density, T), here {shape}.")
