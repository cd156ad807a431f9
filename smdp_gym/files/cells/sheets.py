"""Cut delimited text, a workbook, a data frame or a Parquet file into columns of text."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...support.arrays import Array, Bools, Ints
from ...support.errors import InputError, listing, quote
from ..source import MAX_TABLE_BYTES, PARQUET_MAGIC, as_utf8, is_frame, name_of, read_bytes
from .commas import watching_commas
from .frames import Column, as_text, frame_columns, parquet_columns
from .headers import HEADER_SEARCH_ROWS, Header, HeaderFinder, Role
from .workbooks import is_workbook, open_sheets

_MAX_COLUMNS = 2**14
_HEADER_SEARCH_BYTES = 2**16
_THREADED_BYTES = 2**22
_DELIMITERS = ",;\t|"
_NO_DELIMITER = "\x1f"  # In a table of one column, a comma belongs to its cell.


@dataclass(frozen=True)
class Sheet:
    """The rows under the header."""

    header: Sequence[str]
    roles: dict[str, int]
    columns: dict[str, Any]  # role -> Arrow array of trimmed text
    row_numbers: Ints  # as an editor or a spreadsheet shows them
    delimiter: str | None = None  # None unless it was delimited text
    has_fractions: bool = False  # whether a workbook's cell holds a number with decimals
    typed: frozenset[str] = frozenset()  # the roles that a frame held as numbers
    known: Mapping[str, Role] = field(default_factory=dict)
    name: str = ""  # of the source, for notices
    mark: str = "."  # the decimal mark
    blank_rows: int = 0  # how many were dropped
    _filled: dict[str, Bools] = field(default_factory=dict, init=False)

    @property
    def unused_headings(self) -> list[str]:
        used = set(self.roles.values())
        return [cell for i, cell in enumerate(self.header) if cell.strip() and i not in used]

    def heading(self, role: str) -> str:
        return self.header[self.roles[role]].strip()

    def title(self, role: str) -> str:
        """The column as a message names it: by its heading, or if that is blank by its position."""
        return quote(self.heading(role) or self.roles[role] + 1)

    def text(self, row: Any, role: str) -> str:
        return str(self.columns[role][int(row)].as_py())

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
        text = self.text(row, role)
        place = f"row {self.row_numbers[row]}, column {self.title(role)}"
        return InputError(f"{place}: {quote(text) if text else 'the empty cell'} {problem}")


# A source's cells, from which a header picks the columns.
Cells = Callable[[HeaderFinder], Sheet]


def open_cells(
    source: Any, encoding: str | None, sheet: str | None, prepare: Callable[[bytes], bytes] = bytes
) -> Cells:
    """Read `source` once, since a pipe cannot be read again. Text passes through `prepare`."""
    name = name_of(source)
    if is_frame(source):
        read = partial(_read_frame, frame_columns(source))
    elif (data := read_bytes(source, MAX_TABLE_BYTES)).startswith(PARQUET_MAGIC + b"\x15"):
        read = partial(_read_frame, parquet_columns(data))
    elif is_workbook(data):
        read = partial(_read_workbook, open_sheets(data, sheet))
    else:
        read = partial(_read_delimited, prepare(as_utf8(data, encoding, name)))
    return lambda finder: replace(read(finder), known=finder.known, name=name)


def _read_delimited(data: bytes, finder: HeaderFinder) -> Sheet:
    """Read UTF-8 text. The delimiter is the one that makes a header of some row."""
    lines = data[:_HEADER_SEARCH_BYTES].splitlines(keepends=True)[:HEADER_SEARCH_ROWS]
    texts = [line.decode(errors="replace") for line in lines]
    for first in range(len(lines)):
        for delimiter in _DELIMITERS:
            reader = csv.reader(texts[first:], delimiter=delimiter, skipinitialspace=True)
            row = next(reader)[:_MAX_COLUMNS]
            # A quote in a title could swallow the real header, which a later turn then finds.
            if (header := finder.header(row)) is not None:
                skipped = first + reader.line_num * header.rows
                start = sum(map(len, lines[:skipped]))
                between = delimiter if len(row) > 1 else _NO_DELIMITER
                columns = _parse_fast(data, start, between, len(row), header.roles)
                if columns is None:
                    rows = _parse_tolerantly(data[start:], between, len(row), skipped + 1)
                    if between == ",":
                        used = [i for role, i in header.roles.items() if finder.needs(role)]
                        rows = watching_commas(rows, len(row), max(used))
                    return _collect(header, rows, delimiter)
                return _sheet_of(header, columns, skipped + 1, delimiter=delimiter)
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
    # Each quoted cell is matched whole, so that no quote inside it is taken for its end.
    padded_cell = f'(?<![^{re.escape(delimiter)}\r\n]) *("[^"]*(?:""[^"]*)*") *'.encode()
    unpadded = re.sub(padded_cell, rb"\1", body) if b'" ' in body else body
    lines = io.TextIOWrapper(io.BytesIO(unpadded), "utf-8", "replace", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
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


def _read_workbook(pages: Sequence[Any], finder: HeaderFinder) -> Sheet:
    """Read the one page of a workbook that has a header."""
    tables = [(page, *found) for page in pages if (found := _find_header(page.head, finder))]
    if not tables:
        raise finder.failure()
    if len(tables) > 1:
        titles = listing(quote(page.title) for page, _, _ in tables)
        raise InputError(f"sheets {titles} all hold tables: choose one with sheet=")
    ((page, skipped, header),) = tables
    needed = [i for role, i in header.roles.items() if finder.needs(role)]
    page.check(needed, skipped)
    cells, has_fractions = page.columns(list(header.roles.values()), skipped)
    columns = dict(zip(header.roles, cells, strict=True))
    return _sheet_of(header, columns, skipped + 1, has_fractions=has_fractions)


def _find_header(rows: Iterable[Sequence[str]], finder: HeaderFinder) -> tuple[int, Header] | None:
    for above, row in enumerate(rows):
        if (header := finder.header(row)) is not None:
            return above + header.rows, header
    return None


def _collect(header: Header, rows: Iterable[tuple[int, Sequence[str]]], delimiter: str) -> Sheet:
    numbers = []
    cells: dict[str, list[str]] = {role: [] for role in header.roles}
    for number, row in rows:
        numbers.append(number)
        for role, column in header.roles.items():
            cells[role].append(row[column] if column < len(row) else "")
    columns = {role: pa.chunked_array([texts], pa.string()) for role, texts in cells.items()}
    row_numbers = np.array(numbers, np.int64)
    return _finished(Sheet(header.cells, header.roles, columns, row_numbers, delimiter))


def _sheet_of(header: Header, columns: dict[str, Any], first_row: int, **facts: Any) -> Sheet:
    """The sheet of these columns of text, whose rows are numbered from `first_row`."""
    numbers = np.arange(len(next(iter(columns.values())))) + first_row
    return _finished(Sheet(header.cells, header.roles, columns, numbers, **facts))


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
    if not (kept := sheet.filled(next(iter(trimmed)))).all():
        kept = np.logical_or.reduce([sheet.filled(role) for role in sheet.roles])
    if not kept.any():
        raise InputError("the table has a header but no rows")
    return replace(sheet, blank_rows=len(kept) - int(np.count_nonzero(kept))).take(kept)


def _read_frame(columns: Sequence[Column], finder: HeaderFinder) -> Sheet:
    """The columns that have a role. Rows count from 0, as in the frame."""
    header = finder.header([column.heading for column in columns], certain=True)
    if header is None:
        raise finder.failure()
    texts, typed = {}, set()
    for role, place in header.roles.items():
        try:
            values = columns[place].values()
            values = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
            if pa.types.is_dictionary(values.type):
                values = values.cast(values.type.value_type)
            is_moment = finder.known.get(role, Role()).kind == "moment"
            if is_moment and pa.types.is_timestamp(values.type):
                # In UTC, as local time runs through an hour twice in autumn.
                values = values.cast(pa.timestamp("us"), safe=False)
            if pa.types.is_floating(values.type) or pa.types.is_decimal(values.type):
                typed.add(role)
            texts[role] = pc.fill_null(as_text(values), "")
        except (pa.ArrowException, ValueError, OverflowError) as error:
            if role in finder.known:
                raise InputError(
                    f"column {quote(columns[place].heading)} must hold text, numbers or dates "
                    f"({quote(error)})"
                ) from None
    header = header._replace(roles={role: header.roles[role] for role in texts})
    return _sheet_of(header, texts, 0, typed=frozenset(typed))
