"""Every planner and evaluator, on every kind of problem, against brute force.

A cell is a check, a kind of problem, a way to build it, and a side of the switches on size. It
gives the right value or one of the `REFUSALS`. The axes are in `helpers/axes.py` and
`helpers/switches.py`.
"""

import csv
from copy import deepcopy
from functools import cache

import brute_force as brute
import gymnasium as gym
import numpy as np
import pytest
from axes import KINDS, build, models_of, problem_of
from reference import agrees, roll_out, roll_out_vector
from switches import SIDES, switch

import planners
from smdp_gym import InputError

SEQUENTIAL, STANDARD, ORDERED = map(
    brute.best, (brute.every_rule, brute.every_action, brute.every_order)
)
EPISODES = 100
CHECKS = {}
# The switches that only the side "largest" lowers lie within these.
SOLVERS = "threshold", "standard", "lookahead", "evaluate"
# These are slow, so only the first model of a kind gets them. Others differ in their labels.
STEPWISE = "variance_reduction", "recorded_episodes", "environments"
# check: (the problems that it refuses, its words)
REFUSALS = {
    "linear_program": (
        lambda p: not p.horizon and p.discount == 1,
        "needs a horizon or a discount",
    ),
    "constrained": (lambda p: not p.horizon, "give a horizon"),
    "regret": (lambda p: not p.horizon, "not defined for an infinite horizon"),
}


def check(function):
    CHECKS[function.__name__] = function


def close(found, expected, tolerance=1e-11):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def value(problem, state_value):
    return problem.start @ brute.values(problem, state_value)[0]


def exact(result, problem, state_value):
    expected = brute.values(problem, state_value)
    close(result.values, expected)
    close(result.value, value(problem, state_value))
    close(result.values, expected, result.error_bound + 1e-13)


def epochs(problem):
    return range(problem.horizon or 1)


def mixed(epoch, state, action, next_state, reward):
    """A rule that tosses coins, and depends on all that an offer shows."""
    return (0.2, 0.9, 0.5)[(epoch + state + action + int(next_state or 0) + (reward > 0)) % 3]


FOLLOWED = brute.following(mixed)
MIXED = planners.offer_policy(lambda o: mixed(o.epoch, *map(int, o[:2]), *o[2:4]))


def by_observation(problem, rule=mixed):
    """`rule` as a function of index observations."""

    def answer(state, phase, next_state, epoch, rank=0):
        if len(menu := problem.menu(epoch, state)) < 2 or epoch == problem.horizon:
            return 1
        action = menu[phase]
        if next_state == brute.N_STATES:
            return rule(epoch, state, action.label, None, np.nan)
        amounts = sorted(paid for to, _, paid in action.outcomes if to == next_state)
        return rule(epoch, state, action.label, next_state, amounts[rank])

    return lambda batch: np.array([answer(*row) for row in batch.tolist()])


@cache
def _any_move(problem, epoch, state, action):
    (found,) = (each for each in problem.menu(epoch, state) if each.label == action)
    return found.outcomes[-1][::2]


def by_move(problem, rule):
    """`rule` for unseen actions too, if it needs a next state and a reward to answer."""

    def answer(epoch, state, action, *move):
        move = _any_move(problem, epoch, state, action) if move[0] is None else move
        return rule(epoch, state, action, *move)

    return answer


def rule_of(plan, problem):
    return by_move(problem, cache(lambda epoch, *offer: plan.accepts(*offer, epoch)))


def attains(plan, model, problem, state_value):
    """The values, and the policy in each of the forms that a plan gives it."""
    exact(plan, problem, state_value)
    exact(planners.evaluate(model, plan.policy), problem, state_value)
    exact(planners.evaluate(model, lambda batch: plan.policy(batch)), problem, state_value)
    rule = rule_of(plan, problem)
    close(brute.values(problem, brute.following(rule)), plan.values)
    close(plan.density(2), brute.density(problem, rule, 2))
    close(plan.transition_matrix() @ problem.start, brute.density(problem, rule, 1)[1])


@check
def threshold(model, problem):
    attains(planners.solve(model), model, problem, SEQUENTIAL)


@check
def linear_program(model, problem):
    attains(planners.solve(model, "lp"), model, problem, SEQUENTIAL)


@check
def standard(model, problem):
    attains(planners.solve_standard(model), model, problem, STANDARD)
    exact(planners.solve(model.replace(unseen=model.actions)), problem, STANDARD)


@check
def lookahead(model, problem):
    exact(planners.solve_lookahead(model), problem, brute.lookahead)


@check
def best_order(model, problem):
    exact(planners.solve(planners.best_order(model)), problem, ORDERED)


@check
def constrained(model, problem):
    free = planners.solve_constrained(model)
    close(free.value, value(problem, SEQUENTIAL), 1e-7)
    state = int(free.density()[1:, :-1].sum(axis=0).argmax())
    visits = free.density()[1:, state].round(6)
    budget = lambda _, __, next_state: int(next_state) == state  # noqa: E731
    for cap, limit in ((0.9 * visits.max(), 9), (1, 0.8 * visits.sum())):
        limits = {state: cap}, {"visits": (budget, limit)}
        if (expected := brute.constrained(problem, state, cap, limit)) is None:
            with pytest.raises(InputError, match="infeasible"):
                planners.solve_constrained(model, *limits)
            continue
        plan = planners.solve_constrained(model, *limits)
        close([plan.value, planners.evaluate(model, plan.policy).value], expected, 1e-7)


@check
def cutoffs(model, problem):
    plan, values = planners.solve(model), brute.values(problem, SEQUENTIAL)
    expected = {}
    for epoch in epochs(problem):
        worth = np.r_[1, problem.discount * values[epoch + 1 if problem.horizon else 0]]
        for state, action, outcome in problem.offers(epoch):
            menu = problem.menu(epoch, state)
            phase = [each.label for each in menu].index(action)
            rest = SEQUENTIAL(epoch, state, menu[phase + 1 :], worth)
            close(plan.thresholds(epoch)[state, phase], rest)
            cutoff = rest - worth[1 + outcome[0]]
            if menu[phase].unseen:
                is_taken = STANDARD(epoch, state, menu[phase : phase + 1], worth) >= rest - 1e-11
                cutoff = -np.inf if is_taken else np.inf
            expected[epoch, state, action, outcome[0]] = cutoff
    rows = zip(*plan.cutoffs().to_pydict().values(), strict=True)
    found = {tuple(map(int, move)): cutoff for *move, cutoff in rows}
    assert found == pytest.approx(expected, abs=1e-10)
    assert len(plan.explain(0)) == 1 + len(problem.menu(0, 0))


@check
def written_rule(model, problem):
    planners.solve(model).write_rule("rule.csv")
    with open("rule.csv") as file:
        names = "epoch", "state", "action", "next_state", "reward"
        accept = {
            tuple(float(row[name] or 0) for name in names): float(row["accept_probability"])
            for row in csv.DictReader(file)
        }
    followed = brute.following(by_move(problem, lambda *offer: accept[offer]))
    close(brute.values(problem, followed), brute.values(problem, SEQUENTIAL))


@check
def evaluate(model, problem):
    exact(planners.evaluate(model, MIXED), problem, FOLLOWED)
    exact(planners.evaluate(model, by_observation(problem)), problem, FOLLOWED)


@check
def plan_of_another_model(model, problem):
    other = model.replace(terminal_rewards=-3 * problem.terminal_rewards)
    for plan in (planners.solve(other), planners.solve_standard(other)):
        exact(planners.evaluate(model, plan), problem, brute.following(rule_of(plan, problem)))


@check
def regret(model, problem):
    standard = planners.solve_standard(model)
    for policy, state_value in ((MIXED, FOLLOWED), (standard, STANDARD)):
        found = planners.regret(model, policy, mistakes=1000)
        parts = found.wrong_accepts.sum() + found.wrong_rejects.sum()
        totals = [found.total, parts, sum(mistake.regret for mistake in found.mistakes)]
        close(totals, value(problem, SEQUENTIAL) - value(problem, state_value))


def covers(estimate, expected):
    assert abs(estimate.mean - expected) <= 4.5 * estimate.stderr + 1e-11


@check
def simulate(model, problem):
    plan, standard = planners.solve(model), planners.solve_standard(model)
    for policy, state_value in ((MIXED, FOLLOWED), (plan, SEQUENTIAL), (standard, STANDARD)):
        covers(planners.simulate(model, policy, EPISODES), value(problem, state_value))
    gain = value(problem, SEQUENTIAL) - value(problem, FOLLOWED)
    covers(planners.simulate(model, plan, EPISODES, against=MIXED), gain)


@check
def variance_reduction(model, problem):
    plan, reduced = planners.solve(model), {"episodes": EPISODES, "variance_reduction": True}
    close(planners.simulate(model, plan, **reduced).interval, value(problem, SEQUENTIAL))
    for stepwise in (False, True):
        found = planners.simulate(model, MIXED, stepwise=stepwise, **reduced)
        covers(found, value(problem, FOLLOWED))


@check
def recorded_episodes(model, problem):
    episodes = planners.record(model, planners.offer_policy(lambda offer: 0.5), EPISODES)
    expected = brute.values(problem, HALF)
    for row in planners.estimate_values(model, episodes).to_pylist():
        if row["visits"] > 30:
            close(
                row["value"], expected[row["epoch"], int(row["state"])], 5 * row["stderr"] + 1e-11
            )
    covers(planners.estimate_off_policy(model, episodes, MIXED), value(problem, FOLLOWED))


HALF = brute.following(lambda *offer: 0.5)


@check
def environments(model, problem):
    for observation in ("indices", "discrete", "features"):
        env = gym.make("SMDP-v0", model=model, observation=observation)
        policy = planners.solve(env).policy
        exact(planners.evaluate(env, lambda batch, p=policy: p(batch)), problem, SEQUENTIAL)
        envs = gym.make_vec("SMDP-v0", EPISODES, model=model, observation=observation)
        assert agrees(roll_out_vector(envs, policy), value(problem, SEQUENTIAL))
    assert agrees(roll_out(deepcopy(env), policy, EPISODES // 2), value(problem, SEQUENTIAL))


@check
def online_regret(model, problem):
    envs = planners.RecordRegret(gym.make_vec("SMDP-v0", EPISODES, model=model))
    policy, coins = by_observation(problem), np.random.default_rng(0)
    observations, regrets = envs.reset(seed=0)[0], np.full(EPISODES, np.nan)
    while np.isnan(regrets).any():
        observations, _, ended, _, info = envs.step(coins.random(EPISODES) < policy(observations))
        if ended.any():
            regrets = np.where(ended & np.isnan(regrets), info["regret"], regrets)
    assert agrees(regrets, value(problem, SEQUENTIAL) - value(problem, FOLLOWED))


def run(name, model, problem):
    refuses, words = REFUSALS.get(name, (lambda problem: False, ""))
    if refuses(problem):
        with pytest.raises(InputError, match=words):
            CHECKS[name](model, problem)
    else:
        CHECKS[name](model, problem)


@pytest.mark.sliced(every=19)
@pytest.mark.filterwarnings("ignore:the effective sample:smdp_gym.Notice")
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_every_cell(kind, side, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    switch(monkeypatch, **SIDES[side])
    models = models_of(kind, tmp_path) if side == "small" else {"from_function": build(kind)}
    for number, (way, model) in enumerate(models.items()):
        for name in SOLVERS if side == "largest" else CHECKS:
            if number and name in STEPWISE:
                continue
            try:
                run(name, model, problem_of(kind))
            except Exception as error:
                error.add_note(f"The check is {name}, and the model: {way}.")
                raise


@pytest.mark.sliced(every=10)
@pytest.mark.parametrize("side", ["large", "largest"])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind.horizon == "finite"], ids=str)
def test_builders_and_files_give_the_same_models_at_any_size(kind, side, tmp_path, monkeypatch):
    expected = models_of(kind, tmp_path)
    switch(monkeypatch, **SIDES[side])
    assert models_of(kind, tmp_path) == expected


@pytest.mark.sliced(every=3)
@pytest.mark.parametrize("kind", [k for k in KINDS if k.varies and k.horizon == "finite"], ids=str)
def test_a_varying_model_refuses_epochs_that_it_does_not_describe(kind, tmp_path):
    for model in models_of(kind, tmp_path).values():
        for horizon in (4, None):
            with pytest.raises(InputError, match="varies in time"):
                model.replace(horizon=horizon)
