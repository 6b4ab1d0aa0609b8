"""The packaged table of spectral lines."""

import functools
from importlib.resources import files

from astropy.table import Table


@functools.cache
def line_table() -> Table:
    """G(T) of each line. ``meta`` lists the ``"blended"`` and the ``"density_sensitive"`` ones."""
    return Table.read(files("sunpy_dem.data").joinpath("eis_lines.ecsv").read_text(), format="ascii.ecsv")
