"""One state's decision as a few plain lines."""

import numpy as np

from planners import ConstrainedPlan, Plan
from smdp_gym import Model
from smdp_gym.model.core import check_epoch
from smdp_gym.support.arrays import weighted_sum
from smdp_gym.support.text import number, printable

from .decisions import Decisions, is_about_costs

_MOST_LISTED = 12


def pays(reward: float) -> str:
    """Such as "pays 3" or "costs 10"."""
    return f"costs {number(-reward)}" if reward < 0 else f"pays {number(reward)}"


def worth(value: float, costs: bool) -> str:
    """Such as "worth 3" or "worth a cost of 10"."""
    return f"worth a cost of {number(-value)}" if costs else f"worth {number(value)}"


def explain(plan: Plan, state: int, epoch: int) -> list[str]:
    """A heading, then one line for each action of the state with this index."""
    model, epoch = plan.model, check_epoch(plan.model, epoch)
    decisions, costs = Decisions.of(plan, epoch), is_about_costs(plan.model)
    transitions = decisions.transitions
    when = f"in epoch {epoch}" if model.horizon else "in any epoch"
    heading = f"State {printable(model.states[state])}, {when}, is"
    value = worth(plan.values[epoch, state], costs)
    if not transitions.n_available[state]:
        return [f"{heading} terminal: there is nothing to decide. It is {value}."]
    lines = [f"{heading} {value}."]
    for pair in transitions.pairs_of(state):
        outcomes = transitions.outcomes_of(pair)
        accept = decisions.accept[outcomes]
        if transitions.pair_forced[pair]:
            mean = weighted_sum(transitions.probability[outcomes], decisions.if_accepted[outcomes])
            advice = f"the last choice, so take it unseen; it is {worth(mean, costs)}."
        else:
            rest = f"the rest is {worth(decisions.if_rejected[outcomes.start], costs)}."
            if (accept == 1).all():
                advice = f"take it, whatever it shows; {rest}"
            elif not accept.any():
                advice = f"reject it, whatever it shows; {rest}"
            else:
                condition = _condition(model, decisions, outcomes)
                advice = f"take it if it {condition}. Otherwise go on; {rest}"
        lines.append(f"{printable(model.actions[transitions.action[pair]])}: {advice}")
    if isinstance(plan, ConstrainedPlan):
        lines.append("To keep within the caps, this rule may pass over what is worth more.")
    return lines


def _condition(model: Model, decisions: Decisions, outcomes: slice) -> str:
    """What sets the accepted outcomes apart, in as few words as will do."""
    accept, reward = decisions.accept[outcomes], decisions.reward[outcomes]
    target = decisions.transitions.next_state[outcomes]
    taken = np.flatnonzero(accept)
    least = reward[taken].min()
    if (accept[taken] == 1).all() and least > reward[accept == 0].max():
        if (reward[taken] == least).all():
            return pays(least)
        return f"{pays(least)} or {'less' if least < 0 else 'more'}"

    def describe(index: int) -> str:
        words = printable(model.states[target[index]])
        if (target == target[index]).sum() > 1:
            words += f" (when it {pays(reward[index])})"
        if accept[index] < 1:
            words = f"(with probability {number(accept[index])}) {words}"
        return words

    best_first = taken[np.argsort(-decisions.if_accepted[outcomes][taken], kind="stable")]
    options = [describe(index) for index in best_first[:_MOST_LISTED]]
    if len(taken) > _MOST_LISTED:
        options.append(f"one of {len(taken) - _MOST_LISTED} more that --rule lists")
    *others, last = options
    return "leads to " + (f"{', '.join(others)} or {last}" if others else last)
