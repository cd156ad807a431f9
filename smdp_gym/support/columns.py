"""Write a long table from its columns. The bytes are those that `write_rows` would write."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .output import PathLike, atomic_write, require_sheet, text_lines, text_opening, write_rows

_FEWEST_FOR_ARROW = 20_000
_ROWS_AT_ONCE = 2**16


class Coded(NamedTuple):
    """A column whose cells are `values[codes]`."""

    values: Sequence[object]
    codes: Ints


# Some consecutive rows, by column. NaN is a blank.
Block = Sequence[Coded | Floats]


def write_columns(
    path: PathLike,
    header: Sequence[str],
    blocks: Iterable[Block],
    labels: Iterable[object],
    n_rows: int,
) -> None:
    """As `write_rows`."""
    require_sheet(path, n_rows + 1, len(header))
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv") or n_rows < _FEWEST_FOR_ARROW:
        rows = (row for block in blocks for row in zip(*map(_cells, block), strict=True))
        write_rows(path, header, rows, labels)
        return
    with atomic_write(path) as file:
        file.writelines([text_opening(labels), *text_lines([header], suffix)])
        file.writelines(_lines(blocks, suffix))


def _cells(column: Coded | Floats) -> Iterable[object]:
    if isinstance(column, Coded):
        return map(column.values.__getitem__, column.codes.tolist())
    return (None if math.isnan(cell) else cell for cell in column.tolist())


def _lines(blocks: Iterable[Block], suffix: str) -> Iterator[bytes]:
    import pyarrow as pa
    import pyarrow.compute as pc

    known: dict[int, tuple[Sequence[object], Any]] = {}

    def texts(column: Coded | Floats, rows: slice) -> Any:
        if not isinstance(column, Coded):
            return _numbers(column[rows])
        if (key := id(column.values)) not in known:  # Holding the values keeps their id unique.
            known[key] = column.values, pa.array(_fields(column.values, suffix), pa.large_binary())
        return known[key][1].take(column.codes[rows])

    comma, end, nothing = (
        pa.scalar(each, pa.large_binary())
        for each in ("," if suffix == ".csv" else "\t", "\r\n", "")
    )
    for block in blocks:
        count = len(block[0].codes if isinstance(block[0], Coded) else block[0])
        for first in range(0, count, _ROWS_AT_ONCE):
            *cells, last = (texts(column, slice(first, first + _ROWS_AT_ONCE)) for column in block)
            last = pc.binary_join_element_wise(last, end, nothing)
            lines = pc.binary_join_element_wise(*cells, last, comma)
            yield lines.buffers()[2][: lines.total_values_length]


def _fields(values: Sequence[object], suffix: str) -> list[bytes]:
    """Each value as a field among others."""
    return [line[:-3] for line in text_lines(((value, None) for value in values), suffix)]


def _numbers(amounts: Floats) -> Any:
    """Each distinct one is put in words once, as `repr` does."""
    import pyarrow as pa
    import pyarrow.compute as pc

    coded = pa.array(amounts.view(np.int64)).dictionary_encode()
    distinct = coded.dictionary.to_numpy().view(np.float64)
    texts = pa.array(distinct).cast(pa.large_string())
    size = np.abs(distinct)
    # Arrow has the same digits, but another notation for whole, tiny and huge numbers.
    other = ~((size >= 1e-4) & (size < 1e9)) | (distinct == np.floor(distinct))
    own = ["" if math.isnan(each) else repr(each) for each in distinct[other].tolist()]
    texts = pc.replace_with_mask(texts, other, pa.array(own, pa.large_string()))
    return texts.cast(pa.large_binary()).take(coded.indices)
