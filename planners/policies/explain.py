"""A plan's rule: each decision with what its two choices are worth, as sentences and as a table."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.model.data import averaged, check_epoch, decision_epochs, stage_at, total_outcomes
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Floats, PathLike, label_text, number, printable, track, weighted_sum
from smdp_gym.support.columns import Block, Coded, write_columns
from smdp_gym.support.output import MAX_SHEET_ROWS, write_rows

from ..backups.threads import outcome_values, values_after
from .cutoffs import Moves, all_moves, moves_of
from .policy import ConstrainedPolicy, Policy

_MOST_LISTED = 12


_HEADER = (
    *("epoch", "state", "phase", "action", "next_state", "probability", "reward"),
    *("decision", "accept_probability", "value_if_accepted", "value_if_rejected"),
)


@dataclass(frozen=True)
class Decisions:
    """One epoch of a plan. Every array is (n_outcomes,)."""

    transitions: Transitions
    reward: Floats
    accept: Floats  # the probability of accepting
    if_accepted: Floats
    if_rejected: Floats  # NaN for a last action

    @staticmethod
    def of(policy: Any, epoch: int) -> "Decisions":
        policy = getattr(policy, "policy", policy)  # A plan will do.
        epoch = check_epoch(policy._model, epoch)
        stage = stage_at(policy._model, epoch).expanded()
        transitions = stage.transitions
        return Decisions(
            transitions,
            stage.outcome_rewards(),
            policy._table(epoch).astype(np.float64),
            outcome_values(policy._model, epoch, values_after(policy._values, epoch)),
            policy._thresholds(epoch)[transitions.outcome_pair],
        )


def is_about_costs(model: Model) -> bool:
    """Whether nothing pays, so that amounts read better as costs.

    A distribution's top twentieth is left out, because the tail of a normal cost crosses zero.
    """
    stages = {id(stage): stage for stage in map(partial(stage_at, model), decision_epochs(model))}
    amounts = [model.terminal_rewards]
    for stage in stages.values():
        top = stage.measured(lambda each: each.values[np.searchsorted(each.tails[1], 0.95) - 1])
        amounts.append(top)
    return not any((each > 0).any() for each in amounts) and any(each.any() for each in amounts)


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


def explain(policy: Policy, state: int, epoch: int) -> list[str]:
    """A heading, then one line for each action of the state with this index."""
    model, epoch = policy._model, check_epoch(policy._model, epoch)
    means, costs = averaged(model), is_about_costs(model)
    transitions = stage_at(model, epoch).transitions
    when = f"in epoch {epoch}" if model.horizon else "in any epoch"
    heading = f"State {printable(model.states[state])}, {when},"
    value = _is_worth(policy._values[epoch, state], costs)
    if not transitions.n_available[state]:
        return [f"{heading} is terminal: there is nothing to decide. It {value}."]
    lines, thresholds = [f"{heading} {value}."], policy._thresholds(epoch)
    moves = None if isinstance(policy, ConstrainedPolicy) else moves_of(policy, epoch)
    for pair in transitions.pairs_of(state):
        action, outcomes = transitions.action[pair], transitions.outcomes_of(pair)
        if transitions.pair_forced[pair]:
            q_values = outcome_values(means, epoch, values_after(policy._values, epoch))[outcomes]
            mean = weighted_sum(transitions.probability[outcomes], q_values)
            advice = f"the last choice, so take it unseen; it {_is_worth(mean, costs)}."
        else:
            if moves is None:
                condition = _listed_condition(Decisions.of(policy, epoch), model, pair)
            else:
                own = moves.take((moves.state == state) & (moves.action == action))
                condition = _condition(own, model, costs)
            if isinstance(condition, str):
                advice = f"take it if it {condition}. Otherwise go on"
            else:
                advice = f"{'take' if condition else 'reject'} it, whatever it shows"
            advice += f"; the rest {_is_worth(thresholds[pair], costs)}."
        lines.append(f"{printable(model.actions[action])}: {advice}")
    if moves is None:
        lines.append("To keep within the caps, this rule may pass over what is worth more.")
    return lines


def _condition(moves: Moves, model: Model, costs: bool) -> str | bool:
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
    accept, reward = decisions.accept[outcomes], decisions.reward[outcomes]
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


def write_rule(policy: Policy, path: PathLike) -> None:
    """One row for each epoch and outcome. With no horizon, the epoch is blank: any."""
    model = policy._model
    if Path(path).suffix.lower() == ".xlsx" and total_outcomes(model) >= MAX_SHEET_ROWS:
        raise InputError(
            f"the rule has {total_outcomes(model):,} rows, too many for xlsx: use .csv"
        )
    labels = chain(model.states, model.actions)
    write_columns(path, _HEADER, _blocks(policy), labels, total_outcomes(model))


def _blocks(policy: Policy) -> Iterator[Block]:
    model = policy._model
    states, actions = list(map(label_text, model.states)), list(map(label_text, model.actions))
    phases = range(len(actions))
    for epoch in track(decision_epochs(model), "Writing the rule"):
        decisions = Decisions.of(policy, epoch)
        transitions, accept = decisions.transitions, decisions.accept
        pair = transitions.outcome_pair
        decision = np.where(transitions.pair_forced[pair], 3, (accept > 0) + 1 * (accept == 1))
        yield (
            Coded([epoch if model.horizon else None], np.zeros_like(pair)),
            Coded(states, transitions.outcome_state),
            Coded(phases, transitions.pair_phase[pair]),
            Coded(actions, transitions.action[pair]),
            Coded(states, transitions.next_state),
            *(transitions.probability, decisions.reward),
            Coded(("reject", "randomise", "accept", "forced"), decision),
            *(accept, decisions.if_accepted, decisions.if_rejected),
        )


def write_cutoffs(policy: Policy, path: PathLike) -> None:
    """The rows of `Plan.cutoffs`. In a problem about costs, `highest_cost` is minus `cutoff`."""
    model, (epochs, moves) = policy._model, all_moves(policy)
    if Path(path).suffix.lower() == ".xlsx" and len(epochs) >= MAX_SHEET_ROWS:
        raise InputError(f"there are {len(epochs):,} cut-offs, too many for xlsx: use .csv")
    states, actions = list(map(label_text, model.states)), list(map(label_text, model.actions))
    columns: dict[str, Iterable[Any]] = {
        "epoch": map(int, epochs) if model.horizon else [None] * len(epochs),
        "state": map(states.__getitem__, moves.state),
        "action": map(actions.__getitem__, moves.action),
        "next_state": map(states.__getitem__, moves.next_state),
        "cutoff": map(_cell, moves.cutoff),
    }
    if is_about_costs(model):
        columns["highest_cost"] = map(_cell, 0.0 - moves.cutoff)
    write_rows(path, list(columns), zip(*columns.values(), strict=True), chain(states, actions))


def _cell(amount: float) -> float | str:
    """A workbook has no infinite numbers."""
    return float(amount) if math.isfinite(amount) else str(amount)
