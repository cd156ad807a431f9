import pickle
from collections import namedtuple

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from reference import random_model, seeds

from smdp_gym import InputError, Model, grid, investment
from smdp_gym.envs.encodings import ENCODINGS, encoding_for
from smdp_gym.envs.features import state_variables
from smdp_gym.envs.observations import encode
from smdp_gym.model.data import stage_at

Stock = namedtuple("Stock", "units market")


def every_observation(model):
    width, rows = len(encoding_for(model).sizes), []
    for epoch in range(model.horizon or 1):
        transitions = stage_at(model, epoch).expanded().transitions
        shown = np.flatnonzero(transitions.outcome_shown)
        rows += encode(transitions, epoch, shown, width).tolist()
    for epoch in range((model.horizon or 0) + 1):
        rows += [[state, 0, model.n_states, epoch, 0][:width] for state in range(model.n_states)]
    return np.array(rows)


def check_round_trip(model):
    indices = every_observation(model)
    for name in ENCODINGS:
        encoding = pickle.loads(pickle.dumps(encoding_for(model, name)))
        observations = encoding.encode(indices)
        assert observations[0] in encoding.space
        np.testing.assert_equal(encoding.decode(observations), indices)
        np.testing.assert_equal(encoding.decode(observations[-1]), indices[-1:])
        if name == "discrete":
            assert sorted(observations) == list(range(encoding.space.n))


def ring(labels):
    steps = zip(labels, [*labels[1:], labels[0]], strict=True)
    rows = [[(here, "go", there, 1, 1), (here, "stay", here, 1, 0)] for here, there in steps]
    return Model.from_outcomes([row for pair in rows for row in pair], 2)


@given(seeds)
def test_every_observation_decodes_and_both_environments_agree_with_encode(seed):
    check_round_trip(model := random_model(seed))
    for name in ENCODINGS[1:]:
        one = gym.make("SMDP-v0", model=model, observation=name).unwrapped
        many = gym.make_vec("SMDP-v0", 3, model=model, observation=name)
        seen, batch, ended = one.reset(seed=0)[0], many.reset(seed=0)[0], False
        for turn in range(8):
            np.testing.assert_equal(seen, one.encoding.encode(one.indices())[0])
            np.testing.assert_equal(batch, many.encoding.encode(many.indices()))
            seen, _, ended = (*one.reset(), False) if ended else one.step(turn % 2)[:3]
            batch = many.step([0, 1, turn % 2])[0]


@pytest.mark.parametrize(
    "model",
    [
        grid(2, 3, horizon=3),
        grid(2, 3, horizon=None, discount=0.9),
        investment(budget=9, horizon=14),
        ring([0, 10**12, 10**12 + 1, 10**400, 0.5, float("inf"), None, "0", "-0", "1e999"]),
        ring([(), (1,), (1, (2, "a")), (1, (3, "b")), "end", Stock(2, "high")]),
        ring([f"{a}{b}" for a in "abcdefghij" for b in "abcdefghij"]),
        Model.from_outcomes([("only", "go", "only", 1, 1)], 2),
        Model.from_outcomes(
            [(0, 0, 0, 0.25, r) for r in (-1e30, 1, 1 + 1e-12, 1e30)] + [(0, 1, 0, 1, 0)], 2
        ),
    ],
)
def test_awkward_models_lose_nothing(model):
    check_round_trip(model)


def test_features_tell_apart_the_epochs_of_a_very_long_horizon():
    encoding = encoding_for(ring("ab").replace(horizon=10**8), "features")
    indices = np.array([[0, 0, 1, epoch] for epoch in (0, 1, 2, 10**8 - 1)])
    np.testing.assert_equal(encoding.decode(encoding.encode(indices)), indices)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["0 left", "10 left", "40 left"], [[-1], [-0.5], [1]]),
        (["room-1", "room-2", "room-3"], [[-1], [0], [1]]),
        (["at -1.5", "at 0", "at 1.5"], [[-1], [0], [1]]),
        (["home", "work"], [[1, 0], [0, 1]]),
        ([Stock(0, "low"), Stock(4, "high")], [[-1, 1, 0], [1, 0, 1]]),
        (["1 left", "3 left", "end"], [[-1, 1, 0], [1, 1, 0], [0, 0, 1]]),
    ],
)
def test_labels_become_variables(labels, expected):
    assert state_variables(ring(labels)).tolist() == expected


def test_cells_give_row_and_column_and_much_text_goes_binary():
    assert state_variables(grid(2, 3))[4].tolist() == [1, 0]
    words = [f"{a}{b}" for a in "abcdefghi" for b in "abcdefgh"]
    assert [state_variables(ring(words[:n])).shape[1] for n in (64, 65)] == [64, 7]


def test_the_features_of_an_offer():
    # A price of 5 pays 7, and offers pay from -2 to 10.
    features = encoding_for(investment(), "features").encode(np.array([[40, 0, 35, 6]]))
    assert features.tolist() == [[0.75, 0.5, 0, 1, 1, 0.75]]


@pytest.mark.parametrize("name", ENCODINGS)
@pytest.mark.parametrize(
    "bad", [-1, 0.5, 10**9, "0", None, [0.3] * 6, [np.nan] * 6, [[0, 0]], [[0], [0, 1]]]
)
def test_what_is_no_observation_is_refused(name, bad):
    with pytest.raises(InputError, match="observation"):
        encoding_for(investment(), name).decode(bad)


def test_an_impossible_offer_and_an_unknown_encoding_are_refused():
    with pytest.raises(InputError, match="no observation of this model"):
        encoding_for(investment(), "discrete").encode(np.array([[40, 0, 1, 0]]))
    with pytest.raises(InputError, match="observation must be one of 'indices'"):
        gym.make("SMDPGrid-v0", observation="pixels")
