"""
An EIS raster, from spectra to a DEM
====================================

eispac fits the lines, and the two CCDs are aligned by their WCS.
"""

from pathlib import Path

import eispac

import sunpy_dem

raster = Path(eispac.__file__).parent / "data/test/eis_20210306_064444.data.h5"
lines = ["Fe VIII 186.601", "Fe XII 192.394", "S XIII 256.686", "Fe XVI 262.984"]
spectra = [eispac.read_cube(raster, float(line.split()[-1]))[25:95, 5:22] for line in lines]
stack = sunpy_dem.from_eis(spectra, lines=lines, systematic=0.2, threads=1)

# %%
# Grey rows were seen by one CCD only, which leaves too few lines.

result = sunpy_dem.invert(stack, method="smooth")
result.save("eis_dem.fits", overwrite=True)
result.peek()
