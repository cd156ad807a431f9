"""What `smdp solve`, `smdp explain` and `smdp paper` show of a plan."""

from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from planners import ConstrainedPlan, Plan
from planners.policies.policy import planned_of
from planners.policies.tables import write_cutoffs
from smdp_gym import Model
from smdp_gym.model.data import stage_at, unseen_actions
from smdp_gym.support import listing, notify, number, printable

from ..workflows.explain import Explanation
from ..workflows.solve import SolvedProblem
from .text import announce, announce_files, describe, print_json, print_table

_MOST_PRICES = 5
_ROWS = {
    "standard_value": ("Standard", "choose without looking"),
    "sequential_value": ("Sequential", "look, then accept or reject"),
    "best_order_value": ("Best order", "and choose what to look at first"),
    "lookahead_value": ("Lookahead", "see every action at once"),
    "capped_value": ("Capped", "keep within the caps, which the rows above ignore"),
}

_MANY_VALUES = 100  # for each outcome, on average


def report_solution(solved: SolvedProblem, files: dict[str, Path], as_json: bool) -> None:
    """Write `files`, whose keys are the names of their flags, and print the values."""
    plans = solved.plans
    plan = solved.plans.asked
    model = solved.plans.sequential.model
    heading = describe(solved.name, model)
    if "save" in files:
        plan.model.save(files["save"])
    if "rule" in files:
        plan.write_rule(files["rule"])
        stage = stage_at(plan.model, 0)
        is_long = stage.n_expanded > _MANY_VALUES * stage.transitions.n_outcomes
        has_cutoffs = plans.capped is None
        if is_long and has_cutoffs and "cutoffs" not in files:
            notify("--rule lists every value of each distribution; --cutoffs is far shorter")
    if "cutoffs" in files:
        write_cutoffs(planned_of(plan.policy), files["cutoffs"])
    if "plot" in files:
        from .plan_figures import draw_crowding, draw_values, rule_panel

        panel = partial(draw_crowding, plans.uncapped) if plans.capped else None
        panel_below = panel or rule_panel(solved.name, model)
        draw_values(files["plot"], heading, plan, solved.standard, panel_below)
    if "page" in files:
        from .pages import write_plan_page

        write_plan_page(files["page"], plan, heading)
    if as_json:
        print_json(_summary(solved))
    else:
        _print_summary(heading, _summary(solved), model)
        announce_files(files)


def _summary(solved: SolvedProblem) -> dict[str, Any]:
    """The JSON object. Its `value` belongs to the plan that was asked for."""
    plans = solved.plans
    standard = solved.standard
    lookahead = solved.lookahead
    plan = plans.asked
    model = plans.asked.model
    summary: dict[str, Any] = {
        "value": plan.value,
        "standard_value": standard.value,
        "sequential_value": plans.sequential.value,
        "lookahead_value": lookahead and lookahead.value,
        "gain": plan.value - standard.value,
        "n_states": model.n_states,
        "horizon": model.horizon,
        "discount": model.discount,
    }
    if model.horizon is None:
        results = (plan, plans.sequential, standard, lookahead)
        summary["error_bound"] = max(result.error_bound for result in results if result)
    if plans.ordered is not None:
        summary.update(best_order_value=plans.ordered.value, first_order=_first_order(model))
    if plans.capped is not None:
        summary.update(capped_value=plan.value, highest_prices=_highest_prices(plans.capped))
    starts = np.flatnonzero(model.start)
    summary["method"] = solved.goal.method
    summary["start"] = model.states[int(starts[0])] if len(starts) == 1 else None
    summary.update(n_start_states=len(starts), cut_off_probability=solved.cut_off)
    if solved.is_log:
        judged = "best_order" if plans.ordered else "sequential"
        summary["held_out"] = solved.held_out and {**solved.held_out._asdict(), "plan": judged}
    return summary


def _print_summary(heading: str, summary: dict[str, Any], model: Model) -> None:
    rows = [(name, summary[key], words) for key, (name, words) in _ROWS.items() if key in summary]
    asked = [name for name, _, _ in rows if name != "Lookahead"][-1]
    is_rounding = abs(summary["gain"]) <= 1e-12 * abs(summary["value"])
    gain = "Gain", 0.0 if is_rounding else summary["gain"], f"{asked.lower()} minus standard"
    print_table(heading, ("", "Value", ""), [*rows, gain])
    print(f"Start: {_describe_start(model)}.")
    if unseen := [printable(each) for each in compress(model.actions, unseen_actions(model))]:
        print(f"Taken or passed unseen, also with lookahead: {listing(unseen)}.")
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


def _first_order(model: Model) -> dict[str, object]:
    """The viewing order in epoch 0 of the likeliest start."""
    state = int(model.start.argmax())
    transitions = stage_at(model, 0).transitions
    actions = [model.actions[transitions.action[pair]] for pair in transitions.pairs_of(state)]
    return {"state": model.states[state], "actions": actions}


def _highest_prices(plan: ConstrainedPlan) -> list[dict[str, object]]:
    prices = plan.density_prices
    best = np.unravel_index(np.argsort(-prices, None, "stable")[:_MOST_PRICES], prices.shape)
    return [
        {"epoch": row + 1, "state": plan.model.states[state], "price": float(prices[row, state])}
        for row, state in np.transpose(best).tolist()
        if prices[row, state] > 0
    ]


def report_explanation(result: Explanation, as_json: bool) -> None:
    """Print the sentences."""
    if as_json:
        print_json(
            {"state": result.state, "epoch": result.epoch, "lines": result.lines, **result.offer}
        )
    else:
        print(*result.lines, sep="\n")


def report_paper(plan: Plan, standard: Plan, plot: Path, as_json: bool) -> None:
    """Draw Figure 2, and print the gain."""
    from .plan_figures import draw_figure_2

    model = plan.model
    gain = plan.values[0] - standard.values[0]
    draw_figure_2(plot, model, gain)
    result = {
        "standard_value": standard.value,
        "value": plan.value,
        "gain": plan.value - standard.value,
        "least_gain": float(gain.min()),
        "most_gain": float(gain.max()),
    }
    if as_json:
        print_json({**result, "plot": plot})
        return
    names = ("Standard", "Sequential, by LP", "Gain", "Least gain of a cell", "Most gain of a cell")
    rows = zip(names, result.values(), strict=True)
    print_table(describe("The paper's grid", model), ("", "Value"), rows)
    print("The paper's rewards are not published, so this shows its effect with other numbers.")
    announce({"Figure 2": plot})
