"""The picture of a rule for offers, above what it gained on the held-out blocks."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from typing_extensions import override

from smdp_gym.support import Array, Floats, plural

from ...support.canvas import COLOURS, GREY, canvas, short, stacked
from ...workflows.history import HistoryStudy
from ..cutoff_figure import Span, draw_heat_map, span_of

_MOST_SIZES = 200
_MOST_CELLS = 1000
_MOST_MARKERS = 40
_MOMENTS = 4
_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
_LETTER = 9  # the width in pixels of a tick label's letter


class _Numbers(ScalarFormatter):
    """Tick labels with thousands separators, and a sign or a word for `minus`."""

    def __init__(self, minus: str = "\N{MINUS SIGN}") -> None:
        super().__init__(useOffset=False)
        self.set_powerlimits((-5, 12))
        self.minus = minus

    @override
    def __call__(self, x: float, pos: int | None = None) -> str:
        text = re.sub(r"\d+", lambda whole: f"{int(whole[0]):,}", super().__call__(x, pos), count=1)
        return re.sub("^[-\N{MINUS SIGN}]", self.minus, text)


def draw_history(target: Path | BinaryIO, study: HistoryStudy, title: str) -> None:
    """The rule, from one or two sides, and the running gain."""
    panels = [_by_level] * bool(len(study.rule.levels.edges)) + [_by_size] * study.has_sizes
    if study.rule.expected is not None:
        panels.insert(0, _by_position)
    elif len(panels) < 2 and (study.is_timed or not study.has_sizes):
        panels.append(_by_time if study.is_timed else _by_capacity)
    episode = f" for {short(study.episode_name, 80)}" if study.episode_name else ""
    below = 3.2 if study.backtest else 0.6
    with canvas(target, 7 + 2.5 * len(panels), 4.6 + below) as figure:
        if title:
            figure.suptitle(short(title, 80))
        top, bottom = stacked(figure, 4.4, below)
        top.suptitle(f"The rule{episode}: the {_what(study).lower()}", size=11)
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
    capacity = study.rule.episode.capacity
    size = int(np.ceil(np.median(sizes[sizes <= max(capacity, sizes.min())])))
    return size, [f"size {study.in_units(size):,}"] * study.has_sizes


def _middle_level(study: HistoryStudy) -> tuple[int, list[str]]:
    count = len(study.rule.levels.edges) + 1
    if study.rule.expected is None:
        error = np.median(study.history.rewards, keepdims=True)
        name = f"offers near {study.amount_text(error[0])}"
    else:
        error = np.zeros(1)
        name = "offers near their expected amounts"
    return int(study.rule.levels.level_of(error)[0]), [name] * (count > 1)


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
    _ticks(axes.yaxis)
    return [axes.plot(x, y, c=c, marker=marker)[0] for y, c in zip(board, COLOURS, strict=False)]


def _heat_map(axes: Axes, study: HistoryStudy, board: Floats, across: Span, blank: str) -> None:
    """The rows of `board` are the capacity left, from 1."""
    extent = *across, study.unit / 2, (len(board) + 0.5) * study.unit
    board = board[:: -(-len(board) // _MOST_CELLS), :: -(-board.shape[1] // _MOST_CELLS)]
    label = _what(study) + (f"; grey: {blank}" if np.isnan(board).any() else "")
    draw_heat_map(axes, board, _span(study, board), label, extent=extent)
    if bar := axes.images[0].colorbar:
        bar.formatter = _Numbers()
    axes.set_ylabel("Capacity left")
    _ticks(axes.yaxis, whole=study.unit >= 1)


def _ticks(axis: Axis, whole: bool = False) -> None:
    """Label `axis`, after its data are drawn. The longer the labels, the fewer lie side by side."""
    axis.set_major_formatter(labels := _Numbers())
    for most in range(8, 0, -1):
        axis.set_major_locator(MaxNLocator(most, integer=whole, min_n_ticks=1, steps=[1, 2, 5, 10]))
        texts = labels.format_ticks(list(axis.get_majorticklocs()))
        if axis is axis.axes.yaxis or most <= _room(axis.axes, texts):
            break


def _room(axes: Axes, labels: list[str]) -> int:
    """How many such labels fit side by side."""
    return max(int(axes.bbox.width / _LETTER / (max(map(len, labels)) + 2)), 1)


def _few(rows: Array) -> list[int]:
    """Some of `rows`, evenly spread, with the first and the last."""
    return sorted({int(rows[round(k)]) for k in np.linspace(0, len(rows) - 1, _MOMENTS)})


def _by_position(axes: Axes, study: HistoryStudy) -> None:
    """The cut-offs through the episode, beside its expected amounts and the schedule."""
    assert study.rule.expected is not None
    (size, sized) = _usual_size(study)
    (level, levelled) = _middle_level(study)
    board = _amounts(study, study.rule.cutoffs(size)[:, :, level].T)
    x = np.arange(1, board.shape[1] + 1)
    expected = study.sign * study.rule.expected
    rows = np.flatnonzero(~np.isnan(board).all(axis=1))
    for left, colour in zip(_few(rows) if len(rows) else [], COLOURS, strict=False):
        name = f"Cut-off, {study.in_units(left):,} left"
        axes.plot(x, board[left], c=colour, marker="." * (len(x) <= _MOST_MARKERS), label=name)
    axes.plot(x, expected, "--", c=GREY, label="Expected amount")
    if taken := study.scheduled:
        axes.plot(x[taken], expected[taken], "o", c="black", ms=5, label="The schedule")
    ending = "; after a line ends, take any offer" * study.rule.episode.must_fill
    axes.set(xlabel="Offer" + ending, ylabel=_what(study), xlim=(0.5, len(x) + 0.5))
    _ticks(axes.yaxis)
    _ticks(axes.xaxis, whole=True)
    if not (names := study.position_names)[0].startswith("offer"):
        step = -(-len(x) // _room(axes, names))
        axes.set_xticks(x[::step], names[::step])
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, fontsize=9)
    _name(axes, sized + levelled)


def _by_time(axes: Axes, study: HistoryStudy) -> None:
    (size, sized) = _usual_size(study)
    (level, levelled) = _middle_level(study)
    board = _amounts(study, study.rule.cutoffs(size)[:, 1:, level].T)
    if np.isnan(board).all():
        _say(axes, "There is no choice: every offer must be taken.")
        return
    must_fill = study.rule.episode.must_fill
    epochs = board.shape[1]
    if len(board) > len(COLOURS):
        blank = "must take" if must_fill else "does not fit"
        _heat_map(axes, study, board, (0.5, epochs + 0.5), blank)
    else:
        rows = np.flatnonzero(~np.isnan(board).all(axis=1)).tolist()
        lines = _lines(axes, study, np.arange(1, epochs + 1), board[rows])
        axes.set_xlim(0.5, epochs + 0.5)
        if len(board) > 1:
            names = [f"{study.in_units(row + 1):,}" for row in rows]
            axes.legend(lines, names, title="Capacity left", **_BESIDE)
    ending = "; after a line ends, take any offer" * (must_fill and len(board) <= len(COLOURS))
    axes.set_xlabel("Offer number" + ending)
    _ticks(axes.xaxis, whole=True)
    _name(axes, sized + levelled)


def _by_capacity(axes: Axes, study: HistoryStudy) -> None:
    level, levelled = _middle_level(study)
    board = _amounts(study, study.rule.cutoffs()[:, 1:, level])
    _lines(axes, study, study.unit * np.arange(1, board.shape[1] + 1), board)
    axes.set_xlabel("Capacity left")
    _ticks(axes.xaxis, whole=study.unit >= 1)
    _name(axes, levelled)


def _by_size(axes: Axes, study: HistoryStudy) -> None:
    level, levelled = _middle_level(study)
    step = -(-len(study.sizes) // _MOST_SIZES)
    sizes = study.sizes[::step]
    first = replace(study.rule, values=study.rule.values[:2])
    board = np.column_stack([first.cutoffs(size)[0, 1:, level] for size in sizes])
    across = (sizes[0] - step / 2) * study.unit, (sizes[-1] + step / 2) * study.unit
    _heat_map(axes, study, _amounts(study, board), across, "does not fit")
    axes.set_xlabel("Size")
    _ticks(axes.xaxis, whole=study.unit >= 1)
    _name(axes, ["the first offer"] * study.is_timed + levelled)


def _by_level(axes: Axes, study: HistoryStudy) -> None:
    """The cut-off steps with the offer's level; the diagonal shows which offers pass it."""
    size, conditions = _usual_size(study)
    cutoffs = study.rule.cutoffs(size)
    capacity = study.rule.episode.capacity
    board = _amounts(study, cutoffs[:, -1] if study.is_timed else cutoffs[0])
    if not len(rows := np.flatnonzero(~np.isnan(board[:, 0]))):
        _say(axes, "At full capacity, every offer must be taken.")
        return
    errors = study.history.split(0, len(study.history.rewards))[1]
    expected = study.rule.expected
    # The outer levels are cut short, so that a few extreme offers do not flatten the steps.
    edges = study.rule.levels.edges
    (low, high) = np.quantile(errors, [0.01, 0.99])
    margin = (edges[-1] - edges[0]) / 10
    limits = np.r_[min(low, edges[0] - margin), edges, max(high, edges[-1] + margin)]
    for row, colour in zip(_few(rows), COLOURS, strict=False):
        name = study.position_names[row] if study.is_timed else f"{study.in_units(row):,} left"
        name = name.capitalize()
        ends = study.sign * (limits + (0 if expected is None else expected[row]))
        axes.stairs(board[row], ends, baseline=None, color=colour, lw=1.5, label=name)
    ends = axes.dataLim.intervalx.copy()
    axes.plot(ends, ends, "--", c=GREY, lw=1, label="The offer itself")
    side = "below" if study.is_cost else "above"
    axes.set(xlabel=f"Amount offered; take it where the dashes are {side}", ylabel=_what(study))
    _ticks(axes.xaxis)
    _ticks(axes.yaxis)
    axes.legend(fontsize=9)
    full = f"a capacity of {study.in_units(capacity):,}"
    _name(axes, ["each level", *conditions] + [full] * (study.is_timed and capacity > 1))


def _running_gain(axes: Axes, study: HistoryStudy) -> None:
    if (result := study.backtest) is None:
        _say(axes, "The rule is untested: the history is too short for a backtest.")
        return
    base = result.blocks["accept_all"].to_numpy()
    lines = [("earned", "The rule", "-"), ("fixed_cutoff", "Fixed cut-off", "--")]
    lines += [("schedule", "The schedule", "-.")] * (result.schedule is not None)
    for (column, name, style), colour in zip(lines, COLOURS, strict=False):
        gains = np.cumsum(result.blocks[column].to_numpy() - base)
        axes.plot(np.append(0, gains), style, c=colour, label=name)
    axes.axhline(0, c=GREY, lw=1, label="Taking everything")
    word = "saving" if study.is_cost else "gain"
    length = plural(study.rule.episode.most_offers, "offer")
    axes.set(
        title=f"The backtest: the running {word} over taking everything",
        xlabel=f"Held-out {study.noun}s of {length}, in order of time",
        ylabel=f"Total {word}",
    )
    axes.yaxis.set_major_formatter(_Numbers(minus="lost "))
    _ticks(axes.xaxis, whole=True)
    axes.legend(**_BESIDE)
