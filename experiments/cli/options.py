"""Options that several commands share, and numbers as people type them: 0.95, 0,95 or 95%."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import typer

_EVERYDAY = re.compile(r"\s*([+-]?(?:[0-9]+(?:[.,][0-9]+)?|[.,][0-9]+))\s*(%?)\s*")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def everyday_number(text: str) -> float | None:
    """The number in `text`, if it has a decimal comma or a per cent sign."""
    if not (found := _EVERYDAY.fullmatch(text)) or not ("," in text or found[2]):
        return None
    digits, percent = found.groups()
    if _THOUSANDS.fullmatch(digits):
        whole, decimal = (digits.replace(",", mark) + percent for mark in ("", "."))
        raise ValueError(f"{digits}{percent} could be {whole} or {decimal}: write one of those")
    # An exponent rounds once, where dividing by 100 would round twice.
    return float(digits.replace(",", ".") + ("e-2" if percent else ""))


def read_number(text: str) -> float:
    """The number in `text`, or a ValueError that says what is wrong."""
    if (number := everyday_number(text)) is not None:
        return number
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number such as 0.95, 0,95 or 95%") from None


def parse_option(text: str) -> float:
    try:
        return read_number(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Seed = Annotated[int, typer.Option(min=0, help="Seeds the noise, not the problem.")]


def text_option(metavar: str, description: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=description)


def flag(name: str, description: str) -> Any:
    return typer.Option(name, help=description)


def number_option(description: str) -> Any:
    return typer.Option(metavar="X", help=description, parser=parse_option)


def was_given(context: typer.Context, name: str) -> bool:
    """Whether the user typed this option, even if with its default value."""
    source = context.get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


@dataclass(frozen=True)
class Source:
    """Everything on the command line that says which problem is meant."""

    problem: Annotated[
        str, typer.Argument(metavar="PROBLEM", help="An id, a file, or file.py:name.")
    ]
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
    best_order: Annotated[bool, flag("--best-order", "View the actions in the best order.")] = False
    heuristic: Annotated[
        bool, flag("--heuristic", "As --best-order, but inexact beyond 16 actions.")
    ] = False
    tolerance: Annotated[
        float | None, number_option("With no horizon, the error to allow in a value.")
    ] = None
    max_iterations: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="With no horizon, give up after N.")
    ] = None

    @property
    def limits(self) -> dict[str, Any]:
        """The solvers' keywords that were given."""
        given = {"tolerance": self.tolerance, "max_iterations": self.max_iterations}
        return {key: value for key, value in given.items() if value is not None}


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
