"""
A loop without its background
=============================

The paper's section 3.1, and the subtraction that it leaves for later.
"""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import SkyCoord

import sunpy_dem
from sunpy_dem import visualization
from sunpy_dem.analysis import Loop, electron_density

stack = sunpy_dem.from_aia(sunpy_dem.data.aia_sample(), correction_table="builtin")
frame = stack.wcs.pixel_to_world(0, 0).frame
points = SkyCoord([433.5, 440.5, 452.5] * u.arcsec, [-191, -168, -145] * u.arcsec, frame=frame)
loop = Loop(stack, points, offset=7 * u.arcsec)
visualization.plot_straightened(loop)

# %%
# On the loop the DEM is much like those to either side, because the background swamps it.

figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), sharey=True, layout="constrained")
for axes, trace in zip(panels, (loop.left, loop.centre, loop.right), strict=True):
    result = sunpy_dem.invert(trace, method="posterior")
    visualization.plot_loop_dem(result, axes=axes, vmax=1e28, colorbar=axes is panels[-1])

# %%
# The loop's own emission is cooler and narrower.

own = sunpy_dem.invert(loop.subtracted, method="posterior")
own.peek()
print(f"Density: {np.median(electron_density(own, 4 * u.Mm)[own.flags == 0]):.1e}")
