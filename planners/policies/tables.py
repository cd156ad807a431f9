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
from smdp_gym.support import Floats, Ints, PathLike, label_text, track
from smdp_gym.support.columns import Block, Coded, write_columns
from smdp_gym.support.output import MAX_SHEET_ROWS, write_rows

from ..horizons.choice import solver_for
from .cutoffs import all_cutoffs, is_about_costs
from .markov import PlannedPolicy

_HEADER = (
    "epoch",
    "state",
    "phase",
    "action",
    "next_state",
    "probability",
    "reward",
    "decision",
    "accept_probability",
    "value_if_accepted",
    "value_if_rejected",
)
_DECISIONS = ("reject", "randomise", "accept", "forced")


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
        """The policy's decisions in `epoch`. Each value of a distribution is an outcome."""
        epoch = check_epoch(policy.model, epoch)
        stage = stage_at(policy.model, epoch).expanded()

        # A standard plan never looks, so its `model` has every action marked unseen. The table is
        # about the user's `problem`, and must tell only that problem's unseen actions.
        problem_marks = stage_at(policy.problem, epoch).transitions.unseen
        transitions = stage.transitions.marked(problem_marks)

        reward = stage.outcome_rewards()
        later = policy.model.discount * policy.next_values(epoch)
        q_values = reward + later[transitions.next_state]
        return Decisions(
            transitions=transitions,
            reward=reward,
            accept=policy.expanded_rule(epoch).accept.astype(np.float64),
            if_accepted=transitions.mean_if_unseen(q_values),
            if_rejected=policy.continuation(epoch)[stage.transitions.outcome_pair],
        )


def write_rule(policy: PlannedPolicy, path: PathLike) -> None:
    """One row for each epoch and outcome. With no horizon, the epoch is blank: any."""
    model = policy.model
    n_rows = total_outcomes(model)
    if _overfills_sheet(path, n_rows):
        raise InputError(f"the rule has {n_rows:,} rows, too many for xlsx: use .csv")
    labels = chain(model.states, model.actions)
    write_columns(path, _HEADER, _blocks(policy), labels, n_rows)


def _overfills_sheet(path: PathLike, n_rows: int) -> bool:
    """Whether `path` is a workbook, and a sheet cannot hold these rows beneath a header."""
    return Path(path).suffix.lower() == ".xlsx" and n_rows >= MAX_SHEET_ROWS


def _blocks(policy: PlannedPolicy) -> Iterator[Block]:
    """For each epoch, the columns of `_HEADER`."""
    model = policy.model
    solver = solver_for(model)
    states = list(map(label_text, model.states))
    actions = list(map(label_text, model.actions))
    phases = range(len(actions))  # No state has more actions than the model.
    for epoch in track(decision_epochs(model), "Writing the rule"):
        decisions = Decisions.of(policy, epoch)
        transitions = decisions.transitions
        pair = transitions.outcome_pair
        # A `Coded` column is its distinct values, and each row's place among them.
        yield (
            Coded([solver.epoch_label(epoch)], np.zeros_like(pair)),
            Coded(states, transitions.outcome_state),
            Coded(phases, transitions.pair_phase[pair]),
            Coded(actions, transitions.action[pair]),
            Coded(states, transitions.next_state),
            transitions.probability,
            decisions.reward,
            Coded(_DECISIONS, _decision_codes(decisions)),
            decisions.accept,
            decisions.if_accepted,
            decisions.if_rejected,
        )


def _decision_codes(decisions: Decisions) -> Ints:
    """(n_outcomes,) the place of each outcome's decision in `_DECISIONS`."""
    code = _DECISIONS.index
    codes = np.where(decisions.accept > 0, code("randomise"), code("reject"))
    codes[decisions.accept == 1] = code("accept")
    codes[decisions.transitions.outcome_forced] = code("forced")
    return codes


def write_cutoffs(policy: PlannedPolicy, path: PathLike) -> None:
    """The rows of `Plan.cutoffs`. In a problem about costs, `highest_cost` is minus `cutoff`."""
    model = policy.model
    epochs, moves = all_cutoffs(policy)  # A move is a state, an action and a next state.
    if _overfills_sheet(path, len(epochs)):
        raise InputError(f"there are {len(epochs):,} cut-offs, too many for xlsx: use .csv")

    states = list(map(label_text, model.states))
    actions = list(map(label_text, model.actions))
    is_stationary = solver_for(model).is_stationary
    # The columns are iterators, so that a long table is never held as Python objects.
    columns: dict[str, Iterable[Any]] = {
        "epoch": [None] * len(epochs) if is_stationary else map(int, epochs),
        "state": map(states.__getitem__, moves.state),
        "action": map(actions.__getitem__, moves.action),
        "next_state": map(states.__getitem__, moves.next_state),
        "cutoff": map(float, moves.cutoff),
    }
    if is_about_costs(policy.problem):
        columns["highest_cost"] = map(float, 0.0 - moves.cutoff)  # Negating would write -0.0.
    rows = zip(*columns.values(), strict=True)
    write_rows(path, list(columns), rows, chain(states, actions))
