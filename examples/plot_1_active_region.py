"""
An active region with AIA
=========================

Active region 11936, with the hot arcade of a flare.
"""

import astropy.units as u
import matplotlib.pyplot as plt
from astropy.coordinates import SkyCoord

import sunpy_dem
from sunpy_dem import visualization

# %%
# The posterior allows for the noise, the error of each response, and plasma too cool for the grid.

stack = sunpy_dem.from_aia(sunpy_dem.data.aia_sample(), correction_table="builtin")
result = sunpy_dem.invert(stack, method="posterior")
visualization.plot_temperature_em(result)

# %%
# The same plasma, band by band.

visualization.plot_em_bands(result, [0.5, 1, 2, 3, 5, 8, 15] * u.MK)

# %%
# The DEM in the arcade, and how well it fits.

arcade = SkyCoord(620 * u.arcsec, -300 * u.arcsec, frame=result.total_em.coordinate_frame)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
visualization.plot_dem(result, arcade, axes=left)
visualization.plot_fit(result, arcade, axes=right)
plt.show()
