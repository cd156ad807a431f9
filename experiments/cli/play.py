"""`smdp play`."""

from ..workflows.requests import ProblemSource
from .options import option, problem_options


@problem_options
def play(
    source: ProblemSource,
    seed: int | None = option(None, "Seeds the noise; by default each game differs.", min=0),
) -> None:
    """Play an episode yourself, and see what each choice cost."""
    from ..reports.plan.game import play_in_terminal
    from ..workflows.game import Game
    from ..workflows.inputs import open_problem

    game = Game(open_problem(source), seed)
    play_in_terminal(source.problem, game)
