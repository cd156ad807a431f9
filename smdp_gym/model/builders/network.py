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


def network_stages(
    capacities: Ints, units: Ints, probability: Floats, rewards: Sequence[float | Distribution]
) -> tuple[list[Stage], Labels, Labels]:
    """The stage of each epoch, the states and the actions. The last state is the full one."""
    shape = (capacities + 1).tolist()
    epochs = np.unique(probability, axis=0, return_inverse=True)
    n_states = math.prod(shape)
    if (size := n_states * len(epochs[0]) * (len(units) + 2)) > _MOST_OUTCOMES:
        count = f"{n_states:,}" if n_states < 10**9 else f"about 10^{math.log10(n_states):.0f}"
        raise InputError(
            f"this network has {count} states, too many to list: planners.solve_network gives a "
            "rule for it, with a bound on the optimum"
        )
    require_memory(40 * size + 200 * n_states, "listing this network, which solve_network avoids,")
    left = np.indices(shape).reshape(len(shape), -1).T
    names = Names(range(n_states), ("accept", "reject"))
    state, request = np.nonzero(np.column_stack([(left >= each).all(axis=1) for each in units]))
    target = np.ravel_multi_index(tuple((left[state] - units[request]).T), shape)
    everywhere = np.arange(n_states)
    stages = []
    for chances in epochs[0]:
        nothing = np.maximum(1 - np.bincount(state, chances[request], n_states), 0)
        rows = Rows(
            np.r_[state, everywhere, everywhere],
            np.repeat([0, 1], [len(state) + n_states, n_states]),
            np.r_[target, everywhere, everywhere],
            np.r_[chances[request], nothing, np.ones(n_states)],
            np.concatenate([np.array(rewards)[request], np.zeros(2 * n_states)]),
        )
        stages.append(stage_from_rows(rows, rows.action, names))
    labels = tuple(product(*map(range, shape)))
    return [stages[each] for each in epochs[1].ravel()], labels, names.actions
