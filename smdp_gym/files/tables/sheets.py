"""Cut a CSV, TSV or xlsx file into columns of text."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...support.arrays import Array, Bools, Ints
from ...support.errors import InputError, listing, quote
from ..source import unpacking
from .headers import HEADER_SEARCH_ROWS, HeaderFinder
from .writing import MAX_SHEET_ROWS

MAX_TABLE_BYTES = 2**30
_MAX_COLUMNS = 2**14
_HEADER_SEARCH_BYTES = 2**16
_THREADED_BYTES = 2**22
_DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Sheet:
    """The rows under the header."""

    header: Sequence[str]
    roles: dict[str, int]
    columns: dict[str, Any]  # role -> Arrow array of trimmed text
    row_numbers: Ints  # as an editor or a spreadsheet shows them
    delimiter: str | None  # None for xlsx
    has_fractions: bool = False  # whether an xlsx cell holds a number with decimals
    _filled: dict[str, Bools] = field(default_factory=dict, init=False)

    @property
    def unused_headings(self) -> list[str]:
        used = set(self.roles.values())
        return [cell for i, cell in enumerate(self.header) if cell.strip() and i not in used]

    def filled(self, role: str) -> Bools:
        """Which rows have something in this column."""
        if role not in self.columns:
            return np.zeros(len(self.row_numbers), bool)
        if role not in self._filled:
            self._filled[role] = pc.binary_length(self.columns[role]).to_numpy() > 0
        return self._filled[role]

    def take(self, kept: Bools) -> "Sheet":
        if kept.all():
            return self
        columns = {role: column.filter(kept) for role, column in self.columns.items()}
        return replace(self, columns=columns, row_numbers=self.row_numbers[kept])

    def error(self, row: Any, role: str, problem: str) -> InputError:
        """An error about one cell."""
        text = self.columns[role][int(row)].as_py()
        place = (
            f"row {self.row_numbers[row]}, column {quote(self.header[self.roles[role]].strip())}"
        )
        if not text and self.delimiter is None:
            problem += "; a merged cell, or a formula that was never calculated, counts as empty"
        return InputError(f"{place}: {quote(text) if text else 'the empty cell'} {problem}")


def read_delimited(data: bytes, finder: HeaderFinder) -> Sheet:
    """Read UTF-8 text. The delimiter is the one that makes a header of some row."""
    lines = data[:_HEADER_SEARCH_BYTES].splitlines(keepends=True)[:HEADER_SEARCH_ROWS]
    texts = [line.decode(errors="replace") for line in lines]
    for first in range(len(lines)):
        for delimiter in _DELIMITERS:
            reader = csv.reader(texts[first:], delimiter=delimiter, skipinitialspace=True)
            header = next(reader)[:_MAX_COLUMNS]
            # A quote in a title could swallow the real header, which a later turn then finds.
            if (roles := finder.roles(header)) is not None:
                skipped = first + reader.line_num
                start = sum(map(len, lines[:skipped]))
                columns = _parse_fast(data, start, delimiter, len(header), roles)
                if columns is None:
                    rows = _parse_tolerantly(data[start:], delimiter, len(header), skipped + 1)
                    return _collect(header, roles, rows, delimiter)
                numbers = np.arange(len(columns["state"])) + skipped + 1
                return _finished(Sheet(header, roles, columns, numbers, delimiter))
    raise finder.failure()


def _parse_fast(
    data: bytes, start: int, delimiter: str, width: int, roles: dict[str, int]
) -> dict[str, Any] | None:
    """Arrow's parser, for text with one full row on each line. None for any other."""
    quoted = data.find(b'"', start) >= 0
    if quoted and data.find(b' "', start) >= 0:
        return None
    large = len(data) > _THREADED_BYTES
    names = {role: str(column) for role, column in roles.items()}
    used = sorted(set(names.values()))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:]),
            pyarrow.csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=large),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(used, pa.string()),
                include_columns=used,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    # Arrow lets a quote that is never closed swallow the rows after it.
    if quoted and table.num_rows != data.count(b"\n", start) + (not data.endswith(b"\n")):
        return None
    return {role: table[name] for role, name in names.items()}


def _parse_tolerantly(
    body: bytes, delimiter: str, width: int, first_row: int
) -> Iterator[tuple[int, Sequence[str]]]:
    """The standard library's parser, for ragged rows and cells that span lines."""
    padded_quote = re.compile(f'" +(?=[{re.escape(delimiter)}\r\n]|$)')
    lines = io.TextIOWrapper(io.BytesIO(body), "utf-8", "replace", newline="")
    unpadded = (padded_quote.sub('"', line) for line in lines)
    reader = csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = first_row
    try:
        for row in reader:
            if "".join(row[width:]).strip():
                raise InputError(
                    f"row {number} has {len(row)} cells, but the header has {width}; a cell that "
                    f"holds {quote(delimiter)} needs quotes around it"
                )
            if row:
                yield number, row
            number += 1
    except csv.Error as error:
        raise InputError(
            f"row {number} is not valid CSV; is a quote left open? ({error})"
        ) from None


def read_workbook(data: bytes, finder: HeaderFinder, sheet: str | None) -> Sheet:
    """Read the one sheet of an xlsx file that has a header, or the one named `sheet`."""
    import openpyxl

    with unpacking(data, MAX_TABLE_BYTES, "an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        pages = [page for page in book.worksheets if sheet is None or page.title == str(sheet)]
        if not pages:
            known = listing(map(quote, book.sheetnames))
            raise InputError(f"there is no sheet {quote(sheet)}, only {known}")
        tables = {page.title: found for page in pages if (found := _find_table(page, finder))}
        if not tables:
            raise finder.failure()
        if len(tables) > 1:
            raise InputError(
                f"sheets {listing(map(quote, tables))} all hold tables: choose a --sheet (sheet=)"
            )
        ((title, (header_row, header, roles)),) = tables.items()
        has_fractions = False

        def rows() -> Iterator[tuple[int, Sequence[str]]]:
            nonlocal has_fractions
            cells = book[title].iter_rows(
                min_row=header_row + 1, max_col=max(roles.values()) + 1, values_only=True
            )
            for number, row in enumerate(cells, header_row + 1):
                if number > MAX_SHEET_ROWS:
                    raise InputError(f"sheet {quote(title)} claims over {MAX_SHEET_ROWS:,} rows")
                texts = [""] * len(row)
                for column in roles.values():
                    has_fractions |= isinstance(row[column], float)
                    texts[column] = _cell_text(row[column])
                yield number, texts

        table = _collect(header, roles, rows(), None)
        return replace(table, has_fractions=has_fractions)


def _find_table(page: Any, finder: HeaderFinder) -> tuple[int, list[str], dict[str, int]] | None:
    page.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
    for number, row in enumerate(islice(page.values, HEADER_SEARCH_ROWS), 1):
        header = [_cell_text(cell) for cell in row]
        if (roles := finder.roles(header)) is not None:
            return number, header, roles
    return None


def _cell_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    return "" if value is None else str(value)


def _collect(
    header: Sequence[str],
    roles: dict[str, int],
    rows: Iterable[tuple[int, Sequence[str]]],
    delimiter: str | None,
) -> Sheet:
    numbers = []
    cells: dict[str, list[str]] = {role: [] for role in roles}
    for number, row in rows:
        numbers.append(number)
        for role, column in roles.items():
            cells[role].append(row[column] if column < len(row) else "")
    columns = {role: pa.chunked_array([texts], pa.string()) for role, texts in cells.items()}
    return _finished(Sheet(header, roles, columns, np.array(numbers, np.int64), delimiter))


def cell_bytes(column: Any) -> Iterator[Array]:
    """The bytes behind a column's cells, which are far faster to search than the cells."""
    for chunk in column.chunks:
        if (buffer := chunk.buffers()[2]) is not None and buffer.size:
            yield np.frombuffer(buffer, np.uint8)


def _may_have_spaces(column: Any) -> bool:
    # As signed bytes, all that is not ASCII sorts below the space too.
    return any(raw.view(np.int8).min() <= ord(" ") for raw in cell_bytes(column))


def _finished(sheet: Sheet) -> Sheet:
    """Trim the cells, and drop the blank rows."""
    trimmed = {
        role: pc.utf8_trim_whitespace(column) if _may_have_spaces(column) else column
        for role, column in sheet.columns.items()
    }
    sheet = replace(sheet, columns=trimmed)
    if not (kept := sheet.filled("state")).all():
        kept = np.logical_or.reduce([sheet.filled(role) for role in sheet.roles])
    if not kept.any():
        raise InputError("the table has a header but no rows")
    return sheet.take(kept)
