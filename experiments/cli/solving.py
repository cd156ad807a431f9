"""The commands that give the optimum and its rule: solve, explain and template."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from .options import Json, Source, text_option, with_options


@with_options(Source)
def solve(
    source: Source,
    method: Annotated[
        Literal["threshold", "lp"], typer.Option(help="The recursion, or the paper's LP.")
    ] = "threshold",
    rule: Annotated[
        Path | None, text_option("FILE", "Write the rule as .csv, .tsv or .xlsx.")
    ] = None,
    plot: Annotated[
        Path | None, text_option("FILE", "Draw value and gain as .png, .svg or .pdf.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Find the optimum, and what looking first is worth."""
    import planners
    from smdp_gym.files.tables.writing import TABLE_SUFFIXES

    from .output import PICTURES, announce, describe, prepare, print_json, print_table
    from .problems import open_problem

    prepare(rule, TABLE_SUFFIXES, "--rule", source.problem)
    prepare(plot, PICTURES, "--plot")
    model = open_problem(source)
    plan, standard = planners.solve(model, method), planners.solve_standard(model)
    lookahead = planners.solve_lookahead(model)
    heading = describe(source.problem, model)
    if rule is not None:
        from ..advice.rule import write_rule

        write_rule(rule, plan)
    if plot is not None:
        from ..figures.rules import RULE_PANELS
        from ..figures.values import draw_values

        draw_values(plot, heading, plan, standard, RULE_PANELS.get(source.problem))
    if as_json:
        print_json(
            {
                "value": plan.value,
                "standard_value": standard.value,
                "lookahead_value": lookahead.value,
                "gain": plan.value - standard.value,
                "method": method,
                "n_states": model.n_states,
                "horizon": model.horizon,
                "discount": model.discount,
            }
        )
        return
    rows = [
        ("Standard", standard.value, "choose without looking"),
        ("Sequential", plan.value, "look, then accept or reject"),
        ("Lookahead", lookahead.value, "see every action at once"),
        ("Gain", plan.value - standard.value, "sequential minus standard"),
    ]
    print_table(heading, ("", "Value", ""), rows)
    announce({"Rule": rule, "Picture": plot})


@with_options(Source)
def explain(
    source: Source,
    state: Annotated[
        str | None, text_option("STATE", "The state; by default the likeliest start.")
    ] = None,
    epoch: Annotated[int, typer.Option(min=0, help="The epoch, from 0.")] = 0,
    as_json: Json = False,
) -> None:
    """Say in plain words what to accept in one state."""
    import planners

    from ..advice import sentences
    from .output import print_json
    from .problems import open_problem

    model = open_problem(source)
    index = int(model.start.argmax()) if state is None else model.state_index(state)
    lines = sentences.explain(planners.solve(model), index, epoch)
    if as_json:
        print_json({"state": model.states[index], "epoch": epoch, "lines": lines})
    else:
        print(*lines, sep="\n")


def template(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new .csv, .tsv or .xlsx file.")],
) -> None:
    """Write a small, filled-in table to start from."""
    import shlex

    from smdp_gym.files.tables.writing import TABLE_SUFFIXES

    from ..advice.template import write_template
    from .output import announce, prepare

    prepare(file, TABLE_SUFFIXES, "template")
    write_template(file)
    announce({"Table": file, "Edit it, then run": f"smdp solve {shlex.quote(str(file))}"})
