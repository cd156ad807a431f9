"""What a workbook's XML tells beyond its cells: size, merged areas, errors and percentages."""

import datetime
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from io import BytesIO
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse

import pyarrow as pa

from ...support.errors import InputError, quote
from ...support.memory import require_memory
from ..source import MAX_TABLE_BYTES, decoding, unpacking
from .headers import HEADER_SEARCH_ROWS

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
_ERROR_CELL = re.compile(rb"""t=["']e["']""")
_FORMULA = re.compile(rb"<f\b")
_FORMULA_WITHOUT_RESULT = re.compile(rb"<f\b[^<]*+(?:</f>)?+(?!<v>[^<])")
_FORMULA_NOT_ZERO = re.compile(rb"<f\b[^<]*+(?:</f>)?+<v>(?!0?<)")
_UNUSUAL_CELL = rb'<c\b(?! r="[A-Z][0-9]{1,%d}")'

WORKBOOK_KIND = "an xlsx, xls or ods workbook"
_BUILT_IN_PERCENT_FORMATS = {"9": "0%", "10": "0.00%"}


class Area(NamedTuple):
    """A rectangle of cells, with all four edges included."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass
class Page:
    """One sheet of a workbook. Rows and columns count from 0, and a merged cell fills its rows."""

    title: str
    rows: Sequence[Sequence[object]] = ()  # read only after the survey
    merged: list[Area] = field(default_factory=list)
    # Gives the cells that are shown as percentages. That is slow, and seldom needed.
    find_percentages: Callable[[], list[Area]] = list
    faults: dict[tuple[int, int], str] = field(default_factory=dict)  # by row and column
    _height: int = 0
    _width: int = 0
    _filled: int = 0

    def add_error(self, row: int, column: int, text: str) -> None:
        self.faults[row, column] = f"holds the error {quote(text)}; correct it"

    def add_cells(self, last_row: int, last_column: int, count: int = 1) -> None:
        """Note `count` filled cells that reach this far, for `check_size`."""
        self._height = max(self._height, last_row + 1)
        self._width = max(self._width, last_column + 1)
        self._filled += count

    def check_size(self) -> None:
        """Refuse a sheet whose rectangle is huge and nearly empty, or too large for memory."""
        area = self._height * self._width
        if area > max(_SMALL_AREA, _MOST_GAPS_A_CELL * self._filled):
            raise InputError(
                f"sheet {quote(self.title)} reaches as far as "
                f"{_name(self._height - 1, self._width - 1)}, but is nearly empty; delete "
                "the stray cells, or copy the table to a new workbook"
            )
        require_memory(_BYTES_A_CELL * area, f"sheet {quote(self.title)}")

    @cached_property
    def head(self) -> list[list[str]]:
        """The first rows. A merged heading or title stands in its first column alone."""
        rows = [list(map(_text, row)) for row in self.rows[:HEADER_SEARCH_ROWS]]
        for top, left, bottom, _ in self.merged:
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
        return rows

    def columns(
        self,
        roles: dict[str, int],
        first_row: int,
        needed: Sequence[int],
        in_percent: Sequence[int],
    ) -> tuple[dict[str, pa.ChunkedArray], bool]:
        """Each role's text from `first_row` on, and whether a number there has decimals.

        An error cell, or a formula without a result, is refused in the columns that are `needed`.
        In the columns `in_percent`, a cell that stores 0.5 and shows 50% gives the latter.
        """
        for (row, column), fault in self.faults.items():
            if row >= first_row and column in needed:
                raise InputError(f"sheet {quote(self.title)}, cell {_name(row, column)} {fault}")

        percentages = self._percentages() if in_percent else []
        columns = {}
        has_fractions = False
        for role, place in roles.items():
            cells = self._cells_of_column(place)
            if not has_fractions:
                has_fractions = any(
                    type(cell) is float and not cell.is_integer() for cell in cells[first_row:]
                )
            if place in in_percent:
                for area in percentages:
                    if area.left <= place <= area.right:
                        span = slice(area.top, area.bottom + 1)
                        cells[span] = map(_as_percentage, cells[span])
            del cells[:first_row]
            with decoding(WORKBOOK_KIND):
                columns[role] = pa.chunked_array([list(map(_text, cells))], pa.string())
        return columns, has_fractions

    def _percentages(self) -> list[Area]:
        """The cells that are shown as percentages. A merged area follows its first cell."""
        areas = self.find_percentages()
        corners = {(area.top, area.left) for area in areas}
        return areas + [area for area in self.merged if (area.top, area.left) in corners]

    def _cells_of_column(self, place: int) -> list[object]:
        """A column's values, with a merged cell's value in each row that it covers."""
        cells = [row[place] if place < len(row) else "" for row in self.rows]
        for top, left, bottom, right in self.merged:
            if left <= place <= right and top < len(cells) and left < len(self.rows[top]):
                span = slice(top, bottom + 1)
                cells[span] = [self.rows[top][left]] * len(cells[span])
        return cells


def _name(row: int, column: int) -> str:
    """Such as F2."""
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row + 1}"


def _position(name: str) -> tuple[int, int]:
    """The row and the column, from 0, of a cell such as F2."""
    found = _REFERENCE.fullmatch(name.upper())
    if found is None or int(found[2]) == 0:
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
        """The attributes of each link from this part, and the part that it leads to."""
        folder, name = posixpath.split(part)
        listed = members[posixpath.join(folder, "_rels", f"{name}.rels")]
        for link in fromstring(archive.read(listed)):
            target = posixpath.join(folder, link.get("Target", "").lower())
            yield link.attrib, posixpath.normpath(target).lstrip("/")

    book = next(part for link, part in links("") if link["Type"].endswith("/officeDocument"))
    targets = {link["Id"]: members.get(part, part) for link, part in links(book)}
    parts = {}
    stale = False
    for element in _elements(archive.read(members[book]), "sheet", "calcPr"):
        given = _attributes(element)
        stale |= given.get("fullCalcOnLoad") in ("1", "true")
        if given.get("id") in targets:
            parts[given["name"]] = targets[given["id"]]
    return parts, stale


def survey_xlsx(title: str, xml: bytes, stale: bool) -> Page:
    """A sheet's merged and faulty cells. A `stale` writer may store 0 as every formula's result."""
    page = Page(title)
    for first, last in _MERGE.findall(xml):
        top, left = _position(first.decode())
        bottom, right = _position(last.decode())
        page.merged.append(Area(top, left, bottom, right))

    zeros_are_placeholders = stale and not _FORMULA_NOT_ZERO.search(xml)
    if _is_plain(xml, zeros_are_placeholders):
        require_memory(10 * len(xml), f"sheet {quote(title)}")
        return page

    for row, column, cell in _xlsx_cells(xml):
        # A cell's children are its formula "f", its value "v", or its inline string "is".
        inside = {_local(part.tag): part.text for part in cell}
        if not inside:
            continue
        page.add_cells(row, column)
        result = inside.get("v")
        gave_text = "is" in inside or (cell.get("t") == "str" and "v" in inside)
        lacks_result = not result or (zeros_are_placeholders and result == "0")
        if cell.get("t") == "e":
            page.add_error(row, column, result or "")
        elif "f" in inside and not gave_text and lacks_result:
            page.faults[row, column] = _NEVER_CALCULATED
    page.check_size()
    return page


def _is_plain(xml: bytes, zeros_are_placeholders: bool) -> bool:
    """Whether a search of the bytes shows that a sheet has no faulty cell, and none far out."""
    row_digits = len(str(xml.count(b"<row ")))
    if not _PLAIN_START.search(xml) or re.search(_UNUSUAL_CELL % row_digits, xml):
        return False
    uncalculated = _FORMULA if zeros_are_placeholders else _FORMULA_WITHOUT_RESULT
    return not uncalculated.search(xml) and not _ERROR_CELL.search(xml)


def _xlsx_cells(xml: bytes) -> Iterator[tuple[int, int, Element]]:
    """Each cell of a sheet, after its row and its column."""
    row = -1
    for cells in _elements(xml, "row"):
        # A row or a cell that does not state its place follows the one before it.
        number = cells.get("r")
        row = row + 1 if number is None else int(number) - 1
        column = -1
        for cell in cells:
            if name := cell.get("r"):
                row, column = _position(name)
            else:
                column += 1
            yield row, column, cell


def xlsx_percentages(data: bytes, part: str) -> list[Area]:
    """The cells of the sheet in this `part` of the archive that are shown as percentages."""
    with unpacking(data, MAX_TABLE_BYTES, WORKBOOK_KIND) as archive:
        styles = _percent_styles(archive)
        return [
            Area(row, column, row, column)
            for row, column, cell in _xlsx_cells(archive.read(part))
            if cell.get("s", "0") in styles
        ]


def _percent_styles(archive: zipfile.ZipFile) -> set[str]:
    """The numbers, as text, of the cell styles that show a percentage."""
    formats = dict(_BUILT_IN_PERCENT_FORMATS)  # by id
    format_ids: list[str] = []  # by style
    for name in archive.namelist():
        if not name.lower().endswith("styles.xml"):
            continue
        for group in _elements(archive.read(name), "numFmts", "cellXfs"):
            if _local(group.tag) == "cellXfs":
                format_ids = [style.get("numFmtId", "") for style in group]
            else:
                for each in group:
                    formats[each.get("numFmtId", "")] = each.get("formatCode", "")
    codes = [formats.get(format_id, "") for format_id in format_ids]
    return {str(style) for style, code in enumerate(codes) if shows_percent(code)}


def shows_percent(number_format: str) -> bool:
    """Whether a format multiplies by 100. A sign that is quoted or escaped is only shown."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)


def _as_percentage(value: object) -> object:
    """0.5 as "50%". What is no number stays as it is."""
    return f"{Decimal(repr(value)).scaleb(2):f}%" if type(value) in (int, float) else value


def survey_ods(xml: bytes) -> dict[str, Page]:
    """Every sheet by its title, as calamine loads them all at once."""
    pages = {}
    page = Page("")
    row = 0
    percentages: list[Area] = []
    for element in _elements(xml, "table", "table-row"):
        given = _attributes(element)
        if _local(element.tag) == "table":  # It is complete only after its rows.
            page.title = given.get("name", "")
            page.check_size()
            page.find_percentages = percentages.copy
            percentages = []
            pages[page.title] = page
            page = Page("")
            row = 0
            continue
        height = int(given.get("number-rows-repeated", 1))
        column = 0
        for cell in element:
            width = int(_attributes(cell).get("number-columns-repeated", 1))
            area = Area(row, column, row + height - 1, column + width - 1)
            _survey_ods_cell(cell, area, page, percentages)
            column += width
        row += height
    return pages


def _survey_ods_cell(cell: Element, area: Area, page: Page, percentages: list[Area]) -> None:
    """Note in `page` and in `percentages` what a cell holds. It is repeated throughout `area`."""
    given = _attributes(cell)
    top, left, bottom, right = area

    down = int(given.get("number-rows-spanned", 1))
    across = int(given.get("number-columns-spanned", 1))
    if down * across > 1:
        page.merged.append(Area(top, left, top + down - 1, left + across - 1))

    has_value = any("value" in name for name in given)
    if has_value:
        page.add_cells(bottom, right, count=(bottom - top + 1) * (right - left + 1))

    # LibreOffice states a second type in a namespace of its own, and only that one says "error".
    kinds = {kind for name, kind in cell.items() if _local(name) == "value-type"}
    if "percentage" in kinds:
        percentages.append(area)
    if "error" in kinds:
        page.add_error(top, left, "".join(cell.itertext()).strip())
    elif "formula" in given and not has_value and not len(cell):
        page.faults[top, left] = _NEVER_CALCULATED


def _text(value: object) -> str:
    """A cell's value as text, without a needless .0, midnight or zero seconds."""
    if type(value) is str:
        return value
    if type(value) is float:
        return str(int(value) if value.is_integer() and abs(value) < 1e16 else value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    if isinstance(value, datetime.datetime | datetime.time):
        return str(value).removesuffix(":00")
    return str(value)
