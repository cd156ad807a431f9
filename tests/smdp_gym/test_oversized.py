"""Input that is too large, or that has no end, is refused with its cause."""

import itertools
import sys
from collections.abc import Mapping
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest

import planners
from smdp_gym import Distribution, InputError, Model, Notice, OutOfMemoryError, grid

ROW = (0, "a", 0, 1, 1)


def chain_of(step, start=()):
    return Model.from_function(lambda state: {"go": [(step(state), 1, 0)]}, 3, start=start)


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr("smdp_gym.support.memory._free_bytes", lambda: 10**7)
    monkeypatch.setattr("smdp_gym.support.memory._ALWAYS_FITS", 10**7)


@pytest.mark.parametrize(
    ("cause", "make"),
    [
        ("states", lambda: Model.from_function(dict, 3, states=range(10**30))),
        ("states, with no end", lambda: Model.from_function(dict, 3, states=itertools.count())),
        ("rows, with no end", lambda: Model.from_outcomes(itertools.repeat(ROW), 3)),
        ("epochs, with no end", lambda: Model.from_epochs(itertools.repeat(([[[1]]], [0])))),
        ("values", lambda: Distribution(range(10**16))),
        ("num_envs", lambda: gym.make_vec("SMDPGrid-v0", 25_000, observation="features")),
        ("episodes", lambda: planners.record(grid(2, 2), lambda _: 1, 10**30)),
    ],
)
def test_the_cause_is_named(little_memory, cause, make):
    with pytest.raises(OutOfMemoryError, match=f"{cause}.* is too large"):
        make()


@pytest.mark.skipif(sys.platform != "linux", reason="needs resource limits")
def test_the_limits_of_the_process_count(python):
    printed = python(
        """
        import resource, smdp_gym
        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            before = resource.getrlimit(kind)
            resource.setrlimit(kind, (3 * 10**9, before[1]))
            try:
                smdp_gym.grid(2500, 2500)
            except smdp_gym.OutOfMemoryError:
                print("refused")
            resource.setrlimit(kind, before)
        """
    )
    assert printed.split() == ["refused"] * 2


@dataclass(frozen=True)
class Node:
    parent: object


@pytest.mark.parametrize(
    ("step", "start"),
    [
        (lambda state: (state,), ()),
        (lambda state: (state, state), ()),
        (lambda state: frozenset([state]), ()),
        (Node, ()),
        (lambda text: text + text, "a"),
        (lambda number: number << number.bit_length(), 1),
    ],
)
def test_states_that_grow_for_ever(step, start):
    with pytest.raises(InputError, match="keep getting longer or nest ever deeper"):
        chain_of(step, start)


def test_states_that_nest_to_a_bound_are_explored():
    model = chain_of(lambda state: (state[0] + 1, state) if state[0] < 200 else state, (0,))
    assert model.n_states == 201


class EndlessActions(Mapping):
    __iter__, __len__ = itertools.count, int

    def __getitem__(self, action):
        return [(0, 1, 0)]


def test_endless_outcomes_and_actions(monkeypatch):
    monkeypatch.setattr("smdp_gym.model.builders.guards._MOST_GENERATED", 100)

    def model_of(*count):
        return Model.from_function(
            lambda _: {"a": itertools.repeat((0, 0.01, 2), *count)}, 1, start=0
        )

    assert planners.solve(model_of(100)).value == pytest.approx(2)
    with pytest.raises(InputError, match="state 0, action 'a': the outcomes have no end after 100"):
        model_of()
    with pytest.raises(InputError, match="state 0: the actions have no end"):
        Model.from_function(lambda _: EndlessActions(), 1, start=0)


def selling(prices):
    def actions(stock):
        return {"sell": [(stock - 1, 1, prices(stock))], "keep": [(stock, 1, 0)]} if stock else {}

    return Model.from_function(actions, 4, start=60)


def test_equal_distributions_are_kept_once(little_memory):
    samples = np.arange(40_000.0)
    once = Distribution(samples)
    with pytest.warns(Notice, match="make it once, outside the function") as notices:
        model = selling(lambda stock: stock - 2 * Distribution(samples))
    assert len(notices) == 1
    assert model == selling(lambda stock: stock - 2 * once)


def test_different_distributions_that_do_not_fit(little_memory):
    with pytest.raises(OutOfMemoryError, match="many different distributions"):
        selling(lambda stock: Distribution(np.arange(40_000.0) + stock))
