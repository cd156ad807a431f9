"""The cells of an xlsx, ods or xls workbook, as text.

calamine gives error cells and formulas without a result as empty cells. It also allocates the
whole rectangle around a sheet's cells, and ends the process if it cannot. So `survey.py` reads the
XML first: it finds those cells and checks the size.
"""

import io
import re
import zipfile
from functools import partial

from ...support.errors import InputError, listing, quote
from ...support.messages import option
from ..source import MAX_TABLE_BYTES, OLE_MAGIC, decoding, unpacking
from .survey import (
    WORKBOOK_KIND,
    Area,
    Page,
    shows_percent,
    survey_ods,
    survey_xlsx,
    xlsx_parts,
    xlsx_percentages,
)

_PROTECTED = "this workbook is password-protected; save a copy without the password"
_ESCAPE = re.compile(rb"_(?=x[0-9A-Fa-f]{4}_)")


def open_sheets(data: bytes, sheet: str | None) -> list[Page]:
    """The visible sheets, or the one named `sheet`, even if it is hidden."""
    with decoding(WORKBOOK_KIND):
        return _open_xls(data, sheet) if data.startswith(OLE_MAGIC) else _open_zipped(data, sheet)


def _chosen(visible: dict[str, bool], sheet: str | None) -> list[str]:
    """The titles of the sheets to read. `visible` says for every title whether it is shown."""
    if sheet is not None and str(sheet) not in visible:
        raise InputError(f"there is no sheet {quote(sheet)}, only {listing(map(quote, visible))}")
    titles = [title for title in visible if visible[title]] if sheet is None else [str(sheet)]
    if not titles:
        raise InputError("the workbook has no visible sheet: name one with " + option("sheet"))
    return titles


def _open_zipped(data: bytes, sheet: str | None) -> list[Page]:
    """As `open_sheets`, for xlsx and ods. calamine reads a sheet only after its survey."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with unpacking(data, MAX_TABLE_BYTES, WORKBOOK_KIND) as archive:
        names = archive.namelist()
        is_ods = "content.xml" in names
        if is_ods:
            if b"encryption-data" in archive.read("META-INF/manifest.xml"):
                raise InputError(_PROTECTED)
            by_title = survey_ods(archive.read("content.xml"))
        elif "encrypted-package" in names:
            raise InputError(_PROTECTED)
        elif "xl/workbook.bin" in names:
            raise InputError("this is a binary workbook (xlsb); save it as xlsx or CSV")
        else:
            parts, stale = xlsx_parts(archive)
            data = _with_underscores_escaped(archive, data)

        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = {
            each.name: each.visible == SheetVisibleEnum.Visible
            for each in book.sheets_metadata
            if each.typ == SheetTypeEnum.WorkSheet
        }
        pages = []
        for title in _chosen(visible, sheet):
            if is_ods:
                page = by_title[title]
            else:
                page = survey_xlsx(title, archive.read(parts[title]), stale)
                page.find_percentages = partial(xlsx_percentages, data, parts[title])
            page.rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            pages.append(page)
        return pages


def _with_underscores_escaped(archive: zipfile.ZipFile, data: bytes) -> bytes:
    """`data`, or a mended copy: openpyxl leaves the text _x0041_ to be read as the letter A."""
    names = archive.namelist()
    if "docProps/app.xml" not in names or b"Openpyxl" not in archive.read("docProps/app.xml"):
        return data
    if not any(_ESCAPE.search(archive.read(name)) for name in names):
        return data

    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as mended:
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

    def percentages(cells: xlrd.sheet.Sheet) -> list[Area]:
        with decoding(WORKBOOK_KIND):
            formats = [book.format_map[style.format_key].format_str for style in book.xf_list]
            return [
                Area(row, column, row, column)
                for row in range(cells.nrows)
                for column, cell in enumerate(cells.row(row))
                if shows_percent(formats[cell.xf_index] or "")
            ]

    pages = []
    visible = {each.name: not each.visibility for each in book.sheets()}
    for title in _chosen(visible, sheet):
        cells = book.sheet_by_name(title)
        page = Page(title)
        page.find_percentages = partial(percentages, cells)
        for top, below, left, beyond in cells.merged_cells:
            page.merged.append(Area(top, left, below - 1, beyond - 1))
        for row in range(cells.nrows):
            for column, cell in enumerate(cells.row(row)):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    page.add_error(row, column, xlrd.error_text_from_code[cell.value])
        page.rows = [list(map(value, row)) for row in cells.get_rows()]
        pages.append(page)
    return pages
