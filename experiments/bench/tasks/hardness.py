"""How hard a task is, from its model and its optimal plan."""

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

    advantages = Advantages(model)
    reachable_states = model.start > 0
    decisions = 0
    smallest_gap = np.inf
    largest_reward = -np.inf
    for epoch in decision_epochs(model):
        stage = stage_at(model, epoch)
        transitions = stage.transitions
        reachable_outcomes = reachable_states[transitions.outcome_state]

        offered = np.flatnonzero(reachable_outcomes & transitions.outcome_offered)
        count, gap = _decisions(advantages, epoch, offered)
        decisions += count
        smallest_gap = min(smallest_gap, gap)

        arrivals = transitions.next_state[reachable_outcomes]
        reachable_states = np.bincount(arrivals, minlength=model.n_states) > 0
        _, highest_rewards = stage.reward_range()
        ends = reachable_states & _pays_terminal_reward(model, epoch)
        rewards = np.concatenate(
            [highest_rewards[reachable_outcomes], model.terminal_rewards[ends]]
        )
        largest_reward = max(largest_reward, rewards.max(initial=-np.inf))

    return Hardness(
        decisions=decisions,
        smallest_gap=float(smallest_gap) if decisions else None,
        coin_chance=_coin_chance(model, largest_reward),
    )


def _pays_terminal_reward(model: Model, epoch: int) -> Bools:
    """(n_states,) whether arriving from `epoch` ends the episode with a terminal reward."""
    is_terminal = stage_at(model, epoch + 1).transitions.is_terminal
    is_last_epoch = epoch + 1 == model.horizon
    pays: Bools = (is_terminal | is_last_epoch) & (model.terminal_rewards != 0)
    return pays


def _decisions(advantages: Advantages, epoch: int, outcomes: Ints) -> tuple[int, float]:
    """How many offers of these outcomes are no ties, and the least that a wrong choice loses."""
    stage = stage_at(advantages.model, epoch)
    # A shown outcome makes one offer for each amount that it can pay. They are ranked by amount.
    n_ranks = np.where(stage.transitions.outcome_shown, stage.counts, 1)[outcomes]

    def advantage_at(ranks: Ints) -> Floats:
        amounts = stage.amounts(outcomes, ranks.clip(0, n_ranks - 1))
        return advantages.advantages_of(epoch, stage.transitions, outcomes, amounts)

    # The advantage of accepting rises with the rank: first come offers to reject, then ties, and
    # then offers to accept.
    lowest = np.zeros_like(n_ranks)
    first_tie = bisect_each(lowest, n_ranks, lambda ranks: advantage_at(ranks) < 0)
    first_accept = bisect_each(lowest, n_ranks, lambda ranks: advantage_at(ranks) <= 0)
    n_ties = first_accept - first_tie

    reject_gaps = -advantage_at(first_tie - 1)[first_tie > 0]
    accept_gaps = advantage_at(first_accept)[first_accept < n_ranks]
    smallest_gap = np.append(reject_gaps, accept_gaps).min(initial=np.inf)
    return int(np.sum(n_ranks - n_ties)), float(smallest_gap)


def _coin_chance(model: Model, largest_reward: float) -> float:
    """The probability that an episode of coin tosses is paid `largest_reward` at least once."""
    chance = 0.0
    density = model.start  # the probability of being in each state, and not yet paid that
    for epoch in decision_epochs(model):
        stage = stage_at(model, epoch)
        transitions = stage.transitions

        # An action is taken if all before it are rejected and, unless forced, it is accepted.
        tosses = transitions.pair_phase + np.where(transitions.pair_forced, 0, 1)
        pair_occupancy = density[transitions.pair_state] * 0.5**tosses
        occupancy = pair_occupancy[transitions.outcome_pair] * transitions.probability

        _, highest_rewards = stage.reward_range()
        can_pay = highest_rewards == largest_reward
        paid = np.where(can_pay, occupancy * stage.top_probabilities(), 0.0)
        unpaid = occupancy - paid
        density = np.bincount(transitions.next_state, unpaid, model.n_states).astype(float)

        ends_well = _pays_terminal_reward(model, epoch) & (model.terminal_rewards == largest_reward)
        chance += paid.sum() + density[ends_well].sum()
    return min(float(chance), 1.0)
