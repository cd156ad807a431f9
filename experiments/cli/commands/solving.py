"""The commands that give the optimum and its rule: solve, explain and template."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ..options import Goal, Json, Source, text_option, with_options


@with_options(Source, Goal)
def solve(
    source: Source,
    goal: Goal,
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
    from smdp_gym.internal import TABLE_SUFFIXES

    from ..goals import pursue
    from ..output import PICTURES, announce, describe, prepare, print_json
    from ..problems import open_problem
    from ..summary import print_summary, summarise, summarise_episodes

    prepare(rule, TABLE_SUFFIXES, "--rule", source.inputs)
    prepare(plot, PICTURES, "--plot", source.inputs)
    model = open_problem(source)
    answer, standard = pursue(model, goal), planners.solve_standard(model)
    summary = summarise(answer, standard, planners.solve_lookahead(model))
    summary |= {"method": goal.method} | summarise_episodes(answer.plan, source.problem)
    heading = describe(source.problem, model)
    if rule is not None:
        from planners.internal import write_rule

        write_rule(rule, answer.plan)
    if plot is not None:
        from ...figures.density import draw_crowding
        from ...figures.rules import RULE_PANELS
        from ...figures.values import draw_values

        panel = RULE_PANELS.get(source.problem)
        panel = partial(draw_crowding, answer.uncapped) if answer.capped else panel
        draw_values(plot, heading, answer.plan, standard, panel)
    if as_json:
        print_json(summary)
    else:
        print_summary(heading, summary, model)
        announce({"Rule": rule, "Picture": plot})


@with_options(Source, Goal)
def explain(
    source: Source,
    goal: Goal,
    state: Annotated[
        str | None, text_option("STATE", "The state; by default the likeliest start.")
    ] = None,
    epoch: Annotated[int, typer.Option(min=0, help="The epoch, from 0.")] = 0,
    as_json: Json = False,
) -> None:
    """Say in plain words what to accept in one state."""
    from planners.internal import explain as sentences

    from ..goals import pursue
    from ..output import print_json
    from ..problems import open_problem

    model = open_problem(source)
    index = int(model.start.argmax()) if state is None else model.state_index(state)
    lines = sentences(pursue(model, goal).plan, index, epoch)
    if as_json:
        print_json({"state": model.states[index], "epoch": epoch, "lines": lines})
    else:
        print(*lines, sep="\n")


def template(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new .csv, .tsv or .xlsx file.")],
) -> None:
    """Write a small, filled-in table to start from."""
    import shlex

    from smdp_gym.internal import TABLE_SUFFIXES

    from ...advice.template import write_template
    from ..output import announce, prepare

    prepare(file, TABLE_SUFFIXES, "template")
    write_template(file)
    announce({"Table": file, "Edit it, then run": f"smdp solve {shlex.quote(str(file))}"})
