"""What a policy is asked about, and how much of it at a time."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from smdp_gym.envs.observations import EPOCH, encode
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Floats, Ints

# A neural policy may expand each observation to one-hot form. A batch holds the first number of
# such entries, and for a quick policy up to the second.
_ONE_HOT_ENTRIES = 2**23
_MOST_ENTRIES = 2**30
_SMALLEST = 64
_LARGEST = 2**14
_GROWTH = 16
# No call this quick can have filled much memory, and one this slow may have.
_QUICK_SECONDS = 1e-3
_SLOW_SECONDS = 0.05


class Batches:
    """Starts with batches that fit in memory in one-hot form, and grows them for a quick policy."""

    def __init__(self, one_hot_width: int, grows: bool) -> None:
        self.least, self._most = (
            min(max(entries // one_hot_width, _SMALLEST), _LARGEST)
            for entries in (_ONE_HOT_ENTRIES, _MOST_ENTRIES if grows else _ONE_HOT_ENTRIES)
        )

    def each(self, count: int, ask: Callable[[slice], Floats]) -> Iterator[tuple[slice, Floats]]:
        """Slices that cover `count` rows, each with its answers. Each call starts small."""
        rows = slice(0, 0)
        size = self.least
        while rows.stop < count:
            rows = slice(rows.stop, rows.stop + size)
            began = time.perf_counter()
            answers = ask(rows)
            if (seconds := time.perf_counter() - began) < _QUICK_SECONDS:
                size = min(size * _GROWTH, self._most)
            elif seconds > _SLOW_SECONDS:
                size = self.least
            yield rows, answers


@dataclass(eq=False)
class ObservationBatch:
    """Offered outcomes. Their observations are worked out once for all epochs that share them."""

    transitions: Transitions
    outcomes: Ints
    _indices: Ints | None = None

    @staticmethod
    def of(transitions: Transitions, states: Ints | None = None) -> "ObservationBatch":
        """Every offer of `states`, or of all states."""
        wanted = ~transitions.pair_forced
        if states is not None:
            occupied = np.zeros(transitions.n_states, bool)
            occupied[states] = True
            wanted &= occupied[transitions.pair_state]
        outcomes = transitions.outcomes_in(np.flatnonzero(wanted))
        if transitions.unseen is not None:
            outcomes = outcomes[transitions.outcome_offered[outcomes]]
        return ObservationBatch(transitions, outcomes)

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
