"""What calamine does not tell of a sheet, found in its XML.

It gives error cells and formulas without a result as empty cells. It also allocates the whole
rectangle around a sheet's cells, and ends the process if it cannot, so the size is checked first.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BytesIO
from xml.etree.ElementTree import Element, fromstring, iterparse

from ...support.errors import InputError, quote
from ...support.memory import require_memory

_BYTES_A_CELL = 48
_SMALL_AREA = 2**23
_MOST_GAPS_A_CELL = 300
_NEVER_CALCULATED = (
    "holds a formula that was never calculated; open the workbook in a spreadsheet program, "
    "recalculate it and save it"
)
_REFERENCE = re.compile(r"\$?([A-Z]{1,7})\$?([0-9]{1,10})")
_MERGE = re.compile(rb"""mergeCell\s[^>]*?ref\s*=\s*["']([^"':]+):([^"']+)""")
# Sheets in which these find nothing, as most are, need not be parsed twice.
_PLAIN_START = re.compile(rb'<sheetData>\s*<row [^>]*>\s*<c r="')
_FORMULA_WITHOUT_RESULT = re.compile(rb"<f\b[^<]*+(?:</f>)?+(?!<v>[^<])")
_FORMULA_NOT_ZERO = re.compile(rb"<f\b[^<]*+(?:</f>)?+<v>(?!0?<)")
_UNUSUAL_CELL = rb'<c\b(?! r="[A-Z][0-9]{1,%d}")'


@dataclass
class Survey:
    """A sheet's merged and unusable cells. Rows and columns count from 0."""

    title: str
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)  # corners, row first
    faults: dict[tuple[int, int], str] = field(default_factory=dict)
    _height: int = 0
    _width: int = 0
    _filled: int = 0

    def add_error(self, row: int, column: int, text: str) -> None:
        self.faults[row, column] = f"holds the error {quote(text)}; correct it"

    def add_cells(self, last_row: int, last_column: int, count: int = 1) -> None:
        self._height = max(self._height, last_row + 1)
        self._width = max(self._width, last_column + 1)
        self._filled += count

    def check_size(self) -> None:
        area = self._height * self._width
        if area > max(_SMALL_AREA, _MOST_GAPS_A_CELL * self._filled):
            raise InputError(
                f"sheet {quote(self.title)} reaches as far as "
                f"{cell_name(self._height - 1, self._width - 1)}, but is nearly empty; delete "
                "the stray cells, or copy the table to a new workbook"
            )
        require_memory(_BYTES_A_CELL * area, f"sheet {quote(self.title)}")


def cell_name(row: int, column: int) -> str:
    """Such as F2."""
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row + 1}"


def _position(name: str) -> tuple[int, int]:
    if not (found := _REFERENCE.fullmatch(name.upper())) or not int(found[2]):
        raise ValueError(f"no cell is called {name}")
    column = 0
    for letter in found[1]:
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(found[2]) - 1, column - 1


def _local(name: str) -> str:
    """Without its namespace, which differs between Strict and ordinary OOXML."""
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


def _elements(xml: bytes, *tags: str) -> Iterator[Element]:
    """Each of these elements once it is complete, in little memory."""
    for _, element in iterparse(BytesIO(xml)):
        if _local(element.tag) in tags:
            yield element
            element.clear()


def xlsx_parts(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
    """Each sheet's member of the archive, and whether the writer left the formulas to Excel."""
    members = {name.lower().replace("\\", "/"): name for name in archive.namelist()}

    def links(part: str) -> Iterator[tuple[dict[str, str], str]]:
        folder, name = posixpath.split(part)
        listed = members[posixpath.join(folder, "_rels", f"{name}.rels")]
        for link in fromstring(archive.read(listed)):
            target = posixpath.join(folder, link.get("Target", "").lower())
            yield link.attrib, posixpath.normpath(target).lstrip("/")

    book = next(part for link, part in links("") if link["Type"].endswith("/officeDocument"))
    targets = {link["Id"]: members.get(part, part) for link, part in links(book)}
    parts, stale = {}, False
    for element in _elements(archive.read(members[book]), "sheet", "calcPr"):
        given = _attributes(element)
        stale |= given.get("fullCalcOnLoad") in ("1", "true")
        if given.get("id") in targets:
            parts[given["name"]] = targets[given["id"]]
    return parts, stale


def survey_xlsx(title: str, xml: bytes, stale: bool) -> Survey:
    """`stale` comes from `xlsx_parts`. Such writers may store 0 as every formula's result."""
    survey = Survey(title)
    for first, last in _MERGE.findall(xml):
        survey.merged.append((*_position(first.decode()), *_position(last.decode())))
    placeholders = stale and not _FORMULA_NOT_ZERO.search(xml)
    digits = len(str(xml.count(b"<row ")))
    if (
        _PLAIN_START.search(xml)
        and not re.search(_UNUSUAL_CELL % digits, xml)
        and not (re.search(rb"<f\b", xml) if placeholders else _FORMULA_WITHOUT_RESULT.search(xml))
        and not re.search(rb"""t=["']e["']""", xml)
    ):
        require_memory(10 * len(xml), f"sheet {quote(title)}")
        return survey
    row = -1
    for cells in _elements(xml, "row"):
        row, column = int(cells.get("r", row + 2)) - 1, -1
        for cell in cells:
            row, column = _position(name) if (name := cell.get("r")) else (row, column + 1)
            if not (inside := {_local(part.tag): part.text for part in cell}):
                continue
            survey.add_cells(row, column)
            result = inside.get("v")
            gave_text = "is" in inside or (cell.get("t") == "str" and "v" in inside)
            if cell.get("t") == "e":
                survey.add_error(row, column, result or "")
            elif (
                "f" in inside and not gave_text and (not result or (placeholders and result == "0"))
            ):
                survey.faults[row, column] = _NEVER_CALCULATED
    survey.check_size()
    return survey


def survey_ods(xml: bytes) -> dict[str, Survey]:
    """Every sheet by its title, as calamine loads them all at once."""
    surveys, survey, row = {}, Survey(""), 0
    for element in _elements(xml, "table", "table-row"):
        given = _attributes(element)
        if _local(element.tag) == "table":
            survey.title = given.get("name", "")
            survey.check_size()
            surveys[survey.title], survey, row = survey, Survey(""), 0
            continue
        height, column = int(given.get("number-rows-repeated", 1)), 0
        for cell in element:
            given = _attributes(cell)
            width = int(given.get("number-columns-repeated", 1))
            down, across = (
                int(given.get(f"number-{way}-spanned", 1)) for way in ("rows", "columns")
            )
            if down * across > 1:
                survey.merged.append((row, column, row + down - 1, column + across - 1))
            if has_value := any("value" in name for name in given):
                survey.add_cells(row + height - 1, column + width - 1, height * width)
            if any(_local(name) == "value-type" and kind == "error" for name, kind in cell.items()):
                survey.add_error(row, column, "".join(cell.itertext()).strip())
            elif "formula" in given and not has_value and not len(cell):
                survey.faults[row, column] = _NEVER_CALCULATED
            column += width
        row += height
    return surveys
