"""Rules in labels, rules with memory, and plans on other models."""

import sys
from threading import Lock

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from reference import THREE_EXITS, agrees, random_model, roll_out, seeds

import planners
from smdp_gym import InputError, Model, Notice, admissions, grid, routing

EXITS = Model.from_outcomes(THREE_EXITS, 1)
FEW = admissions(2, (5, 7), 3)


def sale(prices, horizon=1):
    rows = [("s", "sell", "done", 1 / len(prices), price) for price in prices]
    keep = ("s", "keep", "done", 1, 15) if horizon == 1 else ("s", "keep", "s", 1, 0)
    return Model.from_outcomes([*rows, keep], horizon)


@pytest.mark.parametrize("batch", [False, True])
def test_a_rule_in_labels_and_amounts(batch):
    rule = planners.offer_policy(
        lambda o: (o.reward > -9) | (o.action == "Exit 1") & (o.reward > -11), batch=batch
    )
    assert planners.evaluate(EXITS, rule).value == pytest.approx(-10.35)
    env = gym.make("SMDP-v0", model=EXITS)
    assert agrees(roll_out(env, lambda _: rule(env.unwrapped.offer), 500), -10.35)
    with pytest.raises(InputError, match="env.unwrapped.offer"):
        rule(env.reset()[0])


def test_an_offer_is_named_when_its_rule_fails():
    with pytest.raises(InputError, match="gave -30.0 for the offer of 'Exit 1' from 'street'"):
        planners.evaluate(EXITS, planners.offer_policy(lambda offer: offer.reward))
    with pytest.raises(InputError, match="one number for each"):
        planners.evaluate(EXITS, planners.offer_policy(lambda offer: None))


class BeatsTheLast:
    def __init__(self):
        self.reset()

    def reset(self):
        self.last = 99

    def __call__(self, batch):
        answers = []
        for score in batch[:, 4]:
            answers.append(score > self.last)
            self.last = score
        return answers


class Recurrent:
    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        last = 99 if state is None or episode_start[0] else state
        return observations[:, 4] > last, observations[:, 4]


@pytest.mark.slow
def test_a_memory_is_played_in_order_and_refused_by_the_exact_functions():
    env, rule = gym.make("SMDP-v0", model=FEW), BeatsTheLast()

    def by_hand(observation):
        return int(rule(observation[None])[0] and observation[3] > 0)

    returns = roll_out(env, by_hand, 3000)
    for policy in (BeatsTheLast(), Recurrent()):
        for function in (planners.evaluate, planners.regret):
            with pytest.raises(InputError, match="memory.*simulate plays it"):
                function(env, policy)
        for reduced in (False, True):
            estimate = planners.simulate(env, policy, 1000, variance_reduction=reduced)
            error = np.hypot(estimate.stderr, returns.std() / 3000**0.5)
            assert abs(estimate.mean - returns.mean()) < 4 * error


@pytest.mark.parametrize("size", [len, lambda batch: None], ids=["a row", "a batch"])
def test_a_policy_that_tosses_its_own_coins(size):
    generator = np.random.default_rng(0)

    def coin(batch):
        return generator.random(size(batch)) < 0.9

    with pytest.raises(InputError, match="gave two answers"):
        planners.evaluate(EXITS, coin)
    assert agrees(planners.simulate(EXITS, coin, 2000).returns, -18 - 0.09 * 17.6 - 0.17)


def test_a_rule_that_mixes_the_rows_of_a_batch_is_refused():
    with pytest.raises(InputError, match="each row of a batch"):
        planners.evaluate(FEW, lambda batch: batch[:, 4] >= batch[:, 4].mean())


@pytest.mark.parametrize("method", ["threshold", "lp"])
@pytest.mark.parametrize(
    ("planned", "met", "value"),
    [
        ([10, 20], [1, 2], 15),
        ([10, 20], [1, 2, 30], 20),
        ([10], [14, 15, 19], 49 / 3),
        ([10, 20], [16], 16),
    ],
)
def test_a_plan_judges_amounts_and_not_ranks(method, planned, met, value):
    plan = planners.solve(sale(planned), method)
    assert planners.evaluate(sale(met), plan.policy).value == pytest.approx(value)
    env = gym.make("SMDP-v0", model=sale(met), observation="features")
    assert agrees(roll_out(env, plan.policy_for(env), 300), value)


def test_a_plan_keeps_its_own_cutoffs_over_many_epochs():
    old, new = np.random.default_rng(0).lognormal(size=(2, 30)) * [[1], [1.5]]
    promised = earned = 0.0
    for _ in range(6):
        earned = np.where(new >= promised, new, earned).mean()
        promised = np.maximum(old, promised).mean()
    plan = planners.solve(sale(old, 6))
    assert planners.evaluate(sale(new, 6), plan.policy).value == pytest.approx(earned, rel=1e-12)
    with pytest.raises(InputError, match="ends after 6 epochs"):
        plan.policy_for(sale(new, 7))


def test_rewards_that_belong_to_the_state_do_not_sway_a_plan():
    plan, other = planners.solve(grid(3, 3)), grid(3, 3, reward_seed=1)
    by_index = planners.evaluate(other, plan.policy.accept_probability).value
    assert planners.evaluate(other, plan.policy).value == by_index


@given(seeds)
def test_labels_are_matched_whatever_their_indices(seed):
    rows = [
        (f"s{row[0]}", row[1], f"s{row[2]}", *row[3:]) for row in random_model(3 * seed).outcomes()
    ]
    one, other = (Model.from_outcomes(each, 3, start="s0") for each in (rows, rows[::-1]))
    for plan in (
        planners.solve(one),
        planners.solve_standard(one),
        planners.solve_constrained(one),
    ):
        assert planners.evaluate(other, plan.policy).value == pytest.approx(plan.value, abs=1e-6)


def test_standard_and_constrained_plans_on_other_amounts():
    assert planners.evaluate(sale([1, 2]), planners.solve_standard(sale([10, 30]))).value == 1.5
    with pytest.raises(InputError, match="amount that it has not seen, such as 1"):
        planners.evaluate(sale([1, 20]), planners.solve_constrained(sale([10, 20])))
    backwards = Model.from_outcomes([*THREE_EXITS[2:4], *THREE_EXITS[:2], *THREE_EXITS[4:]], 1)
    with pytest.warns(Notice, match="another viewing order"):
        assert planners.evaluate(backwards, planners.solve_standard(EXITS)).value == -17


def test_what_a_plan_does_not_know():
    more = Model.from_outcomes([("street", "Exit 0", "home", 1, 0), *THREE_EXITS], 1)
    with pytest.warns(Notice) as notices:
        assert planners.evaluate(more, planners.solve(EXITS)).value == pytest.approx(-10.35)
    assert "rejected; the first is action 'Exit 0'" in str(notices[0].message)
    with pytest.raises(InputError, match="another problem: it has no state"):
        planners.evaluate(routing(), planners.solve(grid()))


@pytest.mark.parametrize("observation", ["indices", "discrete", "features"])
def test_a_plan_takes_its_environments_encoding(observation):
    env = gym.make("SMDPRouting-v0", observation=observation)
    plan = planners.solve(env)
    assert agrees(roll_out(env, plan.policy, 500), plan.value)
    assert planners.regret(env, plan.policy.accept_probability).total == pytest.approx(0, abs=1e-12)
    assert planners.evaluate(routing(), plan.policy).value == pytest.approx(plan.value)


def nearly_optimal(model):
    best = planners.solve(model).policy
    return lambda batch: 0.99 * best.accept_probability(batch) + 0.005


@pytest.mark.slow
@pytest.mark.parametrize("model", [grid(), admissions(), routing()], ids=repr)
def test_variance_reduction_needs_a_twentieth_of_the_episodes(model):
    policy = nearly_optimal(model)
    plain, reduced = (planners.simulate(model, policy, variance_reduction=v) for v in (False, True))
    assert np.array_equal(plain.returns, reduced.returns)
    assert (plain.stderr / reduced.stderr) ** 2 >= 20
    assert abs(reduced.mean - planners.evaluate(model, policy).value) < 4 * reduced.stderr
    best = planners.solve(model)
    assert (
        planners.simulate(model, best, 100, variance_reduction=True).interval == (best.value,) * 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [3, None])
@pytest.mark.parametrize("stepwise", [False, True])
def test_reduced_intervals_cover_at_their_level(horizon, stepwise):
    model, half = grid(2, 2, horizon, discount=0.6), lambda batch: np.full(len(batch), 0.5)
    value, keywords = planners.evaluate(model, half).value, {"stepwise": stepwise}
    intervals = [
        planners.simulate(model, half, 60, seed, variance_reduction=True, **keywords).interval
        for seed in range(60)
    ]
    assert np.mean([low < value < high for low, high in intervals]) >= 0.85
    lead = planners.simulate(
        model, planners.solve(model), 500, against=half, variance_reduction=True, **keywords
    )
    assert abs(lead.mean - planners.solve(model).value + value) < 4 * lead.stderr


def test_recorded_episodes():
    model = Model.from_outcomes(
        [*THREE_EXITS, ("home", "rest", "bed", 1, 4)], 2, start="street", discount=0.5
    )
    rule = planners.offer_policy(lambda offer: 0.25)
    table = planners.record(model, rule, 200, seed=1).to_pandas()
    returns = planners.simulate(model, rule, 200, 1, stepwise=True).returns
    assert table.groupby("episode").reward.sum().tolist() == returns.tolist()
    shown, unseen = table[table.state == "street"], table[table.state == "home"]
    assert set(zip(shown.action, shown.offered, strict=True)) == {
        (r[1], r[4]) for r in THREE_EXITS[:4]
    }
    assert (shown.reward == shown.offered)[shown.accepted].all()
    assert set(shown.accept_probability) == {0.25}
    assert unseen.offered.isna().all()
    assert unseen.terminated.all()
    assert set(unseen.reward) == {2}


def test_a_memory_behind_forwarded_keywords_or_an_offer_policy():
    class Forwards:
        def predict(self, observations, **keywords):
            return Recurrent().predict(observations, **keywords)

    class Labelled(BeatsTheLast):
        def __call__(self, offer):
            better, self.last = offer.reward > self.last, offer.reward
            return better

    expected = planners.simulate(FEW, Recurrent(), 50).returns
    for policy in (Forwards(), planners.offer_policy(Labelled())):
        assert np.array_equal(planners.simulate(FEW, policy, 50).returns, expected)


class TakesTheFirst:
    """Without a reset, its memory is soon used up, and it looks like a table."""

    def __init__(self, held=None):
        self.itself, self.held, self.used = [self], held, True

    def reset(self):
        self.used = False

    def decide(self, offer):
        used, self.used = self.used, True
        return not used

    __call__ = decide


@pytest.mark.parametrize("is_method", [False, True])
@pytest.mark.parametrize("held", [None, Lock(), {"log": [sys.stderr, np]}, (each for each in "a")])
def test_a_memory_is_reset_whatever_it_holds_and_however_it_is_called(held, is_method):
    own = TakesTheFirst(held)
    rule = planners.offer_policy(own.decide if is_method else own)
    with pytest.raises(InputError, match="it has a memory"):
        planners.evaluate(EXITS, rule)
    assert set(planners.simulate(EXITS, rule, 50).returns) == {-10, -30}


def test_a_reset_that_cannot_be_tried_on_a_copy_gives_a_notice():
    class Unique(TakesTheFirst):
        def __deepcopy__(self, memo):
            raise TypeError

    rule = planners.offer_policy(Unique())
    for function in (planners.evaluate, planners.simulate):
        with pytest.warns(Notice, match="reset.. could not be tried.*stepwise=True"):
            function(EXITS, rule)
    assert set(planners.simulate(EXITS, rule, 50, stepwise=True).returns) == {-10, -30}


def test_what_only_looks_like_a_memory_is_evaluated():
    class Learner:
        trained = True

        def reset(self):
            self.trained = False

        def predict(self, observations, state=None, deterministic=True):
            return self.trained & (observations[:, 4] > 5), np.zeros(len(observations))

    value = planners.evaluate(FEW, planners.offer_policy(lambda offer: offer.reward > 5)).value
    assert planners.evaluate(FEW, Learner()).value == value
    assert planners.evaluate(FEW, lambda batch: batch.squeeze()[:, 4] > 5).value == value
