"""From the command line's PROBLEM to a model."""

import json
import os
import re
from dataclasses import replace
from typing import Any

import gymnasium as gym

from smdp_gym import InputError, Model, from_gymnasium, read_table
from smdp_gym.envs.registry import PROBLEMS, build_problem
from smdp_gym.files.kinds import reader_for
from smdp_gym.model.diagnostics import review_actions, review_end_states
from smdp_gym.support.errors import quote

from .options import Source


def open_problem(source: Source) -> Model:
    """The model that `source` names, after any notices about it."""
    keywords = {key: _parse(text) for key, text in pairs("--set", source.keywords).items()}
    if source.horizon is not None:
        keywords["horizon"] = _parse(source.horizon)
    if str(keywords.get("horizon")).lower() in ("inf", "infinity"):
        keywords["horizon"] = None
    if source.columns:
        keywords["columns"] = pairs("--column", source.columns)
    for option in ("discount", "start", "encoding", "decimal", "sheet"):
        if getattr(source, option) is not None:
            keywords[option] = getattr(source, option)
    name = source.problem.removeprefix("smdp_gym:")
    if name in PROBLEMS:
        model = build_problem(name, keywords)
    elif os.path.exists(name):
        model = build_problem("SMDP-v0", {**keywords, "model": name})
        if reader_for(name) is read_table:
            review_end_states(model)
    elif name in gym.registry:
        model = _convert(name, keywords)
    else:
        ours = ", ".join(each for each in PROBLEMS if each != "SMDP-v0")
        raise InputError(
            f"{quote(name)} is neither a file nor an environment id such as {ours} or FrozenLake-v1"
        )
    review_actions(model)
    return model


def open_observed(source: Source) -> Any:
    """As `open_problem`, but an environment if `--set observation=` chooses an encoding."""
    keywords = pairs("--set", source.keywords)
    observation = keywords.pop("observation", None)
    model = open_problem(replace(source, keywords=["=".join(pair) for pair in keywords.items()]))
    if observation is None:
        return model
    return gym.make("SMDP-v0", model=model, observation=_parse(observation))


def pairs(option: str, items: list[str] | None) -> dict[str, str]:
    """The KEY=VALUE items of a repeated option."""
    for item in items or ():
        if "=" not in item:
            raise InputError(f"{option} needs KEY=VALUE, not {quote(item)}")
    return {key.strip(): value for key, _, value in (item.partition("=") for item in items or ())}


def _parse(text: str) -> Any:
    """A JSON value if `text` is one, and otherwise the text itself."""
    if re.fullmatch(r"-?\.[0-9]+", text):  # JSON wants a digit before the point.
        return float(text)
    try:
        return json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except (ValueError, RecursionError):
        return text


def _convert(env_id: str, keywords: dict[str, Any]) -> Model:
    ours = ("horizon", "start", "terminal_rewards", "discount")
    settings = {key: keywords.pop(key) for key in ours if key in keywords}
    try:
        env = gym.make(env_id, **keywords)
    except Exception as error:  # Another library's constructor, on the user's keywords.
        raise InputError(f"cannot make {env_id}: {error}") from None
    limit = gym.spec(env_id).max_episode_steps
    if "horizon" not in settings and limit is None and hasattr(env.unwrapped, "P"):
        raise InputError(f"{env_id} has no step limit of its own: give --horizon")
    return from_gymnasium(env, **{"horizon": limit, **settings})
