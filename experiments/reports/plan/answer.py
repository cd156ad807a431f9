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

from ...workflows.explain import Explanation
from ...workflows.solve import SolvedProblem
from ..text import announce, announce_files, describe, print_json, print_table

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
    model = solved.plans.sequential.model
    heading = describe(solved.name, model)
    _write_files(solved, files, heading)

    summary = _summary(solved)
    if as_json:
        print_json(summary)
    else:
        _print_values(heading, summary)
        _print_remarks(summary, model)
        announce_files(files)


def _write_files(solved: SolvedProblem, files: dict[str, Path], heading: str) -> None:
    plan = solved.plans.asked
    if "save" in files:
        plan.model.save(files["save"])
    if "rule" in files:
        plan.write_rule(files["rule"])
        stage = stage_at(plan.model, 0)
        is_long = stage.n_expanded > _MANY_VALUES * stage.transitions.n_outcomes
        has_cutoffs = solved.plans.capped is None
        if is_long and has_cutoffs and "cutoffs" not in files:
            notify("--rule lists every value of each distribution; --cutoffs is far shorter")
    if "cutoffs" in files:
        write_cutoffs(planned_of(plan.policy), files["cutoffs"])
    if "plot" in files:
        _draw(solved, files["plot"], heading)
    if "page" in files:
        from .page import write_plan_page

        write_plan_page(files["page"], plan, heading)


def _draw(solved: SolvedProblem, path: Path, heading: str) -> None:
    """Draw the values, above the rule or, under caps, above what the caps do to the density."""
    from .figures import draw_crowding, draw_values, rule_panel

    plans = solved.plans
    if plans.capped is None:
        panel_below = rule_panel(solved.name, plans.sequential.model)
    else:
        panel_below = partial(draw_crowding, plans.uncapped)
    draw_values(path, heading, plans.asked, solved.standard, panel_below)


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
        "lookahead_value": None if lookahead is None else lookahead.value,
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

    if solved.held_out is not None:
        judged = "sequential" if plans.ordered is None else "best_order"
        summary["held_out"] = {**solved.held_out._asdict(), "plan": judged}
    elif solved.is_log:
        summary["held_out"] = None
    return summary


def _print_values(heading: str, summary: dict[str, Any]) -> None:
    """The table of each plan's value, and the gain of the one that was asked for."""
    rows = [(name, summary[key], words) for key, (name, words) in _ROWS.items() if key in summary]
    plan_names = [name for name, _, _ in rows if name != "Lookahead"]
    asked = plan_names[-1].lower()

    is_rounding = abs(summary["gain"]) <= 1e-12 * abs(summary["value"])
    gain = 0.0 if is_rounding else summary["gain"]
    rows.append(("Gain", gain, f"{asked} minus standard"))
    print_table(heading, ("", "Value", ""), rows)


def _print_remarks(summary: dict[str, Any], model: Model) -> None:
    """The start, and a line or a table for each other fact that applies."""
    print(f"Start: {_describe_start(model)}.")

    unseen = [printable(each) for each in compress(model.actions, unseen_actions(model))]
    if unseen:
        print(f"Taken or passed unseen, also with lookahead: {listing(unseen)}.")

    cut_off = summary["cut_off_probability"]
    if cut_off is not None:
        print(f"Chance that the horizon comes before a terminal state: {100 * cut_off:.4g}%.")
    if "error_bound" in summary:
        print(f"Each value is within {summary['error_bound']:.1e} of the exact one.")
    if "held_out" in summary:
        print(_describe_held_out(summary["held_out"], is_capped="capped_value" in summary))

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

    rule = result["plan"].replace("_", "-") + " rule"
    if is_capped:
        rule += " without caps"
    interval = f"from {number(result['low'])} to {number(result['high'])}"
    return (
        f"Held-out value: {number(result['value'])}, with a 95% interval {interval}.\n"
        f"That is the {rule}, fitted on half of the log and judged on the rest; "
        f"it promised {number(result['fitted_value'])}."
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
    """The few caps with the highest shadow prices above 0, highest first."""
    prices = plan.density_prices  # (horizon, n_states), from epoch 1
    highest = np.argsort(-prices, axis=None, kind="stable")[:_MOST_PRICES]

    found: list[dict[str, object]] = []
    for index in highest.tolist():
        row, state = divmod(index, prices.shape[1])
        price = float(prices[row, state])
        if price > 0:
            found.append({"epoch": row + 1, "state": plan.model.states[state], "price": price})
    return found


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
    from .figures import draw_figure_2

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
