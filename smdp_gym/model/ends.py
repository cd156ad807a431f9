"""Where episodes can end, and how long they can last."""

import numpy as np

from ..support.arrays import Bools, Floats, Ints, offsets, spans
from .stage import Stage
from .transitions import Transitions


def distances(transitions: Transitions, goals: Bools, used: Bools | None = None) -> Floats:
    """(n_states,) the fewest moves to one of `goals`, by the `used` outcomes; inf if none leads."""
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra

    if not goals.any():
        return np.full(len(goals), np.inf)

    # One search from all the goals, along the moves in reverse, reaches every state.
    edges = slice(None) if used is None else used
    targets = transitions.next_state[edges]
    sources = transitions.outcome_state[edges]
    shape = (len(goals), len(goals))
    backwards = sparse.csr_matrix((np.ones(len(targets)), (targets, sources)), shape=shape)
    found = dijkstra(backwards, indices=np.flatnonzero(goals), unweighted=True, min_only=True)
    return np.asarray(found)


def idle_states(stage: Stage) -> Bools:
    """(n_states,) the states from which nothing is ever paid, and no terminal state is reached."""
    transitions = stage.transitions
    least, most = stage.reward_range()
    pays = (least != 0) | (most != 0)
    ends_or_pays = transitions.is_terminal
    ends_or_pays[transitions.outcome_state[pays]] = True
    if ends_or_pays.all():
        return np.zeros(transitions.n_states, bool)
    return np.isinf(distances(transitions, ends_or_pays))


def made_terminal(stage: Stage, states: Bools) -> Stage:
    """The stage without the actions of these states."""
    return stage.take(np.arange(len(states)), ~states)


def longest_episode(state: Ints, next_state: Ints, n_states: int) -> int | None:
    """The most moves along the edges from `state` to `next_state`, or None if they hold a cycle.

    States are removed layer by layer, from the end: each layer has no edges left to follow.
    """
    edges_left = np.bincount(state, minlength=n_states)
    first_incoming = offsets(np.bincount(next_state, minlength=n_states))
    sources = state[np.argsort(next_state)]

    layer = np.flatnonzero(edges_left == 0)
    moves = 0
    while True:
        n_incoming = first_incoming[layer + 1] - first_incoming[layer]
        predecessors = sources[spans(first_incoming[layer], n_incoming)]
        if not len(predecessors):
            return None if edges_left.any() else moves
        states, n_edges = np.unique(predecessors, return_counts=True)
        edges_left[states] -= n_edges
        layer = states[edges_left[states] == 0]
        if len(layer):
            moves += 1
