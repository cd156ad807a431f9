"""The picture of a rule for offers, above what it gained on the held-out blocks."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import AutoLocator

from planners.histories.backtest import FEWEST_BLOCKS
from smdp_gym.support import Array, Floats, number

from ..canvas import COLOURS, GREY, canvas, short, stacked, whole_ticks
from ..workflows.history import HistoryStudy
from .cutoff_figure import Span, draw_heat_map, span_of

_MOST_SIZES, _MOST_CELLS, _MOST_MARKERS, _MOMENTS = 200, 1000, 40, 4
_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}


def draw_history(target: Path | BinaryIO, study: HistoryStudy, title: str) -> None:
    """The rule, from one or two sides, and the running gain."""
    panels = [_by_level] * bool(len(study.rule.levels.edges)) + [_by_size] * study.has_sizes
    if len(panels) < 2 and (study.is_timed or not study.has_sizes):
        panels.append(_by_time if study.is_timed else _by_capacity)
    below = 3.2 if study.backtest else 0.6
    with canvas(target, 7 + 2.5 * len(panels), 4.6 + below) as figure:
        if title:
            figure.suptitle(short(title, 80))
        top, bottom = stacked(figure, 4.4, below)
        top.suptitle(f"The rule: the {_what(study).lower()}", size=11)
        for panel, axes in zip(panels, top.subplots(1, len(panels), squeeze=False)[0], strict=True):
            panel(axes, study)
        _running_gain(bottom.subplots(), study)


def _what(study: HistoryStudy) -> str:
    return "Highest cost to take" if study.is_cost else "Least reward to take"


def _amounts(study: HistoryStudy, cutoffs: Floats) -> Floats:
    """In the user's sign, and NaN where there is no choice."""
    return np.where(np.isfinite(cutoffs), study.sign * cutoffs + 0.0, np.nan)


def _span(study: HistoryStudy, board: Floats) -> Span:
    return span_of(board, 1e-11 * float(np.abs(study.rule.values).max()))


def _usual_size(study: HistoryStudy) -> tuple[int, list[str]]:
    """The median of the sizes that fit, and its name if there are others."""
    sizes = study.history.sizes
    size = int(np.ceil(np.median(sizes[sizes <= study.rule.episode.capacity])))
    return size, [f"size {number(study.in_units(size))}"] * study.has_sizes


def _middle_level(study: HistoryStudy) -> tuple[int, list[str]]:
    count = len(study.rule.levels.edges) + 1
    reward = np.median(study.history.rewards, keepdims=True)
    name = f"offers near {number(study.sign * reward[0])}"
    return int(study.rule.levels.level_of(reward)[0]), [name] * (count > 1)


def _name(axes: Axes, conditions: list[str]) -> None:
    if conditions:
        axes.set_title("For " + ", ".join(conditions), size=10)


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center")
    axes.set_axis_off()


def _lines(axes: Axes, study: HistoryStudy, x: Array, board: Floats) -> list[Line2D]:
    marker = "o" if len(x) <= _MOST_MARKERS else ""
    low, high = _span(study, board)
    axes.set(ylabel=_what(study), ylim=(low - (high - low) / 20, high + (high - low) / 20))
    axes.ticklabel_format(useOffset=False, scilimits=(-5, 9))
    return [axes.plot(x, y, c=c, marker=marker)[0] for y, c in zip(board, COLOURS, strict=False)]


def _heat_map(axes: Axes, study: HistoryStudy, board: Floats, across: Span, blank: str) -> None:
    """The rows of `board` are the capacity left, from 1."""
    extent = *across, study.unit / 2, (len(board) + 0.5) * study.unit
    board = board[:: -(-len(board) // _MOST_CELLS), :: -(-board.shape[1] // _MOST_CELLS)]
    label = _what(study) + (f"; grey: {blank}" if np.isnan(board).any() else "")
    draw_heat_map(axes, board, _span(study, board), label, extent=extent)
    axes.set_ylabel("Capacity left")
    _unit_ticks(axes.yaxis, study)


def _unit_ticks(axis: Axis, study: HistoryStudy) -> None:
    if study.unit < 1:
        axis.set_major_locator(AutoLocator())
    else:
        whole_ticks(axis)


def _by_time(axes: Axes, study: HistoryStudy) -> None:
    (size, sized), (level, levelled) = _usual_size(study), _middle_level(study)
    board = _amounts(study, study.rule.cutoffs(size)[:, 1:, level].T)
    if np.isnan(board).all():
        _say(axes, "There is no choice: every offer must be taken.")
        return
    must_fill, epochs = study.rule.episode.must_fill, board.shape[1]
    if len(board) > len(COLOURS):
        blank = "must take" if must_fill else "does not fit"
        _heat_map(axes, study, board, (0.5, epochs + 0.5), blank)
    else:
        rows = np.flatnonzero(~np.isnan(board).all(axis=1)).tolist()
        lines = _lines(axes, study, np.arange(1, epochs + 1), board[rows])
        axes.set_xlim(0.5, epochs + 0.5)
        whole_ticks(axes.xaxis)
        if len(board) > 1:
            names = [number(study.in_units(row + 1)) for row in rows]
            axes.legend(lines, names, title="Capacity left", **_BESIDE)
    ending = "; after a line ends, take any offer" * (must_fill and len(board) <= len(COLOURS))
    axes.set_xlabel("Offer number" + ending)
    _name(axes, sized + levelled)


def _by_capacity(axes: Axes, study: HistoryStudy) -> None:
    level, levelled = _middle_level(study)
    board = _amounts(study, study.rule.cutoffs()[:, 1:, level])
    _lines(axes, study, study.unit * np.arange(1, board.shape[1] + 1), board)
    axes.set_xlabel("Capacity left")
    _unit_ticks(axes.xaxis, study)
    _name(axes, levelled)


def _by_size(axes: Axes, study: HistoryStudy) -> None:
    level, levelled = _middle_level(study)
    step = -(-len(study.sizes) // _MOST_SIZES)
    sizes, first = study.sizes[::step], replace(study.rule, values=study.rule.values[:2])
    board = np.column_stack([first.cutoffs(size)[0, 1:, level] for size in sizes])
    across = (sizes[0] - step / 2) * study.unit, (sizes[-1] + step / 2) * study.unit
    _heat_map(axes, study, _amounts(study, board), across, "does not fit")
    axes.set_xlabel("Size")
    _unit_ticks(axes.xaxis, study)
    _name(axes, ["the first offer"] * study.is_timed + levelled)


def _by_level(axes: Axes, study: HistoryStudy) -> None:
    """The cut-off steps with the offer's level; the diagonal shows which offers pass it."""
    size, conditions = _usual_size(study)
    cutoffs, capacity = study.rule.cutoffs(size), study.rule.episode.capacity
    board = _amounts(study, cutoffs[:, -1] if study.is_timed else cutoffs[0])
    if not len(rows := np.flatnonzero(~np.isnan(board[:, 0]))):
        _say(axes, "At full capacity, every offer must be taken.")
        return
    rewards = study.history.rewards
    ends = study.sign * np.clip(study.limits, rewards.min(), rewards.max())
    moments = np.unique(rows[np.linspace(0, len(rows) - 1, _MOMENTS).round().astype(int)])
    for row, colour in zip(moments, COLOURS, strict=False):
        name = f"Offer {row + 1:,}" if study.is_timed else f"{number(study.in_units(row))} left"
        axes.stairs(board[row], ends, baseline=None, color=colour, lw=1.5, label=name)
    axes.plot(ends, ends, "--", c=GREY, lw=1, label="The offer itself")
    side = "below" if study.is_cost else "above"
    axes.set(xlabel=f"Amount offered; take it where the dashes are {side}", ylabel=_what(study))
    axes.ticklabel_format(useOffset=False, scilimits=(-5, 9))
    axes.legend(fontsize=9)
    full = f"a capacity of {number(study.in_units(capacity))}"
    _name(axes, ["each level", *conditions] + [full] * (study.is_timed and capacity > 1))


def _running_gain(axes: Axes, study: HistoryStudy) -> None:
    if (result := study.backtest) is None:
        _say(axes, "The rule is untested: the history is too short for a backtest.")
        return
    base = result.blocks["accept_all"].to_numpy()
    lines = (("earned", "The rule", "-"), ("fixed_cutoff", "Fixed cut-off", "--"))
    for (column, name, style), colour in zip(lines, COLOURS, strict=False):
        gains = np.cumsum(result.blocks[column].to_numpy() - base)
        axes.plot(np.append(0, gains), style, c=colour, label=name)
    axes.axhline(0, c=GREY, lw=1, label="Taking everything")
    word = "saving" if study.is_cost else "gain"
    luck = " (too few blocks to tell it from luck)" * (result.episodes < FEWEST_BLOCKS)
    axes.set(
        title=f"The backtest: the running {word} over taking everything{luck}",
        xlabel=f"Held-out blocks of length {study.rule.episode.most_offers:,}, in order of time",
        ylabel=f"Total {word}",
    )
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-5, 9))
    whole_ticks(axes.xaxis)
    axes.legend(**_BESIDE)
