"""Environments that are swapped in play, and methods that are replaced on the object."""

from functools import partial, wraps
from itertools import cycle
from types import SimpleNamespace
from unittest.mock import Mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from reference import agrees
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecMonitor

import planners
import smdp_gym
from planners.wrappers.chain import WrapperChain
from smdp_experiments import SB3VecEnv
from smdp_experiments.bench.running.agents import open_arena
from smdp_experiments.bench.running.judging import judge
from smdp_gym import InputError, Model, Notice, Request, ResourceNetwork
from smdp_gym.envs.single import SequentialEnv

pytestmark = pytest.mark.filterwarnings("ignore:all .* episodes gave the same result")

TAKE = planners.offer_policy(lambda offer: True)
SWAPPED = "was swapped for another"


def model(pay):
    """Accepting everything earns `pay` three times."""
    return Model.from_outcomes([("a", "x", "a", 1, pay), ("a", "y", "a", 1, 1)], horizon=3)


def network(pay):
    """Accepting everything earns `pay` three times."""
    return ResourceNetwork({"seat": 3}, [Request({"seat": 1}, pay, 1)], 3)


def single(pay=5):
    return gym.make("SMDP-v0", model=model(pay))


def single_network(pay=5):
    return gym.make("SMDPNetwork-v0", network=network(pay))


def native(pay=5):
    return gym.make_vec("SMDP-v0", 2, model=model(pay))


def native_network(pay=5):
    return gym.make_vec("SMDPNetwork-v0", 2, network=network(pay))


def sync(pay=5):
    return gym.vector.SyncVectorEnv([partial(single, pay)] * 2)


def dummy(pay=5):
    return DummyVecEnv([partial(single, pay)] * 2)


def in_turn(envs):
    turns = cycle(envs)
    return lambda: next(turns)


class InTurn(gym.Wrapper):
    def __init__(self, envs):
        super().__init__(envs[0])
        self.turns = in_turn(envs)

    def reset(self, **keywords):
        self.env = self.turns()
        return self.env.reset(**keywords)


class Delegates(InTurn):
    """It leaves `env` alone, and plays another attribute."""

    def reset(self, **keywords):
        self.current = self.turns()
        return self.current.reset(**keywords)

    def step(self, action):
        return self.current.step(action)


class GoesOn(gym.Wrapper):
    """One episode runs through both environments."""

    def __init__(self, envs):
        super().__init__(envs[0])
        self.first, self.second = envs

    def reset(self, **keywords):
        self.env = self.first
        return self.env.reset(**keywords)

    def step(self, action):
        observation, reward, ended, cut, info = self.env.step(action)
        if ended and self.env is self.first:
            self.env = self.second
            observation, info = self.env.reset()
            ended = False
        return observation, reward, ended, cut, info


class VectorInTurn(gym.vector.VectorWrapper):
    def __init__(self, envs):
        super().__init__(envs[0])
        self.turns = in_turn(envs)

    reset = InTurn.reset


class VecInTurn(VecEnvWrapper):
    def __init__(self, envs):
        super().__init__(envs[0])
        self.turns = in_turn(envs)

    def reset(self):
        self.venv = self.turns()
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


@pytest.mark.sliced(every=8)
@pytest.mark.parametrize("were_reset", [False, True])
@pytest.mark.parametrize("pays", [(5, 7), (5, 5)])
@pytest.mark.parametrize(
    ("wrapper", "make"),
    [
        *((each, single) for each in (InTurn, Delegates, GoesOn)),
        *((each, single_network) for each in (InTurn, Delegates, GoesOn)),
        *((VectorInTurn, make) for make in (native, native_network, sync)),
        (VecInTurn, dummy),
    ],
)
def test_a_swap_is_refused_and_the_advice_works(wrapper, make, pays, were_reset):
    envs = [make(pay) for pay in pays]
    if were_reset:
        for env in envs:
            env.reset()
    for play in (planners.simulate, planners.record):
        with pytest.raises(InputError, match=f"{wrapper.__name__} {SWAPPED}.* on its own"):
            play(wrapper(envs), TAKE, 4)
    assert [planners.simulate(env, TAKE, 4).mean for env in envs] == [3 * pay for pay in pays]


@pytest.mark.parametrize("wrapper", [InTurn, Delegates])
def test_a_swap_at_the_first_reset_and_inside_a_copy(wrapper):
    def make():
        env = wrapper([single(5), single(7)])
        env.turns()
        return env

    for env in (make(), DummyVecEnv([make] * 2), gym.vector.SyncVectorEnv([make] * 2)):
        with pytest.raises(InputError, match=SWAPPED):
            planners.simulate(env, TAKE, 1)


def test_a_problem_that_is_swapped_inside_the_environment():
    class Rebuilds(gym.Wrapper):
        def reset(self, **keywords):
            self.unwrapped.__init__(model=model(7))
            return self.env.reset(**keywords)

    env = Rebuilds(single(5))
    with pytest.raises(InputError, match=SWAPPED):
        planners.simulate(env, TAKE, 4)
    assert env.unwrapped.model == model(5)


def test_wrappers_that_keep_their_environment_are_played():
    class SkipsEveryOtherStep(gym.Wrapper):
        def reset(self, **keywords):
            self.seen, info = self.env.reset(**keywords)
            self.skips = False
            return self.seen, info

        def step(self, action):
            self.skips = not self.skips
            if self.skips:
                return self.seen, -1.0, False, False, {}
            self.seen, *rest = self.env.step(action)
            return self.seen, *rest

    assert planners.simulate(SkipsEveryOtherStep(single()), TAKE, 4).mean == 12
    env = single().unwrapped
    doubled = wrappers.TransformReward(env, lambda reward: 2 * reward)
    assert planners.simulate(InTurn([env, doubled]), TAKE, 4).returns.tolist() == [15, 30, 15, 30]


def test_exact_results_name_the_wrapper_that_swaps():
    env = InTurn([single(5), single(7)])
    with pytest.warns(Notice, match="model alone. It ignores InTurn"):
        assert planners.evaluate(env, TAKE).value == 15
    with pytest.warns(Notice, match="model alone. It ignores InTurn"):
        assert planners.regret(env, TAKE).total == 0
    with pytest.raises(InputError, match="through InTurn"):
        planners.RecordRegret(env)


def test_record_regret_beneath_and_above_a_swap():
    env = InTurn([planners.RecordRegret(single(pay)) for pay in (5, 7)])
    for pay in (5, 7):
        env.reset()
        infos = [env.step(0)[4] for _ in range(3)]
        assert infos[-1]["regret"] == 3 * (pay - 1)
    env = planners.RecordRegret(single(5))
    env.env = single(7)
    with pytest.raises(InputError, match=SWAPPED):
        env.reset()
    envs = planners.RecordRegret(sync(5))
    envs.reset()
    envs.unwrapped.envs[1] = single(7)
    with pytest.raises(InputError, match=SWAPPED):
        envs.reset()


def charge(layer, name="step"):
    """Make each step cost 1, by replacing a method on the object."""
    step = getattr(layer, name)

    def charged(*action):
        observation, reward, *rest = step(*action)
        return observation, reward - 1, *rest

    setattr(layer, name, charged)


LAYERS = {
    "outermost": (single, lambda env: env, "step"),
    "between": (lambda: Monitor(single()), lambda env: env.env.env, "step"),
    "innermost": (single, lambda env: env.unwrapped, "step"),
    "observer": (lambda: wrappers.FlattenObservation(single()), lambda env: env, "step"),
    "network": (single_network, lambda env: env, "step"),
    "innermost network": (single_network, lambda env: env.unwrapped, "step"),
    "native": (native, lambda env: env, "step"),
    "native network": (native_network, lambda env: env, "step"),
    "sync": (sync, lambda env: env, "step"),
    "dummy": (dummy, lambda env: env, "step"),
    "dummy, waiting": (dummy, lambda env: env, "step_wait"),
    "monitor": (lambda: VecMonitor(dummy()), lambda env: env, "step_wait"),
    "adapter": (lambda: SB3VecEnv(native()), lambda env: env, "step_wait"),
    "adapted": (lambda: SB3VecEnv(native()), lambda env: env.gymnasium_env, "step"),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_step_that_is_replaced_on_the_object(name):
    make, layer_of, method = LAYERS[name]
    env = make()
    layer = layer_of(env)
    charge(layer, method)
    assert planners.simulate(env, TAKE, 4).mean == 12
    assert planners.record(env, TAKE, 2)["reward"].to_pylist() == [4] * 6
    if "network" not in name:
        named = f"{type(layer).__name__} with its {method} replaced"
        with pytest.warns(Notice, match=f"ignores {named}"):
            assert planners.evaluate(env, TAKE).value == 15


def test_record_regret_refuses_a_replaced_step_until_it_is_put_back():
    env = single()
    step = env.step
    charge(env)
    with pytest.raises(InputError, match="with its step replaced"):
        planners.RecordRegret(env)
    env.step = step
    assert planners.RecordRegret(env).env is env


def test_one_copy_with_a_replaced_step():
    envs = dummy()
    charge(envs.envs[1])
    with pytest.raises(InputError, match="copy 1"):
        planners.simulate(envs, TAKE, 4)


@pytest.mark.slow
def test_a_replaced_step_around_other_processes():
    envs = gym.make_vec("SMDPRouting-v0", 1, "async")
    charge(envs)
    try:
        with pytest.raises(InputError, match="step replaced cannot be applied here"):
            planners.simulate(envs, TAKE, 4)
    finally:
        envs.close()


@pytest.mark.parametrize("layer_of", [lambda env: env, lambda env: env.unwrapped])
def test_a_reset_that_is_replaced_on_the_object(layer_of):
    env = gym.make("SMDPRouting-v0")
    plan = planners.solve(env)
    layer = layer_of(env)
    reset = layer.reset
    layer.reset = lambda seed=None, options=None: reset(seed=seed, options={"state": "Harbour"})
    from_harbour = plan.values[0, plan.model.state_index("Harbour")]
    returns = planners.simulate(env, plan, 200).returns
    assert agrees(returns, from_harbour)
    assert not agrees(returns, plan.value)


def test_the_adapter_restarts_through_a_replaced_reset():
    envs = native()
    reset = envs.reset
    calls = []
    envs.reset = lambda **keywords: calls.append(keywords) or reset(**keywords)
    adapter = SB3VecEnv(envs)
    adapter.reset()
    for _ in range(3):
        adapter.step(np.ones(2, int))
    assert len(calls) == 2


def test_hooks_that_are_replaced_on_the_object():
    env = wrappers.TransformReward(single(), lambda reward: reward)
    env.reward = lambda reward: 2 * reward
    assert planners.simulate(env, TAKE, 4).mean == 30
    env = wrappers.TransformAction(single(), lambda action: action, None)
    env.action = lambda action: 0
    assert planners.simulate(env, TAKE, 4).mean == 3

    def last_epoch_only(observations):
        return observations[:, 0] == 2

    env = wrappers.FlattenObservation(single())
    core = env.unwrapped
    env.observation = lambda _: np.array([core.offer.epoch if core.offer else 0])
    assert planners.evaluate(env, last_epoch_only, wrapped=True).value == 1 + 1 + 5
    assert planners.simulate(env, last_epoch_only, 4, wrapped=True).mean == 1 + 1 + 5


def charging(step):
    @wraps(step)
    def charged(self, action):
        observation, reward, *rest = step(self, action)
        return observation, reward - 1, *rest

    return charged


@pytest.mark.parametrize("where", ["subclass", SequentialEnv, wrappers.OrderEnforcing])
def test_a_step_that_wraps_the_original(where, monkeypatch):
    class Charges(SequentialEnv):
        step = charging(SequentialEnv.step)

    if where == "subclass":
        env = Charges(model=model(5))
    else:
        monkeypatch.setattr(where, "step", charging(where.step))
        env = single()
    assert planners.simulate(env, TAKE, 4).mean == 12
    with pytest.warns(Notice, match="model alone"):
        assert planners.evaluate(env, TAKE).value == 15


@pytest.mark.slow
@pytest.mark.parametrize("where", ["core", "wrapper", "class", "nowhere"])
@pytest.mark.parametrize("kind", [gym.vector.AsyncVectorEnv, SubprocVecEnv])
def test_a_replaced_step_in_another_process(kind, where, monkeypatch):
    def make():
        env = single()
        if where == "class":
            SequentialEnv.step = charging(SequentialEnv.step)
        elif where != "nowhere":
            charge(env.unwrapped if where == "core" else env)
        return env

    with monkeypatch.context() as patch:  # Gymnasium calls `make` in this process too.
        patch.setattr(SequentialEnv, "step", SequentialEnv.step)
        envs = kind([make], start_method="fork") if kind is SubprocVecEnv else kind([make])
    try:
        if where == "nowhere":
            assert planners.simulate(envs, TAKE, 4).mean == 15
        else:
            with pytest.raises(InputError, match=r"step.*cannot be applied.*made in this process"):
                planners.simulate(envs, TAKE, 4)
        envs.reset()
        assert (envs.step(np.ones(1, int))[1][0] == 5) == (where == "nowhere")
    finally:
        envs.close()


@pytest.mark.parametrize(
    ("make", "layer_of"),
    [
        (single, lambda env: env),
        (single, lambda env: env.unwrapped),
        (native, lambda env: env),
        (sync, lambda env: env.envs[1].unwrapped),
    ],
)
def test_a_step_that_is_replaced_beneath_record_regret(make, layer_of):
    env = planners.RecordRegret(make())
    env.reset()
    layer = layer_of(env.env)
    charge(layer)
    with pytest.raises(InputError, match="with its step replaced"):
        env.reset()
    del layer.step
    env.reset()


def test_our_own_notes_beneath_record_regret_are_no_replacement():
    def make():
        env = planners.RecordRegret(single())
        charge(env)
        return env

    assert planners.record(DummyVecEnv([make]), TAKE, 1)["reward"].to_pylist() == [4] * 3


@pytest.mark.parametrize("method", ["step", "reset"])
@pytest.mark.parametrize("held", ["attribute", "wrapped", "nested", "get_env"])
@pytest.mark.parametrize("is_vector", [False, True])
def test_judging_names_a_method_that_is_replaced_in_the_arena(method, held, is_vector):
    arena = open_arena(model(5), 0, Mock())
    env = arena.make_vec(2) if is_vector else arena.make_env()
    watcher = (wrappers.vector if is_vector else wrappers).RecordEpisodeStatistics
    attributes = {
        "attribute": {"env": env},
        "wrapped": {"env": watcher(env)},
        "nested": {"parts": {"env": env}},
        "get_env": {"get_env": lambda: env},
    }
    agent = SimpleNamespace(**attributes[held])
    agent.predict = lambda observations, **_: (np.ones(len(observations), int), None)
    task = WrapperChain.of(model(5))
    assert judge(task, agent, [], 0, False).unapplied == ()
    original = getattr(env, method)
    setattr(env, method, wraps(original)(lambda *given, **named: original(*given, **named)))
    scoring = judge(task, agent, [], 0, False)
    assert scoring.unapplied == (f"the replaced {method} of {type(env).__name__}",)
    assert scoring.values[scoring.best].value == 15


def test_a_step_replaced_on_an_imported_environment_gets_a_notice():
    env = gym.make("FrozenLake-v1")
    step = env.step
    env.step = lambda action: step(3 - action)
    with pytest.warns(smdp_gym.Notice, match="its replaced step changes is not in P"):
        smdp_gym.from_gymnasium(env, 10)


def test_a_step_patched_on_our_vector_class_is_played_by_the_adapter(monkeypatch):
    from smdp_experiments import SB3VecEnv

    envs = gym.make_vec("SMDPGrid-v0", 2)
    step = type(envs).step

    def unpaid(self, actions):
        observations, rewards, *rest = step(self, actions)
        return observations, 0 * rewards, *rest

    adapter = SB3VecEnv(envs)
    adapter.reset()
    monkeypatch.setattr(type(envs), "step", unpaid)
    assert not adapter.step(np.ones(2, int))[1].any()
