"""Data that ship with the package. Their sources and licences are in ``CREDITS.rst`` beside them."""

from pathlib import Path

__all__ = ["aia_sample"]


def aia_sample() -> list[Path]:
    """
    Six AIA images of active region 11936 on 2014-01-01, of 160 x 220 pixels at 2.4 arcsec.

    Courtesy of NASA/SDO and the AIA science team. They are cut from the synoptic images in demregpy 1.0.0.

    See Also
    --------
    sunpy_dem.invert

    Examples
    --------
    >>> len(sunpy_dem.data.aia_sample())
    6
    """
    return sorted(Path(__file__).parent.glob("aia_sample_*.fits"))
