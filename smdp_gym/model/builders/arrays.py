"""Turn dense or sparse matrices into checked stages."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from ...support.arrays import Floats, Ints, offsets
from ...support.errors import InputError, float_array, quote
from ...support.memory import require_memory
from ...support.messages import argument, message_of
from ..labels import Names
from ..rewards import Level, Rewards
from ..stage import Stage
from ..transitions import MAX_OUTCOMES, Transitions
from .rows import SUM_TOLERANCE, check_probabilities, check_rewards, normalised

_FLOAT32_SUM_TOLERANCE = 1e-5
_PEAK_BYTES_AN_ENTRY = 32

Matrix: TypeAlias = Any  # Anything that NumPy reads as an array, or a SciPy sparse one.


def is_sparse(matrix: object) -> bool:
    """Whether this is a SciPy sparse matrix or array, told without importing SciPy."""
    return hasattr(matrix, "tocsr")


def stages_from_matrices(
    epochs: Iterable[tuple[Matrix, Matrix]], numbered: bool
) -> tuple[list[Stage], range, range]:
    """One stage for each `(transitions, rewards)`, and the states and the actions.

    If the epochs are `numbered`, an error names the one in which it arose.
    """
    stages: list[Stage] = []
    previous = None
    shape = None  # epoch 0's numbers of states and actions
    for epoch, entry in enumerate(epochs):
        try:
            if not isinstance(entry, tuple | list) or len(entry) != 2:
                raise InputError(f"expected (transitions, rewards), not {quote(entry)}")
            matrix, rewards = entry
            if not stages or matrix is not previous:  # A repeated matrix is read only once.
                transitions, n_actions = read_transitions(matrix)
            previous = matrix

            n_states = transitions.n_states
            if shape is None:
                shape = (n_states, n_actions)
            if shape != (n_states, n_actions):
                raise InputError(
                    f"transitions has {n_states} states and {n_actions} actions, "
                    f"but epoch 0 has {shape[0]} and {shape[1]}"
                )

            stage = attach("rewards", rewards, transitions, n_actions)
            check_rewards(stage, Names(range(n_states), range(n_actions)))
        except InputError as error:
            prefix = f"epoch {epoch}: " if numbered else ""
            raise type(error)(prefix + message_of(error)) from None
        stages.append(stage.coarsened())

    if shape is None:
        raise InputError("epochs is empty: the horizon must be at least 1")
    return stages, range(n_states), range(n_actions)


def read_transitions(matrix: Matrix) -> tuple[Transitions, int]:
    """Read an (S, A, S) or (S*A, S) matrix. Also gives the number of actions."""
    is_float32 = getattr(matrix, "dtype", None) == np.float32
    tolerance = _FLOAT32_SUM_TOLERANCE if is_float32 else SUM_TOLERANCE
    if not is_sparse(matrix):
        matrix = float_array("transitions", matrix)

    n_states, n_actions = _dimensions(matrix.shape)
    n_rows = n_states * n_actions
    n_entries = int(matrix.nnz if is_sparse(matrix) else np.count_nonzero(matrix))
    if max(n_entries, n_rows) > MAX_OUTCOMES:
        raise InputError(f"transitions is too large: the limit is {MAX_OUTCOMES:,} rows or entries")
    require_memory(_PEAK_BYTES_AN_ENTRY * (n_entries + n_rows), "transitions")

    # The entries that are not 0, row after row, and how many each row has.
    if is_sparse(matrix):
        csr = matrix.reshape((n_rows, n_states)).tocsr().astype(np.float64, copy=True)
        csr.sum_duplicates()
        csr.eliminate_zeros()
        lengths = np.diff(csr.indptr)
        next_state = csr.indices
        probability = csr.data
    else:
        entries = np.nonzero(matrix)
        lengths = np.count_nonzero(matrix, axis=-1).ravel()
        next_state = entries[-1]
        probability = matrix[entries]

    available = np.flatnonzero(lengths)  # as state * n_actions + action
    transitions = Transitions(
        first_pair=offsets(np.bincount(available // n_actions, minlength=n_states)),
        action=(available % n_actions).astype(np.int32),
        first_outcome=offsets(lengths[available]),
        next_state=next_state.astype(np.int32, copy=False),
        probability=probability,
    )
    check_probabilities(transitions, Names(range(n_states), range(n_actions)), tolerance)
    return normalised(transitions), n_actions


def _dimensions(shape: tuple[int, ...]) -> tuple[int, int]:
    """The numbers of states and of actions, from the shape of a transition matrix."""
    if 0 not in shape:
        if len(shape) == 3 and shape[0] == shape[2]:
            return int(shape[0]), int(shape[1])
        if len(shape) == 2 and shape[0] % shape[1] == 0:
            return int(shape[1]), int(shape[0] // shape[1])
    raise InputError(
        argument("transitions") + f" must have shape (S, A, S) or (S*A, S), not {shape}"
    )


def attach(name: str, amounts: Matrix, transitions: Transitions, n_actions: int) -> Stage:
    """A stage that pays `amounts`, given by state, by state and action, or by next state too."""
    n_states = transitions.n_states
    if not is_sparse(amounts):
        amounts = float_array(name, amounts)
    state = transitions.pair_state
    action = transitions.action
    if amounts.shape == (n_states,):
        by_state = amounts.toarray() if is_sparse(amounts) else amounts
        paid = np.where(transitions.is_active, by_state, 0.0).astype(np.float64)
        return Stage(transitions, Rewards(paid, Level.STATE))
    if amounts.shape == (n_states, n_actions):
        return Stage(transitions, Rewards(_entries(amounts, state, action), Level.PAIR))
    if amounts.shape in ((n_states, n_actions, n_states), (n_states * n_actions, n_states)):
        row = np.repeat(state * n_actions + action, np.diff(transitions.first_outcome))
        flat = amounts.reshape((n_states * n_actions, n_states))
        return Stage(transitions, Rewards(_entries(flat, row, transitions.next_state)))
    raise InputError(
        f"{name} has shape {amounts.shape}, but {n_states} states and {n_actions} actions need "
        f"({n_states},), ({n_states}, {n_actions}) or ({n_states}, {n_actions}, {n_states})"
    )


def _entries(matrix: Matrix, row: Ints, column: Ints) -> Floats:
    """`matrix[row, column]` as a flat array, whether the matrix is dense or sparse."""
    if len(row) == 0:
        return np.zeros(0)
    picked = (matrix.tocsr() if is_sparse(matrix) else matrix)[row, column]
    return np.asarray(picked, dtype=np.float64).ravel()
