"""Means of a stack's pixels, with their noise."""

from collections.abc import Callable, Mapping

import numpy as np

from .._types import Array


def averaged(
    arrays: Mapping[str, Array], mean: Callable[[Array], Array], pixels: int, oversampling: np.ndarray
) -> dict[str, Array]:
    """
    A stack's arrays, after a ``mean`` over groups of so many ``pixels``.

    A group with a missing pixel is missing, because that is often its brightest. If the pixel is only saturated,
    the group has a lower limit.
    """
    intensity, noise = arrays["intensity"], arrays["noise"]
    found = {"intensity": mean(intensity)}
    variance = mean(np.where(noise >= 0, noise, np.nan) ** 2)
    if "unpooled_noise" in arrays:
        # Pooled pixels share their noise, so a mean of them is no better than that of the pixels they came from.
        unpooled = mean(arrays["unpooled_noise"] ** 2) / pixels
        found |= {"noise": np.sqrt(np.minimum(variance, unpooled)), "unpooled_noise": np.sqrt(unpooled)}
    else:
        independent = np.maximum(1, pixels / oversampling).reshape(-1, *[1] * (variance.ndim - 1))
        found["noise"] = np.sqrt(variance / independent.astype(variance.dtype))
    if "lower_limit" in arrays:
        least = mean(np.where(arrays["lower_limit"] > 0, arrays["lower_limit"], intensity))
        found["lower_limit"] = np.where(np.isnan(found["intensity"]) & (least > 0), least, 0)
    return found | {
        name: mean(arrays[name]) for name in ("density", "density_error", "density_factor") if name in arrays
    }
