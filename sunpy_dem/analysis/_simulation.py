"""The forward model: from a known DEM to noisy observations."""

from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from ndcube import NDCube
from ndcube.wcs.tools import unwrap_wcs_to_fitswcs
from numpy.typing import ArrayLike

from ..adapters._registry import instruments
from ..adapters.imager._camera import Camera
from ..containers._stack import IntensityStack
from ..core._forward import checked_grid, forward_matrix
from ..response import TemperatureResponse
from ..response._labels import parse_line
from ..response._units import EM_UNIT


def log_normal(logt: ArrayLike, centre: ArrayLike, width: ArrayLike, total_em: ArrayLike | u.Quantity) -> np.ndarray:
    """
    A DEM that is a Gaussian in log10 T, in cm-5 per unit log10 T. Add several for a DEM with several peaks.

    Parameters
    ----------
    logt : array-like
        Where to evaluate it.
    centre, width : array-like
        The peak and the standard deviation, in log10 T.
    total_em : array-like or `~astropy.units.Quantity`
        In cm-5, over all temperatures.

    Returns
    -------
    numpy.ndarray
        Of shape (``len(logt)``, ...), where ... is the shape that the other three broadcast to.

    See Also
    --------
    simulate

    Examples
    --------
    >>> logt = np.linspace(5.5, 7.5, 41)
    >>> f"{np.trapezoid(sunpy_dem.analysis.log_normal(logt, 6.4, 0.2, 1e28), logt):.2e}"
    '1.00e+28'
    """
    peak, sigma, total = np.broadcast_arrays(centre, width, u.Quantity(total_em, EM_UNIT).value)
    if not (sigma > 0).all():
        raise ValueError("width must be positive.")
    offset = (checked_grid(logt).reshape(-1, *[1] * peak.ndim) - peak) / sigma
    return total / (sigma * np.sqrt(2 * np.pi)) * np.exp(-0.5 * offset**2)


def simulate(
    dem: ArrayLike | NDCube,
    logt: ArrayLike | None,
    response: TemperatureResponse,
    *,
    exposure: u.Quantity = 1 * u.s,
    error: Callable[[np.ndarray], np.ndarray] | None = None,
    noise: bool = True,
    seed: int | None = None,
    wcs: WCS | None = None,
) -> IntensityStack:
    """
    Observe a known DEM.

    Parameters
    ----------
    dem : array-like or `~ndcube.NDCube`
        Shape (``len(logt)``, ...), in cm-5 per unit log10 T and linear between its nodes.
    logt : array-like or None
        Its nodes. `None` takes them, and the sky coordinates, from a result's cube.
    response : `~sunpy_dem.TemperatureResponse`
    exposure : `~astropy.units.Quantity`
        For the channels of AIA, XRT and registered imagers, which have their cameras' photon and read noise.
    error : callable, optional
        Gives the errors of an array of intensities (channel, ...). It is needed for other instruments.
        Spectral lines by default have the variance (0.1 I)^2 + I + 1, with I in erg / (cm2 s sr).
    noise : bool
        Whether to add Gaussian noise of that size.
    seed : int, optional
        Makes the noise repeatable.
    wcs : `~astropy.wcs.WCS`, optional
        The sky coordinates of a (log T, y, x) array.

    Returns
    -------
    `~sunpy_dem.IntensityStack`

    See Also
    --------
    log_normal, sunpy_dem.DEMResult.modelled

    Examples
    --------
    >>> logt = np.linspace(5.5, 7.5, 41)
    >>> truth = sunpy_dem.analysis.log_normal(logt, 6.4, 0.2, 1e28)
    >>> seen = sunpy_dem.analysis.simulate(truth, logt, stack.response, seed=0)
    >>> round(float(np.log10(sunpy_dem.invert(seen).emwmt.value)), 1)
    6.4
    """
    if isinstance(dem, NDCube):
        if dem.meta.get("per", "log10 T") != "log10 T":
            raise ValueError(f"The cube is per {dem.meta['per']}. Pass the DEM per unit log10 T, result.dem.")
        if logt is None:
            logt = np.round(u.Quantity(dem.axis_world_coords_values(0)[0]).value, 10)
        if wcs is None and dem.data.ndim == 3:
            wcs = (dem.wcs if isinstance(dem.wcs, WCS) else unwrap_wcs_to_fitswcs(dem.wcs)[0]).celestial
        dem = u.Quantity(dem.data, dem.unit or EM_UNIT)
    if logt is None:
        raise ValueError("logt is needed for a DEM that is a plain array.")
    nodes, values = checked_grid(logt), u.Quantity(dem, EM_UNIT).value
    if values.shape[:1] != nodes.shape or (values < 0).any():
        raise ValueError(
            f"The DEM must be non-negative and of shape ({len(nodes)}, ...), and has shape {values.shape}."
        )
    seconds = u.Quantity(exposure, u.s).value
    if not seconds > 0:
        raise ValueError(f"exposure must be positive, not {exposure}.")

    intensity = np.tensordot(forward_matrix(response.values, response.logt, nodes), values, 1)
    if error is None:
        sigma = np.array(
            [_usual_error(name, row, seconds) for name, row in zip(response.channels, intensity, strict=True)]
        )
    else:
        sigma = np.broadcast_to(error(intensity), intensity.shape).copy()
    if noise:
        intensity = intensity + sigma * np.random.default_rng(seed).standard_normal(intensity.shape)
    record = {"exposure": float(seconds), "noise": noise, "seed": seed}
    return IntensityStack(intensity, sigma, response, wcs, meta={"simulation": record})


def _usual_error(channel: str, intensity: np.ndarray, exposure: float) -> np.ndarray:
    for camera in instruments():
        if isinstance(camera, Camera) and camera.has_channel(channel):
            return np.sqrt(camera.variance(intensity * exposure, channel)) / exposure
    if parse_line(channel):
        return np.sqrt((0.1 * intensity) ** 2 + intensity + 1)
    raise ValueError(f"There is no noise model for {channel!r}. Pass one, such as error=lambda i: 0.1 * i + 1.")
