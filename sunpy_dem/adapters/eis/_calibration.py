"""Post-flight calibrations of EIS, from the user's own files of effective area."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from astropy.table import Table
from astropy.time import Time
from scipy.io import readsav

from ..._exceptions import warn
from ..._text_table import Column, read_columns, table_columns

#: Wavelengths in angstrom, and the log of the area at each.
Curve = tuple[np.ndarray, np.ndarray]
#: A file, several, their folder, or a table.
AreaSource: TypeAlias = str | PathLike | Table | Sequence[str | PathLike]

_BANDS = ((165, 213), (245, 292))


class _Areas(NamedTuple):
    name: str
    #: The curve on a date. `None` if this holds only the pre-flight one.
    later: Callable[[Time], Curve] | None
    preflight: Curve | None


def _joined(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> Curve:
    wavelength, area = (np.concatenate(each).astype(float) for each in zip(*parts, strict=True))
    if not (np.isfinite(wavelength) & (area > 0) & (area < np.inf)).all():
        raise ValueError("Effective areas must all be positive numbers. Remove the other rows.")
    return np.sort(wavelength), np.log(area[np.argsort(wavelength)])


def _warren(table: np.record) -> _Areas:
    """Warren, Ugarte-Urra & Landi (2014, ApJS 213, 11): the area at each knot decays with its own time, in years."""

    def later(date: Time) -> Curve:
        years = (date - Time(table["T0"].decode())).jd / 365.25
        return _joined(
            [(table[f"WAVE_KNOTS_{b}"], table[f"A0_{b}"] * np.exp(-years / table[f"TAU_{b}"])) for b in ("SW", "LW")]
        )

    return _Areas(
        "Warren et al. 2014",
        later,
        _joined([(table[f"WAVE_AREA_{b}"], table[f"EA_{b}_PREFLIGHT"]) for b in ("SW", "LW")]),
    )


def _del_zanna(table: np.record) -> _Areas:
    """Del Zanna, Weberg & Warren (2023): a curve for every half year."""
    dates = Time([each.decode() for each in table["DATE_OBS"]])

    def later(date: Time) -> Curve:
        if not dates[0] <= date <= dates[-1]:
            warn(f"The calibration covers {dates[0].isot[:10]} to {dates[-1].isot[:10]}, and its nearest date is used.")
        weights = np.array([np.interp(date.mjd, dates.mjd, row) for row in np.eye(len(dates))])
        return _joined([(table[f"{band}_WAVE"], table[f"{band}_EA"] @ weights) for band in ("SW", "LW")])

    return _Areas("Del Zanna et al. 2023", later, None)


def _from_columns(columns: list[Column], name: str) -> _Areas:
    def named(*starts: str) -> Column | None:
        return next((column for column in columns if column.key.startswith(starts)), None)

    wavelength, before = named("wav", "lam", "wvl"), next((each for each in columns if "pre" in each.key), None)
    columns = [column for column in columns if column is not before]
    if wavelength is None or (area := named("area", "eff", "ea", "post")) is None:
        raise ValueError(f"{name} needs the columns 'wavelength' in angstrom and 'area', and may have 'preflight'.")
    at = wavelength.numbers() * (unit.to("AA") if (unit := wavelength.parsed_unit()) and wavelength.unit != "A" else 1)
    preflight = None if before is None else _joined([(at, before.numbers())])
    return _Areas(name, lambda _: _joined([(at, area.numbers())]), preflight)


def _read(path: Path) -> _Areas:
    if not path.is_file():
        raise FileNotFoundError(f"There is no calibration file {path}. Check the path.")
    with path.open("rb") as file:
        if file.read(3) != b"SR\0":
            return _from_columns(read_columns(path)[0], path.name)
    try:
        found = readsav(str(path))
    except Exception as error:  # scipy raises bare Exceptions.
        raise OSError(f"{path} is a damaged IDL save file ({error}). Fetch it again.") from error
    if {"wave", "ea"} <= set(found):
        return _Areas(path.name, None, _joined([(found["wave"], found["ea"])]))
    for key, reader in (("eis", _warren), ("fit_ea", _del_zanna)):
        if key in found:
            return reader(found[key][0])
    raise ValueError(f"{path} holds {sorted(found)}, which is no calibration that is known. Save its areas as a table.")


def calibration_factors(source: AreaSource, wavelengths: Sequence[float], date: Time | None) -> tuple[np.ndarray, str]:
    """The factor on each pre-flight intensity, which is the pre-flight area over the later one, and its name."""
    if isinstance(source, Table):
        paths, given = [], [_from_columns(table_columns(source), "the table of areas")]
    else:
        paths = [Path(each).expanduser() for each in ([source] if isinstance(source, str | PathLike) else source)]
        given = list(map(_read, paths))
    if len(later := [each for each in given if each.later]) != 1:
        raise ValueError(f"effective_area must hold one post-flight calibration, and has {len(later)}. Name its file.")
    if not any(each.preflight for each in given):
        given += [_read(each) for path in paths[:1] for each in path.parent.glob("preflight_calib_*.sav")]
    if not (before := [(each.preflight[0], np.exp(each.preflight[1])) for each in given if each.preflight]):
        raise ValueError(
            f"{later[0].name} has no pre-flight areas to compare with. List preflight_calib_short.sav and "
            "preflight_calib_long.sav with it, or add a column 'preflight'."
        )
    if date is None and later[0].name.endswith(("2014", "2023")):
        raise ValueError(
            "That calibration depends on the date, and these intensities have none. Pass a table of areas."
        )
    assert later[0].later is not None
    logs = [[_at(curve, wavelength) for wavelength in wavelengths] for curve in (_joined(before), later[0].later(date))]
    return np.exp(np.array(logs[0]) - logs[1]), later[0].name


def _at(curve: Curve, wavelength: float) -> float:
    band = next((band for band in _BANDS if band[0] <= wavelength <= band[1]), (0, 0))
    at, log_area = (each[(curve[0] >= band[0]) & (curve[0] <= band[1])] for each in curve)
    if not len(at) or not at[0] - 0.1 <= wavelength <= at[-1] + 0.1:
        raise ValueError(
            f"The effective areas do not cover {wavelength:g} angstrom. Extend them, or leave that line out."
        )
    return float(np.interp(wavelength, at, log_area))
