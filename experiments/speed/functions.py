"""What it costs to describe a problem as a function."""

from smdp_gym import Model

from .timing import Comparison

_ACTIONS, _OUTCOMES = 4, 5


class _Ring:
    """States in a ring, with 20 outcomes each, whose function does next to no work of its own."""

    def __init__(self, n_states: int) -> None:
        self.n_states = max(n_states, _OUTCOMES)

    def actions(self, state: int) -> dict[int, list[tuple[int, float, float]]]:
        n, p = self.n_states, 1 / _OUTCOMES
        return {
            action: [((state + action + step) % n, p, step - action) for step in range(_OUTCOMES)]
            for action in range(_ACTIONS)
        }

    def build(self) -> Model:
        return Model.from_function(self.actions, 10, start=0)

    def call(self) -> None:
        for state in range(self.n_states):
            self.actions(state)

    def is_described_by(self, model: Model) -> bool:
        return sorted(model.outcomes()) == sorted(
            (state, action, *outcome)
            for state in range(self.n_states)
            for action, outcomes in self.actions(state).items()
            for outcome in outcomes
        )


def exploring(n_states: int) -> Comparison:
    ring = _Ring(n_states)
    return Comparison(ring.build, ring.call, lambda model, _: ring.is_described_by(model))


def exploring_more(n_states: int) -> Comparison:
    rings = _Ring(n_states), _Ring(n_states // 10)
    return Comparison(
        rings[0].build, rings[1].build, lambda *built: all(map(_Ring.is_described_by, rings, built))
    )
