"""Wrappers that record the regret of each episode as it is played."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper
from typing_extensions import override

from smdp_gym import InputError
from smdp_gym.envs.base_encoding import Observation
from smdp_gym.envs.base_env import EpisodeError, Info
from smdp_gym.envs.dynamics import as_views, look_up
from smdp_gym.envs.observations import EPOCH, PHASE, STATE
from smdp_gym.envs.positions import UNSEEN
from smdp_gym.envs.single import Action, SequentialEnv, SingleEnv
from smdp_gym.envs.vector import NativeVectorEnv, Seeds
from smdp_gym.model.core import model_of
from smdp_gym.support import Bools, Floats, listing, quote

from ..wrappers.chain import WrapperChain, altered_layers
from ..wrappers.foreign import is_environment
from ..wrappers.layers import AnyEnv, inside, is_playable
from .advantages import Advantages, add_gaps, advantage_of, unseen_advantage

# One copy's gap costs about as much as this many turns of a planner's inner loop.
_WORK_PER_COPY = 10
_NOT_RESET = "RecordRegret must see an episode from its start: call reset first"
_SWAPPED = (
    "the environment beneath RecordRegret was swapped for another, whose optimal plan it does not "
    "know: give each environment a RecordRegret of its own, and swap those"
)
_WRAP_EACH = (
    "wrap each copy instead, as in gym.make_vec(..., wrappers=[RecordRegret]) or "
    "Stable-Baselines3's make_vec_env(..., wrapper_class=RecordRegret)"
)


class RecordRegret(
    gym.Wrapper[Observation, Action, Observation, Action], gym.utils.RecordConstructorArgs
):
    """Put the regret of whatever plays above this wrapper in `info["regret"]`.

    It appears on an episode's last step, and is the sum of what each decision lost against the
    optimal plan. Its mean is the expected regret of any agent whose episodes end, with memory or
    still learning. An optimal plan gets exactly 0. An episode that a time limit above cuts short
    reports nothing.

    A vector environment gives a `VectorWrapper`, whose `info["_regret"]` marks the copies that
    ended. In same-step mode, `info["final_info"]` holds both keys too.

    Args:
        env: An smdp-gym environment: single, native vector, `SyncVectorEnv` or `AsyncVectorEnv`.
        every_step: Give the episode's regret so far on every step, and 0 on `reset`, for
            libraries that need the same keys throughout. `info["_regret"]` then marks every copy.

    Raises:
        InputError: If a wrapper beneath changes play, or `env` is of another kind. Later, if the
            environment beneath is swapped for another, or if `reset` finds that a `step` or
            `reset` beneath was replaced.

    Example:
        >>> import gymnasium as gym, planners
        >>> env = planners.RecordRegret(gym.make("smdp_gym:SMDPGrid-v0"))
        >>> policy = planners.solve(env).policy
        >>> observation, info = env.reset(seed=0)
        >>> while "regret" not in info:
        ...     observation, _, _, _, info = env.step(policy(observation))
        >>> info["regret"]
        0.0
    """

    _every_step = False  # Pickles of release 1.1.0 lack it.

    def __new__(cls, env: Any = None, *, every_step: bool = False) -> Any:
        # Pickling calls this without an environment.
        if isinstance(env, VectorEnv):
            return _VectorRecordRegret(env, every_step)
        return super().__new__(cls)

    def __init__(self, env: Any, *, every_step: bool = False) -> None:
        # Asking another library's environment for an attribute can start it, or never end.
        is_foreign = is_environment(env) and not is_playable(env)
        if is_foreign or hasattr(env, "num_envs"):
            raise InputError(f"RecordRegret cannot wrap a {type(env).__name__}: {_WRAP_EACH}")
        if not isinstance(getattr(env, "unwrapped", None), SingleEnv):
            raise InputError(f"RecordRegret needs an smdp-gym environment, not {quote(env)}")
        self._core = _core_of(env)
        gym.utils.RecordConstructorArgs.__init__(self, every_step=every_step)
        gym.Wrapper.__init__(self, env)
        self._every_step = every_step
        self._optimum = Advantages(self._core.model).optimum
        self._views = as_views(self._optimum)
        self._regret: float | None = None

    @override
    def __getstate__(self) -> Info:
        # Memory views cannot be pickled, so they are made again on loading.
        return {key: value for key, value in vars(self).items() if key != "_views"}

    def __setstate__(self, state: Info) -> None:
        vars(self).update(state, _views=as_views(state["_optimum"]))

    @override
    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        """Start an episode, and forget the regret of an unfinished one.

        Args:
            seed: Seeds the noise.
            options: As for the environment.

        Returns:
            The observation and the info.

        Example:
            >>> import gymnasium as gym, planners
            >>> env = planners.RecordRegret(gym.make("smdp_gym:SMDPGrid-v0", horizon=1))
            >>> "regret" in env.reset(seed=0)[1]
            False
        """
        self._require_same_core()
        _refuse_changes(altered_layers(self.env))
        observation, info = self.env.reset(seed=seed, options=options)
        self._regret = 0.0
        if self._every_step:
            info["regret"] = np.float64(0)  # TorchRL asks an info for its dtype.
        return observation, info

    @override
    def step(self, action: Action) -> tuple[Observation, Any, bool, bool, Info]:
        """Step the environment, and add what `action` lost to the episode's regret.

        Args:
            action: 0 rejects, and 1 accepts.

        Returns:
            What the environment does, with `info["regret"]` on the last step.

        Raises:
            InputError: Before the first `reset`.

        Example:
            >>> import gymnasium as gym, planners
            >>> env = planners.RecordRegret(gym.make("smdp_gym:SMDPGrid-v0", horizon=1))
            >>> _ = env.reset(seed=0)
            >>> env.step(1)[4]["regret"] >= 0
            True
        """
        if self._regret is None:
            raise EpisodeError(_NOT_RESET)
        core = self._core
        epoch, state, phase, outcome = core.position
        result = self.env.step(action)
        _, _, terminated, truncated, info = result

        # This runs on every step, so it compares the markers itself and saves the calls.
        advantage = 0.0
        if outcome >= 0:
            tables, packed = core.encoding.views
            pair, next_state, reward = look_up(tables, packed, epoch, state, phase, outcome)
            advantage = advantage_of(self._views, epoch, state, pair, next_state, reward)
        elif outcome == UNSEEN:
            tables, _ = core.encoding.views
            advantage = unseen_advantage(tables, self._views, epoch, state, phase)
        is_mistake = advantage < 0 if action else advantage > 0
        if is_mistake:
            self._regret += abs(float(advantage))

        ended = terminated or truncated
        if ended or self._every_step:
            self._require_same_core()
            regret = math.nan if truncated and not terminated else self._regret
            info["regret"] = np.float64(regret) if self._every_step else regret
        if ended:
            self._regret = 0.0
        return result

    def _require_same_core(self) -> None:
        if self.env.unwrapped is not self._core:
            raise InputError(_SWAPPED)


class _VectorRecordRegret(VectorWrapper):
    """`RecordRegret` for a vector environment."""

    _every_step = False  # Pickles of release 1.1.0 lack it.
    _innermost: list[AnyEnv] | None = None  # Those of release 1.2.0 lack this.

    def __init__(self, env: Any, every_step: bool) -> None:
        self._base = env.unwrapped
        self._every_step = every_step
        if not isinstance(self._base, NativeVectorEnv | SyncVectorEnv | AsyncVectorEnv):
            raise InputError(
                f"RecordRegret cannot wrap a {type(self._base).__name__}: {_WRAP_EACH}"
            )
        self._core = _core_of(env)
        super().__init__(env)
        self._innermost = _innermost(env)
        self._optimum = Advantages(self._core.model).optimum
        self._regret: Floats | None = None

    @override
    def reset(self, *, seed: Seeds = None, options: Info | None = None) -> tuple[Observation, Info]:
        """Start every copy anew, or those in `options["reset_mask"]`."""
        # SyncVectorEnv takes the mask out of the options.
        chosen = options.get("reset_mask") if isinstance(options, dict) else None
        if self._regret is None and chosen is not None and not np.all(chosen):
            raise EpisodeError("the first reset must start every copy")
        self._require_same_copies()
        _refuse_changes(altered_layers(self.env))

        observations, info = self.env.reset(seed=seed, options=options)
        if self._regret is None or chosen is None:
            self._regret = np.zeros(self.num_envs)
        else:
            self._regret[np.asarray(chosen)] = 0.0
        if self._every_step:
            started = np.ones(self.num_envs, bool) if chosen is None else np.array(chosen)
            _report(info, np.zeros(self.num_envs), started)
        return observations, info

    @override
    def step(self, actions: Action) -> tuple[Observation, Floats, Bools, Bools, Info]:
        """Step every copy, and add what its action lost to its episode's regret."""
        if self._regret is None:
            raise EpisodeError(_NOT_RESET)
        sums = self._with_gaps(self._regret, actions)
        result = self.env.step(actions)
        _, _, terminated, truncated, info = result
        self._regret = sums

        ended = terminated | truncated
        if not np.count_nonzero(ended):
            if self._every_step:
                _report(info, sums.copy(), np.ones_like(ended))
            return result

        # Move the sums of the episodes that ended into `final`. A truncated one has no regret.
        self._require_same_copies()
        final = sums * ended
        sums -= final
        final[ended > terminated] = np.nan

        if isinstance(info, list):
            _report([each.get("final_info", {}) for each in info], final, ended)
        elif "final_info" in info:
            _report(info["final_info"], final.copy(), ended.copy())
        if self._every_step:
            _report(info, final + sums, np.ones_like(ended))
        else:
            _report(info, final, ended)
        return result

    def _require_same_copies(self) -> None:
        if self._innermost is not None and self._innermost != _innermost(self.env):
            raise InputError(_SWAPPED)

    def _with_gaps(self, regret: Floats, actions: Action) -> Floats:
        """`regret` plus the gaps of `actions`. It is a new array, as they may yet be refused."""
        core = self._core
        sums = regret.copy()
        accept = np.asarray(actions).ravel() == 1
        if len(accept) != len(sums):
            raise InputError(f"actions must have shape {sums.shape}, not {np.shape(actions)}")

        if isinstance(core, SequentialEnv):  # Each copy is an environment of its own.
            # A position holds the epoch, the state, the phase and the outcome.
            positions = np.array(self._base.get_attr("position"))
            indices = np.empty_like(positions)
            outcomes = positions[:, 3].copy()
            indices[:, [EPOCH, STATE, PHASE]] = positions[:, :3]
        else:
            indices = core.copies.observation
            outcomes = core.copies.outcome

        add = add_gaps.for_work(_WORK_PER_COPY * len(sums))
        tables = core.encoding.tables
        packed = core.encoding.packed
        add(tables, packed, self._optimum, indices, outcomes, accept, sums)
        return sums


def _innermost(env: AnyEnv) -> list[AnyEnv]:
    """A vector environment without its wrappers, and any copies in it without theirs."""
    base = env.unwrapped
    return [base, *(copy.unwrapped for copy in inside(base))]


def _report(info: Info | list[Info], regret: Floats, present: Bools) -> None:
    """Put the regret of the copies that are `present` in a vector environment's info."""
    if isinstance(info, list):  # DictInfoToList lies beneath.
        for copy in np.flatnonzero(present):
            info[copy]["regret"] = regret[copy]
    else:
        info.update(regret=regret, _regret=present)


def _core_of(env: Any) -> Any:
    """Our environment beneath the wrappers, which must hand every action on as it is."""
    wrappers = WrapperChain.of(env)
    model_of(wrappers.encoder.problem)  # It refuses a network.
    _refuse_changes([*wrappers.changing, *wrappers.unapplied])
    return wrappers.core


def _refuse_changes(changing: list[str]) -> None:
    if changing:
        raise InputError(
            f"RecordRegret cannot measure regret through {listing(changing)}, which may change "
            "play: put it directly on the environment, beneath other wrappers and with no time "
            "limit"
        )
