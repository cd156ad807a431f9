from functools import cache

import gymnasium as gym
import mdptoolbox.example
import mdptoolbox.mdp
import numpy as np
import pytest
from quantecon.markov import DiscreteDP, backward_induction
from reference import random_arrays
from scipy import sparse, stats

import planners
from smdp_gym import InputError, from_mdptoolbox, from_quantecon, routing
from smdp_gym.problems.routing import NETWORKS


def test_routing_against_a_recursion_over_roads():
    def cost_from(junction):
        rest = np.inf if junction != "Office" else 0
        for _, _, target, costs in reversed(
            [road for road in NETWORKS["town"] if road[0] == junction]
        ):
            onward = cost_from(target)
            rest = sum(chance * min(cost + onward, rest) for cost, chance in costs.items())
        return rest

    assert planners.solve(gym.make("SMDPRouting-v0")).value == pytest.approx(-cost_from("Home"))
    assert planners.solve(routing("three-exits")).value == pytest.approx(-10.35)


def test_a_network_with_loops_still_arrives():
    roads = [
        ("a", "lane", "b", 1),
        ("b", "toll", "c", [(2, 0.5), (90, 0.5)]),
        ("b", "back", "a", 1),
        ("c", "on", "a", 1),
    ]
    plan = planners.solve(routing(roads, destination="c", horizon=80))
    assert plan.value == pytest.approx(-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"roads": "city"}, "roads must be 'three-exits'"),
        ({"roads": [("a", "x", "b", "far")]}, "road 0 must be"),
        ({"roads": [("a", "x", "b", 1), ("a", "y", "c", 1)]}, "no road leaves 'b', 'c'"),
        ({"roads": [("a", "x", "a", 1)]}, "destination="),
        ({"destination": "Moon"}, "unknown junction 'Moon'"),
    ],
)
def test_bad_networks(keywords, message):
    with pytest.raises(InputError, match=message):
        routing(**keywords)


def test_admissions_against_a_recursion_over_applicants():
    @cache
    def value(applicant, left):
        if applicant == 20 or left == 0:
            return 0
        chances = stats.binom.pmf(range(11), 10, (0.5, 0.7, 0.6, 0.4)[applicant // 5])
        return chances @ np.maximum(
            np.arange(11) + value(applicant + 1, left - 1), value(applicant + 1, left)
        )

    assert planners.solve(gym.make("SMDPAdmissions-v0")).value == pytest.approx(value(0, 5))


def test_investment_against_a_recursion_over_months():
    @cache
    def value(month, left):
        if month == 24:
            return 0
        mean = (9, 8, 7, 6, 5.5, 6, 7, 8, 9, 10, 10.5, 10)[month % 12]
        wait = value(month + 1, left)
        best = [
            max(12 - p + value(month + 1, left - p), wait) if p <= left else wait
            for p in range(2, 15)
        ]
        return stats.binom.pmf(range(13), 12, (mean - 2) / 12) @ best

    assert planners.solve(gym.make("SMDPInvestment-v0")).value == pytest.approx(value(0, 40))


@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_forest_of_pymdptoolbox(is_sparse):
    model = from_mdptoolbox(*mdptoolbox.example.forest(is_sparse=is_sparse), 3, discount=0.9)
    assert planners.solve_standard(model).values[0] == pytest.approx([2.6973, 5.9373, 9.9373])
    assert planners.solve(model).values[0] == pytest.approx([2.7783, 6.0373, 9.9373])


@pytest.mark.parametrize("shape", [(3, 3), (3, 3, 3)])
def test_pymdptoolbox_agrees_when_states_and_actions_are_as_many(shape):
    generator = np.random.default_rng(0)
    transitions, rewards = generator.dirichlet(np.ones(3), (3, 3)), generator.normal(size=shape)
    theirs = mdptoolbox.mdp.FiniteHorizon(transitions, rewards, 0.9, 4)
    theirs.run()
    ours = planners.solve_standard(from_mdptoolbox(transitions, rewards, 4, discount=0.9))
    assert ours.values == pytest.approx(theirs.V.T)


@pytest.mark.parametrize("form", ["product", "dense pairs", "sparse pairs"])
def test_quantecon_agrees(form):
    generator = np.random.default_rng(3)
    transitions, _ = random_arrays(generator, 4, 4, 3)
    feasible = transitions.any(axis=2)
    rewards = np.where(feasible, generator.normal(size=(4, 4)), -np.inf)
    transitions[~feasible] = 7  # QuantEcon lets an infeasible action hold anything.
    ddp = DiscreteDP(rewards, transitions, 0.9)
    if form != "product":
        ddp = ddp.to_sa_pair_form(sparse=form == "sparse pairs")
    model = from_quantecon(ddp, 5)
    assert planners.solve_standard(model).values == pytest.approx(backward_induction(ddp, 5)[0])
    assert {row[:2] for row in model.outcomes()} == set(map(tuple, np.argwhere(feasible)))


@pytest.mark.parametrize("total", [0, 0.5])
def test_row_sums_that_quantecon_lets_pass(total):
    ddp = DiscreteDP([1.0, 2.0], sparse.csr_matrix([[1], [total]]), 0.9, [0, 0], [0, 1])
    with pytest.raises(InputError, match=f"state 0, action 1: the probabilities sum to {total}"):
        from_quantecon(ddp, 2)


def test_numbered_roads_are_passed_as_listed():
    roads = [
        (here, number, there, costs)
        for number, (here, _, there, costs) in zip(
            (101, 66, 5), NETWORKS["three-exits"], strict=True
        )
    ]
    assert planners.solve(routing(roads)).value == pytest.approx(-10.35)
