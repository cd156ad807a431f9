"""The optimal rules of the paper's three examples, each drawn in its own terms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from planners import Plan
from planners.internal import Decisions
from smdp_gym.internal import decision_epochs
from smdp_gym.support import Floats

from .canvas import COLOURS, GREY, draw_board, short

_MOST_ROADS = 16


def draw_roads(figure: Any, plan: Plan) -> None:
    """Each road's possible costs, marked by what the driver does on seeing them."""
    model, decisions, axes = plan.model, Decisions.of(plan, 0), figure.subplots()
    transitions = decisions.transitions
    road, cost = transitions.outcome_pair, -decisions.reward
    forced, count = transitions.pair_forced[road], min(transitions.n_pairs, _MOST_ROADS)
    for label, chosen, marker, colour in (
        ("Turn", ~forced & (decisions.accept > 0), "o", COLOURS[0]),
        ("Drive on", decisions.accept == 0, "X", COLOURS[1]),
        ("Last road, taken unseen", forced, "s", GREY),
    ):
        chosen &= road < count
        axes.scatter(cost[chosen], road[chosen], 60, colour, marker=marker, label=label, zorder=2)
    names = [
        f"{short(model.states[state], 16)}: {short(model.actions[action], 18)}"
        for state, action in zip(transitions.pair_state[:count], transitions.action, strict=False)
    ]
    axes.set_yticks(range(count), names)
    for first in np.flatnonzero(transitions.pair_phase[:count] == 0)[1:]:
        axes.axhline(first - 0.5, color="#dddddd", linewidth=1)
    part = f", for the first {count} roads" if count < transitions.n_pairs else ""
    axes.set(ylim=(count - 0.5, -0.5), xlabel="Cost seen at the turn")
    axes.set_title(f"The rule in the first epoch{part}")
    figure.legend(loc="outside right center")


def draw_lowest_scores(figure: Any, plan: Plan) -> None:
    """The lowest score that is admitted."""
    board = _marginal_offers(plan, lambda decisions: decisions.reward)
    _draw(figure, board, "The rule: the lowest score to admit", "Applicant", "Scholarships left")


def draw_highest_prices(figure: Any, plan: Plan) -> None:
    """The highest price that is paid."""

    def minus_price(decisions: Decisions) -> Floats:
        transitions = decisions.transitions
        return (transitions.next_state - transitions.outcome_state).astype(np.float64)

    board = -_marginal_offers(plan, minus_price)
    _draw(figure, board, "The rule: the highest price to pay", "Month", "Budget left")


def _marginal_offers(plan: Plan, merit: Callable[[Decisions], Floats]) -> Floats:
    """(n_states, epochs) the least merit of an accepted offer that uses up stock, or NaN."""
    epochs = decision_epochs(plan.model)
    board = np.full((len(epochs), plan.model.n_states), np.nan)
    for epoch in epochs:
        decisions = Decisions.of(plan, epoch)
        state = decisions.transitions.outcome_state
        taken = (decisions.accept > 0) & (decisions.transitions.next_state != state)
        np.fmin.at(board[epoch], state[taken], merit(decisions)[taken])
    return board.T


def _draw(figure: Any, board: Floats, title: str, across: str, up: str) -> None:
    axes = figure.subplots()
    figure.colorbar(draw_board(axes, board, origin="lower", aspect="auto"), label="Grey: none")
    axes.set(title=title, xlabel=f"{across} (epoch)", ylabel=up, ylim=(0.5, len(board) - 0.5))


RULE_PANELS = {
    "SMDPRouting-v0": draw_roads,
    "SMDPAdmissions-v0": draw_lowest_scores,
    "SMDPInvestment-v0": draw_highest_prices,
}
