"""What must not depend on the platform, or on how a keyword's value is spelled."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

from smdp_gym.envs.versions import AutoresetMode
from smdp_gym.model.rewards import Support


def test_tail_sums_are_right_to_the_last_digit_without_longdouble(monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    count = 10**6
    values = np.linspace(0.1, 1000, count)
    probabilities = np.full(count, 1 / count)
    _, below, above, partial = Support(values, probabilities).tails
    for rank in (1, count // 3, count - 1):
        terms = probabilities[:rank], probabilities[rank:], (probabilities * values)[rank:]
        for sums, summed in zip((below, above, partial), terms, strict=True):
            exact = math.fsum(summed.tolist())
            assert abs(sums[rank] - exact) <= math.ulp(exact)


@pytest.mark.parametrize("env_id", ["SMDPRouting-v0", "SMDPNetwork-v0"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_spec_with_an_autoreset_mode_is_written_as_json(env_id, mode):
    text = gym.make_vec(env_id, 2, autoreset_mode=mode).spec.to_json()
    assert text == gym.make_vec(env_id, 2, autoreset_mode=mode.value).spec.to_json()
    assert gym.make_vec(EnvSpec.from_json(text)).metadata["autoreset_mode"] is mode


def test_a_spec_with_numpys_numbers_is_written_as_json():
    env = gym.make("SMDPGrid-v0", horizon=np.int64(3), discount=np.float32(0.5))
    keywords = json.loads(env.spec.to_json())["kwargs"]
    assert (keywords["horizon"], keywords["discount"]) == (3, 0.5)
