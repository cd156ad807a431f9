"""One epoch's search for each state's best viewing order.

W(A) is what a state is q_value if only the set A of its actions is left to view, in the best order.
A set is stored as bits: bit k stands for the action in phase k of the given order.
"""

from typing import Any, NamedTuple

import numpy as np

from smdp_gym.support import Bools, Floats, Ints, allocating_kernel, helper

from ..backups.kernels import TIE, Arrays, Index, fill_q

# The exact search takes states with up to this many actions.
MOST_ACTIONS = 16
_index = np.uint64
_ONE = _index(1)


class _StateOffers(NamedTuple):
    """What the search reads of one state."""

    first_outcome: Ints  # (n_pairs + 1,) of the whole stage
    probability: Floats  # (n_outcomes,) of the whole stage
    q_value: Floats  # of the state's own outcomes
    origin: Index  # the outcome that `q_value` begins at


@helper
def _view_twice(offers: _StateOffers, pair: Index, one: float, other: float) -> tuple[float, float]:
    """`_view` for the continuations `one` and `other`, in a single pass over the outcomes."""
    first_outcome = offers.first_outcome
    with_one = 0.0
    with_other = 0.0
    own = _index(pair)
    for outcome in range(_index(first_outcome[own]), _index(first_outcome[own + _ONE])):
        q_value = offers.q_value[outcome - offers.origin]
        share = offers.probability[outcome]
        with_one += share * (q_value if q_value > one else one)
        with_other += share * (q_value if q_value > other else other)
    return with_one, with_other


@helper
def _view(offers: _StateOffers, pair: Index, continuation: float) -> float:
    """E[max(Q(k, o), W)]: the value of viewing `pair` before actions worth W, `continuation`."""
    return _view_twice(offers, pair, continuation, continuation)[0]


@helper
def _beats(value: float, other: float) -> bool:
    """Whether `value` is higher by more than a tie."""
    return value > other + TIE * abs(other)


@helper
def _lowest_bit(bits: Index) -> Index:
    return bits & ~(bits - _ONE)


@helper
def _by_subsets(
    offers: _StateOffers, first: Index, count: Index, best: Floats, phase_of: Ints, order: Ints
) -> Any:
    """W(A) = max over k in A of E[max(Q(k, o), W(A - k))]. Ties keep the given order.

    For the state whose `count` pairs begin at `first`, it writes the best order into `order`, and
    returns its value. `best` is scratch space for W by set, and `phase_of[1 << k]` is k.
    """
    all_actions = (_ONE << count) - _ONE
    # Each turn does a subset without the first action, and the same with it.
    for each in range(_index(0), all_actions, _ONE + _ONE):
        subset = _index(each)
        rest = subset
        without = -np.inf
        including = -np.inf
        while rest:
            bit = _lowest_bit(rest)
            smaller = subset ^ bit
            viewed = first + phase_of[bit]
            one, other = _view_twice(offers, viewed, best[smaller], best[smaller + _ONE])
            rest = rest ^ bit
            without = max(without, one)
            including = max(including, other)
        best[subset] = without
        best[subset + _ONE] = max(including, _view(offers, first, without))
    value = best[all_actions]

    # Read the order off: next comes the earliest action that attains W of those that are left.
    left = all_actions
    for pair in range(first, first + count):
        rest = left
        bit = _lowest_bit(rest)
        while rest != bit:
            if_next = _view(offers, first + phase_of[bit], best[left ^ bit])
            if not _beats(best[left], if_next):
                break
            rest ^= bit
            bit = _lowest_bit(rest)
        order[pair] = first + phase_of[bit]
        left = left ^ bit
    return value


@helper
def _by_swaps(offers: _StateOffers, order: Ints) -> float:
    """Swap neighbours in one state's `order` while that helps, and return its value.

    Each swap raises a W, and so never lowers one before it.
    """
    continuation = 0.0
    swapped = True
    while swapped:
        continuation = -np.inf
        swapped = False
        for phase in range(len(order) - 1, 0, -1):
            early = order[phase - 1]
            late = order[phase]
            kept = _view(offers, early, _view(offers, late, continuation))
            exchanged = _view(offers, late, _view(offers, early, continuation))
            if _beats(exchanged, kept):
                order[phase - 1] = late
                order[phase] = early
                swapped = True
            continuation = _view(offers, order[phase], continuation)
        continuation = _view(offers, order[0], continuation)
    return continuation


@helper
def _mark_accepted(
    offers: _StateOffers, order: Ints, first: Index, end: Index, accept: Bools
) -> None:
    """Mark the outcomes to accept when the pairs `order[first:end]` are viewed in that order."""
    first_outcome = offers.first_outcome
    continuation = -np.inf
    while end > first:
        end -= _ONE
        pair = _index(order[end])
        least = continuation - TIE * abs(continuation)
        total = 0.0
        for outcome in range(_index(first_outcome[pair]), _index(first_outcome[pair + _ONE])):
            q_value = offers.q_value[outcome - offers.origin]
            accept[outcome] = q_value >= least
            total += offers.probability[outcome] * (
                q_value if q_value > continuation else continuation
            )
        continuation = total


@allocating_kernel
def best_orders(
    low: int,
    high: int,
    arrays: Arrays,
    values: Floats,
    order: Ints,
    other_start: Ints,
    accept: Bools,
) -> None:
    """Find the best order of the states from `low` to `high - 1`.

    `order` (n_pairs,) comes in as the given order, and leaves as the best. `values` (n_states,) and
    `accept` (n_outcomes,) receive its values and its rule. Beyond MOST_ACTIONS, swaps improve both
    the given order and `other_start`, and the better one wins.
    """
    first_pair = arrays.first_pair
    first_outcome = arrays.first_outcome

    # Scratch space for the most outcomes and the most actions, as a helper may not make arrays.
    most: Any = 0
    widest: Any = 0
    for state in range(low, high):
        first = first_pair[state]
        end = first_pair[state + 1]
        most = max(most, np.int64(first_outcome[end] - first_outcome[first]))
        widest = max(widest, min(np.int64(end - first), MOST_ACTIONS))
    q_value = np.empty(most)
    best = np.empty(1 << widest)
    phase_of = np.empty(1 << widest, _index)
    for phase in range(widest):
        phase_of[1 << phase] = phase

    for state in range(low, high):
        first = _index(first_pair[state])
        end = _index(first_pair[state + 1])
        origin = _index(first_outcome[first])
        for pair in range(first, end):
            fill_q(arrays, _index(state), pair, q_value, origin)
        offers = _StateOffers(first_outcome, arrays.probability, q_value, origin)

        if first == end:
            values[state] = arrays.terminal_reward[state]
        elif end - first <= MOST_ACTIONS:
            values[state] = _by_subsets(offers, first, end - first, best, phase_of, order)
        else:
            values[state] = _by_swaps(offers, order[first:end])
            other = _by_swaps(offers, other_start[first:end])
            if _beats(other, values[state]):
                values[state] = other
                for pair in range(first, end):
                    order[pair] = other_start[pair]
        _mark_accepted(offers, order, first, end, accept)
