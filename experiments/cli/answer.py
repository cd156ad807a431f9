"""The plans that the options ask for, and what `smdp solve` prints of them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import planners
from planners import ConstrainedPlan, Evaluation, Plan
from planners.evaluation.exact import cut_off_probability
from planners.histories.logs import judge_log
from planners.solvers.constrained_program import read_caps
from smdp_gym import InputError, Model
from smdp_gym.files.tables.logs import Log
from smdp_gym.model.data import decision_epochs, shares_distributions, stage_at, total_outcomes
from smdp_gym.model.stage import Stage
from smdp_gym.support import listing, notify, number, printable, quote

from ..reports.text import print_table
from .options import Goal, read_number


@dataclass(frozen=True)
class Answer:
    """The optimum in the given order, then under each option that was asked for."""

    sequential: planners.Plan
    ordered: planners.Plan | None
    capped: planners.ConstrainedPlan | None

    @property
    def uncapped(self) -> planners.Plan:
        return self.ordered or self.sequential

    @property
    def plan(self) -> planners.Plan:
        return self.capped or self.uncapped


def solve_for(model: Model, goal: Goal) -> Answer:
    """With both options, the order is the best without caps, and the caps then apply in it."""
    caps = _caps(model, goal.max_density) if goal.max_density else None
    sequential, ordered = planners.solve(model, goal.method, **goal.limits), None
    if goal.best_order or goal.heuristic:
        model = planners.best_order(model, heuristic=goal.heuristic)
        ordered = planners.solve(model, goal.method, **goal.limits)
    capped = None if caps is None else planners.solve_constrained(model, caps)
    return Answer(sequential, ordered, capped)


def look_ahead(sequential: Plan, goal: Goal) -> Evaluation | None:
    """The lookahead values; or None and a notice, if they are infinite or need a large listing."""
    model = sequential.model
    if shares_distributions(model):
        stages = {id(s): s for s in map(partial(stage_at, model), decision_epochs(model))}.values()
        if all(map(_only_first_is_random, stages)):
            return sequential
        size = sum(stage.n_expanded for stage in stages)
        if size > _MOST_LISTED or total_outcomes(model) > _MOST_SORTED:
            notify(
                "the lookahead value is left blank: it would list each distribution in each state, "
                f"{total_outcomes(model):,} outcomes in all. In Python, solve_lookahead does that"
            )
            return None
    try:
        return planners.solve_lookahead(model, **goal.limits)
    except InputError as error:
        # With neither a horizon nor a discount, seeing more may turn a loop into a profit.
        if model.horizon or model.discount < 1:
            raise
        notify(f"the lookahead value is left blank: with every action in view, {error}")
        return None


def _only_first_is_random(stage: Stage) -> bool:
    """If so, seeing every action at once shows nothing more."""
    transitions, (lowest, highest) = stage.transitions, stage.reward_range()
    later = transitions.pair_phase[transitions.outcome_pair] > 0
    has_several = np.diff(transitions.first_outcome)[transitions.outcome_pair] > 1
    return not (later & (has_several | (lowest < highest))).any()


def _caps(model: Model, items: list[str]) -> Any:
    """CAP holds for every state that no STATE=CAP names."""
    general, named = np.inf, {}
    for item in items:
        state, has_state, text = item.rpartition("=")
        try:
            cap = read_number(text)
        except ValueError as error:
            raise InputError(
                f"--max-density needs CAP or STATE=CAP, not {quote(item)} ({error})"
            ) from None
        if has_state:
            named[model.state_index(state)] = cap
        else:
            general = cap
    caps = read_caps(model, general)
    caps[:, list(named)] = list(named.values())
    return caps if named else general


_MOST_PRICES = 5
# The outcomes that the lookahead may hold, and pass over: about 100 MB, and a second or two.
_MOST_LISTED, _MOST_SORTED = 10**6, 5 * 10**7
# Their terminal state is an empty budget, which a good plan need not reach.
_BUDGET_PROBLEMS = ("SMDPAdmissions-v0", "SMDPInvestment-v0")
_ROWS = {
    "standard_value": ("Standard", "choose without looking"),
    "sequential_value": ("Sequential", "look, then accept or reject"),
    "best_order_value": ("Best order", "and choose what to look at first"),
    "lookahead_value": ("Lookahead", "see every action at once"),
    "capped_value": ("Capped", "keep within the caps, which the rows above ignore"),
}


def summarise(answer: Answer, standard: Evaluation, lookahead: Evaluation | None) -> dict[str, Any]:
    """The JSON object. Its `value` belongs to the plan that was asked for."""
    plan, model = answer.plan, answer.plan.model
    summary: dict[str, Any] = {
        "value": plan.value,
        "standard_value": standard.value,
        "sequential_value": answer.sequential.value,
        "lookahead_value": lookahead and lookahead.value,
        "gain": plan.value - standard.value,
        "n_states": model.n_states,
        "horizon": model.horizon,
        "discount": model.discount,
    }
    if model.horizon is None:
        results = (plan, answer.sequential, standard, lookahead)
        summary["error_bound"] = max(result.error_bound for result in results if result)
    if answer.ordered is not None:
        summary.update(best_order_value=answer.ordered.value, first_order=_first_order(model))
    if answer.capped is not None:
        summary.update(capped_value=plan.value, highest_prices=_highest_prices(answer.capped))
    return summary


def summarise_episodes(plan: Plan, problem: str) -> dict[str, Any]:
    """Where the plan's episodes start, and how often the horizon ends them."""
    model, cut_off = plan.model, cut_off_probability(plan)
    starts = np.flatnonzero(model.start)
    if cut_off is not None and cut_off > 0.5 and not problem.endswith(_BUDGET_PROBLEMS):
        notify(
            f"in {100 * cut_off:.4g}% of episodes the plan does not reach a terminal state within "
            "the horizon. If it should, give a longer --horizon, or a cost for running out of time"
        )
    return {
        "start": model.states[int(starts[0])] if len(starts) == 1 else None,
        "n_start_states": len(starts),
        "cut_off_probability": cut_off,
    }


def summarise_log(log: Log, goal: Goal) -> dict[str, Any]:
    """The held-out value. It ignores caps, under which a plan cannot judge a new amount."""
    result = judge_log(log, goal.best_order, goal.heuristic)
    plan = "best_order" if goal.best_order or goal.heuristic else "sequential"
    return {"held_out": result and {**result._asdict(), "plan": plan}}


def print_summary(heading: str, summary: dict[str, Any], model: Model) -> None:
    rows = [(name, summary[key], words) for key, (name, words) in _ROWS.items() if key in summary]
    asked = [name for name, _, _ in rows if name != "Lookahead"][-1]
    is_rounding = abs(summary["gain"]) <= 1e-12 * abs(summary["value"])
    gain = "Gain", 0.0 if is_rounding else summary["gain"], f"{asked.lower()} minus standard"
    cells = [(name, "" if value is None else value, words) for name, value, words in [*rows, gain]]
    print_table(heading, ("", "Value", ""), cells)
    print(f"Start: {_describe_start(model)}.")
    if (cut_off := summary["cut_off_probability"]) is not None:
        print(f"Chance that the horizon comes before a terminal state: {100 * cut_off:.4g}%.")
    if "error_bound" in summary:
        print(f"Each value is within {summary['error_bound']:.1e} of the exact one.")
    if "held_out" in summary:
        print(_describe_held_out(summary["held_out"], "capped_value" in summary))
    if order := summary.get("first_order"):
        actions = listing(map(printable, order["actions"]), 16)
        print(f"At the start, in state {printable(order['state'])}, look in this order: {actions}")
    if prices := summary.get("highest_prices"):
        print()
        print_table(
            "The caps that cost most: the value gained for each unit by which one is eased",
            ("Epoch", "State", "Shadow price"),
            [(each["epoch"], printable(each["state"]), each["price"]) for each in prices],
        )


def _describe_held_out(result: dict[str, Any] | None, is_capped: bool) -> str:
    if result is None:
        return "Held-out value: none, as the log is too short or cannot be halved."
    value, low, high, promised = (
        number(result[key]) for key in ("value", "low", "high", "fitted_value")
    )
    rule = f"{result['plan'].replace('_', '-')} rule{' without caps' * is_capped}"
    return (
        f"Held-out value: {value}, with a 95% interval from {low} to {high}.\n"
        f"That is the {rule}, fitted on half of the log and judged on the rest; "
        f"it promised {promised}."
    )


def _describe_start(model: Model) -> str:
    probabilities = model.start[model.start > 0]
    likeliest = f"state {printable(model.states[int(model.start.argmax())])}"
    if len(probabilities) == 1:
        return likeliest
    if probabilities.min() == probabilities.max():
        return f"uniform over {len(probabilities):,} states; --start chooses one"
    return (
        f"a distribution over {len(probabilities):,} states, of which {likeliest} is the likeliest"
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
