"""List the states of a small network of resources."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from ...support.arrays import Floats, Ints
from ...support.errors import InputError
from ...support.memory import require_memory
from ..distribution import Distribution
from ..labels import Labels, Names
from ..stage import Stage
from .rows import Rows, stage_from_rows

# More than this many outcomes, over all distinct epochs, take minutes and gigabytes.
_MOST_OUTCOMES = 30_000_000
_PEAK_BYTES_AN_OUTCOME = 40
_PEAK_BYTES_A_STATE = 200
_ACTIONS = ("accept", "reject")


def network_stages(
    capacities: Ints, units: Ints, probability: Floats, rewards: Sequence[float | Distribution]
) -> tuple[list[Stage], Labels, Labels]:
    """The stage of each epoch, the states and the actions. The last state is the full one.

    `capacities` is (n_resources,), `units` (n_requests, n_resources), and `probability`
    (horizon, n_requests). `rewards` has one for each request.
    """
    shape = (capacities + 1).tolist()
    n_states = math.prod(shape)
    distinct_epochs, stage_of_epoch = np.unique(probability, axis=0, return_inverse=True)
    outcomes_a_state = len(units) + 2  # Accepting any request or none, and rejecting.
    _require_small(n_states, n_states * len(distinct_epochs) * outcomes_a_state)

    # Each sale that is possible: a state, a request that fits in it, and the state after.
    left = np.indices(shape).reshape(len(shape), -1).T  # (n_states, n_resources)
    fits = np.column_stack([(left >= each).all(axis=1) for each in units])
    state, request = np.nonzero(fits)
    left_after = left[state] - units[request]
    next_state = np.ravel_multi_index(tuple(left_after.T), shape)

    # The rows come in three runs: "accept" with a sale, "accept" with none, and "reject".
    names = Names(range(n_states), _ACTIONS)
    every_state = np.arange(n_states)
    stages = []
    for chances in distinct_epochs:
        no_sale = np.maximum(1 - np.bincount(state, chances[request], n_states), 0)
        rows = Rows(
            state=np.r_[state, every_state, every_state],
            action=np.repeat([0, 1], [len(state) + n_states, n_states]),
            next_state=np.r_[next_state, every_state, every_state],
            probability=np.r_[chances[request], no_sale, np.ones(n_states)],
            reward=np.concatenate([np.array(rewards)[request], np.zeros(2 * n_states)]),
        )
        stages.append(stage_from_rows(rows, rows.action, names))

    labels = tuple(product(*map(range, shape)))
    return [stages[each] for each in stage_of_epoch.ravel()], labels, _ACTIONS


def _require_small(n_states: int, n_outcomes: int) -> None:
    """Refuse a network that would take too long, or too much memory, to list."""
    if n_outcomes > _MOST_OUTCOMES:
        count = f"{n_states:,}" if n_states < 10**9 else f"about 10^{math.log10(n_states):.0f}"
        raise InputError(
            f"this network has {count} states, too many to list: planners.solve_network gives a "
            "rule for it, with a bound on the optimum"
        )
    n_bytes = _PEAK_BYTES_AN_OUTCOME * n_outcomes + _PEAK_BYTES_A_STATE * n_states
    require_memory(n_bytes, "listing this network, which solve_network avoids,")
