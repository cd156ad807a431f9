"""What `smdp speed` measures."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from smdp_gym import Model, grid

from . import environments, files, functions, histories, networks, paths, solvers, stock
from .timing import Comparison, growth


@dataclass(frozen=True)
class Row:
    """One comparison."""

    work: str
    peer: str
    target: float | None  # the most that our time may be, over the peer's
    prepare: Callable[[], Comparison]


def all_rows(scratch: Path, shrink: int = 1) -> dict[str, Row]:
    """The rows by name. `shrink` divides the sizes, so that tests can check the answers quickly."""
    rows: dict[str, Row] = {}

    def beside(peer: str, compare: Callable[..., Comparison]) -> Callable[..., None]:
        """A function that adds rows with this peer. A model among its arguments is built late."""

        def add(name: str, work: str, target: float | None, *arguments: object) -> None:
            def prepare() -> Comparison:
                return compare(*(each() if callable(each) else each for each in arguments))

            rows[name] = Row(work, peer, target, prepare)

        return add

    def size(full: int) -> int:
        return max(full // shrink, 3)

    def square(side: int, horizon: int | None, discount: float = 1.0) -> Callable[[], Model]:
        return partial(grid, size(side), size(side), horizon, discount=discount)

    def endless(states: int, *shape: int) -> Callable[[], Model]:
        return partial(solvers.random_model, size(states), *shape, horizon=None, discount=0.999)

    large = square(1000, 20)
    medium = square(300, 20)
    dense = partial(solvers.random_model, size(2000), 5, size(200), horizon=50)
    add = beside("QuantEcon backward_induction", solvers.finite)
    add("large", "solve, 1000x1000 grid, horizon 20", 0.3, large)
    add("medium", "solve, 100x100 grid, horizon 100", 0.6, square(100, 100))
    add("dense", "solve, 2,000 states x 5 actions x 200 outcomes, horizon 50", 0.9, dense)
    add = beside("Storm, unrolled", solvers.unrolled)
    add("storm", "solve, 32x32 grid, horizon 32", 1 / 500, square(32, 32))
    add = beside("Algorithm 1, one dense LP a state", solvers.paper_algorithm)
    add("lp", "solve by LP, grid()", 1 / 100, square(10, 9))

    add = beside("FrozenLake-v1", environments.single)
    add("env", "SMDPGrid-v0, 50,000 steps", 1 / 2, size(50_000))
    add = beside("FrozenLake-v1", environments.copying)
    add("copy", "deepcopy of an environment, 1000x1000 grid", 1, large)
    add = beside("CartPole-v1's native one", environments.vector)
    add("vector", "make_vec, 4,096 copies, 200 steps", 1 / 1.5, size(4096))
    add = beside("the bare environment", environments.single_regret)
    add("regret-env", "RecordRegret on SMDPGrid-v0, 50,000 steps", 2, size(50_000))
    add = beside("the bare vector environment", environments.vector_regret)
    add("regret-vector", "RecordRegret on 4,096 copies, 200 steps", 2, size(4096))
    add = beside("the bare vector environment, with restarts", environments.adapted)
    add("sb3-vector", "SB3VecEnv on 256 copies, 200 steps", None, size(256))
    add = beside("a loop over our environment", environments.simulating)
    add("simulate", "simulate, 100,000 episodes", 1 / 100, size(100_000))

    add = beside("the plain LP, linprog's default", solvers.capped)
    add("capped", "solve_constrained, grid(), cap 0.02", 1 / 7, square(10, 9), 2 / size(10) ** 2)
    add = beside("QuantEcon policy iteration", partial(solvers.infinite_horizon, method="pi"))
    work = "solve, 317x317 grid, no horizon, discount 0.999"
    add("endless-grid", work, 1, square(317, None, 0.999))
    add = beside("QuantEcon modified policy iteration", solvers.infinite_horizon)
    work = "solve, 100,000 states x 5 x 5 at random, discount 0.999"
    add("endless-random", work, 0.7, endless(100_000, 5, 5), "mpi")
    add = beside("mdpsolver", solvers.beside_mdpsolver)
    for name, shape, model in (
        ("wide", "100,000 x 5 x 20 at random", endless(100_000, 5, 20)),
        ("actions", "5,000 x 100 x 10 at random", endless(5000, 100, 10)),
        ("local", "50,000 x 5 x 5 with local moves", endless(50_000, 5, 5, 10)),
    ):
        add(f"endless-{name}", f"solve, {shape}, discount 0.999", 0.2, model)

    add = beside("solve", paths.looking_ahead)
    add("lookahead", "solve_lookahead, 1000x1000 grid, horizon 20", 4, large)
    add("lookahead-outcomes", "the same, with a reward for each outcome", 12, large, True)
    add = beside("a script that builds and solves it", paths.whole_command)
    add("command", "smdp solve, 1000x1000 grid, horizon 20", 3, size(1000))
    add = beside("solve", paths.evaluating_a_function)
    add("evaluate-function", "evaluate a one-line function, 300x300 grid, horizon 20", 20, medium)
    beside("solve", paths.tracing_regret)("regret", "regret of that function", 40, medium)
    beside("solve", paths.ordering)("order", "best_order on that grid", 25, medium)
    add = beside("Arrow's write_csv of that table", paths.writing_the_rule)
    add("rule", "write the rule as CSV, 100x100 grid, horizon 20", 2, square(100, 20), scratch)
    add = beside("a million", paths.growing)
    add("ten-million", "build and solve a grid of 10 million states, horizon 20", 12, size(1000))
    beside("solve it", paths.building)("build", "build the 1000x1000 grid", 5, size(1000))

    states = size(50_000)
    add = beside("calling the function alone", functions.exploring)
    add("function", "from_function, a million outcomes", 5, states)
    add = beside("a tenth of the states", growth(functions.exploring))
    add("function-tenfold", "from_function, those 50,000 states", 12, states, states // 10)
    beside("solve it", paths.evaluating)("evaluate", "evaluate its plan's policy", 3, large)

    side = size(200)
    add = beside("pandas.read_csv alone", files.reading)
    add("read", "read and solve a table of a million rows", 5, side, scratch)
    add = beside("python-calamine's cells alone", files.reading_a_workbook)
    add("workbook", "read a workbook of 100,000 rows", 3, size(64), scratch)
    add = beside("a tenth of the rows", growth(files.reading))
    add("tenfold", "read and solve that table", None, side, round(side / 10**0.5) + 1, scratch)
    add = beside("solve it as made by grid", files.solving_a_table)
    add("table", "solve that table's model", None, side, scratch)

    prices = size(stock.PRICES)
    units = size(stock.UNITS)
    add = beside("a NumPy recursion for that problem", partial(stock.selling, building=True))
    add("stock", "build and solve 1,000 units x 365 epochs x 20,000 prices", 2, prices, units)
    beside("the same recursion", stock.selling)("stock-solve", "solve that", 1, prices, units)
    add = beside("with 20,000", growth(stock.selling))
    add("stock-prices", "solve it with 2 million prices", 10, 100 * prices, prices, units)

    spokes = size(8)
    epochs = size(600)
    usual = (spokes, epochs, 0.9)
    wide = (10 * spokes, epochs, 0.9)
    long = (spokes, 10 * epochs, 0.09)
    add = beside("100 paths of the deterministic LP, solved 5 times each", networks.selling_seats)
    add("network", "solve_network, airline of 16 legs, 600 epochs", 0.5, usual)
    add = beside("that airline", growth(networks.selling_seats))
    add("network-resources", "the same seats in all, on 160 legs", 12, wide, usual)
    add("network-epochs", "the same seats and demand, over 6,000 epochs", 12, long, usual)

    fares, many = (max(size(1_000_000), least) for least in (10_000, 100_000))
    add = beside("pandas.read_csv alone", histories.studying)
    add("history", "read, fit and backtest a million fares", 40, fares, scratch)
    add = beside("a tenth of the fares", growth(histories.studying))
    add("history-tenfold", "the same", 12, many, many // 10, scratch)
    add = beside("one solve of its model", histories.spending)
    budget = max(size(156_000), 2000), max(size(1969), 50), size(1000), scratch
    add(
        "history-budget", "smdp offers, 156,000 rows of 300 sizes, budget 1,969 x 1,000", 5, *budget
    )

    add = beside("import gymnasium, scipy.sparse", files.starting)
    add("start", "smdp solve SMDPGrid-v0", 2, "solve SMDPGrid-v0", "748.796", scratch)
    add("help", "smdp --help", 1, "--help", "solve", scratch)
    return rows
