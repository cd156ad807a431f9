"""The optimal plan's thresholds, and the sizes by which the rounding of its values goes.

A value near 0 may be a sum of large terms. Its *size* is what the plan would earn if every reward
counted by its absolute value.
"""

from dataclasses import replace

import numpy as np

from smdp_gym.model.data import (
    decision_epochs,
    packed_at,
    shares_distributions,
    stage_at,
    transitions_of,
)
from smdp_gym.model.packing import PackedRewards
from smdp_gym.model.rewards import Rewards
from smdp_gym.model.stage import Stage
from smdp_gym.support import Floats, Kernel, draw, require_memory

from ..backups import kernels
from ..backups.threads import Sweeper, rejection_values, values_after
from ..policies.plan import Plan
from ..policies.policy import greedy

# Two searches cost about as much as this many turns of a planner's inner loop.
_SEARCH_EFFORT = 20


def thresholds_and_sizes(plan: Plan, threads: int | None) -> tuple[Floats, Floats]:
    """W(k + 1) by epoch and pair, NaN where the action is forced; and the size of each value."""
    model, epochs = plan.model, decision_epochs(plan.model)
    n_pairs = max(transitions.n_pairs for transitions in transitions_of(model))
    require_memory(8 * (len(epochs) * n_pairs + plan.values.size), "the table of thresholds")
    thresholds, sizes = np.full((len(epochs), n_pairs), np.nan), np.abs(plan.values)
    unsigned = replace(model, terminal_rewards=np.abs(model.terminal_rewards))
    with Sweeper(model, threads) as sweep, Sweeper(unsigned, threads) as sweep_sizes:
        for epoch in reversed(epochs):
            stage = stage_at(model, epoch)
            if shares_distributions(model):
                row, cutoffs = plan.policy._thresholds(epoch), plan.policy._cutoffs(epoch)
                accept, amounts = np.empty(len(cutoffs)), np.empty(len(cutoffs))
                fill = _accepted_sizes.for_work(_SEARCH_EFFORT * len(cutoffs))
                fill(packed_at(model, epoch), cutoffs, accept, amounts)
                stage = Stage(stage.transitions, Rewards(amounts))
            else:
                next_values = values_after(plan.values, epoch)
                accept = greedy(sweep, kernels.threshold, epoch, next_values)
                row = rejection_values(sweep, epoch, next_values, accept)
                stage = Stage(stage.transitions, stage.rewards.magnitudes())
            thresholds[epoch, : len(row)] = row
            next_sizes = values_after(sizes, epoch).copy()
            sweep_sizes.over(stage, kernels.follow, next_sizes, sizes[epoch], accept, None)
    return thresholds, sizes


@Kernel
def _accepted_sizes(packed: PackedRewards, cutoffs: Floats, accept: Floats, sizes: Floats) -> None:
    """By stored outcome: the probability of accepting, and the mean size of what is accepted.

    A huge penalty that is always rejected must not count, or it would hide real gaps as ties.
    """
    for outcome in range(len(cutoffs)):
        scale, shift = packed.scale[outcome], packed.shift[outcome]
        accept[outcome], sizes[outcome] = shift >= cutoffs[outcome], abs(shift)
        if scale > 0:
            first, end = packed.first[outcome], packed.end[outcome]
            cut = draw(packed.values, (cutoffs[outcome] - shift) / scale, first, end)
            positive = draw(packed.values, 0.0, cut, end)
            accept[outcome] = packed.above[cut]
            total = 2 * packed.partial[positive] - packed.partial[cut]
            sizes[outcome] += scale * total / max(packed.above[cut], 1e-300)
