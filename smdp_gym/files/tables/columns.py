"""From any source to named columns, whatever their roles are.

with naming_table(source):
    sheet = read_columns(source, {"town": Role("city"), "toll": Role("fee", "amount")}, ["town"])
    towns, (town,) = read_labels(sheet, "town")
    tolls = read_numbers(sheet, "toll")
"""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...support.arrays import Ints
from ...support.errors import InputError, listing, notify
from ..source import as_utf8, read_bytes
from .frames import frame_columns, parquet_columns, read_frame
from .headers import HeaderFinder, Role
from .numerals import decimal_mark
from .sheets import MAX_TABLE_BYTES, Sheet, read_delimited, read_workbook
from .sources import PARQUET_MAGIC, is_frame, name_of
from .workbooks import is_workbook, open_sheets
from .writing import GUARDED_FORMULA

# A source's cells, from which a header picks the columns.
Cells = Callable[[HeaderFinder], Sheet]

_TOTAL = r"\b((sub)?totals?|totale|totaal|sums?|summe|somme|suma|gesamt)\b"
_NO_LABEL = re.compile(r"\W*|[(\[].*[)\]]|units?|text|name|label|id|str(ing)?", re.IGNORECASE)


def read_columns(
    source: Any,
    roles: Mapping[str, Role],
    required: Sequence[str],
    *,
    columns: Mapping[str, str | int] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Sheet:
    """The columns of a file or a data frame that have one of `roles`, as trimmed text."""
    finder = HeaderFinder(roles, required, columns)
    return name_columns(open_cells(source, encoding, sheet), finder, decimal)


def open_cells(source: Any, encoding: str | None, sheet: str | None) -> Cells:
    """Read `source` once, since a pipe cannot be read again."""
    name = name_of(source)
    if is_frame(source):
        read = partial(read_frame, frame_columns(source))
    elif (data := read_bytes(source, MAX_TABLE_BYTES)).startswith(PARQUET_MAGIC + b"\x15"):
        read = partial(read_frame, parquet_columns(data))
    elif is_workbook(data):
        read = partial(read_workbook, open_sheets(data, sheet))
    else:
        read = partial(read_delimited, as_utf8(data, encoding, name))
    return lambda finder: replace(read(finder), known=finder.known, name=name)


def name_columns(cells: Cells, finder: HeaderFinder, decimal: str | None) -> Sheet:
    """The rows of data, without a units row or totals, and with their decimal mark."""
    sheet = _without_totals(_without_units(cells(finder)))
    if not len(sheet.row_numbers):
        raise InputError("the table has a header but no rows")
    return replace(sheet, mark=decimal_mark(sheet, decimal))


def _labels_and_numbers(sheet: Sheet) -> tuple[list[str], list[str]]:
    # Columns without a role are read only where they may hold a matrix's numbers.
    present = {role: sheet.known.get(role, Role(kind="amount")) for role in sheet.roles}
    return (
        [role for role, meaning in present.items() if meaning.kind == "label"],
        [role for role, meaning in present.items() if meaning.is_number and meaning.summed],
    )


def _without_units(sheet: Sheet) -> Sheet:
    labels, numbers = _labels_and_numbers(sheet)
    units = {role: sheet.text(0, role) for role in numbers}
    if not any(units.values()) or any(re.match(r"\W*[0-9]", unit) for unit in units.values()):
        return sheet
    if not all(_NO_LABEL.fullmatch(sheet.text(0, role)) for role in labels):
        return sheet
    notify(f"{sheet.name}: row {sheet.row_numbers[0]} was skipped, as it seems to give units")
    header = list(sheet.header)
    for role, unit in units.items():
        if re.search("%|percent", unit, re.IGNORECASE):
            header[sheet.roles[role]] += " (%)"
    return replace(sheet.take(np.arange(len(sheet.row_numbers)) > 0), header=header)


def _without_totals(sheet: Sheet) -> Sheet:
    """A total has amounts, and no label but a word such as "Total"; the last row needs no word."""
    labels, numbers = _labels_and_numbers(sheet)
    if len(labels) < 2 or not numbers or all(sheet.filled(role).all() for role in labels):
        return sheet
    named = np.sum([sheet.filled(role) for role in labels], axis=0)
    is_total = (named == 1) & np.any([sheet.filled(role) for role in numbers], axis=0)
    if is_total.any():
        part = sheet.take(is_total)
        says = [pc.match_substring_regex(part.columns[role], f"(?i){_TOTAL}") for role in labels]
        is_total[is_total] = np.any([each.to_numpy() for each in says], axis=0)
    is_total[-1] |= named[-1] == 0 and any(sheet.filled(role)[-1] for role in numbers)
    if is_total.any():
        rows = listing(map(str, sheet.row_numbers[is_total]))
        notify(f"{sheet.name}: skipped the total in row {rows}")
    return sheet.take(~is_total)


def read_labels(sheet: Sheet, *roles: str) -> tuple[list[str], list[Ints]]:
    """The distinct labels of these columns together, and each cell's place among them.

    Labels that differ only in Unicode normal form are one, spelled as it is first.
    """
    chunks = [chunk for role in roles for chunk in sheet.columns[role].chunks]
    encoded = pc.dictionary_encode(pa.chunked_array(chunks, pa.string())).combine_chunks()
    labels, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    guarded = sheet.delimiter and pc.any(pc.starts_with(encoded.dictionary, "'")).as_py()
    if guarded:
        labels = [re.sub(GUARDED_FORMULA, r"\1", label) for label in labels]
    if guarded or not pc.all(pc.string_is_ascii(encoded.dictionary)).as_py():
        first: dict[str, int] = {}
        same = [first.setdefault(normal(label), place) for place, label in enumerate(labels)]
        kept, merged = np.unique(same, return_inverse=True)
        labels, codes = [labels[place] for place in kept.tolist()], merged[codes]
    return labels, np.split(codes, len(roles))


def normal(label: str) -> str:
    """The one form of a label that Unicode can spell in several."""
    return unicodedata.normalize("NFC", label)
