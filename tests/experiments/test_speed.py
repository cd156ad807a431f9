import json
from copy import copy
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import planners
from smdp_experiments.speed import rows, scaling, timing
from smdp_experiments.speed.timing import Comparison, measure
from smdp_gym import InputError, Model, grid


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(timing, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(timing, "_WARM_UP_SECONDS", 0.05)


def changed(result, **fields):
    wrong = copy(result)
    for name, value in fields.items():
        object.__setattr__(wrong, name, value)
    return wrong


def wrong_answers(answer):
    """Answers of the same type as the right one, which its row's check must reject."""
    match answer:
        case planners.Evaluation():
            yield changed(answer, values=answer.values * (1 + 1e-5))
        case planners.NetworkPlan():
            yield replace(answer, value=0.5 * answer.value)
            yield replace(answer, bound=0.9 * answer.value)
            yield replace(answer, bound=1e9)
        case planners.Regret():
            yield changed(answer, total=1.001 * answer.total)
        case planners.Estimate():
            yield changed(answer, returns=1.5 * answer.returns)
        case Model():
            yield grid(*[round(answer.n_states**0.5)] * 2, answer.horizon, success=0.5)
        case gym.Env():
            yield ShiftedObservations(answer)
        case Path():
            answer.write_text("".join(answer.read_text().splitlines(keepends=True)[:-1]))
            yield answer
        case {"value": value}:
            yield answer | {"value": 1.001 * value}
        case bytes():
            summary = json.loads(answer)
            yield json.dumps(summary | {"value": 1.001 * summary["value"]}).encode()
        case str():
            yield "error: it failed"
        case (float(value), planners.Backtest() as backtest):
            yield 1.001 * value, backtest
        case ([float(), *_] as returns, _):
            yield answer._replace(returns=[1.5 * each for each in returns])
        case [np.ndarray(), *_]:
            yield [rewards + 1 for rewards in answer]
        case [(_, _, _), *_]:
            yield [
                (1.5 * rewards, ended, info and info | {"regret": 2 * info["regret"]})
                for rewards, ended, info in answer
            ]
        case _:
            pytest.fail(f"there is no wrong answer for {type(answer)}")


class ShiftedObservations(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + 1


@pytest.mark.sliced(every=23)
@pytest.mark.parametrize("name", rows.all_rows(None))
def test_a_row_accepts_our_answer_and_rejects_a_wrong_one(name, tmp_path):
    comparison = rows.all_rows(tmp_path, shrink=30)[name].prepare()
    ours = comparison.ours()
    theirs = comparison.peer()
    assert comparison.check(ours, theirs)
    for wrong in wrong_answers(ours):
        assert not comparison.check(wrong, theirs)


def test_different_answers_are_not_timed():
    with pytest.raises(InputError, match="sum: the two answers differ"):
        measure("sum", Comparison(lambda: 1, lambda: 2, int.__eq__), 3)


@pytest.mark.slow
def test_the_two_sides_take_turns():
    calls = []

    def call(name):
        return lambda: calls.append(name) if calls[-1:] != [name] else None

    assert measure("turns", Comparison(call("a"), call("b"), lambda *_: True), 2)["rounds"] == 2
    assert "".join(calls) == "abababab"  # The check, the warm-up, and two rounds.


@pytest.mark.slow
def test_the_command(smdp, refused, monkeypatch, tmp_path):
    monkeypatch.setattr(scaling, "SIDES", (9,))
    monkeypatch.setattr(scaling, "TABLE_SIDE", 3)
    result = smdp("speed", "--row", "medium", "--row", "scaling", "--rounds", 1)
    assert "QuantEcon" in result.out
    # Outcomes: 49 * 25 inside, 28 * 16 at the edges, 4 * 9 in corners.
    assert "1,709" in result.out
    assert (tmp_path / "output/scaling.png").exists()
    assert "unknown row 'fast'; choose large" in refused("speed", "--row", "fast")


def test_a_row_that_does_not_fit_in_memory_is_left_out(smdp, monkeypatch):
    monkeypatch.setattr("smdp_gym.support.memory._free_bytes", lambda: 10**9)
    result = smdp("speed", "--row", "ten-million", "--json")
    assert (result.status, result.json["rows"]) == (0, {})
    assert "ten-million is left out" in result.err
