"""A plan's rule: each decision with what its two choices are worth, as sentences and as a table."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.internal import (
    MAX_SHEET_ROWS,
    Transitions,
    check_epoch,
    decision_epochs,
    stage_at,
    stages_of,
    total_outcomes,
    write_rows,
)
from smdp_gym.support import Floats, PathLike, number, printable, track, weighted_sum

from .policies import ConstrainedPolicy, Policy
from .sweep import outcome_values, values_after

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
        stage = stage_at(policy._model, epoch)
        transitions = stage.transitions
        return Decisions(
            transitions,
            stage.outcome_rewards(),
            policy._table(epoch).astype(np.float64),
            outcome_values(policy._model, epoch, values_after(policy._values, epoch)),
            policy._thresholds(epoch)[transitions.outcome_pair],
        )


def is_about_costs(model: Model) -> bool:
    """Whether nothing ever pays, so that amounts read better as costs."""
    amounts = [model.terminal_rewards, *(stage.reward for stage in stages_of(model))]
    return not any((each > 0).any() for each in amounts) and any(each.any() for each in amounts)


def pays(reward: float) -> str:
    """Such as "pays 3" or "costs 10"."""
    return f"costs {number(-reward)}" if reward < 0 else f"pays {number(reward)}"


def _is_worth(value: float, costs: bool) -> str:
    return f"has an expected cost of {number(-value)}" if costs else f"is worth {number(value)}"


def explain(policy: Policy, state: int, epoch: int) -> list[str]:
    """A heading, then one line for each action of the state with this index."""
    model, epoch = policy._model, check_epoch(policy._model, epoch)
    decisions, costs = Decisions.of(policy, epoch), is_about_costs(policy._model)
    transitions = decisions.transitions
    when = f"in epoch {epoch}" if model.horizon else "in any epoch"
    heading = f"State {printable(model.states[state])}, {when},"
    value = _is_worth(policy._values[epoch, state], costs)
    if not transitions.n_available[state]:
        return [f"{heading} is terminal: there is nothing to decide. It {value}."]
    lines = [f"{heading} {value}."]
    for pair in transitions.pairs_of(state):
        outcomes = transitions.outcomes_of(pair)
        accept = decisions.accept[outcomes]
        if transitions.pair_forced[pair]:
            mean = weighted_sum(transitions.probability[outcomes], decisions.if_accepted[outcomes])
            advice = f"the last choice, so take it unseen; it {_is_worth(mean, costs)}."
        else:
            rest = f"the rest {_is_worth(decisions.if_rejected[outcomes.start], costs)}."
            if (accept == 1).all():
                advice = f"take it, whatever it shows; {rest}"
            elif not accept.any():
                advice = f"reject it, whatever it shows; {rest}"
            else:
                condition = _condition(model, decisions, outcomes)
                advice = f"take it if it {condition}. Otherwise go on; {rest}"
        lines.append(f"{printable(model.actions[transitions.action[pair]])}: {advice}")
    if isinstance(policy, ConstrainedPolicy):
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
        options.append(f"one of {len(taken) - _MOST_LISTED} more that plan.write_rule lists")
    *others, last = options
    return "leads to " + (f"{', '.join(others)} or {last}" if others else last)


def write_rule(policy: Policy, path: PathLike) -> None:
    """One row for each epoch and outcome. With no horizon, the epoch is blank: any."""
    model = policy._model
    if Path(path).suffix.lower() == ".xlsx" and total_outcomes(model) >= MAX_SHEET_ROWS:
        raise InputError(
            f"the rule has {total_outcomes(model):,} rows, too many for xlsx: use .csv"
        )
    write_rows(path, _HEADER, _rows(policy), chain(model.states, model.actions))


def _rows(policy: Policy) -> Iterator[tuple[Any, ...]]:
    model = policy._model
    for epoch in track(decision_epochs(model), "Writing the rule"):
        decisions = Decisions.of(policy, epoch)
        phases = decisions.transitions.pair_phase[decisions.transitions.outcome_pair]
        columns = (phases, decisions.accept, decisions.if_accepted, decisions.if_rejected)
        for outcome, phase, accept, taken, rest in zip(
            model.outcomes(epoch), *(column.tolist() for column in columns), strict=True
        ):
            state, action, next_state, probability, reward = outcome
            forced = math.isnan(rest)
            decision = "forced" if forced else {0: "reject", 1: "accept"}.get(accept, "randomise")
            yield (
                *(epoch if model.horizon else None, str(state), phase, str(action)),
                *(str(next_state), probability, reward),
                *(decision, accept, taken, None if forced else rest),
            )
