import itertools
import os
from types import SimpleNamespace

import numpy as np
import pytest
import reference
from hypothesis import given
from reference import THREE_EXITS, random_model, seeds

import planners
from planners.backups import kernels
from smdp_gym import InputError, Model, grid

EXITS = Model.from_outcomes(THREE_EXITS, 1)


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(seeds)
def test_every_planner_matches_brute_force(seed):
    model = random_model(seed)
    best = reference.backward(model, reference.best_subsets)
    sequential, standard = planners.solve(model), planners.solve_standard(model)
    lookahead = planners.solve_lookahead(model)
    assert sequential.values[0] == close(best)
    assert planners.solve(model, "lp").values[0] == close(best)
    assert standard.values[0] == close(reference.backward(model, reference.best_mean))
    assert lookahead.values[0] == close(reference.backward(model, reference.best_of_all_draws))
    assert (standard.values <= sequential.values + 1e-12).all()
    assert (sequential.values <= lookahead.values + 1e-12).all()


@pytest.mark.slow
@given(seeds)
def test_no_deterministic_policy_beats_the_plan(seed):
    model = random_model(seed, states=2, actions=2, outcomes=2, horizon=2)
    seen = []
    planners.evaluate(model, lambda batch: seen.extend(map(tuple, batch)) or 1)
    seen, values = list(dict.fromkeys(seen)), []
    for actions in itertools.product((0, 1), repeat=len(seen)):
        table = dict(zip(seen, actions, strict=True))
        values.append(planners.evaluate(model, lambda b, t=table: [t[tuple(o)] for o in b]).value)
    assert planners.solve(model).value == close(max(values))


@pytest.mark.slow
@given(seeds)
def test_a_plans_policy_is_worth_its_value(seed):
    model = random_model(seed)
    for plan in (
        planners.solve(model),
        planners.solve(model, "lp"),
        planners.solve_standard(model),
    ):
        assert planners.evaluate(model, plan.policy).values == close(plan.values)
        through_observations = SimpleNamespace(predict=plan.policy.predict)
        assert planners.evaluate(model, through_observations).value == close(plan.value)


def test_the_lp_takes_nothing_from_the_recursion(monkeypatch):
    monkeypatch.setattr(kernels.threshold, "for_work", None)
    assert planners.solve(EXITS, "lp").value == close(-10.35)


@pytest.mark.parametrize("method", ["threshold", "lp"])
def test_the_papers_objects_obey_its_equations(method):
    model = grid(3, 3, horizon=3)
    plan = planners.solve(model, method)
    density = plan.density()
    for epoch in range(3):
        matrix = plan.transition_matrix(epoch).toarray()
        assert density[epoch + 1] == close(matrix @ density[epoch])
        for state in range(9):
            rows = [row for row in model.outcomes(epoch) if row[0] == state]
            order = list(dict.fromkeys(row[1] for row in rows))
            offered = np.zeros((9, len(order)))
            for _, action, target, chance, _ in rows:
                offered[target, order.index(action)] = chance
            taken = offered * plan.acceptance(state, epoch)
            reach = np.cumprod([1, *(1 - taken.sum(axis=0)[:-1])])
            assert matrix[:, state] == close(taken @ reach)
    assert (density * np.random.default_rng(0).uniform(0, 100, (4, 9))).sum() == close(plan.value)


def test_thresholds_and_acceptance_of_the_three_exits():
    plan = planners.solve(EXITS)
    assert plan.thresholds()[0] == close([-10.7, -17])
    assert np.isnan(plan.thresholds()[1]).all()
    assert plan.acceptance("street")[1] == close([0.5, 0.7, 1])


@pytest.mark.parametrize("reward", [0.0, 0.7, -1e9 / 3])
def test_ties_accept(reward):
    transitions = np.random.default_rng(0).dirichlet(np.ones(7), (7, 3))
    model = Model.from_arrays(transitions, np.full(7, reward), 4)
    observations = list(itertools.product(range(7), range(2), range(7), range(4)))
    assert planners.solve(model).policy(observations).all()
    assert planners.solve(model, "lp").value == close(4 * reward)


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e12, 1e200])
def test_the_lp_at_any_scale(scale):
    model = Model.from_outcomes([(*row[:4], row[4] * scale) for row in THREE_EXITS], 1)
    assert planners.solve(model, "lp").value / scale == close(-10.35)


@pytest.mark.parametrize("tiny", [1e-6, 1e-10, 1e-14, 1e-30])
@pytest.mark.parametrize("prize", [1e3, 1e14, -1e14, -1e30])
def test_the_lp_is_right_or_refuses_on_extreme_models(tiny, prize):
    rows = [("street", "gamble", "home", tiny, prize), ("street", "gamble", "home", 1 - tiny, -12)]
    for model in (Model.from_outcomes(r, 1) for r in (rows + THREE_EXITS, THREE_EXITS + rows)):
        try:
            answer = planners.solve(model, "lp").value
        except InputError as error:
            refusal = str(error)
        else:
            assert answer == pytest.approx(planners.solve(model).value, rel=1e-7)
            continue
        # It may refuse only a gamble whose mean lies beyond all the digits of the other rewards.
        assert abs(tiny * prize) > 1e15
        assert 'method="threshold"' in refusal


def test_any_status_but_optimal_is_an_error(monkeypatch):
    stalls = ({"simplex_iteration_limit": 1},)
    monkeypatch.setattr("planners.solvers.highs.SMALL", stalls)
    assert planners.solve(grid(), "lp").value == pytest.approx(748.7955348034587)
    monkeypatch.setattr("planners.solvers.highs.CAREFUL", stalls)
    with pytest.raises(InputError, match="the linear program failed"):
        planners.solve(grid(), "lp")


def test_a_plan_plays_in_a_model_with_other_outcomes():
    plan = planners.solve(grid(success=1.0))
    value = planners.evaluate(grid(), plan.policy).value
    assert planners.solve_standard(grid()).value < value < planners.solve(grid()).value


def test_policy_answers_have_stable_baselines_shapes():
    policy = planners.solve(EXITS).policy
    assert (policy([0, 0, 1, 0, 0]), policy([0, 0, 1, 0, 1])) == (0, 1)
    assert policy.predict(np.array([0, 0, 1, 0, 1]))[0].shape == ()
    assert policy.predict([[0, 0, 1, 0, 0], [1, 0, 2, 1, 0]])[0].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: planners.solve("grid"), "expected a Model"),
        (lambda: planners.solve(EXITS, "simplex"), "method must be"),
        (lambda: planners.solve(EXITS, threads=0), "threads must be"),
        (lambda: planners.solve(EXITS).thresholds(1), "epoch must be from 0 to 0"),
        (lambda: planners.solve(EXITS).policy([0, 0, 1, 0]), "is 5 whole numbers"),
        (lambda: planners.solve(EXITS).policy([9, 0, 1, 0, 0]), "outside"),
        (lambda: planners.solve(Model.from_outcomes([(0, 0, 0, 1, 1e308)], 3)), "overflow"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    "solve", [planners.solve, planners.solve_standard, planners.solve_lookahead]
)
def test_threads_do_not_change_a_bit(solve):
    model = grid(150, 150, horizon=3)
    assert np.array_equal(solve(model, threads=1).values, solve(model, threads=5).values)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_solve_fork_and_solve_again_with_torch_untouched(python):
    printed = python("""
        import multiprocessing, torch, planners, smdp_gym
        def value():
            return planners.solve(smdp_gym.grid(150, 150, horizon=2), threads=2).value
        torch.set_num_threads(1)
        first = value()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply_async(value).get(60) == first, torch.get_num_threads())
    """)
    assert printed == "True 1"


@pytest.mark.slow
def test_kernels_compile_where_no_cache_can_be_written(python):
    # Permissions do not stop root, so fail the test of writability that numba itself makes.
    printed = python("""
        import numba.core.caching as caching, planners, smdp_gym
        def refuse(self):
            raise PermissionError
        caching._CacheLocator.ensure_cache_path = refuse
        print(planners.solve(smdp_gym.grid(150, 150, horizon=1)).value > 0)
        print(planners.backups.kernels.threshold._compiled.stats.cache_path)
    """)
    assert printed == "True\nNone"
