"""Cut delimited text, a workbook, a data frame or a Parquet file into columns of text."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...support.arrays import Array, Bools, Floats, Ints
from ...support.errors import InputError, listing, notify, quote
from ..source import (
    MAX_TABLE_BYTES,
    OLE_MAGIC,
    PARQUET_MAGIC,
    ZIP_MAGIC,
    TableSource,
    as_utf8,
    is_frame,
    name_of,
    read_bytes,
)
from .commas import NumberedRow, watching_commas
from .frames import LazyColumn, as_text, frame_columns, parquet_columns
from .headers import HEADER_SEARCH_ROWS, PERCENT, Header, HeaderFinder, Role
from .workbooks import Page, open_sheets

Texts: TypeAlias = pa.ChunkedArray  # one column's cells, as strings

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
    columns: dict[str, Texts]  # by role, trimmed
    row_numbers: Ints  # as an editor or a spreadsheet shows them
    delimiter: str | None = None  # None unless it was delimited text
    has_fractions: bool = False  # whether a workbook's cell holds a number with decimals
    typed: frozenset[str] = frozenset()  # the roles that a frame held as numbers
    fractions: frozenset[str] = frozenset()  # the roles that hold fractions under a % heading
    known: Mapping[str, Role] = field(default_factory=dict)
    name: str = ""  # of the source, for notices
    subject: str = ""  # the role whose cell names a row in errors
    mark: str = "."  # the decimal mark
    blank_rows: int = 0  # how many were dropped
    numbers: dict[str, Floats] = field(default_factory=dict)  # by role, once they are parsed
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

    def text(self, row: int | np.intp, role: str) -> str:
        return str(self.columns[role][int(row)].as_py())

    def filled(self, role: str) -> Bools:
        """Which rows have something in this column."""
        if role not in self.columns:
            return np.zeros(len(self.row_numbers), bool)
        if role not in self._filled:
            self._filled[role] = pc.binary_length(self.columns[role]).to_numpy() > 0
        return self._filled[role]

    def take(self, kept: Bools) -> "Sheet":
        """The sheet of the rows that are `kept`."""
        if kept.all():
            return self
        columns = {role: column.filter(kept) for role, column in self.columns.items()}
        numbers = {role: values[kept] for role, values in self.numbers.items()}
        return replace(self, columns=columns, numbers=numbers, row_numbers=self.row_numbers[kept])

    def error(self, row: int | np.intp, role: str, problem: str) -> InputError:
        """An error about one cell."""
        text = self.text(row, role)
        place = f"row {self.row_numbers[row]}"
        if role != self.subject and self.filled(self.subject)[row]:
            place += f" ({quote(self.text(row, self.subject))})"
        place += f", column {self.title(role)}"
        return InputError(f"{place}: {quote(text) if text else 'the empty cell'} {problem}")

    def refuse(self, bad: Bools, role: str, problem: str) -> None:
        """Raise the error about this column's first `bad` cell, if there is one."""
        if bad.any():
            raise self.error(bad.argmax(), role, problem)

    def notify(self, message: str) -> None:
        """Give a notice that starts with the table's name."""
        notify(f"{self.name}: {message}")


# A source's cells, from which a header picks the columns.
Cells = Callable[[HeaderFinder], Sheet]


def open_cells(
    source: TableSource,
    encoding: str | None,
    sheet: str | None,
    prepare: Callable[[bytes], bytes] = bytes,
) -> Cells:
    """Read `source` once, since a pipe cannot be read again. Text passes through `prepare`."""
    name = name_of(source)
    if not is_frame(source):
        return cells_in(read_bytes(source, MAX_TABLE_BYTES), name, encoding, sheet, prepare)
    columns = frame_columns(source)
    return lambda finder: replace(_read_frame(columns, finder), known=finder.known, name=name)


def cells_in(
    data: bytes,
    name: str,
    encoding: str | None,
    sheet: str | None,
    prepare: Callable[[bytes], bytes] = bytes,
) -> Cells:
    """As `open_cells`, for the bytes of the file called `name`."""
    if data.startswith(PARQUET_MAGIC + b"\x15"):
        read = partial(_read_frame, parquet_columns(data))
    elif data.startswith((ZIP_MAGIC, OLE_MAGIC)):
        read = partial(_read_workbook, open_sheets(data, sheet))
    else:
        read = partial(_read_delimited, prepare(as_utf8(data, encoding, name)))
    return lambda finder: replace(read(finder), known=finder.known, name=name)


def _read_delimited(data: bytes, finder: HeaderFinder) -> Sheet:
    """Read UTF-8 text. The delimiter is the one that makes a header of some row."""
    lines = data[:_HEADER_SEARCH_BYTES].splitlines(keepends=True)[:HEADER_SEARCH_ROWS]
    texts = [line.decode(errors="replace") for line in lines]
    for first in range(len(lines)):
        for delimiter in _delimiters(texts[first:], finder):
            reader = csv.reader(texts[first:], delimiter=delimiter, skipinitialspace=True)
            row = next(reader)[:_MAX_COLUMNS]
            # A quote in a title could swallow the real header, which a later turn then finds.
            if (header := finder.header(row)) is not None:
                skipped = first + reader.line_num * header.rows
                start = sum(map(len, lines[:skipped]))
                between = delimiter if len(row) > 1 else _NO_DELIMITER
                columns = _parse_fast(data, start, between, len(row), header.roles)
                if columns is not None:
                    return _sheet_of(header, columns, skipped + 1, delimiter=delimiter)
                rows = _parse_tolerantly(data[start:], between, len(row), skipped + 1)
                if between == ",":
                    rows = watching_commas(rows, len(row), max(finder.needed(header)))
                return _sheet_of(header, *_transposed(rows, header.roles), delimiter=delimiter)
    raise finder.failure()


def _delimiters(lines: Sequence[str], finder: HeaderFinder) -> str:
    """The delimiters to try on the first of `lines`, in order.

    A position fits a row that was cut at the wrong one too, so the text must then decide. A mark
    that no later line has belongs to a heading, and a comma beside another mark to a number.
    """
    if not finder.positions:
        return _DELIMITERS
    below = "".join(lines[1:])

    def merit(delimiter: str) -> tuple[bool, bool, bool, int]:
        width = len(next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True)))
        if width < 2:
            return False, False, False, 0
        return True, delimiter in below, delimiter != ",", width

    ranked = "".join(sorted(_DELIMITERS, key=merit, reverse=True))
    return ranked[0] if finder.is_positional else ranked


def _parse_fast(
    data: bytes, start: int, delimiter: str, width: int, roles: dict[str, int]
) -> dict[str, Texts] | None:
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
) -> Iterator[NumberedRow]:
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


def _transposed(
    rows: Iterable[NumberedRow], roles: dict[str, int]
) -> tuple[dict[str, Texts], Ints]:
    """The column of each role, and the rows' numbers."""
    numbers = []
    cells = {role: list[str]() for role in roles}
    for number, row in rows:
        numbers.append(number)
        for role, column in roles.items():
            cells[role].append(row[column] if column < len(row) else "")
    columns = {role: pa.chunked_array([texts], pa.string()) for role, texts in cells.items()}
    return columns, np.array(numbers, np.int64)


def _read_workbook(pages: Sequence[Page], finder: HeaderFinder) -> Sheet:
    """Read the one page of a workbook that has a header."""
    tables = []
    for page in pages:
        for above, row in enumerate(page.head):
            if (header := finder.header(row)) is not None:
                tables.append((page, above + header.rows, header))
                break
    if not tables:
        raise finder.failure()
    if len(tables) > 1:
        titles = listing(quote(page.title) for page, _, _ in tables)
        raise InputError(f"sheets {titles} all hold tables: choose one with sheet=")
    ((page, skipped, header),) = tables
    # A heading or a row of units that says % applies to 0.5, but not to a cell shown as 50%.
    in_percent = [
        place
        for role, place in header.roles.items()
        if finder.known.get(role, Role()).kind == "share"
        and any(PERCENT.search("".join(row[place : place + 1])) for row in page.head[: skipped + 1])
    ]
    columns, has_fractions = page.columns(header.roles, skipped, finder.needed(header), in_percent)
    return _sheet_of(header, columns, skipped + 1, has_fractions=has_fractions)


def cell_bytes(column: Texts) -> Iterator[Array]:
    """The bytes behind a column's cells, which are far faster to search than the cells."""
    for chunk in column.chunks:
        if (buffer := chunk.buffers()[2]) is not None and buffer.size:
            yield np.frombuffer(buffer, np.uint8)


def _sheet_of(header: Header, columns: dict[str, Texts], rows: Ints | int, **facts: Any) -> Sheet:
    """These columns, trimmed and without blank rows. `rows` is each row's number, or the first."""
    for role, column in columns.items():
        # As signed bytes, all that is not ASCII sorts below the space too.
        if any(raw.view(np.int8).min() <= ord(" ") for raw in cell_bytes(column)):
            columns[role] = pc.utf8_trim_whitespace(column)
    first = next(iter(columns))
    numbers = np.arange(len(columns[first])) + rows if isinstance(rows, int) else rows
    sheet = Sheet(header.cells, header.roles, columns, numbers, **facts)
    if not (kept := sheet.filled(first)).all():
        kept = np.logical_or.reduce([sheet.filled(role) for role in sheet.roles])
    if not kept.any():
        raise InputError("the table has a header but no rows")
    return replace(sheet, blank_rows=len(kept) - int(np.count_nonzero(kept))).take(kept)


def _read_frame(columns: Sequence[LazyColumn], finder: HeaderFinder) -> Sheet:
    """The columns that have a role. Rows count from 0, as in the frame."""
    header = finder.header([heading for heading, _ in columns], certain=True)
    if header is None:
        raise finder.failure()
    texts = {}
    typed = set()
    for role, place in header.roles.items():
        heading, read = columns[place]
        try:
            values = read()
            if pa.types.is_dictionary(values.type):
                values = values.cast(values.type.value_type)
            is_moment = finder.known.get(role, Role()).kind == "moment"
            if is_moment and pa.types.is_timestamp(values.type):
                # The offset stays, as local time runs through an hour twice in autumn.
                zone = None if values.type.tz == "UTC" else values.type.tz
                values = values.cast(pa.timestamp("us", zone), safe=False)
                values = values.cast(pa.string()) if zone else values
            if is_moment and pa.types.is_duration(values.type):
                # Time since some start gives the rows an order, but no dates.
                ranks = pc.rank(values.combine_chunks(), tiebreaker="dense")
                values = pc.if_else(values.is_valid(), ranks, None)
            if pa.types.is_floating(values.type) or pa.types.is_decimal(values.type):
                typed.add(role)
            texts[role] = pc.fill_null(as_text(values), "")
        except (pa.ArrowException, ValueError, OverflowError) as error:
            if role in finder.known:
                problem = f"must hold text, numbers or dates ({quote(error)})"
                raise InputError(f"column {quote(heading)} {problem}") from None
    header = header._replace(roles={role: header.roles[role] for role in texts})
    return _sheet_of(header, texts, 0, typed=frozenset(typed))
