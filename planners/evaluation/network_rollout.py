"""Play a policy without a memory on a network, many episodes side by side."""

from collections.abc import Callable, Sequence

import numpy as np

from smdp_gym.envs.networks.environments import NetworkVectorEnv
from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.support import Floats, notify

from ..networks.policy import NetworkPolicy
from ..networks.solve import solve_network
from ..networks.surplus import Surplus
from .agents.network_player import NetworkPlayer

_SIDE_BY_SIDE = 2048
_FEW_DRAWS = 5  # An outcome is rare if a sample is expected to hold it fewer times than this.


def surplus_for(players: Sequence[NetworkPlayer], threads: int | None) -> Surplus:
    """The control variate from the prices of a plan among `players`, or else of a new plan."""
    features = players[0].features
    for player in players:
        if isinstance(player.policy, NetworkPolicy):
            return Surplus(player.policy.prices, features)
    plan = solve_network(features.network, threads=threads)
    return Surplus(plan.policy.prices, features)


class NetworkRollout:
    """Plays a policy's episodes by number. With a `surplus`, it sums that control variate too."""

    def __init__(self, player: NetworkPlayer, seed: int, surplus: Surplus | None) -> None:
        self._player = player
        self._seed = seed
        self._surplus = surplus

    def play(self, first: int, last: int, heartbeat: Callable[[float], None]) -> Floats:
        """A row for each of the episodes `first` to `last - 1`: its return, and any shortfall.

        The shortfall is the control variate less the return. `heartbeat` gets the share done.
        """
        player = self._player
        network = player.features.network
        n_episodes = last - first
        returns = np.zeros(n_episodes)
        control_variate = np.zeros(n_episodes)
        no_streams = np.zeros(0, np.uint64)  # All copies draw from the one key of each epoch.

        for low in range(0, n_episodes, _SIDE_BY_SIDE):
            count = min(_SIDE_BY_SIDE, n_episodes - low)
            rows = slice(low, low + count)
            coins = np.random.default_rng([self._seed, first + low])
            env = NetworkVectorEnv(count, network=network)
            env.reset(seed=int(coins.integers(2**62)))

            # Advancing the copies overwrites these three.
            indices = env.copies.observation
            rewards = np.empty(count)
            ended = np.empty(count, bool)
            for epoch, key in enumerate(coins.bit_generator.random_raw(network.horizon)):
                heartbeat((low + count * epoch / network.horizon) / n_episodes)
                probability = np.zeros(count)
                asked = player.features.has_choice(indices)
                if asked.any():
                    probability[asked] = player.answers(indices[asked])
                if self._surplus is not None:
                    control_variate[rows] += self._surplus.control_variate(indices)

                # Unlike `step`, this makes no observations, which only an agent needs.
                accepted = coins.random(count) < probability
                env.advance_copies(accepted, key, no_streams, rewards, ended)
                returns[rows] += rewards

        if self._surplus is None:
            return returns[:, np.newaxis]
        return np.column_stack([returns, control_variate - returns])


def notify_of_rare_requests(features: NetworkFeatures, stderr: float, count: int) -> None:
    """Give a notice if `count` episodes may have missed rewards that matter to the estimate."""
    demand = features.demand
    rewards = demand.rewards
    fits = (demand.units <= demand.capacities).all(axis=1)
    arrivals_per_episode = demand.probability.sum(axis=0)

    effect = 0.0
    for request in np.flatnonzero(fits):
        first = rewards.first[request]
        end = rewards.end[request]
        values = rewards.values[first:end]
        amounts = np.abs(rewards.scale[request] * values + rewards.shift[request])
        probabilities = np.diff(rewards.below[first : end + 1])

        # Only a reward that would stand out among the returns can be missed unnoticed.
        is_large = amounts * np.sqrt(_FEW_DRAWS) > stderr * count
        draws_per_episode = arrivals_per_episode[request] * probabilities[is_large]
        if draws_per_episode.sum() * count < _FEW_DRAWS:
            effect += float(draws_per_episode @ amounts[is_large])

    if effect > stderr:
        notify(
            f"the network has requests or rewards too rare for {count:,} episodes that could move "
            f"the value by {effect:.3g}, so the interval may be too narrow: use more episodes"
        )
