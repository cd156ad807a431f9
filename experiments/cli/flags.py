"""How a command spells the options that an error or a notice names."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from smdp_gym.problems.parts.dependence import CycleLabels
from smdp_gym.support.messages import NoValue, Option

# Keywords whose flag is not their own name with dashes.
_RENAMED = {"columns": "--column"}
# Keywords of a problem or of its reader. A command without a flag for one may take it by `--set`.
_OF_A_PROBLEM = {
    "capacity",
    "destination",
    "discount",
    "horizon",
    "must_fill",
    "observation",
    "order",
    "resources",
    "resources_sheet",
    "rewards",
    "start",
    "two_way",
    "unseen",
    "wait",
    "weight",
}


@dataclass(frozen=True)
class CommandSpelling:
    """A `Spelling` for one run of a command."""

    flags: Collection[str]  # all that the command has
    typed: Collection[str]  # those that the user gave

    def __call__(self, option: Option) -> str | None:
        """Such as `--horizon inf` or `--set order=listed`; None if the command has no such flag."""
        flag = _RENAMED.get(option.keyword, "--" + option.keyword.replace("_", "-"))
        if option.value is NoValue.AS_GIVEN:
            # If the flag was not typed, the value came from elsewhere, such as a file or `--set`.
            return flag if flag in self.typed else option.keyword

        value = option.value
        if option.keyword == "horizon" and value is None:
            value = "inf"
        if isinstance(value, CycleLabels):  # A history's `episodes` are no number to simulate.
            return None
        if flag in self.flags:
            return _with_value(flag, value)
        if "--set" in self.flags and option.keyword in _OF_A_PROBLEM:
            value = "" if value is NoValue.TO_GIVE else value
            return f"--set {option.keyword}={value}"
        return None


def spelling_of(command: Any, words: Sequence[str]) -> CommandSpelling:
    """The spelling for one of Typer's commands, which was run with these words."""
    flags = {flag for parameter in command.params for flag in parameter.opts}
    typed = {word.partition("=")[0] for word in words}
    return CommandSpelling(flags, flags & typed)


def _with_value(flag: str, value: object) -> str:
    """The flag as it would be typed to give this value."""
    if value is NoValue.TO_GIVE or value is True:
        return flag
    if isinstance(value, dict):
        return " ".join(f"{flag} {key}={each}" for key, each in value.items())
    if isinstance(value, list | tuple):
        return f"{flag} {','.join(map(str, value))}"
    return f"{flag} {value}"
