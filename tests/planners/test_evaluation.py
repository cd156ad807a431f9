from types import SimpleNamespace

import numpy as np
import pytest
from reference import THREE_EXITS, agrees

import planners
from smdp_gym import InputError, Model, Notice, grid

GRID = grid()
PLAN = planners.solve(GRID)


def whimsical(observations):
    return (observations @ np.arange(1, observations.shape[1] + 1) % 5) / 4


def test_a_random_policy_by_plain_arithmetic():
    value = planners.evaluate(Model.from_outcomes(THREE_EXITS, 1), lambda batch: 0.5).value
    assert value == pytest.approx(-20 / 2 - 17.6 / 4 - 17 / 4)


def test_returns_depend_on_the_seed_alone():
    returns = planners.simulate(GRID, whimsical, 50_000, 1, threads=1).returns
    assert np.array_equal(returns, planners.simulate(GRID, whimsical, 50_000, 1, threads=3).returns)
    assert np.array_equal(returns[:10], planners.simulate(GRID, whimsical, 10, 1).returns)
    assert not np.isin(returns[:10], planners.simulate(GRID, whimsical, 1000, 2).returns).any()


def test_intervals_cover_at_their_level():
    intervals = [
        planners.simulate(GRID, PLAN, 50, seed, confidence=0.8).interval for seed in range(300)
    ]
    assert np.mean([low < PLAN.value < high for low, high in intervals]) == pytest.approx(
        0.8, abs=0.07
    )


def test_playing_until_a_precision():
    estimate = planners.simulate(GRID, PLAN.policy, precision=0.5)
    assert 0.4 < estimate.interval[1] - estimate.mean <= 0.5
    with pytest.warns(Notice, match="stopped at 20,000 episodes"):
        assert len(planners.simulate(GRID, PLAN.policy, 20_000, precision=1e-300).returns) == 20_000


def test_comparing_uses_common_random_numbers():
    other = planners.solve(grid(success=0.5)).policy
    lead = planners.simulate(GRID, PLAN.policy, 20_000, against=other)
    assert agrees(lead.returns, PLAN.value - planners.evaluate(GRID, other).value)
    assert lead.stderr < planners.simulate(GRID, other, 20_000).stderr / 2
    assert not planners.simulate(GRID, whimsical, 1000, against=whimsical).returns.any()


@pytest.mark.parametrize("function", [planners.evaluate, planners.simulate])
@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("optimal", "policy must be"),
        (lambda batch: np.full(len(batch), 1.5), "gave 1.5 for observation"),
        (lambda batch: np.full(len(batch), np.nan), "gave nan"),
        (lambda batch: np.ones((len(batch), 2)), "one number for each"),
        (lambda batch: None, "one number for each"),
        (SimpleNamespace(predict=lambda batch, deterministic: (0.5, None)), "must give actions"),
    ],
)
def test_bad_policies(function, policy, message):
    with pytest.raises(InputError, match=message):
        function(GRID, policy)


@pytest.mark.parametrize(
    "keywords",
    [{"episodes": 0}, {"seed": -1}, {"precision": 0}, {"confidence": 1}, {"episodes": 10**13}],
)
def test_bad_sampling_arguments(keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        planners.simulate(GRID, PLAN.policy, **keywords)


def test_slips_about_batches_get_a_hint():
    with pytest.raises(ValueError, match="one observation a row"):
        planners.evaluate(GRID, lambda observation: 1 if observation[2] > 5 else 0)
    with pytest.raises(InputError, match="the observation alone"):
        PLAN.policy((np.zeros(4, int), {}))
