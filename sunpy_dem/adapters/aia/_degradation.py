"""How much of its sensitivity each AIA channel had left at a given time."""

import functools
import importlib
import inspect
import threading
from os import PathLike
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table
from astropy.time import Time

from ..._exceptions import warn
from ..._types import Record
from ...response._aia import AIA_CHANNELS

BUILT_IN = "builtin"
_DOWNLOAD_PATIENCE = 5  # Seconds.

_TIMES = ("DATE", "T_START", "T_STOP")  # aiapy 0.10 sorts by DATE.
_COLUMNS = ("VER_NUM", "WAVE_STR", "EFF_AREA", "EFFA_P1", "EFFA_P2", "EFFA_P3")

# Values of SolarSoft's version 10 table, for 94, 131, 171, 193, 211 and 335 angstrom. It is flat after the last.
_FIGURES = {
    "2010-03-25": (1.001, 1.000, 1.000, 1.000, 1.000, 0.999),
    "2010-07-01": (1.063, 0.962, 0.998, 0.994, 0.987, 0.925),
    "2011-01-01": (1.180, 0.892, 0.994, 0.983, 0.963, 0.787),
    "2011-07-01": (0.983, 0.862, 0.985, 0.968, 0.945, 0.951),
    "2012-01-01": (1.009, 0.823, 0.976, 0.942, 0.895, 0.771),
    "2012-07-01": (0.979, 0.829, 0.948, 0.952, 0.892, 0.731),
    "2013-01-01": (0.945, 0.793, 0.897, 0.937, 0.865, 0.589),
    "2013-07-01": (0.927, 0.770, 0.881, 0.911, 0.819, 0.512),
    "2014-01-01": (0.914, 0.752, 0.876, 0.887, 0.825, 0.443),
    "2014-07-01": (0.903, 0.728, 0.859, 0.867, 0.830, 0.379),
    "2015-01-01": (0.903, 0.678, 0.787, 0.862, 0.830, 0.327),
    "2015-07-01": (0.903, 0.638, 0.740, 0.847, 0.818, 0.287),
    "2016-01-01": (0.903, 0.617, 0.740, 0.812, 0.783, 0.272),
    "2016-07-01": (0.903, 0.597, 0.740, 0.778, 0.748, 0.257),
    "2017-01-01": (0.903, 0.577, 0.740, 0.743, 0.713, 0.241),
    "2017-07-01": (0.903, 0.557, 0.740, 0.709, 0.678, 0.226),
    "2018-01-01": (0.903, 0.536, 0.740, 0.675, 0.643, 0.211),
    "2018-07-01": (0.903, 0.518, 0.740, 0.641, 0.607, 0.196),
    "2019-01-01": (0.903, 0.515, 0.740, 0.602, 0.554, 0.190),
    "2019-07-01": (0.903, 0.512, 0.740, 0.564, 0.501, 0.184),
    "2020-01-01": (0.903, 0.510, 0.740, 0.525, 0.447, 0.177),
    "2020-07-01": (0.903, 0.507, 0.740, 0.493, 0.402, 0.172),
}


def _aiapy_table(source: str | Path) -> QTable:
    try:
        utilities = importlib.import_module("aiapy.calibrate.utils")
    except ModuleNotFoundError:  # Its name before aiapy 0.11.
        utilities = importlib.import_module("aiapy.calibrate.util")
    return utilities.get_correction_table(source)


@functools.cache
def _fetched_table() -> QTable | None:
    """aiapy's cached or downloaded table. It is tried once in a process, and not for long."""
    found: list[QTable] = []

    def fetch() -> None:
        try:
            found.append(_aiapy_table("SSW"))
        except Exception:  # Whatever went wrong, the built-in figures take over with a warning.
            return

    importlib.import_module("aiapy.calibrate")
    thread = threading.Thread(target=fetch, daemon=True)
    thread.start()
    thread.join(_DOWNLOAD_PATIENCE)
    return found[0] if found else None


def resolve_table(correction_table: Table | str | PathLike | None) -> Table | str:
    """The user's choice as a table, or ``BUILT_IN``."""
    if correction_table is None:
        if (table := _fetched_table()) is not None:
            return table
        warn(
            "AIA's degradation table could not be downloaded, so built-in figures are interpolated. They are good "
            "to 5% from mid-2012, and before that to 7% (21% for 335). Pass correction_table=<path of "
            "the version 10 table>, or 'builtin' to accept them."
        )
        return BUILT_IN
    if isinstance(correction_table, Table) or (isinstance(correction_table, str) and correction_table == BUILT_IN):
        return correction_table
    if not isinstance(correction_table, str | PathLike):
        raise TypeError(
            f"correction_table must be a path, a table or 'builtin', not {type(correction_table).__name__}."
        )
    path = Path(correction_table).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no degradation table at {path}. Check the path.")
    try:
        return _aiapy_table(path)
    except Exception as error:
        raise ValueError(
            f"{path} is not an AIA degradation table ({error}). Use SolarSoft's aia_V10_*_response_table.txt."
        ) from error


def degradation_factor(
    channel: int, date: Time, table: Table | str | None, version: int | None = None
) -> tuple[float, str]:
    """The factor, and where it came from. ``version`` is the response's calibration version, if it is known."""
    if isinstance(table, Table):
        from aiapy.calibrate import degradation

        rows = _one_version(table, version)
        found = int(rows["VER_NUM"][0])
        # Some releases of aiapy mix whatever versions a table has. Others take version 10, unless they are told.
        chosen = (
            {"calibration_version": found} if "calibration_version" in inspect.signature(degradation).parameters else {}
        )
        try:
            factor = degradation(channel * u.AA, date, correction_table=rows, **chosen)
        except ValueError as error:
            warn(f"The degradation table does not cover {channel} ({error}). Built-in figures are used instead.")
        else:
            return float(factor.value.item()), f"aiapy, table version {found}"
    elif table is not None and version not in (None, 10):
        _warn_of_versions(version, [10])
    figures = np.array(list(_FIGURES.values()))[:, AIA_CHANNELS.index(channel)]
    return float(np.interp(date.mjd, _figure_dates(), figures)), "built-in figures from table version 10"


@functools.cache
def _figure_dates() -> np.ndarray:
    return Time(list(_FIGURES)).mjd


def _one_version(table: Table, version: int | None) -> Table:
    if "VER_NUM" not in table.colnames or not len(table):
        raise ValueError("correction_table is not an AIA degradation table. Use aiapy's get_correction_table.")
    versions = sorted(set(table["VER_NUM"].tolist()))
    if version is not None and version not in versions:
        _warn_of_versions(version, versions)
    return table[table["VER_NUM"] == (version if version in versions else versions[-1])]


def _warn_of_versions(version: int | None, versions: list[int]) -> None:
    warn(
        f"The response is of AIA's calibration version {version}, and the degradation table has only "
        f"{', '.join(map(str, versions))}. Version {versions[-1]} is used, and the two may disagree by 10% or more. "
        "Pass a table and a response of one version."
    )


def to_record(table: Table | str | PathLike | None) -> Record | str | None:
    """What `degradation_factor` needs of a table, in a form that JSON holds."""
    if not isinstance(table, Table):
        return None if table is None else str(table)
    times = {name: Time(table[name]).isot.tolist() for name in _TIMES if name in table.colnames}
    return times | {name: table[name].value.tolist() for name in _COLUMNS}


def from_record(record: Record | str | None) -> Table | str | None:
    if not isinstance(record, dict):
        return record
    return QTable({name: Time(values) if name in _TIMES else values for name, values in record.items()})
