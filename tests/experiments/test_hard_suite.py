from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import planners
import smdp_gym
from planners.evaluation.sampling import simulate_in_batches
from planners.wrappers.chain import WrapperChain
from smdp_experiments.bench.running.agents import make_baseline, open_arena
from smdp_experiments.bench.running.meter import Meter
from smdp_experiments.bench.tasks.hardness import hardness
from smdp_experiments.bench.tasks.suites import HARD, Task
from smdp_experiments.scoring import ReferenceValues, constant_value
from smdp_experiments.tools import yardsticks
from smdp_gym.model.data import stage_at
from smdp_gym.tasks import hard


@pytest.mark.sliced(every=9)
@pytest.mark.parametrize("name", HARD)
def test_looking_gains_and_neither_constant_policy_gets_any_of_it(name):
    model = HARD[name].models()[1]
    values = ReferenceValues.of(model)
    assert values.optimal > 1.02 * values.standard > 0
    for answer in (0.0, 1.0):
        assert constant_value(model, answer) <= values.standard * (1 + 1e-9)


def test_the_chain_pays_at_its_end():
    assert planners.solve(hard.chain(15)).value == pytest.approx(2 * (1 - 0.5**4))
    assert planners.solve_standard(hard.chain(15)).value == pytest.approx(1)


def test_the_markets_that_score_never_come_up_in_training():
    trained, scored = (set(np.flatnonzero(each.start)) for each in HARD["markets-16-v0"].models())
    episodes = planners.record(hard.markets(16), lambda seen: np.full(len(seen), 0.5), 500, seed=0)
    assert len(trained) == len(scored) == 48
    assert len(set(episodes["state"].to_pylist())) == 48
    assert not trained & scored


def test_the_hardness_of_three_exits_by_hand():
    # Rejecting is worth -10.7 at the first exit, whose best offer costs 10.
    found = hardness(smdp_gym.routing("three-exits"))
    assert (found.decisions, found.smallest_gap) == (4, pytest.approx(0.7))
    assert found.coin_chance == pytest.approx(0.5 * 0.5 * 0.6)


def test_coin_tosses_need_exponentially_many_episodes_on_the_chain():
    for links in (5, 15, 40):
        assert hardness(hard.chain(links)).coin_chance == pytest.approx(0.5 ** (links + 1))


@pytest.mark.slow
def test_the_hardness_of_a_stock_against_a_plain_recursion():
    prices, units, horizon = np.array([1.0, 2.5, 4, 7, 11]), 3, 6
    values, gaps = np.zeros(units + 1), []
    for epoch in reversed(range(horizon)):
        cutoffs = np.diff(values)
        gaps += np.abs(prices - cutoffs[max(units - epoch, 1) - 1 :, None]).ravel().tolist()
        values[1:] = values[:-1] + np.maximum(prices, cutoffs[:, None]).mean(axis=1)
    model = smdp_gym.offers(prices, units, horizon)
    found = hardness(model)
    assert (found.decisions, found.smallest_gap) == (len(gaps), pytest.approx(min(gaps)))
    played = planners.record(model, lambda seen: np.full(len(seen), 0.5), 4000, seed=0)
    best = played.group_by("episode").aggregate([("reward", "max")])["reward_max"].to_numpy()
    assert found.coin_chance == pytest.approx(np.mean(best == 11), abs=0.03)


def test_on_the_chain_only_optimism_stops_losing():
    model, lost = hard.chain(15), {}
    for name in ("optimistic", "q-learning"):
        readings, taken = {}, [0]

        def spend(steps, readings=readings, taken=taken):
            taken[0] += steps
            if taken[0] in (12_800, 25_600):
                readings[taken[0]] = meter.reading()["online_regret"]  # noqa: B023

        meter = Meter(model, spend, alarm=None)
        make_baseline(name, open_arena(model, 0, meter), 0).learn(25_600)
        lost[name] = readings[25_600] / readings[12_800]
    assert lost["optimistic"] < 1.2
    assert lost["q-learning"] > 1.8


@pytest.mark.parametrize("observation", ["indices", "features"])
def test_sampling_in_batches_agrees_with_the_exact_value(observation):
    env = gym.make("SMDP-v0", model=hard.prices(50, 3), observation=observation)

    def policy(seen):
        return np.where(seen[:, -1 if observation == "indices" else 0] > 0.1, 0.9, 0.2)

    estimate = simulate_in_batches(WrapperChain.of(env), policy, 3000, 0, None)
    exact = planners.evaluate(env, policy).value
    assert abs(estimate.mean - exact) < 4 * estimate.stderr < 0.05 * exact


@pytest.mark.slow
@pytest.mark.parametrize("all_tried", [150, 10])
def test_the_best_threshold_against_a_plain_recursion(all_tried, monkeypatch):
    monkeypatch.setattr(yardsticks, "_ALL_TRIED", all_tried)
    prices, values = np.linspace(1, 3, 30) ** 2, np.zeros((30, 3))
    for _ in range(7):
        taken = prices >= prices[:, None]
        chance, paid = (each.mean(axis=1, keepdims=True) for each in (taken, taken * prices))
        values[:, 1:] = paid + chance * values[:, :-1] + (1 - chance) * values[:, 1:]
    model = smdp_gym.offers(smdp_gym.Distribution(prices), 2, 7)
    known = ReferenceValues.of(model)
    share = (values[:, 2].max() - known.standard) / (known.optimal - known.standard)
    assert yardsticks.threshold_share(model) == pytest.approx(share)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "build", "unseen"),
    [
        ("markets", partial(hard.markets, 8, 2), partial(hard.markets, 8, 2, unseen=True)),
        ("many-markets", *(partial(hard.many_markets, 2, unseen=each) for each in (False, True))),
        ("cargo", partial(smdp_gym.cargo, 1, 10, load=1.5), None),
    ],
)
def test_a_learner_that_knows_the_form_gets_nearly_all(family, build, unseen):
    task = Task("", build, 15_000, unseen=unseen)
    assert 0.97 < yardsticks.informed_share(task, family, seeds=1) < 1.01


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 16, 64])
def test_in_many_markets_no_thresholds_by_epoch_make_up_for_the_features(size):
    model = HARD[f"many-markets-{size}-v0"].models()[1]
    stage = stage_at(model, 0).expanded()
    shown, chances = stage.transitions.outcome_shown, np.zeros((model.n_states, 13))
    places = stage.transitions.outcome_state[shown], stage.outcome_rewards()[shown].astype(int)
    chances[places] = stage.transitions.probability[shown]
    chances, prices = chances[model.start > 0], np.arange(13)
    values = chances @ prices[:, None]  # by market, and by every choice of the later thresholds
    for _ in range(5):
        passed = [(chances[:, :least].sum(axis=1, keepdims=True), least) for least in range(5, 12)]
        values = np.hstack([chances[:, k:] @ prices[k:, None] + p * values for p, k in passed])
    known = ReferenceValues.of(model)
    share = (values.mean(axis=0).max() - known.standard) / (known.optimal - known.standard)
    assert 0.5 < share < 0.7
