"""The paper's equation 16 for all epochs at once, weighted by the probability of each state."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.model.builders.arrays import attach
from smdp_gym.model.builders.rows import check_rewards
from smdp_gym.model.data import by_state, decision_epochs, is_labelled, stage_at
from smdp_gym.model.labels import Names
from smdp_gym.support import Floats, Ints, float_array, quote, real_number

from .highs import LARGE, LinearProgram, Vertex, sparse_matrix


def read_caps(model: Model, max_density: Any) -> Floats:
    """(horizon, n_states) the caps in epochs 1 to the horizon; infinite where there is none."""
    if model.horizon is None:
        raise InputError("caps and budgets are not defined for an infinite horizon: give a horizon")
    shape = (model.horizon, model.n_states)
    if is_labelled(max_density):
        max_density = by_state("max_density", max_density, model.states, np.inf)
    given = float_array("max_density", np.inf if max_density is None else max_density)
    if given.shape not in ((), shape[1:], shape):
        raise InputError(
            f"max_density has shape {given.shape}, but must be one number, one for each state "
            f"{shape[1:]}, or one for each of the epochs 1 to {shape[0]} and each state {shape}"
        )
    caps = np.broadcast_to(given, shape).copy()
    if not (valid := caps >= 0).all():
        row, state = np.unravel_index(np.argmin(valid), shape)
        place = (f" for state {quote(model.states[int(state)])}", f" in epoch {row + 1}")[
            : given.ndim
        ]
        raise InputError(
            f"max_density cannot be negative or NaN, but is {caps[row, state]}{''.join(place)}"
        )
    if given.ndim == 0:
        for epoch, row_caps in enumerate(caps, 1):
            row_caps[stage_at(model, epoch).expanded().transitions.is_terminal] = np.inf
    return caps


@dataclass(frozen=True)
class Budget:
    """A limit on the expected total of a cost."""

    name: Any
    costs: list[Floats]  # for each epoch, (n_outcomes,)
    limit: float


def read_budgets(model: Model, budgets: Any) -> list[Budget]:
    if not isinstance(budgets, Mapping | None):
        raise InputError(f"budgets must map names to (costs, limit), not {quote(budgets)}")
    return [_read_budget(model, name, entry) for name, entry in (budgets or {}).items()]


def _read_budget(model: Model, name: Any, entry: Any) -> Budget:
    what = f"budget {quote(name)}"
    if not isinstance(entry, tuple | list) or len(entry) != 2:
        raise InputError(f"{what} must be (costs, limit), not {quote(entry)}")
    limit = real_number(f"the limit of {what}", entry[1])
    distinct: dict[int, Floats] = {}
    costs = []
    for epoch in decision_epochs(model):
        key = id(stage_at(model, epoch).expanded().transitions)
        if key not in distinct:
            distinct[key] = _outcome_costs(model, epoch, entry[0], what)
        costs.append(distinct[key])
    return Budget(name, costs, limit)


def _outcome_costs(model: Model, epoch: int, costs: Any, what: str) -> Floats:
    if callable(costs):
        moves = [outcome[:3] for outcome in model.outcomes(epoch)]
        return np.array([_cost(f"{what} for {quote(move)}", costs(*move)) for move in moves])
    stage = attach(what, costs, stage_at(model, epoch).expanded().transitions, model.n_actions)
    check_rewards(stage, Names(model.states, model.actions), f"a cost of {what}")
    return stage.outcome_rewards()


def _cost(what: str, answer: Any) -> float:
    """A truth value counts the moves for which it holds."""
    return float(answer) if isinstance(answer, bool | np.bool_) else real_number(what, answer)


@dataclass(frozen=True)
class _Columns:
    """One epoch's variables, for the outcomes of states that some policy can reach."""

    outcomes: Ints
    taken: Ints  # X of each of those outcomes; for a last action that is its z
    reached: Ints  # z of each one's pair


class Program:
    """The constraints `low <= matrix @ variables <= high`, on variables of at least 0.

    An epoch's variables are z for each pair, X for each offer, and the density
    x of each state in the next epoch.
    """

    def __init__(self, model: Model, caps: Floats, budgets: Sequence[Budget]) -> None:
        self._model = model
        self.n_columns = self._n_rows = 0
        self._blocks: list[tuple[Ints, Ints, Any]] = []
        self._bounds: list[Floats] = []
        self._epochs: list[_Columns] = []
        self.cap_rows = np.full(caps.shape, -1)
        # The rows of limits, the rows that sum what is limited, and the sizes of the limits.
        self._limits: list[tuple[Ints, Ints, Floats]] = []
        density = None
        for epoch in decision_epochs(model):
            density, arrivals = self._add_epoch(epoch, density)
            capped = np.flatnonzero((density >= 0) & (caps[epoch] < 1))
            rows = self.cap_rows[epoch, capped] = self._rows(-np.inf, caps[epoch, capped])
            self._blocks.append((rows, density[capped], 1))
            self._limits.append((rows, arrivals[capped], caps[epoch, capped]))
        self.budget_rows = np.zeros(len(budgets), int)
        self.budget_scales = np.ones(len(budgets))
        for index, budget in enumerate(budgets):
            costs = self.coefficients(budget.costs)
            scale = self.budget_scales[index] = np.abs(costs).max() or 1.0
            row = self.budget_rows[[index]] = self._rows(-np.inf, [budget.limit / scale])
            self._blocks.append((row, np.flatnonzero(costs), costs[costs != 0] / scale))
            self._limits.append((row, row, np.array([abs(budget.limit) / scale])))
        self.matrix = sparse_matrix((self._n_rows, self.n_columns), *self._blocks)
        self.low, self.high = np.hstack(self._bounds)

    def solutions(self, objective: Floats) -> Iterator[Vertex | None]:
        """The optimum as the solver finds it, plainly and then rescaled; None where it finds none.

        Its tolerances are absolute, and it drops tiny entries. So the second try measures each cap
        and budget by its own limit, and scales each variable to entries of at most 1. The third
        goes half as far, for where that loses other entries.
        """
        from scipy import sparse

        yield LinearProgram(self.matrix, self.low, self.high, LARGE).maximise(objective)
        units = np.ones(len(self.low))
        sizes = np.abs(self.matrix.data)
        for rows, totals, limits in self._limits:
            for row, total, limit in zip(rows, totals, limits, strict=True):
                entries = sizes[slice(*self.matrix.indptr[total : total + 2])]
                units[[row, total]] = limit or entries.min(initial=1)  # Any use exceeds 0.
        for unit in (units, np.sqrt(units)):
            matrix = sparse.diags_array(1 / unit) @ self.matrix
            shares = 1 / np.maximum(abs(matrix).max(axis=0).toarray().ravel(), 1)
            matrix = (matrix @ sparse.diags_array(shares)).tocsr()
            solver = LinearProgram(matrix, self.low / unit, self.high / unit, LARGE)
            found = solver.maximise(objective * shares)
            yield found and Vertex(found.variables * shares, found.prices / unit)

    def coefficients(self, amounts: Sequence[Floats]) -> Floats:
        """The expected total of `amounts`, by epoch and outcome, as a linear function."""
        total = np.zeros(self.n_columns)
        for epoch, columns in enumerate(self._epochs):
            expected = (
                stage_at(self._model, epoch).expanded().transitions.probability * amounts[epoch]
            )
            np.add.at(total, columns.taken, expected[columns.outcomes])
        return total

    def shares(self, variables: Floats, epoch: int) -> tuple[Floats, Floats]:
        """X and z for each of the epoch's outcomes."""
        columns = self._epochs[epoch]
        taken, reached = np.zeros(
            (2, stage_at(self._model, epoch).expanded().transitions.n_outcomes)
        )
        taken[columns.outcomes] = variables[columns.taken]
        reached[columns.outcomes] = variables[columns.reached]
        return taken, reached

    def _add_epoch(self, epoch: int, density: Ints | None) -> tuple[Ints, Ints]:
        """Takes and gives the column of each state's x, or -1 where it cannot be reached.

        It also gives the row that defines each x.
        """
        transitions = stage_at(self._model, epoch).expanded().transitions
        start = self._model.start
        present = start > 0 if density is None else density >= 0
        pairs = np.flatnonzero(present[transitions.pair_state])
        outcomes = transitions.outcomes_in(pairs)
        pair = np.searchsorted(pairs, transitions.outcome_pair[outcomes])
        state = transitions.pair_state[pairs]
        first = transitions.pair_phase[pairs] == 0
        onward = ~transitions.pair_forced[pairs]
        chosen = onward[pair]
        probability = transitions.probability[outcomes]
        z = self._columns(len(pairs))
        taken = z[pair]
        offered = transitions.outcome_offered[outcomes]  # A blind pair's outcomes share one X.
        x = self._columns(int(offered.sum()))
        taken[chosen] = x[np.cumsum(offered)[chosen] - 1]
        self._epochs.append(_Columns(outcomes, taken, z[pair]))

        # z(first) = x(state), and z(k + 1) = z(k) - sum_o p(k, o) X(k, o)
        supply = start[state] * first * (density is None)
        rows = self._rows(supply, supply)
        self._blocks += [(rows, z, 1), (rows[onward] + 1, z[onward], -1)]
        self._blocks.append((rows[pair[chosen]] + 1, taken[chosen], probability[chosen]))
        if density is not None:
            self._blocks.append((rows[first], density[state[first]], -1))

        # X(k, o) <= z(k)
        rows = self._rows(-np.inf, np.zeros(len(x)))
        self._blocks += [(rows, x, 1), (rows, z[pair[offered]], -1)]

        # x(j) = the sum of p(k, o) X(k, o) over the outcomes that lead to j
        targets, target = np.unique(transitions.next_state[outcomes], return_inverse=True)
        arrived = np.full(transitions.n_states, -1)
        arrived[targets] = self._columns(len(targets))
        rows = self._rows(0.0, np.zeros(len(targets)))
        self._blocks += [(rows, arrived[targets], 1), (rows[target], taken, -probability)]
        arrivals = np.full(transitions.n_states, -1)
        arrivals[targets] = rows
        return arrived, arrivals

    def _columns(self, count: int) -> Ints:
        self.n_columns += count
        return np.arange(self.n_columns - count, self.n_columns)

    def _rows(self, low: Any, high: Any) -> Ints:
        self._bounds.append(np.array(np.broadcast_arrays(low, high), np.float64))
        self._n_rows += len(high)
        return np.arange(self._n_rows - len(high), self._n_rows)
