"""What to accept in one state, and whether to accept one amount there."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from planners import Plan
from planners.policies.cutoffs import cutoffs_at, find_pair, is_about_costs
from planners.policies.explain import explain, requirement
from planners.policies.policy import planned_of
from smdp_gym import InputError, Model
from smdp_gym.model.data import check_epoch, stage_at
from smdp_gym.model.timing import timing_of
from smdp_gym.support import listing, notify, number, printable, quote, real_number

from .requests import Goal
from .solve import require_cutoffs, solve_for


class Explanation(NamedTuple):
    """The rule in one state and epoch."""

    state: Hashable
    epoch: int
    lines: list[str]  # sentences; the last is about the offer, if there is one
    offer: dict[str, object]  # its action, next_state, reward, cutoff and accepts; or empty


def explain_state(
    model: Model,
    goal: Goal,
    state: str | None,
    epoch: int,
    offer: float | None,
    action: str | None,
    next_state: str | None,
) -> Explanation:
    """Explain `state`, or the likeliest start. `action` and `next_state` describe the `offer`."""
    require_cutoffs(goal, {"--offer": offer})
    if offer is None and (action, next_state) != (None, None):
        raise InputError("--action and --next-state describe an offer: give its amount, --offer")
    if timing_of(model) == "paired" and (model.horizon or model.discount < 1):
        raise InputError(
            "the epochs of a model with levels are not its offers, so it cannot be explained: "
            "get its rule from smdp offers, with --cutoffs FILE or --page FILE"
        )

    index = int(model.start.argmax()) if state is None else model.state_index(state)
    label = model.states[index]
    plan = solve_for(model, goal).asked
    lines = explain(planned_of(plan.policy), index, epoch, rule_writer="--rule")
    if offer is None:
        return Explanation(label, epoch, lines, {})

    verdict, details = _judge(plan, label, epoch, offer, action, next_state)
    return Explanation(label, epoch, [*lines, verdict], details)


class _LocatedOffer(NamedTuple):
    """An offer's place in the model, by indices, and what it pays."""

    epoch: int
    state: int
    pair: int
    next_state: int
    reward: float


def _judge(
    plan: Plan,
    state: Hashable,
    epoch: int,
    amount: float,
    action: str | None,
    next_state: str | None,
) -> tuple[str, dict[str, object]]:
    """The answer as a sentence, and for JSON. In a problem about costs, `amount` is a cost."""
    model = plan.model
    epoch = check_epoch(model, epoch)
    here = model.state_index(state)
    is_cost = is_about_costs(model)
    reward = real_number("--offer", amount)
    if is_cost:
        reward = 0.0 - reward  # Unlike -reward, this gives no negative zero.
        if amount < 0:
            notify(f"this problem is in costs, so --offer {amount:g} is one that pays {reward:g}")

    pair, there = _find_move(model, epoch, here, action, next_state)
    transitions = stage_at(model, epoch).transitions
    action_label = model.actions[transitions.action[pair]]
    next_label = model.states[there]
    cutoff = plan.cutoff(state, action_label, next_label, epoch)
    accepts = plan.accepts(state, action_label, next_label, reward, epoch)
    details: dict[str, object] = {
        "action": action_label,
        "next_state": None if transitions.pair_unseen[pair] else next_label,
        "reward": reward,
        "cutoff": cutoff,
        "accepts": accepts,
    }

    if transitions.pair_unseen[pair]:
        sentence = (
            f"{'Take' if accepts else 'Pass'} {printable(action_label)}: it is unseen, so the "
            "choice comes before the draw, and the amount plays no part."
        )
        return sentence, details

    if transitions.pair_forced[pair]:
        reason = "it is the last choice, and is taken unseen"
    else:
        reason = _cutoff_reason(plan, _LocatedOffer(epoch, here, pair, there, reward), is_cost)
    verb = "costs" if is_cost or reward < 0 else "pays"
    size = amount if is_cost else abs(amount)
    sentence = (
        f"{'Accept' if accepts else 'Reject'} {printable(action_label)}, to "
        f"{printable(next_label)}: this offer {verb} {size:.15g}, and {reason}."
    )
    return sentence, details


def _cutoff_reason(plan: Plan, offer: _LocatedOffer, is_cost: bool) -> str:
    """What the rule requires of a shown offer; and a notice, if a cost may have lost its sign."""
    stage = stage_at(plan.model, offer.epoch)
    action = stage.transitions.action[offer.pair]
    moves = cutoffs_at(planned_of(plan.policy), offer.epoch)
    is_of_pair = (moves.state == offer.state) & (moves.action == action)
    move = moves.take(is_of_pair & (moves.next_state == offer.next_state))
    (tie,) = move.tie
    (least,) = move.least
    words = requirement(tie, least, is_cost, lambda value: _cutoff_text(value, offer.reward))

    usual_rewards = stage.averaged().outcome_rewards()[stage.transitions.outcomes_of(offer.pair)]
    costs_are_usual = usual_rewards.min() < 0 or -np.inf < tie < 0
    if not is_cost and offer.reward > 0 and costs_are_usual:
        notify(
            f"this problem has rewards, so --offer {offer.reward:.15g} is read as one: for a cost, "
            f"say --offer {-offer.reward:.15g}"
        )
    return f"the rule takes one that {words}"


def _cutoff_text(cutoff: float, amount: float) -> str:
    """`cutoff`, with more digits than usual if rounding would carry it onto or past `amount`."""
    true_side = np.sign(abs(cutoff) - abs(amount))
    longer_texts = [f"{cutoff:.{digits}g}" for digits in range(7, 13)]
    for text in [number(cutoff), *longer_texts]:
        shown = float(text.replace(",", ""))
        if np.sign(abs(shown) - abs(amount)) == true_side:
            return text
    return longer_texts[-1]


def _find_move(
    model: Model, epoch: int, state: int, action: str | None, next_state: str | None
) -> tuple[int, int]:
    """The offer's pair and next state. Either may be left out where only one can be meant."""
    transitions = stage_at(model, epoch).transitions
    pairs = transitions.pairs_of(state)
    place = f"state {quote(model.states[state])}"
    if not pairs:
        raise InputError(f"{place} is terminal in epoch {epoch}, so it gets no offer")

    shown = [pair for pair in pairs if transitions.pair_shown[pair]]
    if shown:
        meant = shown
    elif len(pairs) > 1:
        meant = list(pairs[:-1])  # The last action is never on offer.
    else:
        meant = list(pairs)
    if action is None and len(meant) > 1:
        known = listing(quote(model.actions[transitions.action[pair]]) for pair in meant)
        verb = "shows" if shown else "has"
        raise InputError(f"{place} {verb} {known}: say which is on offer, with --action")
    pair = meant[0] if action is None else find_pair(model, epoch, state, action)

    if next_state is not None:
        return pair, model.state_index(next_state)
    targets = np.unique(transitions.next_state[transitions.outcomes_of(pair)]).tolist()
    if len(targets) > 1 and not transitions.pair_unseen[pair]:
        known = listing(quote(model.states[each]) for each in targets)
        raise InputError(
            f"from {place}, this offer may lead to {known}: say which, with --next-state"
        )
    return pair, targets[0]
