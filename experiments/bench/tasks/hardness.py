"""How hard a task is, from its model and its optimal plan."""

from functools import partial

import numpy as np

from planners.evaluation.advantages import Advantages
from smdp_gym import Model
from smdp_gym.model.data import decision_epochs, stage_at
from smdp_gym.support import Bools, Floats, Ints, bisect_each

from ..results.folder import Hardness


def hardness(model: Model) -> Hardness | None:
    """None for a model without a horizon. Only what some policy can reach counts."""
    if model.horizon is None:
        return None
    gaps = Advantages(model)
    reachable = model.start > 0
    decisions = 0
    smallest = np.inf
    best = -np.inf
    for epoch in decision_epochs(model):
        stage = stage_at(model, epoch)
        transitions = stage.transitions
        met = reachable[transitions.outcome_state]
        count, least = _decisions(gaps, epoch, np.flatnonzero(met & transitions.outcome_offered))
        reachable = np.bincount(transitions.next_state[met], minlength=model.n_states) > 0
        paid = stage.reward_range()[1][met], model.terminal_rewards[reachable & _pays(model, epoch)]
        decisions = decisions + count
        smallest = min(smallest, least)
        best = max(best, np.concatenate(paid).max(initial=-np.inf))
    return Hardness(
        decisions=decisions,
        smallest_gap=float(smallest) if decisions else None,
        coin_chance=_coin_chance(model, best),
    )


def _pays(model: Model, epoch: int) -> Bools:
    """(n_states,) whether arriving from `epoch` ends the episode with a terminal reward."""
    ends = stage_at(model, epoch + 1).transitions.is_terminal
    return (ends | (epoch + 1 == model.horizon)) & (model.terminal_rewards != 0)  # type: ignore[no-any-return]


def _decisions(gaps: Advantages, epoch: int, outcomes: Ints) -> tuple[int, float]:
    """How many offers of these outcomes are no ties, and the least that one can lose."""
    stage = stage_at(gaps.model, epoch)
    sizes = np.where(stage.transitions.outcome_shown, stage.counts, 1)[outcomes]

    def advantages(ranks: Ints) -> Floats:
        amounts = stage.amounts(outcomes, ranks.clip(0, sizes - 1))
        return gaps.advantages_of(epoch, stage.transitions, outcomes, amounts)

    def first_rank(holds: partial[Bools]) -> Ints:
        # An advantage rises with the rank.
        return bisect_each(np.zeros_like(sizes), sizes, lambda ranks: ~holds(advantages(ranks)))

    tied, better = (first_rank(partial(compare, 0.0)) for compare in (np.less_equal, np.less))
    nearest = np.append(-advantages(tied - 1)[tied > 0], advantages(better)[better < sizes])
    return int(np.sum(sizes - (better - tied))), float(nearest.min(initial=np.inf))


def _coin_chance(model: Model, best: float) -> float:
    """The probability that an episode of coin tosses is paid `best` at least once."""
    # of being in each state, and not yet paid that
    chance = 0.0
    density = model.start
    for epoch in decision_epochs(model):
        stage = stage_at(model, epoch)
        transitions = stage.transitions
        taken = 0.5 ** (transitions.pair_phase + ~transitions.pair_forced)
        occupancy = (density[transitions.pair_state] * taken)[transitions.outcome_pair]
        occupancy *= transitions.probability
        lucky = occupancy * stage.top_probabilities() * (stage.reward_range()[1] == best)
        density = np.bincount(transitions.next_state, occupancy - lucky, model.n_states).astype(
            float
        )
        ends_well = _pays(model, epoch) & (model.terminal_rewards == best)
        chance += lucky.sum() + density[ends_well].sum()
    return min(float(chance), 1.0)
