"""What each decision loses against the optimal plan.

A decision's gap is |Q - W| if it is the wrong one, and 0 if it is right, a tie or forced. For any
agent whose episodes end, their gaps sum to its regret in expectation (the performance difference
lemma).
"""

import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from smdp_gym import InputError, Model
from smdp_gym.internal import (
    EPOCH,
    INDEX,
    PHASE,
    STATE,
    EpisodeError,
    Level,
    SequentialEnv,
    SequentialVectorEnv,
    Tables,
    Transitions,
    as_views,
    decision_epochs,
    decode_stored,
    drawn_amount,
    stage_at,
    stored_at,
)
from smdp_gym.support import Bools, Floats, Ints, Kernel, frozen, helper, listing, quote

from ..exact.solve import solve
from ..kernels import TIE
from ..offers import by_epoch
from ..plan import Plan
from ..stack import Stack
from .rounding import thresholds_and_sizes

_BY_STATE, _BY_PAIR = int(Level.STATE), int(Level.PAIR)
# With no horizon, values within the solver's error bound are tied. One huge penalty inflates that
# bound, so it counts only up to this share of the values' size.
_WIDEST_TIE = 1e-10
# One copy's gap costs about as much as this many turns of a planner's inner loop.
_WORK_PER_COPY = 10
_NOT_RESET = "RecordRegret must see an episode from its start: call reset first"
_WRAP_EACH = (
    "wrap each copy instead, as in gym.make_vec(..., wrappers=[RecordRegret]) or "
    "Stable-Baselines3's make_vec_env(..., wrapper_class=RecordRegret)"
)


class Optimum(NamedTuple):
    """What a gap needs of the optimal plan. Tables are flat, which is quicker to interpret."""

    values: Any  # by epoch and state
    rounding: Any  # the most that each of them may be off
    thresholds: Any  # W(k + 1) by epoch and pair; NaN where the action is forced
    weight: Any  # by epoch
    n_states: int
    n_pairs: int  # the length of a row of thresholds
    stride: int  # from a row of values to the next; 0 with no horizon
    discount: float


@helper
def _advantage(
    optimum: Optimum, epoch: int, state: Any, pair: Any, next_state: Any, reward: Any
) -> Any:
    """The weighted Q - W of one offer or of arrays of them, and 0 if it is rounding alone."""
    values, rounding, thresholds, weight, n_states, n_pairs, stride, discount = optimum
    row = epoch * n_states
    after, threshold = row + stride + next_state, thresholds[epoch * n_pairs + pair]
    margin = reward + discount * values[after] - threshold
    tie = TIE * (abs(reward) + abs(threshold)) + discount * rounding[after] + rounding[row + state]
    return weight[epoch] * margin * (abs(margin) > tie)


@helper
def advantage_of_offer(
    tables: Tables, pooled: Any, optimum: Optimum, epoch: int, state: int, phase: int, outcome: int
) -> Any:
    """The weighted Q - W of the `outcome` that an environment shows."""
    stage = epoch if tables.n_stages > 1 else 0
    base, first_pair = tables.state_base[stage], tables.first_pair
    pair = first_pair[base + state] + phase
    if pooled is not None:
        reward, outcome = drawn_amount(pooled, outcome), outcome & INDEX
    else:
        level = tables.level[stage]
        index = state if level == _BY_STATE else pair if level == _BY_PAIR else outcome
        reward = tables.reward[tables.reward_base[stage] + index]
    next_state = tables.next_state[outcome]
    return _advantage(optimum, epoch, state, pair - first_pair[base], next_state, reward)


@Kernel
def add_gaps(
    tables: Tables,
    pooled: Any,
    optimum: Optimum,
    indices: Ints,
    outcomes: Ints,
    accept: Bools,
    sums: Floats,
) -> None:
    """Add the gap of each copy's decision in a vector environment to `sums`."""
    for copy in range(len(sums)):
        if outcomes[copy] >= 0:
            epoch, state, phase = indices[copy, EPOCH], indices[copy, STATE], indices[copy, PHASE]
            advantage = advantage_of_offer(
                tables, pooled, optimum, epoch, state, phase, outcomes[copy]
            )
            sums[copy] += max(advantage, 0.0) - advantage * accept[copy]


class Gaps:
    """Solves `model`, and judges decisions by its optimal plan."""

    def __init__(self, model: Model, threads: int | None = None) -> None:
        self.model = model
        self.plan = solve(model, threads=threads)
        self.optimum = _optimum(self.plan, threads)

    def advantages(self, epoch: int) -> Floats:
        """(n_outcomes,) Q - W, weighted as returns are; exactly 0 for ties and forced actions."""
        stage = stage_at(self.model, epoch)
        transitions = stage.transitions
        shown = np.flatnonzero(~transitions.pair_forced[transitions.outcome_pair])
        advantages = np.zeros(transitions.n_outcomes)
        advantages[shown] = self.advantages_of(
            epoch, transitions, shown, stage.outcome_rewards(shown)
        )
        return advantages

    def of(self, indices: Ints, accepted: Any) -> Floats:
        """The gap of each decision, for a batch of index observations; 0 where nothing is shown."""
        advantages = np.zeros(len(indices))
        for epoch, rows in by_epoch(indices[:, EPOCH]):
            pair, outcome, amounts = decode_stored(self.model, epoch, indices[rows])
            if (impossible := (pair >= 0) & (outcome < 0)).any():
                observation = indices[rows[impossible][0]].tolist()
                raise InputError(f"observation {observation} shows no outcome of this model")
            if (shown := outcome >= 0).any():
                transitions = stored_at(self.model, epoch).transitions
                advantages[rows[shown]] = self.advantages_of(
                    epoch, transitions, outcome[shown], amounts[shown]
                )
        gaps: Floats = np.maximum(advantages, 0.0) - advantages * np.asarray(accepted)
        return gaps

    def advantages_of(
        self, epoch: int, transitions: Transitions, outcomes: Ints, amounts: Floats
    ) -> Floats:
        """Q - W if these shown outcomes, listed or stored, paid these amounts."""
        pair = transitions.outcome_pair[outcomes].astype(np.int64)
        advantages: Floats = _advantage(
            self.optimum,
            epoch if self.model.horizon else 0,
            transitions.pair_state[pair].astype(np.int64),
            pair,
            transitions.next_state[outcomes].astype(np.int64),
            amounts,
        )
        return advantages


def _optimum(plan: Plan, threads: int | None) -> Optimum:
    model, epochs = plan.model, decision_epochs(plan.model)
    thresholds, sizes = thresholds_and_sizes(plan, threads)
    rounding = TIE * sizes + min(plan.error_bound, _WIDEST_TIE * sizes.max())
    return Optimum(
        plan.values.ravel(),
        frozen(rounding.ravel()),
        frozen(thresholds.ravel()),
        frozen(np.array([model.discount**epoch for epoch in epochs], np.float64)),
        model.n_states,
        thresholds.shape[1],
        model.n_states if model.horizon else 0,
        model.discount,
    )


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Put the regret of whatever plays above this wrapper in `info["regret"]`.

    It appears on an episode's last step, and is the sum of what each decision lost against the
    optimal plan. Its mean is the expected regret of any agent whose episodes end, with memory or
    still learning. An optimal plan gets exactly 0. An episode that a time limit above cuts short
    reports nothing.

    A vector environment gives a `VectorWrapper`, whose `info["_regret"]` marks the copies that
    ended. In same-step mode, `info["final_info"]` holds both keys too.

    Args:
        env: An smdp-gym environment: single, native vector, `SyncVectorEnv` or `AsyncVectorEnv`.

    Raises:
        InputError: If a wrapper beneath changes play, or `env` is of another kind.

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

    def __new__(cls, env: Any = None) -> Any:
        # Pickling calls this without an environment.
        return _VectorRecordRegret(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any) -> None:
        if hasattr(env, "num_envs"):
            raise InputError(f"RecordRegret cannot wrap a {type(env).__name__}: {_WRAP_EACH}")
        if not isinstance(getattr(env, "unwrapped", None), SequentialEnv):
            raise InputError(f"RecordRegret needs an smdp-gym environment, not {quote(env)}")
        self._core = _core_of(env)
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._optimum = Gaps(self._core.model).optimum
        self._views = as_views(self._optimum)
        self._regret: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_views"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _views=as_views(state["_optimum"]))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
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
        result = self.env.reset(seed=seed, options=options)
        self._regret = 0.0
        return result

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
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
        if outcome >= 0:
            advantage = advantage_of_offer(
                core.tables, core.pooled, self._views, epoch, state, phase, outcome
            )
            if advantage < 0 if action else advantage > 0:
                self._regret += abs(advantage)
        if result[2] or result[3]:
            result[4]["regret"] = self._regret if result[2] else math.nan
            self._regret = 0.0
        return result


class _VectorRecordRegret(VectorWrapper):
    """`RecordRegret` for a vector environment."""

    def __init__(self, env: Any) -> None:
        self._base = env.unwrapped
        if not isinstance(self._base, SequentialVectorEnv | SyncVectorEnv | AsyncVectorEnv):
            raise InputError(
                f"RecordRegret cannot wrap a {type(self._base).__name__}: {_WRAP_EACH}"
            )
        self._core = _core_of(env)
        super().__init__(env)
        self._optimum = Gaps(self._core.model).optimum
        self._regret: Floats | None = None

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Start every copy anew, or those in `options["reset_mask"]`."""
        # SyncVectorEnv takes the mask out of the options.
        chosen = options.get("reset_mask") if isinstance(options, dict) else None
        if self._regret is None and chosen is not None and not np.all(chosen):
            raise EpisodeError("the first reset must start every copy")
        result = self.env.reset(seed=seed, options=options)
        if self._regret is None or chosen is None:
            self._regret = np.zeros(self.num_envs)
        else:
            self._regret[np.asarray(chosen)] = 0.0
        return result

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step every copy, and add what its action lost to its episode's regret."""
        if self._regret is None:
            raise EpisodeError(_NOT_RESET)
        sums = self._with_gaps(self._regret, actions)
        result = _, _, terminated, truncated, info = self.env.step(actions)
        self._regret = sums
        if np.count_nonzero(ended := terminated | truncated):
            regret = sums * ended
            sums -= regret
            regret[ended > terminated] = np.nan
            if isinstance(info, list):  # DictInfoToList lies beneath.
                for copy in np.flatnonzero(ended):
                    for place in (info[copy], info[copy].get("final_info", {})):
                        place["regret"] = regret[copy]
            else:
                info.update(regret=regret, _regret=ended)
                if "final_info" in info:
                    info["final_info"].update(regret=regret.copy(), _regret=ended.copy())
        return result

    def _with_gaps(self, regret: Floats, actions: Any) -> Floats:
        """A new array, as the environment may yet refuse the actions."""
        core, sums, accept = self._core, regret.copy(), np.asarray(actions).ravel() == 1
        if len(accept) != len(sums):
            raise InputError(f"actions must have shape {sums.shape}, not {np.shape(actions)}")
        if isinstance(core, SequentialEnv):
            positions = np.array(self._base.get_attr("position"))
            indices, outcomes = np.empty_like(positions), positions[:, 3].copy()
            indices[:, [EPOCH, STATE, PHASE]] = positions[:, :3]
        else:
            indices, outcomes = core.copies.observation, core.copies.outcome
        add = add_gaps.for_work(_WORK_PER_COPY * len(sums))
        add(core.tables, core.pooled, self._optimum, indices, outcomes, accept, sums)
        return sums


def _core_of(env: Any) -> Any:
    """Our environment beneath the wrappers, which must hand every action on as it is."""
    stack = Stack.of(env)
    if changing := stack.changing:
        raise InputError(
            f"RecordRegret cannot measure regret through {listing(changing)}, which may change "
            "play: put it directly on the environment, beneath other wrappers and with no time "
            "limit"
        )
    return stack.core
