"""Output: files written whole, tables in which no label becomes a formula, and progress bars."""

import codecs
import csv
import errno
import io
import os
import re
import secrets
import shutil
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO, Self, TypeAlias, TypeVar

from .errors import InputError, printable, quote

PathLike: TypeAlias = str | os.PathLike[str]
# Matches the scratch files of `atomic_write`.
SCRATCH_FILES = f".{'[0-9a-f]' * 16}.part"

# What `_guarded` puts before a label that looks like a formula, and the reader takes off again.
GUARDED_FORMULA = r"^'('*[=+\-@])"
TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
MAX_SHEET_ROWS = 2**20
_MAX_SHEET_COLUMNS = 2**14
_MAX_CELL_CHARACTERS = 2**15 - 1
_FORMULA = re.compile(r"\s*'*[=+\-@]")
_PLAIN_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
# A workbook's reader takes _x0020_ for a space. This matches just after its first underscore.
_INSIDE_ESCAPE = re.compile("(?<=_)(?=x[0-9A-Fa-f]{4}_)")

_T = TypeVar("_T")

_ANY_WRITE_PERMISSION = 0o222
_PATIENCE_SECONDS = 0.7  # Work that ends sooner shows no bar.
_terminal = threading.Lock()  # Held by the one `Progress` that may draw.


def require_writable(path: PathLike) -> None:
    """Refuse a read-only file or a device, both of which a rename would replace."""
    if not os.path.exists(path) or os.path.isdir(path):
        return
    if not os.path.isfile(path):
        raise OSError(errno.EINVAL, "this is not an ordinary file", os.fspath(path))
    # The mode counts too, because root has access to everything.
    is_marked_writable = os.stat(path).st_mode & _ANY_WRITE_PERMISSION
    if not is_marked_writable or not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "the file is read-only", os.fspath(path))


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a scratch file that replaces `path` once the block ends without an error."""
    require_writable(path)
    target = Path(os.path.realpath(path))
    scratch = target.parent / f".{secrets.token_hex(8)}.part"
    try:
        with open(scratch, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        # The scratch file's name would mean nothing to the user.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_rows(
    path: PathLike,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    labels: Iterable[object],
) -> None:
    """Write text, numbers and None for blanks. `labels` are the users' texts among them."""
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        raise InputError(f"{path}: a table's name must end in {' or '.join(TABLE_SUFFIXES)}")
    with atomic_write(path) as file:
        if suffix == ".xlsx":
            file.write(_workbook(path, chain([header], rows)))
            return
        file.write(text_opening(labels))
        file.writelines(text_lines(chain([header], rows), suffix))


def text_opening(labels: Iterable[object]) -> bytes:
    """A byte-order mark if any label needs one, and otherwise nothing.

    Excel garbles accents without the mark, but some scripts trip over it.
    """
    return b"" if all(str(label).isascii() for label in labels) else codecs.BOM_UTF8


def text_lines(rows: Iterable[Sequence[object]], suffix: str) -> Iterator[bytes]:
    """The lines of a .csv or .tsv file."""
    # `writerow` returns whatever its file's `write` returns, so this "file" hands back each line.
    encoder = SimpleNamespace(write=lambda line: line.encode(errors="backslashreplace"))
    writer = csv.writer(encoder, delimiter="\t" if suffix == ".tsv" else ",")
    return (writer.writerow(map(_guarded, row)) for row in rows)


def _guarded(value: object) -> object:
    """`value`, with an apostrophe before it if a spreadsheet would run it as a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not _PLAIN_NUMBER.fullmatch(value):
        return "'" + value.lstrip()
    return value


def require_sheet(path: PathLike, n_rows: int, n_columns: int) -> None:
    """If `path` names a workbook, refuse a table that it cannot hold. The header is a row."""
    if n_rows > MAX_SHEET_ROWS:
        limit = f"{MAX_SHEET_ROWS:,} rows"
    elif n_columns > _MAX_SHEET_COLUMNS:
        limit = f"{_MAX_SHEET_COLUMNS:,} columns"
    else:
        return
    if os.fspath(path).lower().endswith(".xlsx"):
        raise InputError(f"{path}: a sheet holds {limit} at most: write a .csv")


def _workbook(path: PathLike, rows: Iterable[Sequence[object]]) -> bytes:
    """The bytes of an .xlsx file. Saved straight to a full disk, it would fail again at exit."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.rich_text import CellRichText

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Table")
    sheet.freeze_panes = "A2"
    sheet.sheet_format.defaultColWidth = 18

    def cell(value: Any) -> object:
        if value is None:
            return None
        text = str(int(value) if isinstance(value, bool) else value)
        text = _NOT_IN_XML.sub(lambda found: printable(found[0]), text)
        if len(text) > _MAX_CELL_CHARACTERS:  # openpyxl would cut it short.
            raise InputError(
                f"{path}: a cell holds {_MAX_CELL_CHARACTERS:,} characters at most, and "
                f"{quote(text)} has {len(text):,}: write a .csv"
            )

        # Text that looks like an escape is written in several runs, so that no reader decodes it.
        # Escaping its underscore as _x005F_ would not do, as openpyxl reads that back unchanged.
        runs = _INSIDE_ESCAPE.split(text)
        if len(runs) > 1:
            return WriteOnlyCell(sheet, CellRichText(runs))

        # Setting the type last keeps "=1+1" a text, and a float at all of its 17 digits.
        made = WriteOnlyCell(sheet, text)
        is_number = not isinstance(value, str) and abs(value) <= sys.float_info.max
        made.data_type = "n" if is_number else "s"  # A workbook has no infinity and no NaN.
        return made

    try:
        for count, row in enumerate(rows, 1):
            require_sheet(path, count, len(row))
            sheet.append([cell(value) for value in row])
        sheet.close()
    except BaseException as error:
        _abandon(sheet)
        if type(error).__name__ == "SerialisationError":  # lxml's, where that is installed
            raise OSError(errno.EIO, f"a temporary file could not be written ({error})") from None
        raise

    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


def _abandon(sheet: Any) -> None:
    """Close and delete the temporary file in which openpyxl keeps a sheet's rows.

    Left open, it would print a traceback when collected. There is no public way to do this.
    """
    for stream in (sheet._rows, sheet._writer):
        with suppress(Exception):
            stream.close()
    with suppress(Exception):
        sheet._writer.cleanup()


class Progress:
    """A context manager that shows a progress bar on standard error, if that is a terminal.

    Where several are nested, only the outermost one shows.
    """

    def __init__(self, description: str, total: float | None = None) -> None:
        self._description = description
        self._total = total
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._due = time.monotonic() + _PATIENCE_SECONDS
        in_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._has_terminal = in_terminal and _terminal.acquire(blocking=False)
        return self

    def update(self, done: float = 0) -> None:
        """Report how much is done in all."""
        if not self._has_terminal or time.monotonic() < self._due:
            return
        if self._bar is None:
            from rich import console, markup, progress

            self._bar = progress.Progress(
                console=console.Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._task = self._bar.add_task(markup.escape(self._description), total=self._total)
            self._bar.start()
        self._bar.update(self._task, completed=done)

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()
        if self._has_terminal:
            _terminal.release()


def track(items: Sequence[_T], description: str) -> Iterator[_T]:
    """Yield `items` under a `Progress`."""
    with Progress(description, len(items)) as progress:
        for done, item in enumerate(items):
            progress.update(done)
            yield item
