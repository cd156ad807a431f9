"""A plan's whole rule as a table."""

import math
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from planners import Plan
from smdp_gym import InputError
from smdp_gym.files.tables.writing import MAX_SHEET_ROWS, write_rows
from smdp_gym.model.core import decision_epochs, total_outcomes
from smdp_gym.support.progress import track

from .decisions import Decisions

_HEADER = (
    *("epoch", "state", "phase", "action", "next_state", "probability", "reward"),
    *("decision", "accept_probability", "value_if_accepted", "value_if_rejected"),
)


def write_rule(path: Path, plan: Plan) -> None:
    """One row for each epoch and outcome. With no horizon, the epoch is blank: any."""
    model = plan.model
    if path.suffix.lower() == ".xlsx" and total_outcomes(model) >= MAX_SHEET_ROWS:
        raise InputError(
            f"the rule has {total_outcomes(model):,} rows, too many for xlsx: use .csv"
        )
    write_rows(path, _HEADER, _rows(plan), chain(model.states, model.actions))


def _rows(plan: Plan) -> Iterator[tuple[Any, ...]]:
    model = plan.model
    for epoch in track(decision_epochs(model), "Writing the rule"):
        decisions = Decisions.of(plan, epoch)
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
