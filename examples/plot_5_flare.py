"""
A flare through time
====================

The X2.2 flare of 2011-02-15. ``min_channels=1`` keeps its most saturated pixels. At the peak half of the fits are poor.
"""

import astropy.units as u
import matplotlib.pyplot as plt

import sunpy_dem

options = {"response": sunpy_dem.response.aia_response(abundance="photospheric"), "correction_table": "builtin"}
series = sunpy_dem.invert_series("data/2011-02-15_flare", method="posterior", min_channels=1, calibration=options)
curves = series.light_curves(depth=20 * u.Mm)

figure, panels = plt.subplots(3, sharex=True, figsize=(7, 7), layout="constrained")
names = {"mean_temperature": "Temperature", "volume_em": "EM", "thermal_energy": "Thermal energy"}
for axes, (name, label) in zip(panels, names.items(), strict=True):
    value, error = curves[name].value, curves[f"{name}_error"].value
    axes.plot(curves["time"].datetime, value, "o-")
    axes.fill_between(curves["time"].datetime, value - error, value + error, alpha=0.3)
    axes.set_ylabel(f"{label} [{curves[name].unit:latex_inline}]")
plt.show()
