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
    edges = slice(None) if used is None else used
    heads = transitions.next_state[edges]
    tails = transitions.outcome_state[edges]
    backwards = sparse.csr_matrix((np.ones(len(heads)), (heads, tails)), shape=(len(goals),) * 2)
    found = dijkstra(backwards, indices=np.flatnonzero(goals), unweighted=True, min_only=True)
    return np.asarray(found)


def idle_states(stage: Stage) -> Bools:
    """(n_states,) the states from which nothing is ever paid, and no terminal state is reached."""
    transitions = stage.transitions
    (least, most) = stage.reward_range()
    eventful = transitions.is_terminal
    eventful[transitions.outcome_state[(least != 0) | (most != 0)]] = True
    return ~eventful if eventful.all() else np.isinf(distances(transitions, eventful))


def made_terminal(stage: Stage, states: Bools) -> Stage:
    """The stage without the actions of these states."""
    return stage.take(np.arange(len(states)), ~states)


def longest_episode(state: Ints, next_state: Ints, n_states: int) -> int | None:
    """The most moves along these edges, or None if they hold a cycle."""
    remaining = np.bincount(state, minlength=n_states)
    first = offsets(np.bincount(next_state, minlength=n_states))
    sources = state[np.argsort(next_state)]
    layer = np.flatnonzero(remaining == 0)
    moves = 0
    while True:
        reached = sources[spans(first[layer], first[layer + 1] - first[layer])]
        if not len(reached):
            return None if remaining.any() else moves
        states, edges = np.unique(reached, return_counts=True)
        remaining[states] -= edges
        layer = states[remaining[states] == 0]
        moves += bool(len(layer))
