"""Ask a function of observations, or an agent with `predict`, and work out what it must see."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.envs.encodings import ENCODINGS, encoding_for
from smdp_gym.support import Array, Floats, notify, quote
from smdp_gym.support.methods import module_of

from ...wrappers.chain import Effect, WrapperChain
from ...wrappers.foreign import foreign_layers, not_applied
from ...wrappers.layers import AnyEnv, Observations, Space, is_playable
from ...wrappers.snapshot import reads_environment


class Agent:
    """A policy that reads observations.

    Attributes:
        hides_probabilities: Whether it samples in a way that only playing can show.
    """

    def __init__(self, policy: Any, deterministic: bool) -> None:
        if not hasattr(policy, "predict") and not callable(policy):
            raise InputError(
                "policy must be a plan's policy, an offer_policy, an object with "
                "Stable-Baselines3's predict, or a function from observations to probabilities of "
                f"accepting, not {quote(policy)}"
            )
        self.policy = policy
        self.predicts = hasattr(policy, "predict")
        self._network = getattr(policy, "policy", policy)
        self._keywords = _keywords(policy.predict) if self.predicts else set()
        self.takes_masks = "action_masks" in self._keywords
        self._samples = self.predicts and not deterministic
        # DQN explores by coin, not by a softmax.
        self._explores = hasattr(self._network, "q_net") or hasattr(self._network, "quantile_net")
        distribution = getattr(self._network, "get_distribution", None)
        has_softmax = distribution is not None and "lstm_states" not in _keywords(distribution)
        self.hides_probabilities = self._samples and not (self._explores or has_softmax)
        self._state: object = None
        self._states: set[str] = set()

    @property
    def is_stock(self) -> bool:
        """Whether it is Stable-Baselines3's own, and so has no memory that it does not declare."""
        home = module_of(getattr(self.policy, "predict", None))
        return home.startswith(("stable_baselines3.", "sb3_contrib."))

    @property
    def has_state(self) -> bool:
        """Whether `predict` has returned a state that is more than a constant."""
        return len(self._states) > 1 or (self.is_stock and self._state is not None)

    def answers(
        self, observations: Observations, count: int, masks: Array | None, start: bool | None = None
    ) -> object:
        """Unchecked probabilities of accepting. `start` is None unless this is a real step."""
        if not self.predicts:
            return self.policy(observations)
        masking = {"action_masks": masks} if self.takes_masks else {}
        if self._samples and not self._explores and not self.hides_probabilities:
            self._network.set_training_mode(False)
            tensor = self._network.obs_to_tensor(observations)[0]
            return self._network.get_distribution(tensor, **masking).distribution.probs[:, 1]
        offered: dict[str, object] = {
            "state": self._state if start is False else None,
            "episode_start": np.full(count, start is not False),
        }
        # A predict that forwards its keywords shows by its answer that it takes these.
        forwards = "**" in self._keywords and self._state is not None
        keywords = {name: offered[name] for name in offered if forwards or name in self._keywords}
        # No keywords at all means that the signature cannot be read.
        if not self._keywords or self._keywords & {"deterministic", "**"}:
            keywords["deterministic"] = not self.hides_probabilities
        answer = self.policy.predict(observations, **keywords, **masking)
        if isinstance(answer, tuple):
            answer, self._state = answer[0], (*answer, None)[1]
            if start is not None and self._state is not None and len(self._states) < 2:
                self._states.add(repr(self._state))
        actions = as_numbers(answer, count)
        if (partial := (actions > 0) & (actions < 1)).any():
            raise InputError(f"predict must give actions, 0 or 1, not {actions[partial][0]}")
        rate = getattr(self.policy, "exploration_rate", 0.0) * (self._samples and self._explores)
        return rate / 2 + (1 - rate) * actions


def _keywords(function: Callable[..., object]) -> set[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
        return {"**" if each.kind is each.VAR_KEYWORD else each.name for each in parameters}
    except (TypeError, ValueError):
        return set()


def as_numbers(answer: object, count: int) -> Floats:
    """A policy's answer as one number for each of `count` offers."""
    numbers: Array = np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)
    if numbers.dtype.kind not in "biuf" or numbers.shape not in ((), (count,), (count, 1)):
        raise InputError(
            f"the policy must give one number for each of {count} observations, not "
            + (f"shape {numbers.shape}" if numbers.dtype.kind in "biuf" else quote(answer))
        )
    floats = numbers.astype(np.float64).ravel()
    return floats if len(floats) == count else np.full(count, floats[0])


def notify_beneath(names: list[str]) -> None:
    """Say that a function does not see what these wrappers make of an observation."""
    notify(
        f"a function gets observations from beneath {', '.join(names)}. Say wrapped=True for the "
        "wrapped ones, or wrapped=False to keep these"
    )


def observation_pipeline(
    agent: Agent, wrappers: WrapperChain, wrapped: bool | None
) -> tuple[WrapperChain, AnyEnv]:
    """The chain whose observations the agent gets, and a VecNormalize of its own to apply last."""
    if wrapped is None and not agent.predicts and wrappers.observing:
        notify_beneath(wrappers.observing)
    if not (agent.predicts if wrapped is None else wrapped):
        return WrapperChain(wrappers.encoder), None
    space = getattr(agent.policy, "observation_space", None)
    space = space if isinstance(space, gym.Space) else None
    seen = wrappers if wrappers.observing else _as_trained(agent.policy, space, wrappers)
    if space is not None:
        _check_space(space, seen)
    if isinstance(seen.find("NormalizeObservation"), gym.Env) and any(
        link.effect is Effect.VECTORISES and link.wrapper.num_envs > 1 for link in seen.links
    ):
        notify("each copy's NormalizeObservation has statistics of its own; copy 0's are used")
    return seen, _own_normaliser(agent.policy, seen)


def _as_trained(policy: Any, space: Space | None, wrappers: WrapperChain) -> WrapperChain:
    """For a plain environment or a model: the encoding and wrappers that the agent learned on."""
    model = wrappers.encoder.problem
    env = None
    trained = None
    with suppress(InputError, AttributeError):
        trained = WrapperChain.of(env := policy.get_env())
    if trained is None:
        if env is not None and not is_playable(env):
            notify(not_applied(foreign_layers(env)))
        if space is not None and space != wrappers.space and isinstance(model, Model):
            for name in ENCODINGS:
                with suppress(InputError):
                    if (encoding := encoding_for(model, name)).space == space:
                        return WrapperChain(encoding)
        return wrappers
    observers = [name for name in trained.observing if name != "VecNormalize"]
    changing = (link for link in trained.links if link.effect is Effect.CHANGES_PLAY)
    unknown = [each.name for each in changing if not each.known_as]
    if unknown := [name for name in unknown if name not in wrappers.changing]:
        notify(
            f"the agent was trained under {', '.join(unknown)}, which is not applied here. If that "
            "changes observations, pass the wrapped environment to planners.simulate"
        )
    if not observers and trained.encoder.name == wrappers.encoder.name:
        return wrappers
    encoder = wrappers.encoder
    if isinstance(model, Model):
        encoder = encoding_for(model, trained.encoder.name)
    if (
        (wrappers.core is None or space != wrappers.space)
        and encoder.space == trained.encoder.space
        and (trained.encoder.problem == model or not reads_environment(trained))
        and not trained.opaque
    ):
        return WrapperChain(encoder, trained.core, trained.links)
    if observers and space is not None and space.shape == wrappers.space.shape:
        notify(
            f"the agent was trained under {', '.join(observers)}, which this environment lacks: "
            "pass one that is wrapped alike"
        )
    return wrappers


def _check_space(space: Space, seen: WrapperChain) -> None:
    if space == seen.space:
        return
    message = f"its observations are {quote(space)}, and these are {quote(seen.space)}"
    advice = "pass the environment with the observation= and the wrappers that it was trained on"
    advice += ", or say wrapped=False" * bool(seen.observing)
    if space.shape != seen.space.shape or not isinstance(space, gym.spaces.Box):
        raise InputError(f"the agent is for another problem or encoding: {message}; {advice}")
    notify(f"the agent may misread what it is shown: {message}; {advice}")


def _own_normaliser(policy: Any, seen: WrapperChain) -> AnyEnv:
    """The agent's own VecNormalize, if it scales observations and `seen` has none that does."""
    own = getattr(policy, "get_vec_normalize_env", lambda: None)()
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
    """A saved agent keeps its last observation before and after VecNormalize, but no statistics."""
    if getattr(policy, "_last_original_obs", None) is None:
        return
    space = policy.observation_space
    last = policy._last_obs
    advice = "pass VecNormalize.load(path, env) as the environment"
    if last is not None and not all(space.contains(each.astype(space.dtype)) for each in last):
        raise InputError(
            "the agent was trained under VecNormalize, whose statistics are not saved with it: "
            + advice
        )
    # An agent with a replay buffer keeps that trace even without a VecNormalize.
    if (buffer := getattr(policy, "replay_buffer", None)) is not None:
        # The buffer is not saved, so a filled one shows that the agent has lost nothing.
        if last is None or not (buffer.size() or _are_unscaled(last, seen)):
            notify(
                "this saved agent does not show whether it was trained under VecNormalize. If it "
                f"was, and that scaled observations, {advice}"
            )
    elif not getattr(policy, "scales_rewards_only", False):
        notify(
            "the agent was trained under VecNormalize, which is not saved with it. If that "
            f"scaled observations, {advice}"
        )


def _are_unscaled(observations: Observations, seen: WrapperChain) -> bool:
    """Whether these are exactly observations of the problem's own encoding."""
    try:
        seen.encoder.decode(observations)  # type: ignore[attr-defined]
    except InputError:
        return False
    return True


def _statistics(normaliser: AnyEnv) -> list[tuple[list[float], list[float]]]:
    held = normaliser.obs_rms
    parts = held.values() if isinstance(held, dict) else [held]
    return [(each.mean.tolist(), each.var.tolist()) for each in parts]
