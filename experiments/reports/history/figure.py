"""The picture of a rule for offers, above what it gained on the held-out blocks."""

import math
import re
from collections.abc import Callable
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
from ..heat_map import Span, draw_heat_map, span_of

_MOST_SIZES = 200
_MOST_CELLS = 1000
_MOST_MARKERS = 40
_MOST_TICKS = 8
_MOST_LINES = 4
_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
_LETTER = 9  # the width in pixels of a tick label's letter
_ROUNDING = 1e-11  # relative to the largest value
_AFTER_A_LINE = "; after a line ends, take any offer"


class _Numbers(ScalarFormatter):
    """Tick labels with thousands separators, and a sign or a word for `minus`."""

    def __init__(self, minus: str = "\N{MINUS SIGN}") -> None:
        super().__init__(useOffset=False)
        self.set_powerlimits((-5, 12))
        self.minus = minus

    @override
    def __call__(self, x: float, pos: int | None = None) -> str:
        plain = super().__call__(x, pos)
        grouped = re.sub(r"\d+", lambda whole: f"{int(whole[0]):,}", plain, count=1)
        return re.sub("^[-\N{MINUS SIGN}]", self.minus, grouped)


def draw_history(target: Path | BinaryIO, study: HistoryStudy, title: str) -> None:
    """The rule in up to three panels, and below them the running gain."""
    panels = _choose_panels(study)
    episode = f" for {short(study.episode_name, 80)}" if study.episode_name else ""
    gain_height = 3.2 if study.backtest else 0.6

    with canvas(target, 7 + 2.5 * len(panels), 4.6 + gain_height) as figure:
        if title:
            figure.suptitle(short(title, 80))
        top, bottom = stacked(figure, 4.4, gain_height)
        top.suptitle(f"The rule{episode}: the {_quantity(study).lower()}", size=11)

        all_axes = top.subplots(1, len(panels), squeeze=False)[0]
        for draw_panel, axes in zip(panels, all_axes, strict=True):
            draw_panel(axes, study)
        _running_gain(bottom.subplots(), study)


def _choose_panels(study: HistoryStudy) -> list[Callable[[Axes, HistoryStudy], None]]:
    """A panel for each thing that the cut-offs depend on, as far as there is room."""
    panels: list[Callable[[Axes, HistoryStudy], None]] = []
    has_calendar = study.rule.expected is not None
    if has_calendar:
        panels.append(_by_position)
    if study.has_levels:
        panels.append(_by_level)
    if study.has_sizes:
        panels.append(_by_size)
    if has_calendar or len(panels) == 2:
        return panels

    if study.is_timed:
        panels.append(_by_time)
    elif not study.has_sizes:  # The panel of sizes shows the capacity already.
        panels.append(_by_capacity)
    return panels


def _by_position(axes: Axes, study: HistoryStudy) -> None:
    """The cut-offs through the episode, beside its expected amounts and the schedule."""
    assert study.rule.expected is not None
    size, size_condition = _usual_size(study)
    level, level_condition = _middle_level(study)
    board = _amounts(study, study.rule.cutoffs(size)[:, :, level].T)  # by capacity left and epoch
    n_offers = board.shape[1]
    offers = np.arange(1, n_offers + 1)

    marker = "." if n_offers <= _MOST_MARKERS else ""
    with_choice = np.flatnonzero(~np.isnan(board).all(axis=1))
    for left, colour in zip(_evenly_spread(with_choice), COLOURS, strict=False):
        name = f"Cut-off, {study.in_units(left):,} left"
        axes.plot(offers, board[left], c=colour, marker=marker, label=name)

    expected = study.sign * study.rule.expected
    axes.plot(offers, expected, "--", c=GREY, label="Expected amount")
    if taken := study.scheduled:
        axes.plot(offers[taken], expected[taken], "o", c="black", ms=5, label="The schedule")

    ending = _AFTER_A_LINE if study.rule.episode.must_fill else ""
    axes.set(xlabel="Offer" + ending, ylabel=_quantity(study), xlim=(0.5, n_offers + 0.5))
    _set_ticks(axes.yaxis)
    _set_ticks(axes.xaxis, whole=True)
    if study.has_times:
        names = study.position_names
        step = math.ceil(n_offers / _labels_that_fit(axes, names))
        axes.set_xticks(offers[::step], names[::step])
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, fontsize=9)
    _set_title(axes, size_condition, level_condition)


def _by_time(axes: Axes, study: HistoryStudy) -> None:
    """The cut-offs by the offer's number: a line for each capacity left, or a heat map if many."""
    size, size_condition = _usual_size(study)
    level, level_condition = _middle_level(study)
    board = _amounts(study, study.rule.cutoffs(size)[:, 1:, level].T)
    if np.isnan(board).all():
        _say_instead(axes, "There is no choice: every offer must be taken.")
        return

    must_fill = study.rule.episode.must_fill
    capacity, n_offers = board.shape
    label = "Offer number"
    if capacity > len(COLOURS):
        blank = "must take" if must_fill else "does not fit"
        _heat_map(axes, study, board, (0.5, n_offers + 0.5), blank)
    else:
        rows = np.flatnonzero(~np.isnan(board).all(axis=1)).tolist()
        lines = _lines(axes, study, np.arange(1, n_offers + 1), board[rows])
        axes.set_xlim(0.5, n_offers + 0.5)
        if capacity > 1:
            names = [f"{study.in_units(row + 1):,}" for row in rows]
            axes.legend(lines, names, title="Capacity left", **_BESIDE)
        if must_fill:
            label += _AFTER_A_LINE

    axes.set_xlabel(label)
    _set_ticks(axes.xaxis, whole=True)
    _set_title(axes, size_condition, level_condition)


def _by_capacity(axes: Axes, study: HistoryStudy) -> None:
    """One line, for a rule that depends on neither time nor size."""
    level, level_condition = _middle_level(study)
    board = _amounts(study, study.rule.cutoffs()[:, 1:, level])
    capacities = study.unit * np.arange(1, board.shape[1] + 1)

    _lines(axes, study, capacities, board)
    axes.set_xlabel("Capacity left")
    _set_ticks(axes.xaxis, whole=study.unit >= 1)
    _set_title(axes, level_condition)


def _by_size(axes: Axes, study: HistoryStudy) -> None:
    """A heat map of the first offer's cut-offs, by its size and the capacity left."""
    level, level_condition = _middle_level(study)
    step = math.ceil(len(study.sizes) / _MOST_SIZES)
    sizes = study.sizes[::step]
    first_epoch = replace(study.rule, values=study.rule.values[:2])
    board = np.column_stack([first_epoch.cutoffs(size)[0, 1:, level] for size in sizes])

    left = (sizes[0] - step / 2) * study.unit
    right = (sizes[-1] + step / 2) * study.unit
    _heat_map(axes, study, _amounts(study, board), (left, right), "does not fit")
    axes.set_xlabel("Size")
    _set_ticks(axes.xaxis, whole=study.unit >= 1)
    _set_title(axes, "the first offer" if study.is_timed else None, level_condition)


def _by_level(axes: Axes, study: HistoryStudy) -> None:
    """The cut-off steps with the offer's level; the diagonal shows which offers pass it."""
    size, size_condition = _usual_size(study)
    cutoffs = study.rule.cutoffs(size)
    # A row for each epoch, at full capacity; or if time plays no part, for each capacity left.
    board = _amounts(study, cutoffs[:, -1] if study.is_timed else cutoffs[0])
    with_choice = np.flatnonzero(~np.isnan(board[:, 0]))
    if not len(with_choice):
        _say_instead(axes, "At full capacity, every offer must be taken.")
        return

    limits = _level_limits(study)
    expected = study.rule.expected
    for row, colour in zip(_evenly_spread(with_choice), COLOURS, strict=False):
        name = study.position_names[row] if study.is_timed else f"{study.in_units(row):,} left"
        shift = 0 if expected is None else expected[row]
        steps = study.sign * (limits + shift)
        axes.stairs(board[row], steps, baseline=None, color=colour, lw=1.5, label=name.capitalize())
    ends = axes.dataLim.intervalx.copy()
    axes.plot(ends, ends, "--", c=GREY, lw=1, label="The offer itself")

    side = "below" if study.is_cost else "above"
    axes.set(xlabel=f"Amount offered; take it where the dashes are {side}", ylabel=_quantity(study))
    _set_ticks(axes.xaxis)
    _set_ticks(axes.yaxis)
    axes.legend(fontsize=9)

    capacity = study.rule.episode.capacity
    capacity_condition = None
    if study.is_timed and capacity > 1:
        capacity_condition = f"a capacity of {study.in_units(capacity):,}"
    _set_title(axes, "each level", size_condition, capacity_condition)


def _level_limits(study: HistoryStudy) -> Floats:
    """(n_levels + 1,) where each level's step begins, and where the last one ends.

    The outer levels are cut short, so that a few extreme offers do not flatten the steps.
    """
    _, errors = study.history.expected_and_errors(0, len(study.history.rewards))
    low, high = np.quantile(errors, [0.01, 0.99])

    edges = study.rule.levels.edges
    margin = (edges[-1] - edges[0]) / 10
    first = min(low, edges[0] - margin)
    last = max(high, edges[-1] + margin)
    return np.concatenate([[first], edges, [last]])


def _running_gain(axes: Axes, study: HistoryStudy) -> None:
    """Each way's total lead over taking everything, block by block."""
    result = study.backtest
    if result is None:
        _say_instead(axes, "The rule is untested: the history is too short for a backtest.")
        return

    lines = [("earned", "The rule", "-"), ("fixed_cutoff", "Fixed cut-off", "--")]
    if result.schedule is not None:
        lines.append(("schedule", "The schedule", "-."))
    baseline = result.blocks["accept_all"].to_numpy()
    for (column, name, style), colour in zip(lines, COLOURS, strict=False):
        gains = np.cumsum(result.blocks[column].to_numpy() - baseline)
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
    _set_ticks(axes.xaxis, whole=True)
    axes.legend(**_BESIDE)


def _quantity(study: HistoryStudy) -> str:
    return "Highest cost to take" if study.is_cost else "Least reward to take"


def _amounts(study: HistoryStudy, cutoffs: Floats) -> Floats:
    """In the user's sign, and NaN where there is no choice."""
    return np.where(np.isfinite(cutoffs), study.as_amounts(cutoffs), np.nan)


def _span(study: HistoryStudy, board: Floats) -> Span:
    noise = _ROUNDING * float(np.abs(study.rule.values).max())
    return span_of(board, noise)


def _usual_size(study: HistoryStudy) -> tuple[int, str | None]:
    """The median of the sizes that fit, and its words for a title if there are other sizes."""
    sizes = study.history.sizes
    fits = sizes <= max(study.rule.episode.capacity, sizes.min())
    size = int(np.ceil(np.median(sizes[fits])))
    condition = f"size {study.in_units(size):,}" if study.has_sizes else None
    return size, condition


def _middle_level(study: HistoryStudy) -> tuple[int, str | None]:
    """The level of a typical offer, and its words for a title if there are other levels."""
    if not study.has_levels:
        return 0, None

    if study.rule.expected is None:
        typical = np.median(study.history.rewards, keepdims=True)
        condition = f"offers near {study.amount_text(typical[0])}"
    else:
        typical = np.zeros(1)  # With a calendar, the levels are those of the errors.
        condition = "offers near their expected amounts"
    return int(study.rule.levels.level_of(typical)[0]), condition


def _set_title(axes: Axes, *conditions: str | None) -> None:
    """Say what the panel holds fixed, such as "For size 3, offers near 12"."""
    stated = [each for each in conditions if each is not None]
    if stated:
        axes.set_title("For " + ", ".join(stated), size=10)


def _say_instead(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center")
    axes.set_axis_off()


def _lines(axes: Axes, study: HistoryStudy, x: Array, board: Floats) -> list[Line2D]:
    """Draw each row of `board`, which is (n_lines, len(x))."""
    low, high = _span(study, board)
    margin = (high - low) / 20
    axes.set(ylabel=_quantity(study), ylim=(low - margin, high + margin))
    _set_ticks(axes.yaxis)

    marker = "o" if len(x) <= _MOST_MARKERS else ""
    lines = []
    for cutoffs, colour in zip(board, COLOURS, strict=False):
        lines += axes.plot(x, cutoffs, c=colour, marker=marker)
    return lines


def _heat_map(axes: Axes, study: HistoryStudy, board: Floats, across: Span, blank: str) -> None:
    """The rows of `board` are the capacity left, from 1. `blank` says what a grey cell means."""
    n_rows, n_columns = board.shape
    extent = (*across, study.unit / 2, (n_rows + 0.5) * study.unit)
    row_step = math.ceil(n_rows / _MOST_CELLS)
    column_step = math.ceil(n_columns / _MOST_CELLS)
    board = board[::row_step, ::column_step]

    label = _quantity(study)
    if np.isnan(board).any():
        label += f"; grey: {blank}"
    draw_heat_map(axes, board, _span(study, board), label, extent=extent)
    if bar := axes.images[0].colorbar:
        bar.formatter = _Numbers()
    axes.set_ylabel("Capacity left")
    _set_ticks(axes.yaxis, whole=study.unit >= 1)


def _set_ticks(axis: Axis, whole: bool = False) -> None:
    """Label `axis`, after its data are drawn. The longer the labels, the fewer lie side by side."""
    formatter = _Numbers()
    axis.set_major_formatter(formatter)
    is_upright = axis is axis.axes.yaxis
    for most in range(_MOST_TICKS, 0, -1):
        axis.set_major_locator(MaxNLocator(most, integer=whole, min_n_ticks=1, steps=[1, 2, 5, 10]))
        labels = formatter.format_ticks(list(axis.get_majorticklocs()))
        if is_upright or most <= _labels_that_fit(axis.axes, labels):
            break


def _labels_that_fit(axes: Axes, labels: list[str]) -> int:
    """How many such labels fit side by side, with two letters' space between them."""
    letters = max(len(label) for label in labels) + 2
    return max(int(axes.bbox.width / _LETTER / letters), 1)


def _evenly_spread(rows: Array) -> list[int]:
    """A few of `rows`, with the first and the last."""
    if not len(rows):
        return []
    places = np.linspace(0, len(rows) - 1, _MOST_LINES)
    return sorted({int(rows[round(place)]) for place in places})
