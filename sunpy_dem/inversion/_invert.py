"""The one call: observations in, DEMs out."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from .._types import Inputs, PerChannel
from ..adapters._dispatch import as_stack
from ..containers._grid import grid_of
from ..containers._result import DEMResult
from ..io._atomic import require_writable
from ..io._compact import check_compact
from ..io._files import is_fits
from ._job import prepare
from ._sinks import FitsSink, run, sink_for


def invert(
    data: Inputs,
    logt: ArrayLike | None = None,
    method: str = "exact",
    threads: int | None = None,
    cube: bool = True,
    samples: int = 0,
    seed: int | None = None,
    *,
    settings: Mapping[str, object] | None = None,
    min_channels: int | None = None,
    out: str | PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    response_error: PerChannel | None = None,
    compact: bool = False,
    **calibration: object,
) -> DEMResult:
    """
    Find the differential emission measure in every pixel.

    Parameters
    ----------
    data
        An `IntensityStack`, or whatever `from_aia`, `from_eis` or `from_xrt` takes: Maps, a MapSequence,
        EIS rasters, paths, or images of an instrument that you `register`. Several instruments are joined
        by `combine`. Dask-backed Maps give a lazy result.
    logt : array-like or `~astropy.units.Quantity`, optional
        Nodes evenly spaced in log10 T, as such or as temperatures.
        The default has steps of 0.05: from 5.5 to 7.5 for AIA and XRT,
        and for spectral lines over the range in which they form.
    method : {"exact", "posterior", "smooth", "fir"}
        ``"exact"`` is the fastest. ``"posterior"`` is the most faithful, and has errors that hold the truth.
        See :doc:`/methods`.
    threads : int, optional
        The default is every core. The result does not depend on it.
    cube : bool
        If false, only the maps are kept, and the cube is never held in memory.
    samples : int
        Invert this many copies of the data with fresh noise, for ``dem.uncertainty``, ``emwmt_error``
        and ``total_em_error``. These show the effect of noise alone. ``"posterior"`` needs none.
    seed : int, optional
        Makes that noise repeatable. The seed used is recorded either way.
    settings : dict, optional
        The method's own parameters, listed in :doc:`/methods`.
    min_channels : int, optional
        A pixel with fewer usable channels holds NaN. The default is 3, or all if there are fewer.
    out : path, optional
        Save the result here, which is checked first. To FITS, the cube is streamed and never held whole.
    overwrite : bool
        Whether ``out`` may exist.
    progress : bool
        Whether to show a progress bar.
    response_error : float, array-like or dict, optional
        How far each response may be wrong, as a share. It counts where it is above the stack's ``systematic``.
        The default is `TemperatureResponse.uncertainty` for ``"posterior"``, and for AIA's channels with
        ``"smooth"``. Otherwise it is zero.
    compact : bool
        Make ``out`` a :ref:`compact file <compact>`, a tenth of the size for ``"exact"``.
    **calibration
        Keywords of the adapters, such as ``correction_table`` or ``lines``. Each goes to every instrument in
        ``data`` that takes it.

    Returns
    -------
    DEMResult

    See Also
    --------
    invert_series, from_aia, from_eis, sunpy_dem.core.solve

    Examples
    --------
    >>> result = sunpy_dem.invert(files, method="posterior", correction_table="builtin")
    >>> result.dem.data.shape
    (41, 160, 220)
    """
    target = None if out is None else Path(out).expanduser()
    check_compact(compact, out)
    if target is not None:
        is_fits(target)
        require_writable(target, overwrite)
    options = {"settings": settings, "samples": samples, "seed": seed, "min_channels": min_channels}
    job = prepare(as_stack(data, threads, calibration), logt, method, cube, response_error, options)
    pixels = math.prod(grid_of(job.stack).shape)
    with tqdm(total=pixels, desc="Inverting", unit="pixel", unit_scale=True, disable=not progress) as bar:
        result = run(sink := sink_for(job, target, overwrite, compact, threads, bar.update))
    if target is not None and not isinstance(sink, FitsSink):
        result.save(target, overwrite=overwrite, compact=compact)
    return result
