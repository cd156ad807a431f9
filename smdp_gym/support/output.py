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

_PATIENCE_SECONDS = 0.7
_terminal = threading.Lock()


def require_writable(path: PathLike) -> None:
    """Refuse a read-only file or a device, both of which a rename would replace."""
    if not os.path.exists(path) or os.path.isdir(path):
        return
    if not os.path.isfile(path):
        raise OSError(errno.EINVAL, "this is not an ordinary file", os.fspath(path))
    # The mode counts too, because root has access to everything.
    if not (os.stat(path).st_mode & 0o222 and os.access(path, os.W_OK)):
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
    """Excel garbles accents without a byte-order mark, but some scripts trip over one."""
    return b"" if all(str(label).isascii() for label in labels) else codecs.BOM_UTF8


def text_lines(rows: Iterable[Sequence[object]], suffix: str) -> Iterator[bytes]:
    """The lines of a .csv or .tsv file."""
    # `writerow` gives back what `write` does.
    encoder = SimpleNamespace(write=lambda line: line.encode(errors="backslashreplace"))
    writer = csv.writer(encoder, delimiter="\t" if suffix == ".tsv" else ",")
    return (writer.writerow(map(_guarded, row)) for row in rows)


def _guarded(value: object) -> object:
    if isinstance(value, str) and _FORMULA.match(value) and not _PLAIN_NUMBER.fullmatch(value):
        return "'" + value.lstrip()
    return value


def require_sheet(path: PathLike, n_rows: int, n_columns: int) -> None:
    """If `path` names a workbook, refuse a table that it cannot hold. The header is a row."""
    sizes = (n_rows, MAX_SHEET_ROWS, "rows"), (n_columns, _MAX_SHEET_COLUMNS, "columns")
    for count, most, what in sizes:
        if count > most and os.fspath(path).lower().endswith(".xlsx"):
            raise InputError(f"{path}: a sheet holds {most:,} {what} at most: write a .csv")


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
        # Cut into runs, it is no escape. Writing _x005F_ would not do: openpyxl reads that as is.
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
        # openpyxl keeps the rows in a temporary file. Left open, that would print a traceback
        # when collected, and there is no public way to abandon it.
        for stream in (sheet._rows, sheet._writer):
            with suppress(Exception):
                stream.close()
        with suppress(Exception):
            sheet._writer.cleanup()
        if type(error).__name__ == "SerialisationError":  # lxml's, where that is installed
            raise OSError(errno.EIO, f"a temporary file could not be written ({error})") from None
        raise
    book.save(saved := io.BytesIO())
    return saved.getvalue()


class Progress:
    """A context manager that shows `done` of `total` on standard error; the outermost one wins."""

    def __init__(self, description: str, total: float | None = None) -> None:
        self._description = description
        self._total = total
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._due = time.monotonic() + _PATIENCE_SECONDS
        in_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._owner = in_terminal and _terminal.acquire(blocking=False)
        return self

    def update(self, done: float = 0) -> None:
        """Report how much is done in all."""
        if not self._owner or time.monotonic() < self._due:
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
        if self._owner:
            _terminal.release()


def track(items: Sequence[_T], description: str) -> Iterator[_T]:
    """Yield `items` under a `Progress`."""
    with Progress(description, len(items)) as progress:
        for done, item in enumerate(items):
            progress.update(done)
            yield item
