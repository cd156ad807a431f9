"""One huge amount, at either end, must not wipe out the sums of the others."""

from fractions import Fraction

import numpy as np
import pytest

import planners
from smdp_gym import Distribution, Model, offers

pytestmark = pytest.mark.filterwarnings("ignore::smdp_gym.Notice")
ROWS = np.random.default_rng(0).random(59)


def exact(rewards, sizes, capacity, horizon, must_fill=False):
    """The optimal value, in fractions."""
    values = [Fraction(0)] * (capacity + 1)
    for remaining in range(1, horizon + 1):

        def best(left, reward, size, later=values, remaining=remaining):
            if size > left:
                return later[left]
            taken = Fraction(reward) + later[left - size]
            return taken if must_fill and remaining <= left else max(taken, later[left])

        rows = list(zip(rewards.tolist(), sizes.tolist(), strict=True))
        values = [sum(best(left, *row) for row in rows) / len(rows) for left in range(capacity + 1)]
    return float(values[-1])


@pytest.mark.parametrize(
    ("huge", "size", "must_fill", "horizon"),
    [(-1e18, 1, False, 4), (-1e18, 2, False, 4), (1e18, 1, False, 4), (1e18, 3, False, 4),
     (-1e18, 1, True, 15), (1e18, 1, True, 4)],
)  # fmt: skip
def test_fitted_values_are_exact(huge, size, must_fill, horizon):
    rewards = np.r_[huge, ROWS]
    sizes = np.r_[size, np.ones(59, int) if must_fill else 1 + np.arange(59) % 2]
    right = pytest.approx(exact(rewards, sizes, 2, horizon, must_fill), rel=1e-12)
    model = offers(rewards, 2, horizon, sizes=sizes, must_fill=must_fill)
    plan = planners.solve(model)
    assert plan.value == right
    assert planners.evaluate(model, plan.policy).value == right
    twice = {"sizes": np.tile(sizes, 2), "must_fill": must_fill}
    result = planners.backtest(np.tile(rewards, 2), 2, horizon, **twice)
    assert result.blocks["promised"][0].as_py() == right


@pytest.mark.parametrize("levels", [1, 3])
def test_a_row_that_is_never_taken_changes_nothing_by_its_size(levels):
    rows = np.random.default_rng(0).random(400)
    huge, small = (
        planners.backtest(np.r_[first, rows], horizon=5, levels=levels) for first in (-1e18, -1)
    )
    assert huge.promised == pytest.approx(0.78, abs=0.05)
    for name in ("promised", "earned", "fixed_cutoff"):
        assert getattr(huge, name) == pytest.approx(getattr(small, name))


def test_merged_distributions_keep_their_small_values():
    rows = [("s", "a", "e", 0.5, Distribution([-1e18, 1])), ("s", "a", "e", 0.5, Distribution([3]))]
    model = Model.from_outcomes([*rows, ("s", "b", "e", 1, 0)], 1)
    assert planners.solve(model).value == 1.75
