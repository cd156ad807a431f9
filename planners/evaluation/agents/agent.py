"""Ask a function of observations, or an agent with `predict`, and work out what it must see."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.envs.encodings import ENCODINGS, encoding_for
from smdp_gym.envs.networks.features import NETWORK_ENCODINGS, network_encoding
from smdp_gym.envs.view import View, depth_of
from smdp_gym.support import Array, Floats, notify, quote
from smdp_gym.support.messages import advice, argument, option
from smdp_gym.support.methods import module_of

from ...wrappers.chain import Effect, WrapperChain
from ...wrappers.foreign import foreign_layers, not_applied
from ...wrappers.layers import AnyEnv, Observations, Space, is_playable
from ...wrappers.snapshot import reads_environment

_ANY_KEYWORD = "**"  # stands for `**kwargs` among the names of a function's parameters
_NUMERIC_KINDS = "biuf"  # NumPy's codes for booleans, integers and floats


class Agent:
    """A policy that reads observations.

    Attributes:
        predicts: Whether it has Stable-Baselines3's `predict`. If not, it is a function.
        takes_masks: Whether its `predict` takes sb3-contrib's `action_masks`.
        hides_probabilities: Whether it samples in a way that only playing can show.
    """

    def __init__(self, policy: Any, deterministic: bool) -> None:
        if not hasattr(policy, "predict") and not callable(policy):
            raise InputError(
                argument("policy") + " must be a plan's policy, an offer_policy, an object with "
                "Stable-Baselines3's predict, or a function from observations to probabilities of "
                f"accepting, not {quote(policy)}"
            )
        self.policy = policy
        self.predicts = hasattr(policy, "predict")
        self._network = getattr(policy, "policy", policy)
        self._keywords = _keywords(policy.predict) if self.predicts else set()
        self.takes_masks = "action_masks" in self._keywords

        # An agent that samples does so epsilon-greedily, by a softmax, or in a way of its own.
        samples = self.predicts and not deterministic
        is_dqn = hasattr(self._network, "q_net") or hasattr(self._network, "quantile_net")
        distribution = getattr(self._network, "get_distribution", None)
        has_softmax = distribution is not None and "lstm_states" not in _keywords(distribution)
        self._is_epsilon_greedy = samples and is_dqn
        self._uses_softmax = samples and has_softmax and not is_dqn
        self.hides_probabilities = samples and not (is_dqn or has_softmax)

        self._state: object = None  # what `predict` last returned beside its actions
        self._distinct_states: set[str] = set()  # up to two, which show that it varies

    @property
    def is_stock(self) -> bool:
        """Whether it is Stable-Baselines3's own, and so has no memory that it does not declare."""
        home = module_of(getattr(self.policy, "predict", None))
        return home.startswith(("stable_baselines3.", "sb3_contrib."))

    @property
    def has_state(self) -> bool:
        """Whether `predict` has returned a state that is more than a constant."""
        return len(self._distinct_states) > 1 or (self.is_stock and self._state is not None)

    def answers(
        self, observations: Observations, count: int, masks: Array | None, start: bool | None = None
    ) -> object:
        """Its probabilities of accepting `count` observations, which the caller must check.

        In a real episode, `start` says whether this is the first step. Otherwise it is None.
        """
        if not self.predicts:
            return self.policy(observations)

        masking = {"action_masks": masks} if self.takes_masks else {}
        if self._uses_softmax:
            self._network.set_training_mode(False)
            tensor = self._network.obs_to_tensor(observations)[0]
            return self._network.get_distribution(tensor, **masking).distribution.probs[:, 1]

        answer = self.policy.predict(observations, **self._keywords_for(count, start), **masking)
        if isinstance(answer, tuple):
            self._state = answer[1] if len(answer) > 1 else None
            answer = answer[0]
            if start is not None and self._state is not None and len(self._distinct_states) < 2:
                self._distinct_states.add(repr(self._state))

        actions = as_numbers(answer, count)
        is_fraction = (actions > 0) & (actions < 1)
        if is_fraction.any():
            raise InputError(f"predict must give actions, 0 or 1, not {actions[is_fraction][0]}")
        epsilon = getattr(self.policy, "exploration_rate", 0.0) if self._is_epsilon_greedy else 0.0
        return epsilon / 2 + (1 - epsilon) * actions

    def _keywords_for(self, count: int, start: bool | None) -> dict[str, object]:
        """Those of `state`, `episode_start` and `deterministic` that `predict` takes."""
        continues_episode = start is False
        takes_any = _ANY_KEYWORD in self._keywords
        # A predict that forwards its keywords shows that it takes these by returning a state.
        forwards_state = takes_any and self._state is not None

        keywords: dict[str, object] = {}
        if forwards_state or "state" in self._keywords:
            keywords["state"] = self._state if continues_episode else None
        if forwards_state or "episode_start" in self._keywords:
            keywords["episode_start"] = np.full(count, not continues_episode)
        # No keywords at all means that the signature cannot be read.
        if takes_any or "deterministic" in self._keywords or not self._keywords:
            keywords["deterministic"] = not self.hides_probabilities
        return keywords


def _keywords(function: Callable[..., object]) -> set[str]:
    """The names of its parameters. Empty if its signature cannot be read."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return set()
    return {_ANY_KEYWORD if each.kind is each.VAR_KEYWORD else each.name for each in parameters}


def as_numbers(answer: object, count: int) -> Floats:
    """(count,) a policy's answer as numbers. A single number stands for all `count` offers."""
    numbers: Array = np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)
    is_numeric = numbers.dtype.kind in _NUMERIC_KINDS
    if not is_numeric or numbers.shape not in ((), (count,), (count, 1)):
        given = f"shape {numbers.shape}" if is_numeric else quote(answer)
        raise InputError(
            f"the policy must give one number for each of {count} observations, not {given}"
        )
    floats = numbers.astype(np.float64).ravel()
    return floats if len(floats) == count else np.full(count, floats[0])


def notify_beneath(names: list[str]) -> None:
    """Say that a function does not see what these wrappers make of an observation."""
    remedy = ". Say " + option("wrapped", True) + " for the wrapped ones, or "
    remedy += option("wrapped", False) + " to keep these"
    notify(f"a function gets observations from beneath {', '.join(names)}" + advice(remedy))


def observation_pipeline(
    agent: Agent, wrappers: WrapperChain, wrapped: bool | None
) -> tuple[WrapperChain, AnyEnv]:
    """The chain whose observations the agent gets, and any VecNormalize of its own to apply last.

    `wrappers` is the environment as given, and `wrapped` is as for `evaluate`.
    """
    if wrapped is None:
        wrapped = agent.predicts
        if not wrapped and wrappers.observing:
            notify_beneath(wrappers.observing)
    if not wrapped:
        return WrapperChain(wrappers.encoder), None

    space = getattr(agent.policy, "observation_space", None)
    if not isinstance(space, gym.Space):
        space = None
    seen = wrappers if wrappers.observing else _as_trained(agent.policy, space, wrappers)
    if space is not None:
        _check_space(space, seen)

    normalises_each_copy = isinstance(seen.find("NormalizeObservation"), gym.Env)
    if normalises_each_copy and _has_several_copies(seen):
        notify("each copy's NormalizeObservation has statistics of its own; copy 0's are used")
    return seen, _own_normaliser(agent.policy, seen)


def _has_several_copies(wrappers: WrapperChain) -> bool:
    vectorisers = [link.wrapper for link in wrappers.links if link.effect is Effect.VECTORISES]
    return any(each.num_envs > 1 for each in vectorisers)


def _as_trained(policy: Any, space: Space | None, wrappers: WrapperChain) -> WrapperChain:
    """The encoding and wrappers that the agent learned on, or else `wrappers`.

    Those change no observation. `space` is the agent's observation space, if it declares one.
    """
    env = None
    trained = None
    with suppress(InputError, AttributeError):
        env = policy.get_env()
        trained = WrapperChain.of(env)
    if trained is None:
        if env is not None and not is_playable(env):
            notify(not_applied(foreign_layers(env)))
        return _with_encoding_of(space, wrappers)

    _notify_of_missing_wrappers(trained, wrappers)
    # The agent's own VecNormalize is applied separately.
    observers = [name for name in trained.observing if name != "VecNormalize"]
    if not observers and trained.encoder.keywords == wrappers.encoder.keywords:
        return wrappers

    problem = wrappers.encoder.problem
    encoder = wrappers.encoder
    if isinstance(problem, Model):
        encoder = encoding_for(problem, **trained.encoder.keywords)
    elif trained.encoder.name in NETWORK_ENCODINGS:
        encoder = network_encoding(problem, trained.encoder.name)
    needs_training_wrappers = wrappers.core is None or space != wrappers.space
    if (
        needs_training_wrappers
        and encoder.space == trained.encoder.space
        and (trained.encoder.problem == problem or not reads_environment(trained))
        and not trained.opaque
    ):
        return WrapperChain(encoder, trained.core, trained.links)

    # With another shape, `_check_space` will refuse the agent.
    if observers and space is not None and space.shape == wrappers.space.shape:
        notify(
            f"the agent was trained under {', '.join(observers)}, which this environment lacks: "
            "pass one that is wrapped alike"
        )
    return wrappers


def _with_encoding_of(space: Space | None, wrappers: WrapperChain) -> WrapperChain:
    """The problem in the encoding that has the agent's observation `space`, or else `wrappers`."""
    model = wrappers.encoder.problem
    if space is None or space == wrappers.space:
        return wrappers
    if not isinstance(model, Model):
        for name in NETWORK_ENCODINGS:
            with suppress(InputError):  # Not every network has every encoding.
                features = network_encoding(model, name)
                if features.space == space:
                    return WrapperChain(features)
        return wrappers

    candidates: list[dict[str, Any]] = [{"observation": name} for name in ENCODINGS]
    if depth := depth_of(space):
        candidates.append({"observation": View.name, "view_depth": depth})
    for keywords in candidates:
        with suppress(InputError):  # Not every model has every encoding.
            encoding = encoding_for(model, **keywords)
            if encoding.space == space:
                return WrapperChain(encoding)
    return wrappers


def _notify_of_missing_wrappers(trained: WrapperChain, given: WrapperChain) -> None:
    """Name the user's own wrappers that the agent was trained under, and `given` lacks."""
    missing = []
    for link in trained.links:
        is_unknown = link.effect is Effect.CHANGES_PLAY and link.known_as is None
        if is_unknown and link.name not in given.changing:
            missing.append(link.name)
    if missing:
        notify(
            f"the agent was trained under {', '.join(missing)}, which is not applied here. If that "
            "changes observations, pass the wrapped environment to planners.simulate"
        )


def _check_space(space: Space, seen: WrapperChain) -> None:
    """Refuse an agent whose `space` is not that of `seen`. A Box of its shape gets a notice."""
    if space == seen.space:
        return
    mismatch = f"its observations are {quote(space)}, and these are {quote(seen.space)}"
    remedy = "pass the environment with the " + option("observation")
    remedy += " and the wrappers that it was trained on"
    if seen.observing:
        remedy += advice(", or say " + option("wrapped", False))
    if space.shape != seen.space.shape or not isinstance(space, gym.spaces.Box):
        raise InputError(f"the agent is for another problem or encoding: {mismatch}; " + remedy)
    notify(f"the agent may misread what it is shown: {mismatch}; " + remedy)


def _own_normaliser(policy: Any, seen: WrapperChain) -> AnyEnv:
    """The agent's own VecNormalize, if it scales observations and `seen` has none that does."""
    own = policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None
    given = seen.find("VecNormalize")
    if own is None:
        if given is None and isinstance(seen.space, gym.spaces.Box):
            _check_for_lost_normaliser(policy, seen)
        return None
    if not own.norm_obs:
        return None
    if given is None or not given.norm_obs:
        return own
    if _statistics(given) != _statistics(own):
        notify(
            "the environment's VecNormalize has other statistics than the agent's own, and they "
            "are the ones used; sync_envs_normalization copies the agent's"
        )
    return None


def _check_for_lost_normaliser(policy: Any, seen: WrapperChain) -> None:
    """Refuse, or give a notice, if a loaded agent was trained under a VecNormalize that is gone.

    A saved agent keeps its last observation before and after VecNormalize, but no statistics.
    """
    if getattr(policy, "_last_original_obs", None) is None:
        return
    space = policy.observation_space
    last = policy._last_obs
    remedy = "pass VecNormalize.load(path, env) as the environment"
    if last is not None and not all(space.contains(each.astype(space.dtype)) for each in last):
        raise InputError(
            "the agent was trained under VecNormalize, whose statistics are not saved with it: "
            + remedy
        )

    # An agent with a replay buffer keeps `_last_original_obs` even without a VecNormalize.
    buffer = getattr(policy, "replay_buffer", None)
    if buffer is not None:
        # The buffer is not saved, so a filled one shows that the agent has lost nothing.
        lost_nothing = last is not None and (buffer.size() > 0 or _are_unscaled(last, seen))
        if not lost_nothing:
            notify(
                "this saved agent does not show whether it was trained under VecNormalize. If it "
                f"was, and that scaled observations, {remedy}"
            )
    elif not getattr(policy, "scales_rewards_only", False):
        notify(
            "the agent was trained under VecNormalize, which is not saved with it. If that "
            f"scaled observations, {remedy}"
        )


def _are_unscaled(observations: Observations, seen: WrapperChain) -> bool:
    """Whether these are exactly observations of the problem's own encoding."""
    try:
        seen.encoder.decode(observations)  # type: ignore[attr-defined]
    except InputError:
        return False
    return True


def _statistics(normaliser: AnyEnv) -> list[tuple[list[float], list[float]]]:
    """A VecNormalize's running mean and variance, for each array of an observation."""
    held = normaliser.obs_rms
    parts = held.values() if isinstance(held, dict) else [held]
    return [(each.mean.tolist(), each.var.tolist()) for each in parts]
