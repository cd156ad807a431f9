"""From `--agent` to a function that makes the agent."""

import hashlib
import importlib
import importlib.util
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from smdp_gym import InputError
from smdp_gym.support.errors import quote

from ..extras import require_extra
from ..settings import SETTINGS
from ..tabular.model_based import ModelBased
from ..tabular.q_learning import QLearning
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
    source: tuple[str, bytes] | None = None  # a lone module's path and text

    def factory(self) -> Callable[[Arena, int], Any]:
        """`make_agent`. A lone module is run afresh, so no run sees what another left in it."""
        if self.target in SETTINGS:
            return partial(make_baseline, self.target)
        module_name, _, function = self.target.partition(":")
        if self.source is None:
            module = importlib.import_module(module_name)
        else:
            spec = importlib.util.spec_from_file_location(module_name, self.source[0])
            assert spec is not None
            module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
            exec(compile(self.source[1], self.source[0], "exec"), vars(module))
        make_agent: Callable[[Arena, int], Any] = getattr(module, function)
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
    module_name, _, function = target.partition(":")
    if not module_name or not function:
        raise InputError(
            f"unknown agent {quote(target)}; choose {', '.join(SETTINGS)}, or give your own as "
            "my_module:make_agent"
        )
    module_name = module_name.removesuffix(".py")
    target = f"{module_name}:{function}"
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        importlib.invalidate_caches()
        spec = importlib.util.find_spec(module_name)
        if spec is None or spec.origin is None:
            raise ModuleNotFoundError(f"no module {module_name} here or among those installed")
        text = Path(spec.origin).read_bytes()
        is_lone = not spec.parent and spec.origin.endswith(".py")
        settings = {"factory": target, "sha256": hashlib.sha256(text).hexdigest()}
        entrant = Entrant(name, target, settings, (spec.origin, text) if is_lone else None)
        entrant.factory()
    except (Exception, SystemExit) as error:  # The user's module may do anything on import.
        raise InputError(
            f"cannot load agent {quote(target)}: {type(error).__name__}: {error}"
        ) from None
    return entrant
