"""A plan's rule in sentences."""

from collections.abc import Callable

import numpy as np

from smdp_gym import Model
from smdp_gym.model.data import check_epoch, stage_at
from smdp_gym.support import number, printable, weighted_sum

from ..backups.backup import outcome_values
from .cutoffs import Cutoffs, cutoffs_at, is_about_costs
from .markov import PlannedPolicy
from .tables import Decisions

_MOST_LISTED = 12


def pays(reward: float) -> str:
    """Such as "pays 3" or "costs 10"."""
    return f"costs {number(-reward)}" if reward < 0 else f"pays {number(reward)}"


def _is_worth(value: float, costs: bool) -> str:
    return f"has an expected cost of {number(-value)}" if costs else f"is worth {number(value)}"


def requirement(
    tie: float, least: float, costs: bool, show: Callable[[float], str] = number
) -> str:
    """What an offer must do, such as "pays 3 or more" or "costs less than 10"."""
    as_cost = costs or tie < 0
    verb, amount, side = ("costs", show(-tie), "less") if as_cost else ("pays", show(tie), "more")
    return f"{verb} {side} than {amount}" if least > tie else f"{verb} {amount} or {side}"


def explain(policy: PlannedPolicy, state: int, epoch: int) -> list[str]:
    """A heading, then one line for each action of the state with this index."""
    model = policy.model
    epoch = check_epoch(policy.model, epoch)
    costs = is_about_costs(policy.problem)
    transitions = stage_at(model, epoch).transitions
    when = f"in epoch {epoch}" if model.horizon else "in any epoch"
    heading = f"State {printable(model.states[state])}, {when},"
    value = _is_worth(policy.values[epoch, state], costs)
    if not transitions.n_available[state]:
        return [f"{heading} is terminal: there is nothing to decide. It {value}."]
    lines = [f"{heading} {value}."]
    thresholds = policy.continuation(epoch)
    moves = None if policy.cutoffs(epoch) is None else cutoffs_at(policy, epoch)
    q_values = outcome_values(model, epoch, policy.next_values(epoch))
    for pair in transitions.pairs_of(state):
        action = transitions.action[pair]
        outcomes = transitions.outcomes_of(pair)
        mean = weighted_sum(transitions.probability[outcomes], q_values[outcomes])
        if transitions.pair_forced[pair]:
            advice = f"the last choice, so take it unseen; it {_is_worth(mean, costs)}."
        else:
            if moves is None:
                condition = _listed_condition(Decisions.of(policy, epoch), model, pair)
            else:
                own = moves.take((moves.state == state) & (moves.action == action))
                condition = _condition(own, model, costs)
            if stage_at(policy.problem, epoch).transitions.pair_unseen[pair]:
                share = policy.cached("rule", epoch, policy.rule).accept[outcomes.start]
                advice = {0: "pass it", 1: "take it"}.get(
                    share, f"take it with probability {number(share)}"
                )
                advice += f" unseen; it {_is_worth(mean, costs)}"
            elif isinstance(condition, str):
                advice = f"take it if it {condition}. Otherwise go on"
            else:
                advice = f"{'take' if condition else 'reject'} it, whatever it shows"
            advice += f"; the rest {_is_worth(thresholds[pair], costs)}."
        lines.append(f"{printable(model.actions[action])}: {advice}")
    if moves is None:
        lines.append("To keep within its limits, this rule may pass over what is worth more.")
    return lines


def _condition(moves: Cutoffs, model: Model, costs: bool) -> str | bool:
    """What one action's offer must do to be accepted; or the answer, if it is always the same."""
    varies = (moves.lowest < moves.highest) & np.isfinite(moves.least)
    taken = np.flatnonzero(varies | (moves.highest >= moves.least))
    if not varies.any() and len(taken) in (0, len(varies)):
        return bool(len(taken))
    needs = [requirement(*each, costs) for each in zip(moves.tie, moves.least, strict=True)]
    if len(set(needs)) == 1 and moves.lowest.min() < moves.highest.max():
        return needs[0]
    best_first = taken[np.argsort((moves.tie - moves.highest)[taken], kind="stable")]
    return _leads_to(
        [
            printable(model.states[moves.next_state[index]])
            + (f" (when it {needs[index]})" if varies[index] else "")
            for index in best_first
        ]
    )


def _leads_to(options: list[str]) -> str:
    if len(options) > _MOST_LISTED:
        more = len(options) - _MOST_LISTED
        options = [*options[:_MOST_LISTED], f"one of {more} more that plan.write_rule lists"]
    *others, last = options
    return "leads to " + (f"{', '.join(others)} or {last}" if others else last)


def _listed_condition(decisions: Decisions, model: Model, pair: int) -> str | bool:
    """As `_condition`, for a rule that has no cut-offs and knows only the model's own amounts."""
    outcomes = decisions.transitions.outcomes_of(pair)
    accept = decisions.accept[outcomes]
    reward = decisions.reward[outcomes]
    target = decisions.transitions.next_state[outcomes]
    taken = np.flatnonzero(accept)
    if not len(taken) or (accept == 1).all():
        return bool(len(taken))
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
    return _leads_to([describe(index) for index in best_first])
