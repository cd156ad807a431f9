"""What a table can come from: a file or a data frame."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...support.errors import InputError, quote
from ..source import naming

PARQUET_MAGIC = b"PAR1"


def is_frame(source: Any) -> bool:
    """Whether this is a pandas, polars or Arrow table. None of them is imported to tell."""
    return hasattr(type(source), "__arrow_c_stream__") or hasattr(type(source), "iloc")


def name_of(source: Any) -> str:
    """What messages call this table."""
    if is_frame(source):
        return "the data frame"
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected the path of a file, or a data frame, not {quote(source)}")
    return str(os.fspath(source))


@contextmanager
def naming_table(source: Any) -> Iterator[None]:
    """Start every error about this table with its name."""
    with naming(name_of(source)):
        yield
