"""A plan's rule as a table: each decision with what its two choices are worth."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from smdp_gym import InputError
from smdp_gym.model.data import check_epoch, decision_epochs, stage_at, total_outcomes
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Floats, PathLike, label_text, track
from smdp_gym.support.columns import Block, Coded, write_columns
from smdp_gym.support.output import MAX_SHEET_ROWS, write_rows

from .cutoffs import all_cutoffs, is_about_costs
from .markov import PlannedPolicy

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
    if_accepted: Floats  # for an unseen action, the mean
    if_rejected: Floats  # NaN for a last action

    @staticmethod
    def of(policy: PlannedPolicy, epoch: int) -> "Decisions":
        epoch = check_epoch(policy.model, epoch)
        stage = stage_at(policy.model, epoch).expanded()
        transitions = stage.transitions
        later = policy.model.discount * policy.next_values(epoch)
        known = transitions.marked(stage_at(policy.problem, epoch).transitions.unseen)
        return Decisions(
            known,
            stage.outcome_rewards(),
            policy.expanded_rule(epoch).accept.astype(np.float64),
            known.mean_if_unseen(stage.outcome_rewards() + later[transitions.next_state]),
            policy.continuation(epoch)[transitions.outcome_pair],
        )


def write_rule(policy: PlannedPolicy, path: PathLike) -> None:
    """One row for each epoch and outcome. With no horizon, the epoch is blank: any."""
    model = policy.model
    if Path(path).suffix.lower() == ".xlsx" and total_outcomes(model) >= MAX_SHEET_ROWS:
        raise InputError(
            f"the rule has {total_outcomes(model):,} rows, too many for xlsx: use .csv"
        )
    labels = chain(model.states, model.actions)
    write_columns(path, _HEADER, _blocks(policy), labels, total_outcomes(model))


def _blocks(policy: PlannedPolicy) -> Iterator[Block]:
    model = policy.model
    states = list(map(label_text, model.states))
    actions = list(map(label_text, model.actions))
    phases = range(len(actions))
    for epoch in track(decision_epochs(model), "Writing the rule"):
        decisions = Decisions.of(policy, epoch)
        transitions = decisions.transitions
        accept = decisions.accept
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


def write_cutoffs(policy: PlannedPolicy, path: PathLike) -> None:
    """The rows of `Plan.cutoffs`. In a problem about costs, `highest_cost` is minus `cutoff`."""
    model = policy.model
    (epochs, moves) = all_cutoffs(policy)
    if Path(path).suffix.lower() == ".xlsx" and len(epochs) >= MAX_SHEET_ROWS:
        raise InputError(f"there are {len(epochs):,} cut-offs, too many for xlsx: use .csv")
    states = list(map(label_text, model.states))
    actions = list(map(label_text, model.actions))
    columns: dict[str, Iterable[Any]] = {
        "epoch": map(int, epochs) if model.horizon else [None] * len(epochs),
        "state": map(states.__getitem__, moves.state),
        "action": map(actions.__getitem__, moves.action),
        "next_state": map(states.__getitem__, moves.next_state),
        "cutoff": map(float, moves.cutoff),
    }
    if is_about_costs(policy.problem):
        columns["highest_cost"] = map(float, 0.0 - moves.cutoff)
    write_rows(path, list(columns), zip(*columns.values(), strict=True), chain(states, actions))
