"""One epoch of each backward recursion, for the states from `low` to `high - 1`.

Q(k, o) is what accepting the outcome o of a state's k-th action is worth. W(k), the continuation
value, is what the state is worth once the actions before the k-th have been rejected.

The recursions visit a state's actions last to first. So the kernels also walk states and
outcomes downwards: memory is then read as one stream, which processors prefetch, and long rows run
three times as fast. Indices are unsigned, which spares numba's check for negative ones.

A state's last action is forced. Each recursion starts from a continuation value that makes it so.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from smdp_gym.support import Array, Bools, Floats, Ints, Kernel, helper

Index: TypeAlias = int | np.uint64
_index = np.uint64
_signed = np.int64
# An unsigned index plus a plain 1 would no longer be unsigned.
_ONE = _index(1)
_TWO = _index(2)

# Outcomes this close to their threshold, relatively, differ by rounding only: ties, which accept.
# That is about a hundred roundings of a float64.
TIE = 2e-14


class Arrays(NamedTuple):
    """What the kernels read of one epoch. Q(k, o) is a reward plus `next_values[next_state[o]]`."""

    first_pair: Ints  # (n_states + 1,)
    first_outcome: Ints  # (n_pairs + 1,)
    next_state: Ints  # (n_outcomes,)
    probability: Floats  # (n_outcomes,)
    reward: Floats  # by state or by pair; read only if outcome_reward is None
    by_pair: bool  # whether `reward` is by pair
    outcome_reward: Floats | None  # (n_outcomes,); numba compiles each case on its own
    terminal_reward: Floats  # (n_states,)
    next_values: Floats  # (n_states,) discount * V[t + 1]
    unseen: Bools | None  # (n_pairs,)


@helper
def _walk_start(arrays: Arrays, high: int) -> tuple[Index, Index, Index]:
    """Where a walk downwards starts: one past its last state, pair and outcome."""
    state = _index(high)
    pair = _index(arrays.first_pair[state])
    return state, pair, _index(arrays.first_outcome[pair])


@helper
def pair_reward(arrays: Arrays, state: Index, pair: Index) -> Any:
    """The reward that all of a pair's outcomes pay, unless rewards are by outcome."""
    return arrays.reward[pair if arrays.by_pair else state]


@helper
def _reward(outcome_reward: Floats | None, otherwise: float, outcome: Index) -> Any:
    """What an outcome pays.

    numba drops a branch on None only for an argument, hence this function of its own.
    """
    if outcome_reward is None:
        return otherwise
    return outcome_reward[outcome]


@helper
def q_of(arrays: Arrays, reward: float, outcome: Index) -> Any:
    """Q(k, o), where `reward` is the pair's `pair_reward`."""
    paid = _reward(arrays.outcome_reward, reward, outcome)
    return paid + arrays.next_values[arrays.next_state[outcome]]


@helper
def is_unseen(unseen: Bools | None, pair: Index) -> Any:
    """Whether the pair is marked unseen. Pass `arrays.unseen`, so that numba drops the branch."""
    if unseen is None:
        return False
    return unseen[pair]


@helper
def mean_q(arrays: Arrays, reward: float, first: Index, end: Index) -> float:
    """E[Q(k, o)] over a pair's outcomes, from `first` to `end - 1`."""
    mean = 0.0
    while end > first:
        end -= _ONE
        mean += arrays.probability[end] * q_of(arrays, reward, end)
    return mean


@helper
def fill_q(arrays: Arrays, state: Index, pair: Index, out: Floats, origin: Index) -> None:
    """Put the pair's Q-values in `out`, whose entry 0 is the outcome `origin`.

    Each outcome of an unseen pair gets their mean, as that is all that is known when choosing.
    """
    reward = pair_reward(arrays, state, pair)
    first = _index(arrays.first_outcome[pair])
    end = _index(arrays.first_outcome[pair + _ONE])
    unseen = is_unseen(arrays.unseen, pair)
    mean = mean_q(arrays, reward, first, end) if unseen else 0.0
    for outcome in range(first, end):
        out[outcome - origin] = mean if unseen else q_of(arrays, reward, outcome)


@helper
def share_next_states(first_outcome: Ints, next_state: Ints, first: Index, end: Index) -> bool:
    """Whether the pairs from `first` to `end - 1`, one at least, have the same next states.

    The lookahead backup can then sort those once for all the pairs.
    """
    origin = _index(first_outcome[first])
    end_outcome = _index(first_outcome[end])
    width = _index(first_outcome[first + _ONE]) - origin
    same = True
    for pair in range(first + _ONE, end):
        same &= _index(first_outcome[pair + _ONE] - first_outcome[pair]) == width
    if same:
        for outcome in range(origin + width, end_outcome):
            same &= next_state[outcome] == next_state[outcome - width]
    return same


@helper
def _least_accepted(threshold: float) -> float:
    """The least Q-value that ties with `threshold`."""
    return threshold - TIE * abs(threshold)


@helper
def _choose(
    arrays: Arrays, reward: float, outcome: Index, continuation: float, accept: Bools | None
) -> Any:
    """p(k, o) max(Q(k, o), W(k + 1)). It marks the choice in `accept`, unless that is None."""
    q_value = q_of(arrays, reward, outcome)
    if accept is not None:
        accept[outcome] = q_value >= _least_accepted(continuation)
    return arrays.probability[outcome] * (q_value if q_value > continuation else continuation)


@Kernel
def threshold(low: int, high: int, arrays: Arrays, values: Floats, accept: Bools | None) -> None:
    """W(k) = E[max(Q(k, o), W(k + 1))], or max(E[Q(k, o)], W(k + 1)) for an unseen action.

    `values` (n_states,) receives each state's first W. Unless `accept` (n_outcomes,) is None, it
    receives whether each outcome is accepted.
    """
    state, pair, outcome = _walk_start(arrays, high)
    while state > _index(low):
        state -= _ONE
        first_pair = _index(arrays.first_pair[state])
        # Anything beats -inf, so the last action is always accepted.
        continuation = -np.inf if pair > first_pair else arrays.terminal_reward[state]
        while pair > first_pair:
            pair -= _ONE
            reward = pair_reward(arrays, state, pair)
            first = _index(arrays.first_outcome[pair])
            if is_unseen(arrays.unseen, pair):
                mean = mean_q(arrays, reward, first, outcome)
                if accept is not None:
                    for each in range(first, outcome):
                        accept[each] = mean >= _least_accepted(continuation)
                outcome = first
                continuation = mean if mean > continuation else continuation
                continue

            outcome -= _ONE
            total = _choose(arrays, reward, outcome, continuation, accept)
            # Two outcomes a turn halve the chain of additions that wait for each other.
            while outcome > first + _ONE:
                outcome -= _TWO
                lower = _choose(arrays, reward, outcome, continuation, accept)
                upper = _choose(arrays, reward, outcome + _ONE, continuation, accept)
                total += lower + upper
            if outcome > first:
                outcome -= _ONE
                total += _choose(arrays, reward, outcome, continuation, accept)
            continuation = total
        values[state] = continuation


@Kernel
def evaluate(
    low: int, high: int, arrays: Arrays, values: Floats, accept: Array, continuations: Floats | None
) -> None:
    """Fill `values` (n_states,) with what a given rule is worth.

    `accept` (n_outcomes,) has its probabilities, which are 1 for a last action. Unless
    `continuations` (n_pairs,) is None, it receives what rejecting each pair is worth.
    """
    state, pair, outcome = _walk_start(arrays, high)
    while state > _index(low):
        state -= _ONE
        first_pair = _index(arrays.first_pair[state])
        # The last action is never rejected, so this 0 gets no weight.
        continuation = 0.0 if pair > first_pair else arrays.terminal_reward[state]
        while pair > first_pair:
            pair -= _ONE
            reward = pair_reward(arrays, state, pair)
            first = _index(arrays.first_outcome[pair])
            earned = 0.0
            rejected = 0.0
            while outcome > first:
                outcome -= _ONE
                taken = arrays.probability[outcome] * accept[outcome]
                earned += taken * q_of(arrays, reward, outcome)
                rejected += arrays.probability[outcome] - taken
            if continuations is not None:
                continuations[pair] = continuation
            continuation = earned + rejected * continuation
        values[state] = continuation


@Kernel
def evaluate_greedy(
    low: int, high: int, arrays: Arrays, values: Floats, planned_values: Floats
) -> None:
    """`evaluate` for the rule that `threshold` makes from `planned_values`, in a single pass.

    It runs two recursions side by side. The one on `planned_values`, (n_states,) and discounted,
    decides what is accepted. The one on `arrays.next_values` adds up what that earns. No action may
    be unseen.
    """
    state, pair, outcome = _walk_start(arrays, high)
    while state > _index(low):
        state -= _ONE
        first_pair = _index(arrays.first_pair[state])
        planned_rest = -np.inf
        continuation = arrays.terminal_reward[state]  # It stays only if there is no action.
        while pair > first_pair:
            pair -= _ONE
            reward = pair_reward(arrays, state, pair)
            first = _index(arrays.first_outcome[pair])
            least = _least_accepted(planned_rest)
            planned = 0.0
            earned = 0.0
            while outcome > first:
                outcome -= _ONE
                paid = _reward(arrays.outcome_reward, reward, outcome)
                planned_q = paid + planned_values[arrays.next_state[outcome]]
                q_value = q_of(arrays, reward, outcome)
                probability = arrays.probability[outcome]
                planned += probability * (planned_q if planned_q > planned_rest else planned_rest)
                earned += probability * (q_value if planned_q >= least else continuation)
            planned_rest = planned
            continuation = earned
        values[state] = continuation


@Kernel
def reach(
    low: int, high: int, arrays: Arrays, accept: Array, order: Ints | None, out: Floats
) -> None:
    """Fill `out` (n_pairs,) with the probability of reaching each pair.

    That is z(k) in El Chamie and Acikmese (2015). `accept` and `order` are those of a
    `DecisionRule`.
    """
    first_pair = arrays.first_pair
    first_outcome = arrays.first_outcome
    probability = arrays.probability
    for state in range(low, high):
        reached = 1.0
        # Signed, as `pair` must have one type whether or not it comes from `order`.
        for place in range(_signed(first_pair[state]), _signed(first_pair[state + 1])):
            pair = place if order is None else order[place]
            out[pair] = reached
            rejected = 0.0
            for outcome in range(first_outcome[pair], first_outcome[pair + 1]):
                rejected += probability[outcome] * (1.0 - accept[outcome])
            reached *= rejected
