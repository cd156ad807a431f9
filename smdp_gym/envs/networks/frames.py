"""Frames of a network's episode: a bar for each resource, with what the request would take."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.network import request_name
from ...support.arrays import Array
from ...support.errors import number, printable
from ..lettering import BLUE, GREY, INK, PALE, RED, put_text
from ..rendering import Frame
from .features import NO_REQUEST, NetworkFeatures

# In pixels.
_WIDTH = 640
_MARGIN = 16
_TOP = 100
_ROW_HEIGHT = 24
_LABEL_WIDTH = 140
_BAR_LEFT = 164
_BAR_WIDTH = 270
_STOCK_LEFT = 442

_MOST_ROWS = 24


class _ResourceRow(NamedTuple):
    """One resource in a frame."""

    label: str
    capacity: int
    left: int
    uses: int  # what the request on offer would take


def network_frame(features: NetworkFeatures, position: Sequence[int], mode: str) -> Frame:
    """The text or image of a position."""
    network = features.network
    indices = np.array([position])
    state = features.read(indices)
    epoch = int(state.epoch[0])
    request = int(features.requests(indices)[0])

    heading = f"Epoch {epoch:,} of {network.horizon:,}"
    if epoch == network.horizon:
        heading = "The end"
        offer = "What is left is worth nothing"
    elif request == NO_REQUEST:
        offer = "No request that fits"
    else:
        name = printable(request_name(network.requests[request], request))
        offer = f"On offer: {name}, which pays {number(float(state.amount[0]))}"

    left = state.left[0].tolist()
    uses = state.uses[0].tolist()
    rows = [
        _ResourceRow(printable(label), capacity, left[resource], uses[resource])
        for resource, (label, capacity) in enumerate(network.capacities.items())
    ]
    if mode != "ansi":
        return _image(heading, offer, epoch / network.horizon, rows)
    stocks = [f"{row.label}: {_stock_text(row)}" for row in rows]
    return "\n".join([heading, offer, *stocks]) + "\n"


def _stock_text(row: _ResourceRow) -> str:
    text = f"{row.left:,} of {row.capacity:,} left"
    if row.uses > 0:
        text += f", takes {row.uses:,}"
    return text


def _image(heading: str, offer: str, time_gone: float, rows: list[_ResourceRow]) -> Array:
    """The heading, a bar for the share of the time that has gone, the offer, and the resources."""
    from PIL import Image, ImageDraw

    height = _TOP + _ROW_HEIGHT * min(len(rows), _MOST_ROWS) + _MARGIN
    image = Image.new("RGB", (_WIDTH, height), "white")
    pen = ImageDraw.Draw(image)
    room = _WIDTH - 2 * _MARGIN
    put_text(pen, heading, (_MARGIN, 12), room, 20, fill=INK)
    pen.rectangle((_MARGIN, 44, _MARGIN + room, 50), PALE)
    if time_gone:
        pen.rectangle((_MARGIN, 44, _MARGIN + room * time_gone, 50), GREY)
    put_text(pen, offer, (_MARGIN, 64), room, 17, fill=INK)

    drawn = _rows_that_fit(rows)
    if n_hidden := len(rows) - len(drawn):
        y = _TOP + _ROW_HEIGHT * len(drawn) + 4
        put_text(pen, f"and {n_hidden:,} more resources", (_MARGIN, y), room, 14, fill=GREY)
    for line, row in enumerate(drawn):
        _draw_row(pen, row, _TOP + _ROW_HEIGHT * line + _ROW_HEIGHT // 2)
    return np.array(image)


def _rows_that_fit(rows: list[_ResourceRow]) -> list[_ResourceRow]:
    """All rows, or so many that a line stays free. Those that the request takes are kept first."""
    if len(rows) <= _MOST_ROWS:
        return rows
    taken_first = sorted(range(len(rows)), key=lambda index: rows[index].uses == 0)
    kept = sorted(taken_first[: _MOST_ROWS - 1])
    return [rows[index] for index in kept]


def _draw_row(pen: Any, row: _ResourceRow, y: int) -> None:
    """A resource's label, bar and numbers, centred on the height `y`."""
    put_text(pen, row.label, (_MARGIN, y), _LABEL_WIDTH, 14, fill=INK, anchor="lm")
    room = _WIDTH - _MARGIN - _STOCK_LEFT
    ink = RED if row.uses else GREY
    put_text(pen, _stock_text(row), (_STOCK_LEFT, y), room, 14, fill=ink, anchor="lm")

    layers = [(0, row.capacity, PALE), (0, row.left, BLUE), (row.left - row.uses, row.left, RED)]
    for low, high, colour in layers:
        if low < high:
            start = _BAR_LEFT + _BAR_WIDTH * low / row.capacity
            end = _BAR_LEFT + _BAR_WIDTH * high / row.capacity
            pen.rectangle((start, y - 8, end, y + 8), colour)
