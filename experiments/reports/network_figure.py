"""The picture of a network's rule: each resource's price over time and stock."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from planners import NetworkPlan
from smdp_gym.support import Floats, notify

from ..support.canvas import canvas, short, whole_ticks

_MOST_PANELS = 16
_MOST_TILES = 400
_MOST_CELLS = 300
_PRICE = "Price of one unit"


def draw_prices(path: Path, heading: str, plan: NetworkPlan) -> None:
    """A heat map for each resource: with axes of its own, or as a small tile if there are many."""
    network = plan.network
    prices = plan.policy.prices
    count = min(len(network.capacities), _MOST_TILES)
    if count < len(network.capacities):
        notify(
            f"the picture shows the first {count} resources; --cutoffs lists them all, unless they "
            "are planned in groups"
        )
    boards = [_thinned(prices.of_resource(each)) for each in range(count)]
    tops = [float(board.max(initial=0)) for board in boards]
    top = max(tops) or 1.0
    # One scale lets panels be compared, but would leave a far cheaper resource all dark.
    is_shared = count > _MOST_PANELS or all(4 * each > top for each in tops if each)
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    width, height = (2.4 + 0.8 * (not is_shared), 1.9) if count <= _MOST_PANELS else (1.0, 0.8)
    with canvas(path, max(7, 1.4 + width * columns), max(4, 1 + height * rows)) as figure:
        title = short(heading, 80) + "\nAccept a request if it pays the prices of all that it uses"
        if any(len(group) > 1 for group in prices.members):
            title += "\nEach price is shown with the rest of its group unsold"
        figure.suptitle(title, size=11)
        if count > _MOST_PANELS:
            _draw_tiles(figure, plan, boards, (rows, columns), top)
        else:
            _draw_panels(figure, plan, boards, (rows, columns), [top] if is_shared else tops)


def _thinned(prices: Floats) -> Floats:
    """(units left, epoch) with no more cells than a panel has pixels."""
    epochs, units = (
        np.linspace(0, size - 1, min(size, _MOST_CELLS)).round().astype(int)
        for size in prices.shape
    )
    return np.asarray(prices[np.ix_(epochs, units)].T)


def _draw_panels(
    figure: Figure,
    plan: NetworkPlan,
    boards: list[Floats],
    shape: tuple[int, int],
    tops: list[float],
) -> None:
    """`tops` ends each panel's scale of colours, or with one entry the scale of all."""
    image = None
    for place, (label, capacity) in enumerate(plan.network.capacities.items()):
        axes = figure.add_subplot(*shape, place + 1)
        axes.set_title(short(label, 24), size=10)
        if not capacity:
            axes.text(0.5, 0.5, "None to sell", ha="center")
            axes.set_axis_off()
            continue
        extent = -0.5, plan.network.horizon - 0.5, 0.5, capacity + 0.5
        top = tops[place % len(tops)] or 1.0
        image = axes.imshow(
            boards[place], aspect="auto", origin="lower", extent=extent, vmin=0, vmax=top
        )
        whole_ticks(axes.xaxis, axes.yaxis)
        if len(tops) > 1:
            figure.colorbar(image, label=_PRICE)
    if image is not None and len(tops) == 1:
        figure.colorbar(image, ax=figure.axes, label=_PRICE, aspect=30)
    figure.supxlabel("Epoch", size=11)
    figure.supylabel("Units left", size=11)


def _draw_tiles(
    figure: Figure, plan: NetworkPlan, boards: list[Floats], shape: tuple[int, int], top: float
) -> None:
    """All in one pair of axes, because laying out a hundred of those takes long."""
    axes = figure.subplots()
    image = None
    for place, (label, board) in enumerate(zip(plan.network.capacities, boards, strict=False)):
        row, column = divmod(place, shape[1])
        axes.text(column, row + 0.2, short(label, 14), size=8)
        if board.size:
            extent = column, column + 0.92, row + 1, row + 0.25
            image = axes.imshow(
                board, aspect="auto", origin="lower", extent=extent, vmin=0, vmax=top
            )
    axes.set(xlim=(0, shape[1]), ylim=(shape[0], 0), xticks=[], yticks=[], frame_on=False)
    axes.set_xlabel(f"In each tile, the epoch: from 0 to {plan.network.horizon - 1:,}")
    axes.set_ylabel("In each tile, the units left: from 1 up to all")
    if image is not None:
        figure.colorbar(image, label=_PRICE, aspect=40)
