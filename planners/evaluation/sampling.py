"""Two ways to sample an agent's value on the model itself, from the gaps of its decisions."""

from typing import Any

import numpy as np

from smdp_gym import InputError
from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.envs.observations import has_choice
from smdp_gym.envs.vector import SequentialVectorEnv
from smdp_gym.support import Floats, listing

from ..networks.solve import NetworkPlan
from ..networks.surplus import Surplus
from ..policies.plan import PolicyLike
from ..wrappers.chain import WrapperChain
from .advantages import Advantages
from .agents.adapter import PolicyAdapter
from .agents.memory import require_memoryless
from .agents.network_player import NetworkPlayer
from .agents.playing import play_episodes
from .coverage import RareOutcomes, count_visits
from .monte_carlo import Estimate, summarise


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
    (returns, lost) = np.zeros((2, episodes))
    live = np.ones(episodes, bool)
    visited = np.zeros(model.n_states)
    with PolicyAdapter(wrappers, policy, wrapped=wrapped) as adapter:
        require_memoryless(adapter)
        while live.any():
            count_visits(visited, indices[live])
            accept = np.ones(episodes)
            if (asked := live & has_choice(model, indices)).any():
                accept[asked] = adapter.answers(indices[asked])
                lost[asked] += advantages.gaps(indices[asked], accept[asked])
            indices, rewards, ended, _, _ = env.step(coins.random(episodes) < accept)
            returns += rewards * live
            live &= ~ended
    return _estimate(advantages, lost, returns, visited)


def simulate_through(
    wrappers: WrapperChain, policy: PolicyLike, episodes: int, seed: int, plan: NetworkPlan | None
) -> Estimate | None:
    """Play through wrappers that may do anything, and count only what reaches the core.

    None if they handed on every observation and action as it was. A network needs a `plan`, whose
    prices take the luck out of the returns.
    """
    core = wrappers.core
    step = wrappers.core.step
    log: list[tuple[Any, ...]] = []

    def logged(action: Any) -> Any:
        indices = core.indices()[0].copy()
        result = step(action)
        log.append((indices, *(np.ravel(each)[0] for each in (action, result[1], result[2]))))
        return result

    core.step = logged
    try:
        kind = PolicyAdapter if plan is None else NetworkPlayer
        with kind(wrappers, policy, wrapped=True) as adapter:
            played = [each for steps in play_episodes(adapter, seed, 0, episodes) for each in steps]
    finally:
        del core.step
    indices, actions, rewards, ended = map(np.array, zip(*log, strict=True))
    if np.array_equal(actions, [each.accepted for each in played]) and all(
        np.array_equal(each.observation, own[None])
        for each, own in zip(played, wrappers.encoder.encode(indices.copy()), strict=True)
    ):
        return None
    if ended.sum() != episodes or not ended[-1]:
        raise InputError(
            f"{listing(wrappers.changing)} changes both when episodes end and what is seen or "
            "done, so the agent has no value on the task: end episodes by a TimeLimit of its own"
        )
    episode = np.cumsum(ended) - ended
    if plan is not None:
        luck = Surplus(plan.policy.prices, NetworkFeatures(plan.network)).luck(indices)
        return summarise(np.bincount(episode, rewards - luck).astype(np.float64), 0.95)
    advantages = Advantages(wrappers.model, threads=1)
    amounts = advantages.gaps(indices, actions), rewards
    lost, returns = (np.bincount(episode, each).astype(np.float64) for each in amounts)
    count_visits(visited := np.zeros(wrappers.model.n_states), indices)
    return _estimate(advantages, lost, returns, visited)


def _estimate(advantages: Advantages, lost: Floats, returns: Floats, visited: Floats) -> Estimate:
    """The optimal value less the mean of what the episodes `lost`."""
    estimate = summarise(advantages.plan.value - lost, 0.95, returns)
    RareOutcomes(advantages.model, advantages.plan.values).notify_if_too_narrow(
        estimate.mean, estimate.stderr, len(lost), visited
    )
    return estimate
