"""
Is there really plasma above 5 MK?
==================================

Every inversion puts some emission at high temperatures. The lower bound shows where the data demand it.
"""

import astropy.units as u
import matplotlib.pyplot as plt
from matplotlib.colors import LogNorm

import sunpy_dem
from sunpy_dem.analysis import em_bounds

stack = sunpy_dem.from_aia(sunpy_dem.data.aia_sample(), correction_table="builtin", systematic=0.1)
estimate = sunpy_dem.invert(stack, method="smooth").em_map(5 * u.MK)
lower, upper, _ = em_bounds(stack, 5 * u.MK, confidence=0.95)

# %%
# Grey is a lower bound of zero: the data there can be explained with no hot plasma at all.

figure = plt.figure(figsize=(13, 3.6), layout="constrained")
for number, (title, image) in enumerate({"Least": lower, "Estimated": estimate, "Greatest": upper}.items(), 1):
    axes = figure.add_subplot(1, 3, number, projection=image)
    image.plot_settings["norm"] = LogNorm(1e25, 1e29)
    drawn = image.plot(axes=axes, title=f"{title} EM above 5 MK")
figure.colorbar(drawn, ax=figure.axes, label="EM [cm$^{-5}$]")
plt.show()
