"""No horizon and no discount, against known answers, exact fractions and Storm."""

from fractions import Fraction
from itertools import groupby, product

import gymnasium
import numpy as np
import pytest
from gymnasium_versions import CLIFF
from scipy import stats

import planners
import smdp_gym
from smdp_gym import Distribution, InputError, Model, Notice, SolverError
from smdp_gym.envs.single import SequentialEnv
from smdp_gym.model.stage import Stage

pytestmark = pytest.mark.filterwarnings("ignore:.* use one Distribution")

SOLVERS = planners.solve_standard, planners.solve, planners.solve_lookahead


def endless(rows, **settings):
    return Model.from_outcomes(rows, horizon=None, **{"start": rows[0][0], **settings})


def house(offers, cost):
    return endless([("own", "sell", "sold", 1, offers), ("own", "wait", "own", 1, -cost)])


def looping(seed, n_states=3):
    """Rows with free loops and many ties. Only ending earns, and probabilities are exact."""
    generator, rows = np.random.default_rng(seed), []
    for state in range(n_states):
        for action in range(2):
            targets = generator.choice(n_states + 1, 2, replace=False).tolist()
            if action == state % 2 and state + 1 not in targets:
                targets[0] = state + 1
            for target, share in zip(targets, (0.25, 0.75), strict=True):
                amounts = [-3, 0.7, 5] if target == n_states else [0, 0, 0, -1.1]
                rows.append((state, action, target, share, float(generator.choice(amounts))))
    return rows


def choices(rows, state):
    """Each way to play a state of two actions, as (next state, probability, reward) rows."""
    first, last = (
        [(row[2], Fraction(row[3]), Fraction(row[4])) for row in group]
        for _, group in groupby((row for row in rows if row[0] == state), lambda row: row[1])
    )
    for accepted in product([True, False], repeat=len(first)):
        taken = [row for row, accept in zip(first, accepted, strict=True) if accept]
        left = 1 - sum(row[1] for row in taken)
        yield taken + [(target, left * share, paid) for target, share, paid in last if left]


def exact_values(rule):
    """By Gauss-Jordan elimination in fractions; None for a rule that may never end."""
    size = len(rule)
    system = [[Fraction(i == j) for j in range(size + 1)] for i in range(size)]
    for row, outcomes in zip(system, rule, strict=True):
        for target, share, paid in outcomes:
            row[size] += share * paid
            if target < size:
                row[target] -= share
    for i in range(size):
        if not system[i][i]:
            return None
        system[i] = [entry / system[i][i] for entry in system[i]]
        for j in set(range(size)) - {i}:
            system[j] = [a - system[j][i] * b for a, b in zip(system[j], system[i], strict=True)]
    return [row[size] for row in system]


@pytest.mark.sliced(every=2)
@pytest.mark.parametrize(("cost", "cutoff"), [(2000, 480_000), (1, 499_552.79)])
def test_house_selling_lists_nothing(monkeypatch, cost, cutoff):
    monkeypatch.setattr(Stage, "_expanded", property(lambda stage: pytest.fail("listed")))
    model = house(Distribution(stats.uniform(400_000, 100_000)), cost)
    plan = planners.solve(model, max_iterations=20)
    assert plan.cutoffs()["cutoff"][0].as_py() == pytest.approx(cutoff, rel=1e-6)
    assert plan.error_bound < 1e-5
    assert planners.evaluate(model, plan).value == pytest.approx(plan.value, rel=1e-13)
    estimate = planners.simulate(model, plan, 2000)
    assert abs(estimate.mean - plan.value) < 4 * estimate.stderr
    assert planners.solve_standard(model).value == pytest.approx(450_000)


@pytest.mark.filterwarnings("ignore:.*the rule waits for an offer rarer")
def test_a_free_wait_holds_out_for_the_rarest_offer():
    model = house(Distribution([1, 2, 3], [0.5, 0.5, 1e-18]), 0)
    plan = planners.solve(model)
    assert plan.value == pytest.approx(3, rel=1e-14) == planners.evaluate(model, plan).value
    assert planners.solve_lookahead(model).value == pytest.approx(3, rel=1e-14)
    with pytest.raises(InputError, match="too long to play"):
        planners.simulate(model, plan)


def test_a_detour_pays():
    roads = [
        ("home", "first", "bend", 1),
        ("bend", "second", "junction", 1),
        ("junction", "exit", "work", {1: 0.1, 101: 0.9}),
        ("junction", "loop", "junction", 3),
    ]
    model = smdp_gym.routing(roads, horizon=None)
    assert planners.solve(model).value == pytest.approx(-30, rel=1e-14)
    assert not model.terminal_rewards.any()
    with pytest.raises(InputError, match="never late"):
        smdp_gym.routing(roads, horizon=None, late_cost=5)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("FrozenLake-v1", (14 / 17, 0.995095436733662, 0.9998232333045918)),
        ("FrozenLake8x8-v1", (1, 1, 1)),
        (CLIFF, (-64.70917590996208, -26.711012203160656, -20.01311726174314)),
    ],
)
def test_toy_text(name, expected):
    model = smdp_gym.from_gymnasium(gymnasium.make(name, is_slippery=True), 10).replace(
        horizon=None
    )
    results = [solver(model) for solver in SOLVERS]
    assert [each.value for each in results] == pytest.approx(expected, rel=1e-11)
    assert max(each.error_bound for each in results) < 1e-7
    for plan in results[:2]:
        assert planners.evaluate(model, plan).value == pytest.approx(plan.value, rel=1e-11)


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_holds_against_fractions(seed):
    rows = looping(seed)
    model = endless(rows)
    every = map(exact_values, product(*(list(choices(rows, state)) for state in range(3))))
    best = [max(column) for column in zip(*filter(None, every), strict=True)]
    plan = planners.solve(model)
    for result in (plan, planners.evaluate(model, plan)):
        assert result.error_bound < 1e-10
        for state, value in enumerate(best):
            found = result.values[0, model.state_index(state)]
            assert abs(Fraction(found) - value) <= result.error_bound


@pytest.mark.parametrize("seed", range(5))
def test_storm_agrees(seed):
    """Storm takes a rule that never ends to cost infinitely much, so it too ranks those that do."""
    stormpy = pytest.importorskip("stormpy")
    rows = [(*row[:4], -abs(row[4])) for row in looping(seed, 30)]
    builder = stormpy.SparseMatrixBuilder(has_custom_row_grouping=True, force_dimensions=False)
    costs = []
    for state in range(31):
        builder.new_row_group(len(costs))
        for outcomes in choices(rows, state) if state < 30 else [[(30, 1, 0)]]:
            for target, group in groupby(sorted(outcomes), lambda row: row[0]):
                builder.add_next_value(len(costs), target, float(sum(row[1] for row in group)))
            costs.append(-float(sum(share * paid for _, share, paid in outcomes)))
    labels = stormpy.StateLabeling(31)
    for label, state in (("init", 0), ("done", 30)):
        labels.add_label(label)
        labels.add_label_to_state(label, state)
    rewards = {"": stormpy.SparseRewardModel(optional_state_action_reward_vector=costs)}
    checked = stormpy.SparseMdp(stormpy.SparseModelComponents(builder.build(), labels, rewards))
    settings = stormpy.Environment()
    settings.solver_environment.set_force_sound()
    goal = stormpy.parse_properties('Rmin=? [F "done"]')[0]
    theirs = stormpy.model_checking(checked, goal, environment=settings).get_values()
    model = endless(rows)
    ours = planners.solve(model).values[0, [model.state_index(state) for state in range(31)]]
    assert -ours == pytest.approx(theirs, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_distributions_equal_their_listed_twin(seed):
    noise = Distribution([-2, -0.5, 0, 0])
    rows = [(*row[:4], noise + row[4] if row[4] else 0) for row in looping(seed, 6)]
    model = endless(rows)
    twin = endless(list(model.outcomes()))
    for solver in SOLVERS:
        assert solver(model).value == pytest.approx(solver(twin).value, abs=1e-12)
    plan = planners.solve(model)
    assert planners.evaluate(twin, plan).value == pytest.approx(plan.value, abs=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_the_best_order_is_the_best_of_all(seed):
    rows = looping(seed)
    orders = (
        endless([(row[0], row[1] ^ flips[row[0]], *row[2:]) for row in rows])
        for flips in product([0, 1], repeat=3)
    )
    best = max(planners.solve(each).value for each in orders)
    assert planners.solve(planners.best_order(endless(rows))).value == pytest.approx(best)


@pytest.mark.parametrize("solver", SOLVERS[:2])
def test_ties_go_to_a_rule_that_ends(solver):
    model = endless([("a", "stay", "a", 1, 0), ("a", "go", "end", 1, -5)])
    plan = solver(model)
    assert plan.value == planners.evaluate(model, plan).value == -5
    assert planners.simulate(model, plan, 3, stepwise=True).mean == -5
    assert not plan.accepts("a", "stay", "a", 0)
    for judge in (planners.evaluate, planners.simulate):
        with pytest.raises(InputError, match="may never end: from state 'a'"):
            judge(model, lambda observations: 1)


def test_play_stops_a_policy_with_a_memory_that_never_ends(monkeypatch):
    class Stubborn:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return np.ones(len(observation), int), (np.zeros(1),)

    monkeypatch.setattr("planners.evaluation.agents.playing._MOST_STEPS", 50)
    with pytest.raises(InputError, match=r"may never end.*state 'a'"):
        planners.simulate(endless([("a", "stay", "a", 1, 0), ("a", "go", "b", 1, 1)]), Stubborn())


def test_a_state_that_idles_for_ever_is_terminal():
    model = endless([("a", "go", "b", 1, 2), ("b", "go", "c", 1, 0), ("c", "go", "b", 1, 0)])
    assert planners.solve(model).values.tolist() == [[2, 0, 0]]
    env = SequentialEnv(model=model)
    env.reset(seed=0)
    assert env.step(1)[1:3] == (2, True)


@pytest.mark.parametrize("solver", [*SOLVERS, planners.best_order])
def test_endless_states_are_named(solver):
    loop = [("a", "on", "b", 1, 3), ("a", "out", "end", 1, 0), ("b", "back", "a", 1, -2)]
    with pytest.raises(InputError, match="state 'a' can earn for ever"):
        solver(endless(loop))
    with pytest.raises(InputError, match=r"state 'b' .* only pay for ever"):
        solver(endless([*loop[:2], ("b", "stay", "b", 1, -1)]))


def test_a_loop_that_nets_nothing_is_allowed():
    rows = [("a", "on", "b", 1, 0.3), ("a", "out", "end", 1, 1), ("b", "back", "a", 1, -0.3)]
    assert [solver(endless(rows)).value for solver in SOLVERS] == pytest.approx([1] * 3)


@pytest.mark.sliced(every=4)
@pytest.mark.parametrize("length", [5, 20_000])
@pytest.mark.parametrize("toll", [-1, Distribution([-2, 0])])
def test_a_model_without_loops_takes_one_pass(length, toll):
    rows = [(state, "on", state + 1, 1, toll) for state in range(length)]
    rows += [(state, "quit", length, 1, -2 * length) for state in range(length)]
    model = endless(rows)
    assert [solver(model, max_iterations=1).value for solver in SOLVERS] == [-length] * 3
    assert planners.evaluate(model, planners.solve(model)).value == -length


@pytest.mark.parametrize("solver", SOLVERS)
def test_limits_with_a_discount(solver):
    model = smdp_gym.grid(horizon=None, discount=0.99)
    exact, rough = solver(model), solver(model, tolerance=1.0)
    with pytest.warns(Notice, match="max_iterations=3"):
        short = solver(model, max_iterations=3)
    assert exact.error_bound < rough.error_bound <= 1 < short.error_bound
    for result in (rough, short):
        assert np.abs(result.values - exact.values).max() <= result.error_bound + exact.error_bound


def test_limits_with_no_discount():
    model = house(Distribution(range(1000)), 1)
    with pytest.raises(SolverError, match="raise max_iterations"):
        planners.solve(model, max_iterations=2)
    with pytest.warns(Notice, match="above the tolerance"):
        planners.solve(model, tolerance=1e-30)
    with pytest.raises(InputError, match="tolerance must be above 0"):
        planners.solve(model, tolerance=0)
    with pytest.raises(InputError, match="linear program needs a horizon"):
        planners.solve(model, "lp")
