"""The recursions on stored stages, in which a whole distribution of rewards is one outcome.

With its values sorted and their tail sums at hand, E[max(R + c, W)] is one search. A rule is one
cut-off for each stored outcome: the least amount that it accepts.
"""

from typing import Any, NamedTuple

import numpy as np

from smdp_gym.internal import Pooled, pooled_at, stored_at
from smdp_gym.support import Floats, Kernel, helper

from .kernels import TIE, Arrays
from .sweep import Sweeper

# A search costs about as much as this many turns of the plain recursion's inner loop.
_SEARCH_EFFORT = 20
_NONE = np.zeros(0)


class Followed(NamedTuple):
    """One epoch under a rule."""

    thresholds: Floats  # (n_pairs,) what rejecting is worth; NaN where the action is forced
    accept: Floats  # (n_outcomes,) the probability of accepting each stored outcome


@helper
def _first_accepted(pooled: Pooled, outcome: int, cutoff: float, hint: int) -> int:
    """The position of the least value that pays `cutoff` or more.

    Neighbouring states have close cut-offs, so the search gallops out from the last result.
    """
    values, scale, shift = pooled.values, pooled.scale[outcome], pooled.shift[outcome]
    low, high = pooled.first[outcome], pooled.end[outcome]
    probe, stride = min(max(hint, low), high - 1), 1
    while low <= probe < high:
        if scale * values[probe] + shift < cutoff:
            low, probe = probe + 1, probe + stride
        else:
            high, probe = probe, probe - stride
        stride *= 2
    while low < high:
        middle = (low + high) >> 1
        if scale * values[middle] + shift < cutoff:
            low = middle + 1
        else:
            high = middle
    return low  # type: ignore[no-any-return]


@Kernel
def _step(
    low: int, high: int, arrays: Arrays, pooled: Pooled, cutoffs: Any, values: Any, out: Followed
) -> None:
    """Follow `cutoffs`, or the best rule if that is empty. `out` is filled unless it is empty."""
    hint = 0
    for state in range(low, high):
        first_pair, last_pair = (
            np.int64(arrays.first_pair[state]),
            np.int64(arrays.first_pair[state + 1]) - 1,
        )
        continuation = arrays.terminal_reward[state]
        for pair in range(last_pair, first_pair - 1, -1):
            total = 0.0
            for outcome in range(
                np.int64(arrays.first_outcome[pair]), np.int64(arrays.first_outcome[pair + 1])
            ):
                next_value = arrays.next_values[arrays.next_state[outcome]]
                cut = pooled.first[outcome]
                if pair < last_pair:
                    cutoff = cutoffs[outcome] if len(cutoffs) else continuation - next_value
                    cut = _first_accepted(pooled, outcome, cutoff, hint)
                    hint = cut if pooled.scale[outcome] else hint
                earned = pooled.above[cut] * (pooled.shift[outcome] + next_value)
                earned += pooled.scale[outcome] * pooled.partial[cut]
                total += arrays.probability[outcome] * (earned + pooled.below[cut] * continuation)
                if len(out.accept):
                    out.accept[outcome] = pooled.above[cut]
            if len(out.accept):
                out.thresholds[pair] = continuation if pair < last_pair else np.nan
            continuation = total
        values[state] = continuation


def step(
    sweep: Sweeper,
    epoch: int,
    next_values: Floats,
    values: Floats,
    cutoffs: Floats = _NONE,
    out: Followed = Followed(_NONE, _NONE),  # noqa: B008
) -> None:
    """Fill `values` for a model with draws: under `cutoffs`, or else under the best rule."""
    stage, pooled = stored_at(sweep.model, epoch), pooled_at(sweep.model, epoch)
    sweep.over(stage, _step, next_values, pooled, cutoffs, values, out, effort=_SEARCH_EFFORT)


def followed(sweep: Sweeper, epoch: int, next_values: Floats, cutoffs: Floats = _NONE) -> Followed:
    """What `step` does in each pair and outcome."""
    transitions = stored_at(sweep.model, epoch).transitions
    out = Followed(np.empty(transitions.n_pairs), np.empty(transitions.n_outcomes))
    step(sweep, epoch, next_values, np.empty(transitions.n_states), cutoffs, out)
    return out


def cutoffs_for(thresholds: Floats, next_values: Floats) -> Floats:
    """The least amounts that reach these thresholds, ties included; -inf for a NaN one."""
    cutoffs = thresholds - TIE * np.abs(thresholds) - next_values
    return np.where(np.isnan(thresholds), -np.inf, cutoffs)
