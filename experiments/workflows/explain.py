"""What to accept in one state, and whether to accept one amount there."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from planners import Plan
from planners.policies.cutoffs import cutoffs_at, find_pair, is_about_costs
from planners.policies.explain import requirement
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
    label = model.states[int(model.start.argmax()) if state is None else model.state_index(state)]
    plan = solve_for(model, goal).asked
    # Labels stand unquoted in these sentences, so only this one phrase is turned into a flag.
    phrases = "more that plan.write_rule lists", "more that --rule lists"
    lines = [line.replace(*phrases) for line in plan.explain(label, epoch)]
    if offer is None:
        return Explanation(label, epoch, lines, {})
    verdict, details = _judge(plan, label, epoch, offer, action, next_state)
    return Explanation(label, epoch, [*lines, verdict], details)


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
    epoch = check_epoch(plan.model, epoch)
    here = model.state_index(state)
    costs = is_about_costs(model)
    reward = 0.0 - real_number("--offer", amount) if costs else real_number("--offer", amount)
    if costs and amount < 0:
        notify(f"this problem is in costs, so --offer {amount:g} is one that pays {reward:g}")
    pair, there = _find_move(model, epoch, here, action, next_state)
    transitions = stage_at(model, epoch).transitions
    move = state, model.actions[transitions.action[pair]], model.states[there]
    cutoff = plan.cutoff(*move, epoch)
    accepts = plan.accepts(*move, reward, epoch)
    details = {"action": move[1], "next_state": move[2], "reward": reward}
    details |= {"cutoff": cutoff, "accepts": accepts}
    if transitions.pair_unseen[pair]:
        sentence = (
            f"{'Take' if accepts else 'Pass'} {printable(move[1])}: it is unseen, so the choice "
            "comes before the draw, and the amount plays no part."
        )
        return sentence, details | {"next_state": None}
    reason = "it is the last choice, and is taken unseen"
    if not transitions.pair_forced[pair]:
        moves = cutoffs_at(planned_of(plan.policy), epoch)
        own = (moves.state == here) & (moves.action == transitions.action[pair])
        (tie,), (least,) = moves.take(own & (moves.next_state == there))[3:5]
        words = requirement(tie, least, costs, lambda value: _apart(value, reward))
        reason = f"the rule takes one that {words}"
        usual = stage_at(model, epoch).averaged().outcome_rewards()[transitions.outcomes_of(pair)]
        if not costs and amount > 0 and (usual.min() < 0 or -np.inf < tie < 0):
            notify(
                f"this problem has rewards, so --offer {amount:.15g} is read as one: for a cost, "
                f"say --offer {-amount:.15g}"
            )
    offered = (
        f"{'costs' if costs or reward < 0 else 'pays'} {amount if costs else abs(amount):.15g}"
    )
    sentence = (
        f"{'Accept' if accepts else 'Reject'} {printable(move[1])}, to {printable(move[2])}: "
        f"this offer {offered}, and {reason}."
    )
    return sentence, details


def _apart(cutoff: float, amount: float) -> str:
    """`cutoff`, with more digits than usual if rounding would carry it onto or past `amount`."""
    size = abs(cutoff)
    other = abs(amount)
    for text in (number(cutoff), *(f"{cutoff:.{digits}g}" for digits in range(7, 13))):
        if np.sign(abs(float(text.replace(",", ""))) - other) == np.sign(size - other):
            break
    return text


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
    meant = shown or list(pairs[:-1] or pairs)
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
