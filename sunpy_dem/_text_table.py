"""Reading a table as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table

_NUMBER = re.compile(r"[+-]?(\d+(?:[.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
# Thousands that cannot be read another way: they are spaced, or are followed by the other mark.
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:([ '])\d{3}(?:\1\d{3})*(?:[.,]\d+)?|(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+)")
# What comes along when a table is pasted from a terminal, a web page or Markdown.
_MARKUP = re.compile(
    r"\x1b\[[\d;]*m|</?(?:b|i|em|strong)>|&nbsp;|\*\*(?=[A-Za-z])|(?<=\d)\*\*(?![\d(-])|^```.*", re.MULTILINE
)
_QUOTED_CELL = re.compile(r'(?<![^,;\t\n])"(?:[^"]|"")*+"(?![^,;\t\r\n])')
_BLANK = {"", "-", "--", "...", "nan", "na", "n/a", "#n/a", "null", "none"}
# Without delimiters, a line's name such as "Fe XII 195.119" is still one cell.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|((?:[A-Za-z]{1,2} +[IVXivx]+ +|[A-Za-z]{1,2}_\d+ +)\d+[.,]\d+|AIA \d+|XRT \S+|\S+)'
)
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|REF!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|#{3,}(?=[,;\t]))")
_LONGEST_CELL = 300  # Anything longer is a remark, and is cut short so that no pattern has to search it.
_UNIT_IN_NAME = re.compile(r"(.+?)\s*(?:\[(.+)\]|\s\((.+)\))")


@dataclass
class Column:
    """One column, with its cells as text or as the numbers that they already were."""

    name: str
    cells: list[str] | np.ndarray
    unit: str | None
    #: Where each cell is, for messages.
    places: list[str]
    #: The mark that this file's numbers use for decimals, where it shows: ".", "," or "".
    decimal: str = ""

    @property
    def key(self) -> str:
        """The name without case, spaces or punctuation."""
        return re.sub(r"[^\w\N{PLUS-MINUS SIGN}]|_", "", self.name.lower().replace("+/-", "\N{PLUS-MINUS SIGN}"))

    @property
    def is_remark(self) -> bool:
        """Whether it holds words, and no data."""
        if re.match("remark|note|comment|ref|source|desc", self.key):
            return True
        filled = [cell for cell in self.cells if isinstance(cell, str) and cell.lower() not in _BLANK]
        return bool(filled) and not any(re.match(r"[+-]?[.,]?\d|#", cell) for cell in filled)

    def numbers(self) -> np.ndarray:
        """The cells as floats, with NaN for blank ones."""
        if isinstance(self.cells, np.ndarray):
            return self.cells
        return np.array([self._number(cell, place) for cell, place in zip(self.cells, self.places, strict=True)])

    def _number(self, cell: str, place: str) -> float:
        if cell.lower() in _BLANK:
            return np.nan
        grouped = _GROUPED.fullmatch(cell)
        if grouped and (self.decimal or ".") != grouped[1]:
            raise ValueError(
                f"{place}: {cell!r} in column {self.name!r} could have a thousands separator or a decimal mark. "
                "Save the table with decimal points and no thousands separators."
            )
        if not _NUMBER.fullmatch(cell):
            raise ValueError(
                f"{place}: {cell!r} in column {self.name!r} is not a number. Write it like 1234.5 or 1.2e-25."
            )
        return float(cell.lower().replace(",", ".").replace("d", "e"))

    def parsed_unit(self) -> u.UnitBase | None:
        try:
            return u.Unit(_plain_unit(self.unit)) if self.unit else None
        except ValueError:
            raise ValueError(
                f"The unit {self.unit!r} of column {self.name!r} is not understood. Write it like 'erg / (cm2 s sr)'."
            ) from None


def table_columns(table: Table, source: str = "the table") -> list[Column]:
    """The columns of an astropy table."""
    places = [f"Row {row + 1} of {source}" for row in range(len(table))]
    columns = []
    for name, column in Table(table).columns.items():
        cells: list[str] | np.ndarray
        if column.dtype.kind in "fiu":
            cells = np.array(np.ma.filled(column.astype(float), np.nan))
        else:
            cells = [str(cell).strip() for cell in column]
        columns.append(Column(name, cells, None if column.unit is None else str(column.unit), places))
    return columns


def read_columns(path: Path) -> tuple[list[Column], dict]:
    """The columns and metadata of an ECSV, CSV or plain-text table."""
    text = unicodedata.normalize("NFKC", _decode(path)).replace("\N{MINUS SIGN}", "-")
    if text.lstrip().startswith("# %ECSV"):
        try:
            table = Table.read([line for line in text.rstrip("\x1a").splitlines() if line.strip()], format="ascii.ecsv")
        except Exception as error:
            raise ValueError(f"{path} is not a valid ECSV table ({error}). Save it again, or as CSV.") from error
        return table_columns(table, str(path)), dict(table.meta)

    lines = _rows_of(_MARKUP.sub("", text.rstrip("\x1a")))
    tables = {each: found for each in ("\t", ";", "|", ",", None) if (found := _find_table(lines, each))}
    if not tables:
        raise ValueError(f"No table was found in {path}. It needs a row of column names above rows of numbers.")
    # A remark can hold any of the delimiters. The right one gives the most numbers.
    delimiter = max(tables, key=lambda each: _count_numbers(*tables[each]) / (1 if each else 2))
    names, rows = tables[delimiter]
    for number, row in rows.items():
        if fault := _SPREADSHEET_ERROR.match(row[0]):
            raise ValueError(
                f"Line {number} of {path} begins with the spreadsheet error {fault[0]}. Correct or delete it."
            )
        if any(row[len(names) :]) or (len(row) < len(names) and delimiter is None):
            raise ValueError(
                f"Line {number} of {path} has {len(row)} cells, and the header has {len(names)}. "
                "Give every row one cell for each column."
            )
    places = [f"Line {number} of {path}" for number in rows]
    decimal = _decimal_mark([cell for row in rows.values() for cell in row], delimiter)
    columns = []
    for index, name in enumerate(names):
        cells = [row[index] if index < len(row) else "" for row in rows.values()]
        match = _UNIT_IN_NAME.fullmatch(name)
        if name:
            columns.append(
                Column(match[1] if match else name, cells, match and (match[2] or match[3]), places, decimal)
            )
    return columns, {}


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    if b"\0" in raw[:4]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    if b"\0" in raw[:2000]:
        raise ValueError(f"{path} is not a text table. Export it as CSV.")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # Names and numbers are ASCII, so the choice of code page cannot change them.
        return raw.decode("cp1252", errors="replace")


def _rows_of(text: str) -> list[str]:
    """The lines, with any that a quoted remark spills on to left blank, so that the rest keep their numbers."""
    rows: list[str] = []
    for row in _QUOTED_CELL.sub(lambda cell: re.sub(r"\r\n?|\n", "\0", cell[0]), text).splitlines():
        rows += [row.replace("\0", " "), *[""] * row.count("\0")]
    return rows


def _ungrouped(cell: str) -> str:
    if match := _THOUSANDS.fullmatch(cell):
        return cell.replace(match[1] or min(",.", key=cell.index), "")
    return cell


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = [quoted or bare for quoted, bare in _SPACED_CELL.findall(re.sub(" {3,}", "  ", line))]
    elif len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = [cell.strip('"') for cell in re.findall(rf'(?:^|[{delimiter}]) *("[^"]*"|[^{delimiter}]*)', line)]
    return [
        _ungrouped(cell) if len(cell) <= _LONGEST_CELL else cell[:_LONGEST_CELL] + "..."
        for cell in map(str.strip, cells)
    ]


def _count_numbers(names: list[str], rows: dict[int, list[str]]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for row in rows.values() if len(row) >= 2 for cell in row[: len(names)])


def _find_table(lines: list[str], delimiter: str | None) -> tuple[list[str], dict[int, list[str]]] | None:
    """The header, and the rows below it by line number. A title above the header is passed over."""
    names: list[str] = []
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(lines, 1):
        is_comment = line.lstrip().startswith(("#", "!")) and not _SPREADSHEET_ERROR.match(line.lstrip())
        cells = _split(line.lstrip("#! ") if is_comment else line, delimiter)
        filled = [cell for cell in cells if cell]
        if not filled or (is_comment and rows) or cells == names:
            continue
        # A header can hold numbers, such as 171, but it starts with a word.
        has_numbers = len(filled) >= 2 and any(_NUMBER.fullmatch(cell) for cell in filled)
        if names and not rows and _is_heading(names[0]) and (units := _units_row(cells, len(names))):
            names = [f"{name} [{unit}]" if unit else name for name, unit in zip(names, units, strict=True)]
        elif rows or (names and has_numbers and not is_comment and not _is_heading(filled[0])):
            rows[number] = cells
        elif len(filled) >= 2 and (not is_comment or not names or _is_heading(filled[0])):
            names = cells
    return (names, rows) if rows else None


def _units_row(cells: list[str], columns: int) -> list[str] | None:
    """The units, if this row under the header holds nothing else."""
    units = [cell[1:-1] if cell.startswith(("[", "(")) else cell.strip("-") for cell in cells]
    known = (
        not _NUMBER.match(unit) and not isinstance(u.Unit(_plain_unit(unit), parse_strict="silent"), u.UnrecognizedUnit)
        for unit in units
        if unit
    )
    return units if len(cells) == columns and all(known) else None


def _plain_unit(text: str) -> str:
    return text.replace("ergs", "erg").replace("^", "")


def _is_heading(cell: str) -> bool:
    return bool(re.match(r"(log|lg|temp|te?\b|line\b|ion\b|filter|channel)", cell, re.IGNORECASE))


def _decimal_mark(cells: list[str], delimiter: str | None) -> str:
    """The mark used by those numbers that can only be read one way."""
    plain = [cell for cell in cells if _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell)]
    marks = {mark for mark in ".," for cell in plain if mark in cell}
    if len(marks) == 1:
        return marks.pop()
    return "?" if marks or delimiter == ";" else ""
