"""The commands about the optimum and its rule: solve, explain, template, play and paper."""

from functools import partial
from os.path import realpath
from pathlib import Path
from typing import Annotated

import typer

from planners.policies.policy import planned_of

from .options import Goal, Json, Source, flag, number_option, text_option, was_given, with_options


@with_options(Source, Goal)
def solve(
    source: Source,
    goal: Goal,
    rule: Annotated[
        Path | None, text_option("FILE", "Write the rule as .csv, .tsv or .xlsx.")
    ] = None,
    cutoffs: Annotated[
        Path | None, text_option("FILE", "Write the cut-offs as .csv, .tsv or .xlsx.")
    ] = None,
    plot: Annotated[
        Path | None, text_option("FILE", "Draw value, gain and rule as .png, .svg or .pdf.")
    ] = None,
    page: Annotated[
        Path | None, text_option("FILE", "Write an .html page that answers: accept or reject?")
    ] = None,
    save: Annotated[Path | None, text_option("FILE", "Save the model as .smdp.")] = None,
    as_json: Json = False,
) -> None:
    """Find the optimum, and what looking first is worth."""
    import planners
    from planners.policies.tables import write_cutoffs
    from smdp_gym import InputError
    from smdp_gym.files.tables.logs import keeping_logs
    from smdp_gym.support.output import TABLE_SUFFIXES

    from ..output_files import PICTURES, prepare
    from ..reports.text import announce, describe, print_json
    from .answer import (
        look_ahead,
        print_summary,
        solve_for,
        summarise,
        summarise_episodes,
        summarise_log,
    )
    from .inputs import open_problem

    _require_cutoffs(goal, {"--cutoffs": cutoffs, "--page": page})
    if rule and cutoffs and realpath(rule) == realpath(cutoffs):
        raise InputError(f"--rule and --cutoffs both name {rule}: give each a file of its own")
    prepare(rule, TABLE_SUFFIXES, "--rule", source.inputs)
    prepare(cutoffs, TABLE_SUFFIXES, "--cutoffs", source.inputs)
    prepare(plot, PICTURES, "--plot", source.inputs)
    prepare(page, (".html",), "--page", source.inputs)
    prepare(save, (".smdp",), "--save", source.inputs)
    with keeping_logs() as logs:
        model = open_problem(source)
    answer = solve_for(model, goal)
    plan, standard = answer.plan, planners.solve_standard(model, **goal.limits)
    summary = summarise(answer, standard, look_ahead(answer.sequential, goal))
    summary |= {"method": goal.method} | summarise_episodes(plan, source.problem)
    if logs and logs[-1].model is model:
        summary |= summarise_log(logs[-1], goal)
    heading = describe(source.problem, model)
    if save is not None:
        plan.model.save(save)
    if rule is not None:
        plan.write_rule(rule)
    if cutoffs is not None:
        write_cutoffs(planned_of(plan.policy), cutoffs)
    if plot is not None:
        from ..reports.plan_figures import draw_crowding, draw_values, rule_panel

        panel = rule_panel(source.problem, model)
        panel = partial(draw_crowding, answer.uncapped) if answer.capped else panel
        draw_values(plot, heading, plan, standard, panel)
    if page is not None:
        from ..reports.pages import write_page

        write_page(page, plan, heading)
    if as_json:
        print_json(summary)
    else:
        print_summary(heading, summary, model)
        announce({"Rule": rule, "Cut-offs": cutoffs, "Picture": plot, "Page": page, "Model": save})


def _require_cutoffs(goal: Goal, options: dict[str, object]) -> None:
    from smdp_gym import InputError

    for option, given in options.items():
        if goal.max_density and given is not None:
            raise InputError(
                f"{option} needs cut-offs, and a plan under --max-density has none, because it may "
                "pass over a better offer; smdp solve --rule lists its decisions"
            )


@with_options(Source, Goal)
def explain(
    source: Source,
    goal: Goal,
    state: Annotated[
        str | None, text_option("STATE", "The state; by default the likeliest start.")
    ] = None,
    epoch: Annotated[int, typer.Option(min=0, help="The epoch, from 0.")] = 0,
    offer: Annotated[
        float | None, number_option("Judge this amount: a cost, if the problem is in costs.")
    ] = None,
    action: Annotated[str | None, text_option("ACTION", "The action of the offer.")] = None,
    next_state: Annotated[str | None, text_option("STATE", "Where the offer leads.")] = None,
    as_json: Json = False,
) -> None:
    """Say in plain words what to accept in one state."""
    from smdp_gym import InputError
    from smdp_gym.model.timing import timing_of

    from ..reports.text import print_json, with_flags
    from .answer import solve_for
    from .inputs import open_problem
    from .offer import judge

    _require_cutoffs(goal, {"--offer": offer})
    if offer is None and (action, next_state) != (None, None):
        raise InputError("--action and --next-state describe an offer: give its amount, --offer")
    model = open_problem(source)
    if timing_of(model) == "paired" and (model.horizon or model.discount < 1):
        raise InputError(
            "the epochs of a model with levels are not its offers, so it cannot be explained: "
            "get its rule from smdp offers, with --cutoffs FILE or --page FILE"
        )
    label = model.states[int(model.start.argmax()) if state is None else model.state_index(state)]
    plan = solve_for(model, goal).plan
    # Labels stand unquoted in these sentences, so only this one phrase is turned into a flag.
    lines = [
        line.replace(_WRITE_RULE, with_flags(_WRITE_RULE)) for line in plan.explain(label, epoch)
    ]
    result = {"state": label, "epoch": epoch, "lines": lines}
    if offer is not None:
        verdict, details = judge(plan, label, epoch, offer, action, next_state)
        lines.append(verdict)
        result |= details
    if as_json:
        print_json(result)
    else:
        print(*lines, sep="\n")


def template(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new .csv, .tsv or .xlsx file.")],
    history: Annotated[
        bool, flag("--history", "Write a made-up history of taxi fares, for smdp offers.")
    ] = False,
) -> None:
    """Write a small, filled-in table to start from."""
    import shlex

    from smdp_gym import InputError
    from smdp_gym.problems.routing import NETWORKS
    from smdp_gym.support.output import TABLE_SUFFIXES, write_rows

    from ..output_files import prepare
    from ..reports.text import announce

    prepare(file, TABLE_SUFFIXES, "template")
    if file.exists():
        raise InputError(f"{file} exists already; choose another name, or delete it first")
    if history:
        write_rows(file, ("date", "fare", "minutes"), _sample_history(), ())
        shift = "--reward fare --size minutes --capacity 240 --wait 3"
        command = f"smdp offers {shlex.quote(str(file))} {shift}"
        announce({"A history of made-up taxi fares": file, "For a four-hour shift, run": command})
        return
    rows = [
        (junction, road, target, probability, cost)
        for junction, road, target, costs in NETWORKS["three-exits"]
        for cost, probability in costs.items()
    ]
    write_rows(file, ("state", "action", "next_state", "probability", "cost"), rows, ())
    announce({"Table": file, "Edit it, then run": f"smdp solve {shlex.quote(str(file))}"})


def _sample_history() -> list[tuple[str, float, int]]:
    from datetime import datetime, timedelta

    from smdp_gym.problems.offers import sample_fares

    fares, minutes = sample_fares()
    times = (datetime(2024, 1, 1) + timedelta(minutes=3 * row) for row in range(len(fares)))
    return list(zip(map(str, times), fares.tolist(), minutes.tolist(), strict=True))


_WRITE_RULE = "more that plan.write_rule lists"
_ANSWERS = {
    **dict.fromkeys(("y", "yes", "a", "accept"), True),
    **dict.fromkeys(("n", "no", "r", "reject"), False),
    **dict.fromkeys(("q", "quit")),
}


@with_options(Source)
def play(
    source: Source,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Seeds the noise; by default each game differs.")
    ] = None,
) -> None:
    """Play an episode yourself, and see what each choice cost."""
    import secrets

    import planners
    from smdp_gym.support import number, printable

    from ..reports.text import describe, print_table
    from . import game as games
    from .inputs import open_problem

    model = open_problem(source)
    seed = secrets.randbelow(10**6) if seed is None else seed
    print(f"{printable(describe(source.problem, model))}; --seed {seed} plays this game again.")
    print("Accept an offer and it happens. Reject it and it is gone. The last is taken unseen.")
    game = games.play(planners.solve(model), seed, _ask)
    print()
    words = ("reject", "accept")
    if game.choices:
        print_table(
            "Your choices against the optimal rule",
            ("Epoch", "State", "Offer", "You", "The rule", "Cost"),
            [
                (*each[:3], words[each.accepted], words[each.rule_accepts], each.cost)
                for each in game.choices
            ],
        )
    cost = sum(each.cost for each in game.choices)
    print(f"Your choices cost {number(cost)} in expectation.")
    if game.ended:
        print(
            f"You earned {number(game.earned)}, and the rule expects {number(game.best)} from this "
            f"start. Luck made up {number(round(game.earned - game.best + cost, 9))}."
        )


def _ask() -> bool | None:
    while True:
        try:
            answer = input("Accept? [y]es, [n]o or [q]uit: ").strip().lower()
        except EOFError:
            return None
        except UnicodeDecodeError:
            continue
        if answer in _ANSWERS:
            return _ANSWERS[answer]
        print("Type y, n or q, then Enter.")


def paper(
    context: typer.Context,
    plot: Annotated[Path, text_option("FILE", "Where Figure 2 goes.")] = Path("output/figure2.png"),
    keywords: Annotated[
        list[str] | None, text_option("KEY=VALUE", "A keyword of the grid. Repeatable.", "--set")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run the paper's experiment and draw its Figure 2."""
    import planners

    from ..output_files import PICTURES, prepare
    from ..reports.plan_figures import draw_figure_2
    from ..reports.text import announce, describe, print_json, print_table
    from .inputs import open_problem

    source = Source("SMDPGrid-v0", keywords=keywords)
    prepare(plot, PICTURES, "--plot", source.inputs, was_given(context, "plot"))
    model = open_problem(source)
    plan, standard = planners.solve(model, "lp"), planners.solve_standard(model)
    gain = plan.values[0] - standard.values[0]
    draw_figure_2(plot, model, gain)
    result = {
        "standard_value": standard.value,
        "value": plan.value,
        "gain": plan.value - standard.value,
        "least_gain": float(gain.min()),
        "most_gain": float(gain.max()),
    }
    if as_json:
        print_json({**result, "plot": plot})
        return
    names = ("Standard", "Sequential, by LP", "Gain", "Least gain of a cell", "Most gain of a cell")
    rows = zip(names, result.values(), strict=True)
    print_table(describe("The paper's grid", model), ("", "Value"), rows)
    print("The paper's rewards are not published, so this shows its effect with other numbers.")
    announce({"Figure 2": plot})
