"""Time two ways to do the same work, turn by turn."""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from smdp_gym import InputError, OutOfMemoryError
from smdp_gym.support import notify

from ..support.extras import MissingExtraError

# A short call is repeated for about this long, so that one timing is not all noise.
_LEAST_SECONDS = 0.1
_WARM_UP_SECONDS = 1.0
# Once a row has had this long, it stops after _FEWEST_ROUNDS.
_PATIENCE_SECONDS = 30
_FEWEST_ROUNDS = 3

_Size = TypeVar("_Size")


@dataclass(frozen=True)
class Comparison:
    """Our call and the peer's, each ready to run."""

    ours: Callable[[], object]
    peer: Callable[[], object]
    check: Callable[..., bool]  # Do their results agree?
    others: dict[str, Callable[[], object]] = field(default_factory=dict)  # timed alongside
    reset_peer: Callable[[], None] | None = None  # before each timing, which is then of one call


def growth(compare: Callable[[_Size], Comparison], size: _Size, smaller: _Size) -> Comparison:
    """Our side of `compare` at one size, beside our side at a smaller one."""
    large = compare(size)
    small = compare(smaller)

    def check(large_answer: object, small_answer: object) -> bool:
        return large.check(large_answer, large.peer()) and small.check(small_answer, small.peer())

    return Comparison(large.ours, small.ours, check)


def close(ours: ArrayLike, theirs: ArrayLike, tolerance: float = 1e-9) -> bool:
    """Whether they agree to this relative tolerance."""
    return bool(np.allclose(ours, theirs, rtol=tolerance, atol=0))


@contextmanager
def unless_out_of_reach(what: str) -> Iterator[None]:
    """On a small machine, or without Stable-Baselines3, the other measurements go on."""
    try:
        yield
    except (OutOfMemoryError, MissingExtraError) as error:
        notify(f"{what} is left out: {error}")


def measure(name: str, comparison: Comparison, rounds: int) -> dict[str, Any]:
    """Median seconds for each call, and the median, least and most of our time over the peer's."""
    began = time.perf_counter()
    if not comparison.check(comparison.ours(), comparison.peer()):
        raise InputError(f"{name}: the two answers differ, so their times cannot be compared")
    calls = {"ours": comparison.ours, "peer": comparison.peer, **comparison.others}

    # The check has warmed up a peer that takes long. A short call may yet be compiled.
    is_slow = time.perf_counter() - began > _PATIENCE_SECONDS / _FEWEST_ROUNDS
    calls_peer_once = is_slow or comparison.reset_peer is not None
    repeats = {
        key: 1 if key == "peer" and calls_peer_once else _warm_up(call)
        for key, call in calls.items()
    }

    times: dict[str, list[float]] = {key: [] for key in calls}
    deadline = time.perf_counter() + _PATIENCE_SECONDS
    for done in range(rounds):
        if done >= _FEWEST_ROUNDS and time.perf_counter() > deadline:
            break
        for key, call in calls.items():
            if key == "peer" and comparison.reset_peer is not None:
                comparison.reset_peer()
            times[key].append(_seconds(call, repeats[key]))

    ratios = np.divide(times["ours"], times["peer"])
    return {
        "ratio": float(np.median(ratios)),
        "spread": (float(ratios.min()), float(ratios.max())),
        "rounds": len(ratios),
        "seconds": {key: float(np.median(each)) for key, each in times.items()},
    }


def _warm_up(call: Callable[[], object]) -> int:
    """Call it for a while, and give the number of calls that one timing should take."""
    repeats = 1
    until = time.perf_counter() + _WARM_UP_SECONDS
    while time.perf_counter() < until:
        repeats = int(_LEAST_SECONDS / _seconds(call, 1)) + 1
    return repeats


def _seconds(call: Callable[[], object], repeats: int) -> float:
    """The mean time of a call."""
    gc.collect()
    began = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - began) / repeats
