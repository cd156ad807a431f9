"""The cells of an xlsx, ods or xls workbook, as text.

calamine gives error cells and formulas without a result as empty cells. It also allocates the
whole rectangle around a sheet's cells, and ends the process if it cannot. So a survey of the XML
finds those cells and checks the size first.
"""

import datetime
import io
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property, partial
from io import BytesIO
from typing import TypeAlias
from xml.etree.ElementTree import Element, fromstring, iterparse

import pyarrow as pa

from ...support.errors import InputError, listing, quote
from ...support.memory import require_memory
from ..source import MAX_TABLE_BYTES, OLE_MAGIC, decoding, unpacking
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
_FORMULA_WITHOUT_RESULT = re.compile(rb"<f\b[^<]*+(?:</f>)?+(?!<v>[^<])")
_FORMULA_NOT_ZERO = re.compile(rb"<f\b[^<]*+(?:</f>)?+<v>(?!0?<)")
_UNUSUAL_CELL = rb'<c\b(?! r="[A-Z][0-9]{1,%d}")'

_KIND = "an xlsx, xls or ods workbook"
_PROTECTED = "this workbook is password-protected; save a copy without the password"
_ESCAPE = re.compile(rb"_(?=x[0-9A-Fa-f]{4}_)")
_BUILT_IN_PERCENT_FORMATS = {"9": "0%", "10": "0.00%"}

_Area: TypeAlias = tuple[int, int, int, int]  # top, left, bottom and right, all included


@dataclass
class Page:
    """One sheet of a workbook. Rows and columns count from 0, and a merged cell fills its rows."""

    title: str
    rows: Sequence[Sequence[object]] = ()  # read only after the survey
    merged: list[_Area] = field(default_factory=list)
    find_percentages: Callable[[], list[_Area]] = list  # those shown so; slow, and seldom needed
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
        columns = {}
        has_fractions = False
        percentages = self.find_percentages() if in_percent else []
        corners = {area[:2] for area in percentages}
        percentages += [area for area in self.merged if area[:2] in corners]
        for role, index in roles.items():
            cells = [row[index] if index < len(row) else "" for row in self.rows]
            for top, left, bottom, right in self.merged:
                if left <= index <= right and top < len(cells) and left < len(self.rows[top]):
                    span = slice(top, bottom + 1)
                    cells[span] = [self.rows[top][left]] * len(cells[span])
            has_fractions = has_fractions or any(
                type(c) is float and not c.is_integer() for c in cells[first_row:]
            )
            for top, left, bottom, right in percentages if index in in_percent else ():
                if left <= index <= right:
                    cells[top : bottom + 1] = map(_as_percentage, cells[top : bottom + 1])
            del cells[:first_row]
            with decoding(_KIND):
                columns[role] = pa.chunked_array([list(map(_text, cells))], pa.string())
        return columns, has_fractions


def _name(row: int, column: int) -> str:
    """Such as F2."""
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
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


def _xlsx_parts(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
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
    parts = {}
    stale = False
    for element in _elements(archive.read(members[book]), "sheet", "calcPr"):
        given = _attributes(element)
        stale |= given.get("fullCalcOnLoad") in ("1", "true")
        if given.get("id") in targets:
            parts[given["name"]] = targets[given["id"]]
    return parts, stale


def _survey_xlsx(title: str, xml: bytes, stale: bool) -> Page:
    """A sheet's merged and faulty cells. A `stale` writer may store 0 as every formula's result."""
    page = Page(title)
    for first, last in _MERGE.findall(xml):
        page.merged.append((*_position(first.decode()), *_position(last.decode())))
    placeholders = stale and not _FORMULA_NOT_ZERO.search(xml)
    digits = len(str(xml.count(b"<row ")))
    if (
        _PLAIN_START.search(xml)
        and not re.search(_UNUSUAL_CELL % digits, xml)
        and not (re.search(rb"<f\b", xml) if placeholders else _FORMULA_WITHOUT_RESULT.search(xml))
        and not re.search(rb"""t=["']e["']""", xml)
    ):
        require_memory(10 * len(xml), f"sheet {quote(title)}")
        return page
    for row, column, cell in _xlsx_cells(xml):
        if not (inside := {_local(part.tag): part.text for part in cell}):
            continue
        page.add_cells(row, column)
        result = inside.get("v")
        gave_text = "is" in inside or (cell.get("t") == "str" and "v" in inside)
        if cell.get("t") == "e":
            page.add_error(row, column, result or "")
        elif "f" in inside and not gave_text and (not result or (placeholders and result == "0")):
            page.faults[row, column] = _NEVER_CALCULATED
    page.check_size()
    return page


def _xlsx_cells(xml: bytes) -> Iterator[tuple[int, int, Element]]:
    """Each cell of a sheet, after its row and its column."""
    row = -1
    for cells in _elements(xml, "row"):
        row = int(cells.get("r", row + 2)) - 1
        column = -1
        for cell in cells:
            row, column = _position(name) if (name := cell.get("r")) else (row, column + 1)
            yield row, column, cell


def _xlsx_percentages(data: bytes, part: str) -> list[_Area]:
    """The cells of the sheet in this `part` of the archive that are shown as percentages."""
    with unpacking(data, MAX_TABLE_BYTES, _KIND) as archive:
        formats = dict(_BUILT_IN_PERCENT_FORMATS)
        styles: list[str] = []
        for name in archive.namelist():
            if name.lower().endswith("styles.xml"):
                for group in _elements(archive.read(name), "numFmts", "cellXfs"):
                    if _local(group.tag) == "cellXfs":
                        styles = [each.get("numFmtId", "") for each in group]
                    else:
                        formats |= {e.get("numFmtId", ""): e.get("formatCode", "") for e in group}
        is_percent = {str(n): _shows_percent(formats.get(key, "")) for n, key in enumerate(styles)}
        return [
            (row, column, row, column)
            for row, column, cell in _xlsx_cells(archive.read(part))
            if is_percent.get(cell.get("s", "0"))
        ]


def _shows_percent(number_format: str) -> bool:
    """Whether a format multiplies by 100. A sign that is quoted or escaped is only shown."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)


def _as_percentage(value: object) -> object:
    return f"{Decimal(repr(value)).scaleb(2):f}%" if type(value) in (int, float) else value


def _survey_ods(xml: bytes) -> dict[str, Page]:
    """Every sheet by its title, as calamine loads them all at once."""
    pages = {}
    page = Page("")
    row = 0
    percentages: list[_Area] = []
    for element in _elements(xml, "table", "table-row"):
        given = _attributes(element)
        if _local(element.tag) == "table":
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
            given = _attributes(cell)
            width = int(given.get("number-columns-repeated", 1))
            down, across = (
                int(given.get(f"number-{way}-spanned", 1)) for way in ("rows", "columns")
            )
            if down * across > 1:
                page.merged.append((row, column, row + down - 1, column + across - 1))
            if has_value := any("value" in name for name in given):
                page.add_cells(row + height - 1, column + width - 1, height * width)
            kinds = {kind for name, kind in cell.items() if _local(name) == "value-type"}
            if "percentage" in kinds:
                percentages.append((row, column, row + height - 1, column + width - 1))
            if "error" in kinds:
                page.add_error(row, column, "".join(cell.itertext()).strip())
            elif "formula" in given and not has_value and not len(cell):
                page.faults[row, column] = _NEVER_CALCULATED
            column += width
        row += height
    return pages


def open_sheets(data: bytes, sheet: str | None) -> list[Page]:
    """The visible sheets, or the one named `sheet`, even if it is hidden."""
    with decoding(_KIND):
        return _open_xls(data, sheet) if data.startswith(OLE_MAGIC) else _open_zipped(data, sheet)


def _chosen(visible: dict[str, bool], sheet: str | None) -> list[str]:
    if sheet is not None and str(sheet) not in visible:
        raise InputError(f"there is no sheet {quote(sheet)}, only {listing(map(quote, visible))}")
    titles = [title for title in visible if visible[title]] if sheet is None else [str(sheet)]
    if not titles:
        raise InputError("the workbook has no visible sheet: name one with sheet=")
    return titles


def _open_zipped(data: bytes, sheet: str | None) -> list[Page]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with unpacking(data, MAX_TABLE_BYTES, _KIND) as archive:
        names = archive.namelist()
        if is_ods := "content.xml" in names:
            if b"encryption-data" in archive.read("META-INF/manifest.xml"):
                raise InputError(_PROTECTED)
            by_title = _survey_ods(archive.read("content.xml"))
        elif "encrypted-package" in names:
            raise InputError(_PROTECTED)
        elif "xl/workbook.bin" in names:
            raise InputError("this is a binary workbook (xlsb); save it as xlsx or CSV")
        else:
            parts, stale = _xlsx_parts(archive)
            data = _escaped(archive) or data
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = {
            each.name: each.visible == SheetVisibleEnum.Visible
            for each in book.sheets_metadata
            if each.typ == SheetTypeEnum.WorkSheet
        }
        pages = []
        for title in _chosen(visible, sheet):
            page = (
                by_title[title]
                if is_ods
                else _survey_xlsx(title, archive.read(parts[title]), stale)
            )
            if not is_ods:
                page.find_percentages = partial(_xlsx_percentages, data, parts[title])
            page.rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            pages.append(page)
        return pages


def _escaped(archive: zipfile.ZipFile) -> bytes | None:
    """A mended copy, if needed: openpyxl leaves the text _x0041_ to be read as A."""
    names = archive.namelist()
    if "docProps/app.xml" not in names or b"Openpyxl" not in archive.read("docProps/app.xml"):
        return None
    if not any(_ESCAPE.search(archive.read(name)) for name in names):
        return None
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as mended:
        for name in names:
            xml = archive.read(name)
            has_cells = "worksheets/" in name or "sharedStrings" in name
            mended.writestr(name, _ESCAPE.sub(b"_x005F_", xml) if has_cells else xml)
    return copy.getvalue()


def _open_xls(data: bytes, sheet: str | None) -> list[Page]:
    """By xlrd, as calamine gives an error cell as an empty one, and only XML can be surveyed."""
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError(_PROTECTED)
    try:
        book = xlrd.open_workbook(
            file_contents=data, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
        )
    except xlrd.XLRDError as error:
        if "encrypted" in str(error):
            raise InputError(_PROTECTED) from None
        raise

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def percentages(cells: xlrd.sheet.Sheet) -> list[_Area]:
        with decoding(_KIND):
            formats = [book.format_map[style.format_key].format_str for style in book.xf_list]
            return [
                (row, column, row, column)
                for row in range(cells.nrows)
                for column, cell in enumerate(cells.row(row))
                if _shows_percent(formats[cell.xf_index] or "")
            ]

    pages = []
    for title in _chosen({each.name: not each.visibility for each in book.sheets()}, sheet):
        cells = book.sheet_by_name(title)
        page = Page(title)
        page.find_percentages = partial(percentages, cells)
        for top, below, left, beyond in cells.merged_cells:
            page.merged.append((top, left, below - 1, beyond - 1))
        for row in range(cells.nrows):
            for column, cell in enumerate(cells.row(row)):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    page.add_error(row, column, xlrd.error_text_from_code[cell.value])
        page.rows = [list(map(value, row)) for row in cells.get_rows()]
        pages.append(page)
    return pages


def _text(value: object) -> str:
    if type(value) is str:
        return value
    if type(value) is float:
        return str(int(value) if value.is_integer() and abs(value) < 1e16 else value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    if isinstance(value, datetime.datetime | datetime.time):
        return str(value).removesuffix(":00")
    return str(value)
