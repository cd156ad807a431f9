"""One of each thing that users pickle, and a way to put it to use.

    python tests/helpers/saved_objects.py FILE

writes them with what they gave, for a release's fixture. It uses public names only.
"""

import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import planners
import smdp_gym
from smdp_gym import Distribution, Model, Request, ResourceNetwork


def objects():
    price = Distribution([4, 1, 2.5, 4])
    rows = [(2, "sell", 1, 0.75, price), (2, "sell", 0, 0.25, -1), (2, "keep", 2, 1, -0.1)]
    rows += [(1, "sell", 0, 1, price - 1), (1, "keep", 1, 1, -0.2)]
    shop = Model.from_outcomes(rows, 6, start=2)
    grid = smdp_gym.grid(2, 3, horizon=4)
    exits = smdp_gym.routing("three-exits")
    requests = [Request({"A": 1}, price, 0.4), Request({"A": 1, "B": 1}, 5, 0.3)]
    network = ResourceNetwork({"A": 3, "B": 2}, requests, 8)
    models = [
        shop,
        grid,
        shop.replace(horizon=None, discount=0.9),
        shop.replace(horizon=None),
        exits.replace(unseen=exits.actions[:1]),
    ]
    standard = planners.solve_standard(grid)
    fares = np.random.default_rng(0).lognormal(size=400).round(2)
    yield from models
    yield from map(planners.solve, models)
    yield standard
    yield planners.solve(grid, "lp")
    yield planners.solve_constrained(grid, 0.3)
    shorter = shop.replace(horizon=4)
    yield shorter, planners.solve(shop).policy_for(shorter)
    yield planners.solve_lookahead(grid)
    yield planners.evaluate(grid, standard)
    yield planners.regret(grid, standard)
    yield planners.simulate(grid, standard, 20)
    yield planners.backtest(fares, 2, 10)
    yield network
    yield planners.solve_network(network)
    yield planners.solve_network(network, 2)
    for observation in ("indices", "discrete", "features"):
        for model in (shop, models[-1]):
            env = gym.make("SMDP-v0", model=model, observation=observation)
            yield env, planners.solve(env).policy
            yield begun(gym.make("SMDP-v0", model=model, observation=observation))
        yield begun(gym.make_vec("SMDP-v0", 2, model=grid, observation=observation))
    yield begun(planners.RecordRegret(gym.make("SMDP-v0", model=shop)))
    yield begun(planners.RecordRegret(gym.make_vec("SMDP-v0", 2, model=grid)))
    yield begun(gym.make("SMDPNetwork-v0", network=network))
    yield begun(gym.make_vec("SMDPNetwork-v0", 2, network=network))


def begun(env):
    env.reset(seed=0)
    return env


def used(thing):
    """Numbers that need all of `thing` to work."""
    match thing:
        case Model() | ResourceNetwork():
            return [planners.solve(thing).value]
        case planners.Plan():
            assert thing.explain(thing.model.states[thing.model.start.argmax()])
            exact = planners.evaluate(thing.model, thing).value
            return [thing.value, exact, *thing.density(1).ravel()]
        case planners.Evaluation():
            return [thing.value, *thing.values.ravel()]
        case (problem, planners.Policy() as policy):
            return [planners.evaluate(problem, policy).value]
        case planners.NetworkPlan():
            cutoff = thing.cutoff({"A": 2}, {"A": 1, "B": 1}, 3)
            return [thing.value, cutoff, planners.simulate(thing.network, thing, 50).mean]
        case planners.Regret():
            return [thing.total, thing.wrong_accepts.sum(), thing.mistakes[0].regret]
        case planners.Estimate():
            return [thing.mean, *thing.interval, *thing.returns]
        case planners.Backtest():
            return [thing.earned, len(repr(thing)), *thing.blocks["earned"].to_pylist()]
    return list(played(thing))


def played(env):
    for step in range(12):
        action = np.full(env.action_space.shape, step % 2)
        observation, reward, ended, _, info = env.step(action)
        yield from np.r_[np.ravel(observation), reward, info.get("regret", 0)].tolist()
        if isinstance(env, gym.Env) and ended:
            env.reset()


if __name__ == "__main__":
    things = list(objects())
    results = [list(map(float, used(each))) for each in pickle.loads(pickle.dumps(things))]
    Path(sys.argv[1]).write_bytes(pickle.dumps((things, results)))
