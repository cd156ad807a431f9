"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import typer

from .numerals import parse_option

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Seed = Annotated[int, typer.Option(min=0, help="Seeds the noise, not the problem.")]


def text_option(metavar: str, description: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=description, show_default=False)


def number_option(description: str) -> Any:
    return typer.Option(metavar="X", help=description, show_default=False, parser=parse_option)


def was_given(context: typer.Context, name: str) -> bool:
    """Whether the user typed this option, even if with its default value."""
    source = context.get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


@dataclass(frozen=True)
class Source:
    """Everything on the command line that says which problem is meant."""

    problem: Annotated[str, typer.Argument(metavar="PROBLEM", help="An environment id, or a file.")]
    horizon: Annotated[str | None, text_option("N", "The number of decisions, or inf.")] = None
    discount: Annotated[float | None, number_option("The discount per epoch, 0 to 1.")] = None
    start: Annotated[str | None, text_option("STATE", "The state to start in.")] = None
    keywords: Annotated[
        list[str] | None,
        text_option(
            "KEY=VALUE", "A keyword of the problem, such as height=5. Repeatable.", "--set"
        ),
    ] = None
    columns: Annotated[
        list[str] | None,
        text_option(
            "ROLE=HEADING", "A table's heading, such as state=Town. Repeatable.", "--column"
        ),
    ] = None
    encoding: Annotated[str | None, text_option("NAME", "A text file's encoding.")] = None
    decimal: Annotated[str | None, text_option("MARK", "A table's decimal mark, . or ,")] = None
    sheet: Annotated[str | None, text_option("NAME", "A workbook's sheet.")] = None

    @property
    def inputs(self) -> list[str]:
        """Whatever may name a file to read, the problem first."""
        values = [item.partition("=")[2] for item in self.keywords or ()]
        return [self.problem.removeprefix("smdp_gym:"), *values, *(v.strip('"') for v in values)]


@dataclass(frozen=True)
class Goal:
    """Everything on the command line that says what to optimise."""

    method: Annotated[
        Literal["threshold", "lp"], typer.Option(help="The recursion, or the paper's LP.")
    ] = "threshold"
    max_density: Annotated[
        list[str] | None,
        text_option("[STATE=]CAP", "Cap the probability of being in a state. Repeatable."),
    ] = None
    best_order: Annotated[
        bool, typer.Option("--best-order", help="View the actions in the best order.")
    ] = False
    heuristic: Annotated[
        bool, typer.Option("--heuristic", help="As --best-order, but inexact beyond 16 actions.")
    ] = False


def with_options(*groups: type) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Spread each dataclass's fields into a command's options; it gets them as one argument."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        fields = [list(inspect.signature(group).parameters.values()) for group in groups]
        own = list(inspect.signature(command).parameters.values())[len(groups) :]

        @functools.wraps(command)
        def run(**given: Any) -> Any:
            bundles = [
                group(**{field.name: given.pop(field.name) for field in its_fields})
                for group, its_fields in zip(groups, fields, strict=True)
            ]
            return command(*bundles, **given)

        parameters = [*own, *(field for its_fields in fields for field in its_fields)]
        parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in parameters]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate
