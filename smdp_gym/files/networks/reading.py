"""Tell what kind of file holds a network, and read it."""

import os
import re
import warnings
import zipfile
from collections.abc import Mapping
from typing import Literal

from ...model.network import ResourceNetwork
from ...model.writing import MANIFEST, NETWORK_MANIFEST
from ...support.errors import InputError, Notice, quote, whole_number
from ...support.messages import option
from ...support.output import PathLike
from ..source import (
    MAX_TABLE_BYTES,
    OLE_MAGIC,
    ZIP_MAGIC,
    TableSource,
    as_utf8,
    decompressed,
    is_frame,
    marked_encoding,
    members_of,
    name_of,
    naming_table,
    read_bytes,
    unpacked_start,
    unpacking,
)
from .benchmark import FIRST_COUNT, OPENING, read_benchmark
from .saved import read_saved

_HEAD_BYTES = 2**16
_ZIP_HEADER_BYTES = 30  # The name of an archive's first member follows them.


def read_network(
    path: TableSource,
    horizon: int | Literal["auto"] = "auto",
    *,
    resources: TableSource | None = None,
    columns: Mapping[str, str | int] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    resources_sheet: str | None = None,
) -> ResourceNetwork:
    """Read a network of resources from tables, from benchmark text, or as `save` wrote it.

    **Tables** are two sheets of one workbook, or two files or data frames. The resources have the
    columns `resource` and `capacity`. The requests have a row for each kind, with these columns:

    - `reward`: a number, or a distribution such as `uniform(80, 120)`.
    - `probability`, in each epoch; or `expected_count`, which is spread evenly over the epochs.
    - One for each resource, headed by its name, with the units taken. An empty cell is 0.
    - Optionally `name`, and the `first_epoch` and `last_epoch` in which the request can come.
      Epochs count from 0, and both ends are included.

    Any other column of numbers is refused, as it may be a misspelt resource, unless its heading
    starts with `note` or `#`. What the reader assumed, it reports as a `Notice`.

    **Benchmark text** is the format of Topaloglu's airline networks, plain or packed with xz or
    gzip. It lists the number of epochs; the number of flights, and `from to capacity` for each;
    the number of itineraries, and `from to class fare` for each; and a line for each epoch, with
    its number and then `[ from to class ] probability` for each itinerary. An itinerary without a
    direct flight goes through the hub, 0. Resources get names such as `"1-0"`, and requests such
    as `"1-2 class 0"`.

    Args:
        path: The file, of at most 1 GiB unpacked, or a data frame of the requests.
        horizon: The number of epochs, for tables. `"auto"` takes it from a `model_horizon` column
            in either table. Without one, it ends with the latest `last_epoch` if every request
            has one. Expected counts without any epochs get five epochs for each expected request.
        resources: The file or data frame of the resources, unless `path` is a workbook with both.
        columns: Headings that the reader does not know, or positions from 1, by role:
            `{"reward": "Tariff", "capacity": "Rooms"}`.
        encoding: By default UTF-8 or UTF-16, and failing those Windows-1252.
        decimal: The decimal mark of tables, if the numbers leave it open.
        sheet: The sheet of the requests, if several hold such a table.
        resources_sheet: The same for the resources.

    Returns:
        The network.

    Raises:
        InputError: If it cannot be read. The message names the file, the row or line, the request
            and the resource.

    Example:
        >>> from pathlib import Path
        >>> from smdp_gym import read_network
        >>> _ = Path("nights.csv").write_text("resource,capacity\\nFri,5\\nSat,4")
        >>> stays = "name,reward,expected_count,Fri,Sat\\nshort,90,6,1,\\nweekend,200,5,1,1"
        >>> _ = Path("stays.csv").write_text(stays)
        >>> read_network("stays.csv", 50, resources="nights.csv")
        <ResourceNetwork: 2 resources, 2 requests, horizon 50>
    """
    is_auto = isinstance(horizon, str) and horizon == "auto"
    epochs = None if is_auto else whole_number("horizon", horizon, 1)
    data = None
    if not is_frame(path):
        with naming_table(path):
            data = decompressed(read_bytes(path, MAX_TABLE_BYTES), MAX_TABLE_BYTES)
            network = _whole_network(data, encoding, name_of(path), resources is not None)
            if network is not None:
                _refuse_table_options(
                    resources=resources,
                    columns=columns,
                    decimal=decimal,
                    sheet=sheet,
                    resources_sheet=resources_sheet,
                )
                if epochs not in (None, network.horizon):
                    fact = f"this network has {network.horizon} epochs, which "
                    raise InputError(fact + option("horizon") + " cannot change")
                return network

    # Arrow takes a tenth of a second to import, which users without tables need not pay.
    from .tables import TableFile, read_tables

    request_file = TableFile(path, data, sheet)
    if resources is not None:
        resource_file = TableFile(resources, None, resources_sheet)
    elif data is not None and data.startswith((ZIP_MAGIC, OLE_MAGIC)):
        resource_file = TableFile(path, data, resources_sheet)
    else:
        raise InputError(
            f"{name_of(path)}: this is not a saved network, benchmark text or a workbook. If it is "
            "a table of requests, give the table of resources and capacities with "
            + option("resources")
        )
    return read_tables(request_file, resource_file, epochs, columns, encoding, decimal)


def _refuse_table_options(**given: object) -> None:
    for keyword, value in given.items():
        if value is not None:
            raise InputError(
                option(keyword) + " is for tables, and this file holds a whole network"
            )


def _whole_network(
    data: bytes, encoding: str | None, name: str, has_resource_table: bool
) -> ResourceNetwork | None:
    """The network in a saved file or in benchmark text. None for any other file."""
    members = members_of(data)
    if MANIFEST in members:
        raise InputError("this is a saved model, not a network: open it with smdp_gym.load")
    if NETWORK_MANIFEST in members or _starts_as_saved_network(data):
        return read_saved(data)

    # If a table is expected, a number on the first line may be its title, so more must fit.
    benchmark_start = OPENING if has_resource_table else FIRST_COUNT
    if benchmark_start.match(_opening(data, encoding)):
        return read_benchmark(as_utf8(data, encoding, name).decode())
    return None


def _starts_as_saved_network(data: bytes) -> bool:
    """Whether the first member is a network's manifest. That shows even in a file cut short."""
    return data.startswith(NETWORK_MANIFEST.encode(), _ZIP_HEADER_BYTES)


def _opening(data: bytes, encoding: str | None = None) -> str:
    """The start of `data` as text, well enough to tell its format by the digits."""
    assumed = encoding or marked_encoding(data) or "utf-8"
    try:
        head = data[:_HEAD_BYTES].decode(assumed, "replace")
    except (LookupError, UnicodeError):
        raise InputError(f"unknown encoding {quote(encoding)}") from None
    return head.lstrip("\ufeff")


def is_network_file(path: PathLike) -> bool:
    """Whether this is a saved network, benchmark text, or a workbook with both tables.

    A table of requests alone is not one: only `resources=` tells it from a model's table. Nor is
    a pipe, which can be read only once. This raises no error and gives no notice.
    """
    try:
        return os.path.isfile(path) and _holds_network(path)
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def _holds_network(path: PathLike) -> bool:
    """As `is_network_file`, but a faulty file raises an error. The cheapest tests come first."""
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head.startswith((ZIP_MAGIC, OLE_MAGIC)):
        text = _opening(unpacked_start(head, _HEAD_BYTES))
        return OPENING.match(text) is not None

    if _starts_as_saved_network(head):
        return True
    if head.startswith(ZIP_MAGIC):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if MANIFEST in members:
            return False
        if NETWORK_MANIFEST in members:
            return True

    workbook = read_bytes(path, MAX_TABLE_BYTES)
    if not _mentions_capacity(workbook):
        return False
    from .headings import holds_both_tables  # It imports Arrow.

    with warnings.catch_warnings(action="ignore", category=Notice):
        return holds_both_tables(workbook)


def _mentions_capacity(workbook: bytes) -> bool:
    """A search of the bytes, which spares most workbooks of models from being parsed twice."""
    word = re.compile(b"\0?".join(bytes([letter]) for letter in b"capacit"))  # also in UTF-16
    if workbook.startswith(OLE_MAGIC):
        return word.search(workbook.lower()) is not None
    with unpacking(workbook, MAX_TABLE_BYTES, "a workbook") as archive:
        return any(b"capacit" in archive.read(name).lower() for name in archive.namelist())
