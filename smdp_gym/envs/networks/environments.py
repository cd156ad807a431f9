"""`SMDPNetwork-v0`, single and vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from typing_extensions import override

from ...support.arrays import Array, Bools, Floats, Ints
from ..base_encoding import Start
from ..base_env import STEP_NUMBERS, EpisodeError, Info
from ..positions import NO_CHOICE, OVER
from ..registry import build_network
from ..rendering import Frame
from ..single import NOT_UNDER_WAY, Action, SingleEnv, action_mask, checked_action
from ..vector import WORK_PER_COPY, NativeVectorEnv
from ..versions import AutoresetMode
from .dynamics import OUTCOME, arrive, reset_network_copies, settle, step_network_copies
from .features import NetworkFeatures, network_encoding
from .frames import network_frame


class NetworkEnv(SingleEnv):
    """Accept or reject requests for several resources.

    Actions:
        `Discrete(2)`: 0 rejects and 1 accepts. One step is one epoch. Where no request comes, or
        it does not fit, nothing is shown and both do the same.

    Observations:
        A float32 vector: the amount, with the largest of the network as 3; the time left, from 1
        to -1; whether a request is shown; what is left of each resource, from 1 for all to -1 for
        none; and likewise what would be left after accepting. With `observation="request"`,
        those last entries are what the request would use: 0 for none, and otherwise 1 plus the use
        as a share of the largest.

    Rewards:
        What an accepted request pays. The plain sum is the objective, so agents need `gamma=1`.

    Start:
        With all capacities, or as set by `options={"state": left}`, a mapping or a tuple.

    End:
        `terminated` at the horizon.

    Info:
        `action_mask` marks the choices that are real.

    Arguments:
        `network=`, a `ResourceNetwork` or a path; without it, those of `smdp_gym.airline`.
    """

    encoding: NetworkFeatures
    outcome_entry = OUTCOME

    def __init__(
        self, *, render_mode: str | None = None, observation: str = "features", **keywords: object
    ) -> None:
        self.network = build_network(keywords)
        super().__init__(network_encoding(self.network, observation), render_mode)

    @override
    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        """Start an episode. `seed` seeds the requests only, never the network."""
        left = self.chosen_start(options)
        super().reset(seed=seed)
        self.state_when_exposed = None
        self.forget_draws()
        return self._show([0, NO_CHOICE, *left.tolist()])

    @override
    def step(self, action: Action) -> tuple[Array, float, bool, bool, Info]:
        """Reject (0) or accept (1) the request on offer."""
        self.last_step = next(STEP_NUMBERS)
        if self.position is None or self.position[OUTCOME] == OVER:
            raise EpisodeError(NOT_UNDER_WAY)
        accept = bool(checked_action(action))

        position: Any = list(self.position)  # Python reads a list more quickly than an array.
        reward = settle(self.encoding.demand, position, accept)
        self.detect_reseeding()
        observation, info = self._show(position)
        over = bool(position[OUTCOME] == OVER)
        return observation, float(reward), over, False, info

    @override
    def indices_of(self, position: Sequence[int]) -> Ints:
        return np.array([position])

    def place_at(self, indices: Ints) -> None:
        """Stand at this one index observation."""
        self.position = tuple(np.ravel(indices).tolist())

    @override
    def frame(self, position: Sequence[int], mode: str) -> Frame:
        return network_frame(self.encoding, position, mode)

    def _show(self, position: Any) -> tuple[Array, Info]:
        """Draw the request of `position`'s epoch, stand there, and give what the agent sees."""
        draws = self.uniforms
        if not draws:
            draws = self.draw_ahead()
        arrive(self.encoding.demand, position, draws.pop(), draws.pop())
        self.position = tuple(map(int, position))

        if self.render_mode == "human":
            self.render()
        mask = action_mask(self.position[OUTCOME]).copy()
        return self.encoding.observe_one(self.position), {"action_mask": mask}


class NetworkVectorEnv(NativeVectorEnv):
    """`num_envs` copies of `NetworkEnv`."""

    encoding: NetworkFeatures

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        observation: str = "features",
        max_episode_steps: int | None = None,
        **keywords: object,
    ) -> None:
        self.network = build_network(keywords)
        features = network_encoding(self.network, observation)
        super().__init__(features, num_envs, autoreset_mode, render_mode, max_episode_steps)

    @override
    def start_copies(self, chosen: Ints, start: Start, key: np.uint64, streams: Ints) -> None:
        restart = reset_network_copies.for_work(WORK_PER_COPY * len(chosen))
        restart(self.encoding.demand, self.copies, chosen, start, key, streams)

    @override
    def advance_copies(
        self, accept: Bools, key: np.uint64, streams: Ints, rewards: Floats, ended: Bools
    ) -> None:
        step = step_network_copies.for_work(WORK_PER_COPY * len(accept))
        step(self.encoding.demand, self.copies, accept, key, streams, rewards, ended)

    @override
    def frames(self, mode: str) -> tuple[Frame, ...]:
        positions = self.indices().tolist()
        return tuple(network_frame(self.encoding, position, mode) for position in positions)
