"""The value of an agent in the middle of training: through its wrappers, or by sampling."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.vector import VectorEnv

import planners
from planners.evaluation.agents.memory import NeedsEpisodes
from planners.evaluation.sampling import CutShort, simulate_in_batches, simulate_through
from planners.wrappers.chain import Effect, Link, WrapperChain
from planners.wrappers.layers import AnyEnv, held_environments, slots_within, swapped
from smdp_gym import InputError, Model
from smdp_gym.model.data import total_outcomes

from ..scoring import ReferenceValues
from .agents import real_environment

EPISODES, FINAL_EPISODES = 200, 1000
MOST_EXACT = 2_000_000  # outcomes over all epochs
_LARGEST_MAP = 500_000  # epochs times states
# Of the score. An agent that does this much better without its wrappers may be misread with them.
_SUSPICIOUS = 0.01
_SAY_WHICH = (
    "give the agent a method get_env() that returns the wrapped environment for which predict "
    "answers, or None if it answers for the arena's own"
)


class AgentValue(NamedTuple):
    value: float
    stderr: float | None = None  # None if the value is exact
    regret: planners.Regret | None = None  # of a final policy with an exact value


def judge(
    task: WrapperChain, agent: Any, stepped: list[object], seed: int, is_final: bool
) -> AgentValue:
    """The agent's value on the task, whatever its wrappers do to rewards or time limits.

    `stepped` is what `calling_objects` gave during one of its steps.
    """
    value_on = partial(_value, agent, seed, is_final)
    is_declared = hasattr(agent, "get_env")
    envs = [agent.get_env()] if is_declared else held_environments(agent, stepped)
    with ExitStack() as exits:
        chains = [exits.enter_context(_unsealed(task, env)) for env in envs]
        if not (chains := [chain for chain in chains if _wrappers(chain)]):
            return value_on(task)
        if len(set(map(_wrappers, chains))) > 1:
            raise InputError(f"the agent holds environments with different wrappers: {_SAY_WHICH}")
        return value_on(chains[0]) if is_declared else _undeclared(chains[0], value_on, is_final)


def _wrappers(chain: WrapperChain) -> tuple[str, ...]:
    """The names of those that may change what the agent sees or does."""
    return tuple(dict.fromkeys(chain.observing + chain.changing))


def _undeclared(
    chain: WrapperChain, value_on: Callable[[WrapperChain], AgentValue], is_final: bool
) -> AgentValue:
    """The value of an agent without `get_env`, whose `predict` may do its wrappers' work itself."""
    for link in chain.links:
        if isinstance(link.wrapper, gym.ActionWrapper | gym.vector.VectorActionWrapper):
            raise InputError(f"{link.name} changes actions: {_SAY_WHICH}")
    try:
        wrapped = value_on(chain)
    except CutShort:
        raise
    except Exception:
        with suppress(Exception):
            return value_on(WrapperChain(chain.encoding))
        raise
    bare = None
    if is_final:
        with suppress(Exception):
            bare = value_on(WrapperChain(chain.encoding))
    if bare is not None:
        score = ReferenceValues.of(chain.model).score
        noise = 3 * ((bare.stderr or 0) + (wrapped.stderr or 0))
        if score(bare.value - noise) > score(wrapped.value) + _SUSPICIOUS:
            raise InputError(
                f"the agent scores {score(wrapped.value):.3f} through "
                f"{', '.join(_wrappers(chain))} and {score(bare.value):.3f} without: {_SAY_WHICH}"
            )
    return wrapped


def _value(agent: Any, seed: int, is_final: bool, problem: Any) -> AgentValue:
    """The value through the chain `problem`: exact if it can be, and else sampled."""
    episodes = FINAL_EPISODES if is_final else EPISODES
    if problem.changing:
        if played := simulate_through(problem, agent, episodes, seed):
            return AgentValue(played.mean, played.stderr)
        problem = WrapperChain(problem.encoding)
    options: dict[str, Any] = {"threads": 1, "wrapped": bool(problem.links) or None}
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
    name = task.encoding.name
    # The arena's environments are bare instances of these two classes.
    real = [
        (place, key, real_environment(task.model, getattr(own, "num_envs", None), 0, name))
        for place, key in slots_within(env)
        if type(own := place[key]) in (gym.Env, VectorEnv)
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
