"""Check a table of values in plain Python, which shares nothing with the planners' kernels."""

import math
from collections.abc import Callable
from itertools import permutations

import numpy as np

from planners import Evaluation
from smdp_gym import Model
from smdp_gym.model.data import decision_epochs, stage_at
from smdp_gym.model.stage import Stage
from smdp_gym.support import Floats

# For each action in viewing order, its outcomes as (probability, Q, next state).
Actions = list[list[tuple[float, float, int]]]
# The value of a state, from its index and its actions.
Rule = Callable[[int, Actions], float]

_STATES_CHECKED = 2000  # in all epochs together


def sequential(state: int, actions: Actions) -> float:
    """Accept an outcome if it is worth more than the rest of the actions."""
    rest = -math.inf
    for outcomes in reversed(actions):
        rest = sum(p * max(q, rest) for p, q, _ in outcomes)
    return rest


def best_of_all_orders(state: int, actions: Actions) -> float:
    return max(sequential(state, list(order)) for order in permutations(actions))


def lookahead(state: int, actions: Actions) -> float:
    """The mean of the best of all actions' draws, from its distribution function."""
    levels = sorted({q for outcomes in actions for _, q, _ in outcomes})
    at_most = [
        math.prod(sum(p for p, q, _ in outcomes if q <= level) for outcomes in actions)
        for level in levels
    ]
    return float(np.diff([0, *at_most]) @ levels)


def always_moving(state: int, actions: Actions) -> float:
    """Accept any offer that leaves the state."""
    rest = sum(p * q for p, q, _ in actions[-1])
    for outcomes in reversed(actions[:-1]):
        rest = sum(p * (q if target != state else rest) for p, q, target in outcomes)
    return rest


def obeys(result: Evaluation, model: Model, rule: Rule = sequential) -> bool:
    """Whether a sample of each epoch's values follows by `rule` from those of the next."""
    values = result.values
    epochs = decision_epochs(model)
    generator = np.random.default_rng(0)
    count = min(_STATES_CHECKED // len(epochs), model.n_states)
    for epoch in epochs:
        stage = stage_at(model, epoch).expanded()
        later = values[epoch + 1 if model.horizon else 0]
        for state in generator.choice(model.n_states, count, replace=False).tolist():
            actions = _actions_of(stage, state, model.discount * later)
            if not math.isclose(values[epoch, state], rule(state, actions), rel_tol=1e-13):
                return False
    return not model.horizon or np.array_equal(values[-1], model.terminal_rewards)


def _actions_of(stage: Stage, state: int, later: Floats) -> Actions:
    """The state's actions, given the next epoch's discounted values."""
    transitions = stage.transitions
    actions = []
    for pair in transitions.pairs_of(state):
        own = transitions.outcomes_of(pair)
        probabilities = transitions.probability[own].tolist()
        targets = transitions.next_state[own]
        worth = stage.outcome_rewards(own) + later[targets]
        actions.append(list(zip(probabilities, worth.tolist(), targets.tolist(), strict=True)))
    return actions
