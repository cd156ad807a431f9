"""The cells of an xlsx, ods or xls workbook, as text."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import pyarrow as pa

from ...support.errors import InputError, listing, quote
from ..source import OLE_MAGIC, ZIP_MAGIC, unpacking
from .surveys import Survey, cell_name, survey_ods, survey_xlsx, xlsx_parts

_MAX_BYTES = 2**30
_HEAD_ROWS = 100
_KIND = "an xlsx, xls or ods workbook"
_PROTECTED = "this workbook is password-protected; save a copy without the password"
_ESCAPE = re.compile(rb"_(?=x[0-9A-Fa-f]{4}_)")


class Page:
    """One sheet. Row i is row i + 1 of the spreadsheet, and a merged cell fills its rows."""

    def __init__(self, title: str, rows: list[list[Any]], survey: Survey) -> None:
        self.title = title
        self._rows = rows
        self._survey = survey

    @cached_property
    def head(self) -> list[list[str]]:
        """The first rows. A merged heading or title stands in its first column alone."""
        rows = [list(map(_text, row)) for row in self._rows[:_HEAD_ROWS]]
        for top, left, bottom, _ in self._survey.merged:
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
        return rows

    def columns(self, indices: Sequence[int], first_row: int) -> tuple[list[Any], bool]:
        """Arrow arrays of text from `first_row` on, and whether a number in them has decimals."""
        for (row, column), fault in self._survey.faults.items():
            if row >= first_row and column in indices:
                raise InputError(
                    f"sheet {quote(self.title)}, cell {cell_name(row, column)} {fault}"
                )
        columns, has_fractions = [], False
        for index in indices:
            cells = self._column(index)[first_row:]
            has_fractions = has_fractions or any(
                type(cell) is float and not cell.is_integer() for cell in cells
            )
            with _guarded():
                columns.append(pa.chunked_array([list(map(_text, cells))], pa.string()))
        return columns, has_fractions

    def _column(self, index: int) -> list[Any]:
        cells = [row[index] if index < len(row) else "" for row in self._rows]
        for top, left, bottom, right in self._survey.merged:
            if left <= index <= right and top < len(cells) and left < len(self._rows[top]):
                span = slice(top, bottom + 1)
                cells[span] = [self._rows[top][left]] * len(cells[span])
        return cells


def is_workbook(data: bytes) -> bool:
    """Whether the file starts as xlsx, ods or xls files do."""
    return data.startswith((ZIP_MAGIC, OLE_MAGIC))


def open_sheets(data: bytes, sheet: str | None) -> list[Page]:
    """The visible sheets, or the one named `sheet`, even if it is hidden."""
    with _guarded():
        return _open_xls(data, sheet) if data.startswith(OLE_MAGIC) else _open_zipped(data, sheet)


@contextmanager
def _guarded() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic in calamine's Rust is no Exception, and its class cannot be imported.
        failed = isinstance(error, Exception) or type(error).__name__ == "PanicException"
        if isinstance(error, InputError) or not failed:
            raise
        raise InputError(f"this is damaged, or not {_KIND} ({quote(error)})") from None


def _chosen(visible: dict[str, bool], sheet: str | None) -> list[str]:
    if sheet is not None and str(sheet) not in visible:
        raise InputError(f"there is no sheet {quote(sheet)}, only {listing(map(quote, visible))}")
    titles = [title for title in visible if visible[title]] if sheet is None else [str(sheet)]
    if not titles:
        raise InputError("the workbook has no visible sheet: name a --sheet (sheet=)")
    return titles


def _open_zipped(data: bytes, sheet: str | None) -> list[Page]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with unpacking(data, _MAX_BYTES, _KIND) as archive:
        names = archive.namelist()
        if is_ods := "content.xml" in names:
            if b"encryption-data" in archive.read("META-INF/manifest.xml"):
                raise InputError(_PROTECTED)
            surveys = survey_ods(archive.read("content.xml"))
        elif "encrypted-package" in names:
            raise InputError(_PROTECTED)
        elif "xl/workbook.bin" in names:
            raise InputError("this is a binary workbook (xlsb); save it as xlsx or CSV")
        else:
            parts, stale = xlsx_parts(archive)
            data = _escaped(archive) or data
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = {
            each.name: each.visible == SheetVisibleEnum.Visible
            for each in book.sheets_metadata
            if each.typ == SheetTypeEnum.WorkSheet
        }
        pages = []
        for title in _chosen(visible, sheet):
            survey = (
                surveys[title] if is_ods else survey_xlsx(title, archive.read(parts[title]), stale)
            )
            rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            pages.append(Page(title, rows, survey))
        return pages


def _escaped(archive: zipfile.ZipFile) -> bytes | None:
    """A mended copy, if needed: openpyxl, our writer, leaves the text _x0041_ to be read as A."""
    names = archive.namelist()
    if "docProps/app.xml" not in names or b"Openpyxl" not in archive.read("docProps/app.xml"):
        return None
    if not any(_ESCAPE.search(archive.read(name)) for name in names):
        return None
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as mended:
        for name in names:
            xml, has_cells = archive.read(name), "worksheets/" in name or "sharedStrings" in name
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

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    pages = []
    for title in _chosen({each.name: not each.visibility for each in book.sheets()}, sheet):
        cells, survey = book.sheet_by_name(title), Survey(title)
        for top, below, left, beyond in cells.merged_cells:
            survey.merged.append((top, left, below - 1, beyond - 1))
        for row in range(cells.nrows):
            for column, cell in enumerate(cells.row(row)):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    survey.add_error(row, column, xlrd.error_text_from_code[cell.value])
        pages.append(Page(title, [list(map(value, row)) for row in cells.get_rows()], survey))
    return pages


def _text(value: Any) -> str:
    if type(value) is str:
        return value
    if type(value) is float:
        return str(int(value) if value.is_integer() and abs(value) < 1e16 else value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    if isinstance(value, datetime.datetime | datetime.time):
        return str(value).removesuffix(":00")
    return str(value)
