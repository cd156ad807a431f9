"""The value of an agent in the middle of training: through its wrappers, or by sampling.

An agent may train on a wrapped environment. Its `predict` may then expect what the wrappers show,
or the arena's own observations. If it has `get_env`, that settles which. If not, each candidate set
of wrappers is tried, and the one that scores best is assumed.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import gymnasium as gym

import planners
from planners.evaluation.agents.memory import NeedsEpisodes
from planners.evaluation.sampling import simulate_in_batches, simulate_through
from planners.wrappers.chain import Effect, Link, WrapperChain
from planners.wrappers.foreign import WHAT_WORKS, enclosed, foreign_layers, is_environment
from planners.wrappers.layers import AnyEnv, all_layers, slots_within, swapped
from smdp_gym import InputError, Model, ResourceNetwork
from smdp_gym.model.data import total_outcomes
from smdp_gym.support import listing
from smdp_gym.support.methods import module_of

from ...scoring import ReferenceValues
from ..tasks.suites import TaskProblem
from .agents import ArenaEnv, ArenaVectorEnv, open_arena, real_environment
from .network_values import (
    EPISODES,
    FINAL_EPISODES,
    network_references,
    network_value,
    reference_plan,
)

MOST_EXACT = 2_000_000  # outcomes over all epochs
_LARGEST_MAP = 500_000  # epochs times states
# Of the score. Chance alone can make an agent this much better without its observation wrappers.
_TIE = 0.01
_NOISE = 3  # standard errors by which a sampled value may be off

# The names of the wrappers for which `predict` is taken to answer.
AssumedWrappers: TypeAlias = tuple[str, ...]
_NO_WRAPPERS: AssumedWrappers = ()  # It answers for the arena's own environment.


class AgentValue(NamedTuple):
    value: float
    stderr: float | None = None  # None if the value is exact
    regret: planners.Regret | None = None  # of a final policy with an exact value


class Scoring(NamedTuple):
    """An agent at one checkpoint."""

    values: dict[AssumedWrappers, AgentValue]  # under each assumption that is possible
    best: AssumedWrappers
    is_chosen: bool = False  # whether the value depends on which wrappers we assume
    unapplied: tuple[str, ...] = ()  # the names of foreign layers and of replaced methods

    def assuming(self, wrappers: AssumedWrappers) -> AgentValue:
        """The value through these wrappers or, if the agent cannot answer there, the best."""
        return self.values.get(wrappers, self.values[self.best])


def references_of(problem: TaskProblem) -> ReferenceValues:
    """The values that scores and shares are measured between."""
    if isinstance(problem, ResourceNetwork):
        return network_references(problem)
    return ReferenceValues.of(problem)


def judge(
    task: WrapperChain,
    agent: Any,
    stepped: list[object],
    seed: int,
    is_final: bool,
    keeps_losses: bool = True,
) -> Scoring:
    """The agent's value on the task, whatever its wrappers do to rewards or time limits.

    `stepped` are the objects through which it has stepped. Of environments whose wrappers have the
    same names, the first counts.
    """
    value_on = partial(_value, agent, seed, is_final, keeps_losses)
    if hasattr(agent, "get_env"):
        return _judge_as_declared(task, agent.get_env(), value_on)

    envs, unapplied = _held_environments(agent, stepped)
    unapplied += _replaced_in_arena(envs if envs else enclosed(agent))
    with ExitStack() as exits:
        chains: dict[AssumedWrappers, WrapperChain] = {}
        for env in envs:
            chain = exits.enter_context(_with_real_environments(task, env))
            if wrappers := _wrapper_names(chain):
                chains.setdefault(wrappers, chain)
        chains[_NO_WRAPPERS] = task
        return _try_each(chains, value_on)._replace(unapplied=unapplied)


def _judge_as_declared(
    task: WrapperChain, env: AnyEnv, value_on: Callable[[WrapperChain], AgentValue]
) -> Scoring:
    """Score an agent whose `get_env` gave `env`, which is None for the arena's own."""
    foreign = None if env is None else foreign_layers(env)
    if foreign:
        raise InputError(
            f"get_env() gives {listing(foreign)}, whose wrappers cannot be applied, because we "
            f"cannot know what they do: {WHAT_WORKS}. get_env() then gives that environment, "
            "or None for the arena's own"
        )

    with _with_real_environments(task, env) as chain:
        wrappers = _wrapper_names(chain)
        value = value_on(chain if wrappers else task)
    return Scoring({wrappers: value}, wrappers, unapplied=_replaced_in_arena([env]))


def _held_environments(
    agent: object, stepped: list[object]
) -> tuple[list[AnyEnv], tuple[str, ...]]:
    """The outermost environments that we can play, and the names of foreign layers around them.

    They are sought among `stepped`, the agent's attributes, and the first item of its lists.
    """
    candidates = list(stepped)
    for value in getattr(agent, "__dict__", {}).values():
        candidates += value[:1] if isinstance(value, list | tuple) else [value]

    envs = []
    unapplied: set[str] = set()
    for index, env in enumerate(candidates):
        if env is agent or not is_environment(env):
            continue
        foreign = foreign_layers(env)
        if not foreign:
            envs.append(env)
            continue
        inside = enclosed(env)
        was_stepped = index < len(stepped)
        if inside or was_stepped:
            envs += inside[:1]
            unapplied.update(foreign)

    inner_ids = {id(holder[key]) for env in envs for holder, key in slots_within(env)}
    outermost = [env for env in envs if id(env) not in inner_ids]
    return outermost, tuple(sorted(unapplied))


def _replaced_in_arena(envs: list[AnyEnv]) -> tuple[str, ...]:
    """The methods that an agent has replaced on the arena's environments.

    They call the arena's own, which count steps of training, so judging cannot play them.
    """
    names = set()
    for env in envs:
        for layer in all_layers(env):
            if not isinstance(layer, ArenaEnv | ArenaVectorEnv):
                continue
            for method in ("reset", "step"):
                if module_of(getattr(layer, method)) != module_of(open_arena):
                    names.add(f"the replaced {method} of {type(layer).__name__}")
    return tuple(sorted(names))


def _wrapper_names(chain: WrapperChain) -> AssumedWrappers:
    """The names of the chain's wrappers that may change what the agent sees or does."""
    return tuple(dict.fromkeys(chain.observing + chain.changing))


def _try_each(
    chains: dict[AssumedWrappers, WrapperChain], value_on: Callable[[WrapperChain], AgentValue]
) -> Scoring:
    """Score an agent through each candidate set of wrappers, and assume the one that does best.

    The first of `chains` is the likeliest, and the last is the arena's own.
    """
    values: dict[AssumedWrappers, AgentValue] = {}
    errors = []
    for wrappers, chain in chains.items():
        try:
            values[wrappers] = value_on(chain)
        except Warning:  # One that a filter has made an error does not rule a candidate out.
            raise
        except Exception as error:  # An agent may raise anything at observations of the wrong kind.
            errors.append(error)
    if not values:
        raise errors[0]

    likeliest = next(iter(chains))
    if len(chains) == len(values) == 2 and not _changes_actions(chains[likeliest]):
        # Observation wrappers get the benefit of the doubt.
        references = references_of(chains[_NO_WRAPPERS].encoder.problem)
        is_better_bare = _clearly_beats(values[_NO_WRAPPERS], values[likeliest], references)
        best = _NO_WRAPPERS if is_better_bare else likeliest
    else:
        best = max(values, key=lambda wrappers: values[wrappers].value)

    values_differ = len({each.value for each in values.values()}) > 1
    return Scoring(values, best, is_chosen=values_differ or likeliest not in values)


def _changes_actions(chain: WrapperChain) -> bool:
    action_wrappers = (gym.ActionWrapper, gym.vector.VectorActionWrapper)
    return any(isinstance(link.wrapper, action_wrappers) for link in chain.links)


def _clearly_beats(one: AgentValue, other: AgentValue, references: ReferenceValues) -> bool:
    """Whether `one` leads by more than sampling error and chance can explain."""
    noise = _NOISE * sum(each.stderr for each in (one, other) if each.stderr is not None)
    return references.score(one.value - noise) > references.score(other.value) + _TIE


def _value(agent: Any, seed: int, is_final: bool, keeps_losses: bool, chain: Any) -> AgentValue:
    """The agent's value through a `WrapperChain`: exact if it can be, and else sampled."""
    episodes = FINAL_EPISODES if is_final else EPISODES
    task = chain.encoder.problem
    plan = reference_plan(task) if isinstance(task, ResourceNetwork) else None

    if chain.changing:
        if played := simulate_through(chain, agent, episodes, seed, plan):
            return AgentValue(played.mean, played.stderr)
        chain = WrapperChain(chain.encoder)

    wrapped = True if chain.links else None
    if plan is not None:
        value, stderr = network_value(chain, agent, episodes, seed, wrapped)
        return AgentValue(value, stderr)

    options: dict[str, Any] = {"threads": 1, "wrapped": wrapped}
    try:
        if is_too_large(chain.model):
            estimate = simulate_in_batches(chain, agent, episodes, seed, wrapped)
            return AgentValue(estimate.mean, estimate.stderr)
        value = planners.evaluate(chain, agent, **options).value
    except NeedsEpisodes:  # The agent has memory.
        options.update(stepwise=True, variance_reduction=True)
        estimate = planners.simulate(chain, agent, episodes, seed, **options)
        return AgentValue(estimate.mean, estimate.stderr)

    if is_final and keeps_losses and has_losses(chain.model):
        return AgentValue(value, regret=planners.regret(chain, agent, **options))
    return AgentValue(value)


def is_too_large(model: Model) -> bool:
    """Whether asking an agent about every offer would take longer than training it."""
    return total_outcomes(model) > MOST_EXACT


def has_losses(model: Model) -> bool:
    """Whether a run keeps its regret by epoch and state."""
    return model.horizon is not None and model.horizon * model.n_states <= _LARGEST_MAP


@contextmanager
def _with_real_environments(task: WrapperChain, env: AnyEnv) -> Iterator[WrapperChain]:
    """The chain of `env`'s wrappers, with real environments in place of the arena's meanwhile.

    The arena's hide the model, and would count the steps of scoring as training.
    """
    encoder = task.encoder
    swaps = []
    for holder, key in slots_within(env):
        inner = holder[key]
        if isinstance(inner, ArenaEnv | ArenaVectorEnv):
            copies = getattr(inner, "num_envs", None)
            real = real_environment(encoder.problem, copies, seed=0, observation=encoder.name)
            swaps.append((holder, key, real))

    with swapped(swaps):
        chain = WrapperChain.of(env if swaps else task)
        links = tuple(link for link in chain.links if not _only_trains(link))
        yield replace(chain, links=links)


def _only_trains(link: Link) -> bool:
    """Whether a wrapper shapes rewards or cuts episodes short, which the task's value ignores."""
    shapers = gym.RewardWrapper, gym.vector.VectorRewardWrapper
    return link.effect is Effect.CHANGES_PLAY and (
        isinstance(link.wrapper, shapers) or link.known_as in ("NormalizeReward", "TimeLimit")
    )
