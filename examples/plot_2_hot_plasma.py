"""
Is there really plasma above 5 MK?
==================================

Every inversion puts some emission at high temperatures. The posterior says where the data demand it.
"""

import astropy.units as u
import matplotlib.pyplot as plt

import sunpy_dem
from sunpy_dem.analysis import em_interval, em_probability

stack = sunpy_dem.from_aia(sunpy_dem.data.aia_sample(), correction_table="builtin")
lower, upper, _ = em_interval(stack, 5 * u.MK, confidence=0.95)
chance, _ = em_probability(stack, 5 * u.MK, above=1e27 * u.cm**-5)

figure = plt.figure(figsize=(13, 3.6), layout="constrained")
left, middle, right = (figure.add_subplot(1, 3, number, projection=lower) for number in (1, 2, 3))
lower.plot(axes=left, vmin=1e24, vmax=1e29, title="Least EM above 5 MK, at 95%")
figure.colorbar(upper.plot(axes=middle, vmin=1e24, vmax=1e29, title="Greatest"), label="EM [cm$^{-5}$]")
figure.colorbar(chance.plot(axes=right, title="Probability of over $10^{{27}}$ cm$^{{-5}}$"))
plt.show()
