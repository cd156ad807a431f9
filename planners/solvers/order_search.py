"""One epoch's search for each state's best viewing order."""

from typing import Any, TypeAlias

import numpy as np

from smdp_gym.support import Bools, Floats, Ints, allocating_kernel, helper

from ..backups.kernels import TIE, Arrays, Index, fill_q

MOST_ACTIONS = 16
# `first_outcome` and `probability`; one state's Q-values, and the outcome that they begin at.
_Offers: TypeAlias = tuple[Ints, Floats, Floats, Index]
_index = np.uint64
_ONE = _index(1)


@helper
def _views(offers: _Offers, pair: Index, one: float, other: float) -> tuple[float, float]:
    """E[max(Q(k, o), W)] for two W: the value of viewing `pair` before actions worth W."""
    first_outcome, probability, q_value, origin = offers
    with_one = 0.0
    with_other = 0.0
    own = _index(pair)
    for outcome in range(_index(first_outcome[own]), _index(first_outcome[own + _ONE])):
        worth = q_value[outcome - origin]
        share = probability[outcome]
        with_one += share * (worth if worth > one else one)
        with_other += share * (worth if worth > other else other)
    return with_one, with_other


@helper
def _view(offers: _Offers, pair: Index, continuation: float) -> float:
    return _views(offers, pair, continuation, continuation)[0]


@helper
def _beats(value: float, other: float) -> bool:
    return value > other + TIE * abs(other)


@helper
def _lowest_bit(bits: Index) -> Index:
    return bits & ~(bits - _ONE)


@helper
def _by_subsets(
    offers: _Offers, first: Index, count: Index, best: Floats, phase_of: Ints, order: Ints
) -> Any:
    """W(A) = max over k in A of E[max(Q(k, o), W(A - k))]. Ties keep the given order."""
    left = (_ONE << count) - _ONE
    # Each turn does a subset without the first action, and the same with it.
    for each in range(_index(0), left, _ONE + _ONE):
        subset = rest = _index(each)
        without = including = -np.inf
        while rest:
            bit = _lowest_bit(rest)
            smaller = subset ^ bit
            one, other = _views(offers, first + phase_of[bit], best[smaller], best[smaller + _ONE])
            rest = rest ^ bit
            without = max(without, one)
            including = max(including, other)
        best[subset] = without
        best[subset + _ONE] = max(including, _view(offers, first, without))
    value = best[left]
    for pair in range(first, first + count):
        rest = left
        bit = _lowest_bit(rest)
        while rest != bit:
            if not _beats(best[left], _view(offers, first + phase_of[bit], best[left ^ bit])):
                break
            rest ^= bit
            bit = _lowest_bit(rest)
        order[pair] = first + phase_of[bit]
        left = left ^ bit
    return value


@helper
def _by_swaps(offers: _Offers, order: Ints) -> float:
    """Swap neighbours while that helps. Each swap raises a W, and so never lowers one before it."""
    continuation = 0.0
    swapped = True
    while swapped:
        continuation = -np.inf
        swapped = False
        for phase in range(len(order) - 1, 0, -1):
            early = order[phase - 1]
            late = order[phase]
            kept = _view(offers, early, _view(offers, late, continuation))
            if _beats(_view(offers, late, _view(offers, early, continuation)), kept):
                order[phase - 1] = late
                order[phase] = early
                swapped = True
            continuation = _view(offers, order[phase], continuation)
        continuation = _view(offers, order[0], continuation)
    return continuation


@helper
def _mark(offers: _Offers, order: Ints, first: Index, end: Index, accept: Bools) -> None:
    """Mark the outcomes to accept when the pairs `order[first:end]` are viewed in that order."""
    first_outcome, probability, q_value, origin = offers
    continuation = -np.inf
    while end > first:
        end -= _ONE
        pair = _index(order[end])
        least = continuation - TIE * abs(continuation)
        total = 0.0
        for outcome in range(_index(first_outcome[pair]), _index(first_outcome[pair + _ONE])):
            worth = q_value[outcome - origin]
            accept[outcome] = worth >= least
            total += probability[outcome] * (worth if worth > continuation else continuation)
        continuation = total


@allocating_kernel
def best_orders(
    low: int,
    high: int,
    arrays: Arrays,
    values: Floats,
    given: Ints,
    first_order: Ints,
    accept: Bools,
) -> None:
    """Rearrange each state's pairs in `given` into the best order; fill `values` and `accept`.

    Beyond MOST_ACTIONS, swaps improve both that order and `first_order`, and the better one wins.
    """
    first_pair = arrays.first_pair
    first_outcome = arrays.first_outcome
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
        offers = first_outcome, arrays.probability, q_value, origin
        if first == end:
            values[state] = arrays.terminal_reward[state]
        elif end - first <= MOST_ACTIONS:
            values[state] = _by_subsets(offers, first, end - first, best, phase_of, given)
        else:
            values[state] = _by_swaps(offers, given[first:end])
            other = _by_swaps(offers, first_order[first:end])
            if _beats(other, values[state]):
                values[state] = other
                for pair in range(first, end):
                    given[pair] = first_order[pair]
        _mark(offers, given, first, end, accept)
