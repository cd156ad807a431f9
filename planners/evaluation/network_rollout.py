"""Play a policy on a network: many episodes side by side, or one after the other.

Both ways give a row for each episode: its return and, with a `Surplus`, its luck less its return.
"""

from collections.abc import Callable, Sequence

import numpy as np

from smdp_gym.envs.networks.environments import NetworkVectorEnv
from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.support import Floats, notify

from ..networks.policy import NetworkPolicy
from ..networks.solve import solve_network
from ..networks.surplus import Surplus
from .agents.network_player import NetworkPlayer
from .agents.playing import play_episodes

_SIDE_BY_SIDE = 2048
_FEW_DRAWS = 5  # An outcome is rare if a sample is expected to hold it fewer times than this.


def surplus_for(players: Sequence[NetworkPlayer], threads: int | None) -> Surplus:
    """The surplus over the prices of a plan among `players`, or else of a new one."""
    features = players[0].features
    own = next((each.policy for each in players if isinstance(each.policy, NetworkPolicy)), None)
    policy = own or solve_network(features.network, threads=threads).policy
    return Surplus(policy.prices, features)


def play_in_batches(
    player: NetworkPlayer,
    seed: int,
    surplus: Surplus | None,
    first: int,
    last: int,
    heartbeat: Callable[[float], None],
) -> Floats:
    """Episodes `first` to `last` of a policy without a memory."""
    network = player.features.network
    totals = np.zeros((last - first, 2))
    for low in range(0, len(totals), _SIDE_BY_SIDE):
        returns, luck = totals[low : low + _SIDE_BY_SIDE].T
        count = len(returns)
        coins = np.random.default_rng([seed, first + low])
        env = NetworkVectorEnv(count, network=network)
        env.reset(seed=int(coins.integers(2**62)))
        indices = env.copies.observation
        rewards = np.empty(count)
        ended = np.empty(count, bool)
        no_streams = np.zeros(0, np.uint64)
        for epoch, key in enumerate(coins.bit_generator.random_raw(network.horizon)):
            heartbeat((low + count * epoch / network.horizon) / len(totals))
            accept = np.zeros(count)
            if (asked := player.features.has_choice(indices)).any():
                accept[asked] = player.answers(indices[asked])
            if surplus is not None:
                luck += surplus.luck(indices)
            # Unlike `step`, this makes no observations, which only an agent needs.
            env.advance_copies(coins.random(count) < accept, key, no_streams, rewards, ended)
            returns += rewards
    return _rows(totals, surplus)


def play_in_order(
    player: NetworkPlayer,
    seed: int,
    surplus: Surplus | None,
    resets: bool,
    first: int,
    last: int,
    heartbeat: Callable[[float], None],
) -> Floats:
    """Episodes `first` to `last`, step by step in the environment as given."""
    totals = np.zeros((last - first, 2))
    for row, steps in enumerate(play_episodes(player, seed, first, last, resets)):
        totals[row, 0] = sum(step.reward for step in steps)
        if surplus is not None:
            totals[row, 1] = surplus.luck(np.concatenate([step.indices for step in steps])).sum()
        heartbeat(row / len(totals))
    return _rows(totals, surplus)


def _rows(totals: Floats, surplus: Surplus | None) -> Floats:
    totals[:, 1] -= totals[:, 0]
    return totals[:, : 1 if surplus is None else 2]


def notify_of_rare_requests(features: NetworkFeatures, stderr: float, count: int) -> None:
    """Give a notice if `count` episodes may have missed rewards that matter to the estimate."""
    demand = features.demand
    effect = 0.0
    packed = demand.rewards
    fits = (demand.units <= demand.capacities).all(axis=1)
    for request, expected in enumerate(demand.probability.sum(axis=0) * fits):
        own = slice(packed.first[request], packed.end[request] + 1)
        amounts = np.abs(packed.scale[request] * packed.values[own][:-1] + packed.shift[request])
        # Only a reward that would stand out among the returns can be missed unnoticed.
        large = amounts * np.sqrt(_FEW_DRAWS) > stderr * count
        draws = expected * np.diff(packed.below[own])[large]
        effect += float(draws @ amounts[large]) * (draws.sum() * count < _FEW_DRAWS)
    if effect > stderr:
        notify(
            f"the network has requests or rewards too rare for {count:,} episodes that could move "
            f"the value by {effect:.3g}, so the interval may be too narrow: use more episodes"
        )
