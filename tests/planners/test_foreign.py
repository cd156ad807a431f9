"""Environments and agents of libraries that we know nothing of."""

import gymnasium as gym
import pytest
from foreign import Above, Forwarding, Holding, Shifting, shifted
from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import planners
from smdp_gym import InputError, Notice

pytestmark = pytest.mark.filterwarnings("error::smdp_gym.Notice")
WORTH = pytest.approx(36.814, abs=1e-3)
NOT_APPLIED = "not applied.*normalise inside the policy"
FOREIGN = [
    lambda make: Shifting(make(), make()),
    lambda make: Forwarding(make().unwrapped),
    lambda make: Forwarding(Shifting(make())),
    lambda make: shifted(Holding(make())),
]


def admissions(observation="features"):
    return gym.make("SMDPAdmissions-v0", observation=observation)


def test_predict_needs_no_keywords_and_may_give_bare_actions():
    assert planners.evaluate(admissions(), Above()).value == WORTH


@pytest.mark.parametrize("wrap", FOREIGN)
def test_the_encoding_is_kept_and_the_wrappers_are_named(wrap):
    env = wrap(admissions)
    with pytest.warns(Notice, match=f"{type(env).__name__}.*{NOT_APPLIED}") as notices:
        assert planners.evaluate(env, Above()).value == WORTH
    assert len(notices) == 1


@pytest.mark.parametrize("wrap", FOREIGN)
@pytest.mark.parametrize("name", ["SMDPAdmissions-v0", "SMDPNetwork-v0"])
def test_episodes_are_those_of_our_own_environment(wrap, name):
    def make():
        return admissions() if name == "SMDPAdmissions-v0" else gym.make(name)

    with pytest.warns(Notice, match=NOT_APPLIED):
        table = planners.record(wrap(make), Above(), 2)
    assert table["reward"] == planners.record(make(), Above(), 2)["reward"]


def test_gymnasium_wrappers_beneath_are_applied():
    with pytest.warns(Notice, match=NOT_APPLIED):
        estimate = planners.simulate(Shifting(shifted(admissions())), Above(-0.6), 2000)
    assert estimate.mean == pytest.approx(36.814, abs=4 * estimate.stderr)


def test_an_agents_own_foreign_environment_is_named():
    model = admissions().unwrapped.model
    agent = Above(get_env=lambda: Shifting(admissions()))
    with pytest.warns(Notice, match=NOT_APPLIED):
        assert planners.evaluate(model, agent).value == WORTH
    with pytest.warns(Notice, match=NOT_APPLIED):
        planners.evaluate(admissions(), Above(get_env=lambda: Shifting("in another process")))


def test_what_has_no_one_environment_is_refused():
    with pytest.raises(InputError, match="pass one copy"):
        planners.evaluate(Shifting(admissions(), admissions("indices")), Above())
    for problem in (Shifting(gym.make("CartPole-v1")), Above(held=admissions())):
        with pytest.raises(InputError, match="expected a Model or an smdp-gym environment"):
            planners.evaluate(problem, Above())


def test_a_replay_buffer_is_not_taken_for_a_normaliser(tmp_path):
    def make():
        return gym.make("SMDPRouting-v0", observation="features")

    def trained(env):
        agent = DQN("MlpPolicy", env, buffer_size=50, seed=0).learn(20)
        agent.save(tmp_path / "agent")
        return agent, DQN.load(tmp_path / "agent")

    live, saved = trained(make())
    assert planners.evaluate(make(), live).value == planners.evaluate(make(), saved).value
    # Clipped this far, scaled observations stay within the space.
    _, saved = trained(VecNormalize(DummyVecEnv([make]), clip_obs=0.3))
    for agent in (saved, DQN.load(tmp_path / "agent", make())):
        with pytest.warns(Notice, match="VecNormalize.load"):
            planners.evaluate(make(), agent)


def test_a_function_beneath_a_users_own_observation_wrapper_gets_a_notice():
    class Shifted(gym.Wrapper):
        def reset(self, **options):
            seen, info = self.env.reset(**options)
            return seen - 1, info

    env = Shifted(gym.make("SMDPAdmissions-v0", observation="features"))
    with pytest.warns(Notice) as notices:
        planners.simulate(env, lambda seen: seen[:, 0] > 0.4, 20, seed=0)
    assert sum("observations from beneath Shifted" in str(each.message) for each in notices) == 1
