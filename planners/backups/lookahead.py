"""The backup that sees every action's draw at once: E[max_k Q(k, o_k)].

An outcome is the best if it is drawn, and every other action draws one that sorts below it.
Probabilities are summed upwards, because subtracting from 1 would lose tiny ones.

Each state is done in the quickest of three ways: `_by_next_state` if its actions differ only in
their probabilities, `_by_comparing` if it has few outcomes, and otherwise `_by_sorting`.
"""

import numpy as np
from typing_extensions import override

from smdp_gym.model.data import stage_at
from smdp_gym.support import Bools, Floats, Ints, allocating_kernel, helper

from .backup import Backup
from .kernels import Arrays, Index, fill_q, q_of, share_next_states
from .rule import DecisionRule

_index = np.uint64
_ZERO = _index(0)
_ONE = _index(1)
# `_by_comparing` takes states with up to this many outcomes, each in a lane of a vector.
_LANES = _index(32)
# Its scratch space is four rows of this length: Q-values, sums, chances and keys.
_ROW = 32
# `_sort` counts ranks for up to this many keys, and merges beyond.
_MOST_COUNTED = _index(16)
# Sorting makes an outcome this many times as costly to look ahead at as to threshold.
_SORTING_EFFORT = 5
# All bits of a float64 but its sign.
_MAGNITUDE = np.int64(2**63 - 1)


class LookaheadBackup(Backup):
    """All actions are drawn at once, and an unseen one shows its mean.

    A rule accepts an outcome if no other draw is better.
    """

    description = "Looking ahead"
    sweep_direction = "up"

    @override
    def greedy(self, epoch: int, next_values: Floats, out: Floats) -> DecisionRule:
        stage = stage_at(self.model, epoch)
        taken = np.empty(stage.transitions.n_outcomes)
        self.sweep(_lookahead, stage, next_values, out, taken, effort=_SORTING_EFFORT)
        return DecisionRule(taken / stage.transitions.probability)

    @override
    def maximise(self, epoch: int, next_values: Floats, out: Floats) -> None:
        stage = stage_at(self.model, epoch)
        self.sweep(_lookahead, stage, next_values, out, None, effort=_SORTING_EFFORT)

    @override
    def offer_probabilities(self, epoch: int, rule: DecisionRule) -> Floats:
        return stage_at(self.model, epoch).transitions.probability


@allocating_kernel
def _lookahead(low: int, high: int, arrays: Arrays, values: Floats, taken: Floats | None) -> None:
    """Fill `values` (n_states,) for the states from `low` to `high - 1`.

    Unless `taken` (n_outcomes,) is None, it receives each outcome's chance to be the best.
    """
    first_pair = arrays.first_pair
    first_outcome = arrays.first_outcome

    # Scratch space for the largest state, as a helper may not make arrays.
    most = _LANES
    for state in range(_index(low), _index(high)):
        size = first_outcome[first_pair[state + _ONE]] - first_outcome[first_pair[state]]
        most = max(most, _index(size))
    q_value = np.zeros(most)
    below = np.zeros(most)
    mass = np.zeros(most)
    lanes = np.zeros(4 * _ROW)
    words = lanes.view(np.int64)
    phase = np.empty(most, _index)
    order = np.empty(most, _index)
    spare = np.empty(most, _index)

    for state in range(_index(low), _index(high)):
        first = _index(first_pair[state])
        last = _index(first_pair[state + _ONE])
        origin = _index(first_outcome[first])
        size = _index(first_outcome[last]) - origin
        if size == 0:
            values[state] = arrays.terminal_reward[state]
        elif taken is None and _is_aligned(
            arrays, arrays.outcome_reward, arrays.unseen, first, last
        ):
            values[state] = _by_next_state(arrays, state, q_value, order, spare, mass)
        elif size <= _LANES:
            values[state] = _by_comparing(arrays, state, lanes, words, taken)
        else:
            values[state] = _by_sorting(
                arrays, state, q_value, below, mass, phase, order, spare, taken
            )


@helper
def _is_aligned(
    arrays: Arrays, outcome_reward: Floats | None, unseen: Bools | None, first: Index, last: Index
) -> bool:
    """Whether all actions pay the same, and have the same next states, as on the grid."""
    if outcome_reward is not None or unseen is not None or arrays.by_pair:
        return False
    return share_next_states(arrays.first_outcome, arrays.next_state, first, last)


@helper
def _by_next_state(
    arrays: Arrays, state: Index, q_value: Floats, order: Ints, spare: Ints, mass: Floats
) -> float:
    """The value of an aligned state, whose next states are ranked once for all its actions.

    The arrays are scratch space. `mass` sums each action's probability of the ranks so far.
    """
    first = _index(arrays.first_pair[state])
    n_actions = _index(arrays.first_pair[state + _ONE]) - first
    origin = _index(arrays.first_outcome[first])
    width = _index(arrays.first_outcome[first + _ONE]) - origin
    for each in range(width):
        q_value[each] = q_of(arrays, arrays.reward[state], origin + each)
    _sort(q_value, width, order, spare)

    for action in range(n_actions):
        mass[action] = 0.0
    total = 0.0
    for position in range(width):
        # The chances that the actions so far all draw below this rank, and that their best
        # draw is this rank.
        all_below = 1.0
        best_here = 0.0
        outcome = origin + order[position]
        for action in range(n_actions):
            share = arrays.probability[outcome + action * width]
            before = mass[action]
            mass[action] = before + share
            best_here = best_here * (before + share) + all_below * share
            all_below = all_below * before
        total += best_here * q_value[order[position]]
    return total


@helper
def _by_comparing(
    arrays: Arrays, state: Index, lanes: Floats, words: Ints, taken: Floats | None
) -> float:
    """The value of a small state, by comparing all its outcomes with each other.

    That takes vector instructions and no branch. `lanes` is scratch space, and `words` is the same
    memory as integers. A key is a Q-value's bits, made to sort as the float does.
    """
    q_value = lanes[:_ROW]
    below = lanes[_ROW : 2 * _ROW]
    chance = lanes[2 * _ROW : 3 * _ROW]
    key = words[3 * _ROW :]
    first = _index(arrays.first_pair[state])
    last = _index(arrays.first_pair[state + _ONE])
    origin = _index(arrays.first_outcome[first])

    for pair in range(first, last):
        fill_q(arrays, state, pair, q_value, origin)
        for outcome in range(
            _index(arrays.first_outcome[pair]), _index(arrays.first_outcome[pair + _ONE])
        ):
            chance[outcome - origin] = arrays.probability[outcome]
            word = words[outcome - origin]
            key[outcome - origin] = word ^ ((word >> 63) & _MAGNITUDE)

    # Multiply each outcome's chance by the probability that each other pair draws below it.
    for pair in range(first, last):
        start = _index(arrays.first_outcome[pair]) - origin
        end = _index(arrays.first_outcome[pair + _ONE]) - origin
        one = start
        while one < end:  # Two rivals a turn halve the traffic to memory.
            two = min(one + _ONE, end - _ONE)
            key_one = key[one]
            share_one = arrays.probability[origin + one]
            key_two = key[two]
            share_two = arrays.probability[origin + two] * (two > one)  # 0 if one was the last
            for lane in range(_LANES):
                own = key[lane]
                from_one = share_one if key_one < own else 0.0
                from_two = share_two if key_two < own else 0.0
                below[lane] += from_one + from_two
            one = two + _ONE
        for lane in range(_LANES):
            is_own = (lane >= start) & (lane < end)
            chance[lane] *= below[lane] * (not is_own) + is_own  # by 1 for its own outcomes
            key[lane] += is_own  # So it wins a tie with a later action.
            below[lane] = 0.0

    total = 0.0
    for lane in range(_index(arrays.first_outcome[last]) - origin):
        total += chance[lane] * q_value[lane]
        if taken is not None:
            taken[origin + lane] = chance[lane]
    return total


@helper
def _by_sorting(
    arrays: Arrays,
    state: Index,
    q_value: Floats,
    below: Floats,
    mass: Floats,
    phase: Ints,
    order: Ints,
    spare: Ints,
    taken: Floats | None,
) -> float:
    """The value of any state, by sorting its outcomes. All arrays but `taken` are scratch space."""
    first_outcome = arrays.first_outcome
    probability = arrays.probability
    first = _index(arrays.first_pair[state])
    last = _index(arrays.first_pair[state + _ONE])
    origin = _index(first_outcome[first])
    size = _index(first_outcome[last]) - origin
    for pair in range(first, last):
        mass[pair - first] = 0.0
        fill_q(arrays, state, pair, q_value, origin)
        for outcome in range(_index(first_outcome[pair]), _index(first_outcome[pair + _ONE])):
            phase[outcome - origin] = pair - first
    _sort(q_value, size, order, spare)

    # Upwards: the probability that each outcome's own pair draws below it.
    for position in range(size):
        each = order[position]
        below[each] = mass[phase[each]]
        mass[phase[each]] += probability[origin + each]

    # Downwards: `share` is the probability that no other pair draws anything better.
    total = 0.0
    none_better = 1.0
    for position in range(size):
        each = order[size - _ONE - position]
        share = none_better / (below[each] + probability[origin + each])
        total += share * probability[origin + each] * q_value[each]
        none_better = share * below[each]
        if taken is not None:
            taken[origin + each] = share * probability[origin + each]
        elif none_better == 0:
            break
    return total


@helper
def _sort(keys: Floats, size: Index, order: Ints, spare: Ints) -> None:
    """Fill `order` with the indices that sort `keys[:size]`: a few by counting, more by merging.

    numba's `argsort` allocates on each call, and takes seconds to compile.
    """
    if size <= _MOST_COUNTED:
        for each in range(size):
            key = keys[each]
            rank = _ZERO
            for other in range(each):
                is_below = _index(keys[other] <= key)
                rank += is_below
                spare[other] += _ONE - is_below
            spare[each] = rank
        for each in range(size):
            order[spare[each]] = each
        return

    # A merge sort from the bottom up, through `spare`.
    for position in range(size):
        order[position] = position
    width = _ONE
    while width < size:
        for start in range(_ZERO, size, width + width):
            left = _index(start)
            middle = min(_index(start) + width, size)
            right = middle
            end = min(middle + width, size)
            for position in range(left, end):
                if right == end or (left < middle and keys[order[left]] <= keys[order[right]]):
                    spare[position] = order[left]
                    left += _ONE
                else:
                    spare[position] = order[right]
                    right += _ONE
        for position in range(size):
            order[position] = spare[position]
        width += width
