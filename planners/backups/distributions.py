"""The recursions on stored stages, in which a whole distribution of rewards is one outcome.

With its values sorted and their tail sums at hand, E[max(R + c, W)] is one search. A rule is one
cut-off for each stored outcome: the least amount that it accepts.
"""

from typing import Any, NamedTuple

import numpy as np

from smdp_gym.model.data import packed_at, stage_at
from smdp_gym.model.packing import PackedRewards
from smdp_gym.support import Floats, Kernel, helper

from .kernels import TIE, Arrays
from .threads import LARGEST_PIECE, Sweeper

# A search costs about as much as this many turns of the plain recursion's inner loop.
_SEARCH_EFFORT = 20
_NONE, _FIRST_STRIDE = np.zeros(0), 64
_index = np.uint64
_ONE = _index(1)


class Followed(NamedTuple):
    """One epoch under a rule."""

    thresholds: Floats  # (n_pairs,) what rejecting is worth; NaN where the action is forced
    accept: Floats  # (n_outcomes,) the probability of accepting each stored outcome


_NOTHING = Followed(_NONE, _NONE)


@helper
def _first_accepted(packed: PackedRewards, outcome: Any, cutoff: float, hint: Any) -> Any:
    """The position of the least value that pays `cutoff` or more.

    Neighbouring states have close cut-offs, so the search gallops out from the last result.
    """
    values, scale, shift = packed.values, packed.scale[outcome], packed.shift[outcome]
    low, high = packed.first[outcome], packed.end[outcome]
    probe, stride = min(max(hint, low), high - 1), _FIRST_STRIDE
    while low <= probe < high:
        if scale * values[_index(probe)] + shift < cutoff:
            low, probe = probe + 1, probe + stride
        else:
            high, probe = probe, probe - stride
        stride *= 2
    # This bisection does not branch on a comparison, which no processor could predict.
    size = high - low
    while size > 0:
        half = size >> 1
        low += (size - half) * (scale * values[_index(low + half)] + shift < cutoff)
        size = half
    return low


@helper
def _back_up(
    low: int,
    high: int,
    arrays: Arrays,
    next_values: Any,
    packed: PackedRewards,
    cutoffs: Any,
    values: Any,
    out: Followed,
) -> None:
    """Follow `cutoffs`, or the best rule if that is empty. `out` is filled unless it is empty."""
    hint, fills = 0, len(out.accept) > 0
    for state in range(_index(low), _index(high)):
        first_pair, pair = _index(arrays.first_pair[state]), _index(arrays.first_pair[state + _ONE])
        continuation, is_last = arrays.terminal_reward[state], True
        while pair > first_pair:
            total, end = 0.0, _index(arrays.first_outcome[pair])
            pair -= _ONE
            for outcome in range(_index(arrays.first_outcome[pair]), end):
                next_value = next_values[arrays.next_state[outcome]]
                scale, shift = packed.scale[outcome], packed.shift[outcome]
                cutoff = cutoffs[outcome] if len(cutoffs) else continuation - next_value
                if scale == 0:
                    accepted = 1.0 if is_last or shift >= cutoff else 0.0
                    earned = shift + next_value if accepted else continuation
                else:
                    cut = _index(packed.first[outcome])
                    if not is_last and scale * packed.values[cut] + shift < cutoff:
                        hint = _first_accepted(packed, outcome, cutoff, hint)
                        cut = _index(hint)
                    accepted = packed.above[cut]
                    earned = accepted * (shift + next_value) + scale * packed.partial[cut]
                    earned += packed.below[cut] * continuation
                total += arrays.probability[outcome] * earned
                if fills:
                    out.accept[outcome] = accepted
            if fills:
                out.thresholds[pair] = np.nan if is_last else continuation
            continuation, is_last = total, False
        values[state] = continuation


@Kernel
def _step(
    low: int,
    high: int,
    arrays: Arrays,
    packed: PackedRewards,
    cutoffs: Any,
    values: Any,
    out: Followed,
) -> None:
    _back_up(low, high, arrays, arrays.next_values, packed, cutoffs, values, out)


@Kernel
def _steps(
    arrays: Arrays, packed: PackedRewards, discount: float, rows: Any, scratch: Any, out: Followed
) -> None:
    for row in range(len(rows) - 2, -1, -1):
        for state in range(_index(len(scratch))):
            scratch[state] = discount * rows[row + 1, state]
        _back_up(0, len(scratch), arrays, scratch, packed, out.accept, rows[row], out)


def steps(sweep: Sweeper, rows: Floats) -> int:
    """Fill some of `rows` backwards from the last by the best rule, and give how many.

    Calling a kernel costs as much as a small epoch, so those that are alike share one call.
    """
    model, last = sweep.model, len(rows) - 2
    stage, count = stage_at(model, last), 1
    work = _SEARCH_EFFORT * stage.transitions.n_outcomes + model.n_states
    if sweep.count_pieces(work) > 1:
        step(sweep, last, rows[-1], rows[-2])
        return 1
    while count <= last and count * work < LARGEST_PIECE and stage_at(model, last - count) is stage:
        count += 1
    arguments = model.discount, rows[last + 1 - count :], np.empty(model.n_states), _NOTHING
    _steps.for_work(count * work)(sweep.arrays(stage, rows[-1]), packed_at(model, last), *arguments)
    return count


def step(
    sweep: Sweeper,
    epoch: int,
    next_values: Floats,
    values: Floats,
    cutoffs: Floats = _NONE,
    out: Followed = _NOTHING,
) -> None:
    """Fill `values` for a model with draws: under `cutoffs`, or else under the best rule."""
    stage, packed = stage_at(sweep.model, epoch), packed_at(sweep.model, epoch)
    sweep.over(stage, _step, next_values, packed, cutoffs, values, out, effort=_SEARCH_EFFORT)


def followed(sweep: Sweeper, epoch: int, next_values: Floats, cutoffs: Floats = _NONE) -> Followed:
    """What `step` does in each pair and outcome."""
    transitions = stage_at(sweep.model, epoch).transitions
    out = Followed(np.empty(transitions.n_pairs), np.empty(transitions.n_outcomes))
    step(sweep, epoch, next_values, np.empty(transitions.n_states), cutoffs, out)
    return out


def cutoffs_for(thresholds: Floats, next_values: Floats) -> Floats:
    """The least amounts that reach these thresholds, ties included; -inf for a NaN one."""
    cutoffs = thresholds - TIE * np.abs(thresholds) - next_values
    return np.where(np.isnan(thresholds), -np.inf, cutoffs)
