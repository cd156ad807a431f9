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
# The limits of a batch in rows, and by what factor it grows.
_SMALLEST = 64
_LARGEST = 2**14
_GROWTH = 16
# No call this quick can have filled much memory, and one this slow may have.
_QUICK_SECONDS = 1e-3
_SLOW_SECONDS = 0.05


class Batches:
    """Starts with batches that fit in memory in one-hot form, and grows them for a quick policy."""

    def __init__(self, one_hot_width: int, grows: bool) -> None:
        self.first_size = _rows_within(_ONE_HOT_ENTRIES, one_hot_width)
        self._largest_size = self.first_size
        if grows:
            self._largest_size = _rows_within(_MOST_ENTRIES, one_hot_width)

    def each(self, count: int, ask: Callable[[slice], Floats]) -> Iterator[tuple[slice, Floats]]:
        """Slices that cover `count` rows, each with its answers. Each call starts small."""
        first = 0
        size = self.first_size
        while first < count:
            rows = slice(first, first + size)
            began = time.perf_counter()
            answers = ask(rows)
            seconds = time.perf_counter() - began

            first += size
            if seconds < _QUICK_SECONDS:
                size = min(size * _GROWTH, self._largest_size)
            elif seconds > _SLOW_SECONDS:
                size = self.first_size
            yield rows, answers


def _rows_within(entries: int, width: int) -> int:
    """How many rows of `width` hold about this many `entries`, within the limits of a batch."""
    return min(max(entries // width, _SMALLEST), _LARGEST)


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
        if transitions.has_unseen:  # An unseen action is one offer, whatever its outcomes.
            outcomes = outcomes[transitions.outcome_offered[outcomes]]
        return ObservationBatch(transitions, outcomes)

    def indices(self, rows: slice, epoch: int, width: int) -> Ints:
        """(rows, width) the index observations of some of the outcomes, in this epoch."""
        if self._indices is None:
            self._indices = np.empty((len(self.outcomes), width), np.int32)
            for first in range(0, len(self.outcomes), _LARGEST):
                some = slice(first, first + _LARGEST)
                self._indices[some] = encode(self.transitions, 0, self.outcomes[some], width)
        indices = self._indices[rows].astype(np.int64)
        indices[:, EPOCH] = epoch
        return indices
