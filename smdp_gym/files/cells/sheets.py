"""Cut delimited text, a workbook, a data frame or a Parquet file into columns of text."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...support.arrays import Array, Bools, Floats, Ints
from ...support.errors import InputError, listing, notify, quote
from ...support.messages import Placeholder, option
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
from .survey import Page
from .workbooks import open_sheets

Texts: TypeAlias = pa.ChunkedArray  # one column's cells, as strings

_MAX_COLUMNS = 2**14
_HEADER_SEARCH_BYTES = 2**16
_THREADED_BYTES = 2**22
_DELIMITERS = ",;\t|"
# Text may start with PAR1 too, but not with the first byte of a page's header after it.
_PARQUET_START = PARQUET_MAGIC + b"\x15"
_NO_DELIMITER = "\x1f"  # In a table of one column, a comma belongs to its cell.


@dataclass(frozen=True)
class Sheet:
    """The rows under a table's header, with a column of text for each role."""

    header: Sequence[str]  # every heading, also of the columns without a role
    roles: dict[str, int]  # each role's place in the header
    columns: dict[str, Texts]  # by role, trimmed
    row_numbers: Ints  # as an editor or a spreadsheet shows them
    delimiter: str | None = None  # None unless it was delimited text
    has_fractions: bool = False  # whether a workbook's cell holds a number with decimals
    typed: frozenset[str] = frozenset()  # the roles that a frame held as numbers
    fractions: frozenset[str] = frozenset()  # the roles that hold fractions under a % heading
    known: Mapping[str, Role] = field(default_factory=dict)  # the roles that were looked for
    name: str = ""  # of the source, for notices
    subject: str = ""  # the role whose cell names a row in errors
    mark: str = "."  # the decimal mark
    blank_rows: int = 0  # how many were dropped
    numbers: dict[str, Floats] = field(default_factory=dict)  # by role, once they are parsed
    _filled: dict[str, Bools] = field(default_factory=dict, init=False)

    @property
    def n_rows(self) -> int:
        return len(self.row_numbers)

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
            return np.zeros(self.n_rows, bool)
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

    def without_first_row(self) -> "Sheet":
        return self.take(np.arange(self.n_rows) > 0)

    def about_cell(self, row: int | np.intp, role: str, problem: str) -> str:
        """A message about one cell: its place, its text, and then the `problem`."""
        place = f"row {self.row_numbers[row]}"
        if role != self.subject and self.filled(self.subject)[row]:
            place += f" ({quote(self.text(row, self.subject))})"
        text = self.text(row, role)
        cell = quote(text) if text else "the empty cell"
        return f"{place}, column {self.title(role)}: {cell} " + problem

    def error(self, row: int | np.intp, role: str, problem: str) -> InputError:
        """An error about one cell."""
        return InputError(self.about_cell(row, role, problem))

    def refuse(self, bad: Bools, role: str, problem: str) -> None:
        """Raise the error about this column's first `bad` cell, if there is one."""
        if bad.any():
            raise self.error(bad.argmax(), role, problem)

    def notify(self, message: str) -> None:
        """Give a notice that starts with the table's name."""
        notify(f"{self.name}: " + message)


def skip_rows_option(row_numbers: Iterable[int]) -> str:
    """The option that leaves these rows out of a history, such as `skip_rows=21,22`."""
    return option("skip_rows", Placeholder(",".join(map(str, row_numbers))))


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
    if data.startswith(_PARQUET_START):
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
            header = finder.header(row)
            if header is not None:
                skipped = first + reader.line_num * header.rows
                start = sum(map(len, lines[:skipped]))
                return _read_rows(data, start, skipped + 1, delimiter, header, finder)
    raise finder.failure()


def _read_rows(
    data: bytes, start: int, first_row: int, delimiter: str, header: Header, finder: HeaderFinder
) -> Sheet:
    """The rows under `header`, which begin at byte `start` with the row numbered `first_row`."""
    width = len(header.cells)
    separator = delimiter if width > 1 else _NO_DELIMITER
    columns = _parse_fast(data, start, separator, width, header.roles)
    if columns is not None:
        return _sheet_of(header, columns, first_row, delimiter=delimiter)

    rows = _parse_tolerantly(data[start:], separator, width, first_row)
    if separator == ",":
        rows = watching_commas(rows, width, max(finder.needed(header)))
    columns, row_numbers = _transposed(rows, header.roles)
    return _sheet_of(header, columns, row_numbers, delimiter=delimiter)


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
    if quoted and data.find(b' "', start) >= 0:  # Arrow takes a quote after a space for text.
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
    if quoted and table.num_rows != _count_lines(data, start):
        return None
    return {role: table[name] for role, name in names.items()}


def _count_lines(data: bytes, start: int) -> int:
    n_breaks = data.count(b"\n", start)
    return n_breaks if data.endswith(b"\n") else n_breaks + 1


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
    page, header, skipped = _page_with_table(pages, finder)

    # A heading or a row of units that says % applies to 0.5, but not to a cell shown as 50%.
    top_rows = page.head[: skipped + 1]
    in_percent = []
    for role, place in header.roles.items():
        is_share = finder.known.get(role, Role()).kind == "share"
        if is_share and any(PERCENT.search(row[place]) for row in top_rows if place < len(row)):
            in_percent.append(place)

    columns, has_fractions = page.columns(header.roles, skipped, finder.needed(header), in_percent)
    return _sheet_of(header, columns, skipped + 1, has_fractions=has_fractions)


def _page_with_table(pages: Sequence[Page], finder: HeaderFinder) -> tuple[Page, Header, int]:
    """The only page that has a header, that header, and the number of rows above the data."""
    tables = []
    for page in pages:
        for above, row in enumerate(page.head):
            header = finder.header(row)
            if header is not None:
                tables.append((page, header, above + header.rows))
                break
    if not tables:
        raise finder.failure()
    if len(tables) > 1:
        titles = listing(quote(page.title) for page, _, _ in tables)
        raise InputError(f"sheets {titles} all hold tables: choose one with " + option("sheet"))
    return tables[0]


def cell_bytes(column: Texts) -> Iterator[Array]:
    """The bytes behind a column's cells, which are far faster to search than the cells."""
    for chunk in column.chunks:
        characters = chunk.buffers()[2]  # after the marks of validity and the offsets
        if characters is not None and characters.size:
            yield np.frombuffer(characters, np.uint8)


def _sheet_of(
    header: Header,
    columns: dict[str, Texts],
    rows: Ints | int,
    *,
    delimiter: str | None = None,
    has_fractions: bool = False,
    typed: frozenset[str] = frozenset(),
) -> Sheet:
    """These columns, trimmed and without blank rows. `rows` is each row's number, or the first."""
    for role, column in columns.items():
        # As signed bytes, all that is not ASCII sorts below the space too.
        if any(raw.view(np.int8).min() <= ord(" ") for raw in cell_bytes(column)):
            columns[role] = pc.utf8_trim_whitespace(column)

    first_role = next(iter(columns))
    row_numbers = np.arange(len(columns[first_role])) + rows if isinstance(rows, int) else rows
    sheet = Sheet(header.cells, header.roles, columns, row_numbers, delimiter, has_fractions, typed)

    kept = sheet.filled(first_role)
    if not kept.all():  # Mostly it is, which spares a look at the other columns.
        kept = np.logical_or.reduce([sheet.filled(role) for role in sheet.roles])
    if not kept.any():
        raise InputError("the table has a header but no rows")
    n_blank = len(kept) - int(np.count_nonzero(kept))
    return replace(sheet, blank_rows=n_blank).take(kept)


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
            if finder.known.get(role, Role()).kind == "moment":
                values = _as_moments(values)
            if pa.types.is_floating(values.type) or pa.types.is_decimal(values.type):
                typed.add(role)
            texts[role] = pc.fill_null(as_text(values), "")
        except (pa.ArrowException, ValueError, OverflowError) as error:
            if role in finder.known:
                problem = f"must hold text, numbers or dates ({quote(error)})"
                raise InputError(f"column {quote(heading)} {problem}") from None
    header = header._replace(roles={role: header.roles[role] for role in texts})
    return _sheet_of(header, texts, 0, typed=frozenset(typed))


def _as_moments(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """A frame's column of times, in a form whose text keeps their order."""
    if pa.types.is_timestamp(values.type):
        # The offset stays, as local time runs through an hour twice in autumn.
        zone = None if values.type.tz == "UTC" else values.type.tz
        values = values.cast(pa.timestamp("us", zone), safe=False)
        return values.cast(pa.string()) if zone else values
    if pa.types.is_duration(values.type):
        # Time since some start gives the rows an order, but no dates.
        ranks = pc.rank(values.combine_chunks(), tiebreaker="dense")
        return pc.if_else(values.is_valid(), ranks, None)
    return values
