"""The optimal plan's thresholds, and the sizes by which the rounding of its values goes.

A value near 0 may be a sum of large terms. Its *size* is what the plan would earn if every reward
counted by its absolute value.
"""

from dataclasses import replace

import numpy as np

from smdp_gym.internal import (
    Level,
    Pooled,
    Stage,
    averaged,
    decision_epochs,
    has_draws,
    pooled_at,
    stored_at,
    transitions_of,
)
from smdp_gym.support import Floats, Kernel, draw, require_memory

from .. import kernels
from ..plan import Plan
from ..policies import greedy
from ..sweep import Sweeper, rejection_values, values_after

# Two searches cost about as much as this many turns of a planner's inner loop.
_SEARCH_EFFORT = 20


def thresholds_and_sizes(plan: Plan, threads: int | None) -> tuple[Floats, Floats]:
    """W(k + 1) by epoch and pair, NaN where the action is forced; and the size of each value."""
    model, epochs = plan.model, decision_epochs(plan.model)
    n_pairs = max(transitions.n_pairs for transitions in transitions_of(averaged(model)))
    require_memory(8 * (len(epochs) * n_pairs + plan.values.size), "the table of thresholds")
    thresholds, sizes = np.full((len(epochs), n_pairs), np.nan), np.abs(plan.values)
    unsigned = replace(model, terminal_rewards=np.abs(model.terminal_rewards))
    with Sweeper(model, threads) as sweep, Sweeper(unsigned, threads) as sweep_sizes:
        for epoch in reversed(epochs):
            stage = stored_at(model, epoch)
            if has_draws(model):
                row, cutoffs = plan.policy._thresholds(epoch), plan.policy._cutoffs(epoch)
                accept, amounts = np.empty(len(cutoffs)), np.empty(len(cutoffs))
                fill = _accepted_sizes.for_work(_SEARCH_EFFORT * len(cutoffs))
                fill(pooled_at(model, epoch), cutoffs, accept, amounts)
                stage = Stage(stage.transitions, amounts, Level.OUTCOME)
            else:
                next_values = values_after(plan.values, epoch)
                accept = greedy(sweep, kernels.threshold, epoch, next_values)
                row = rejection_values(sweep, epoch, next_values, accept)
                stage = replace(stage, reward=np.abs(stage.reward))
            thresholds[epoch, : len(row)] = row
            next_sizes = values_after(sizes, epoch).copy()
            sweep_sizes.over(stage, kernels.follow, next_sizes, sizes[epoch], accept, None)
    return thresholds, sizes


@Kernel
def _accepted_sizes(pooled: Pooled, cutoffs: Floats, accept: Floats, sizes: Floats) -> None:
    """By stored outcome: the probability of accepting, and the mean size of what is accepted.

    A huge penalty that is always rejected must not count, or it would hide real gaps as ties.
    """
    for outcome in range(len(cutoffs)):
        scale, shift = pooled.scale[outcome], pooled.shift[outcome]
        accept[outcome], sizes[outcome] = shift >= cutoffs[outcome], abs(shift)
        if scale > 0:
            first, end = pooled.first[outcome], pooled.end[outcome]
            cut = draw(pooled.values, (cutoffs[outcome] - shift) / scale, first, end)
            positive = draw(pooled.values, 0.0, cut, end)
            accept[outcome] = pooled.above[cut]
            total = 2 * pooled.partial[positive] - pooled.partial[cut]
            sizes[outcome] += scale * total / max(pooled.above[cut], 1e-300)
