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
# Between these sizes, Arrow writes a number that is not whole just as `repr` does.
_SMALLEST_LIKE_REPR = 1e-4
_LARGEST_LIKE_REPR = 1e9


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
    """Write `blocks`, which have `n_rows` in all, under `header`. `labels` are the users' texts."""
    require_sheet(path, n_rows + 1, len(header))
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv") or n_rows < _FEWEST_FOR_ARROW:
        write_rows(path, header, _rows(blocks), labels)
        return

    with atomic_write(path) as file:
        file.writelines([text_opening(labels), *text_lines([header], suffix)])
        file.writelines(_lines(blocks, suffix))


def _rows(blocks: Iterable[Block]) -> Iterator[Sequence[object]]:
    """The same table, row by row."""
    for block in blocks:
        columns = [_cells(column) for column in block]
        yield from zip(*columns, strict=True)


def _cells(column: Coded | Floats) -> Iterable[object]:
    """The column as Python's values, with None for a blank."""
    if isinstance(column, Coded):
        return map(column.values.__getitem__, column.codes.tolist())
    return (None if math.isnan(cell) else cell for cell in column.tolist())


def _lines(blocks: Iterable[Block], suffix: str) -> Iterator[bytes]:
    """The bytes of the table's lines, many lines at a time. Arrow joins their fields."""
    import pyarrow as pa
    import pyarrow.compute as pc

    # The fields for each `Coded.values`, by its id. Holding the values keeps that id unique.
    known: dict[int, tuple[Sequence[object], Any]] = {}

    def texts(column: Coded | Floats, rows: slice) -> Any:
        if not isinstance(column, Coded):
            return _numbers(column[rows])
        key = id(column.values)
        if key not in known:
            known[key] = column.values, pa.array(_fields(column.values, suffix), pa.large_binary())
        _, fields = known[key]
        return fields.take(column.codes[rows])

    delimiter = pa.scalar("," if suffix == ".csv" else "\t", pa.large_binary())
    line_end = pa.scalar("\r\n", pa.large_binary())
    nothing = pa.scalar("", pa.large_binary())
    for block in blocks:
        n_rows = len(block[0].codes if isinstance(block[0], Coded) else block[0])
        for first in range(0, n_rows, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            cells = [texts(column, rows) for column in block]
            cells[-1] = pc.binary_join_element_wise(cells[-1], line_end, nothing)
            lines = pc.binary_join_element_wise(*cells, delimiter)
            # Arrow stores an array's texts end to end, which is just what the file needs.
            _validity, _offsets, data = lines.buffers()
            yield data[: lines.total_values_length]


def _fields(values: Sequence[object], suffix: str) -> list[bytes]:
    """Each value as the `csv` module would write it in a row, with any quotes that it needs."""
    # Alone on a line, a blank would be quoted. So a second field is written, and cut off again.
    lines = text_lines(((value, None) for value in values), suffix)
    ending = len(",\r\n")
    return [line[:-ending] for line in lines]


def _numbers(amounts: Floats) -> Any:
    """An Arrow array of the `repr` of each amount, blank for NaN. Each is converted only once."""
    import pyarrow as pa
    import pyarrow.compute as pc

    # Compared by their bits, so that 0.0 and -0.0 stay apart.
    coded = pa.array(amounts.view(np.int64)).dictionary_encode()
    distinct = coded.dictionary.to_numpy().view(np.float64)
    texts = pa.array(distinct).cast(pa.large_string())

    # Arrow has the same digits, but another notation for whole, tiny and huge numbers.
    size = np.abs(distinct)
    is_ordinary_size = (size >= _SMALLEST_LIKE_REPR) & (size < _LARGEST_LIKE_REPR)
    differs = ~is_ordinary_size | (distinct == np.floor(distinct))
    by_repr = ["" if math.isnan(each) else repr(each) for each in distinct[differs].tolist()]
    texts = pc.replace_with_mask(texts, differs, pa.array(by_repr, pa.large_string()))
    return texts.cast(pa.large_binary()).take(coded.indices)
