"""From `--agent` to a function that makes the agent."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from smdp_gym import InputError
from smdp_gym.support import quote

from ..extras import require_extra
from ..settings import SETTINGS
from ..tabular.model_based import ModelBased
from ..tabular.q_learning import QLearning
from ..user_code import UserModule
from .arena import Arena

_TABULAR: dict[str, Any] = {"q-learning": QLearning, "model-based": ModelBased}


def make_baseline(name: str, arena: Arena, seed: int) -> Any:
    """The baseline `name`, under the same protocol as anyone's agent."""
    keywords = dict(SETTINGS[name])
    env = arena.make_vec(keywords.pop("num_envs"))
    if name in _TABULAR:
        return _TABULAR[name](env, seed, **keywords)
    from ..rl.deep import build_agent

    return build_agent(name, env, seed)


@dataclass(frozen=True)
class Entrant:
    """An agent as it travels to a worker."""

    name: str
    target: str  # a baseline's name, or module:function
    settings: dict[str, Any]  # what the results folder records of it
    module: UserModule | None = None  # None for a baseline

    def factory(self) -> Callable[[Arena, int], Any]:
        """`make_agent`."""
        if self.module is None:
            return partial(make_baseline, self.target)
        function = self.target.rpartition(":")[2]
        make_agent: Callable[[Arena, int], Any] = self.module.load(function)
        if not callable(make_agent):
            raise TypeError(f"{function} is not a function")
        return make_agent


def enter(argument: str) -> Entrant:
    """The agent that `[NAME=]BASELINE` or `[NAME=]MODULE:FUNCTION` stands for."""
    name, _, target = argument.rpartition("=")
    name = (name or target).encode(errors="replace").decode()
    if target in SETTINGS:
        if target not in _TABULAR:
            require_extra("rl")
        return Entrant(name, target, {"baseline": target, **SETTINGS[target]})
    module_name, _, function = target.rpartition(":")
    if not module_name or not function:
        raise InputError(
            f"unknown agent {quote(target)}; choose {', '.join(SETTINGS)}, or give your own as "
            "my_module:make_agent"
        )
    target = f"{module_name.removesuffix('.py')}:{function}"
    try:
        module = UserModule.find(module_name)
        settings = {"factory": target, "sha256": hashlib.sha256(module.text).hexdigest()}
        entrant = Entrant(name, target, settings, module)
        entrant.factory()
    except (Exception, SystemExit) as error:  # The user's module may do anything on import.
        raise InputError(
            f"cannot load agent {quote(target)}: {type(error).__name__}: {error}"
        ) from None
    return entrant
