"""Steps of one fixed rule, for modified policy iteration.

A rule takes few of a state's outcomes, so its step is several times cheaper than a full one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smdp_gym.model.data import stage_at
from smdp_gym.support import Bools, Floats, Ints, Kernel

from ..backups.backup import Backup, arrays_of
from ..backups.kernels import Arrays
from ..backups.rule import DecisionRule
from ..backups.threads import by_outcomes

_index = np.uint64
_ONE = _index(1)


class _SparseRows(NamedTuple):
    """A sparse matrix. Each piece of states packs its rows from its own first outcome on."""

    length: Ints  # (n_states,) the number of entries in each row
    next_state: Ints  # (n_outcomes,) each entry's column
    probability: Floats  # (n_outcomes,) each entry, times the discount


class PartialEvaluation:
    """Follows one rule at a time, with room for its transition matrix."""

    def __init__(self, backup: Backup) -> None:
        self._backup = backup
        self._stage = stage_at(backup.model, 0)
        n_outcomes = self._stage.transitions.n_outcomes
        self._moves = _SparseRows(
            length=np.empty(backup.model.n_states, np.uint32),
            next_state=np.empty(n_outcomes, np.uint32),
            probability=np.empty(n_outcomes),
        )

    def of(self, rule: DecisionRule) -> Callable[[Floats], Floats]:
        """The function x -> discount * P x, for the rule's matrix P. Valid until the next call."""
        model = self._backup.model
        threads = self._backup.threads
        moves = self._moves
        arrays = arrays_of(model, self._stage, model.terminal_rewards)

        # `_pack` lays out each piece on its own, so `_multiply` must get the same pieces.
        n_outcomes = len(rule.accept)
        bounds = by_outcomes(self._stage.transitions)(threads.count_pieces(n_outcomes))
        threads.run(_pack.for_work(n_outcomes), bounds, arrays, rule.accept, model.discount, moves)
        work = int(moves.length.sum()) + model.n_states

        def propagate(amounts: Floats) -> Floats:
            result = np.empty_like(amounts)
            threads.run(_multiply.for_work(work), bounds, arrays, moves, amounts, result)
            return result

        return propagate


@Kernel
def _pack(
    low: int, high: int, arrays: Arrays, accept: Bools, discount: float, moves: _SparseRows
) -> None:
    """Fill the rows `low` to `high - 1` of `moves` with discount * P, for the rule `accept`."""
    first_pair = arrays.first_pair
    first_outcome = arrays.first_outcome
    place = _index(first_outcome[first_pair[low]])
    for state in range(_index(low), _index(high)):
        start = place
        reached = discount
        for pair in range(_index(first_pair[state]), _index(first_pair[state + _ONE])):
            first = _index(first_outcome[pair])
            end = _index(first_outcome[pair + _ONE])
            rejected = 0.0
            takes_any = False
            for outcome in range(first, end):
                takes_any |= accept[outcome]
            if not takes_any:
                continue

            # To spare a branch, each outcome is written, and a rejected one is then overwritten.
            for outcome in range(first, end):
                share = reached * arrays.probability[outcome]
                moves.next_state[place] = arrays.next_state[outcome]
                moves.probability[place] = share
                place += _index(accept[outcome])
                rejected += share * (1.0 - accept[outcome])
            reached = rejected
            if reached == 0:
                break
        moves.length[state] = place - start


@Kernel
def _multiply(
    low: int, high: int, arrays: Arrays, moves: _SparseRows, amounts: Floats, result: Floats
) -> None:
    """Fill the entries `low` to `high - 1` of `result` with those of `moves @ amounts`."""
    end = _index(arrays.first_outcome[arrays.first_pair[low]])
    for state in range(_index(low), _index(high)):
        start = end
        end = end + _index(moves.length[state])
        total = 0.0
        for place in range(start, end):
            total += moves.probability[place] * amounts[moves.next_state[place]]
        result[state] = total
