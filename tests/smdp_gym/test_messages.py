"""Errors and notices keep the options that they name as data."""

import pickle

import pytest

from smdp_gym import InputError, Model, Notice
from smdp_gym.support.messages import (
    NoValue,
    Option,
    Placeholder,
    advice,
    argument,
    joined,
    message_of,
    option,
)


def as_flag(named):
    """The spelling of a command that has every flag but --group-size."""
    if named.keyword == "group_size":
        return None
    flag = "--" + named.keyword.replace("_", "-")
    return flag if isinstance(named.value, NoValue) else f"{flag} {named.value}"


@pytest.mark.parametrize(
    ("message", "in_python"),
    [
        (argument("horizon"), "horizon"),
        (option("horizon"), "horizon="),
        (option("horizon", None), "horizon=None"),
        (option("sheet", "Café"), 'sheet="Café"'),
        (option("columns", {"state": Placeholder("HEADING")}), 'columns={"state": HEADING}'),
    ],
)
def test_a_message_is_the_text_that_python_users_read(message, in_python):
    assert message == in_python
    assert str(InputError(message)) == in_python


def test_options_survive_adding_on_either_side():
    message = "give " + option("skip_rows", 2) + " or " + option("sheet") + "."
    assert message == "give skip_rows=2 or sheet=."
    assert message.spelled(as_flag) == "give --skip-rows 2 or --sheet."


def test_options_survive_joining():
    message = joined(", ", [option("sheet"), "a heading", argument("horizon")])
    assert message == "sheet=, a heading, horizon"
    assert message.spelled(as_flag) == "--sheet, a heading, --horizon"
    assert joined(", ", []) == ""


def test_options_survive_passing_an_error_on():
    inner = InputError("give " + option("sheet"))
    outer = InputError("fares.xlsx: " + message_of(inner))
    assert message_of(outer).spelled(as_flag) == "fares.xlsx: give --sheet"


@pytest.mark.parametrize("kind", [InputError, Notice])
def test_options_and_advice_survive_pickling(kind):
    message = "give " + option("horizon", Placeholder("N")) + advice(" or " + option("group_size"))
    restored = pickle.loads(pickle.dumps(kind(message)))
    assert type(restored) is kind
    assert str(restored) == "give horizon=N or group_size="
    assert message_of(restored).spelled(as_flag) == "give --horizon N"


def test_advice_is_dropped_unless_all_its_options_can_be_given():
    possible = advice("; give " + option("sheet"))
    impossible = advice("; give " + option("sheet") + " and " + option("group_size"))
    assert ("slow" + possible).spelled(as_flag) == "slow; give --sheet"
    assert ("slow" + impossible).spelled(as_flag) == "slow"
    assert "slow" + impossible == "slow; give sheet= and group_size="


def test_dropped_advice_can_leave_other_words():
    message = advice("give " + option("group_size"), otherwise="use fewer " + argument("episodes"))
    assert message.spelled(as_flag) == "use fewer --episodes"


def test_outside_advice_an_option_without_a_flag_stays_a_keyword():
    assert option("group_size", 4).spelled(as_flag) == "group_size=4"


def test_a_caller_can_rename_the_options():
    message = option("reward", 2) + advice(" or " + option("reward"))
    renamed = message.with_options(lambda each: Option("cost", each.value))
    assert renamed.spelled(as_flag) == "--cost 2 or --cost"


def test_a_users_text_that_looks_like_an_option_is_never_changed():
    own = "horizon must be set, as in start=HOME"
    assert message_of(ValueError(own)).spelled(as_flag) == own
    assert (own + ": give " + option("start")).spelled(as_flag) == own + ": give --start"

    def actions(state):
        raise ValueError(own)

    with pytest.raises(InputError) as raised:
        Model.from_function(actions, 1, start="start=HOME")
    shown = message_of(raised.value).spelled(as_flag)
    assert shown.startswith("state 'start=HOME': the function failed")
    assert shown.endswith(f"ValueError: {own}")


def test_an_option_survives_the_place_that_a_builder_puts_before_it():
    with pytest.raises(InputError) as raised:
        Model.from_function(lambda state: {"go": [(1, 1, 0)]}, 1, states=[0])
    shown = message_of(raised.value).spelled(as_flag)
    assert shown == "state 0, action 'go': the next state 1 is not among --states"
