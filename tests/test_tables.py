"""Tables of responses and line intensities, as people and spreadsheets save them."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, Table

import sunpy_dem
from sunpy_dem import DEMWarning, TemperatureResponse

RESPONSE = "logt,Fe XII 195.119,171\n6.0,1.5e-25,1.0e-24\n6.25,2.5e-24,3.0e-26\n6.5,1.0e-26,2.0e-27\n"
LINES = "line,intensity,error\nFe X 184.536,280.4,61.8\nFe XII 195.119,1475.4,324.6\nFe XV 284.160,10334.0,2273.6\n"


def reversed_rows(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *rows[::-1]])


FORMS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows": lambda text: ("Données de l'été\r\n" + text.replace("\n", "\r\n")).encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title": lambda text: ("Table 1, from 2011, revised\n\n" + text).encode(),
    "title with empty cells": lambda text: ("My table,,\n,,\n" + text + ",,\n").encode(),
    "comments": lambda text: ("# made by hand, in 2020\n" + text + "# the end\n").encode(),
    "commented header": lambda text: ("# " + text).encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n").encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "spaces": lambda text: text.replace(",", "   ").encode(),
    "padded": lambda text: text.replace(",", " , ").encode(),
    "quoted": lambda text: "".join('"' + row.replace(",", '","') + '"\n' for row in text.splitlines()).encode(),
    "eispac names": lambda text: text.replace("Fe XII 195.119", "fe_12 195.12").encode(),
    "Fortran": lambda text: text.replace("e-", "D-").replace("10334.0", "1.0334D+04").encode(),
    "descending": lambda text: reversed_rows(text).encode(),
}


def written(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_is_the_response(response):
    np.testing.assert_allclose(response.logt, [6, 6.25, 6.5], atol=1e-6)
    expected = [[1.5e-25, 2.5e-24, 1e-26], [1e-24, 3e-26, 2e-27]]
    np.testing.assert_array_equal(response.select(["Fe XII 195.119", "AIA 171"]).values, expected)


def assert_is_the_lines(table, **options):
    stack = sunpy_dem.from_eis(table, systematic=0, **options)
    assert stack.channels == ("Fe X 184.536", "Fe XII 195.119", "Fe XV 284.160")
    np.testing.assert_allclose([stack.intensity, stack.error], [[280.4, 1475.4, 10334], [61.8, 324.6, 2273.6]])


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, tmp_path):
    assert_is_the_response(TemperatureResponse.read(written(tmp_path, FORMS[form](RESPONSE))))
    assert_is_the_lines(written(tmp_path, FORMS[form](LINES)))


@pytest.mark.parametrize(("name", "scale"), [("T", 1), ("Temperature (K)", 1), ("T [MK]", 1e-6)])
def test_temperature_instead_of_its_logarithm(name, scale, tmp_path):
    rows = [f"{scale * 10 ** float(row.split(',')[0])},{row.partition(',')[2]}" for row in RESPONSE.splitlines()[1:]]
    assert_is_the_response(
        TemperatureResponse.read(written(tmp_path, "\n".join([f"{name},Fe XII 195.119,171", *rows])))
    )


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_astropy_formats_with_and_without_densities(suffix, tmp_path):
    table = Table.read(RESPONSE, format="csv")
    table.write(tmp_path / f"one.{suffix}")
    assert_is_the_response(TemperatureResponse.read(tmp_path / f"one.{suffix}"))
    both = table[[0, 1, 2, 0, 1, 2]]
    both["log n"] = [9, 9, 9, 10, 10, 10]
    both["171"][:3] = 0
    both.write(tmp_path / f"two.{suffix}")
    assert_is_the_response(TemperatureResponse.read(tmp_path / f"two.{suffix}", density=1e10 * u.cm**-3))


def test_idl_structures_and_density_axes(tmp_path, monkeypatch):
    """scipy cannot write save files, so this stands in for its reader. A real file is read in test_responses."""
    table = Table.read(RESPONSE, format="csv")
    values = np.array([table["Fe XII 195.119"], table["171"]])
    structure = np.empty(1, [(name, object) for name in ("LINES", "LOGTE", "LOGN", "GOFNT")])
    structure[0] = (
        np.array([b"fe_12 195.12", b"A171"]),
        np.array(table["logt"]),
        [9, 10],
        np.stack([0 * values, values], 1).T,
    )
    monkeypatch.setattr("sunpy_dem.response._readers.readsav", lambda path: {"g_table": structure})
    assert_is_the_response(TemperatureResponse.read(written(tmp_path, b"SR\0\4"), density=1e10 * u.cm**-3))


def test_other_columns_and_units(tmp_path):
    table = QTable.read(LINES, format="csv")
    in_si = QTable(
        [table["line"], *(1e-3 * table[name] * u.Unit("W / (m2 sr)") for name in ("intensity", "error"))],
        names=table.colnames,
    )
    assert_is_the_lines(in_si)
    ions, waves = zip(*(label.rsplit(" ", 1) for label in table["line"]), strict=True)
    percent = 100 * table["error"] / table["intensity"]
    Table([ions, waves, table["intensity"], percent], names=["Ion", "Wavelength [A]", "I_obs", "Error [%]"]).write(
        tmp_path / "a.csv"
    )
    assert_is_the_lines(tmp_path / "a.csv")
    in_rows = LINES.replace("error\n", "error\n,[mW / (m2 sr)],mW / (m2 sr)\n")
    assert_is_the_lines(written(tmp_path, in_rows))
    table["error_model"] = 1
    with pytest.raises(ValueError, match="error_column="):
        sunpy_dem.from_eis(table)
    assert_is_the_lines(table, error_column="error")
    with pytest.warns(DEMWarning, match="no uncertainties"):
        assert (sunpy_dem.from_eis(table["line", "intensity"]).error > 0.1 * table["intensity"]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINES.replace("1475.4", '"1,475"'), "Line 3 .*thousands separator"),
        (LINES.replace(",", ";").replace(".", ",").replace("10334,0", "10.334"), "Line 4 .*thousands separator"),
        (LINES.replace("1475.4", "1,475.4"), "Line 3 .* has 4 cells"),
        (LINES.replace("61.8", "<61.8"), "Line 2 .*not a number"),
        (LINES.replace("intensity", "width"), "needs 'line', 'intensity'"),
        (LINES + "Fe XII 195.12,5,1\n", "twice"),
        ("", "No table was found"),
    ],
)
def test_doubtful_line_tables_are_refused(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sunpy_dem.from_eis(written(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RESPONSE.replace("logt,", "T,").replace("6.0,", "1.0,"), "neither log T nor K"),
        (RESPONSE.replace("6.5,", "6.25,"), "repeats"),
        (RESPONSE.replace("3.0e-26", ""), "blank cells"),
        (RESPONSE.replace("logt", "x"), "named logt"),
        (b"PK\3\4\0\0 a spreadsheet", "not a text table|No table"),
    ],
)
def test_doubtful_responses_are_refused(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        TemperatureResponse.read(written(tmp_path, text))


def with_column(text, name, cell):
    header, *rows = text.splitlines()
    return "\n".join([f"{header},{name}", *(f"{row},{cell}" for row in rows)])


@pytest.mark.parametrize(
    "remark", ["fine", "weak; blended; 2", '"one, two"', "a|b", "1" * 200_000 + "x", "x (" * 70_000], ids=len
)
def test_a_column_of_remarks(remark, tmp_path):
    assert_is_the_response(TemperatureResponse.read(written(tmp_path, with_column(RESPONSE, "remarks", remark))))
    assert_is_the_lines(written(tmp_path, with_column(LINES, "why; and how", remark)))


@pytest.mark.parametrize("header", ["Ion,Flux,Uncertainty", "Line name,Observed intensity,+/-", "Transition,obs,std"])
def test_other_usual_column_names(header, tmp_path):
    assert_is_the_lines(written(tmp_path, LINES.replace("line,intensity,error", header)))


def test_a_row_that_begins_with_a_spreadsheet_error_does_not_vanish(tmp_path):
    with pytest.raises(ValueError, match=r"Line 3 .*#DIV/0!"):
        TemperatureResponse.read(written(tmp_path, RESPONSE.replace("6.25,", "#DIV/0!,")))


def test_filters_as_rows(tmp_path):
    rows = "filter,6.0,6.5,7.0\nBe-thin,1e-28,2e-26,1e-25\nAl_poly,1e-26,1e-25,3e-25\n"
    filters = TemperatureResponse.read(written(tmp_path, rows))
    np.testing.assert_array_equal(filters.select(["XRT Al-poly"]).values, [[1e-26, 1e-25, 3e-25]])
    table = written(tmp_path, LINES + "XRT Be-thin,40,8\n")
    with pytest.raises(ValueError, match="For an XRT filter, pass response="):
        sunpy_dem.from_eis(table)
    assert sunpy_dem.from_eis(table, [sunpy_dem.response.eis_response(), filters]).intensity[-1] == 40


@pytest.mark.parametrize(
    "text",
    [
        LINES.replace("1475.4", '"1,475.4"'),
        LINES.replace("1475.4", "1 475.4"),
        LINES.replace(",", ";").replace(".", ",").replace("1475,4", "1.475,4"),
        "```csv\n" + LINES.replace("Fe XII 195.119", "**Fe XII 195.119**") + "```\n",
        LINES.replace("Fe XII 195.119", "<b>Fe XII 195.119</b>&nbsp;"),
        LINES.replace("\n", ',"remark"\n', 1).replace("61.8", '61.8,"weak,\nsee 2, 3"'),
    ],
)
def test_thousands_markup_and_remarks_of_several_lines(text, tmp_path):
    assert text != LINES
    for name, content in (("plain.csv", LINES), ("other.csv", text)):
        (tmp_path / name).write_text(content)
    plain, other = (sunpy_dem.from_eis(tmp_path / name) for name in ("plain.csv", "other.csv"))
    assert other.channels == plain.channels
    np.testing.assert_array_equal([other.intensity, other.error], [plain.intensity, plain.error])
