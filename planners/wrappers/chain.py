"""Take an environment apart: its model, its encoding, and what each wrapper does to it.

Wrappers of other libraries are known by name, so that none of those has to be installed.
"""

import pickle
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple, Protocol, TypeAlias

import gymnasium as gym
import numpy as np

from smdp_gym import InputError, Model, ResourceNetwork
from smdp_gym.envs.base_encoding import ModelEncoding, ProblemEncoding
from smdp_gym.envs.encodings import encoding_for
from smdp_gym.envs.networks.features import NetworkFeatures
from smdp_gym.model.core import model_of
from smdp_gym.model.data import decision_epochs, most_actions, stage_at
from smdp_gym.support import notify, quote
from smdp_gym.support.methods import module_of, replaced_methods

from ..horizons.choice import solver_for
from .foreign import WHAT_WORKS, enclosed, foreign_layers, is_environment, not_applied
from .layers import AnyEnv, Env, Envs, Space, all_layers, inner_slot, inside, is_remote, layers
from .remote import ask_copies

_LIBRARIES = {"gymnasium", "stable_baselines3", "sb3_contrib", "minari", "planners"}
_OURS = {"smdp_gym"}
# Wrappers that hand every observation, action and reward on unchanged.
_WATCHERS = {
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Autoreset"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "DictInfoToList", "DataCollector"),
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "ActionMasker"),
    *("RecordRegret", "_VectorRecordRegret"),
}
# Wrappers whose observations depend on earlier steps.
_HISTORIES = {"DelayObservation", "TimeAwareObservation", "FrameStackObservation", "VecFrameStack"}
_PLAYING_METHODS = "reset", "step", "step_async", "step_wait"
_OBSERVING_METHODS = "observation", "observations"
_OBSERVERS = gym.ObservationWrapper, gym.vector.VectorObservationWrapper


class VecEnv(Protocol):
    """A vector environment in the manner of Stable-Baselines3."""

    num_envs: int

    def step_wait(self) -> object: ...


Problem: TypeAlias = Model | Env | Envs | VecEnv


class Effect(Enum):
    """What a link does to the environment beneath it."""

    NONE = auto()
    VECTORISES = auto()  # holds copies of it, or adapts it to another interface
    OBSERVES = auto()  # transforms each observation on its own
    REMEMBERS = auto()  # makes each observation from earlier ones too
    CHANGES_PLAY = auto()


class Link(NamedTuple):
    """One wrapper of a chain, and what it does."""

    wrapper: AnyEnv
    effect: Effect

    @property
    def name(self) -> str:
        """Its name in messages."""
        return _name_of(self.wrapper)

    @property
    def known_as(self) -> str | None:
        """The name of the library's class that it behaves as.

        None if it has methods of its own other than `__init__`, as it may then do anything.
        """
        if replaced_methods(self.wrapper, _PLAYING_METHODS + _OBSERVING_METHODS):
            return None
        for kind in type(self.wrapper).__mro__:
            if kind.__module__.partition(".")[0] in _LIBRARIES:
                return kind.__name__
            if any(callable(each) for name, each in vars(kind).items() if name != "__init__"):
                return None
        return None

    @property
    def space(self) -> Space:
        """The space of one copy's observation, as it leaves this wrapper."""
        if isinstance(self.wrapper, gym.vector.VectorEnv):
            return self.wrapper.single_observation_space
        space: Space = self.wrapper.observation_space
        return space

    @property
    def settings(self) -> list[float]:
        """The plain numbers that one of Gymnasium's wrappers was made with."""
        keywords = vars(self.wrapper).get("_saved_kwargs")
        if not keywords:
            return []
        return [each for each in keywords.values() if isinstance(each, int | float)]


@dataclass(frozen=True)
class WrapperChain:
    """An environment, taken apart.

    Attributes:
        encoder: The problem, and how our own environment encodes its observations.
        core: Our own environment; None if only a model or a network was given.
        links: The wrappers around `core`, from the inside out.
        unapplied: The names of any foreign layers around all that, which we cannot apply.
    """

    encoder: ProblemEncoding
    core: AnyEnv = None
    links: tuple[Link, ...] = ()
    unapplied: tuple[str, ...] = ()

    @staticmethod
    def of(problem: AnyEnv) -> "WrapperChain":
        """The chain of a problem or an environment, after a notice about any foreign layers."""
        chain = take_apart(problem)
        if chain.unapplied and chain is not problem:
            notify(not_applied(chain.unapplied))
        return chain

    @property
    def encoding(self) -> ModelEncoding:
        """The `encoder`, for callers that need a model's listed states."""
        model_of(self.encoder.problem)  # It refuses a network, and says what to do.
        assert isinstance(self.encoder, ModelEncoding)
        return self.encoder

    @property
    def model(self) -> Model:
        return self.encoding.model

    @property
    def space(self) -> Space:
        """The space of one observation, as it leaves the outermost link."""
        return self.links[-1].space if self.links else self.encoder.space

    @property
    def changing(self) -> list[str]:
        """The names of the wrappers that change play."""
        limit = getattr(self.core, "max_episode_steps", None)
        names = []
        if self.core is not None and not _defined_by(self.core, _OURS):
            names.append(_name_of(self.core))
        if _can_truncate(limit, self.encoder.problem):
            names.append("max_episode_steps")
        return names + self._names(Effect.CHANGES_PLAY)

    @property
    def observing(self) -> list[str]:
        """The names of the wrappers that are known to change observations."""
        return self._names(Effect.OBSERVES) + self.opaque

    @property
    def opaque(self) -> list[str]:
        """The names of the wrappers whose observations do not follow from the offer alone."""
        names = []
        inner_space = self.encoder.space
        for link in self.links:
            outer_space = link.space
            reshapes = link.effect is Effect.CHANGES_PLAY and outer_space != inner_space
            if reshapes or link.effect is Effect.REMEMBERS:
                names.append(link.name)
            inner_space = outer_space
        return names

    def find(self, name: str) -> AnyEnv:
        """The outermost wrapper of a library's class `name`, or None."""
        for link in reversed(self.links):
            if link.known_as == name:
                return link.wrapper
        return None

    def _names(self, effect: Effect) -> list[str]:
        return [link.name for link in self.links if link.effect is effect]


def exact_chain(problem: Problem | WrapperChain) -> WrapperChain:
    """The chain for an exact calculation, after a notice about any wrapper that it must ignore."""
    wrappers = WrapperChain.of(problem)
    model_of(wrappers.encoder.problem)  # It refuses a network.
    notify_if_ignored(problem, wrappers)
    return wrappers


def notify_if_ignored(problem: Problem | WrapperChain, wrappers: WrapperChain) -> None:
    """Give a notice that names the wrappers of `problem` that an exact calculation ignores."""
    if isinstance(problem, WrapperChain):  # Whoever made the chain has given the notice.
        return
    if changing := wrappers.changing:
        notify(
            f"this exact result is for the model alone. It ignores {', '.join(changing)}, which "
            "may change rewards, actions or when episodes end; planners.simulate plays the "
            "environment as given"
        )


def take_apart(problem: AnyEnv) -> WrapperChain:
    """`WrapperChain.of` without its notice, for a caller that deals with `unapplied` itself."""
    if isinstance(problem, WrapperChain):
        return problem
    if isinstance(problem, Model):
        return WrapperChain(encoding_for(problem))
    if isinstance(problem, ResourceNetwork):
        return WrapperChain(NetworkFeatures(problem))
    if foreign := foreign_layers(problem):
        return replace(_chain_within_foreign(problem), unapplied=foreign)

    wrapped = inside(problem)
    if not wrapped:
        wrapped = _local_copies(problem)
    if not wrapped:
        return _chain_of_core(problem)

    inner = _common_chain(wrapped)
    link = Link(problem, _effect(problem, inner.encoder.problem))
    return replace(inner, links=(*inner.links, link))


def _chain_of_core(core: AnyEnv) -> WrapperChain:
    """The chain of one of our environments that has no wrappers."""
    encoder = getattr(core, "encoding", None)
    if not isinstance(encoder, ProblemEncoding):
        encoder = encoding_for(model_of(core))
    return WrapperChain(encoder, core)


def _chain_within_foreign(env: AnyEnv) -> WrapperChain:
    """The chain of our environment that another library's object holds."""
    *_, foreign = layers(env)
    copies = enclosed(foreign) if is_environment(foreign) else []
    if not copies:
        copies = [_exposed(foreign)]
    return _common_chain(copies)


def _exposed(foreign: AnyEnv) -> AnyEnv:
    """The environment or the model that a foreign object shows as `unwrapped`."""
    try:
        own = getattr(foreign, "unwrapped", foreign)
    except Exception:  # It may hand the question on to copies that have not started.
        raise InputError(
            f"no smdp-gym environment was found in {type(foreign).__name__}: {WHAT_WORKS}"
        ) from None
    return model_of(foreign) if foreign_layers(own) else own


class _Description(NamedTuple):
    """What a copy in another process tells us about itself."""

    wrappers: list[str]  # the names of their classes, outermost first
    altered: list[str]  # the names of those with methods that are no library's
    core_name: str
    core: bytes  # its pickle, or empty if it has none
    is_plain: bool  # whether the core steps and resets as ours do


def _describe(copy: Env) -> _Description:
    """This runs in the copy's process."""
    *wrappers, core = layers(copy)
    pickled = b""
    with suppress(Exception):  # It may hold anything.
        pickled = pickle.dumps(core.unwrapped)

    altered = []
    for wrapper in wrappers:
        if not _defined_by(wrapper, _LIBRARIES) or replaced_methods(wrapper, _OBSERVING_METHODS):
            altered.append(_name_of(wrapper, _PLAYING_METHODS + _OBSERVING_METHODS))

    return _Description(
        wrappers=[type(each).__name__ for each in wrappers],
        altered=altered,
        core_name=_name_of(core),
        core=pickled,
        is_plain=_defined_by(core, _OURS),
    )


def _local_copies(env: AnyEnv) -> list[AnyEnv]:
    """Stand-ins for the copies that `env` runs in other processes. Empty if it runs none."""
    if not is_remote(env):
        return []
    descriptions = ask_copies(env, _describe)
    return [_rebuild(env, index, each) for index, each in enumerate(descriptions)]


def _rebuild(env: AnyEnv, index: int, description: _Description | None) -> AnyEnv:
    """A stand-in for copy `index` of `env`, from its core and the names of its wrappers.

    Asking for a wrapper itself would kill its process wherever it cannot be pickled.
    """
    if description is None:
        raise remote_error(env, f"copy {index}")
    if description.altered:
        raise remote_error(env, description.altered[0])

    try:
        copy = pickle.loads(description.core)
    except Exception:  # It may hold anything.
        raise remote_error(env, f"{description.core_name}, which cannot be pickled,") from None
    if _defined_by(copy, _OURS) and not description.is_plain:  # Its class is patched there.
        raise remote_error(env, f"the step or reset of {description.core_name}")

    for name in reversed(description.wrappers):
        if name == "FlattenObservation":
            copy = gym.wrappers.FlattenObservation(copy)
        elif name == "TimeLimit" and description.wrappers.count(name) == 1:
            limit = env.get_attr("_max_episode_steps")[index]
            copy = gym.wrappers.TimeLimit(copy, limit)
        elif name == "ActionMasker" or name not in _WATCHERS:
            raise remote_error(env, name)
    return copy


def remote_error(env: object, wrapper: str) -> InputError:
    """The refusal of a `wrapper` that we cannot apply because `env` runs other processes."""
    return InputError(
        f"{type(env).__name__} runs its copies in other processes, so {wrapper} cannot be applied "
        "here: pass the same environment made in this process, as by DummyVecEnv or SyncVectorEnv"
    )


def _common_chain(copies: list[AnyEnv]) -> WrapperChain:
    """The first copy's chain. It refuses copies that differ in their problem or their wrappers."""
    first, *others = [take_apart(copy) for copy in copies]

    def outline(chain: WrapperChain) -> tuple[object, ...]:
        """All that must be equal between copies."""
        settings = [each.settings for each in chain.links if each.effect is not Effect.NONE]
        encoder = chain.encoder
        return (
            encoder.problem,
            encoder.keywords,
            chain.changing,
            chain.observing,
            chain.unapplied,
            settings,
        )

    for index, other in enumerate(others, 1):
        if outline(other) != outline(first):
            raise InputError(
                f"copy {index} of this vector environment, {quote(other.encoder.problem)}, has "
                "another problem or other wrappers than copy 0, so there is no one value: pass "
                "one copy"
            )
    return first


def _effect(wrapper: AnyEnv, model: Model | ResourceNetwork) -> Effect:
    """What `wrapper` does to an environment of `model`. An unknown one may change play."""
    holds_copies = inner_slot(wrapper) not in ("env", "venv")
    if holds_copies:
        is_plain = _defined_by(wrapper, {*_LIBRARIES, "smdp_experiments"})
        return Effect.VECTORISES if is_plain else Effect.CHANGES_PLAY
    if not _defined_by(wrapper, _LIBRARIES):
        return Effect.CHANGES_PLAY

    name = Link(wrapper, Effect.NONE).known_as
    if name in _WATCHERS:
        return Effect.NONE
    if name in _HISTORIES:
        return Effect.REMEMBERS
    if name == "TimeLimit":
        truncates = _can_truncate(wrapper._max_episode_steps, model)
        return Effect.CHANGES_PLAY if truncates else Effect.NONE
    if name == "VecNormalize":
        return Effect.OBSERVES if wrapper.norm_obs else Effect.NONE
    is_observer = any(type(wrapper).step is kind.step for kind in _OBSERVERS)
    return Effect.OBSERVES if is_observer else Effect.CHANGES_PLAY


def _defined_by(env: object, packages: set[str]) -> bool:
    """Whether the way in which `env` steps and resets comes from these packages."""
    if replaced_methods(env, _PLAYING_METHODS):
        return False
    for name in _PLAYING_METHODS:
        method = getattr(type(env), name, None)
        if method and module_of(method).partition(".")[0] not in packages:
            return False
    return True


def altered_layers(env: AnyEnv) -> list[str]:
    """The names of the layers in this process whose way to step or reset is no library's."""
    packages = _LIBRARIES | _OURS
    return [
        _name_of(layer)
        for layer in all_layers(env)
        if not _defined_by(layer, packages) and not _is_watched(layer)
    ]


def _is_watched(env: object) -> bool:
    """Whether `step` was replaced by ourselves, to take notes while a policy is judged."""
    return module_of(vars(env).get("step")).startswith("planners.")


def _name_of(env: object, methods: tuple[str, ...] = _PLAYING_METHODS) -> str:
    """Its name in messages. The class alone would not show why a harmless wrapper is listed."""
    name = type(env).__name__
    replaced = replaced_methods(env, methods)
    return f"{name} with its {' and '.join(replaced)} replaced" if replaced else name


def _can_truncate(limit: int | None, model: Model | ResourceNetwork) -> bool:
    """Whether some episode takes more than `limit` steps."""
    if limit is None:
        return False
    if isinstance(model, ResourceNetwork):
        return limit < model.horizon

    solver = solver_for(model)
    most_steps_per_epoch = max(most_actions(model) - 1, 1)
    if solver.most_epochs * most_steps_per_epoch <= limit:
        return False

    # The most steps after which each state can be reached in this epoch; -inf if it cannot be.
    steps_to_state = np.where(model.start > 0, 0, -np.inf)
    epochs = range(model.n_states) if solver.is_stationary else decision_epochs(model)
    for epoch in epochs:
        transitions = stage_at(model, epoch).transitions
        phase = transitions.pair_phase
        # Rejecting the last offer takes the forced action in the same step.
        steps_in_epoch = np.where(transitions.pair_forced, np.maximum(phase, 1), phase + 1)
        steps_after_pair = steps_to_state[transitions.pair_state] + steps_in_epoch
        longest = steps_after_pair.max(initial=0)
        if longest > limit:
            return True
        if longest == 0:  # Every episode has ended.
            return False

        steps_to_state = np.full(model.n_states, -np.inf)
        steps_after_outcome = steps_after_pair[transitions.outcome_pair]
        np.maximum.at(steps_to_state, transitions.next_state, steps_after_outcome)

    # With no horizon, an episode that outlasts the number of states has found a loop.
    return solver.is_stationary
