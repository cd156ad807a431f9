"""The text of an error or a notice, with the options that it names kept as data.

Python users read `horizon=None` where users of the command read `--horizon inf`. So a message never
spells an option out. It is put together with `+`:

    raise InputError("this never ends: give " + option("horizon", Placeholder("N")))

An f-string or `str.join` gives plain text, in which the options stay as Python spells them.
"""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum
from typing import Any, Self, TypeAlias

from typing_extensions import override


class Placeholder(str):
    """Stands for a value that the user is to choose, such as FILE. It is shown without quotes."""


class NoValue(Enum):
    """In place of an option's value."""

    TO_GIVE = "to give"  # as in "give horizon="
    AS_GIVEN = "as given"  # as in "horizon must be at least 1"


@dataclass(frozen=True)
class Option:
    """A keyword argument that a message names."""

    keyword: str
    value: object

    def in_python(self) -> str:
        """Such as `horizon=None`, `horizon=` or `horizon`."""
        if self.value is NoValue.AS_GIVEN:
            return self.keyword
        if self.value is NoValue.TO_GIVE:
            return f"{self.keyword}="
        return f"{self.keyword}={_literal(self.value)}"


@dataclass(frozen=True)
class Advice:
    """A clause that is of use only to a reader who can give each option in it."""

    clause: "Message"
    otherwise: "Message"


Part: TypeAlias = str | Option | Advice
# How a reader would give an option, or None if they cannot.
Spelling: TypeAlias = Callable[[Option], str | None]


class Message(str):
    """Text that remembers its `parts`. As a string, it spells the options as Python does."""

    parts: tuple[Part, ...]

    def __new__(cls, *given: Part) -> Self:
        parts: list[Part] = []
        for each in given:
            parts += each.parts if isinstance(each, Message) else [each]
        message = super().__new__(cls, _spelled(parts, Option.in_python))
        message.parts = tuple(parts)
        return message

    @override
    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.parts

    @override
    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def spelled(self, spelling: Spelling) -> str:
        """The text for a reader who gives options in this way, less advice that they cannot take.

        Any other option that they cannot give stays as Python spells it.
        """
        return _spelled(self.parts, spelling)

    def options(self) -> list[Option]:
        """All that it names, in order."""
        found = []
        for part in self.parts:
            if isinstance(part, Advice):
                found += part.clause.options()
            elif isinstance(part, Option):
                found.append(part)
        return found

    def with_options(self, replace: Callable[[Option], Option]) -> "Message":
        """The same message about other options, for a caller that passed its own on under them."""
        parts: list[Part] = []
        for part in self.parts:
            if isinstance(part, Advice):
                parts.append(Advice(part.clause.with_options(replace), part.otherwise))
            elif isinstance(part, Option):
                parts.append(replace(part))
            else:
                parts.append(part)
        return Message(*parts)


def option(keyword: str, value: object = NoValue.TO_GIVE) -> Message:
    """An option to give: `sheet="Fares"` and `--sheet Fares`, or with no value `sheet=`."""
    return Message(Option(keyword, value))


def argument(keyword: str) -> Message:
    """The name of what the user gave: `horizon`, or `--horizon` if that is what they typed."""
    return Message(Option(keyword, NoValue.AS_GIVEN))


def advice(clause: str, otherwise: str = "") -> Message:
    """`clause` for a reader who can give all its options, and `otherwise` for any other."""
    return Message(Advice(Message(clause), Message(otherwise)))


def joined(separator: str, texts: Iterable[str]) -> Message:
    """As `separator.join(texts)`, but keeping their options."""
    parts: list[Part] = []
    for text in texts:
        parts += [separator, text] if parts else [text]
    return Message(*parts)


def message_of(raised: BaseException | str) -> Message:
    """The text of an error or a warning, with its options if it has any."""
    if isinstance(raised, str):
        return Message(raised)
    if len(raised.args) == 1 and isinstance(raised.args[0], Message):
        return raised.args[0]
    return Message(str(raised))


def _spelled(parts: Iterable[Part], spelling: Spelling) -> str:
    texts = []
    for part in parts:
        if isinstance(part, Advice):
            can_follow = all(spelling(each) is not None for each in part.clause.options())
            chosen = part.clause if can_follow else part.otherwise
            texts.append(chosen.spelled(spelling))
        elif isinstance(part, Option):
            texts.append(spelling(part) or part.in_python())
        else:
            texts.append(part)
    return "".join(texts)


def _literal(value: object) -> str:
    """`value` as it would be written in Python."""
    if isinstance(value, Placeholder):
        return value
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, dict):
        items = [f"{_literal(key)}: {_literal(each)}" for key, each in value.items()]
        return "{" + ", ".join(items) + "}"
    return repr(value)
