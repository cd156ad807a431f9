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
from smdp_gym.model.data import most_actions, stage_at
from smdp_gym.support import notify, quote
from smdp_gym.support.methods import module_of, replaced_methods

from .foreign import WHAT_WORKS, enclosed, foreign_layers, is_environment, not_applied
from .layers import AnyEnv, Env, Envs, Space, all_layers, inner_slot, inside, is_remote, layers
from .remote import ask_copies

_LIBRARIES = {"gymnasium", "stable_baselines3", "sb3_contrib", "minari", "planners"}
_WATCHERS = {
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Autoreset"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "DictInfoToList", "DataCollector"),
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "ActionMasker"),
    *("RecordRegret", "_VectorRecordRegret"),
}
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
    wrapper: AnyEnv
    effect: Effect

    @property
    def name(self) -> str:
        return _name_of(self.wrapper)

    @property
    def known_as(self) -> str | None:
        """The library's class that this is. With methods of its own, it may do anything."""
        if replaced_methods(self.wrapper, _PLAYING_METHODS + _OBSERVING_METHODS):
            return None
        for kind in type(self.wrapper).__mro__:
            if kind.__module__.partition(".")[0] in _LIBRARIES:
                return kind.__name__
            if any(callable(each) for name, each in vars(kind).items() if name != "__init__"):
                break
        return None

    @property
    def space(self) -> Space:
        """Of one copy's observation, as it leaves this wrapper."""
        prefix = "single_" * isinstance(self.wrapper, gym.vector.VectorEnv)
        return getattr(self.wrapper, f"{prefix}observation_space")  # type: ignore[no-any-return]

    @property
    def settings(self) -> list[float]:
        """The plain numbers that one of Gymnasium's wrappers was made with."""
        given = vars(self.wrapper).get("_saved_kwargs") or {}
        return [each for each in given.values() if isinstance(each, int | float)]


@dataclass(frozen=True)
class WrapperChain:
    """Our own environment, if there is one, and the links around it from the inside out."""

    encoder: ProblemEncoding
    core: AnyEnv = None
    links: tuple[Link, ...] = ()
    unapplied: tuple[str, ...] = ()  # the names of foreign layers around all that

    @staticmethod
    def of(problem: AnyEnv) -> "WrapperChain":
        """The chain of a problem or an environment, after a notice about any foreign layers."""
        chain = take_apart(problem)
        if chain.unapplied and chain is not problem:
            notify(not_applied(chain.unapplied))
        return chain

    @property
    def encoding(self) -> ModelEncoding:
        """That of a model. Whatever needs listed states comes by here, so a network is refused."""
        model_of(self.encoder.problem)
        assert isinstance(self.encoder, ModelEncoding)
        return self.encoder

    @property
    def model(self) -> Model:
        return self.encoding.model

    @property
    def space(self) -> Space:
        """Of one observation, as it leaves the outermost link."""
        return self.links[-1].space if self.links else self.encoder.space

    @property
    def changing(self) -> list[str]:
        """The names of the wrappers that change play."""
        limit = getattr(self.core, "max_episode_steps", None)
        names = []
        if self.core is not None and not _defined_by(self.core, {"smdp_gym"}):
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
        space = self.encoder.space
        for link in self.links:
            beneath = space
            space = link.space
            reshapes = link.effect is Effect.CHANGES_PLAY and space != beneath
            if reshapes or link.effect is Effect.REMEMBERS:
                names.append(link.name)
        return names

    def find(self, name: str) -> AnyEnv:
        """The outermost wrapper of a library's class `name`, or None."""
        return next((each.wrapper for each in self.links[::-1] if each.known_as == name), None)

    def _names(self, effect: Effect) -> list[str]:
        return [link.name for link in self.links if link.effect is effect]


def exact_chain(problem: Problem | WrapperChain) -> WrapperChain:
    """The chain for an exact calculation, after a notice about any wrapper that it must ignore."""
    wrappers = WrapperChain.of(problem)
    model_of(wrappers.encoder.problem)
    notify_if_ignored(problem, wrappers)
    return wrappers


def notify_if_ignored(problem: Problem | WrapperChain, wrappers: WrapperChain) -> None:
    """Name the wrappers that an exact calculation ignores. A chain that is given has had that."""
    if not isinstance(problem, WrapperChain) and (changing := wrappers.changing):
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
        *_, core = layers(problem)
        copies = enclosed(core) if is_environment(core) else []
        return replace(_common_chain(copies or [_exposed(core)]), unapplied=foreign)
    if not (copies := inside(problem) or _local_copies(problem)):
        own = getattr(problem, "encoding", None)
        encoder = own if isinstance(own, ProblemEncoding) else encoding_for(model_of(problem))
        return WrapperChain(encoder, problem)
    first = _common_chain(copies)
    link = Link(problem, _effect(problem, first.encoder.problem))
    return replace(first, links=(*first.links, link))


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
    """A copy in another process."""

    wrappers: list[str]  # the names of their classes, outermost first
    altered: list[str]  # the names of those with methods that are no library's
    core_name: str
    core: bytes  # its pickle, or empty if it has none
    is_plain: bool  # whether the core steps and resets as ours do


def _describe(copy: Env) -> _Description:
    *wrappers, core = layers(copy)
    pickled = b""
    with suppress(Exception):  # It may hold anything.
        pickled = pickle.dumps(core.unwrapped)
    return _Description(
        wrappers=[type(each).__name__ for each in wrappers],
        altered=[
            _name_of(each, _PLAYING_METHODS + _OBSERVING_METHODS)
            for each in wrappers
            if not _defined_by(each, _LIBRARIES) or replaced_methods(each, _OBSERVING_METHODS)
        ],
        core_name=_name_of(core),
        core=pickled,
        is_plain=_defined_by(core, {"smdp_gym"}),
    )


def _local_copies(env: AnyEnv) -> list[AnyEnv]:
    """Stand-ins for environments in other processes, rebuilt from the names of their wrappers.

    Asking for a wrapper itself would kill its process wherever it cannot be pickled.
    """
    if not is_remote(env):
        return []
    copies = []
    for index, sent in enumerate(ask_copies(env, _describe)):
        if sent is None:
            raise remote_error(env, f"copy {index}")
        if sent.altered:
            raise remote_error(env, sent.altered[0])
        try:
            copy = pickle.loads(sent.core)
        except Exception:  # It may hold anything.
            raise remote_error(env, f"{sent.core_name}, which cannot be pickled,") from None
        if _defined_by(copy, {"smdp_gym"}) and not sent.is_plain:  # Its class is patched there.
            raise remote_error(env, f"the step or reset of {sent.core_name}")
        for name in reversed(sent.wrappers):
            if name == "FlattenObservation":
                copy = gym.wrappers.FlattenObservation(copy)
            elif name == "TimeLimit" and sent.wrappers.count(name) == 1:
                copy = gym.wrappers.TimeLimit(copy, env.get_attr("_max_episode_steps")[index])
            elif name not in _WATCHERS - {"ActionMasker"}:
                raise remote_error(env, name)
        copies.append(copy)
    return copies


def remote_error(env: object, wrapper: str) -> InputError:
    return InputError(
        f"{type(env).__name__} runs its copies in other processes, so {wrapper} cannot be applied "
        "here: pass the same environment made in this process, as by DummyVecEnv or SyncVectorEnv"
    )


def _common_chain(copies: list[AnyEnv]) -> WrapperChain:
    """The first copy's chain. It refuses copies that differ in their problem or their wrappers."""
    first, *others = map(take_apart, copies)

    def outline(chain: WrapperChain) -> tuple[object, ...]:
        settings = [each.settings for each in chain.links if each.effect is not Effect.NONE]
        encoder = chain.encoder
        return (
            encoder.problem,
            encoder.name,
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
    if inner_slot(wrapper) not in ("env", "venv"):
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
    methods = (getattr(type(env), name, None) for name in _PLAYING_METHODS)
    return all(module_of(each).partition(".")[0] in packages for each in methods if each)


def altered_layers(env: AnyEnv) -> list[str]:
    """The names of the layers in this process whose way to step or reset is no library's."""
    packages = {*_LIBRARIES, "smdp_gym"}
    return [
        _name_of(layer)
        for layer in all_layers(env)
        if not _defined_by(layer, packages) and not _is_watched(layer)
    ]


def _is_watched(env: object) -> bool:
    """Whether `step` was replaced by ourselves, to take notes while a policy is judged."""
    return module_of(vars(env).get("step")).startswith("planners.")


def _name_of(env: object, methods: tuple[str, ...] = _PLAYING_METHODS) -> str:
    """For messages. A class's name alone would not show why a harmless wrapper is listed."""
    name = type(env).__name__
    replaced = replaced_methods(env, methods)
    return f"{name} with its {' and '.join(replaced)} replaced" if replaced else name


def _can_truncate(limit: int | None, model: Model | ResourceNetwork) -> bool:
    """Whether some episode takes more than `limit` steps."""
    if isinstance(model, ResourceNetwork):
        return limit is not None and limit < model.horizon
    if limit is None or (model.horizon or np.inf) * max(most_actions(model) - 1, 1) <= limit:
        return False
    # The most steps after which each state can be reached in this epoch.
    longest = np.where(model.start > 0, 0, -np.inf)
    for epoch in range(model.horizon or model.n_states):
        transitions = stage_at(model, epoch).transitions
        phase = transitions.pair_phase
        steps = np.where(transitions.pair_forced, np.maximum(phase, 1), phase + 1)
        totals = longest[transitions.pair_state] + steps
        if not 0 < (most := totals.max(initial=0)) <= limit:
            return bool(most > limit)
        longest = np.full(model.n_states, -np.inf)
        np.maximum.at(longest, transitions.next_state, totals[transitions.outcome_pair])
    # With no horizon, an episode that outlasts the number of states has found a loop.
    return model.horizon is None
