"""The offline page that answers "accept or reject?" for a plan."""

import io
from pathlib import Path

import numpy as np

from planners import Plan
from planners.policies.cutoffs import Cutoffs, cutoffs_at, is_about_costs
from planners.policies.policy import planned_of
from smdp_gym import InputError
from smdp_gym.model.data import decision_epochs, has_unseen, stage_at
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import number, printable, track

from ...support.canvas import canvas
from ..pages import MOST_NUMBERS, fill_page, to_base64
from .cutoff_figure import draw_cutoffs

_NONE = -1  # what the page's script reads as "no action" or "no next state"


def write_plan_page(path: Path, plan: Plan, title: str) -> None:
    """Write a plan's page. It answers from the same bits as `plan.accepts`."""
    rule = _script_data(plan)

    picture = io.BytesIO()
    with canvas(picture, 9, 4.6) as figure:
        draw_cutoffs(figure, plan)

    value = number(-plan.value if rule["costs"] else plan.value)
    unseen = has_unseen(plan.model)
    fill_page(path, "plan/page.html", title, picture, rule=rule, value=value, unseen=unseen)


def _script_data(plan: Plan) -> dict[str, object]:
    """What the page's script reads. Epochs with the same transitions share their list of moves."""
    model = plan.model
    n_cutoffs = 0
    list_indices: dict[int, int] = {}  # by the id of the transitions
    move_lists: list[dict[str, str]] = []
    epochs = []
    for epoch in track(decision_epochs(model), "Writing the page"):
        transitions = stage_at(model, epoch).transitions
        moves = _merge_unseen(cutoffs_at(planned_of(plan.policy), epoch), transitions)
        n_cutoffs += len(moves.state)
        if n_cutoffs > MOST_NUMBERS:
            raise InputError(f"a page holds {MOST_NUMBERS:,} cut-offs at most: use --cutoffs")

        if id(transitions) not in list_indices:
            list_indices[id(transitions)] = len(move_lists)
            move_lists.append(_move_list(moves, transitions, model.n_states))

        # The page decides by `least` and shows `tie`, for which a rounded difference will do.
        margin = np.zeros(len(moves.tie))
        np.subtract(moves.tie, moves.least, out=margin, where=np.isfinite(moves.tie))
        list_index = list_indices[id(transitions)]
        epochs.append([list_index, to_base64(moves.least, "<f8"), to_base64(margin, "<f4")])

    return {
        "states": list(map(printable, model.states)),
        "actions": list(map(printable, model.actions)),
        "start": int(model.start.argmax()),
        "horizon": model.horizon,
        "costs": is_about_costs(model),
        "count": n_cutoffs,
        "lists": move_lists,
        "epochs": epochs,
    }


def _move_list(moves: Cutoffs, transitions: Transitions, n_states: int) -> dict[str, str]:
    """Each move's state, action and next state, and each state's last action."""
    forced = transitions.pair_forced
    last_action = np.full(n_states, _NONE)
    last_action[transitions.pair_state[forced]] = transitions.action[forced]

    columns = {
        "state": moves.state,
        "action": moves.action,
        "next": moves.next_state,
        "last": last_action,
    }
    return {key: to_base64(column, "<i4") for key, column in columns.items()}


def _merge_unseen(moves: Cutoffs, transitions: Transitions) -> Cutoffs:
    """`moves`, with those of each unseen action as one move that has no next state."""
    if not transitions.has_unseen:
        return moves

    first_outcomes = np.flatnonzero(transitions.rank == 0)  # one for each move, forced or not
    first_outcomes = first_outcomes[~transitions.outcome_forced[first_outcomes]]
    next_state = np.where(transitions.outcome_shown[first_outcomes], moves.next_state, _NONE)
    return moves._replace(next_state=next_state).take(transitions.outcome_offered[first_outcomes])
