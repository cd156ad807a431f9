"""The value of an agent in the middle of training: through its wrappers, or by sampling."""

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

# The names of the wrappers for which `predict` is taken to answer. Empty for the arena's own.
Reading: TypeAlias = tuple[str, ...]


class AgentValue(NamedTuple):
    value: float
    stderr: float | None = None  # None if the value is exact
    regret: planners.Regret | None = None  # of a final policy with an exact value


class Scoring(NamedTuple):
    """An agent at one checkpoint."""

    values: dict[Reading, AgentValue]  # under each reading that is possible
    best: Reading
    is_chosen: bool = False  # whether the value depends on our choice of reading
    unapplied: tuple[str, ...] = ()  # the names of foreign layers and of replaced methods


def references_of(problem: TaskProblem) -> ReferenceValues:
    """The values that scores and shares are measured between."""
    if isinstance(problem, ResourceNetwork):
        return network_references(problem)
    return ReferenceValues.of(problem)


def judge(
    task: WrapperChain, agent: Any, stepped: list[object], seed: int, is_final: bool
) -> Scoring:
    """The agent's value on the task, whatever its wrappers do to rewards or time limits.

    `stepped` are the objects through which it has stepped. Of environments whose wrappers have the
    same names, the first counts.
    """
    value_on = partial(_value, agent, seed, is_final)
    if hasattr(agent, "get_env"):
        if (env := agent.get_env()) is not None and (foreign := foreign_layers(env)):
            raise InputError(
                f"get_env() gives {listing(foreign)}, whose wrappers cannot be applied, because we "
                f"cannot know what they do: {WHAT_WORKS}. get_env() then gives that environment, "
                "or None for the arena's own"
            )
        with _unsealed(task, env) as chain:
            reading = _wrappers(chain)
            values = {reading: value_on(chain if reading else task)}
        return Scoring(values, reading, unapplied=_replaced_in_arena([env]))
    envs, unapplied = _held_environments(agent, stepped)
    unapplied += _replaced_in_arena(envs or enclosed(agent))
    with ExitStack() as exits:
        chains: dict[Reading, WrapperChain] = {}
        for env in envs:
            chain = exits.enter_context(_unsealed(task, env))
            chains.setdefault(_wrappers(chain), chain)
        chains.pop((), None)
        return _compare({**chains, (): task}, value_on)._replace(unapplied=unapplied)


def _held_environments(agent: object, stepped: list[object]) -> tuple[list[AnyEnv], Reading]:
    """The outermost environments that we can play, and the names of foreign layers around them.

    They are sought among `stepped`, the agent's attributes, and its lists.
    """
    held = list(stepped)
    for value in getattr(agent, "__dict__", {}).values():
        held += value[:1] if isinstance(value, list | tuple) else [value]
    envs = []
    unapplied = list[str]()
    for place, env in enumerate(held):
        if env is agent or not is_environment(env):
            continue
        if not (foreign := foreign_layers(env)):
            envs.append(env)
        elif (within := enclosed(env)) or place < len(stepped):
            envs += within[:1]
            unapplied += foreign
    wrapped = {id(place[key]) for env in envs for place, key in slots_within(env)}
    return [env for env in envs if id(env) not in wrapped], tuple(sorted(set(unapplied)))


def _replaced_in_arena(envs: list[AnyEnv]) -> Reading:
    """The methods that an agent has replaced on the arena's environments.

    They call the arena's own, which count steps of training, so judging cannot play them.
    """
    names = {
        f"the replaced {method} of {type(layer).__name__}"
        for env in envs
        for layer in all_layers(env)
        if isinstance(layer, ArenaEnv | ArenaVectorEnv)
        for method in ("reset", "step")
        if module_of(getattr(layer, method)) != module_of(open_arena)
    }
    return tuple(sorted(names))


def _wrappers(chain: WrapperChain) -> Reading:
    """The names of those that may change what the agent sees or does."""
    return tuple(dict.fromkeys(chain.observing + chain.changing))


def _compare(
    chains: dict[Reading, WrapperChain], value_on: Callable[[WrapperChain], AgentValue]
) -> Scoring:
    """Try each reading of an agent without `get_env`, whose `predict` may do its wrappers' work.

    The last of `chains` is the arena's own.
    """
    values = dict[Reading, AgentValue]()
    errors = []
    for reading, chain in chains.items():
        try:
            values[reading] = value_on(chain)
        except Warning:  # One that a filter has made an error does not rule a reading out.
            raise
        except Exception as error:  # An agent may raise anything at observations of the wrong kind.
            errors.append(error)
    if not values:
        raise errors[0]
    best = max(values, key=lambda reading: values[reading].value)
    first = next(iter(chains))
    actors = (gym.ActionWrapper, gym.vector.VectorActionWrapper)
    changes_actions = any(isinstance(link.wrapper, actors) for link in chains[first].links)
    if len(chains) == len(values) == 2 and not changes_actions:
        score = references_of(chains[()].encoder.problem).score
        bare = values[()]
        wrapped = values[first]
        noise = 3 * ((bare.stderr or 0) + (wrapped.stderr or 0))
        best = () if score(bare.value - noise) > score(wrapped.value) + _TIE else first
    differ = len({each.value for each in values.values()}) > 1
    return Scoring(values, best, differ or first not in values)


def _value(agent: Any, seed: int, is_final: bool, problem: Any) -> AgentValue:
    """The value through the chain `problem`: exact if it can be, and else sampled."""
    episodes = FINAL_EPISODES if is_final else EPISODES
    task = problem.encoder.problem
    plan = reference_plan(task) if isinstance(task, ResourceNetwork) else None
    if problem.changing:
        if played := simulate_through(problem, agent, episodes, seed, plan):
            return AgentValue(played.mean, played.stderr)
        problem = WrapperChain(problem.encoder)
    options: dict[str, Any] = {"threads": 1, "wrapped": bool(problem.links) or None}
    if plan is not None:
        return AgentValue(*network_value(problem, agent, episodes, seed, options["wrapped"]))
    try:
        if is_too_large(problem.model):
            estimate = simulate_in_batches(problem, agent, episodes, seed, options["wrapped"])
            return AgentValue(estimate.mean, estimate.stderr)
        value = planners.evaluate(problem, agent, **options).value
    except NeedsEpisodes:
        options.update(stepwise=True, variance_reduction=True)
        estimate = planners.simulate(problem, agent, episodes, seed, **options)
        return AgentValue(estimate.mean, estimate.stderr)
    wanted = is_final and has_losses(problem.model)
    return AgentValue(value, regret=planners.regret(problem, agent, **options) if wanted else None)


def is_too_large(model: Model) -> bool:
    """Whether asking an agent about every offer would take longer than training it."""
    return total_outcomes(model) > MOST_EXACT


def has_losses(model: Model) -> bool:
    """Whether a run keeps its regret by epoch and state."""
    return model.horizon is not None and model.horizon * model.n_states <= _LARGEST_MAP


@contextmanager
def _unsealed(task: WrapperChain, env: AnyEnv) -> Iterator[WrapperChain]:
    """The agent's wrappers around real environments, which stand in for the arena's meanwhile."""
    name = task.encoder.name
    problem = task.encoder.problem
    real = [
        (place, key, real_environment(problem, getattr(own, "num_envs", None), 0, name))
        for place, key in slots_within(env)
        if isinstance(own := place[key], ArenaEnv | ArenaVectorEnv)
    ]
    with swapped(real):
        chain = WrapperChain.of(env if real else task)
        yield replace(chain, links=tuple(each for each in chain.links if not _only_trains(each)))


def _only_trains(link: Link) -> bool:
    """Whether a wrapper shapes rewards or cuts episodes short, which the task's value ignores."""
    shapers = gym.RewardWrapper, gym.vector.VectorRewardWrapper
    return link.effect is Effect.CHANGES_PLAY and (
        isinstance(link.wrapper, shapers) or link.known_as in ("NormalizeReward", "TimeLimit")
    )
