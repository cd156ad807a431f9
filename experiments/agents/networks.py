"""Policies that look observations up in learned tables instead of expanding them to one-hot.

A decision turns on what a state is worth *in this epoch*. One-hot input leaves the network to
discover that product; an embedding of (epoch, state) hands it over.

Saved agents refer to these classes by module and name, so neither may change. Those of release
1.0.0 find them through `smdp_experiments.rl`.
"""

from typing import Any

import torch
from gymnasium.spaces import MultiDiscrete
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from typing_extensions import override

from smdp_gym.envs.observations import EPOCH, NEXT_STATE, PHASE, RANK, STATE


class Embeddings(BaseFeaturesExtractor):
    """Three vectors side by side: where the agent is, where the offer leads, and which offer."""

    strides: torch.Tensor
    origins: torch.Tensor

    def __init__(self, observation_space: MultiDiscrete, size: int = 16) -> None:
        super().__init__(observation_space, 3 * size)
        sizes = observation_space.nvec.tolist()
        # Each vector is the sum of a fine embedding and a coarse one that learns sooner.
        ranked = (RANK,) if len(sizes) > RANK else ()
        keys = [
            (EPOCH, STATE),  # where the agent is
            (STATE,),
            (EPOCH, NEXT_STATE),  # where the offer leads
            (NEXT_STATE,),
            (PHASE, *ranked),  # which offer
            (EPOCH,),
        ]

        # All six embeddings share one table. Each has its rows from its origin on, and an
        # observation's row among those is its entries times their strides.
        strides = torch.zeros((len(sizes), len(keys)), dtype=torch.long)
        origins = []
        rows = 0
        for column, key in enumerate(keys):
            origins.append(rows)
            stride = 1
            for entry in key:
                strides[entry, column] = stride
                stride *= sizes[entry]
            rows += stride

        self.register_buffer("strides", strides)
        self.register_buffer("origins", torch.tensor(origins))
        self.table = torch.nn.Parameter(0.05 * torch.randn(rows, size))

    @override
    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """From (batch, entries) observations to (batch, 3 * size) features."""
        rows = (observations.long()[:, :, None] * self.strides).sum(1) + self.origins
        vectors = self.table.index_select(0, rows.flatten()).view(len(rows), 3, 2, -1)
        fine = vectors[:, :, 0]
        coarse = vectors[:, :, 1]
        return (fine + coarse).flatten(1)


class _RawIndices(BasePolicy):
    """Skips the one-hot preprocessing that Stable-Baselines3 gives a `MultiDiscrete`."""

    @override
    def extract_features(self, obs: Any, features_extractor: Any = None) -> Any:
        return features_extractor(obs)


class EmbeddingPolicy(ActorCriticPolicy, _RawIndices):
    """The actor-critic policy on `Embeddings`."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **{**keywords, "features_extractor_class": Embeddings})


class _EmbeddingQNetwork(QNetwork, _RawIndices):
    pass


class EmbeddingDQNPolicy(DQNPolicy):
    """The DQN policy on `Embeddings`."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **{**keywords, "features_extractor_class": Embeddings})

    @override
    def make_q_net(self) -> QNetwork:
        arguments = self._update_features_extractor(self.net_args, features_extractor=None)
        return _EmbeddingQNetwork(**arguments).to(self.device)
