"""Writing a response as a table."""

from pathlib import Path

from astropy.table import Table

from ..response import TemperatureResponse
from ._atomic import atomic
from ._json import from_json, to_json


def write_response(response: TemperatureResponse, path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".ecsv":
        raise ValueError(f"A response is written as ECSV, which keeps its units. End {path.name!r} with .ecsv.")
    own = {"format_version": 1, "meta": response.meta, "uncertainty": response.uncertainty}
    table = Table([response.logt, *response.values], names=["logt", *response.channels], units=[None, *response.units])
    table.meta["sunpy_dem"] = from_json(to_json(own))
    with atomic(path, overwrite) as partial:
        table.write(partial, format="ascii.ecsv", overwrite=True)
