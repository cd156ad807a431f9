import numpy as np
import pytest
from hypothesis import given
from reference import THREE_EXITS, random_model, seeds

import planners
from smdp_gym import Model, grid


def coin(observations):
    return np.full(len(observations), 0.5)


@pytest.mark.slow
@given(seeds)
def test_the_parts_sum_to_the_total(seed):
    model = random_model(seed)

    def policy(observations):
        return (observations @ np.arange(3, 3 + observations.shape[1]) + seed) % 5 / 4

    regret = planners.regret(model, policy, mistakes=10**6)
    total = planners.solve(model).value - planners.evaluate(model, policy).value
    assert regret.total == total
    assert regret.wrong_accepts.sum() + regret.wrong_rejects.sum() == pytest.approx(total, abs=1e-9)
    assert sum(mistake.regret for mistake in regret.mistakes) == pytest.approx(total, abs=1e-9)


def test_the_parts_sum_on_the_grid():
    regret = planners.regret(grid(), coin)
    assert regret.wrong_accepts.shape == (9, 100, 4)
    parts = regret.wrong_accepts.sum() + regret.wrong_rejects.sum()
    assert parts == pytest.approx(748.7955348034587 - 516.6000298404272, abs=1e-9)


def test_mistakes_at_the_three_exits_by_hand():
    model = Model.from_outcomes(THREE_EXITS, 1)
    eager = planners.regret(model, lambda batch: np.ones(len(batch)))
    (mistake,) = eager.mistakes
    assert mistake == (0, "street", "Exit 1", "home", -30, True, pytest.approx(0.5 * (30 - 10.7)))
    assert not eager.wrong_rejects.any()

    fussy = planners.regret(model, lambda batch: np.zeros(len(batch)))
    assert fussy.wrong_rejects[0, 0] == pytest.approx([0.5 * (10.7 - 10), 0.7 * (17 - 8)])
    assert [mistake.action for mistake in fussy.mistakes] == ["Exit 2", "Exit 1"]


def test_the_optimum_makes_no_mistake():
    regret = planners.regret(grid(3, 3), planners.solve(grid(3, 3)).policy)
    assert regret.mistakes == ()
    assert regret.total == pytest.approx(0, abs=1e-10)
