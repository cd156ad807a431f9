"""The commands simulate and paper."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...extras import require_extra
from ..options import Json, Seed, Source, text_option, with_options

if TYPE_CHECKING:
    from smdp_gym import Model


@with_options(Source)
def simulate(
    source: Source,
    policy: Annotated[
        str, typer.Option(metavar="NAME", help="optimal, standard, random, or an agent's .zip.")
    ] = "optimal",
    against: Annotated[
        str | None, text_option("NAME", "Estimate the lead over this policy, on the same draws.")
    ] = None,
    episodes: Annotated[
        int | None, text_option("N", "How many to play (100,000); with --precision, a limit.")
    ] = None,
    precision: Annotated[
        float | None, text_option("X", "Play until the 95% interval is the mean ± X.")
    ] = None,
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Let a saved agent sample its actions.")
    ] = False,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Estimate a policy's value by Monte Carlo."""
    import planners

    from ..output import describe, print_json, print_table
    from ..problems import open_problem

    model = open_problem(source)
    ours = named_policy(model, policy)
    theirs = None if against is None else named_policy(model, against)
    exact = planners.evaluate(model, ours, deterministic=not stochastic).value
    if theirs is not None:
        exact -= planners.evaluate(model, theirs, deterministic=not stochastic).value
    estimate = planners.simulate(
        model,
        ours,
        episodes,
        seed,
        against=theirs,
        precision=precision,
        deterministic=not stochastic,
    )
    if as_json:
        print_json({"policy": policy, "against": against, **sampled(exact, estimate), "seed": seed})
        return
    name = policy if against is None else f"{policy} minus {against}"
    print_table(
        f"{describe(source.problem, model)}; {len(estimate.returns):,} episodes",
        ("Policy", "Exact", "Sampled", "Std. error", "95% from", "to"),
        [(name, exact, estimate.mean, estimate.stderr, *estimate.interval)],
    )


def named_policy(model: "Model", name: str) -> Any:
    """The policy that `--policy` names."""
    import planners
    from smdp_gym import InputError

    from ...scoring import random_policy

    if name == "random":
        return random_policy
    if name in ("optimal", "standard"):
        return (planners.solve if name == "optimal" else planners.solve_standard)(model).policy
    if not Path(name).is_file():
        raise InputError(f"policy {name!r} is not optimal, standard, random, or an agent's file")
    require_extra("rl")
    from ...rl.deep import load_agent

    return load_agent(name)


def sampled(exact: float, estimate: Any) -> dict[str, Any]:
    """An exact value beside its estimate, as JSON gives them."""
    return {
        "value": exact,
        "mean": estimate.mean,
        "stderr": estimate.stderr,
        "interval": estimate.interval,
        "episodes": len(estimate.returns),
    }


def paper(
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

    prepare(plot, PICTURES, "--plot")
    model = open_problem(Source("SMDPGrid-v0", keywords=keywords))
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
