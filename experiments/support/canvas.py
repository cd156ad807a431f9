"""The look that all figures share, and how they reach a file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from smdp_gym import Model
from smdp_gym.model.grids import grids_of
from smdp_gym.support import Bools, Floats, atomic_write, printable

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
DPI = 110
SIGNATURE = "smdp-gym"  # In a PNG file, so that a later run knows that it may replace it.
_STYLE: Any = {
    "text.parse_math": False,  # Users' labels may hold dollar signs.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "legend.frameon": False,
    "svg.hashsalt": "smdp-gym",
}
_MOST_NUMBERS_DOWN = 12
_MOST_NUMBERS_ACROSS = 24
_BRIGHTNESS_OF_RGB = (0.3, 0.6, 0.1)


@contextmanager
def canvas(
    target: Path | BinaryIO, width: float, height: float, style: dict[str, Any] | None = None
) -> Iterator[Figure]:
    """A figure that is saved when the block ends: to a file by its suffix, to a buffer as PNG."""
    # A user's matplotlibrc can garble numbers or turn a map upside down, so it is set aside.
    styles = ["default", _STYLE, _fallback_fonts(), style or {}]
    with matplotlib.style.context(styles), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(width, height), dpi=DPI, layout="constrained")
        yield figure
        if isinstance(target, Path):
            kind = target.suffix[1:].lower()
            metadata = {"Software": SIGNATURE} if kind == "png" else None
            with atomic_write(target) as file:
                figure.savefig(file, format=kind, metadata=metadata)
        else:
            figure.savefig(target, format="png")


def _fallback_fonts() -> dict[str, Any]:
    """The settings by which the user's fonts draw the letters that Matplotlib's own font lacks."""
    settings: Any = matplotlib.rcParams
    generic = "font.serif", "font.sans-serif", "font.monospace", "font.cursive", "font.fantasy"
    fonts = {key: settings[key] for key in generic}
    fonts["font.family"] = ["DejaVu Sans", *settings["font.family"]]
    return fonts


def stacked(figure: Figure, upper: float, lower: float) -> tuple[SubFigure, SubFigure]:
    """Two parts of `figure`, one above the other, with heights in this ratio."""
    rows = figure.add_gridspec(2, height_ratios=(upper, lower), left=0, right=1, bottom=0, top=1)
    return figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])


def short(label: object, most: int = 28) -> str:
    """A user's label, cut to fit beside an axis."""
    text = printable(label)
    return text if len(text) <= most else text[: most - 1] + "…"


def whole_ticks(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def grid_shape(model: Model) -> tuple[int, int] | None:
    """The height and width to draw the states in, if they are those of a single grid."""
    grids = grids_of(model)
    if grids is None or len(grids) > 1:
        return None
    _, height, width = grids.shape
    return height, width


def draw_cells(axes: Axes, cells: Bools, values: Floats, **style: Any) -> AxesImage:
    """One value for each state of a grid, with grey obstacles."""
    board = np.full(cells.shape, np.nan)
    board[cells] = values
    axes.set(xlabel="Column", ylabel="Row")
    return draw_board(axes, board, **style)


def draw_board(
    axes: Axes, board: Floats, cmap: str = "viridis", numbered: bool = True, **style: Any
) -> AxesImage:
    """A heat map, grey where it is NaN. A small one with values that round well shows them too."""
    colours = matplotlib.colormaps[cmap].with_extremes(bad="#999999")
    image = axes.imshow(board, cmap=colours, interpolation="nearest", **style)
    whole_ticks(axes.xaxis, axes.yaxis)
    filled = np.argwhere(~np.isnan(board))
    across = _MOST_NUMBERS_ACROSS if style.get("aspect") == "auto" else _MOST_NUMBERS_DOWN
    fits = numbered and len(board) <= _MOST_NUMBERS_DOWN and board.shape[1] <= across
    rounds_well = len(filled) > 0 and 5 <= np.nanmax(np.abs(board)) < 10_000
    if fits and rounds_well:
        for row, column in filled:
            value = board[row, column]
            brightness = np.dot(image.to_rgba(value)[:3], _BRIGHTNESS_OF_RGB)
            ink = "black" if brightness > 0.5 else "white"
            axes.text(column, row, str(round(value)), ha="center", va="center", c=ink, size=8)
    return image
