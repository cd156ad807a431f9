"""The columns of a data frame or a Parquet file, and their values as text."""

import json
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...support.errors import InputError, quote
from ...support.memory import require_memory
from ..source import MAX_TABLE_BYTES, DataFrame, decoding

_PARQUET_BYTES_A_CELL = 50


# A heading, and a function that gives the values. Columns without a role can hold anything, so
# they are never converted.
LazyColumn = tuple[str, Callable[[], pa.ChunkedArray]]


def frame_columns(frame: DataFrame) -> list[LazyColumn]:
    """The columns of a pandas, polars or Arrow table. A named pandas index counts too."""
    if hasattr(frame, "iloc"):
        frame = frame.to_frame() if frame.ndim == 1 else frame
        series = [(name, frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
        for level, name in enumerate(frame.index.names):
            if name is not None and name not in frame.columns:
                values = frame.index.get_level_values(level).to_series()
                series.insert(level, (name, values))
        return [(str(name), partial(_from_pandas, each)) for name, each in series]
    try:
        table = pa.table(frame.to_arrow() if hasattr(frame, "to_arrow") else frame)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"this is not a table of columns ({quote(error)})") from None
    return [(name, partial(_from_arrow, table, i)) for i, name in enumerate(table.column_names)]


def _from_arrow(table: pa.Table, place: int) -> pa.ChunkedArray:
    """A column. pandas stores periods as counts since 1970, which only it can spell again."""
    values = table.column(place)
    field = table.schema.field(place)
    metadata = field.metadata or {}
    # Arrow knows the type only if pandas has registered it in this process.
    if getattr(field.type, "extension_name", None) == "pandas.period":
        frequency = field.type.freq
    elif metadata.get(b"ARROW:extension:name") == b"pandas.period":
        with decoding("a column of pandas periods"):
            frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    else:
        return values
    try:
        import pandas as pd
    except ImportError:
        raise InputError("its periods need pandas: install that, or store timestamps") from None
    with decoding("a column of pandas periods"):
        ordinals = pc.fill_null(values.cast(pa.int64()), pd.NaT.value).to_numpy()
        return _from_pandas(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).to_series())


def _from_pandas(series: DataFrame) -> pa.ChunkedArray:
    """A pandas column as an Arrow one. Cells that Arrow has no plain type for become text."""
    try:
        values = pa.array(series, from_pandas=True)
        stored = getattr(values.type, "value_type", values.type)
        if not isinstance(stored, pa.BaseExtensionType) and not pa.types.is_nested(values.type):
            return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
    except (pa.ArrowException, OverflowError, TypeError):
        pass  # Cells of several types, such as 1, 2 and "end".
    cells = zip(series, series.isna(), strict=True)
    texts = [None if missing else str(_plain(cell)) for cell, missing in cells]
    return pa.chunked_array([texts], pa.string())


def _plain(cell: object) -> object:
    """One spelling for a label, whichever of NumPy's or Python's types holds it."""
    if isinstance(cell, tuple):
        make = getattr(cell, "_make", tuple)  # A named tuple keeps its names.
        return make(map(_plain, cell))
    if isinstance(cell, np.timedelta64):  # NumPy counts it among the numbers.
        return cell.astype("timedelta64[us]").item()
    if isinstance(cell, np.number | np.str_):
        cell = cell.item()
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def parquet_columns(data: bytes) -> list[LazyColumn]:
    """The columns of a Parquet file."""
    from pyarrow import parquet

    with decoding("a Parquet file"):
        file = parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        if size > MAX_TABLE_BYTES:
            raise InputError(f"the unpacked file is too large: over {MAX_TABLE_BYTES >> 20:,} MiB")
        n_cells = about.num_rows * about.num_columns
        require_memory(size + _PARQUET_BYTES_A_CELL * n_cells, "the table")

        table = file.read(use_threads=False)
        table.validate(full=True)
        # pandas stores an index of evenly spaced numbers as a description, not as a column.
        from_pandas = table.schema.pandas_metadata or {}
        for index in from_pandas.get("index_columns", ()):
            if isinstance(index, dict) and index["name"] not in (None, *table.column_names):
                values = index["start"] + index["step"] * np.arange(table.num_rows)
                table = table.add_column(0, str(index["name"]), pa.array(values))
        return frame_columns(table)


def as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """A column of any type as text, from which its numbers can be read back exactly."""
    if pa.types.is_boolean(values.type):
        return pc.if_else(values, "True", "False")
    if pa.types.is_floating(values.type):
        return _floats_as_text(values)
    if pa.types.is_timestamp(values.type):
        local = pc.local_timestamp(values) if values.type.tz else values
        return pc.replace_substring_regex(local.cast(pa.string()), r"( 00:00:00)?(\.0+)?$", "")
    if pa.types.is_time(values.type):
        return pc.replace_substring_regex(values.cast(pa.string()), r"\.0+$", "")
    if pa.types.is_duration(values.type):
        return _durations_as_text(values)
    return values.cast(pa.string())


def _floats_as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """The shortest digits that give the same bits back. NaN becomes a missing value."""
    if values.type == pa.float32():
        values = values.cast(pa.string())  # Widened directly, 0.1 would be 0.10000000149.
    values = values.cast(pa.float64())
    values = pc.if_else(pc.is_nan(values), None, values)

    # pandas turns whole numbers into floats if one is missing, and 1e+10 is another label.
    is_whole = pc.equal(pc.floor(values), values)
    is_exact = pc.less(pc.abs(values), 2.0**53)
    if pc.all(pc.and_(is_whole, is_exact)).as_py():
        values = values.cast(pa.int64())
    return values.cast(pa.string())


def _durations_as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Such as 0:10:00. Arrow would print the ticks, which pass for a number."""
    durations = values.cast(pa.duration("us"), safe=False)
    distinct = pc.unique(durations).drop_null()
    texts = pa.chunked_array([list(map(str, distinct.to_pylist()))], pa.string())
    return texts.take(pc.index_in(durations, distinct))
