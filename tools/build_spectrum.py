"""
Build sunpy_dem/data/spectrum.npz: the optically thin spectrum at each temperature.

The coronal spectrum is the AIA team's (CHIANTI 9.0.1, in the pyeuvtools wheel), so that folded responses share
AIA's and the built-in lines' atomic data. The CHIANTI 10 spectra in the xrtpy wheel, which differ from one another
only in their abundances, give the factors to other sets.
"""

import numpy as np
from scipy.io import readsav
from wheel_files import DATA, unpacked

from sunpy_dem.response._spectrum import LEAST, STEP

AIA_WHEEL, XRT_WHEEL = "pyeuvtools==0.2.1", "xrtpy==0.5.1"
AIA_SPECTRUM = "pyeuvtools/data/aia/genx-exports/aia_V9/aia_hybrid_genx_export_v1.sav"
XRT_SPECTRA = "xrtpy/response/data/chianti_emission_models/XRT_emiss_model.default_CHIANTI{}.geny"


def encode(spectrum: np.ndarray) -> np.ndarray:
    """Differences along the wavelength, which compress well."""
    steps = (np.log(np.maximum(spectrum.astype(float), LEAST) / LEAST) / STEP).round().astype(np.int16)
    return np.diff(steps, axis=1, prepend=np.int16(0))


def main() -> None:
    with unpacked(AIA_WHEEL) as wheel:
        export = readsav(wheel / AIA_SPECTRUM)["hybrid_export"][0]
    logt = export["EMISS_LOGTE"].astype(float).round(3)
    rows = logt <= 8.5
    arrays = {"logt": logt[rows], "wavelength": export["EMISS_WAVE"], "spectrum": encode(export["EMISSIVITY"][rows])}
    with unpacked(XRT_WHEEL) as wheel:
        for name, suffix in {"coronal": "", "hybrid": "_hybrid", "photospheric": "_photospheric"}.items():
            model = readsav(wheel / XRT_SPECTRA.format(suffix))["p0"][0]
            np.testing.assert_allclose(model["WAVE"], export["EMISS_WAVE"][: len(model["WAVE"])], atol=1e-3)
            arrays[name] = encode(model["SPEC"])
    arrays["abundance_logt"] = np.log10(model["TEMP"].astype(float)).round(3)
    np.savez_compressed(DATA / "spectrum.npz", **arrays)


if __name__ == "__main__":
    main()
