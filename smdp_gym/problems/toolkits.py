"""Models from the arrays of pymdptoolbox and QuantEcon. Neither library is needed here."""

from typing import Any

import numpy as np

from ..model.core import Model
from ..model.matrices import is_sparse
from ..support.errors import InputError, float_array, quote


def from_mdptoolbox(
    transitions: Any,
    rewards: Any,
    horizon: int | None,
    *,
    start: Any = None,
    terminal_rewards: Any = None,
    discount: float = 1.0,
) -> Model:
    """Convert pymdptoolbox's `P` and `R`, in which the action comes first.

    Args:
        transitions: (A, S, S), or a sequence of A dense or sparse (S, S) matrices.
        rewards: (S,), (S, A), or shaped like `transitions`. -inf makes an action unavailable.
        horizon: The number of decisions, or None for no end.
    """
    if not _is_stack(transitions):
        raise InputError("transitions must have shape (A, S, S), or be A matrices of shape (S, S)")
    rewards = _state_first("rewards", rewards) if _is_stack(rewards) else rewards
    return Model.from_arrays(
        _without_infeasible(_state_first("transitions", transitions), rewards),
        rewards,
        horizon,
        start=start,
        terminal_rewards=terminal_rewards,
        discount=discount,
    )


def _without_infeasible(matrix: Any, rewards: Any) -> Any:
    """`matrix` with a row of zeros for each action that can pay -inf."""
    from scipy import sparse

    rewards = rewards if is_sparse(rewards) else float_array("rewards", rewards)
    n_rows, n_states = matrix.shape
    if rewards.shape == (n_states, n_rows // n_states):
        infeasible = ((rewards.toarray() if is_sparse(rewards) else rewards) == -np.inf).ravel()
    elif rewards.shape == matrix.shape:
        infeasible = (matrix != 0).multiply(sparse.csr_array(rewards == -np.inf)).sum(axis=1) > 0
    else:
        return matrix
    if (stuck := infeasible.reshape(n_states, -1).all(axis=1)).any():
        raise InputError(f"state {np.argmax(stuck)}: every action pays -inf")
    matrix.data[np.repeat(infeasible, np.diff(matrix.indptr))] = 0
    return matrix


def _is_stack(matrices: Any) -> bool:
    try:
        return not is_sparse(matrices) and (is_sparse(matrices[0]) or np.ndim(matrices[0]) == 2)
    except (TypeError, LookupError, ValueError):
        return False


def _state_first(name: str, matrices: Any) -> Any:
    """A stack of (S, S) matrices as one sparse (S*A, S) matrix."""
    from scipy import sparse

    # float32 is kept, as its probabilities are allowed a wider rounding.
    stack = [
        each
        if is_sparse(each) or getattr(each, "dtype", None) == np.float32
        else float_array(name, each)
        for each in matrices
    ]
    n_states = stack[0].shape[0]
    for action, matrix in enumerate(stack):
        if matrix.shape != (n_states, n_states):
            raise InputError(
                f"{name} of action {action} has shape {matrix.shape}, not ({n_states}, {n_states})"
            )
    rows = np.arange(len(stack) * n_states).reshape(len(stack), n_states).T.ravel()
    return sparse.vstack([sparse.csr_array(each) for each in stack], format="csr")[rows]


def from_quantecon(
    ddp: Any,
    horizon: int | None,
    *,
    start: Any = None,
    terminal_rewards: Any = None,
    discount: float | None = None,
) -> Model:
    """Convert a QuantEcon `DiscreteDP`, in product or state-action form.

    An action with a reward of -inf is unavailable. The discount is `ddp.beta` by default.
    """
    from scipy import sparse

    if not all(hasattr(ddp, name) for name in ("R", "Q", "beta", "s_indices", "a_indices")):
        raise InputError(f"expected a QuantEcon DiscreteDP, not {quote(ddp)}")
    n_states = ddp.Q.shape[-1]
    reward = float_array("R", ddp.R).ravel()
    feasible = np.flatnonzero(reward != -np.inf)
    if ddp.s_indices is None:
        state, action = np.divmod(feasible, ddp.R.shape[1])
    else:
        state, action = ddp.s_indices[feasible], ddp.a_indices[feasible]
    matrix = sparse.csr_array(ddp.Q.reshape((len(reward), n_states)))[feasible]
    if (empty := abs(matrix).sum(axis=1) == 0).any():
        pair = np.argmax(empty)
        raise InputError(
            f"state {state[pair]}, action {action[pair]}: the probabilities sum to 0, not 1"
        )
    n_actions, entries = int(action.max()) + 1, matrix.tocoo()
    row = (state.astype(np.int64) * n_actions + action)[entries.row]
    return Model.from_arrays(
        sparse.csr_array(
            (entries.data, (row, entries.col)), shape=(n_states * n_actions, n_states)
        ),
        sparse.csr_array((reward[feasible], (state, action)), shape=(n_states, n_actions)),
        horizon,
        start=start,
        terminal_rewards=terminal_rewards,
        discount=ddp.beta if discount is None else discount,
    )
