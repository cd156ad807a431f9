"""Sequential versions of Gymnasium's toy-text environments."""

from typing import Any

import numpy as np

from ..model.build import Rows, stage_from_rows
from ..model.core import Model, assemble
from ..model.labels import Names
from ..support.errors import InputError, quote

END = "end"


def from_gymnasium(
    env: Any,
    horizon: int | None,
    *,
    start: Any = None,
    terminal_rewards: Any = None,
    discount: float = 1.0,
) -> Model:
    """Convert an environment with a transition table `P`: FrozenLake, CliffWalking or Taxi.

    States and actions keep their numbers, and the start is the environment's own by default.
    Wrappers are ignored. A state that only terminating transitions enter is terminal. If others
    enter it too, as in Taxi, the terminating ones lead to one more state, `"end"`.
    """
    if isinstance(env, str):
        raise InputError(f"expected an environment, not its id: pass gym.make({quote(env)})")
    inner = getattr(env, "unwrapped", env)
    name = getattr(getattr(inner, "spec", None), "id", None) or quote(env)
    if not hasattr(inner, "P"):
        raise InputError(f"{name} has no transition table P, so it cannot be converted")
    if getattr(inner, "fickle_passenger", False):
        raise InputError(f"{name}: fickle_passenger is not part of its table P; turn it off")
    try:
        n_states, n_actions = int(inner.observation_space.n), int(inner.action_space.n)
        entries = [
            (state, action, next_state, ends, probability, reward)
            for state in range(n_states)
            for action in range(n_actions)
            for probability, next_state, reward, ends in inner.P[state][action]
            if probability != 0
        ]
        columns = np.array(entries, dtype=np.float64).T
        state, action, next_state, ends = columns[:4].astype(np.int32)
        if next_state.min() < 0 or next_state.max() >= n_states:
            raise ValueError("a next state is outside the observation space")
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{name}: P[state][action] must list (probability, next_state, reward, terminated) "
            f"for Discrete spaces ({error!r})"
        ) from None

    initial = getattr(inner, "initial_state_distrib", None)
    terminal = np.zeros(n_states, bool)
    terminal[next_state[ends == 1]] = True
    terminal[next_state[(ends == 0) & (state != next_state)]] = False
    if initial is not None:
        terminal &= np.asarray(initial) == 0
    kept = ~terminal[state]
    diverted = kept & (ends == 1) & ~terminal[next_state]
    next_state[diverted] = n_states
    states = (*range(n_states), END) if diverted.any() else range(n_states)
    if start is None and initial is not None:
        start = np.pad(initial, (0, len(states) - n_states))

    rows = Rows(state, action, next_state, *columns[4:]).take(kept)
    stage = stage_from_rows(rows, rows.action, Names(states, range(n_actions)))
    return assemble([stage], states, range(n_actions), horizon, start, terminal_rewards, discount)
