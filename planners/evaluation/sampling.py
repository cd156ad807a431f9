"""Two ways to sample an agent's value on the model itself, from the gaps of its decisions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from smdp_gym import InputError
from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.envs.observations import has_choice
from smdp_gym.envs.vector import SequentialVectorEnv
from smdp_gym.support import Array, Bools, Floats, Ints, listing

from ..networks.solve import NetworkPlan
from ..networks.surplus import Surplus
from ..policies.plan import PolicyLike
from ..wrappers.chain import WrapperChain
from .advantages import Advantages
from .agents.adapter import PolicyAdapter
from .agents.memory import require_memoryless
from .agents.network_player import NetworkPlayer
from .agents.playing import Step, play_episodes
from .coverage import RareOutcomes, count_visits
from .monte_carlo import Estimate, summarise

_CONFIDENCE = 0.95


def simulate_in_batches(
    wrappers: WrapperChain, policy: PolicyLike, episodes: int, seed: int, wrapped: bool | None
) -> Estimate:
    """As `simulate` with `variance_reduction`, but it asks only about the offers that are drawn.

    That is quicker where they are a small part of all. It raises `NeedsEpisodes` for a memory.
    """
    model = wrappers.model
    coins = np.random.default_rng([seed, 1])
    advantages = Advantages(model, threads=1)
    env = SequentialVectorEnv(episodes, model=model)
    indices, _ = env.reset(seed=int(coins.integers(2**62)))

    returns = np.zeros(episodes)
    lost = np.zeros(episodes)
    visited = np.zeros(model.n_states)
    # A copy starts again when it ends, and only its first episode counts.
    live = np.ones(episodes, bool)
    with PolicyAdapter(wrappers, policy, wrapped=wrapped) as adapter:
        require_memoryless(adapter)
        while live.any():
            count_visits(visited, indices[live])
            probability = np.ones(episodes)
            asked = live & has_choice(model, indices)
            if asked.any():
                probability[asked] = adapter.answers(indices[asked])
                lost[asked] += advantages.gaps(indices[asked], probability[asked])

            indices, rewards, ended, _, _ = env.step(coins.random(episodes) < probability)
            np.add(returns, rewards, out=returns, where=live)
            live &= ~ended
    return _estimate(advantages, lost, returns, visited)


class _CoreLog(NamedTuple):
    """Every step that reached the environment beneath the wrappers, a row for each."""

    indices: Ints  # the index observation before the step
    actions: Array
    rewards: Floats
    terminated: Bools


def simulate_through(
    wrappers: WrapperChain, policy: PolicyLike, episodes: int, seed: int, plan: NetworkPlan | None
) -> Estimate | None:
    """Play through wrappers that may do anything, and count only what reaches the core.

    None if they handed on every observation and action as it was. A network needs a `plan`, whose
    prices serve as a control variate.
    """
    steps, log = _play_and_log(wrappers, policy, episodes, seed, is_network=plan is not None)
    if _handed_all_on(wrappers, steps, log):
        return None
    if log.terminated.sum() != episodes or not log.terminated[-1]:
        raise InputError(
            f"{listing(wrappers.changing)} changes both when episodes end and what is seen or "
            "done, so the agent has no value on the task: end episodes by a TimeLimit of its own"
        )

    # A step's episode is the number of ends before it.
    episode: Ints = np.cumsum(log.terminated) - log.terminated

    def sum_by_episode(amounts: Floats) -> Floats:
        return np.bincount(episode, amounts).astype(np.float64)

    if plan is not None:
        surplus = Surplus(plan.policy.prices, NetworkFeatures(plan.network))
        control_variate = surplus.control_variate(log.indices)
        return summarise(sum_by_episode(log.rewards - control_variate), _CONFIDENCE)

    advantages = Advantages(wrappers.model, threads=1)
    lost = sum_by_episode(advantages.gaps(log.indices, log.actions))
    visited = np.zeros(wrappers.model.n_states)
    count_visits(visited, log.indices)
    return _estimate(advantages, lost, sum_by_episode(log.rewards), visited)


def _play_and_log(
    wrappers: WrapperChain, policy: PolicyLike, episodes: int, seed: int, is_network: bool
) -> tuple[list[Step], _CoreLog]:
    """The steps of some episodes, as the policy took them and as they reached the core."""
    core = wrappers.core
    core_step = core.step
    indices = []
    actions = []
    rewards = []
    ends = []

    def step_and_log(action: Any) -> Any:
        before = core.indices()[0].copy()
        result = core_step(action)
        _, reward, terminated, _, _ = result
        # A vector environment has arrays, of which the first copy's entry counts.
        indices.append(before)
        actions.append(np.ravel(action)[0])
        rewards.append(np.ravel(reward)[0])
        ends.append(np.ravel(terminated)[0])
        return result

    player_class = NetworkPlayer if is_network else PolicyAdapter
    steps = []
    core.step = step_and_log
    try:
        with player_class(wrappers, policy, wrapped=True) as player:
            for episode in play_episodes(player, seed, 0, episodes):
                steps += episode
    finally:
        del core.step
    return steps, _CoreLog(np.array(indices), np.array(actions), np.array(rewards), np.array(ends))


def _handed_all_on(wrappers: WrapperChain, steps: Sequence[Step], log: _CoreLog) -> bool:
    """Whether the core got the policy's very actions, and the policy the core's observations."""
    if not np.array_equal(log.actions, [step.accepted for step in steps]):
        return False
    core_observations = wrappers.encoder.encode(log.indices.copy())
    return all(
        np.array_equal(step.observation, observation[np.newaxis])
        for step, observation in zip(steps, core_observations, strict=True)
    )


def _estimate(advantages: Advantages, lost: Floats, returns: Floats, visited: Floats) -> Estimate:
    """The optimal value less the mean of what the episodes `lost`."""
    estimate = summarise(advantages.plan.value - lost, _CONFIDENCE, returns)
    rare = RareOutcomes(advantages.model, advantages.plan.values)
    rare.notify_if_too_narrow(estimate.mean, estimate.stderr, len(lost), visited)
    return estimate
