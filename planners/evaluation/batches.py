"""What a policy is asked about, and how much of it at a time."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from smdp_gym.internal import EPOCH, Transitions, encode
from smdp_gym.support import Floats, Ints

# A neural policy may expand each observation to one-hot form; a batch holds this many entries.
_ONE_HOT_ENTRIES = 2**23
_SMALLEST, _LARGEST, _GROWTH = 64, 2**14, 16
# No call this quick can have filled much memory.
_QUICK_SECONDS = 1e-3


class Batches:
    """Starts with batches that fit in memory in one-hot form, and grows them for a quick policy."""

    def __init__(self, one_hot_width: int, grows: bool) -> None:
        self.least = self._size = min(max(_ONE_HOT_ENTRIES // one_hot_width, _SMALLEST), _LARGEST)
        self._grows = grows

    def each(self, count: int, ask: Callable[[slice], Floats]) -> Iterator[tuple[slice, Floats]]:
        """Slices that cover `count` rows, each with its answers."""
        rows = slice(0, 0)
        while rows.stop < count:
            rows, began = slice(rows.stop, rows.stop + self._size), time.perf_counter()
            answers = ask(rows)
            if self._grows and rows.stop <= count and time.perf_counter() - began < _QUICK_SECONDS:
                self._size = min(self._size * _GROWTH, _LARGEST)
            yield rows, answers


@dataclass(eq=False)
class Questions:
    """Shown outcomes. Their observations are worked out once for all epochs that share them."""

    transitions: Transitions
    outcomes: Ints
    _indices: Ints | None = None

    @staticmethod
    def about(transitions: Transitions, states: Ints | None = None) -> "Questions":
        """Every offer of `states`, or of all states."""
        wanted = ~transitions.pair_forced
        if states is not None:
            occupied = np.zeros(transitions.n_states, bool)
            occupied[states] = True
            wanted &= occupied[transitions.pair_state]
        return Questions(transitions, transitions.outcomes_in(np.flatnonzero(wanted)))

    def indices(self, rows: slice, epoch: int, width: int) -> Ints:
        """The index observations of some of them."""
        if self._indices is None:
            self._indices = np.empty((len(self.outcomes), width), np.int32)
            for first in range(0, len(self.outcomes), _LARGEST):
                some = slice(first, first + _LARGEST)
                self._indices[some] = encode(self.transitions, 0, self.outcomes[some], width)
        indices = self._indices[rows].astype(np.int64)
        indices[:, EPOCH] = epoch
        return indices
