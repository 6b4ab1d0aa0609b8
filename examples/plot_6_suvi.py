"""
Another imager: GOES/SUVI
=========================

A response from effective areas, and an inversion of simulated images. No real SUVI file has been tried.
"""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import sunpy.map
from sunkit_instruments import suvi

import sunpy_dem

# %%
# sunkit-instruments gives each channel's effective area times its DN for each photon. 304 angstrom is not
# optically thin, so we leave it out.

channels = {f"SUVI {each}": suvi.get_response(each, spacecraft=16) for each in (94, 131, 171, 195, 284)}
response = sunpy_dem.TemperatureResponse.from_effective_area(
    {name: each["wavelength"] for name, each in channels.items()},
    {name: each["response"].value * u.cm**2 * u.DN / u.ph for name, each in channels.items()},
    pixel=2.5 * u.arcsec,
)
response.plot()

# %%
# What SUVI would see, in ten seconds, of the DEMs that AIA found in an active region.

truth = sunpy_dem.invert(sunpy_dem.data.aia_sample(), method="posterior", correction_table="builtin")
rng, exposure, images, errors = np.random.default_rng(0), 10, {}, {}
for name, rate in truth.modelled(response).items():
    gain = channels[name]["response"].value.max() / channels[name]["effective_area"].value.max()
    errors[name] = np.sqrt(gain * rate.data * exposure + 1) / exposure
    images[name] = sunpy.map.Map(rng.normal(rate.data, errors[name]), rate.meta)

result = sunpy_dem.invert(sunpy_dem.from_maps(images, response, errors), method="posterior")

figure = plt.figure(figsize=(11, 3.8), layout="constrained")
for number, (title, each) in enumerate({"AIA": truth, "Simulated SUVI": result}.items(), 1):
    axes = figure.add_subplot(1, 2, number, projection=each.wcs)
    drawn = each.emwmt.plot(axes=axes, vmin=1e6, vmax=6e6, title=title)
figure.colorbar(drawn, ax=figure.axes, label="Median temperature [K]")
plt.show()
