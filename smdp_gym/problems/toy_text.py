"""Sequential versions of environments with a transition table, as Gymnasium's toy-text has."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from ..model.build import Rows, stage_from_rows
from ..model.core import Model, assemble
from ..model.labels import Labels, Names, arrange
from ..model.settings import read_start
from ..support.arrays import Bools, Floats
from ..support.errors import InputError, notify, quote

END = "end"
_START_DISTRIBUTIONS = ("initial_state_distrib", "isd", "initial_state_distribution")
_START_STATES = ("start_state_index", "start_state", "initial_state")


def from_gymnasium(
    env: Any,
    horizon: int | None,
    *,
    start: Any = None,
    terminal_rewards: Any = None,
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
    layers = [env]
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

    n_states, own_start = len(names.states), _own_start(layers, names.states)
    if start is None and own_start is None:
        notify(f"{name} names no start, so it is uniform over the live states; start= sets one")
    terminal = _terminal(rows, ends, _may_start(own_start, start, names.states))
    kept = ~terminal[rows.state]
    diverted = kept & ends & ~terminal[rows.next_state]
    rows.next_state[diverted] = n_states
    states = names.states
    if diverted.any():
        states = (*states, END + "'" * sum(str(each).startswith(END) for each in states))
    start = own_start if start is None else start
    if isinstance(start, np.ndarray | list) and len(np.atleast_1d(start)) == n_states > 1:
        start = np.pad(start, (0, len(states) - n_states))
    rows = rows.take(kept)
    stage = stage_from_rows(rows, rows.action, Names(states, names.actions))
    return assemble([stage], states, names.actions, horizon, start, terminal_rewards, discount)


def _find_table(layers: list[Any]) -> tuple[str, Any]:
    """A name for messages, and the outermost table."""
    if isinstance(layers[0], Mapping | Sequence):
        return "the table", layers[0]
    inner = layers[-1]
    name = getattr(getattr(inner, "spec", None), "id", None) or type(inner).__name__
    depth = next((depth for depth, each in enumerate(layers) if hasattr(each, "P")), None)
    if depth is None:
        raise InputError(f"{name} has no transition table P, so it cannot be converted")
    if getattr(inner, "fickle_passenger", False):
        raise InputError(f"{name}: fickle_passenger is not part of its table P; turn it off")
    for wrapper in layers[:depth]:
        step = getattr(type(wrapper), "step", gym.Wrapper.step)
        only_watches = step.__module__.endswith((".common", ".rendering", ".monitor"))
        if not only_watches and step not in (gym.Wrapper.step, gym.ObservationWrapper.step):
            notify(f"{name}: what {type(wrapper).__name__} changes is not in P, and is left out")
    return name, layers[depth].P


def _items(table: Any) -> Any:
    return table.items() if isinstance(table, Mapping) else enumerate(table)


def _read(table: Any) -> tuple[Rows, Bools, Names]:
    """The outcomes and whether each ends the episode. One that ends off the table leads to -1."""
    states = arrange([state for state, _ in _items(table)])[0]
    actions = arrange(list({action: 0 for _, own in _items(table) for action, _ in _items(own)}))[0]
    state_index, action_index = ({each: i for i, each in enumerate(x)} for x in (states, actions))
    entries = []
    for state, own in _items(table):
        for action, outcomes in _items(own):
            for probability, target, reward, ends in outcomes:
                if isinstance(ends, str):
                    raise TypeError(f"terminated must be True or False, not {quote(ends)}")
                if probability != 0 and not ends and target not in state_index:
                    raise ValueError(f"state {quote(state)} leads to {quote(target)}, not in P")
                place = state_index[state], action_index[action], state_index.get(target, -1)
                entries += [(*place, bool(ends), probability, reward)] * bool(probability != 0)
    columns = np.array(entries, dtype=np.float64).T
    state, action, next_state, ends = columns[:4].astype(np.int32)
    return Rows(state, action, next_state, *columns[4:]), ends == 1, Names(states, actions)


def _own_start(layers: list[Any], states: Labels) -> Any:
    for layer in layers:
        for name in _START_DISTRIBUTIONS:
            if (found := getattr(layer, name, None)) is not None and not callable(found):
                return found if isinstance(found, Mapping) else np.ravel(found)
        for name in _START_STATES:
            found = getattr(layer, name, None)
            if isinstance(found, int | np.integer | tuple | str) and found in states:
                return {found: 1.0}
    return None


def _may_start(own: Any, given: Any, states: Labels) -> Bools:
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
    """By state, with a last entry of False for -1: whether no episode is ever alive there."""
    terminal, acts = np.zeros((2, len(may_start) + 1), bool)
    terminal[rows.next_state[ends]] = True
    terminal[rows.next_state[~ends & (rows.state != rows.next_state)]] = False
    # Toy-text tables let a terminal state lead to itself, for nothing.
    rests = (rows.state == rows.next_state) & (rows.reward == 0)
    acts[rows.state[~rests]] = True
    terminal &= ~(acts & np.append(may_start, False))
    terminal[-1] = False
    return terminal
