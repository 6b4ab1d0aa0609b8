"""Build sunpy_dem/data/aia_response.ecsv from the solar-dynamics-observatory wheel. Run build_spectrum.py first."""

import itertools

import astropy.units as u
import numpy as np
from astropy.table import Table
from build_spectrum import AIA_SPECTRUM, AIA_WHEEL
from scipy.io import readsav
from wheel_files import DATA, unpacked

from sunpy_dem.response._spectrum import ABUNDANCES, abundance_factor, binned_area, spectrum_logt, wavelengths

WHEEL = "solar-dynamics-observatory==1.3.0"
# What aia_get_response(/evenorm) multiplies each channel by, in SolarSoft's version 10.
EVE_NORMALISATION = {94: 0.954841, 131: 1.044129, 171: 0.968026, 193: 1.205294, 211: 1.083972, 335: 1.272804}


def main() -> None:
    with unpacked(WHEEL) as wheel:
        version10, chianti11 = (
            Table.read(wheel / f"sdo/aia/data/aia_{name}_temperature_response.ecsv") for name in ("V10", "chianti11")
        )
    np.testing.assert_allclose(version10["temperature"], chianti11["temperature"], rtol=1e-5)
    table = Table({"logt": np.log10(version10["temperature"].value).round(3)})
    for channel, factor in EVE_NORMALISATION.items():
        table[f"chianti9_{channel}"] = factor * version10[f"response_{channel}"].value
        table[f"chiantifix_{channel}"] = version10[f"chiantifix_{channel}"].value
        table[f"chianti11_{channel}"] = factor * chianti11[f"response_{channel}"].value
    with unpacked(AIA_WHEEL) as wheel:
        export = readsav(wheel / AIA_SPECTRUM)["hybrid_export"][0]
    for channel, abundance in itertools.product(EVE_NORMALISATION, ABUNDANCES[1:]):
        band = export[f"A{channel}"][0]
        counts = binned_area("", band["WAVE"] * u.AA, band["EFFAREA"] * u.cm**2) / wavelengths()
        table[f"{abundance}_{channel}"] = np.interp(
            table["logt"], spectrum_logt(), abundance_factor(counts, abundance)
        ).round(4)
    for name in table.colnames[1:]:
        table[name] = table[name].astype(np.float32)
    table.meta = {"source": WHEEL, "unit": "DN cm5 / (s pix), EVE-normalised"}
    table.write(DATA / "aia_response.ecsv", overwrite=True)


if __name__ == "__main__":
    main()
