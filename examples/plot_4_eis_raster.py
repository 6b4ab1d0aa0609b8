"""
An EIS raster, from spectra to a DEM
====================================

The lines are fitted with eispac's templates, and the two CCDs are aligned by their WCS.
"""

from pathlib import Path

import eispac
import matplotlib.pyplot as plt

import sunpy_dem
from sunpy_dem import visualization

raster = Path(eispac.__file__).parent / "data/test/eis_20210306_064444.data.h5"
stack = sunpy_dem.from_eis(raster)

# %%
# One end of the slit was seen by one CCD only. Those rows are flagged, and we leave them out.

result = sunpy_dem.invert(stack[20:], method="posterior")
result.peek(show=False)

# %%
# How well each line is fitted, and whether it was trusted.

print(result.channel_report())
visualization.plot_channel_report(result)
plt.show()
