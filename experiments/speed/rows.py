"""What `smdp speed` measures."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from smdp_gym import Model, grid

from . import environments, files, functions, histories, paths, solvers, stock
from .timing import Comparison


@dataclass(frozen=True)
class Row:
    """One comparison."""

    work: str
    peer: str
    target: float | None  # the most that our time may be, over the peer's
    prepare: Callable[[], Comparison]


def all_rows(scratch: Path, shrink: int = 1) -> dict[str, Row]:
    """`shrink` divides the sizes, so that tests can check every row's answers quickly."""

    def size(full: int) -> int:
        return max(full // shrink, 3)

    def square(side: int, horizon: int | None, discount: float = 1.0) -> Model:
        return grid(size(side), size(side), horizon, discount=discount)

    def endless(states: int, actions: int, outcomes: int, reach: int | None = None) -> Model:
        shape = size(states), actions, outcomes, reach
        return solvers.random_model(*shape, horizon=None, discount=0.999)

    induction, imports = "QuantEcon backward_induction", "import gymnasium, scipy.sparse"
    return {
        "large": Row(
            "solve, 1000x1000 grid, horizon 20",
            induction,
            0.3,
            lambda: solvers.finite(square(1000, 20)),
        ),
        "medium": Row(
            "solve, 100x100 grid, horizon 100",
            induction,
            0.6,
            lambda: solvers.finite(square(100, 100)),
        ),
        "dense": Row(
            "solve, 2,000 states x 5 actions x 200 outcomes, horizon 50",
            induction,
            0.9,
            lambda: solvers.finite(solvers.random_model(size(2000), 5, size(200), horizon=50)),
        ),
        "storm": Row(
            "solve, 32x32 grid, horizon 32",
            "Storm, unrolled",
            1 / 500,
            lambda: solvers.unrolled(square(32, 32)),
        ),
        "lp": Row(
            "solve by LP, grid()",
            "Algorithm 1, one dense LP a state",
            1 / 100,
            lambda: solvers.paper_algorithm(square(10, 9)),
        ),
        "env": Row(
            "SMDPGrid-v0, 50,000 steps",
            "FrozenLake-v1",
            1 / 2,
            lambda: environments.single(size(50_000)),
        ),
        "copy": Row(
            "deepcopy of an environment, 1000x1000 grid",
            "FrozenLake-v1",
            1,
            lambda: environments.copying(square(1000, 20)),
        ),
        "vector": Row(
            "make_vec, 4,096 copies, 200 steps",
            "CartPole-v1's native one",
            1 / 1.5,
            lambda: environments.vector(size(4096)),
        ),
        "regret-env": Row(
            "RecordRegret on SMDPGrid-v0, 50,000 steps",
            "the bare environment",
            2,
            lambda: environments.single_regret(size(50_000)),
        ),
        "regret-vector": Row(
            "RecordRegret on 4,096 copies, 200 steps",
            "the bare vector environment",
            2,
            lambda: environments.vector_regret(size(4096)),
        ),
        "simulate": Row(
            "simulate, 100,000 episodes",
            "a loop over our environment",
            1 / 100,
            lambda: environments.simulating(size(100_000)),
        ),
        "capped": Row(
            "solve_constrained, grid(), cap 0.02",
            "the plain LP, linprog's default",
            1 / 7,
            lambda: solvers.capped(square(10, 9), 2 / size(10) ** 2),
        ),
        "endless-grid": Row(
            "solve, 317x317 grid, no horizon, discount 0.999",
            "QuantEcon policy iteration",
            1,
            lambda: solvers.infinite_horizon(square(317, None, 0.999), "pi"),
        ),
        "endless-random": Row(
            "solve, 100,000 states x 5 x 5 at random, discount 0.999",
            "QuantEcon modified policy iteration",
            0.7,
            lambda: solvers.infinite_horizon(endless(100_000, 5, 5), "mpi"),
        ),
        "endless-wide": Row(
            "solve, 100,000 x 5 x 20 at random, discount 0.999",
            "mdpsolver",
            0.2,
            lambda: solvers.beside_mdpsolver(endless(100_000, 5, 20)),
        ),
        "endless-actions": Row(
            "solve, 5,000 x 100 x 10 at random, discount 0.999",
            "mdpsolver",
            0.2,
            lambda: solvers.beside_mdpsolver(endless(5000, 100, 10)),
        ),
        "endless-local": Row(
            "solve, 50,000 x 5 x 5 with local moves, discount 0.999",
            "mdpsolver",
            0.2,
            lambda: solvers.beside_mdpsolver(endless(50_000, 5, 5, reach=10)),
        ),
        "lookahead": Row(
            "solve_lookahead, 1000x1000 grid, horizon 20",
            "solve",
            4,
            lambda: paths.looking_ahead(square(1000, 20)),
        ),
        "lookahead-outcomes": Row(
            "the same, with a reward for each outcome",
            "solve",
            12,
            lambda: paths.looking_ahead(paths.with_outcome_rewards(square(1000, 20))),
        ),
        "command": Row(
            "smdp solve, 1000x1000 grid, horizon 20",
            "a script that builds and solves it",
            3,
            lambda: paths.whole_command(size(1000)),
        ),
        "evaluate-function": Row(
            "evaluate a one-line function, 300x300 grid, horizon 20",
            "solve",
            20,
            lambda: paths.evaluating_a_function(square(300, 20)),
        ),
        "regret": Row(
            "regret of that function", "solve", 40, lambda: paths.tracing_regret(square(300, 20))
        ),
        "order": Row(
            "best_order on that grid", "solve", 25, lambda: paths.ordering(square(300, 20))
        ),
        "rule": Row(
            "write the rule as CSV, 100x100 grid, horizon 20",
            "Arrow's write_csv of that table",
            2,
            lambda: paths.writing_the_rule(square(100, 20), scratch),
        ),
        "ten-million": Row(
            "build and solve a grid of 10 million states, horizon 20",
            "a million",
            12,
            lambda: paths.growing(size(1000)),
        ),
        "build": Row(
            "build the 1000x1000 grid", "solve it", 5, lambda: solvers.building(size(1000))
        ),
        "function": Row(
            "from_function, a million outcomes",
            "calling the function alone",
            5,
            lambda: functions.exploring(size(50_000)),
        ),
        "function-tenfold": Row(
            "from_function, those 50,000 states",
            "a tenth of the states",
            12,
            lambda: functions.exploring_more(size(50_000)),
        ),
        "evaluate": Row(
            "evaluate its plan's policy",
            "solve it",
            3,
            lambda: solvers.evaluating(square(1000, 20)),
        ),
        "read": Row(
            "read and solve a table of a million rows",
            "pandas.read_csv alone",
            5,
            lambda: files.reading(size(200), scratch),
        ),
        "workbook": Row(
            "read a workbook of 100,000 rows",
            "python-calamine's cells alone",
            3,
            lambda: files.reading_a_workbook(size(64), scratch),
        ),
        "tenfold": Row(
            "read and solve that table",
            "a tenth of the rows",
            None,
            lambda: files.reading_more(size(200), scratch),
        ),
        "table": Row(
            "solve that table's model",
            "solve it as made by grid",
            None,
            lambda: files.solving_a_table(size(200), scratch),
        ),
        "stock": Row(
            "build and solve 1,000 units x 365 epochs x 20,000 prices",
            "a NumPy recursion for that problem",
            2,
            lambda: stock.selling(size(stock.UNITS), size(stock.PRICES), building=True),
        ),
        "stock-solve": Row(
            "solve that",
            "the same recursion",
            1,
            lambda: stock.selling(size(stock.UNITS), size(stock.PRICES), building=False),
        ),
        "stock-prices": Row(
            "solve it with 2 million prices",
            "with 20,000",
            10,
            lambda: stock.more_prices(size(stock.UNITS), size(stock.PRICES)),
        ),
        "history": Row(
            "read, fit and backtest a million fares",
            "pandas.read_csv alone",
            40,
            lambda: histories.studying(max(size(1_000_000), 10_000), scratch),
        ),
        "history-tenfold": Row(
            "the same",
            "a tenth of the fares",
            12,
            lambda: histories.studying_more(max(size(1_000_000), 100_000), scratch),
        ),
        "start": Row(
            "smdp solve SMDPGrid-v0",
            imports,
            2,
            lambda: files.starting("solve SMDPGrid-v0", "748.796", scratch),
        ),
        "help": Row("smdp --help", imports, 1, lambda: files.starting("--help", "solve", scratch)),
    }
