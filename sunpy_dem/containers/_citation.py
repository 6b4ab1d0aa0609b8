"""A paper's account of a result, from what the result records."""

from typing import NamedTuple

import numpy as np

from .._types import Options


class _Work(NamedTuple):
    cited_as: str
    author: str
    title: str
    journal: str
    volume: int
    page: int
    doi: str


_APJ, _APJS = "The Astrophysical Journal", "The Astrophysical Journal Supplement Series"
_SOPH, _JOSS = "Solar Physics", "Journal of Open Source Software"
_WORKS = {
    "Plowman2013": _Work(
        "Plowman et al. 2013", "Plowman, J. and Kankelborg, C. and Martens, P.",
        "Fast Differential Emission Measure Inversion of Solar Coronal Data",
        _APJ, 771, 2, "10.1088/0004-637X/771/1/2"),
    "Lemen2012": _Work(
        "Lemen et al. 2012", "Lemen, J. R. and others",
        "The Atmospheric Imaging Assembly (AIA) on the Solar Dynamics Observatory (SDO)",
        _SOPH, 275, 17, "10.1007/s11207-011-9776-8"),
    "Boerner2014": _Work(
        "Boerner et al. 2014", "Boerner, P. F. and others",
        "Photometric and Thermal Cross-calibration of Solar EUV Instruments",
        _SOPH, 289, 2377, "10.1007/s11207-013-0452-z"),
    "Culhane2007": _Work(
        "Culhane et al. 2007", "Culhane, J. L. and others", "The EUV Imaging Spectrometer for Hinode",
        _SOPH, 243, 19, "10.1007/s01007-007-0293-1"),
    "Golub2007": _Work(
        "Golub et al. 2007", "Golub, L. and others", "The X-Ray Telescope (XRT) for the Hinode Mission",
        _SOPH, 243, 63, "10.1007/s11207-007-0182-1"),
    "Warren2014": _Work(
        "Warren et al. 2014", "Warren, H. P. and Ugarte-Urra, I. and Landi, E.",
        "The Absolute Calibration of the EUV Imaging Spectrometer on Hinode",
        _APJS, 213, 11, "10.1088/0067-0049/213/1/11"),
    "DelZanna2023": _Work(
        "Del Zanna et al. 2023", "Del Zanna, G. and Weberg, M. and Warren, H. P.",
        "Hinode EIS: updated in-flight radiometric calibration", "arXiv", 2308, 6609, "10.48550/arXiv.2308.06609"),
    "Dere1997": _Work(
        "Dere et al. 1997", "Dere, K. P. and others", "CHIANTI - an atomic database for emission lines",
        "Astronomy and Astrophysics Supplement Series", 125, 149, "10.1051/aas:1997368"),
    "Dere2019": _Work(
        "Dere et al. 2019", "Dere, K. P. and others",
        "CHIANTI - An Atomic Database for Emission Lines. XV. Version 9, Improvements for the X-Ray Satellite Lines",
        _APJS, 241, 22, "10.3847/1538-4365/ab05cf"),
    "DelZanna2021": _Work(
        "Del Zanna et al. 2021", "Del Zanna, G. and others",
        "CHIANTI - An Atomic Database for Emission Lines. XVI. Version 10, Further Extensions",
        _APJ, 909, 38, "10.3847/1538-4357/abd8ce"),
    "Dufresne2024": _Work(
        "Dufresne et al. 2024", "Dufresne, R. P. and others",
        "CHIANTI - An Atomic Database for Emission Lines. XVIII. Version 11, Advanced Ionization Equilibrium Models",
        _APJ, 974, 71, "10.3847/1538-4357/ad6765"),
    "SunPy2020": _Work(
        "SunPy Community 2020", "{The SunPy Community} and others",
        "The SunPy Project: Open Source Development and Status of the Version 1.0 Core Package",
        _APJ, 890, 68, "10.3847/1538-4357/ab4f7a"),
    "Ryan2023": _Work(
        "Ryan et al. 2023", "Ryan, D. F. and others", "ndcube: Manipulating N-dimensional Astronomical Data in Python",
        _JOSS, 8, 5296, "10.21105/joss.05296"),
    "Barnes2020": _Work(
        "Barnes et al. 2020", "Barnes, W. T. and others",
        "aiapy: A Python Package for Analyzing Solar EUV Image Data from AIA", _JOSS, 5, 2801, "10.21105/joss.02801"),
    "Weberg2023": _Work(
        "Weberg et al. 2023", "Weberg, M. J. and others", "EISPAC - The EIS Python Analysis Code",
        _JOSS, 8, 4914, "10.21105/joss.04914"),
    "Velasquez2024": _Work(
        "Velasquez et al. 2024", "Velasquez, J. and others",
        "XRTpy: A Hinode-X-Ray Telescope Python Package", _JOSS, 9, 6396, "10.21105/joss.06396"),
}  # fmt: skip
_CHIANTI = {9: "Dere2019", 10: "DelZanna2021", 11: "Dufresne2024"}


def _cite(*keys: str) -> str:
    return "(" + "; ".join(_WORKS[key].cited_as for key in keys) + ")"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _distinct(records: list[Options], key: str) -> list[str]:
    return list(dict.fromkeys(str(record[key]) for record in records if key in record))


def _method(meta: Options) -> str:
    paper = _cite("Plowman2013")
    return {
        "exact": f"It is the non-negative DEM of least squared emission measure that fits the data {paper}.",
        "fir": f"It is found by fast iterative regularisation {paper}.",
        "smooth": f"It is the most probable DEM under a smooth prior, placed by a regularised inversion {paper}.",
        "posterior": "It and its errors are those of a Bayesian posterior over plausible DEMs, with the prior "
        f"{meta['settings'].get('prior')}.",
    }[meta["method"]]


def _data(meta: Options) -> list[str]:
    records, sentences, rest = meta.get("calibration", {}), [], list(meta["channels"])

    def take(names: list[str], source: str) -> list[Options]:
        if names:
            sentences.append(f"We used {_listed(names)}{source}.")
            rest[:] = [name for name in rest if name not in names]
        return [records.get(name, {}) for name in names]

    aia = take([name for name in rest if name.startswith("AIA ")], f" from SDO/AIA {_cite('Lemen2012')}")
    if any(record.get("degradation", 1) != 1 for record in aia):
        sentences.append(f"Degradation was corrected with {_listed(_distinct(aia, 'degradation_source'))}.")
    if any("aiapy" in each for each in _distinct(aia, "errors")):
        sentences.append(f"The noise is from the model in aiapy {_cite('Barnes2020')}.")
    take([name for name in rest if "XRT" in name.upper().split()], f" from Hinode/XRT {_cite('Golub2007')}")
    is_line = [name for name in rest if "intensity_factor" in records.get(name, {})]
    if eis := take(is_line, f" from Hinode/EIS {_cite('Culhane2007')}"):
        sentences.append(f"Their calibration is {_listed(_distinct(eis, 'calibration') or ['as supplied'])}.")
        if any("template" in str(record) for record in eis):
            sentences.append(f"They were fitted with the templates of eispac {_cite('Weberg2023')}.")
    take(list(rest), "")
    for key, noun in (("intensity_factor", "intensity"), ("response_factor", "response")):
        if scaled := [f"{name} by {each[key]:.3g}" for name, each in records.items() if each.get(key, 1) != 1]:
            sentences.append(f"We multiplied the {noun} of {_listed(scaled)}.")
    return sentences


def _response(about: Options) -> str:
    if "parts" in about:
        return " ".join(dict.fromkeys(map(_response, about["parts"])))
    source = str(about.get("source", "our own calculation"))
    version = about.get("chianti") or (9 if "CHIANTI 9" in source else None)
    if source.startswith("AIA version"):
        source = f"{source} {_cite('Boerner2014')}, with CHIANTI {version}"
        source += " and the empirical correction to 94 and 131 angstrom" * bool(about.get("chiantifix"))
    elif source == "xrtpy":
        source, version = f"xrtpy {_cite('Velasquez2024')}, with CHIANTI 10", 10
    if version in _CHIANTI or source.startswith("fiasco"):
        source += " " + _cite("Dere1997", *([_CHIANTI[version]] if version in _CHIANTI else []))
    abundance = f", for {about['abundance']} abundances" if "abundance" in about else ""
    density = f", at log n = {about['log_density']:.2f}" if about.get("log_density") is not None else ""
    return f"Responses are from {source}{abundance}{density}."


def _errors(meta: Options) -> list[str]:
    added = [record.get("systematic", 0) for record in meta.get("calibration", {}).values()]
    own = list(meta.get("response_error", {}).values())
    shares = np.maximum(added, own) if len(added) == len(own) else np.array(own or added)
    sentences = []
    if shares.any():
        span = " to ".join(dict.fromkeys(f"{100 * share:.0f}" for share in (shares.min(), shares.max())))
        sentences.append(f"A systematic error of {span}% was added to the noise in quadrature.")
    if meta["samples"]:
        sentences.append(f"Errors are the scatter of {meta['samples']} resamplings of the data.")
    if meta.get("suspect_lines"):
        sentences.append(f"The other lines contradict {_listed(list(meta['suspect_lines']))}.")
    return sentences


_STEPS = {
    "averaged": "Images were averaged over time.",
    "binned": "Pixels were binned.",
    "pooled": "Faint pixels were averaged with neighbours that look alike.",
    "density": "Each pixel has its own electron density.",
}


def methods_paragraph(meta: Options, logt: np.ndarray) -> str:
    return " ".join(
        [
            f"We found the differential emission measure (DEM) with method '{meta['method']}' of sunpy_dem "
            f"{meta['version']}, which uses sunpy {_cite('SunPy2020')} and ndcube {_cite('Ryan2023')}.",
            f"The DEM has {len(logt)} nodes from log T = {logt[0]:g} to {logt[-1]:g}.",
            _method(meta),
            *_data(meta),
            *(sentence for key, sentence in _STEPS.items() if meta.get(key)),
            _response(meta["response"]),
            *_errors(meta),
        ]
    )


def bibtex(meta: Options, logt: np.ndarray) -> str:
    text = methods_paragraph(meta, logt)
    own = {"author": "{The sunpy\\_dem developers}", "title": "{sunpy\\_dem}", "note": f"Version {meta['version']}"}
    entries = [("misc", "sunpy_dem", own)]
    for key, work in _WORKS.items():
        if work.cited_as in text:
            fields = {"author": work.author, "title": f"{{{work.title}}}", "journal": work.journal, "year": key[-4:]}
            place = {} if work.journal == "arXiv" else {"volume": str(work.volume), "pages": str(work.page)}
            entries.append(("article", key, fields | place | {"doi": work.doi}))
    return "\n".join(
        f"@{kind}{{{key},\n" + "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items()) + "}\n"
        for kind, key, fields in entries
    )
