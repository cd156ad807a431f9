"""Tell which reader a file needs."""

from collections.abc import Callable
from pathlib import Path

from ..model.core import Model
from ..support.atomic import PathLike
from .archive import MANIFEST, load
from .maps import looks_like_map, read_map
from .source import ZIP_MAGIC, naming
from .tables.reading import read_table
from .tables.sources import PARQUET_MAGIC


def reader_for(path: PathLike) -> Callable[..., Model]:
    """`load`, `read_map` or `read_table`: by the name's ending, or else by the first bytes."""
    suffix = Path(path).suffix.lower()
    if suffix in (".smdp", ".map"):
        return load if suffix == ".smdp" else read_map
    if not Path(path).is_file():
        return read_table
    with naming(path), open(path, "rb") as file:
        head = file.read(4096)
    if head.startswith(PARQUET_MAGIC):
        return read_table
    if head.startswith(ZIP_MAGIC):
        return load if MANIFEST.encode() in head[:64] else read_table
    # Without its NUL bytes and byte-order mark, a map in any Unicode encoding is ASCII.
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return (
        read_map
        if suffix not in (".csv", ".tsv") and looks_like_map(text.decode(errors="ignore"))
        else read_table
    )
