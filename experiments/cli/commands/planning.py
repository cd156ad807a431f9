"""The command paper."""

from pathlib import Path
from typing import Annotated

import typer

from ..options import Json, Source, text_option, was_given


def paper(
    context: typer.Context,
    plot: Annotated[Path, typer.Option(metavar="FILE", help="Where Figure 2 goes.")] = Path(
        "output/figure2.png"
    ),
    keywords: Annotated[
        list[str] | None, text_option("KEY=VALUE", "A keyword of the grid. Repeatable.", "--set")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run the paper's experiment and draw its Figure 2."""
    import planners

    from ...figures.values import draw_figure_2
    from ..output import PICTURES, announce, describe, prepare, print_json, print_table
    from ..problems import open_problem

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
    print("The paper's rewards are not published, so this matches it in kind, not in digits.")
    announce({"Figure 2": plot})
