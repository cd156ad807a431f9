"""Every constant at which the source takes another way for large work, and a value that lowers it.

They are found by name, in whichever modules hold them.
"""

import pkgutil
import sys
from functools import cache
from importlib import import_module

import numpy as np

import planners
import smdp_gym

LOWERED = {
    # Pieces and threads
    "SMALLEST_PIECE": 1,
    "LARGEST_PIECE": 6,
    "_OUTCOMES_PER_PROGRAM": 4,
    "_MOST_KEPT": 1,
    "_CELLS_PER_BLOCK": 2,
    "_THREADED_BYTES": 0,
    # Batches and caches
    "_BATCH": 70,
    "_JUDGED_AT_ONCE": 7,
    "_SMALLEST": 2,
    "_LARGEST": 3,
    "_CACHED_OUTCOMES": 1,
    "_CACHED_OBSERVATIONS": 9,
    "_NEIGHBOURS_AT_ONCE": 1,
    "_LARGEST_BATCH": 1,
    "_FEWEST_FOR_ARROW": 0,
    "_ROWS_AT_ONCE": 5,
    # Other methods
    "_WIDEST_BAND": 2,
    "_STEPS_TO_HALVE": 1,
    "_MOST_ONE_HOT": 0,
    "_KEY_LIMIT": 2**8,
    "_DENSE_PAIRS": 0,
}
# numba would freeze these into its cache, so they are lowered in the interpreter only.
_IN_KERNELS = {"_LANES": np.uint64(2), "_MOST_COUNTED": np.uint64(1), "_FIRST_STRIDE": 1}
_BEYOND = {"_MOST_FACTORED": 0, "_ITERATIONS": 1, "_KEY_LIMIT": 0, "_ALWAYS_FITS": 0}

SIDES = {
    "small": {"INTERPRETED_WORK": np.inf},
    "large": {"INTERPRETED_WORK": -1, **LOWERED},
    "largest": {"INTERPRETED_WORK": np.inf, **LOWERED, **_IN_KERNELS, **_BEYOND},
}


@cache
def _import_all():
    for package in (smdp_gym, planners):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            import_module(module.name)


def _holders(name):
    _import_all()
    ours = (each for key, each in sys.modules.items() if key.startswith(("smdp_", "planners")))
    return [module for module in ours if name in vars(module)]


def switch(monkeypatch, **values):
    for name, value in values.items():
        assert _holders(name), f"no module has the switch {name}"
        for module in _holders(name):
            monkeypatch.setattr(module, name, value)
