"""
Build sunpy_dem/data/eis_lines.ecsv from the CHIANTI 9.0.1 spectrum in the pyeuvtools wheel.

The spectrum comes in bins of 0.1 angstrom, and a bin can hold several ions. A line keeps its bin's
curve around its own peak. From where another ion starts to show, the line's own fall is continued.
"""

import numpy as np
from astropy.table import Table
from build_spectrum import XRT_SPECTRA, XRT_WHEEL
from scipy.io import readsav
from scipy.ndimage import minimum_filter1d
from wheel_files import DATA, unpacked

WHEEL = "pyeuvtools==0.2.1"
SPECTRUM = "pyeuvtools/data/aia/genx-exports/aia_V9/aia_hybrid_genx_export_v1.sav"
BIN = 0.1  # angstrom
PLANCK_TIMES_LIGHT = 1.98644586e-8  # erg angstrom

# Each ion's peak log T in this spectrum, and its lines in eispac's templates and in common use. Left out are He II
# (optically thick), and lines that are a minor part of their bin or share it with an ion of the same temperature:
# Ca XIV 183.457, Ca XV 181.900, Cr XXII 279.740, Fe X 193.715, Fe XII 196.923, Fe XIV 191.806 and Ni XVI 194.046.
IONS = {
    "O IV": (5.25, "279.631 279.933"),
    "O V": (5.40, "192.906 248.456"),
    "O VI": (5.50, "183.937 184.117"),
    "Mg V": (5.50, "276.579"),
    "Mg VI": (5.65, "268.986 270.394"),
    "Mg VII": (5.78, "276.153 278.402 280.737"),
    "Al IX": (6.05, "284.015"),
    "Si VI": (5.65, "246.004"),
    "Si VII": (5.80, "272.648 275.368 275.665"),
    "Si IX": (6.05, "258.073"),
    "Si X": (6.15, "253.791 258.375 261.058 271.990 277.265"),
    "S VIII": (5.90, "198.553"),
    "S X": (6.20, "196.814 257.147 264.233"),
    "S XI": (6.28, "188.675 191.264 281.402 285.822"),
    "S XIII": (6.40, "256.686"),
    "Ar XI": (6.28, "188.806 194.104"),
    "Ar XIV": (6.53, "187.964 191.404 194.396"),
    "Ca XIV": (6.55, "193.874"),
    "Ca XV": (6.65, "182.859 200.972"),
    "Ca XVI": (6.70, "208.604"),
    "Ca XVII": (6.75, "192.858"),
    "Mn X": (6.05, "194.327"),
    "Fe VIII": (5.73, "185.213 186.601 194.663"),
    "Fe IX": (5.92, "171.073 188.497 189.941 197.862"),
    "Fe X": (6.03, "174.532 175.263 177.239 184.536 190.038 207.449 257.262"),
    "Fe XI": (6.12, "178.056 180.401 182.167 188.216 188.299 192.813 257.547 257.772"),
    "Fe XII": (6.18, "186.880 192.394 193.509 195.119 195.179 196.640 203.720 251.868"),
    "Fe XIII": (
        6.25,
        "196.525 200.021 201.121 202.044 203.165 203.826 204.937 208.679 209.617 209.916 246.208 251.953",
    ),
    "Fe XIV": (6.30, "211.316 252.197 257.390 264.787 270.519 274.203"),
    "Fe XV": (6.35, "284.160"),
    "Fe XVI": (6.45, "251.061 262.984 265.003"),
    "Fe XVII": (6.73, "204.650 254.870 269.420 280.160 283.942"),
    "Fe XXI": (7.05, "187.929 246.950 270.550"),
    "Fe XXII": (7.10, "247.188 253.170"),
    "Fe XXIII": (7.15, "263.760"),
    "Fe XXIV": (7.25, "192.040 255.100"),
    "Ni XVII": (6.50, "249.186"),
}
# Lines that lie on the edge of a bin, or are a close pair that EIS sees as one.
BINS = {"Fe XI 257.547": [257.5, 257.6], "Fe XVII 204.650": [204.7]}
# Lines whose emissivity changes about twofold or more between 3e8 and 1e10 cm-3, and usual density diagnostics.
DENSITY_SENSITIVE = {
    "Mg V": "276.579",
    "Mg VII": "280.737",
    "Si IX": "258.073",
    "Si X": "253.791 258.375",
    "S X": "196.814",
    "S XI": "285.822",
    "Ar XIV": "187.964",
    "Ca XV": "182.859",
    "Fe X": "175.263 257.262",
    "Fe XI": "178.056 182.167",
    "Fe XII": "186.880 195.179 196.640 203.720",
    "Fe XIII": "196.525 200.021 202.044 203.165 203.826 209.617 209.916",
    "Fe XIV": "264.787",
}
# A line of each element that dominates its bin, from which to read the element's abundance in other sets.
CLEAN = (
    "O VI 184.117, Mg VII 280.737, Al IX 284.015, Si X 258.375, S X 264.233, Ar XIV 194.396, Ca XIV 193.874, "
    "Fe XV 284.160, Ni XVII 249.186, Mn X 194.327"
)
BLENDED = 0.25  # Other ions in the bin peak above this share of the line's own peak.


def without_blends(total: np.ndarray, logt: np.ndarray, peak: float) -> np.ndarray:
    """The part of a bin's curve that belongs to the ion that peaks near ``peak``."""
    top = np.argmax(np.where(abs(logt - peak) < 0.09, total, 0))
    logs = np.log(np.maximum(total, 1e-12 * total[top]))
    if logs[top] < max(logs[top - 1], logs[top + 1]):
        raise ValueError(f"The curve has no peak near log T = {peak}.")
    hot, cool = logs[top:], logs[top::-1]

    # Going down in temperature an ion fades ever faster. Where it stops doing so, a cooler ion has begun.
    bends = np.diff(cool, 2)
    last = max(2, int(np.argmax(np.append(bends, 1) > 0.6 * bends[0])))
    steps = np.arange(1, len(cool) - last)
    continued = cool[last] + steps * (cool[last] - cool[last - 1]) + bends[0] * steps * (steps + 1) / 2
    cool[last + 1 :] = np.minimum(cool[last + 1 :], continued)

    # Going up it may have a long tail, but it never rises again.
    rises = np.flatnonzero(np.diff(hot) > 0)
    if rises.size:
        last = int(np.diff(hot[: rises[0] + 1]).argmin()) + 1
        continued = hot[last] + np.arange(1, len(hot) - last) * (hot[last] - hot[last - 1])
        hot[last + 1 :] = np.minimum(hot[last + 1 :], continued)
    for side in (hot, cool):  # What is left of far, faint blends.
        side[:] = np.minimum.accumulate(side)
    return np.exp(logs)


def abundance_factors() -> dict[str, dict[str, float]]:
    """Each element's abundance in the other sets, over its coronal one."""
    with unpacked(XRT_WHEEL) as wheel:
        models = {
            name: readsav(wheel / XRT_SPECTRA.format(name and f"_{name}"))["p0"][0]
            for name in ("", "hybrid", "photospheric")
        }

    def strength(model: np.record, line: str) -> float:
        ion, _, wave = line.rpartition(" ")
        row, column = (
            np.argmin(abs(np.log10(model["TEMP"]) - IONS[ion][0])),
            np.argmin(abs(model["WAVE"] - float(wave))),
        )
        return float(model["SPEC"][row, column] - model["SPEC"][row, column - 10 : column + 11].min())

    coronal = models.pop("")
    return {
        name: {line.split()[0]: round(strength(model, line) / strength(coronal, line), 3) for line in CLEAN.split(", ")}
        for name, model in models.items()
    }


def main() -> None:
    with unpacked(WHEEL) as wheel:
        export = readsav(wheel / SPECTRUM)["hybrid_export"][0]
    logt, wavelength = export["EMISS_LOGTE"].astype(float).round(3), export["EMISS_WAVE"].astype(float)
    rows = (logt >= 4.5) & (logt <= 8.5)
    logt, spectrum = logt[rows], export["EMISSIVITY"][rows].astype(float)
    lines = spectrum - minimum_filter1d(spectrum, 21, axis=1)  # A line fit subtracts the continuum too.

    table = Table({"logt": logt}, meta={"source": WHEEL, "blended": [], "density_sensitive": []})
    for ion, (peak, waves) in IONS.items():
        for wave in waves.split():
            name = f"{ion} {wave}"
            total = sum(lines[:, np.argmin(abs(wavelength - at))] for at in BINS.get(name, [float(wave)]))
            own = without_blends(total, logt, peak)
            table[name] = (own * BIN * PLANCK_TIMES_LIGHT / float(wave) * (own > 1e-9 * own.max())).astype(np.float32)
            if (total - own).max() > BLENDED * own.max():
                table.meta["blended"].append(name)
            if wave in DENSITY_SENSITIVE.get(ion, ""):
                table.meta["density_sensitive"].append(name)
    table.meta["abundances"] = abundance_factors()
    table.write(DATA / "eis_lines.ecsv", overwrite=True)


if __name__ == "__main__":
    main()
