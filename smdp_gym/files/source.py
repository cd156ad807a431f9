"""Get bytes and text out of a user's file, within stated limits, and name it in errors."""

import codecs
import copy
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, TypeAlias

from ..support.errors import InputError, notify, quote
from ..support.memory import require_memory
from ..support.messages import message_of, option
from ..support.output import PathLike

DataFrame: TypeAlias = Any  # of pandas, polars or Arrow, none of which is imported to say so
TableSource: TypeAlias = PathLike | DataFrame

MAX_TABLE_BYTES = 2**30
PARQUET_MAGIC = b"PAR1"
ZIP_MAGIC = b"PK\x03\x04"
OLE_MAGIC = b"\xd0\xcf\x11\xe0"
_GZIP_MAGIC = b"\x1f\x8b\x08"
_XZ_MAGIC = b"\xfd7zXZ\0"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    OLE_MAGIC: "an Office file, not text",
    _GZIP_MAGIC: "compressed with gzip; unpack it first",
    _XZ_MAGIC: "compressed with xz; unpack it first",
    b"%PDF-": "a PDF file",
}
# Parsing a file takes about this many times its size in memory.
_WORKING_COPIES = 6
_GZIP_WINDOW_BITS = 31  # Tells zlib to expect gzip's header.
_SAMPLED_BYTES = 2000  # to recognise UTF-16
_END_OF_FILE = b"\x1a"  # Old DOS programs end their text with it.


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Start every error about this file with its name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {quote(path)}")
    try:
        yield
    except InputError as error:
        raise reworded(error, f"{os.fspath(path)}: " + message_of(error)) from None
    except OSError as error:
        raise InputError(f"{os.fspath(path)}: {error.strerror or error}") from error


def reworded(error: InputError, message: str) -> InputError:
    """An error of the same class and with the same fields, but with another message."""
    changed = copy.copy(error)
    changed.args = (message,)
    return changed


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The whole file, if it holds at most `limit` bytes."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        _check_size(size, limit, "the file")
        pieces = [file.read(size)]
        # A pipe or a device states no size.
        while piece := file.read(2**20):
            pieces.append(piece)
            size += len(piece)
            _check_size(size, limit, "the file")
    if size == 0:
        raise InputError("the file is empty")
    return b"".join(pieces)


def _check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"{what} is too large: the limit is {limit // 2**20:,} MiB")
    require_memory(_WORKING_COPIES * size, what)


def decompressed(data: bytes, limit: int) -> bytes:
    """`data` itself, or what it holds if it is packed with xz or gzip: at most `limit` bytes."""
    if not data.startswith((_XZ_MAGIC, _GZIP_MAGIC)):
        return data

    pieces = []
    size = 0
    packed = io.BytesIO(data)
    with (
        decoding("a file packed with xz or gzip"),
        lzma.open(packed) if data.startswith(_XZ_MAGIC) else gzip.open(packed) as file,
    ):
        while piece := file.read(2**22):
            pieces.append(piece)
            size += len(piece)
            _check_size(size, limit, "the unpacked file")
    return b"".join(pieces)


def unpacked_start(head: bytes, size: int) -> bytes:
    """As `decompressed`, but up to `size` bytes from only the `head` of a file."""
    with decoding("a file packed with xz or gzip"):
        if head.startswith(_XZ_MAGIC):
            return lzma.LZMADecompressor().decompress(head, size)
        if head.startswith(_GZIP_MAGIC):
            return zlib.decompressobj(wbits=_GZIP_WINDOW_BITS).decompress(head, size)
    return head


def members_of(data: bytes) -> list[str]:
    """The names in a zip archive. There are none in any other file, or in a damaged one."""
    if data.startswith(ZIP_MAGIC):
        with suppress(InputError), decoding("a zip archive"):
            return zipfile.ZipFile(io.BytesIO(data)).namelist()
    return []


@contextmanager
def unpacking(data: bytes, limit: int, kind: str) -> Iterator[zipfile.ZipFile]:
    """Open a zip archive that unpacks to at most `limit` bytes, and report damage as such.

    `zipfile` never yields more than the size that a member claims, so the claims bound the work.
    """
    with decoding(kind), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        _check_size(sum(member.file_size for member in members), limit, "the unpacked file")
        methods = {member.compress_type for member in members}
        if methods - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise ValueError("unknown compression")
        yield archive


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Report a decoder's failure as damage. Damaged bytes cause errors of every kind."""
    try:
        yield
    except BaseException as error:
        # A panic in calamine's Rust is no Exception, and its class cannot be imported.
        failed = isinstance(error, Exception) or type(error).__name__ == "PanicException"
        if isinstance(error, InputError) or not failed:
            raise
        raise InputError(f"this is damaged, or not {kind} ({quote(error)})") from None


def as_utf8(data: bytes, encoding: str | None, name: str) -> bytes:
    """The text in `data` as UTF-8, without a byte-order mark."""
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"this is {kind}")
    declared = encoding or marked_encoding(data)
    if declared is not None or not data.isascii():
        try:
            text = data.decode(declared or "utf-8")
            data = text.lstrip("\ufeff").encode()
        except LookupError:
            raise InputError(f"unknown encoding {quote(encoding)}") from None
        except UnicodeError as error:
            if declared is not None:
                problem = f"this is not valid {declared} ({error}); give another "
                raise InputError(problem + option("encoding")) from None
            data = _from_windows(data, name)
    if b"\0" in data:
        raise InputError("this is not text: it holds NUL bytes")
    return data.rstrip(_END_OF_FILE)


def marked_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes show, if they do."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows by its NUL bytes, which fall on one side in Latin text.
    sample = data[:_SAMPLED_BYTES]
    even = sample[0::2].count(0)
    odd = sample[1::2].count(0)
    if max(even, odd) > len(sample) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_windows(data: bytes, name: str) -> bytes:
    """Text in Windows-1252 as UTF-8, with a notice that this encoding was assumed."""
    try:
        converted = data.decode("cp1252").encode()
    except UnicodeDecodeError:
        problem = "this is not UTF-8, UTF-16 or Windows-1252: give its " + option("encoding")
        raise InputError(problem) from None
    if b"\0" not in data:  # Otherwise it is about to be refused.
        assumption = f"{name} is not UTF-8, so it was read as Windows-1252; "
        notify(assumption + option("encoding") + " overrides that")
    return converted


def is_frame(source: object) -> bool:
    """Whether this is a pandas, polars or Arrow table. None of them is imported to tell."""
    return hasattr(type(source), "__arrow_c_stream__") or hasattr(type(source), "iloc")


def name_of(source: TableSource) -> str:
    """What messages call this table."""
    if is_frame(source):
        return "the data frame"
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected the path of a file, or a data frame, not {quote(source)}")
    return str(os.fspath(source))


def naming_table(source: TableSource) -> AbstractContextManager[None]:
    """Start every error about this table with its name."""
    return naming(name_of(source))
