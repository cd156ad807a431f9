"""The paper's equation 16 for all epochs at once, weighted by the probability of each state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smdp_gym import Model
from smdp_gym.internal import decision_epochs, stage_at
from smdp_gym.support import Floats, Ints

from ..exact.linear_program import sparse_matrix
from .limits import Budget


@dataclass(frozen=True)
class _Columns:
    """One epoch's variables, for the outcomes of states that some policy can reach."""

    outcomes: Ints
    taken: Ints  # X of each of those outcomes; for a last action that is its z
    reached: Ints  # z of each one's pair


class Program:
    """The constraints `low <= matrix @ variables <= high`, on variables of at least 0.

    An epoch's variables are z for each pair, X for each outcome that is shown, and the density
    x of each state in the next epoch.
    """

    def __init__(self, model: Model, caps: Floats, budgets: Sequence[Budget]) -> None:
        self._model = model
        self.n_columns = self._n_rows = 0
        self._blocks: list[tuple[Ints, Ints, Any]] = []
        self._bounds: list[Floats] = []
        self._epochs: list[_Columns] = []
        self.cap_rows = np.full(caps.shape, -1)
        density = None
        for epoch in decision_epochs(model):
            density = self._add_epoch(epoch, density)
            capped = np.flatnonzero((density >= 0) & (caps[epoch] < 1))
            rows = self.cap_rows[epoch, capped] = self._rows(-np.inf, caps[epoch, capped])
            self._blocks.append((rows, density[capped], 1))
        self.budget_rows, self.budget_scales = np.zeros(len(budgets), int), np.ones(len(budgets))
        for index, budget in enumerate(budgets):
            costs = self.coefficients(budget.costs)
            scale = self.budget_scales[index] = np.abs(costs).max() or 1.0
            row = self.budget_rows[[index]] = self._rows(-np.inf, [budget.limit / scale])
            self._blocks.append((row, np.flatnonzero(costs), costs[costs != 0] / scale))
        self.matrix = sparse_matrix((self._n_rows, self.n_columns), *self._blocks)
        self.low, self.high = np.hstack(self._bounds)

    def coefficients(self, amounts: Sequence[Floats]) -> Floats:
        """The expected total of `amounts`, by epoch and outcome, as a linear function."""
        total = np.zeros(self.n_columns)
        for epoch, columns in enumerate(self._epochs):
            expected = stage_at(self._model, epoch).transitions.probability * amounts[epoch]
            np.add.at(total, columns.taken, expected[columns.outcomes])
        return total

    def shares(self, variables: Floats, epoch: int) -> tuple[Floats, Floats]:
        """X and z for each of the epoch's outcomes."""
        columns = self._epochs[epoch]
        taken, reached = np.zeros((2, stage_at(self._model, epoch).transitions.n_outcomes))
        taken[columns.outcomes] = variables[columns.taken]
        reached[columns.outcomes] = variables[columns.reached]
        return taken, reached

    def _add_epoch(self, epoch: int, density: Ints | None) -> Ints:
        """Takes and gives the column of each state's x, or -1 where it cannot be reached."""
        transitions, start = stage_at(self._model, epoch).transitions, self._model.start
        present = start > 0 if density is None else density >= 0
        pairs = np.flatnonzero(present[transitions.pair_state])
        outcomes = transitions.outcomes_in(pairs)
        pair = np.searchsorted(pairs, transitions.outcome_pair[outcomes])
        state, first = transitions.pair_state[pairs], transitions.pair_phase[pairs] == 0
        onward = ~transitions.pair_forced[pairs]
        shown, probability = onward[pair], transitions.probability[outcomes]
        z = self._columns(len(pairs))
        taken = z[pair]
        taken[shown] = self._columns(int(shown.sum()))
        self._epochs.append(_Columns(outcomes, taken, z[pair]))

        # z(first) = x(state), and z(k + 1) = z(k) - sum_o p(k, o) X(k, o)
        supply = start[state] * first * (density is None)
        rows = self._rows(supply, supply)
        self._blocks += [(rows, z, 1), (rows[onward] + 1, z[onward], -1)]
        self._blocks.append((rows[pair[shown]] + 1, taken[shown], probability[shown]))
        if density is not None:
            self._blocks.append((rows[first], density[state[first]], -1))

        # X(k, o) <= z(k)
        rows = self._rows(-np.inf, np.zeros(shown.sum()))
        self._blocks += [(rows, taken[shown], 1), (rows, z[pair[shown]], -1)]

        # x(j) = the sum of p(k, o) X(k, o) over the outcomes that lead to j
        targets, target = np.unique(transitions.next_state[outcomes], return_inverse=True)
        arrived = np.full(transitions.n_states, -1)
        arrived[targets] = self._columns(len(targets))
        rows = self._rows(0.0, np.zeros(len(targets)))
        self._blocks += [(rows, arrived[targets], 1), (rows[target], taken, -probability)]
        return arrived

    def _columns(self, count: int) -> Ints:
        self.n_columns += count
        return np.arange(self.n_columns - count, self.n_columns)

    def _rows(self, low: Any, high: Any) -> Ints:
        self._bounds.append(np.array(np.broadcast_arrays(low, high), np.float64))
        self._n_rows += len(high)
        return np.arange(self._n_rows - len(high), self._n_rows)
