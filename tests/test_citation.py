"""The paragraph and BibTeX of a result."""

import re

import pytest

import sunpy_dem
from sunpy_dem.response import aia_response

from .helpers import aia_maps, calibrate, line_cubes


def keys(result):
    return set(re.findall(r"@\w+\{(\w+),", result.bibtex()))


ALWAYS = {"sunpy_dem", "SunPy2020", "Ryan2023", "Dere1997"}


def test_aia_cites_exactly_what_it_used(tmp_path):
    stack = calibrate(aia_maps(), response=aia_response(chianti=11, abundance="photospheric")).binned(2)
    result = sunpy_dem.invert(stack, method="posterior")
    assert keys(result) == ALWAYS | {"Lemen2012", "Boerner2014", "Barnes2020", "Dufresne2024"}
    text = result.methods_paragraph()
    for fact in (sunpy_dem.__version__, "photospheric", "10 to 25%", "binned", "built-in figures", "5.5 to 7.5"):
        assert fact in text
    result.save(tmp_path / "dem.fits")
    assert sunpy_dem.load(tmp_path / "dem.fits").methods_paragraph() == text
    assert result.bibtex().count("{") == result.bibtex().count("}")


@pytest.mark.parametrize("method", ["exact", "fir", "smooth"])
def test_lines_cite_neither_aia_nor_a_fitter(method):
    result = sunpy_dem.invert(line_cubes(), method=method, response_factors={"Fe XV": 1.1}, samples=3)
    assert keys(result) == ALWAYS | {"Plowman2013", "Culhane2007", "Dere2019"}
    for fact in ("pre-flight", "10%", "3 resamplings", "response of Fe XV 284.160 by 1.1"):
        assert fact in result.methods_paragraph()


def test_plain_arrays_claim_nothing(sample_stack):
    response = sunpy_dem.TemperatureResponse(sample_stack.response.logt, sample_stack.response.values, list("abcdef"))
    result = sunpy_dem.invert(
        sunpy_dem.IntensityStack(sample_stack.intensity[:, 0], sample_stack.error[:, 0], response)
    )
    assert keys(result) == {"sunpy_dem", "SunPy2020", "Ryan2023", "Plowman2013"}
