"""What it costs to describe a problem as a function."""

from smdp_gym import Model

from .timing import Comparison

_ACTIONS = 4
_OUTCOMES = 5


def exploring(n_states: int) -> Comparison:
    """States in a ring, with 20 outcomes each, whose function does next to no work of its own."""
    n = max(n_states, _OUTCOMES)
    p = 1 / _OUTCOMES

    def actions(state: int) -> dict[int, list[tuple[int, float, float]]]:
        return {
            action: [((state + action + step) % n, p, step - action) for step in range(_OUTCOMES)]
            for action in range(_ACTIONS)
        }

    def call() -> None:
        for state in range(n):
            actions(state)

    def check(model: Model, _: None) -> bool:
        return sorted(model.outcomes()) == sorted(
            (state, action, *outcome)
            for state in range(n)
            for action, outcomes in actions(state).items()
            for outcome in outcomes
        )

    return Comparison(lambda: Model.from_function(actions, 10, start=0), call, check)
