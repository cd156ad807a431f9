import gymnasium as gym
import numpy as np
import pytest
from gymnasium_versions import CLIFF
from reference import THREE_EXITS

import planners
from smdp_gym import Model, from_gymnasium, grid


def toy(env_id, horizon, **keywords):
    return lambda: from_gymnasium(gym.make(env_id, **keywords), horizon)


ANSWERS = {
    "grid": (grid, 663.9734180285565, 748.7955348034587, 772.7884986045385),
    "discounted": (
        lambda: grid(discount=0.9),
        428.94147819629535,
        480.1190742586277,
        494.6376867944678,
    ),
    "small": (
        lambda: grid(3, 4, horizon=5, success=0.7, reward_seed=1),
        412.99865773673673,
        444.0455759222519,
        454.80421103543046,
    ),
    "lake": (toy("FrozenLake-v1", 100), 0.7441902878292689, 0.9950615138300624, 0.9998232333045813),
    "large lake": (toy("FrozenLake8x8-v1", 200), 0.9132201502016288, 1.0, 1.0),
    "cliff": (toy(CLIFF, 50), -13, -13, -13),
    "slippery cliff": (
        toy(CLIFF, 50, is_slippery=True),
        -47.10223020021469,
        -26.667969084976036,
        -20.013117037749424,
    ),
    "three exits": (lambda: Model.from_outcomes(THREE_EXITS, 1), -17, -10.35, -7.64),
}
both_methods = pytest.mark.parametrize("method", ["threshold", "lp"])


@pytest.mark.parametrize("name", ANSWERS)
def test_the_three_values(name):
    build, standard, sequential, lookahead = ANSWERS[name]
    model = build()
    assert planners.solve_standard(model).value == pytest.approx(standard, rel=1e-9)
    assert planners.solve(model).value == pytest.approx(sequential, rel=1e-9)
    assert planners.solve(model, "lp").value == pytest.approx(sequential, rel=1e-9)
    assert planners.solve_lookahead(model).value == pytest.approx(lookahead, rel=1e-9)


@both_methods
def test_the_grid_by_state(method):
    env = gym.make("SMDPGrid-v0")
    values = planners.solve(env, method).values
    assert values.shape == (10, 100)
    assert values[0, [0, 55, 99]] == pytest.approx(
        [736.06597732, 722.16827995, 794.82646745], abs=1e-8
    )
    gain = values[0] - planners.solve_standard(env).values[0]
    assert (gain.min(), gain.max()) == pytest.approx((71.67, 102.68), abs=0.005)


def test_accepting_half_the_time():
    value = planners.evaluate(grid(), lambda batch: np.full(len(batch), 0.5)).value
    assert value == pytest.approx(516.6000298404272, rel=1e-9)


@both_methods
@pytest.mark.parametrize(
    ("rolls", "value"), list(enumerate([7 / 2, 17 / 4, 14 / 3, 89 / 18, 277 / 54], 1))
)
def test_keep_the_die_or_roll_again(rolls, value, method):
    rows = [("playing", roll, "done", 1 / 6, face) for roll in range(rolls) for face in range(1, 7)]
    assert planners.solve(Model.from_outcomes(rows, 1), method).value == pytest.approx(
        value, rel=1e-9
    )


@both_methods
def test_keeping_two_of_five_rolls(method):
    rows = [(left, "keep", left - 1, 1 / 6, face) for left in (1, 2) for face in range(1, 7)]
    model = Model.from_outcomes(rows + [(left, "pass", left, 1, 0) for left in (1, 2)], 5, start=2)
    assert planners.solve(model, method).value == pytest.approx(679 / 72, rel=1e-9)
    assert planners.solve_standard(model).value == pytest.approx(7)


@both_methods
def test_the_forest(method):
    wait = [[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]]
    transitions = [[row, [1, 0, 0]] for row in wait]
    model = Model.from_arrays(transitions, [[0, 0], [0, 1], [4, 2]], 3, discount=0.9)
    assert planners.solve_standard(model).values[0] == pytest.approx([2.6973, 5.9373, 9.9373])
    assert planners.solve(model, method).values[0] == pytest.approx([2.7783, 6.0373, 9.9373])


@both_methods
def test_the_case_in_which_equation_17_gives_11(method):
    transitions = [[[0.5, 0.5, 0], [0, 0, 1], [0, 1, 0]]] * 3
    model = Model.from_arrays(transitions, [0, 0, 0], 1, terminal_rewards=[10, 4, 0])
    assert planners.solve(model, method).value == pytest.approx(7)
