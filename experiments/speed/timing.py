"""Time two ways to do the same work, turn by turn."""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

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


@dataclass(frozen=True)
class Comparison:
    """Our call and the peer's, each ready to run."""

    ours: Callable[[], object]
    peer: Callable[[], object]
    check: Callable[..., bool]  # Do their results agree?
    others: dict[str, Callable[[], object]] = field(default_factory=dict)  # timed alongside
    reset_peer: Callable[[], None] | None = None  # before each timing, which is then of one call


def growth(compare: Callable[..., Comparison]) -> Callable[..., Comparison]:
    """From `compare(size, ...)`, our side of it at one size beside our side at a smaller one."""

    def prepare(size: object, smaller: object, *others: object) -> Comparison:
        large = compare(size, *others)
        small = compare(smaller, *others)

        def check(one: object, other: object) -> bool:
            return large.check(one, large.peer()) and small.check(other, small.peer())

        return Comparison(large.ours, small.ours, check)

    return prepare


def close(ours: ArrayLike, theirs: ArrayLike, tolerance: float = 1e-9) -> bool:
    return bool(np.allclose(ours, theirs, tolerance, 0))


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
    repeats = dict.fromkeys(calls, 1)
    resets = {"peer": comparison.reset_peer} if comparison.reset_peer else {}
    # The check has warmed up a call that takes long. A short one may yet be compiled.
    is_slow = time.perf_counter() - began > _PATIENCE_SECONDS / _FEWEST_ROUNDS
    for key in [key for key in calls if key != "peer" or not (is_slow or resets)]:
        warm = time.perf_counter() + _WARM_UP_SECONDS
        while time.perf_counter() < warm:
            repeats[key] = int(_LEAST_SECONDS / _seconds(calls[key], 1)) + 1
    times: dict[str, list[float]] = {key: [] for key in calls}
    began = time.perf_counter()
    while (done := len(times["ours"])) < rounds:
        if done >= _FEWEST_ROUNDS and time.perf_counter() - began > _PATIENCE_SECONDS:
            break
        for key, call in calls.items():
            if key in resets:
                resets[key]()
            times[key].append(_seconds(call, repeats[key]))
    ratios = np.divide(times["ours"], times["peer"])
    return {
        "ratio": float(np.median(ratios)),
        "spread": (float(ratios.min()), float(ratios.max())),
        "rounds": len(ratios),
        "seconds": {key: float(np.median(each)) for key, each in times.items()},
    }


def _seconds(call: Callable[[], object], repeats: int) -> float:
    gc.collect()
    began = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - began) / repeats
