"""The picture of any plan's cut-offs: lines over time, or a heat map over state and time."""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from planners import Plan
from planners.policies.cutoffs import Cutoffs, all_cutoffs, is_about_costs
from planners.policies.policy import planned_of
from smdp_gym import Model
from smdp_gym.model.data import decision_epochs, stage_at, unseen_actions
from smdp_gym.support import Floats, Ints, listing, number

from ...support.canvas import COLOURS, short, whole_ticks
from ..heat_map import Span, draw_heat_map, span_of

_MOST_ROWS = 1000
_MOST_NAMES = 16
_MOST_MARKERS = 40
_FEWEST_FOR_A_LINE = 9  # Fewer points among many epochs could not be seen without markers.
_ROUNDING = 1e-11  # relative to a value


def noise_of(plan: Plan, epochs: int | slice = slice(None)) -> Floats:
    """How far each value of these epochs may be off, from rounding and from the solver."""
    return _ROUNDING * np.abs(plan.values[epochs]) + plan.error_bound


def has_choices(model: Model) -> bool:
    """Whether anything is ever shown, so that there are cut-offs."""
    stages = (stage_at(model, epoch) for epoch in decision_epochs(model))
    return any(stage.transitions.n_available.max() > 1 for stage in stages)


def draw_cutoffs(figure: Figure | SubFigure, plan: Plan) -> None:
    """The cut-offs of the moves whose amount varies; if none does, of all. Costs are positive."""
    model = plan.model
    axes = figure.subplots()
    epochs, moves = all_cutoffs(planned_of(plan.policy))

    unseen = [short(each, 20) for each in compress(model.actions, unseen_actions(model))]
    if unseen:
        figure.supxlabel(f"Taken or passed unseen, with no cut-off: {listing(unseen, 4)}", size=10)

    has_cutoff = np.isfinite(moves.tie)
    varies = has_cutoff & (moves.lowest < moves.highest)
    drawn = varies if varies.any() else has_cutoff
    if not drawn.any():
        axes.text(0.5, 0.5, "No decision depends on an amount.", ha="center")
        axes.set_axis_off()
        return

    table = _tabulate(plan, epochs[drawn], moves.take(drawn))
    axes.set_title(f"The rule: the {table.quantity.lower()}{table.scope}")
    n_moves, n_epochs = table.board.shape
    if n_epochs == 1:
        _draw_one_epoch(axes, table)
    elif n_moves <= len(COLOURS):
        _draw_lines(axes, table)
    else:
        _draw_colours(axes, table, blank="no cut-off" if unseen else "no choice")


class _CutoffTable(NamedTuple):
    """The cut-offs to draw, with their labels."""

    board: Floats  # (n_moves, n_epochs) in the user's sign; NaN where a move has no cut-off
    span: Span  # the range of cut-offs to show
    quantity: str  # such as "Least reward to accept"
    names: list[str]  # one for each move
    heading: str  # what the names are, such as "State / action"
    scope: str  # for the title: what all moves have in common, and how many are left out


def _tabulate(plan: Plan, epochs: Ints, moves: Cutoffs) -> _CutoffTable:
    """Arrange cut-offs, each with its epoch, by move. Of many moves, only every Nth is kept."""
    model = plan.model
    is_cost = is_about_costs(model)
    sign = -1 if is_cost else 1

    shape = (model.n_actions, model.n_states, model.n_states)
    codes = np.ravel_multi_index((moves.action, moves.state, moves.next_state), shape)
    distinct_codes, row = np.unique(codes, return_inverse=True)
    step = math.ceil(len(distinct_codes) / _MOST_ROWS)
    kept = row % step == 0

    actions, states, next_states = np.unravel_index(distinct_codes[::step], shape)
    names, heading, scope = _name_moves(model, actions, states, next_states)
    if step > 1:
        scope += f" (one move in {step})"

    board = np.full((len(names), len(decision_epochs(model))), np.nan)
    board[row[kept] // step, epochs[kept]] = sign * moves.tie[kept] + 0.0  # no negative zero

    # A cut-off is the difference between two values, so both of their errors count.
    involved = np.union1d(moves.state, moves.next_state)
    noise = 2 * float(noise_of(plan)[:, involved].max())
    amounts = sign * np.array([moves.lowest.min(), moves.highest.max()])
    span = _span_to_show(board, amounts, noise)

    quantity = "Highest cost to accept" if is_cost else "Least reward to accept"
    return _CutoffTable(board, span, quantity, names, heading, scope)


def _span_to_show(board: Floats, amounts: Floats, noise: float) -> Span:
    """The range of the cut-offs, less those so far beyond all `amounts` as to flatten the rest."""
    least = amounts.min()
    most = amounts.max()
    is_near = np.abs(board - (least + most) / 2) <= 5 * (most - least)
    if board.shape[1] > 1 and is_near.any() and least < most:
        return span_of(board[is_near], noise)
    return span_of(board, noise)


def _name_moves(
    model: Model, actions: Ints, states: Ints, next_states: Ints
) -> tuple[list[str], str, str]:
    """Each move by what sets it apart, a heading for those names, and what all have in common."""
    columns: dict[str, list[str]] = {}
    common = ""
    for kind, labels, indices in (
        ("state", model.states, states),
        ("action", model.actions, actions),
    ):
        if indices.min() < indices.max():
            columns[kind] = [short(labels[index], 26) for index in indices]
        else:
            common += f", {kind} {short(labels[indices[0]], 20)}"

    pairs = set(zip(states, actions, strict=True))
    if len(pairs) < len(states):
        columns["next state"] = [short(model.states[index], 20) for index in next_states]
    if not columns:  # A single move needs no name.
        return [""], "", common

    names = [" / ".join(parts) for parts in zip(*columns.values(), strict=True)]
    return names, " / ".join(columns).capitalize(), common


def _name_rows(axes: Axes, names: list[str]) -> None:
    rows = np.unique(np.linspace(0, len(names) - 1, _MOST_NAMES).round().astype(int))
    axes.set_yticks(rows, [names[row] for row in rows], size=9)


def _draw_one_epoch(axes: Axes, table: _CutoffTable) -> None:
    """A dot for each move, with its cut-off written beside it if they are few."""
    cutoffs = table.board[:, 0]
    n_moves = len(cutoffs)
    is_few = n_moves <= _MOST_NAMES
    axes.plot(cutoffs, range(n_moves), "o" if is_few else ".", color=COLOURS[0])
    if is_few:
        for row, cutoff in enumerate(cutoffs):
            axes.annotate(number(cutoff), (cutoff, row), (8, -4), textcoords="offset points")

    low, high = table.span
    margin = (high - low) / 8
    _name_rows(axes, table.names)
    axes.set(xlim=(low - margin, high + margin), ylim=(n_moves - 0.5, -0.5))
    axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-5, 9))
    axes.set(xlabel=table.quantity, ylabel=table.heading)


def _draw_lines(axes: Axes, table: _CutoffTable) -> None:
    """A line over the epochs for each move."""
    lines = []
    for cutoffs, colour in zip(table.board, COLOURS, strict=False):
        if len(cutoffs) <= _MOST_MARKERS:
            marker = "o"
        elif np.isfinite(cutoffs).sum() < _FEWEST_FOR_A_LINE:
            marker = "."
        else:
            marker = ""
        lines += axes.plot(cutoffs, color=colour, marker=marker)

    low, high = table.span
    margin = (high - low) / 20
    axes.set(xlabel="Epoch", ylabel=table.quantity, ylim=(low - margin, high + margin))
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-5, 9))
    whole_ticks(axes.xaxis)
    if len(lines) > 1:
        axes.legend(
            lines, table.names, title=table.heading, loc="center left", bbox_to_anchor=(1, 0.5)
        )


def _draw_colours(axes: Axes, table: _CutoffTable, blank: str) -> None:
    """A heat map over moves and epochs. `blank` says what a grey cell means."""
    low, high = table.span
    goes_below = np.nanmin(table.board) < low
    goes_above = np.nanmax(table.board) > high
    if goes_below and goes_above:
        extend = "both"
    elif goes_below:
        extend = "min"
    else:
        extend = "max" if goes_above else "neither"

    label = table.quantity
    if np.isnan(table.board).any():
        label += f"; grey: {blank}"
    draw_heat_map(axes, table.board, table.span, label, extend)
    _name_rows(axes, table.names)
    axes.set(xlabel="Epoch", ylabel=table.heading)
