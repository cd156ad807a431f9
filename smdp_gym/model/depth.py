"""The horizon of a problem that always ends."""

import numpy as np

from ..support.arrays import Ints, offsets, spans


def longest_episode(state: Ints, next_state: Ints, n_states: int) -> int | None:
    """The most moves along these edges, or None if they hold a cycle."""
    remaining = np.bincount(state, minlength=n_states)
    first = offsets(np.bincount(next_state, minlength=n_states))
    sources = state[np.argsort(next_state)]
    layer, moves = np.flatnonzero(remaining == 0), 0
    while True:
        reached = sources[spans(first[layer], first[layer + 1] - first[layer])]
        if not len(reached):
            return None if remaining.any() else moves
        states, edges = np.unique(reached, return_counts=True)
        remaining[states] -= edges
        layer = states[remaining[states] == 0]
        moves += bool(len(layer))
