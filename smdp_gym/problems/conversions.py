"""Models from Gymnasium's toy-text tables, and from the arrays of pymdptoolbox and QuantEcon."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from ..model.builders.arrays import is_sparse
from ..model.builders.rows import Rows, stage_from_rows
from ..model.core import Model, assemble
from ..model.data import Start, TerminalRewards, read_start
from ..model.labels import Labels, Names, index_labels
from ..support.arrays import Bools, Floats
from ..support.errors import InputError, float_array, notify, quote
from ..support.messages import argument, option
from ..support.methods import module_of, replaced_methods

_Layer: TypeAlias = Any  # an environment or a wrapper, of Gymnasium or of Gym, or a bare table
_Table: TypeAlias = Any  # mappings or sequences, by state and then by action
_Matrix: TypeAlias = Any  # what NumPy reads as an array, a SciPy sparse matrix, or a list of them

END = "end"
_START_DISTRIBUTIONS = ("initial_state_distrib", "isd", "initial_state_distribution")
_START_STATES = ("start_state_index", "start_state", "initial_state")
_OFF_TABLE = -1  # The next state of a terminating outcome whose own is not in the table.
# Gymnasium's and Gym's modules whose wrappers only watch.
_WATCHING_MODULES = (".common", ".rendering", ".monitor")


def from_gymnasium(
    env: _Layer,
    horizon: int | None,
    *,
    start: Start = None,
    terminal_rewards: TerminalRewards = None,
    discount: float = 1.0,
) -> Model:
    """Convert an environment with a transition table `P`, such as FrozenLake, or `P` itself.

    States and actions keep their labels. A state that only terminating transitions enter is
    terminal, unless play can start there. Other terminating ones lead to one more state, `"end"`.

    Args:
        env: An environment, whose outermost `P` is read, or a table in which `P[state][action]`
            lists `(probability, next_state, reward, terminated)`.
        horizon: The number of decisions, or None for no end.
        start: By default the environment's own, and failing that uniform, with a `Notice`.
        terminal_rewards: What each state pays at the end; see `Model`.
        discount: The discount per epoch, from 0 to 1.

    Returns:
        The model. Wrappers are ignored, with a `Notice` for one that may change play.

    Raises:
        InputError: If there is no table, or it is not of that form.

    Example:
        >>> import gymnasium as gym, smdp_gym
        >>> smdp_gym.from_gymnasium(gym.make("FrozenLake-v1"), 100)
        <Model: 16 states, 4 actions, horizon 100, discount 1>
    """
    if isinstance(env, str):
        raise InputError(f"expected an environment, not its id: pass gym.make({quote(env)})")
    layers = [env]  # from the outermost wrapper inwards
    while "env" in getattr(layers[-1], "__dict__", ()):
        layers.append(layers[-1].env)
    name, table = _find_table(layers)
    try:
        rows, ends, names = _read(table)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{name}: P[state][action] must list (probability, next_state, reward, terminated) "
            f"({error!r})"
        ) from None

    own_start = _own_start(layers, names.states)
    if start is None and own_start is None:
        notify(
            f"{name} names no start, so it is uniform over the live states; "
            + option("start")
            + " sets one"
        )
    terminal = _terminal(rows, ends, _may_start(own_start, start, names.states))

    # Terminal states lose their actions. An outcome that ends anywhere else leads to "end".
    states = names.states
    n_states = len(states)
    kept = ~terminal[rows.state]
    diverted = kept & ends & ~terminal[rows.next_state]
    rows.next_state[diverted] = n_states
    if diverted.any():
        states = (*states, _end_label(states))

    if start is None:
        start = own_start
    is_by_state = isinstance(start, np.ndarray | list) and len(np.atleast_1d(start)) == n_states
    if is_by_state and n_states > 1:
        start = np.pad(np.asarray(start), (0, len(states) - n_states))

    rows = rows.take(kept)
    stage = stage_from_rows(rows, rows.action, Names(states, names.actions))
    return assemble([stage], states, names.actions, horizon, start, terminal_rewards, discount)


def _end_label(states: Labels) -> str:
    """`END`, with a prime for each state whose label it might be taken for."""
    n_alike = sum(str(state).startswith(END) for state in states)
    return END + "'" * n_alike


def _find_table(layers: list[_Layer]) -> tuple[str, _Table]:
    """A name for messages, and the outermost table."""
    if isinstance(layers[0], Mapping | Sequence):
        return "the table", layers[0]
    inner = layers[-1]
    spec = getattr(inner, "spec", None)
    name = getattr(spec, "id", None)
    if not name:
        name = type(inner).__name__

    depth = next((depth for depth, each in enumerate(layers) if hasattr(each, "P")), None)
    if depth is None:
        raise InputError(f"{name} has no transition table P, so it cannot be converted")
    if getattr(inner, "fickle_passenger", False):
        raise InputError(f"{name}: fickle_passenger is not part of its table P; turn it off")

    for wrapper in layers[:depth]:
        step = getattr(type(wrapper), "step", gym.Wrapper.step)
        only_watches = module_of(step).endswith(_WATCHING_MODULES)
        if not only_watches and step not in (gym.Wrapper.step, gym.ObservationWrapper.step):
            notify(f"{name}: what {type(wrapper).__name__} changes is not in P, and is left out")
    if any(replaced_methods(layer, ["step"]) for layer in layers):
        notify(f"{name}: what its replaced step changes is not in P, and is left out")
    return name, layers[depth].P


def _items(table: _Table) -> Iterable[tuple[Hashable, _Table]]:
    """One level of a table, as labels with their entries. A sequence's labels are its indices."""
    return table.items() if isinstance(table, Mapping) else enumerate(table)


def _read(table: _Table) -> tuple[Rows, Bools, Names]:
    """The table's outcomes, (n_rows,) whether each ends the episode, and the labels."""
    states = index_labels([state for state, _ in _items(table)])[0]
    listed_actions = [action for _, by_action in _items(table) for action, _ in _items(by_action)]
    actions = index_labels(list(dict.fromkeys(listed_actions)))[0]
    state_index = {state: index for index, state in enumerate(states)}
    action_index = {action: index for index, action in enumerate(actions)}

    entries = []
    for state, by_action in _items(table):
        for action, outcomes in _items(by_action):
            for probability, target, reward, ends in outcomes:
                if isinstance(ends, str):
                    raise TypeError(f"terminated must be True or False, not {quote(ends)}")
                if probability != 0 and not ends and target not in state_index:
                    raise ValueError(f"state {quote(state)} leads to {quote(target)}, not in P")
                next_state = state_index.get(target, _OFF_TABLE)
                move = state_index[state], action_index[action], next_state
                if probability != 0:
                    entries.append((*move, bool(ends), probability, reward))

    columns = np.array(entries, dtype=np.float64).T
    state, action, next_state, ends = columns[:4].astype(np.int32)
    probability, reward = columns[4:]
    return Rows(state, action, next_state, probability, reward), ends == 1, Names(states, actions)


def _own_start(layers: list[_Layer], states: Labels) -> Start:
    """The start that the outermost layer states, if any does."""
    for layer in layers:
        for name in _START_DISTRIBUTIONS:
            found = getattr(layer, name, None)
            if found is not None and not callable(found):
                return found if isinstance(found, Mapping) else np.ravel(found)
        for name in _START_STATES:
            found = getattr(layer, name, None)
            if isinstance(found, int | np.integer | tuple | str) and found in states:
                return {found: 1.0}
    return None


def _may_start(own: Start, given: Start, states: Labels) -> Bools:
    """The states in which play may start: all of them if no start is known."""
    anywhere = np.ones(len(states), bool)
    starts: list[Floats] = []
    for each in (own, given):
        if isinstance(each, np.ndarray | list) and np.shape(each) == (len(states) + 1,):
            each = each[:-1]  # It counts the state "end".
        if each is not None:
            starts.append(read_start(each, states, anywhere))
    return np.sum(starts, axis=0) > 0 if starts else anywhere


def _terminal(rows: Rows, ends: Bools, may_start: Bools) -> Bools:
    """(n_states + 1,) whether no episode goes on from each state; False at the end, for _OFF_TABLE.

    Those are the states that only terminating outcomes enter, unless play can start and act there.
    """
    terminal = np.zeros(len(may_start) + 1, bool)
    terminal[rows.next_state[ends]] = True
    enters_alive = ~ends & (rows.state != rows.next_state)
    terminal[rows.next_state[enters_alive]] = False

    # Toy-text tables let a terminal state lead to itself, for nothing.
    is_idle = (rows.state == rows.next_state) & (rows.reward == 0)
    can_act = np.zeros_like(terminal)
    can_act[rows.state[~is_idle]] = True
    terminal[can_act & np.append(may_start, False)] = False
    terminal[_OFF_TABLE] = False
    return terminal


def from_mdptoolbox(
    transitions: _Matrix,
    rewards: _Matrix,
    horizon: int | None,
    *,
    start: Start = None,
    terminal_rewards: TerminalRewards = None,
    discount: float = 1.0,
) -> Model:
    """Convert pymdptoolbox's `P` and `R`, in which the action comes first.

    Args:
        transitions: (A, S, S), or a sequence of A dense or sparse (S, S) matrices.
        rewards: (S,), (S, A), or shaped like `transitions`. -inf makes an action unavailable.
        horizon: The number of decisions, or None for no end.
        start: Where episodes begin; see `Model`.
        terminal_rewards: What each state pays at the end; see `Model`.
        discount: The discount per epoch, from 0 to 1.

    Returns:
        The model.

    Raises:
        InputError: If the shapes do not fit, or a row is not a distribution.

    Example:
        >>> import numpy as np
        >>> from smdp_gym import from_mdptoolbox
        >>> from_mdptoolbox(np.full((3, 2, 2), 0.5), [0, 1], horizon=4)
        <Model: 2 states, 3 actions, horizon 4, discount 1>
    """
    if not _is_stack(transitions):
        raise InputError(
            argument("transitions") + " must have shape (A, S, S), or be A matrices of shape (S, S)"
        )
    if _is_stack(rewards):
        rewards = _state_first("rewards", rewards)
    matrix = _without_infeasible(_state_first("transitions", transitions), rewards)
    return Model.from_arrays(
        matrix, rewards, horizon, start=start, terminal_rewards=terminal_rewards, discount=discount
    )


def _without_infeasible(matrix: _Matrix, rewards: _Matrix) -> _Matrix:
    """`matrix` with a row of zeros for each action that can pay -inf."""
    from scipy import sparse

    if not is_sparse(rewards):
        rewards = float_array("rewards", rewards)
    n_rows, n_states = matrix.shape
    n_actions = n_rows // n_states
    if rewards.shape == (n_states, n_actions):
        dense = rewards.toarray() if is_sparse(rewards) else rewards
        infeasible = (dense == -np.inf).ravel()
    elif rewards.shape == matrix.shape:
        possible_and_infinite = (matrix != 0).multiply(sparse.csr_array(rewards == -np.inf))
        infeasible = possible_and_infinite.sum(axis=1) > 0
    else:
        return matrix

    stuck = infeasible.reshape(n_states, -1).all(axis=1)
    if stuck.any():
        raise InputError(f"state {np.argmax(stuck)}: every action pays -inf")
    matrix.data[np.repeat(infeasible, np.diff(matrix.indptr))] = 0
    return matrix


def _is_stack(matrices: _Matrix) -> bool:
    """Whether this is a matrix for each action."""
    try:
        return not is_sparse(matrices) and (is_sparse(matrices[0]) or np.ndim(matrices[0]) == 2)
    except (TypeError, LookupError, ValueError):
        return False


def _state_first(name: str, matrices: _Matrix) -> _Matrix:
    """A stack of (S, S) matrices as one sparse (S*A, S) matrix."""
    from scipy import sparse

    stack = []
    for matrix in matrices:
        # float32 is kept, as its probabilities are allowed a wider rounding.
        is_ready = is_sparse(matrix) or getattr(matrix, "dtype", None) == np.float32
        stack.append(matrix if is_ready else float_array(name, matrix))

    n_states = stack[0].shape[0]
    for action, matrix in enumerate(stack):
        if matrix.shape != (n_states, n_states):
            raise InputError(
                f"{name} of action {action} has shape {matrix.shape}, not ({n_states}, {n_states})"
            )

    action_first = sparse.vstack([sparse.csr_array(each) for each in stack], format="csr")
    order = np.arange(len(stack) * n_states).reshape(len(stack), n_states).T.ravel()
    return action_first[order]


def from_quantecon(
    ddp: Any,
    horizon: int | None,
    *,
    start: Start = None,
    terminal_rewards: TerminalRewards = None,
    discount: float | None = None,
) -> Model:
    """Convert a QuantEcon `DiscreteDP`, in product or state-action form.

    An action with a reward of -inf is unavailable.

    Args:
        ddp: The problem.
        horizon: The number of decisions, or None for no end.
        start: Where episodes begin; see `Model`.
        terminal_rewards: What each state pays at the end; see `Model`.
        discount: By default `ddp.beta`.

    Returns:
        The model.

    Raises:
        InputError: If `ddp` is something else, or a row of `Q` is not a distribution.

    Example:
        >>> from types import SimpleNamespace  # Stands in for DiscreteDP(R, Q, 0.9).
        >>> import numpy as np
        >>> from smdp_gym import from_quantecon
        >>> R, Q = np.array([[5, 10], [-1, -np.inf]]), np.full((2, 2, 2), 0.5)
        >>> ddp = SimpleNamespace(R=R, Q=Q, beta=0.9, s_indices=None, a_indices=None)
        >>> from_quantecon(ddp, horizon=None)
        <Model: 2 states, 2 actions, horizon None, discount 0.9>
    """
    from scipy import sparse

    if not all(hasattr(ddp, name) for name in ("R", "Q", "beta", "s_indices", "a_indices")):
        raise InputError(f"expected a QuantEcon DiscreteDP, not {quote(ddp)}")

    n_states = ddp.Q.shape[-1]
    reward = float_array("R", ddp.R).ravel()
    feasible = np.flatnonzero(reward != -np.inf)
    if ddp.s_indices is None:  # the product form
        state, action = np.divmod(feasible, ddp.R.shape[1])
    else:
        state = ddp.s_indices[feasible]
        action = ddp.a_indices[feasible]

    by_pair = sparse.csr_array(ddp.Q.reshape((len(reward), n_states)))[feasible]
    empty = abs(by_pair).sum(axis=1) == 0
    if empty.any():
        pair = np.argmax(empty)
        raise InputError(
            f"state {state[pair]}, action {action[pair]}: the probabilities sum to 0, not 1"
        )

    # `from_arrays` takes a row for every state and action, which is empty if that is unavailable.
    n_actions = int(action.max()) + 1
    entries = by_pair.tocoo()
    row = (state.astype(np.int64) * n_actions + action)[entries.row]
    matrix = sparse.csr_array((entries.data, (row, entries.col)), (n_states * n_actions, n_states))
    rewards = sparse.csr_array((reward[feasible], (state, action)), (n_states, n_actions))
    if discount is None:
        discount = ddp.beta
    return Model.from_arrays(
        matrix, rewards, horizon, start=start, terminal_rewards=terminal_rewards, discount=discount
    )
