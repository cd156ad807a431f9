"""Frames of a network's episode: a bar for each resource, with what the request would take."""

from collections.abc import Sequence

import numpy as np

from ...model.network import request_name
from ...support.arrays import Array
from ...support.errors import number, printable
from ..lettering import BLUE, GREY, INK, PALE, RED, put_text
from ..rendering import Frame
from .features import NetworkFeatures

_WIDTH = 640
_MARGIN = 16
_TOP = 100
_ROW = 24
_MOST_ROWS = 24

_Row = tuple[str, int, int, int]  # a resource's label, capacity, units left and units asked for


def network_frame(features: NetworkFeatures, position: Sequence[int], mode: str) -> Frame:
    """The text or image of a position."""
    network = features.network
    indices = np.array([position])
    epoch, left, uses, amount = (each[0].tolist() for each in features.read(indices))
    heading = f"Epoch {epoch:,} of {network.horizon:,}"
    offer = "No request that fits"
    if epoch == network.horizon:
        heading = "The end"
        offer = "What is left is worth nothing"
    elif (place := int(features.requests(indices)[0])) >= 0:
        name = printable(request_name(network.requests[place], place))
        offer = f"On offer: {name}, which pays {number(amount)}"
    labels = map(printable, network.capacities)
    capacities = network.capacities.values()
    rows = list(zip(labels, capacities, left, uses, strict=True))
    if mode != "ansi":
        return _image(heading, offer, epoch / network.horizon, rows)
    return "\n".join([heading, offer, *(f"{row[0]}: {_stock(row)}" for row in rows), ""])


def _stock(row: _Row) -> str:
    _, capacity, left, uses = row
    return f"{left:,} of {capacity:,} left" + f", takes {uses:,}" * (uses > 0)


def _image(heading: str, offer: str, time_gone: float, rows: list[_Row]) -> Array:
    """With too many resources for one frame, those that the request takes come first."""
    from PIL import Image, ImageDraw

    image = Image.new("RGB", (_WIDTH, _TOP + _ROW * min(len(rows), _MOST_ROWS) + _MARGIN), "white")
    pen = ImageDraw.Draw(image)
    start = _MARGIN
    end = _WIDTH - _MARGIN
    put_text(pen, heading, (start, 12), end - start, 20, fill=INK)
    pen.rectangle((start, 44, end, 50), PALE)
    if time_gone:
        pen.rectangle((start, 44, start + (end - start) * time_gone, 50), GREY)
    put_text(pen, offer, (start, 64), end - start, 17, fill=INK)
    if (hidden := len(rows) - _MOST_ROWS + 1) > 1:
        kept = sorted(range(len(rows)), key=lambda each: not rows[each][3])[: _MOST_ROWS - 1]
        rows = [rows[each] for each in sorted(kept)]
        y = _TOP + _ROW * len(kept) + 4
        put_text(pen, f"and {hidden:,} more resources", (start, y), end - start, 14, fill=GREY)
    for line, row in enumerate(rows):
        (label, capacity, left, uses) = row
        y = _TOP + _ROW * line + _ROW // 2
        put_text(pen, label, (start, y), 140, 14, fill=INK, anchor="lm")
        put_text(pen, _stock(row), (442, y), end - 442, 14, fill=RED if uses else GREY, anchor="lm")
        for low, high, colour in ((0, capacity, PALE), (0, left, BLUE), (left - uses, left, RED)):
            if low < high:
                x0, x1 = (164 + 270 * each / capacity for each in (low, high))
                pen.rectangle((x0, y - 8, x1, y + 8), colour)
    return np.array(image)
