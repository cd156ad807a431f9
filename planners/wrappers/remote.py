"""Run a function on each copy of a vector environment, in the copy's own process.

The workers of Gymnasium and Stable-Baselines3 offer one service: "call the attribute of your copy
that has this name". So we ask in two calls. The first stores our function as an attribute of the
copy, and the second calls it.

A function that is stored on an object, unlike a method, is not told which object that is. No method
of a Gymnasium wrapper passes the wrapper to a function either, and sending the copy here would end
the worker if it cannot be pickled. So the function finds the copy in the only place that has it:
among the local variables of the worker's loop, which called it.
"""

import inspect
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import TypeVar

import gymnasium as gym

from .layers import AnyEnv, Env, layers

_Answer = TypeVar("_Answer")
_ATTRIBUTE = "_smdp_question"


def ask_copies(env: AnyEnv, question: Callable[[Env], _Answer]) -> list[_Answer | None]:
    """`question(copy)` in each copy's process, or None where it fails. Answers must pickle."""
    call = env.call if isinstance(env, gym.vector.AsyncVectorEnv) else env.env_method
    call("__setattr__", _ATTRIBUTE, partial(_answer_in_worker, question))
    return list(call(_ATTRIBUTE))


def _answer_in_worker(question: Callable[[Env], _Answer]) -> _Answer | None:
    """Ask about the calling worker's copy, and leave that copy as it was before `ask_copies`."""
    try:
        copy = _copy_in_caller_of(inspect.currentframe())
        for layer in layers(copy):
            layer.__dict__.pop(_ATTRIBUTE, None)
        return question(copy)
    except Exception:  # Any error would end the worker.
        return None


def _copy_in_caller_of(frame: FrameType | None) -> Env:
    """The one environment among the local variables of the function that called `frame`."""
    if frame is None or frame.f_back is None:
        raise LookupError("this interpreter does not show its stack")
    variables = frame.f_back.f_locals.values()
    (copy,) = [each for each in variables if isinstance(each, gym.Env)]
    return copy
