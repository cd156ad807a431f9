"""The command play."""

from typing import Annotated

import typer

from ..options import Source, with_options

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

    from ...advice import game as games
    from ..output import describe, print_table
    from ..problems import open_problem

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
