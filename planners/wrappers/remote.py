"""Ask about copies in other processes without killing them."""

import sys
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import gymnasium as gym

from .layers import AnyEnv, Env, layers

_Answer = TypeVar("_Answer")
_SLOT = "_smdp_question"


def ask_copies(env: AnyEnv, question: Callable[[Env], _Answer]) -> list[_Answer | None]:
    """`question(copy)` in each copy's process, or None where it fails. Answers must pickle."""
    call = env.call if isinstance(env, gym.vector.AsyncVectorEnv) else env.env_method
    # Workers call nothing but attributes of their copies, so the question is one for a moment.
    call("__setattr__", _SLOT, partial(_answer, question))
    return list(call(_SLOT))


def _answer(question: Callable[[Env], _Answer]) -> _Answer | None:
    try:
        # A function that is set on an object gets no `self`, but the calling worker holds it.
        held = sys._getframe(1).f_locals.values()
        (copy,) = (each for each in held if isinstance(each, gym.Env))
        for layer in layers(copy):
            layer.__dict__.pop(_SLOT, None)
        return question(copy)
    except Exception:  # Any error would end the worker.
        return None
