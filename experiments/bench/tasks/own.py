"""From what the user asks for to tasks: the suites' by name, and their own problems."""

import hashlib
import os
import re
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from functools import partial

import cloudpickle
import gymnasium as gym
import numpy as np

from planners.wrappers.chain import WrapperChain
from smdp_gym import InputError, Model, ResourceNetwork
from smdp_gym.model.data import stages_of
from smdp_gym.model.network import demand_of, network_of
from smdp_gym.model.rewards import Rewards
from smdp_gym.support import label_text, notify, quote

from ...loading.problem_names import SET_ADVICE, UnknownProblem, model_behind, model_or_network
from .suites import GROUPS, NAMED, NETWORK_EPISODES, Task, TaskProblem

Request = tuple[str | None, object]  # a name, if the user gave one, and a task or an agent

OWN_STEPS = 300_000
# Advice that a task cannot follow.
_OF_READING = re.compile(r"\b(columns|encoding|decimal|sheet|start|discount|rewards|resources)=")


def find_tasks(
    requests: Iterable[Request], horizon: int | None, observation: str
) -> dict[str, Task]:
    """The tasks by name. Ours come first, in their own order."""
    ours: set[str] = set()
    own: dict[str, Task] = {}
    for name, problem in requests:
        if name is None and isinstance(problem, str) and problem in {**GROUPS, **NAMED}:
            ours.update(GROUPS.get(problem, [problem]))
            continue
        if name is None:
            name, problem = _with_name(problem, len(own) + 1)
        name = name.encode(errors="replace").decode()
        if name in GROUPS or name in NAMED or not name:
            raise InputError(f"a task of your own cannot be named {quote(name)}")
        task = _own_task(name, _model(problem, horizon, observation))
        if own.setdefault(name, task).sha256 != task.sha256:
            raise InputError(f"two tasks are named {quote(name)}")
    if horizon is not None and not own:
        raise InputError("a horizon can be given only to tasks of your own: ours never change")
    return {**{name: task for name, task in NAMED.items() if name in ours}, **own}


def _with_name(problem: object, place: int) -> tuple[str, object]:
    if isinstance(problem, str) and "=" in problem and not os.path.exists(problem):
        name, _, problem = problem.partition("=")
        return name, problem
    name = os.fspath(problem) if isinstance(problem, str | os.PathLike) else f"task {place}"
    return name, problem


def _model(problem: object, horizon: int | None, observation: str) -> TaskProblem:
    settings = {} if horizon is None else {"horizon": horizon}
    if isinstance(problem, ResourceNetwork) or hasattr(getattr(problem, "unwrapped", 0), "network"):
        if settings:
            raise InputError(
                "horizon= cannot change a finished network: build it with that horizon"
            )
        return network_of(problem)
    if isinstance(problem, Model):
        return problem if horizon is None else problem.replace(horizon=horizon)
    if isinstance(problem, gym.Env | gym.vector.VectorEnv):
        model = model_behind(problem, settings, "the environment")
        if hasattr(problem.unwrapped, "encoding"):
            chain = WrapperChain.of(problem)
            if chain.observing or chain.encoding.name not in ("indices", observation):
                notify(
                    f"a task is the environment's model alone: agents see {observation!r}, as "
                    "observation= says, and put on wrappers of their own"
                )
        return model
    if not isinstance(problem, str | os.PathLike):
        raise InputError(
            f"a task is a name, a path, a Model, a network or an environment, not {quote(problem)}"
        )
    if problem in GROUPS or problem in NAMED:
        raise InputError(f"{quote(problem)} keeps its own name: give it without another")
    try:
        return model_or_network(os.fspath(problem), settings)
    except UnknownProblem:
        raise InputError(
            f"unknown task {quote(os.fspath(problem))}; choose {', '.join([*GROUPS, *NAMED])}, "
            "or give your own as a file, an environment id or my_module:make_model"
        ) from None
    except InputError as error:
        if SET_ADVICE in str(error):
            raise InputError(str(error).partition(SET_ADVICE)[0]) from None
        if not _OF_READING.search(str(error)):
            raise
        raise InputError(
            f"{error}. The benchmark has no such option: build the model in a function, "
            "and give that as my_module:make_model"
        ) from None


def _own_task(name: str, model: TaskProblem) -> Task:
    steps = OWN_STEPS
    if isinstance(model, ResourceNetwork):
        steps = NETWORK_EPISODES * model.horizon
    elif model.horizon is None and model.discount == 1:
        raise InputError(
            f"task {quote(name)} has no horizon and no discount, so an untrained agent may never "
            "end an episode: give it one or the other"
        )
    # Pickled once, so that every run gets this model, whatever happens to its file meanwhile.
    build = partial(cloudpickle.loads, cloudpickle.dumps(model))
    return Task("a problem of your own", build, steps, sha256=_fingerprint(model))


def _fingerprint(model: TaskProblem) -> str:
    """The same for the same problem, in any process."""
    digest = hashlib.sha256()
    numbers = dict[int, int]()

    def add(part: object) -> None:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.shape}".encode() + part.tobytes())
        elif isinstance(part, tuple):
            for each in part:
                add(each)
        elif isinstance(part, Rewards):
            add((part.amount, part.level, part.distributions))
        elif is_dataclass(part) and id(part) not in numbers:
            numbers[id(part)] = len(numbers)
            values = (getattr(part, each.name) for each in fields(part))
            add(tuple(each for each in values if each is not None))
        else:  # What epochs share is read once.
            digest.update(f"{numbers[id(part)] if is_dataclass(part) else part!a},".encode())

    if isinstance(model, ResourceNetwork):
        add(demand_of(model))
    else:
        add((model.horizon, model.discount, model.start, model.terminal_rewards, stages_of(model)))
        add(ascii([list(map(label_text, labels)) for labels in (model.states, model.actions)]))
    return digest.hexdigest()
