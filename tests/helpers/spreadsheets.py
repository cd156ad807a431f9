"""Small workbooks of each kind, as bytes."""

import io
import zipfile

import openpyxl

HEADER = ["state", "action", "next_state", "probability", "reward"]
GAMBLE = [HEADER, ("a", "try", "z", 0.5, 4), ("a", "try", "z", 0.5, 0), ("a", "safe", "z", 1, 1)]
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
