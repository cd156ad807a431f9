"""How a flag is declared, and the flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import typer

from ..workflows.requests import Goal, ProblemSource, read_number

Command: TypeAlias = Callable[..., None]


def option(
    metavar: str | None, description: str, *names: str, default: object = None, **settings: Any
) -> Any:
    """A parameter's default that makes it a flag. `settings` are Typer's, such as `min`."""
    return typer.Option(default, *names, metavar=metavar, help=description, **settings)


def switch(name: str, description: str) -> Any:
    """A flag that takes no value."""
    return option(None, description, name, default=False)


def number_option(description: str, default: float | None = None) -> Any:
    """A flag for a number as people type it: 0.95, 0,95 or 95%."""
    return option("X", description, default=default, parser=_parse_number)


def _parse_number(given: str | float) -> float:
    try:
        return read_number(str(given))  # Typer parses the default too, which is no text.
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def was_given(context: typer.Context, name: str) -> bool:
    """Whether the user typed this option, even if with its default value."""
    source = context.get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


def given_flags(context: typer.Context, *names: str) -> list[str]:
    """The flags that the user typed, of the options with these names."""
    named = [each for each in context.command.params if each.name in names]
    return [each.opts[0] for each in named if was_given(context, str(each.name))]


def option_group(request: type, **flags: object) -> Callable[[Command], Command]:
    """A decorator that adds a flag for each field of the dataclass `request` to a command.

    The command gets them as one argument: the one that it annotates with that class. Typer finds
    a command's flags in its signature, so the decorator puts the fields there in that one's place.
    """
    fields = inspect.signature(request).parameters.values()
    flag_parameters = [field.replace(default=flags[field.name]) for field in fields]

    def decorate(command: Command) -> Command:
        parameters = inspect.signature(command).parameters.values()
        (grouped,) = [each for each in parameters if each.annotation is request]
        others = [each for each in parameters if each is not grouped]

        @functools.wraps(command)
        def run(**given: object) -> None:
            values = {name: given.pop(name) for name in flags}
            given[grouped.name] = request(**values)
            command(**given)

        shown = [each.replace(kind=each.KEYWORD_ONLY) for each in others + flag_parameters]
        run.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in shown}
        return run

    return decorate


JSON = switch("--json", "Print one JSON object instead of tables.")
SEED = option(None, "Seeds the noise, not the problem.", default=0, min=0)
GROUP_SIZE = option("N", "For a network: plan N resources together.", default=1, min=1)
NETWORK_SEED = option(None, "For a network: seeds the sample paths.", default=0, min=0)
GOAL_NAMES = tuple(inspect.signature(Goal).parameters)

problem_options = option_group(
    ProblemSource,
    problem=typer.Argument(metavar="PROBLEM", help="An id, a file, or file.py:name."),
    horizon=option("N", "The number of decisions, or inf."),
    discount=number_option("The discount per epoch, 0 to 1."),
    start=option("STATE", "The state to start in."),
    keywords=option(
        "KEY=VALUE", "A keyword of the problem, such as height=5. Repeatable.", "--set"
    ),
    columns=option(
        "ROLE=HEADING", "A table's heading, such as state=Town. Repeatable.", "--column"
    ),
    encoding=option("NAME", "A text file's encoding."),
    decimal=option("MARK", "A table's decimal mark, . or ,"),
    sheet=option("NAME", "A workbook's sheet."),
)
goal_options = option_group(
    Goal,
    method=option(None, "The recursion, or the paper's LP.", default="threshold"),
    max_density=option("[STATE=]CAP", "Cap the probability of being in a state. Repeatable."),
    best_order=switch("--best-order", "View the actions in the best order."),
    heuristic=switch("--heuristic", "As --best-order, but inexact beyond 16 actions."),
    tolerance=number_option("With no horizon, the error to allow in a value."),
    max_iterations=option("N", "With no horizon, give up after N.", min=1),
)
