"""Cut-offs as colours, for the pictures of both plans and histories."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter

from smdp_gym.support import Floats

from ..support.canvas import draw_board

Span = tuple[float, float]  # (low, high)


def draw_heat_map(
    axes: Axes, board: Floats, span: Span, label: str, extend: str = "neither", **style: object
) -> None:
    """Cut-offs as colours over `span`, with row 0 at the bottom, and a colour bar."""
    low, high = span
    style.update(origin="lower", aspect="auto", vmin=low, vmax=high)
    image = draw_board(axes, board, "viridis", False, **style)

    numbers = ScalarFormatter(useOffset=False)
    axes.figure.colorbar(image, label=label, extend=extend, format=numbers)


def span_of(board: Floats, noise: float) -> Span:
    """The range of these numbers, widened if they differ by little more than `noise`."""
    low = float(np.nanmin(board))
    high = float(np.nanmax(board))
    least_width = 100 * noise
    if high - low > least_width:
        return low, high

    is_zero = abs(high) <= noise
    margin = max(1 if is_zero else abs(high) / 10, least_width)
    return low - margin, high + margin
