"""The backup for shared distributions, in which a whole distribution is one outcome.

With its values sorted and their tail sums at hand, E[max(R + c, W)] is one search.
"""

from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from smdp_gym import Model
from smdp_gym.model.data import packed_at, shares_distributions, stage_at
from smdp_gym.model.packing import PackedRewards
from smdp_gym.model.rewards import Rewards
from smdp_gym.support import Floats, Kernel, draw, helper

from .backup import Backup, arrays_of
from .kernels import TIE, Arrays, Index, is_unseen
from .rule import DecisionRule, cutoffs_for
from .sequential import EnumeratedBackup, SequentialBackup
from .threads import LARGEST_PIECE, Threads

# A search costs about as much as this many turns of the plain recursion's inner loop.
_SEARCH_EFFORT = 20
# The first step of a galloping search.
_FIRST_STRIDE = 64
# Stands in for a probability of 0 as a divisor.
_TINY = 1e-300
# The kernels take an empty array for "none", as numba would compile them again for None.
_EMPTY = np.zeros(0)
_NO_CUTOFFS = _EMPTY
_index = np.uint64
_ONE = _index(1)


def backup_for(model: Model, threads: Threads | None = None) -> SequentialBackup:
    """The optimal backup for the way in which `model` stores its rewards."""
    kind = DistributionBackup if shares_distributions(model) else EnumeratedBackup
    return kind(model, Threads() if threads is None else threads)


class DistributionBackup(SequentialBackup):
    """W(k) = E[max(Q(k, o), W(k + 1))], without listing a distribution."""

    sweep_direction = "up"
    rounding_terms = 8  # A tail sum is rounded as if it were several outcomes.

    @override
    def like(self, model: Model, threads: Threads | None = None) -> Backup:
        return backup_for(model, threads or self.threads)

    @override
    def greedy(self, epoch: int, next_values: Floats, out: Floats) -> DecisionRule:
        details = self._empty_details(epoch)
        transitions = stage_at(self.model, epoch).transitions
        self._step(epoch, next_values, out, _NO_CUTOFFS, details)
        discounted_values = self.model.discount * next_values
        cutoffs = cutoffs_for(transitions, details.continuation, discounted_values, details.accept)
        return DecisionRule(details.accept, cutoffs)

    @override
    def maximise(self, epoch: int, next_values: Floats, out: Floats) -> None:
        self._step(epoch, next_values, out, _NO_CUTOFFS, _NO_DETAILS)

    @override
    def maximise_rows(self, rows: Floats) -> int:
        """Calling a kernel costs as much as a small epoch, so those that are alike share a call."""
        model = self.model
        epoch = len(rows) - 2
        stage = stage_at(model, epoch)
        work = _SEARCH_EFFORT * stage.transitions.n_outcomes + model.n_states
        if self.threads.count_pieces(work) > 1:
            return super().maximise_rows(rows)

        n_epochs = 1
        while (
            n_epochs <= epoch
            and n_epochs * work < LARGEST_PIECE
            and stage_at(model, epoch - n_epochs) is stage
        ):
            n_epochs += 1

        arrays = arrays_of(model, stage, rows[-1])
        packed = packed_at(model, epoch)
        own_rows = rows[epoch + 1 - n_epochs :]
        scratch = np.empty(model.n_states)
        steps = _steps.for_work(n_epochs * work)
        steps(arrays, packed, model.discount, own_rows, scratch, _NO_DETAILS)
        return n_epochs

    @override
    def evaluate(
        self,
        epoch: int,
        rule: DecisionRule,
        next_values: Floats,
        out: Floats,
        continuation: Floats | None = None,
    ) -> None:
        if rule.cutoffs is None:
            super().evaluate(epoch, rule, next_values, out, continuation)
            return

        details = _NO_DETAILS
        if continuation is not None:
            details = _Details(continuation, accept=np.empty(len(rule.accept)))
        self._step(epoch, next_values, out, rule.cutoffs, details)

    @override
    def rule_from(self, epoch: int, cutoffs: Floats) -> DecisionRule:
        details = self._empty_details(epoch)
        # What cut-offs accept does not depend on the values.
        next_values = np.zeros(self.model.n_states)
        out = np.zeros(self.model.n_states)
        self._step(epoch, next_values, out, cutoffs, details)
        return DecisionRule(details.accept, cutoffs)

    @override
    def magnitudes(self, epoch: int, rule: DecisionRule) -> Rewards:
        sizes = np.empty(len(rule.accept))
        packed = packed_at(self.model, epoch)
        _accepted_sizes.for_work(_SEARCH_EFFORT * len(sizes))(packed, rule.cutoffs, sizes)
        return Rewards(sizes)

    def _empty_details(self, epoch: int) -> "_Details":
        transitions = stage_at(self.model, epoch).transitions
        return _Details(np.empty(transitions.n_pairs), np.empty(transitions.n_outcomes))

    def _step(
        self, epoch: int, next_values: Floats, out: Floats, cutoffs: Floats, details: "_Details"
    ) -> None:
        """Run `_back_up` on all states."""
        stage = stage_at(self.model, epoch)
        packed = packed_at(self.model, epoch)
        self.sweep(_step, stage, next_values, packed, cutoffs, out, details, effort=_SEARCH_EFFORT)


class _Details(NamedTuple):
    """What a step finds beside the values."""

    continuation: Floats  # (n_pairs,) what rejecting is worth; NaN for a last action
    accept: Floats  # (n_outcomes,) the share of each distribution that is accepted


_NO_DETAILS = _Details(continuation=_EMPTY, accept=_EMPTY)


@helper
def _first_accepted(packed: PackedRewards, outcome: Index, cutoff: float, hint: int) -> Any:
    """The position in `packed.values` of the outcome's least value that pays `cutoff` or more.

    Neighbouring states have close cut-offs, so the search gallops out from the last result, `hint`.
    """
    values = packed.values
    scale = packed.scale[outcome]
    shift = packed.shift[outcome]
    low = packed.first[outcome]
    high = packed.end[outcome]
    probe = min(max(hint, low), high - 1)
    stride = _FIRST_STRIDE
    while low <= probe < high:
        if scale * values[_index(probe)] + shift < cutoff:
            low = probe + 1
            probe = probe + stride
        else:
            high = probe
            probe = probe - stride
        stride *= 2

    # This bisection does not branch on a comparison, which no processor could predict.
    size = high - low
    while size > 0:
        half = size >> 1
        is_below = scale * values[_index(low + half)] + shift < cutoff
        low += (size - half) * is_below
        size = half
    return low


@helper
def _mean_q(arrays: Arrays, next_values: Floats, packed: PackedRewards, pair: Index) -> float:
    """E[Q(k, o)] over the pair's outcomes and their distributions."""
    first = _index(arrays.first_outcome[pair])
    end = _index(arrays.first_outcome[pair + _ONE])
    mean = 0.0
    for outcome in range(first, end):
        mean_draw = packed.scale[outcome] * packed.partial[packed.first[outcome]]
        next_value = next_values[arrays.next_state[outcome]]
        mean += arrays.probability[outcome] * (packed.shift[outcome] + next_value + mean_draw)
    return mean


@helper
def _back_up(
    low: int,
    high: int,
    arrays: Arrays,
    next_values: Floats,
    packed: PackedRewards,
    cutoffs: Floats,
    values: Floats,
    details: _Details,
) -> None:
    """Fill `values` (n_states,) for one epoch, from the discounted `next_values`.

    It follows `cutoffs` (n_outcomes,), or the best rule if that is empty. `details` is filled too,
    unless its arrays are empty. An outcome pays `scale * value + shift`, where the value is drawn
    from its distribution.
    """
    hint = 0
    has_details = len(details.accept) > 0
    # Accepting a tie changes a value by rounding only, so only a rule needs it.
    tie = TIE if has_details else 0.0
    for state in range(_index(low), _index(high)):
        first_pair = _index(arrays.first_pair[state])
        pair = _index(arrays.first_pair[state + _ONE])
        continuation = arrays.terminal_reward[state]
        is_last = True
        while pair > first_pair:
            total = 0.0
            end = _index(arrays.first_outcome[pair])
            pair -= _ONE
            least = continuation - tie * abs(continuation)
            if is_unseen(arrays.unseen, pair) and not len(cutoffs):
                is_taken = _mean_q(arrays, next_values, packed, pair) >= least
                least = -np.inf if is_taken else np.inf

            for outcome in range(_index(arrays.first_outcome[pair]), end):
                next_value = next_values[arrays.next_state[outcome]]
                scale = packed.scale[outcome]
                shift = packed.shift[outcome]
                cutoff = cutoffs[outcome] if len(cutoffs) else least - next_value
                if scale == 0:  # a fixed amount
                    accepted = 1.0 if is_last or shift >= cutoff else 0.0
                    earned = shift + next_value if accepted else continuation
                else:
                    # The values from position `cut` on are accepted.
                    cut = _index(packed.first[outcome])
                    if not is_last and scale * packed.values[cut] + shift < cutoff:
                        hint = _first_accepted(packed, outcome, cutoff, hint)
                        cut = _index(hint)
                    accepted = packed.above[cut]
                    earned = accepted * (shift + next_value) + scale * packed.partial[cut]
                    earned += packed.below[cut] * continuation
                total += arrays.probability[outcome] * earned
                if has_details:
                    details.accept[outcome] = accepted

            if has_details:
                details.continuation[pair] = np.nan if is_last else continuation
            continuation = total
            is_last = False
        values[state] = continuation


@Kernel
def _step(
    low: int,
    high: int,
    arrays: Arrays,
    packed: PackedRewards,
    cutoffs: Floats,
    values: Floats,
    details: _Details,
) -> None:
    _back_up(low, high, arrays, arrays.next_values, packed, cutoffs, values, details)


@Kernel
def _steps(
    arrays: Arrays,
    packed: PackedRewards,
    discount: float,
    rows: Floats,
    scratch: Floats,
    details: _Details,
) -> None:
    """Fill `rows` (n, n_states) backwards from the last, with one stage's optimal values.

    `details` must be empty. `scratch` is (n_states,).
    """
    no_cutoffs = details.accept
    for row in range(len(rows) - 2, -1, -1):
        for state in range(_index(len(scratch))):
            scratch[state] = discount * rows[row + 1, state]
        _back_up(0, len(scratch), arrays, scratch, packed, no_cutoffs, rows[row], details)


@Kernel
def _accepted_sizes(packed: PackedRewards, cutoffs: Floats, sizes: Floats) -> None:
    """Fill `sizes` with the mean absolute amount that each outcome pays, if it is accepted.

    A huge penalty that is always rejected must not count, or it would hide real gaps as ties.
    """
    for outcome in range(len(cutoffs)):
        scale = packed.scale[outcome]
        shift = packed.shift[outcome]
        sizes[outcome] = abs(shift)
        if scale > 0:
            first = packed.first[outcome]
            end = packed.end[outcome]
            cut = draw(packed.values, (cutoffs[outcome] - shift) / scale, first, end)
            positive = draw(packed.values, 0.0, cut, end)
            # The sum of the positive values less that of the negative ones, from `cut` on.
            total = 2 * packed.partial[positive] - packed.partial[cut]
            sizes[outcome] += scale * total / max(packed.above[cut], _TINY)
