"""The picture of any plan's cut-offs: lines over time, or a heat map over state and time."""

from itertools import compress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import ScalarFormatter

from planners import Plan
from planners.policies.cutoffs import all_cutoffs, is_about_costs
from planners.policies.policy import planned_of
from smdp_gym import Model
from smdp_gym.model.data import decision_epochs, stage_at, unseen_actions
from smdp_gym.support import Floats, Ints, listing, number

from ..support.canvas import COLOURS, draw_board, short, whole_ticks

Span = tuple[float, float]
_MOST_ROWS = 1000
_MOST_NAMES = 16
_MOST_MARKERS = 40
_ROUNDING = 1e-11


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
    if unseen := [short(each, 20) for each in compress(model.actions, unseen_actions(model))]:
        figure.supxlabel(f"Taken or passed unseen, with no cut-off: {listing(unseen, 4)}", size=10)
    shown = np.isfinite(moves.tie)
    if (varies := shown & (moves.lowest < moves.highest)).any():
        shown = varies
    if not shown.any():
        axes.text(0.5, 0.5, "No decision depends on an amount.", ha="center")
        axes.set_axis_off()
        return
    epochs = epochs[shown]
    moves = moves.take(shown)
    sign = -1 if is_about_costs(model) else 1
    shape = model.n_actions, model.n_states, model.n_states
    codes = np.ravel_multi_index((moves.action, moves.state, moves.next_state), shape)
    keys, row = np.unique(codes, return_inverse=True)
    step = -(-len(keys) // _MOST_ROWS)
    kept = row % step == 0
    names, kind, common = _names(model, *np.unravel_index(keys[::step], shape))
    board = np.full((len(names), len(decision_epochs(model))), np.nan)
    board[row[kept] // step, epochs[kept]] = sign * moves.tie[kept] + 0.0
    noise = 2 * float(noise_of(plan)[:, np.union1d(moves.state, moves.next_state)].max())
    amounts = sign * np.array([moves.lowest.min(), moves.highest.max()])
    low, high = _limits(board, amounts, noise)
    what = "Highest cost to accept" if sign < 0 else "Least reward to accept"
    part = f" (one move in {step})" if step > 1 else ""
    axes.set_title(f"The rule: the {what.lower()}{common}{part}")
    if board.shape[1] == 1:
        _draw_one_epoch(axes, board[:, 0], names, (low, high))
        axes.set(xlabel=what, ylabel=kind)
    elif len(board) <= len(COLOURS):
        marker = "o" if board.shape[1] <= _MOST_MARKERS else ""
        lines = [
            axes.plot(line, color=colour, marker=marker or "." * (np.isfinite(line).sum() < 9))[0]
            for line, colour in zip(board, COLOURS, strict=False)
        ]
        margin = (high - low) / 20
        axes.set(xlabel="Epoch", ylabel=what, ylim=(low - margin, high + margin))
        axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-5, 9))
        whole_ticks(axes.xaxis)
        if len(board) > 1:
            axes.legend(lines, names, title=kind, loc="center left", bbox_to_anchor=(1, 0.5))
    else:
        beyond = int(np.nanmin(board) < low) + 2 * int(np.nanmax(board) > high)
        blank = f"; grey: no {'cut-off' if unseen else 'choice'}" if np.isnan(board).any() else ""
        extend = ("neither", "min", "max", "both")[beyond]
        draw_heat_map(axes, board, (low, high), what + blank, extend)
        _name_rows(axes, names)
        axes.set(xlabel="Epoch", ylabel=kind)


def draw_heat_map(
    axes: Axes, board: Floats, span: Span, label: str, extend: str = "neither", **style: object
) -> None:
    """Cut-offs as colours over `span`, with row 0 at the bottom, and a colour bar."""
    style.update(origin="lower", aspect="auto", vmin=span[0], vmax=span[1])
    image = draw_board(axes, board, "viridis", False, **style)
    numbers = ScalarFormatter(useOffset=False)
    axes.figure.colorbar(image, label=label, extend=extend, format=numbers)


def _limits(board: Floats, amounts: Floats, noise: float) -> Span:
    """The range to show. Rounding cannot fill it, nor a cut-off far beyond any offer flatten it."""
    least = amounts.min()
    most = amounts.max()
    near = np.abs(board - (least + most) / 2) <= 5 * (most - least)
    inside = board[near] if board.shape[1] > 1 and near.any() and least < most else board
    return span_of(inside, noise)


def span_of(board: Floats, noise: float) -> Span:
    """The range of these numbers, widened if they differ by little more than `noise`."""
    low = float(np.nanmin(board))
    high = float(np.nanmax(board))
    if high - low > 100 * noise:
        return low, high
    margin = max(abs(high) / 10, 100 * noise) if abs(high) > noise else max(1, 100 * noise)
    return low - margin, high + margin


def _names(model: Model, actions: Ints, states: Ints, targets: Ints) -> tuple[list[str], str, str]:
    """Each move by what sets it apart, a heading for those names, and what all have in common."""
    parts: dict[str, list[str]] = {}
    common = ""
    for kind, labels, indices in (
        ("state", model.states, states),
        ("action", model.actions, actions),
    ):
        if np.ptp(indices):
            parts[kind] = [short(labels[index], 26) for index in indices]
        else:
            common += f", {kind} {short(labels[indices[0]], 20)}"
    if len(set(zip(states, actions, strict=True))) < len(states):
        parts["next state"] = [short(model.states[index], 20) for index in targets]
    names = [" / ".join(each) for each in zip(*parts.values(), strict=True)]
    return names or [""], " / ".join(parts).capitalize(), common


def _name_rows(axes: Axes, names: list[str]) -> None:
    rows = np.unique(np.linspace(0, len(names) - 1, _MOST_NAMES).round().astype(int))
    axes.set_yticks(rows, [names[row] for row in rows], size=9)


def _draw_one_epoch(axes: Axes, cutoffs: Floats, names: list[str], limits: Span) -> None:
    is_few = len(names) <= _MOST_NAMES
    margin = (limits[1] - limits[0]) / 8
    axes.plot(cutoffs, range(len(names)), "o" if is_few else ".", color=COLOURS[0])
    for row, cutoff in enumerate(cutoffs if is_few else ()):
        axes.annotate(number(cutoff), (cutoff, row), (8, -4), textcoords="offset points")
    _name_rows(axes, names)
    axes.set(xlim=(limits[0] - margin, limits[1] + margin), ylim=(len(names) - 0.5, -0.5))
    axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-5, 9))
