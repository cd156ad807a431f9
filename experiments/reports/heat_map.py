"""Cut-offs as colours, for the pictures of both plans and histories."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter

from smdp_gym.support import Floats

from ..support.canvas import draw_board

Span = tuple[float, float]  # (low, high)

_LEAST_WIDTH_IN_NOISE = 100
# A board of one value is drawn within a tenth of that value, or from -1 to 1 if it is 0.
_VALUE_OVER_MARGIN = 10
_MARGIN_AROUND_ZERO = 1


def draw_heat_map(
    axes: Axes, board: Floats, span: Span, label: str, extend: str = "neither", **style: object
) -> None:
    """Cut-offs as colours over `span`, with row 0 at the bottom, and a colour bar.

    `board` is (n_rows, n_columns), with NaN where there is no cut-off. `extend` is Matplotlib's:
    which ends of the bar get an arrow, for values beyond `span`.
    """
    low, high = span
    style.update(origin="lower", aspect="auto", vmin=low, vmax=high)
    image = draw_board(axes, board, cmap="viridis", numbered=False, **style)

    numbers = ScalarFormatter(useOffset=False)
    axes.figure.colorbar(image, label=label, extend=extend, format=numbers)


def span_of(board: Floats, noise: float) -> Span:
    """The range of these numbers, widened if the colours would otherwise show mere `noise`.

    `noise` is how far each number may be off, through rounding or a solver's tolerance.
    """
    low = float(np.nanmin(board))
    high = float(np.nanmax(board))
    least_width = _LEAST_WIDTH_IN_NOISE * noise
    if high - low > least_width:
        return low, high

    is_zero = abs(high) <= noise
    margin = _MARGIN_AROUND_ZERO if is_zero else abs(high) / _VALUE_OVER_MARGIN
    margin = max(margin, least_width)
    return low - margin, high + margin
