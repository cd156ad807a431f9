"""A network's rule, bound and evaluators, on each shape of network, against plain recursion.

A cell is a shape, a size of group, and a side of the switches on size. The shapes are in
`helpers/network_shapes.py`.
"""

import pickle
from functools import cache

import gymnasium as gym
import pytest
from network_shapes import SHAPES, last_rooms, long_stays, recursion
from reference import roll_out_vector
from switches import SIDES, switch

import planners
import smdp_gym

EPISODES = 400


@cache
def yardsticks(network):
    """The optimum, and the value of first come, first served."""
    return recursion(network), recursion(network, lambda *request: 0)


def check_rule(network, plan, least_share=0.97):
    """What a rule promises. The result is its exact value."""
    optimum, first_come = yardsticks(network)
    exact = recursion(network, plan.cutoff)
    assert least_share * optimum <= exact <= optimum * (1 + 1e-12)
    assert exact >= 0.999 * first_come
    assert plan.bound >= optimum * (1 - 1e-12)
    covers(plan.value, plan.stderr, exact)
    return exact


def covers(mean, stderr, exact):
    """A sample can miss a loss that comes once in a thousand episodes."""
    assert mean == pytest.approx(exact, abs=4.5 * stderr + 1e-3 * exact)


@pytest.mark.sliced(every=10)
@pytest.mark.filterwarnings("ignore:.* too rare for:smdp_gym.Notice")
@pytest.mark.parametrize("group_size", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_cell(shape, group_size, tmp_path, monkeypatch):
    switch(monkeypatch, INTERPRETED_WORK=-1)
    network = SHAPES[shape]()
    plan = planners.solve_network(network, group_size)
    exact = check_rule(network, plan)

    for reduced in (False, True):
        found = planners.simulate(network, plan, EPISODES, variance_reduction=reduced)
        covers(found.mean, found.stderr, exact)
    envs = gym.make_vec("SMDPNetwork-v0", EPISODES, network=network)
    returns = roll_out_vector(envs, plan.policy)
    covers(returns.mean(), returns.std() / EPISODES**0.5, exact)

    network.save(tmp_path / "network.smdp")
    copies = smdp_gym.read_network(tmp_path / "network.smdp"), pickle.loads(pickle.dumps(network))
    for copy in copies:
        again = planners.solve_network(copy, group_size)
        assert (again.value, again.bound) == (plan.value, plan.bound)


@pytest.mark.sliced(every=5)
@pytest.mark.parametrize("shape", SHAPES)
def test_one_group_of_all_is_exact(shape):
    network = SHAPES[shape]()
    plan = planners.solve_network(network, len(network.capacities))
    optimum, _ = yardsticks(network)
    assert [plan.bound, recursion(network, plan.cutoff)] == pytest.approx([optimum] * 2, rel=1e-9)


@pytest.mark.sliced(every=10)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_fewest_paths_that_a_large_network_affords(shape, monkeypatch):
    switch(monkeypatch, **SIDES["large"] | {"LARGEST_PIECE": 20_000, "_WORK_TO_COMPARE": 0})
    network = SHAPES[shape]()
    check_rule(network, planners.solve_network(network))


@pytest.mark.slow
@pytest.mark.parametrize(("family", "most_misses"), [(long_stays, 1), (last_rooms, 4)])
def test_random_hotels(family, most_misses):
    """A sum of prices cannot always reach 97%: see `test_network_plans.py`. The gap then shows."""
    shares = []
    for seed in range(1000, 1025):
        network = family(seed)
        plan = planners.solve_network(network, seed=seed)
        shares.append(check_rule(network, plan, least_share=0.9) / yardsticks(network)[0])
        assert shares[-1] >= 0.97 or plan.gap > 0.025
    assert sum(share < 0.97 for share in shares) <= most_misses
    assert sum(shares) / len(shares) > 0.985
