"""The picture of a network's rule: each resource's price over time and stock."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from planners import NetworkPlan
from smdp_gym.support import Floats, Ints, notify

from ...support.canvas import canvas, short, whole_ticks

_MOST_PANELS = 16
_MOST_TILES = 400
_MOST_CELLS = 300
_PRICE = "Price of one unit"
_TILE_INCHES = (1.0, 0.8)
_PANEL_INCHES = (2.4, 1.9)
_COLOUR_BAR_INCHES = 0.8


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
    top = _end_of_scale(max(tops))
    # One scale lets panels be compared, but would leave a far cheaper resource all dark.
    shares_scale = all(4 * each > top for each in tops if each != 0)
    as_tiles = count > _MOST_PANELS

    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    if as_tiles:
        width, height = _TILE_INCHES
    else:
        width, height = _PANEL_INCHES
        if not shares_scale:
            width += _COLOUR_BAR_INCHES

    title = short(heading, 80) + "\nAccept a request if it pays the prices of all that it uses"
    if any(len(group) > 1 for group in prices.members):
        title += "\nEach price is shown with the rest of its group unsold"

    with canvas(path, max(7, 1.4 + width * columns), max(4, 1 + height * rows)) as figure:
        figure.suptitle(title, size=11)
        if as_tiles:
            _draw_tiles(figure, plan, boards, (rows, columns), top)
        else:
            _draw_panels(figure, plan, boards, (rows, columns), [top] if shares_scale else tops)


def _end_of_scale(highest_price: float) -> float:
    """A scale needs some width, even if every price is 0."""
    return 1.0 if highest_price == 0 else highest_price


def _thinned(prices: Floats) -> Floats:
    """(units left, epoch) from (epoch, units left), with no more cells than a panel has pixels."""
    n_epochs, n_units = prices.shape
    kept = np.ix_(_evenly_spread(n_epochs), _evenly_spread(n_units))
    return np.asarray(prices[kept].T)


def _evenly_spread(count: int) -> Ints:
    """At most `_MOST_CELLS` indices below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, _MOST_CELLS)).round().astype(np.int64)


def _draw_panels(
    figure: Figure,
    plan: NetworkPlan,
    boards: list[Floats],
    shape: tuple[int, int],
    tops: list[float],
) -> None:
    """`tops` ends each panel's scale of colours, or with one entry the scale of all."""
    rows, columns = shape
    shares_scale = len(tops) == 1
    image = None
    for place, (label, capacity) in enumerate(plan.network.capacities.items()):
        axes = figure.add_subplot(rows, columns, place + 1)
        axes.set_title(short(label, 24), size=10)
        if not capacity:
            axes.text(0.5, 0.5, "None to sell", ha="center")
            axes.set_axis_off()
            continue

        extent = (-0.5, plan.network.horizon - 0.5, 0.5, capacity + 0.5)
        top = _end_of_scale(tops[0] if shares_scale else tops[place])
        image = axes.imshow(
            boards[place], aspect="auto", origin="lower", extent=extent, vmin=0, vmax=top
        )
        whole_ticks(axes.xaxis, axes.yaxis)
        if not shares_scale:
            figure.colorbar(image, label=_PRICE)

    if image is not None and shares_scale:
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
