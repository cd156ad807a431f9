"""The model that a name stands for: an environment id, a file, or `module:function`."""

import os
import re
import sys
from contextlib import redirect_stdout
from typing import Any

import gymnasium as gym

from planners.wrappers.chain import exact_chain
from smdp_gym import InputError, Model, from_gymnasium, read_table
from smdp_gym.envs.registry import PROBLEMS, build_problem, call_with, reader_for
from smdp_gym.envs.single import SequentialEnv
from smdp_gym.model.diagnostics import notify_end_states, notify_identical_actions
from smdp_gym.support import quote, whole_number

from .problem_file import is_problem_file, is_problem_in_module, run_problem_file

_THIRD_PARTY_ID = re.compile(r"[A-Za-z_][\w.]*:\w[\w/.-]*")


class UnknownProblem(InputError):
    """A name that is no file, id or function."""


def named_problem(name: str, keywords: dict[str, Any]) -> Model:
    """The model, after any notices about it."""
    name = name.removeprefix("smdp_gym:") if name.removeprefix("smdp_gym:") in PROBLEMS else name
    if name in PROBLEMS:
        model = build_problem(name, keywords)
    elif is_problem_file(name):
        model = run_problem_file(name, keywords)
    elif os.path.exists(name):
        model = build_problem("SMDP-v0", {**keywords, "model": name})
        if reader_for(name) is read_table:
            notify_end_states(model)
    elif is_problem_in_module(name):
        model = run_problem_file(name, keywords)
    elif name in gym.registry or _THIRD_PARTY_ID.fullmatch(name):
        model = _convert(name, keywords)
    else:
        ours = ", ".join(each for each in PROBLEMS if each != "SMDP-v0")
        raise UnknownProblem(
            f"{quote(name)} is neither a file nor an environment id such as {ours} or FrozenLake-v1"
        )
    notify_identical_actions(model)
    return model


def model_behind(env: Any, settings: dict[str, Any], name: str) -> Model:
    """The model of one of our environments, or that of a toy-text one, with these settings."""
    if isinstance(env.unwrapped, SequentialEnv) or not isinstance(env, gym.Env):
        model = exact_chain(env).model
        return call_with(model.replace, settings, name) if settings else model
    limit = env.spec and env.spec.max_episode_steps
    if "horizon" not in settings and limit is None and env.has_wrapper_attr("P"):
        raise InputError(f"{name} has no step limit of its own: give --horizon")
    return from_gymnasium(env, **{"horizon": limit, **settings})


def _convert(env_id: str, keywords: dict[str, Any]) -> Model:
    keywords, ours = dict(keywords), ("horizon", "start", "terminal_rewards", "discount")
    settings = {key: keywords.pop(key) for key in ours if key in keywords}
    if (steps := keywords.get("max_episode_steps")) not in (None, -1):  # -1 lifts the limit.
        whole_number("max_episode_steps", steps, 1)
        if settings.get("horizon", steps) != steps:
            raise InputError("--horizon and max_episode_steps both set the horizon: give only one")
    return model_behind(_make(env_id, keywords), settings, env_id)


def _make(env_id: str, keywords: dict[str, Any]) -> Any:
    if ":" in env_id and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # The module may be the user's own.
    try:
        with redirect_stdout(sys.stderr):
            return gym.make(env_id, **keywords)
    except Exception as error:  # Another library's constructor, on the user's keywords.
        raise InputError(f"cannot make {env_id}: {error}") from None
