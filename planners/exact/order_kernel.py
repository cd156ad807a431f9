"""The best viewing order of each state in one epoch."""

from typing import Any

import numpy as np

from smdp_gym.support import allocating_kernel, helper

from ..kernels import TIE, Arrays

MOST_ACTIONS = 16


@helper
def _view(offers: Any, pair: int, rest: float) -> float:
    """E[max(Q(k, o), rest)]: the worth of viewing `pair` before actions that are worth `rest`."""
    first_outcome, probability, worth = offers
    total = 0.0
    for outcome in range(first_outcome[pair], first_outcome[pair + 1]):
        total += probability[outcome] * (worth[outcome] if worth[outcome] > rest else rest)
    return total


@helper
def _beats(value: float, other: float) -> bool:
    return value > other + TIE * abs(other)


@helper
def _by_subsets(offers: Any, order: Any) -> float:
    """W(A) = max over k in A of E[max(Q(k, o), W(A - k))]. Ties keep the given order."""
    count, first = len(order), np.int64(order[0])
    best, leader = np.empty(1 << count), np.empty(1 << count, np.int64)
    best[0] = -np.inf
    for subset in range(1, 1 << count):
        leader[subset] = -1
        for phase in range(count):
            if subset >> phase & 1:
                value = _view(offers, int(first + phase), best[subset ^ (1 << phase)])
                if leader[subset] < 0 or _beats(value, best[subset]):
                    best[subset], leader[subset] = value, phase
    left: Any = (1 << count) - 1
    for phase in range(count):
        order[phase] = first + leader[left]
        left ^= 1 << leader[left]
    return best[-1]  # type: ignore[no-any-return]


@helper
def _by_swaps(offers: Any, order: Any) -> float:
    """Swap neighbours while that helps. Each swap raises a W, and so never lowers one before it."""
    rest, swapped = 0.0, True
    while swapped:
        rest, swapped = -np.inf, False
        for phase in range(len(order) - 1, 0, -1):
            early, late = order[phase - 1], order[phase]
            kept = _view(offers, early, _view(offers, late, rest))
            if _beats(_view(offers, late, _view(offers, early, rest)), kept):
                order[phase - 1], order[phase], swapped = late, early, True
            rest = _view(offers, order[phase], rest)
        rest = _view(offers, order[0], rest)
    return rest


@allocating_kernel
def arrange(
    low: int, high: int, arrays: Arrays, worth: Any, values: Any, given: Any, boldest: Any
) -> None:
    """Rearrange each state's pairs in `given` into the best order found, and fill `values`.

    Beyond MOST_ACTIONS, swaps improve both that order and `boldest`, and the better one wins.
    """
    offers = arrays.first_outcome, arrays.probability, worth
    for state in range(low, high):
        first, end = arrays.first_pair[state], arrays.first_pair[state + 1]
        if first == end:
            values[state] = arrays.terminal_reward[state]
        elif end - first <= MOST_ACTIONS:
            values[state] = _by_subsets(offers, given[first:end])
        else:
            values[state] = _by_swaps(offers, given[first:end])
            other = _by_swaps(offers, boldest[first:end])
            if _beats(other, values[state]):
                values[state] = other
                for pair in range(first, end):
                    given[pair] = boldest[pair]
