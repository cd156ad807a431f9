"""Many grids in one model, and the observation "view", against grids that are built one by one."""

import pickle
import subprocess
import sys
from functools import partial
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import planners
import smdp_gym
from smdp_experiments.tools.view_planner import planning_on_views
from smdp_gym import InputError, grid
from smdp_gym.support import compiled

MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1), "stay": (0, 0)}
SEEDS = [7, 2, 40]
MAZE = ["..#.#", ".#..#", "...#."]  # The last cell has no neighbour, and so no choice.
KINDS = {
    "plain": lambda build: build(horizon=4),
    "discounted": lambda build: build(horizon=4, discount=0.8),
    "endless": lambda build: build(horizon=None, discount=0.8),
    "steady": lambda build: build(horizon=None, discount=0.8).replace(horizon=7),
    "cut": lambda build: build(horizon=4).replace(horizon=1),
    "prize": lambda build: build(horizon=2, terminal_rewards=100),
    "unseen": lambda build: build(horizon=None, discount=0.8).replace(unseen=["up", "left"]),
    "reordered": lambda build: planners.best_order(build(horizon=3)),
}


@pytest.fixture
def maze(tmp_path):
    path = tmp_path / "maze.map"
    path.write_text("\n".join(MAZE))

    def of_kind(kind, seeds):
        return KINDS[kind](
            lambda **settings: smdp_gym.read_map(path, reward_seed=seeds, **settings)
        )

    return of_kind


def viewing(model, depth=3, **keywords):
    return gym.make("SMDP-v0", model=model, observation="view", view_depth=depth, **keywords)


def window(radius):
    steps = range(-radius, radius + 1)
    return [cell for cell in product(steps, steps) if abs(cell[0]) + abs(cell[1]) <= radius]


def expected_view(alone, cell, epoch, offer, depth):
    """A view, from the rows of the model of that one grid."""
    free = [place for place in product(range(3), range(5)) if MAZE[place[0]][place[1]] == "."]

    def pay(place, when):
        if place not in free or (alone.horizon and when > alone.horizon):
            return 0
        state = free.index(place)
        if when == alone.horizon:
            return alone.terminal_rewards[state] / 50 - 1
        return next(row[4] for row in alone.outcomes(when) if row[0] == state) / 50 - 1

    def windows(centre, radii):
        row, column = free[centre]
        places = [[(row + down, column + right) for down, right in window(r)] for r in radii]
        pays = [pay(place, epoch + j) for j, some in enumerate(places, 1) for place in some]
        return pays + [place in free for place in places[-1]]

    offered = [0] * len(windows(cell, range(depth)))
    actions = [0] * 10
    if offer is not None:
        order = list(dict.fromkeys(row[1] for row in alone.outcomes(epoch) if row[0] == cell))
        later = order[order.index(offer.action) + 1 :]
        actions = [move == offer.action for move in MOVES] + [move in later for move in MOVES]
        if offer.next_state is not None:
            offered = windows(offer.next_state[1], range(depth))
    time_left = 1 - epoch / alone.horizon if alone.horizon else 1
    return [*windows(cell, range(1, depth + 1)), *offered, *actions, time_left]


@pytest.mark.parametrize("kind", KINDS)
def test_each_grid_is_the_one_of_its_seed(kind, maze, tmp_path):
    model = maze(kind, SEEDS)
    alone = [maze(kind, seed) for seed in SEEDS]
    assert model.states == tuple(product(SEEDS, range(10)))
    for epoch in range(model.horizon or 1):
        assert list(model.outcomes(epoch)) == [
            ((seed, state), action, (seed, landing), chance, reward)
            for seed, each in zip(SEEDS, alone, strict=True)
            for state, action, landing, chance, reward in each.outcomes(epoch)
        ]
    plans = [planners.solve(each) for each in alone]
    plan = planners.solve(model)
    assert plan.values == pytest.approx(np.hstack([each.values for each in plans]))
    assert plan.value == pytest.approx(np.mean([each.value for each in plans]))

    model.save(tmp_path / "many.smdp")
    first_view = viewing(model, 2).reset(seed=0)[0]
    for copy in smdp_gym.load(tmp_path / "many.smdp"), pickle.loads(pickle.dumps(model)):
        assert copy == model
        assert np.array_equal(viewing(copy, 2).reset(seed=0)[0], first_view)


@pytest.mark.parametrize("kind", KINDS)
def test_a_view_holds_what_the_manual_says(kind, maze):
    model = maze(kind, SEEDS)
    alone = {seed: maze(kind, seed) for seed in SEEDS}
    env = pickle.loads(pickle.dumps(viewing(model, 2))).unwrapped
    coins = np.random.default_rng(0)
    for episode, start in enumerate(model.states[::3] + model.states[-1:]):
        view, _ = env.reset(seed=episode, options={"state": start})
        ended = False
        while True:
            state, _, _, epoch = env.indices()[0].tolist()
            seed, cell = model.states[state]
            assert view in env.observation_space
            assert np.array_equal(view, env.encoding.encode(env.indices())[0])
            if not (ended and kind == "unseen"):  # That end looks like a first, unseen phase.
                expected = expected_view(alone[seed], cell, epoch, env.offer, 2)
                assert view == pytest.approx(np.array(expected, float), abs=1e-6)
            if ended:
                break
            view, _, ended, _, _ = env.step(int(coins.integers(2)))


@pytest.mark.parametrize("work", [10**12, pytest.param(0, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["plain", "steady", "unseen"])
def test_copies_see_what_a_single_environment_would(kind, work, maze, monkeypatch):
    monkeypatch.setattr(compiled, "INTERPRETED_WORK", work)
    model = maze(kind, SEEDS)
    single = viewing(model, 2).unwrapped.encoding
    views = gym.make_vec("SMDP-v0", 4, model=model, observation="view", view_depth=2)
    indices = gym.make_vec("SMDP-v0", 4, model=model)
    views.reset(seed=0)
    indices.reset(seed=0)
    for actions in np.random.default_rng(0).integers(2, size=(30, 4)):
        rows = indices.step(actions)[0]
        outcomes = single.locate(rows).tolist()
        for view, row, outcome in zip(views.step(actions)[0], rows.tolist(), outcomes, strict=True):
            state, phase, _, epoch = row
            assert np.array_equal(view, single.observe_one(epoch, state, phase, outcome))


def test_a_view_tells_neither_the_seed_nor_the_size():
    small = viewing(grid(2, 2, horizon=2))
    large = gym.make("SMDPGrid-v0", reward_seed=range(3), observation="view")
    assert small.observation_space == large.observation_space
    assert large.observation_space.shape == (111,)
    check_env(large.unwrapped, skip_render_check=True)

    # With one epoch and equal terminal rewards, inner cells of all grids look alike.
    env = viewing(grid(horizon=1, success=1, reward_seed=[0, 1], terminal_rewards=30))
    views = [env.reset(options={"state": state})[0] for state in [(0, 44), (1, 55)]]
    assert np.array_equal(*views)


@pytest.mark.slow
def test_a_view_as_deep_as_the_horizon_attains_the_optimum(maze):
    model = maze("plain", SEEDS)
    result = planners.evaluate(viewing(model, 4), planning_on_views(4))
    assert result.values == pytest.approx(planners.solve(model).values, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("depth", "share"), [(1, 0.735), (2, 0.893), (3, 0.947)])
def test_planning_on_a_shallow_view_gets_its_share_of_the_gain(depth, share):
    model = grid(reward_seed=range(1000, 1020))
    standard = planners.solve_standard(model).value
    best = planners.solve(model).value
    assert [standard, best] == pytest.approx([653.04744, 742.02578], abs=1e-5)
    value = planners.evaluate(viewing(model, depth), planning_on_views(depth)).value
    assert (value - standard) / (best - standard) == pytest.approx(share, abs=5e-4)


class Threshold:
    """An agent that accepts a cell whose next reward is at least 60, from a view of depth 1."""

    observation_space = viewing(grid(1, 2), 1).observation_space

    def predict(self, views, deterministic=True):
        return (views[:, 10] >= 60 / 50 - 1).astype(int), None


def test_every_evaluator_scores_an_agent_on_grids_that_it_never_saw(maze):
    model = maze("plain", SEEDS)
    pays = [{row[0]: row[4] for row in model.outcomes(epoch)} for epoch in range(1, 4)]
    pays = np.array([*(list(each.values()) for each in pays), model.terminal_rewards])
    exact = planners.evaluate(model, lambda rows: pays[rows[:, 3], rows[:, 2]] >= 60).value
    best = planners.solve(model).value

    for problem in viewing(model, 1), viewing(model, 2), model:
        assert planners.evaluate(problem, Threshold()).value == pytest.approx(exact)
        assert planners.regret(problem, Threshold()).total == pytest.approx(best - exact)
        estimate = planners.simulate(problem, Threshold(), 300)
        assert abs(estimate.mean - exact) < 4 * estimate.stderr

    steps = planners.record(viewing(model, 1), Threshold(), 5).to_pydict()
    views = np.array(steps["observation"])
    has_offer = views[:, 11] == 1
    assert np.array_equal(np.array(steps["accepted"])[has_offer], views[has_offer, 10] >= 0.2)


@pytest.mark.slow
def test_a_stock_agent_keeps_the_depth_that_it_was_made_for(maze):
    from stable_baselines3 import PPO

    agent = PPO("MlpPolicy", viewing(grid(3, 3, reward_seed=[0, 1]), 2), seed=0)
    model = maze("plain", SEEDS)
    predict = partial(agent.predict, deterministic=True)
    exact = planners.evaluate(viewing(model, 2), lambda views: predict(views)[0])
    for problem in viewing(model, 2), viewing(model, 3), model:
        assert planners.evaluate(problem, agent).value == pytest.approx(exact.value)
        estimate = planners.simulate(problem, agent, 100, stepwise=True)
        assert abs(estimate.mean - exact.value) < 4 * estimate.stderr


def test_a_plan_is_scored_on_views_but_cannot_be_called_on_them(maze):
    env = viewing(maze("plain", SEEDS))
    plan = planners.solve(env)
    assert planners.evaluate(env, plan.policy).value == pytest.approx(plan.value)
    assert planners.regret(env, plan).total == pytest.approx(0, abs=1e-9)
    on_views = planners.record(env, plan, 5)
    on_indices = planners.record(plan.model, plan, 5)
    assert on_views["reward"] == on_indices["reward"]
    with pytest.raises(InputError, match=r'does not tell which state.*observation="indices"'):
        plan.policy(env.reset(seed=0)[0])


def test_features_tell_the_grids_apart(maze):
    env = gym.make("SMDP-v0", model=maze("plain", SEEDS), observation="features")
    plan = planners.solve(env)
    assert planners.evaluate(env, plan.policy.accept_probability).value == pytest.approx(plan.value)


@pytest.mark.parametrize("mode", ["ansi", "rgb_array"])
def test_a_frame_shows_the_grid_that_the_agent_is_on(mode, maze):
    def board(model, state):
        env = gym.make("SMDP-v0", model=model, render_mode=mode)
        env.reset(seed=0, options={"state": state})
        frame = env.render()
        return frame.splitlines()[2:] if mode == "ansi" else frame[52:].tolist()  # No caption.

    assert board(maze("plain", SEEDS), (2, 4)) == board(maze("plain", 2), 4)


@pytest.mark.slow
def test_a_picture_shows_the_grid_of_the_start(tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    from smdp_experiments.reports.plan.figures import draw_crowding, draw_values

    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    model = grid(2, 3, reward_seed=SEEDS, start=(2, 4))
    plan = planners.solve(model)
    crowding = partial(draw_crowding, plan)
    draw_values(tmp_path / "values.png", "Grids", plan, planners.solve_standard(model), crowding)

    top, bottom = drawn[0].subfigs
    alone = planners.solve(grid(2, 3, reward_seed=2))
    assert np.allclose(top.axes[0].images[0].get_array().ravel(), alone.values[0])
    assert bottom.axes[0].images[0].get_array().sum() == pytest.approx(1)
    assert top.get_supxlabel() == bottom.get_supxlabel() == "The grid of seed 2, one of 3"


def test_copies_of_two_depths_have_no_one_value():
    model = grid(2, 2)
    env = gym.vector.SyncVectorEnv([lambda: viewing(model, 1)] * 2)
    env.envs[1] = viewing(model, 2)
    with pytest.raises(InputError, match="copy 1 of this vector environment"):
        planners.evaluate(env, Threshold())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reward_seed": []}, "at least one seed"),
        ({"reward_seed": [1, 2, 1]}, "holds 1 more than once"),
        ({"reward_seed": [1, -2]}, "reward_seed must be"),
        ({"reward_seed": "12"}, "reward_seed must be"),
        ({"reward_seed": range(10**12)}, "for each of 1,000,000,000,000 seeds"),
        ({"reward_seed": range(10**30)}, "too many seeds"),
        ({"view_depth": 2}, 'view_depth needs observation="view"'),
        ({"observation": "view", "view_depth": 0}, "view_depth must be"),
        ({"observation": "view", "view_depth": 10**6}, "a view of depth 1,000,000"),
        ({"observation": "view", "terminal_rewards": 1e300}, "shows rewards from 0 to 100"),
        ({"observation": "view", "terminal_rewards": -1}, "shows rewards from 0 to 100"),
        ({"reward_seed": {3: 0.9, 1: 0.1}}, "takes no weights"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises((InputError, smdp_gym.OutOfMemoryError), match=message):
        gym.make("SMDPGrid-v0", **keywords)


def test_only_a_grid_has_a_view():
    with pytest.raises(InputError, match=r'this model is no grid.*observation="features"'):
        gym.make_vec("SMDPRouting-v0", 2, observation="view")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's count of memory")
def test_ten_thousand_grids_fit_in_one_and_a_half_gigabytes():
    script = (
        "import gymnasium as gym, planners\n"
        "env = gym.make_vec('SMDPGrid-v0', 4096, reward_seed=range(10_000), observation='view')\n"
        "env.reset(seed=0)\n"
        "planners.solve(env)\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    kibibytes = int(subprocess.check_output([sys.executable, "-c", script]))
    assert 1024 * kibibytes < 1.5e9


def test_rescaling_to_the_views_bounds_keeps_its_rewards():
    env = viewing(grid(3, 3, 2, reward_seed=[1, 0]))
    rescaled = gym.wrappers.RescaleObservation(env, np.float32(-1), np.float32(1))
    first_window = slice(5)
    expected = env.reset(seed=0)[0][first_window]
    assert rescaled.reset(seed=0)[0][first_window] == pytest.approx(expected, abs=1e-6)
