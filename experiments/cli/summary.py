"""What `smdp solve` prints."""

from typing import Any

import numpy as np

from planners import ConstrainedPlan, Evaluation
from smdp_gym import Model
from smdp_gym.model.core import stage_at
from smdp_gym.support.errors import listing
from smdp_gym.support.text import printable

from .goals import Answer
from .output import print_table

_MOST_PRICES = 5
_ROWS = {
    "standard_value": ("Standard", "choose without looking"),
    "sequential_value": ("Sequential", "look, then accept or reject"),
    "best_order_value": ("Best order", "and choose what to look at first"),
    "lookahead_value": ("Lookahead", "see every action at once"),
    "capped_value": ("Capped", "keep within the caps, which the rows above ignore"),
}


def summarise(answer: Answer, standard: Evaluation, lookahead: Evaluation) -> dict[str, Any]:
    """The JSON object. Its `value` belongs to the plan that was asked for."""
    plan, model = answer.plan, answer.plan.model
    summary: dict[str, Any] = {
        "value": plan.value,
        "standard_value": standard.value,
        "sequential_value": answer.sequential.value,
        "lookahead_value": lookahead.value,
        "gain": plan.value - standard.value,
        "n_states": model.n_states,
        "horizon": model.horizon,
        "discount": model.discount,
    }
    if model.horizon is None:
        results = (plan, answer.sequential, standard, lookahead)
        summary["error_bound"] = max(result.error_bound for result in results)
    if answer.ordered is not None:
        summary.update(best_order_value=answer.ordered.value, first_order=_first_order(model))
    if answer.capped is not None:
        summary.update(capped_value=plan.value, highest_prices=_highest_prices(answer.capped))
    return summary


def print_summary(heading: str, summary: dict[str, Any]) -> None:
    rows = [(name, summary[key], words) for key, (name, words) in _ROWS.items() if key in summary]
    asked = [name for name, _, _ in rows if name != "Lookahead"][-1]
    gain = "Gain", summary["gain"], f"{asked.lower()} minus standard"
    print_table(heading, ("", "Value", ""), [*rows, gain])
    if "error_bound" in summary:
        print(f"Each value is within {summary['error_bound']:.1e} of the exact one.")
    if order := summary.get("first_order"):
        actions = listing(map(printable, order["actions"]), 16)
        print(f"At the start, in state {printable(order['state'])}, look in this order: {actions}")
    if prices := summary.get("highest_prices"):
        print()
        print_table(
            "The caps that cost most: the value gained for each unit by which one is eased",
            ("Epoch", "State", "Shadow price"),
            [(each["epoch"], str(each["state"]), each["price"]) for each in prices],
        )


def _first_order(model: Model) -> dict[str, Any]:
    """The viewing order in epoch 0 of the likeliest start."""
    state, transitions = int(model.start.argmax()), stage_at(model, 0).transitions
    actions = [model.actions[transitions.action[pair]] for pair in transitions.pairs_of(state)]
    return {"state": model.states[state], "actions": actions}


def _highest_prices(plan: ConstrainedPlan) -> list[dict[str, Any]]:
    prices = plan.density_prices
    best = np.unravel_index(np.argsort(-prices, None, "stable")[:_MOST_PRICES], prices.shape)
    return [
        {"epoch": row + 1, "state": plan.model.states[state], "price": float(prices[row, state])}
        for row, state in np.transpose(best).tolist()
        if prices[row, state] > 0
    ]
