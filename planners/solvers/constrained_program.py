"""The paper's equation 16 for all epochs at once, weighted by the probability of each state."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.model.builders.arrays import attach
from smdp_gym.model.builders.rows import check_rewards
from smdp_gym.model.data import by_state, decision_epochs, is_labelled, stage_at
from smdp_gym.model.labels import Names
from smdp_gym.model.transitions import Transitions
from smdp_gym.support import Floats, Ints, argument, float_array, quote, real_number

from ..horizons.choice import solver_for
from .highs import LARGE, LinearProgram, Vertex, scale_of, sparse_matrix

# In place of the number of a row or a column that does not exist.
_ABSENT = -1


def listed_transitions(model: Model, epoch: int) -> Transitions:
    """The epoch's transitions with each distribution expanded. The program is by their outcomes."""
    return stage_at(model, epoch).expanded().transitions


def read_caps(model: Model, max_density: Any) -> Floats:
    """(horizon, n_states) the caps in epochs 1 to the horizon; infinite where there is none."""
    if solver_for(model).is_stationary:
        raise InputError("caps and budgets are not defined for an infinite horizon: give a horizon")
    horizon = len(decision_epochs(model))
    by_state_shape = (model.n_states,)
    shape = (horizon, model.n_states)

    if is_labelled(max_density):
        max_density = by_state("max_density", max_density, model.states, np.inf)
    given = float_array("max_density", np.inf if max_density is None else max_density)
    if given.shape not in ((), by_state_shape, shape):
        raise InputError(
            argument("max_density")
            + f" has shape {given.shape}, but must be one number, one for each state "
            f"{by_state_shape}, or one for each of the epochs 1 to {horizon} and each state {shape}"
        )
    caps = np.broadcast_to(given, shape).copy()

    is_valid = caps >= 0
    if not is_valid.all():
        row, state = np.unravel_index(np.argmin(is_valid), shape)
        complaint = f" cannot be negative or NaN, but is {caps[row, state]}"
        if given.ndim >= 1:
            complaint += f" for state {quote(model.states[int(state)])}"
        if given.ndim == 2:
            complaint += f" in epoch {row + 1}"
        raise InputError(argument("max_density") + complaint)

    # A single number does not cap the terminal states.
    if given.ndim == 0:
        for epoch in range(1, horizon + 1):
            caps[epoch - 1, listed_transitions(model, epoch).is_terminal] = np.inf
    return caps


@dataclass(frozen=True)
class Budget:
    """A limit on the expected total of a cost."""

    name: Any
    costs: list[Floats]  # for each epoch, (n_outcomes,)
    limit: float


def read_budgets(model: Model, budgets: Any) -> list[Budget]:
    """Check the user's `{name: (costs, limit)}` or None, and put its costs by outcome."""
    if budgets is None:
        return []
    if not isinstance(budgets, Mapping):
        raise InputError(
            argument("budgets") + f" must map names to (costs, limit), not {quote(budgets)}"
        )
    return [_read_budget(model, name, entry) for name, entry in budgets.items()]


def _read_budget(model: Model, name: Any, entry: Any) -> Budget:
    what = f"budget {quote(name)}"
    if not isinstance(entry, tuple | list) or len(entry) != 2:
        raise InputError(f"{what} must be (costs, limit), not {quote(entry)}")
    given_costs, given_limit = entry
    limit = real_number(f"the limit of {what}", given_limit)

    # Epochs that share their transitions share their costs.
    by_transitions: dict[int, Floats] = {}
    costs = []
    for epoch in decision_epochs(model):
        key = id(listed_transitions(model, epoch))
        if key not in by_transitions:
            by_transitions[key] = _outcome_costs(model, epoch, given_costs, what)
        costs.append(by_transitions[key])
    return Budget(name, costs, limit)


def _outcome_costs(model: Model, epoch: int, costs: Any, what: str) -> Floats:
    """(n_outcomes,) from a function or an array of `costs`. `what` names the budget in errors."""
    if callable(costs):
        amounts = []
        for state, action, next_state, *_ in model.outcomes(epoch):
            place = f"{what} for {quote((state, action, next_state))}"
            amounts.append(_as_cost(place, costs(state, action, next_state)))
        return np.array(amounts)

    stage = attach(what, costs, listed_transitions(model, epoch), model.n_actions)
    check_rewards(stage, Names(model.states, model.actions), f"a cost of {what}")
    return stage.outcome_rewards()


def _as_cost(what: str, answer: Any) -> float:
    """A truth value counts the moves for which it holds."""
    return float(answer) if isinstance(answer, bool | np.bool_) else real_number(what, answer)


@dataclass(frozen=True)
class _Columns:
    """One epoch's variables, for the outcomes of states that some policy can reach."""

    outcomes: Ints
    taken: Ints  # the column of X for each of those outcomes; for a last action that is its z
    reached: Ints  # the column of z for each one's pair


class _Density(NamedTuple):
    """An epoch's variables x. Both arrays are (n_states,), and _ABSENT where no policy comes."""

    column: Ints
    defining_row: Ints


class _LimitRows(NamedTuple):
    """Some caps or a budget, with what is needed to measure each in a unit of its own."""

    rows: Ints  # those that state the limits
    summing_rows: Ints  # those that add up what is limited
    sizes: Floats  # the absolute values of the limits


class Program:
    """The constraints `low <= matrix @ variables <= high`, on variables of at least 0.

    An epoch's variables are z, the probability of reaching each pair; X, that of reaching it and
    being ready to accept each offer; and x, the density of each state in the next epoch.

    Attributes:
        is_capped: (horizon, n_states) whether the program has a row for that cap.
        cap_rows: (horizon, n_states) that row, where it has.
        budget_rows: (n_budgets,) the row of each budget.
        budget_scales: (n_budgets,) what that row has been divided by.
    """

    def __init__(self, model: Model, caps: Floats, budgets: Sequence[Budget]) -> None:
        self._model = model
        self.n_columns = 0
        self._n_rows = 0
        self._blocks: list[tuple[Ints, Ints, Any]] = []
        self._bounds: list[Floats] = []
        self._epochs: list[_Columns] = []
        self._limits: list[_LimitRows] = []

        self.cap_rows = np.full(caps.shape, _ABSENT)
        density = None
        for epoch in decision_epochs(model):
            density = self._add_epoch(epoch, density)
            self._add_caps(epoch, density, caps[epoch])
        self.is_capped = self.cap_rows != _ABSENT

        self.budget_rows = np.zeros(len(budgets), int)
        self.budget_scales = np.ones(len(budgets))
        for index, budget in enumerate(budgets):
            self._add_budget(index, budget)

        self.matrix = sparse_matrix((self._n_rows, self.n_columns), *self._blocks)
        self.low, self.high = np.hstack(self._bounds)

    def solutions(self, objective: Floats) -> Iterator[Vertex | None]:
        """The optimum as the solver finds it, plainly and then rescaled; None where it finds none.

        Its tolerances are absolute, and it drops tiny entries. So the second try measures each cap
        and budget by its own limit, and scales each variable to entries of at most 1. The third
        goes half as far, for where that loses other entries.
        """
        yield LinearProgram(self.matrix, self.low, self.high, LARGE).maximise(objective)
        row_units = self._row_units()
        yield self._solve_rescaled(objective, row_units)
        yield self._solve_rescaled(objective, np.sqrt(row_units))

    def coefficients(self, amounts: Sequence[Floats]) -> Floats:
        """(n_columns,) the expected total of `amounts`, by epoch and outcome, as a linear form."""
        total = np.zeros(self.n_columns)
        for epoch, columns in enumerate(self._epochs):
            expected = listed_transitions(self._model, epoch).probability * amounts[epoch]
            np.add.at(total, columns.taken, expected[columns.outcomes])
        return total

    def by_outcome(self, variables: Floats, epoch: int) -> tuple[Floats, Floats]:
        """X and z of a solution, each (n_outcomes,). They are 0 where no policy comes."""
        columns = self._epochs[epoch]
        n_outcomes = listed_transitions(self._model, epoch).n_outcomes
        taken = np.zeros(n_outcomes)
        reached = np.zeros(n_outcomes)
        taken[columns.outcomes] = variables[columns.taken]
        reached[columns.outcomes] = variables[columns.reached]
        return taken, reached

    def _row_units(self) -> Floats:
        """(n_rows,) the size of the limit that each row serves, and 1 for any other row."""
        units = np.ones(self._n_rows)
        entry_sizes = np.abs(self.matrix.data)
        first_entry = self.matrix.indptr
        for limits in self._limits:
            for row, summing_row, size in zip(
                limits.rows, limits.summing_rows, limits.sizes, strict=True
            ):
                unit = size
                if size == 0:  # Any use exceeds that, so the least use must show.
                    entries = entry_sizes[first_entry[summing_row] : first_entry[summing_row + 1]]
                    unit = entries.min(initial=1)
                units[[row, summing_row]] = unit
        return units

    def _solve_rescaled(self, objective: Floats, row_units: Floats) -> Vertex | None:
        """Solve with each row divided by its unit. The result is in the original units."""
        from scipy import sparse

        matrix = sparse.diags_array(1 / row_units) @ self.matrix
        largest_in_column = abs(matrix).max(axis=0).toarray().ravel()
        column_scales = 1 / np.maximum(largest_in_column, 1)
        matrix = (matrix @ sparse.diags_array(column_scales)).tocsr()

        program = LinearProgram(matrix, self.low / row_units, self.high / row_units, LARGE)
        found = program.maximise(objective * column_scales)
        if found is None:
            return None
        return Vertex(found.variables * column_scales, found.prices / row_units)

    def _add_epoch(self, epoch: int, density: _Density | None) -> _Density:
        """Add an epoch's variables and rows. `density` is its own, or None for the first epoch.

        Returns the density of the next.
        """
        transitions = listed_transitions(self._model, epoch)
        start = self._model.start

        # Only the states that some policy can reach get variables. From here on, pairs and
        # outcomes are numbered among theirs.
        is_reachable = start > 0 if density is None else density.column != _ABSENT
        pairs = np.flatnonzero(is_reachable[transitions.pair_state])
        outcomes = transitions.outcomes_in(pairs)
        outcome_pair = np.searchsorted(pairs, transitions.outcome_pair[outcomes])
        pair_state = transitions.pair_state[pairs]
        is_first = transitions.pair_phase[pairs] == 0
        has_next = ~transitions.pair_forced[pairs]
        is_optional = has_next[outcome_pair]
        probability = transitions.probability[outcomes]

        # An unseen pair is one offer, so its outcomes share one X. A last action's X is its z.
        begins_offer = transitions.outcome_offered[outcomes]
        offer = np.cumsum(begins_offer) - 1
        z_columns = self._new_columns(len(pairs))
        offer_columns = self._new_columns(int(begins_offer.sum()))
        taken = z_columns[outcome_pair]
        taken[is_optional] = offer_columns[offer[is_optional]]
        self._epochs.append(_Columns(outcomes, taken, reached=z_columns[outcome_pair]))

        # z(first) = x(state), and z(k + 1) = z(k) - sum_o p(k, o) X(k, o)
        supply = np.zeros(len(pairs))
        if density is None:
            supply[is_first] = start[pair_state[is_first]]
        rows = self._new_rows(supply, supply)
        self._add_entries(rows, z_columns, 1)
        self._add_entries(rows[has_next] + 1, z_columns[has_next], -1)
        next_rows = rows[outcome_pair[is_optional]] + 1
        self._add_entries(next_rows, taken[is_optional], probability[is_optional])
        if density is not None:
            self._add_entries(rows[is_first], density.column[pair_state[is_first]], -1)

        # X(k, o) <= z(k)
        rows = self._new_rows(-np.inf, np.zeros(len(offer_columns)))
        self._add_entries(rows, offer_columns, 1)
        self._add_entries(rows, z_columns[outcome_pair[begins_offer]], -1)

        return self._add_density(transitions.next_state[outcomes], taken, probability)

    def _add_density(self, next_state: Ints, taken: Ints, probability: Floats) -> _Density:
        """Add x(j) = the sum of p(k, o) X(k, o) over the outcomes that lead to j.

        The arguments are by outcome, and `taken` has the columns of X.
        """
        targets, outcome_target = np.unique(next_state, return_inverse=True)
        columns = self._new_columns(len(targets))
        rows = self._new_rows(0.0, np.zeros(len(targets)))
        self._add_entries(rows, columns, 1)
        self._add_entries(rows[outcome_target], taken, -probability)

        n_states = self._model.n_states
        density = _Density(np.full(n_states, _ABSENT), np.full(n_states, _ABSENT))
        density.column[targets] = columns
        density.defining_row[targets] = rows
        return density

    def _add_caps(self, epoch: int, density: _Density, caps: Floats) -> None:
        """Add x(j) <= caps(j) for the `density` that follows `epoch`, where that can bind."""
        capped = np.flatnonzero((density.column != _ABSENT) & (caps < 1))
        rows = self._new_rows(-np.inf, caps[capped])
        self._add_entries(rows, density.column[capped], 1)
        self.cap_rows[epoch, capped] = rows
        self._limits.append(_LimitRows(rows, density.defining_row[capped], caps[capped]))

    def _add_budget(self, index: int, budget: Budget) -> None:
        """Add the row that limits the expected total of the budget's costs."""
        costs = self.coefficients(budget.costs)
        scale = scale_of(costs)
        columns = np.flatnonzero(costs)
        row = self._new_rows(-np.inf, [budget.limit / scale])
        self._add_entries(row, columns, costs[columns] / scale)
        self.budget_rows[index] = row[0]
        self.budget_scales[index] = scale
        self._limits.append(_LimitRows(row, row, np.array([abs(budget.limit) / scale])))

    def _new_columns(self, count: int) -> Ints:
        """The numbers of `count` new variables."""
        first = self.n_columns
        self.n_columns += count
        return np.arange(first, self.n_columns)

    def _new_rows(self, low: Any, high: Any) -> Ints:
        """The numbers of new rows, one for each entry of `high`. `low` may be a single number."""
        self._bounds.append(np.array(np.broadcast_arrays(low, high), np.float64))
        first = self._n_rows
        self._n_rows += len(high)
        return np.arange(first, self._n_rows)

    def _add_entries(self, rows: Ints, columns: Ints, entries: Any) -> None:
        """Put one number, or one for each place, into the matrix."""
        self._blocks.append((rows, columns, entries))
