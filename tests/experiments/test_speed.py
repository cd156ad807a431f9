from contextlib import suppress
from copy import copy
from dataclasses import replace

import pytest

import planners
from smdp_experiments.speed import rows, scaling, timing
from smdp_experiments.speed.timing import Comparison, measure
from smdp_gym import InputError


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(timing, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(timing, "_WARM_UP_SECONDS", 0.05)


@pytest.mark.parametrize("name", rows.all_rows(None))
def test_ours_and_the_peer_give_the_same_answer(name, tmp_path):
    comparison = rows.all_rows(tmp_path, shrink=30)[name].prepare()
    ours, theirs = comparison.ours(), comparison.peer()
    assert comparison.check(ours, theirs)
    with suppress(TypeError, AttributeError, InputError):
        assert not comparison.check(None, theirs)
    if isinstance(ours, planners.Evaluation):
        wrong = copy(ours)
        object.__setattr__(wrong, "values", ours.values * (1 + 1e-5))
        assert not comparison.check(wrong, theirs)
    if isinstance(ours, planners.NetworkPlan):
        for changes in ({"value": 0.5 * ours.value}, {"bound": 0.9 * ours.value}, {"bound": 1e9}):
            assert not comparison.check(replace(ours, **changes), theirs)


def test_different_answers_are_not_timed():
    with pytest.raises(InputError, match="sum: the two answers differ"):
        measure("sum", Comparison(lambda: 1, lambda: 2, int.__eq__), 3)


def test_the_two_sides_take_turns():
    calls = []

    def call(name):
        return lambda: calls.append(name) if calls[-1:] != [name] else None

    assert measure("turns", Comparison(call("a"), call("b"), lambda *_: True), 2)["rounds"] == 2
    assert "".join(calls) == "abababab"  # The check, the warm-up, and two rounds.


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
