"""Pictures of a plan: values and gains by state, densities, and the examples' rules."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from planners import Plan
from planners.policies.cutoffs import is_about_costs
from planners.policies.policy import planned_of
from planners.policies.tables import Decisions
from smdp_gym import Model
from smdp_gym.model.data import (
    decision_epochs,
    has_unseen,
    layout_of,
    shares_distributions,
    stage_at,
)
from smdp_gym.model.grids import Grid, grid_around
from smdp_gym.support import Floats

from ...support.canvas import COLOURS, GREY, canvas, draw_board, draw_cells, short, stacked
from .cutoff_figure import draw_cutoffs, has_choices, noise_of

Panel = Callable[[Figure | SubFigure, Plan], None]
_MOST_BARS = 20
_MOST_DENSITIES = 12
_MOST_ROADS = 16
_NO_GAIN = {"vmin": 0, "vmax": 1}


def draw_figure_2(path: Path, model: Model, gain: Floats) -> None:
    """The paper's Figure 2: the gain by start cell."""
    cells = layout_of(model)
    assert cells is not None
    with canvas(path, 5.6, 4.6) as figure:
        axes = figure.subplots()
        image = draw_cells(axes, cells, gain)
        figure.colorbar(image, label="Sequential minus standard value")
        axes.set_title("What looking is worth, by start cell")


def draw_values(
    path: Path, title: str, plan: Plan, standard: Plan, extra_panel: Panel | None = None
) -> None:
    """Value and gain by start state: maps for a grid, bars otherwise. `extra_panel` goes below."""
    model = plan.model
    gain = plan.values[0] - standard.values[0]
    gain[np.abs(gain) <= noise_of(plan, 0) + noise_of(standard, 0)] = 0
    is_cost = is_about_costs(model)
    sign = -1 if is_cost else 1
    values = sign * plan.values[0]

    grid = grid_around(model, int(model.start.argmax()))
    shown = _states_to_show(model, gain)
    height = 4.4 if grid is not None else 1.5 + 0.26 * len(shown)
    extra_height = 0 if extra_panel is None else 4.2
    with canvas(path, 10, height + extra_height) as figure:
        figure.suptitle(short(title, 90))
        if extra_panel is None:
            top = figure.add_subfigure(figure.add_gridspec()[0])
        else:
            top, bottom = stacked(figure, height, extra_height)
            extra_panel(bottom, plan)

        left, right = top.subplots(1, 2, sharey=grid is None)
        if grid is not None:
            gain_scale = {} if gain[grid.states].any() else _NO_GAIN
            top.colorbar(draw_cells(left, grid.cells, values[grid.states]))
            top.colorbar(draw_cells(right, grid.cells, gain[grid.states], **gain_scale))
            _name_the_grid(top, model, grid)
        else:
            bars = {"This rule": values, "Without looking": sign * standard.values[0]}
            _draw_paired_bars(left, model, shown, bars)
            _draw_gain_bars(right, gain[shown])
            top.legend(loc="outside lower left", ncols=2)
        left.set_title(f"{'Expected cost' if is_cost else 'Value'}, by start state")
        right.set_title("Gain over the standard plan")


def _name_the_grid(figure: Figure | SubFigure, model: Model, grid: Grid) -> None:
    """Say which grid is drawn, if the model has others."""
    n_grids = model.n_states // int(grid.cells.sum())
    if n_grids > 1:
        seed, _ = model.states[grid.states.start]
        figure.supxlabel(f"The grid of seed {short(seed)}, one of {n_grids:,}", size="medium")


def _draw_gain_bars(axes: Axes, gains: Floats) -> None:
    axes.barh(np.arange(len(gains)), gains, 0.6, color=COLOURS[2])
    if not gains.any():
        axes.set(xlim=(0, 1), xticks=[0])
        axes.text(0.5, 0.5, "No gain", ha="center", va="center", transform=axes.transAxes)
    elif len(gains) == _MOST_BARS:
        axes.set_xlabel(f"The {_MOST_BARS} states that gain most")


def _draw_paired_bars(axes: Axes, model: Model, shown: list[int], bars: dict[str, Floats]) -> None:
    """Two bars for each of the `shown` states. `bars` has two (n_states,) arrays, by label."""
    rows = np.arange(len(shown))
    for shift, colour, label in zip((-0.2, 0.2), (COLOURS[0], GREY), bars, strict=True):
        axes.barh(rows + shift, bars[label][shown], 0.4, color=colour, label=label)
    axes.set_yticks(rows, [short(model.states[state]) for state in shown])
    axes.set_ylim(len(shown) - 0.4, -0.6)


def _states_to_show(model: Model, gain: Floats) -> list[int]:
    """Of the states that are not terminal, those that gain most, in the model's order."""
    active = np.flatnonzero(stage_at(model, 0).transitions.is_active)
    most_first = active[np.argsort(-gain[active], kind="stable")]
    return sorted(most_first[:_MOST_BARS].tolist())


def draw_crowding(uncapped: Plan, figure: Figure | SubFigure, capped: Plan) -> None:
    """Both densities: on a grid in the most crowded epoch, otherwise each state's highest."""
    model = capped.model
    free = uncapped.density()[1:]  # No cap applies to the start.
    held = capped.density()[1:]
    grid = grid_around(model, int(free.max(axis=0).argmax()))
    if grid is not None:
        row = int(free.max(axis=1).argmax())
        panels = figure.subplots(1, 2)
        for axes, density, words in zip(panels, (free, held), ("Without", "With"), strict=True):
            drawn = density[row, grid.states]
            image = draw_cells(axes, grid.cells, drawn, vmin=0, vmax=free[row].max())
            axes.set_title(f"{words} the cap: at most {density[row].max():.3g} in a cell")
        figure.colorbar(image, ax=panels, label=f"Share of the swarm in epoch {row + 1}")
        _name_the_grid(figure, model, grid)
        return

    axes = figure.subplots()
    is_terminal = stage_at(model, len(free)).transitions.is_terminal
    most_crowded_first = np.lexsort((-free.max(axis=0), is_terminal))  # Terminal states go last.
    shown = np.sort(most_crowded_first[:_MOST_DENSITIES])
    bars = {"With the cap": held.max(axis=0), "Without": free.max(axis=0)}
    _draw_paired_bars(axes, model, shown.tolist(), bars)
    axes.set_title("The highest density in any epoch")
    figure.legend(loc="outside right center")


def draw_roads(figure: Figure | SubFigure, plan: Plan) -> None:
    """Each road's possible costs, marked by what the driver does on seeing them."""
    model = plan.model
    decisions = Decisions.of(planned_of(plan.policy), 0)
    transitions = decisions.transitions
    n_roads = min(transitions.n_pairs, _MOST_ROADS)

    # Each of these is (n_outcomes,).
    road = transitions.outcome_pair
    cost = -decisions.reward
    shown = transitions.outcome_shown
    unseen = transitions.pair_unseen[road]
    taken = decisions.accept > 0

    kinds = [
        ("Turn", shown & taken, "o", COLOURS[0]),
        ("Drive on", shown & ~taken, "X", COLOURS[1]),
        ("Last road, taken unseen", transitions.outcome_forced, "s", GREY),
    ]
    if unseen.any():
        kinds.append(("Unseen: take it", unseen & taken, "D", COLOURS[0]))
        kinds.append(("Unseen: pass it", unseen & ~taken, "D", COLOURS[1]))

    axes = figure.subplots()
    for label, is_of_kind, marker, colour in kinds:
        drawn = is_of_kind & (road < n_roads)
        axes.scatter(cost[drawn], road[drawn], 60, colour, marker=marker, label=label, zorder=2)

    names = []
    for pair in range(n_roads):
        junction = short(model.states[transitions.pair_state[pair]], 16)
        names.append(f"{junction}: {short(model.actions[transitions.action[pair]], 18)}")
    axes.set_yticks(range(n_roads), names)

    # A line parts each junction's roads from those of the one before.
    first_roads = np.flatnonzero(transitions.pair_phase[:n_roads] == 0)
    for first in first_roads[1:]:
        axes.axhline(first - 0.5, color="#dddddd", linewidth=1)

    part = f", for the first {n_roads} roads" if n_roads < transitions.n_pairs else ""
    axes.set(ylim=(n_roads - 0.5, -0.5), xlabel="Cost" if unseen.any() else "Cost seen at the turn")
    axes.set_title(f"The rule in the first epoch{part}")
    figure.legend(loc="outside right center")


def draw_lowest_scores(figure: Figure | SubFigure, plan: Plan) -> None:
    """The lowest score that is admitted."""
    board = _marginal_offers(plan, lambda decisions: decisions.reward)
    _draw(figure, board, "The rule: the lowest score to admit", "Applicant", "Scholarships left")


def draw_highest_prices(figure: Figure | SubFigure, plan: Plan) -> None:
    """The highest price that is paid."""

    def minus_price(decisions: Decisions) -> Floats:
        # A state is the budget left, so a move lowers it by the price.
        transitions = decisions.transitions
        return (transitions.next_state - transitions.outcome_state).astype(np.float64)

    board = -_marginal_offers(plan, minus_price)
    _draw(figure, board, "The rule: the highest price to pay", "Month", "Budget left")


def _marginal_offers(plan: Plan, merit: Callable[[Decisions], Floats]) -> Floats:
    """(n_states, epochs) the least merit of an accepted offer that uses up stock, or NaN."""
    epochs = decision_epochs(plan.model)
    board = np.full((len(epochs), plan.model.n_states), np.nan)
    for epoch in epochs:
        decisions = Decisions.of(planned_of(plan.policy), epoch)
        state = decisions.transitions.outcome_state
        taken = (decisions.accept > 0) & (decisions.transitions.next_state != state)
        np.fmin.at(board[epoch], state[taken], merit(decisions)[taken])
    return board.T


def _draw(figure: Figure | SubFigure, board: Floats, title: str, across: str, up: str) -> None:
    """A heat map of `_marginal_offers`, less state 0, in which nothing is left."""
    axes = figure.subplots()
    label = "Grey: accept nothing" if np.isnan(board[1:]).any() else ""
    figure.colorbar(draw_board(axes, board, origin="lower", aspect="auto"), label=label)
    axes.set(title=title, xlabel=f"{across} (epoch)", ylabel=up, ylim=(0.5, len(board) - 0.5))


_RULE_PANELS: dict[str, Panel] = {
    "SMDPRouting-v0": draw_roads,
    "SMDPAdmissions-v0": draw_lowest_scores,
    "SMDPInvestment-v0": draw_highest_prices,
}


def rule_panel(problem: str, model: Model) -> Panel | None:
    """What draws this problem's rule. On a grid, the map of values is the rule."""
    if layout_of(model) is not None or not has_choices(model):
        return None
    panel = _RULE_PANELS.get(problem, draw_cutoffs)
    # The least offer that is taken would look like a cut-off, which an unseen action has not.
    misleads = has_unseen(model) and panel is not draw_roads
    return draw_cutoffs if misleads or shares_distributions(model) else panel
