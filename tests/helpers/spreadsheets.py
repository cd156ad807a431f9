"""Small workbooks of each kind, and a network in text, as bytes."""

import io
import zipfile

import openpyxl

HEADER = ["state", "action", "next_state", "probability", "reward"]
GAMBLE = [HEADER, ("a", "try", "z", 0.5, 4), ("a", "try", "z", 0.5, 0), ("a", "safe", "z", 1, 1)]
NIGHTS = [("resource", "capacity", "model_horizon"), ("Fri", 3, 10), ("Sat", 2, None)]
STAYS = [
    ("name", "reward", "probability", "expected_count", "last_epoch", "Fri", "Sat"),
    ("early", 90.5, None, 2, 3, 1, None),
    ("group", 1200, 0.3, None, None, 2, 1),
]
HUB_TEXT = b"""# periods
2

# flights
3
1 0 2
0 2 3
2 1 1
3
1 0 0 24.0
1 2 1 53.5
2 1 0 40
0\t[ 1 0 0 ]\t0.5\t[ 1 2 1 ]\t0.25\t[ 2 1 0 ]\t0.0
1\t[ 1 2 1 ]\t0.5\t[ 1 0 0 ]\t0.25\t[ 2 1 0 ]\t1E-1
"""
_ODF = "urn:oasis:names:tc:opendocument:xmlns"


def zipped(members):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return out.getvalue()


def edited(data, *replacements):
    """The archive with these pairs of old and new bytes replaced."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for old, new in replacements:
        assert any(old in xml for xml in members.values()), old
        members = {name: xml.replace(old, new) for name, xml in members.items()}
    return zipped(members)


def xlsx(rows, merge=(), change=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merge:
        book.active.merge_cells(cells)
    change(book)
    book.save(out := io.BytesIO())
    return out.getvalue()


def workbook(**sheets):
    """An xlsx file with the rows of each sheet, by its title."""
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


def ods(rows):
    """A cell that starts with < is taken as XML."""

    def cell(value):
        if not isinstance(value, str):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        text = f'<table:table-cell office:value-type="string"><text:p>{value}</text:p>'
        return value if value.startswith("<") else f"{text}</table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    spaces = " ".join(f'xmlns:{each}="{_ODF}:{each}:1.0"' for each in ("office", "table", "text"))
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": f'<manifest:manifest xmlns:manifest="{_ODF}:manifest:1.0"/>',
            "content.xml": f'<office:document-content {spaces} xmlns:calcext="urn:calcext">'
            f'<office:body><office:spreadsheet><table:table table:name="Sheet">{body}'
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        }
    )


def merged_ods():
    first = (
        '<table:table-cell office:value-type="date" office:date-value="2026-01-05" '
        'table:number-rows-spanned="3"/>'
    )
    covered = [("<table:covered-table-cell/>", *row[1:]) for row in GAMBLE[2:]]
    return ods([HEADER, (first, *GAMBLE[1][1:]), *covered])
