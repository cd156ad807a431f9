"""How the report's figures are drawn, wide for the page or narrow for a column of a paper."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import (
    EngFormatter,
    Formatter,
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
)

from smdp_gym.support import Floats

from ...support.canvas import COLOURS, GREY, draw_board, short
from ..results.folder import TaskRecord
from .amounts import amount
from .curves import LOWEST_SHOWN, Curve, ProfileAxis, stretch, unstretch
from .intervals import Statistic

# Widths, in inches.
COLUMN = 3.3
BOTH_COLUMNS = 6.9
_PAGE = 9.0

POINTS = 8  # the size of all text in a paper
MOST_IN_A_COLUMN = 6  # panels
_COLOURS = (*COLOURS, "#8C564B")
_MARKERS = "osD^vPX*<"
_MOST_NAMED_STATES = 16
_MOST_MARKERS = 20
_LONGEST_IN_TWO_COLUMNS = 21  # characters of a name in a legend
_WITH_COMMAS = "{x:,.10g}"
_FEWEST_LABELS = 3
_MOST_POWERS = 9  # Left to itself, Matplotlib drops the labels of a short axis.
_LOG_MULTIPLES = (1,), (1, 3), (1, 2, 5)  # of the powers of ten, from few labels to many
_STRETCHED_TICKS = (-1, 0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 1)
_NARROW_STRETCHED_TICKS = (0, 0.9, 0.98, 0.995, 1)


class Panel(NamedTuple):
    """One pair of axes. `finish` scales and labels them, once the curves are drawn."""

    subject: str
    curves: Mapping[str, Curve]  # by agent
    finish: Callable[[Axes], object]


class Look(NamedTuple):
    """How an agent appears in every figure."""

    name: str
    line: dict[str, Any]
    is_marked: bool


def look(name: str, index: int, is_reference: bool, is_marked: bool = False) -> Look:
    """The look of the agent with this index. A reference is dashed, and a marked one is bold."""
    line: dict[str, Any] = {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": "--" if is_reference else "-",
    }
    return Look(name, line, is_marked)


def draw_panels(
    panels: Sequence[Panel], looks: Mapping[str, Look], figure: Figure, is_narrow: bool
) -> None:
    """Curves with their bands, and one legend for all."""
    fits_a_column = is_narrow and len(panels) <= MOST_IN_A_COLUMN
    across = min(len(panels), 2 if fits_a_column else 3)
    down = math.ceil(len(panels) / across)
    several = len(panels) > 1
    grid = figure.subplots(down, across, squeeze=False).ravel()
    for axes in grid[len(panels) :]:
        axes.remove()

    lines = {}
    for axes, panel in zip(grid, panels, strict=False):
        for agent, curve in panel.curves.items():
            lines[agent] = _draw_curve(axes, curve, looks[agent], len(panel.curves))
        panel.finish(axes)
        if several:  # They share their labels.
            figure.supxlabel(axes.get_xlabel(), size="medium")
            figure.supylabel(axes.get_ylabel(), size="medium")
            axes.set(xlabel="", ylabel="", title=short(panel.subject, 22))

    drawn = [looks[agent] for agent in looks if agent in lines]
    names = [each.name for each in drawn]
    handles = [lines[agent] for agent in looks if agent in lines]
    if is_narrow:
        legend_options = _size_for_a_paper(figure, across, down, names)
    else:
        figure.set_size_inches(_PAGE, 2.3 * down + 0.4 if several else 4.2)
        legend_options = {"loc": "outside right center"}

    # Matplotlib hides a label that starts with an underscore, so the texts are set afterwards.
    legend = figure.legend(handles, ["agent"] * len(handles), **legend_options)
    for text, each in zip(legend.get_texts(), drawn, strict=True):
        text.set_text(each.name)
        if each.is_marked:
            text.set_fontweight("bold")


def _size_for_a_paper(figure: Figure, across: int, down: int, names: list[str]) -> dict[str, Any]:
    """Size the figure for its panels and a legend of `names`. Gives the legend's keywords."""
    several = across * down > 1
    width = COLUMN
    legend_columns = 2 if max(map(len, names)) <= _LONGEST_IN_TWO_COLUMNS else 1
    if across > 2:
        width = BOTH_COLUMNS
        legend_columns *= 2

    panels_height = 1.25 * down + 0.3 if several else 2.3
    legend_height = 0.17 * math.ceil(len(names) / legend_columns)
    figure.set_size_inches(width, panels_height + legend_height)
    return {
        "loc": "outside upper center" if several else "outside lower center",
        "ncols": legend_columns,
        "columnspacing": 0.8,
        "handletextpad": 0.4,
    }


def _draw_curve(axes: Axes, curve: Curve, style: Look, n_curves: int) -> Line2D:
    """Draw one of `n_curves` with its band, and give its line."""
    x = list(curve)
    middle, low, high = np.array(list(curve.values()), float).T
    _draw_band(axes, np.array(x), low, high, style.line["color"], n_curves)
    marker_spacing = 10 if len(x) > _MOST_MARKERS else 1
    (line,) = axes.plot(x, middle, markevery=marker_spacing, **style.line)
    if style.is_marked:
        line.set(linewidth=2 * line.get_linewidth(), zorder=line.get_zorder() + 1)
    return line


def _draw_band(axes: Axes, x: Floats, low: Floats, high: Floats, colour: str, bands: int) -> None:
    """A point without an interval, as NaN, leaves a gap. One between two gaps gets a bar."""
    opacity = min(0.15, 0.5 / bands)  # Many bands on top of each other must not hide the lines.
    axes.fill_between(x, low, high, color=colour, alpha=opacity, linewidth=0)
    has_interval = np.pad(~np.isnan(low), 1)
    alone = has_interval[1:-1] & ~has_interval[:-2] & ~has_interval[2:]
    if alone.any():
        axes.vlines(x[alone], low[alone], high[alone], color=colour, alpha=0.3, linewidth=3)


def name_subject(figure: Figure, subject: str) -> None:
    figure.suptitle(textwrap.fill(short(subject, 100), 36), size="medium")


def _logarithmic(axis: XAxis | YAxis, formatter: Formatter | str) -> None:
    """Matplotlib's own labels for this scale are mathtext, which the canvas turns off."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    axis.set_major_locator(_log_locator(low, high))
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter(NullFormatter())


def _log_locator(low: float, high: float) -> LogLocator | MaxNLocator:
    """The roundest ticks of which enough lie between `low` and `high`."""
    powers = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    fewest = _FEWEST_LABELS - 1 if _is_for_a_paper() else _FEWEST_LABELS  # More would touch there.
    for multiples in _LOG_MULTIPLES:
        ticks = np.outer(powers, multiples)
        if np.count_nonzero((low <= ticks) & (ticks <= high)) >= fewest:
            return LogLocator(subs=multiples, numticks=_MOST_POWERS)
    return MaxNLocator(4, min_n_ticks=fewest)


def _by_steps(axes: Axes, label: str) -> None:
    _logarithmic(axes.xaxis, EngFormatter(sep=""))
    axes.set(xlabel="Steps", ylabel=label)


def value_axes(references: Mapping[str, float], axes: Axes) -> None:
    """For values by steps, with a named line at each of `references`."""
    _by_steps(axes, "Value")
    axes.yaxis.set_major_formatter(_WITH_COMMAS)
    _name_references(axes, references)


def regret_axes(axes: Axes) -> None:
    _by_steps(axes, "Online regret")
    axes.yaxis.set_major_formatter(_WITH_COMMAS)
    # With both axes logarithmic, regret that grows as fast as the steps is a line of slope 1.
    if all(np.asarray(line.get_ydata())[-1] > 0 for line in axes.lines):
        _logarithmic(axes.yaxis, _WITH_COMMAS)


def relative_axes(label: str, axes: Axes) -> None:
    """For a score or a share, with lines at 0 and 1. No agent's last point is cut off."""
    last_points = [np.asarray(line.get_ydata())[-1] for line in axes.lines]
    lowest = min(LOWEST_SHOWN, 1.1 * min(last_points))
    _by_steps(axes, label)
    _draw_references(axes, {"optimal": 1.0, "zero": 0.0})
    if axes.get_ylim()[0] < lowest:
        axes.set_ylim(lowest, 1 + 0.05 * (1 - lowest))


def budget_axes(label: str, axes: Axes) -> None:
    """As `relative_axes`, but by the share of the budget that is spent."""
    relative_axes(label, axes)
    _logarithmic(axes.xaxis, FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    axes.set(xlabel="Steps, as a share of each task's budget")


def size_axes(label: str, sizes: Sequence[int], axes: Axes) -> None:
    """For a score or a share by the `sizes` of a family's tasks."""
    _draw_references(axes, {"optimal": 1.0, "zero": 0.0})
    axes.set(xscale="log", xlabel="Size, as in the task's name", ylabel=label)
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()


def profile_axes(label: str, axis: ProfileAxis, axes: Axes) -> None:
    axes.set(xlabel=label, ylabel="Share of runs at or above", ylim=(-0.03, 1.03))
    if not axis.is_stretched:
        axes.locator_params("x", nbins=5)
        axes.ticklabel_format(axis="x", useOffset=False)
        return

    axes.set_xscale("function", functions=(stretch, unstretch))
    ticks = _NARROW_STRETCHED_TICKS if _is_for_a_paper() else _STRETCHED_TICKS
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    low, high = stretch(axis.levels[[0, -1]])
    margin = (high - low) / 50
    axes.set_xlim(*unstretch([low - margin, high + margin]))
    axes.set_xlabel(f"{label}, stretched towards 1")


def _is_for_a_paper() -> bool:
    return bool(matplotlib.rcParams["font.size"] == POINTS)


def _draw_references(axes: Axes, references: Mapping[str, float]) -> None:
    for name, value in references.items():
        if name in ("optimal", "plan"):
            style = "-"
        elif name in ("accept all", "reject all"):
            style = ":"
        else:
            style = "--"
        axes.axhline(value, color=GREY, linewidth=0.8, linestyle=style, zorder=1)


def _name_references(axes: Axes, references: Mapping[str, float]) -> None:
    """Level lines, named in the right margin. Names that would overlap share a label."""
    _draw_references(axes, references)
    line_height = (0.085 if _is_for_a_paper() else 0.045) * np.ptp(axes.get_ylim())

    groups: list[list[str]] = []
    for name in sorted(references, key=lambda name: -references[name]):
        above = groups[-1] if groups else []
        if above and references[above[0]] - references[name] < line_height * len(above):
            above.append(name)
        else:
            groups.append([name])

    for group in groups:
        top = references[group[0]] + line_height / 2
        margin = axes.get_yaxis_transform()
        axes.text(1.01, top, "\n".join(group), transform=margin, va="top", color=GREY)


def draw_pairs(pairs: list[tuple[str, str, Statistic]], figure: Figure, is_narrow: bool) -> None:
    """The chance that the first of each pair of agents beats the second."""
    size = (COLUMN, 0.8 + 0.3 * len(pairs)) if is_narrow else (_PAGE, 1.3 + 0.28 * len(pairs))
    figure.set_size_inches(size)
    axes = figure.subplots()
    rows = range(len(pairs))
    gap = "\n" if is_narrow else " "
    middle, low, high = np.array([chance for *_, chance in pairs], float).T
    axes.axvline(0.5, color=GREY, linewidth=1, linestyle="--")
    axes.hlines(rows, low, high, color=COLOURS[0], linewidth=5, alpha=0.3)
    axes.plot(middle, rows, "o", color=COLOURS[0])
    axes.set_yticks(rows, [f"{one} beats{gap}{other}" for one, other, _ in pairs])
    axes.set(xlabel="Probability", xlim=(-0.03, 1.03), ylim=(len(pairs) - 0.5, -0.5))


def draw_losses(
    task: TaskRecord, losses: Sequence[tuple[str, Floats]], figure: Figure, is_narrow: bool
) -> None:
    """Each agent's (horizon, n_states) regret: by cell on a grid, else by epoch and state."""
    across = min(len(losses), 2 if is_narrow else 3)
    down = math.ceil(len(losses) / across)
    size = (COLUMN, 1.6 * down + 0.8) if is_narrow else (3.2 * across + 1.4, 3 * down + 0.2)
    figure.set_size_inches(size)
    panels = figure.subplots(down, across, squeeze=False, sharey=True).ravel()
    for axes in panels[len(losses) :]:
        axes.remove()

    if task.grid is None:
        boards = [regret.T for _, regret in losses]
    else:
        boards = [regret.sum(axis=0).reshape(task.grid) for _, regret in losses]
    most = max(board.max() for board in boards)
    style = {"vmin": 0, "vmax": most if most > 0 else 1, "aspect": "equal" if task.grid else "auto"}
    most_named = _MOST_NAMED_STATES // 2 if is_narrow else _MOST_NAMED_STATES

    for axes, (name, _), board in zip(panels, losses, boards, strict=False):
        image = draw_board(axes, board, "Reds", False, **style)
        heading = f"{short(name, 16)}\n" if is_narrow else f"{name}: "
        axes.set_title(f"{heading}{amount(float(np.sum(board)), 3)} in all")
        axes.set_xlabel("Epoch" if task.grid is None else "Column")
        if task.grid is None and task.states and len(task.states) <= most_named:
            axes.set_yticks(range(len(task.states)), [short(each, 14) for each in task.states])

    location = "bottom" if is_narrow else "right"
    figure.colorbar(image, ax=list(panels[: len(losses)]), label="Regret", location=location)
    figure.supylabel("State" if task.grid is None else "Row", fontsize="medium")
