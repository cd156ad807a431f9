import gymnasium as gym
import numpy as np
import pytest
from gymnasium_versions import CLIFF
from reference import THREE_EXITS, random_model

import planners
from planners.evaluation.advantages import Advantages
from smdp_gym import InputError, Model, from_gymnasium


def test_three_exits_by_hand():
    # Rejecting exit 2 is worth -17, and rejecting exit 1 is worth 0.7 * -8 + 0.3 * -17.
    gaps = Advantages(Model.from_outcomes(THREE_EXITS, 1))
    assert gaps.at(0) == pytest.approx([-19.3, 0.7, -23, 9, 0, 0])
    street, home = gaps.model.state_index("street"), gaps.model.state_index("home")
    seen = np.array([[street, 0, home, 0, 0], [street, 1, home, 0, 1], [home, 0, 2, 1, 0]])
    assert gaps.gaps(seen, [1, 1, 1]) == pytest.approx([19.3, 0, 0])
    assert gaps.gaps(seen, [0, 0, 0]) == pytest.approx([0, 9, 0])
    with pytest.raises(InputError, match="shows no outcome"):
        gaps.gaps(np.array([[street, 0, street, 0, 0]]), [1])


def lost_by(plan):
    """The most that `plan` loses in any of some episodes."""
    envs = planners.RecordRegret(gym.make_vec("SMDP-v0", 20, model=plan.model))
    seen, most = envs.reset(seed=0)[0], 0.0
    for _ in range(40):
        seen, *_, info = envs.step(plan.policy(seen))
        most = max(most, np.max(info.get("regret", 0.0)))
    return most


@pytest.mark.parametrize("horizon", [4, None])
@pytest.mark.parametrize("seed", range(6))
def test_optimal_plans_lose_exactly_nothing(horizon, seed):
    model = random_model(seed, horizon=horizon)
    assert lost_by(planners.solve(model)) == 0
    assert lost_by(planners.solve(model, "lp")) == 0


@pytest.mark.parametrize("horizon", [6, None])
def test_ties_that_rounding_breaks(horizon):
    for name in ("FrozenLake-v1", CLIFF):
        model = from_gymnasium(gym.make(name, is_slippery=True), horizon, discount=0.9)
        assert lost_by(planners.solve(model, "lp")) == 0
    fair = [("table", "bet", "table", 1 / 3, amount) for amount in (0.1, 0.2, -0.3)]
    rows = [("door", "leave", "out", 1, 0), ("door", "enter", "table", 1, 0), *fair]
    assert not Advantages(Model.from_outcomes(rows, horizon, discount=0.9)).at(0).any()


@pytest.mark.parametrize("horizon", [3, None])
def test_a_huge_penalty_hides_no_small_gap(horizon):
    rows = [(0, 0, 1, 1, 1.0), (0, 1, 1, 1, 1.000001), (0, 2, 1, 1, -1e18)]
    gaps = Advantages(Model.from_outcomes(rows, horizon, discount=0.9))
    assert gaps.at(0)[0] == pytest.approx(-1e-6)
