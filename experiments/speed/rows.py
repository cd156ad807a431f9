"""What `smdp speed` measures."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from smdp_gym import Model, grid

from . import environments, files, functions, histories, networks, paths, programs, solvers, stock
from .storm import beside_storm
from .timing import Comparison, growth


@dataclass(frozen=True)
class Row:
    """One comparison. Its models are built only when it is prepared."""

    name: str
    work: str
    peer: str
    target: float | None  # the most that our time may be, over the peer's
    prepare: Callable[[], Comparison]


@dataclass(frozen=True)
class _Sizes:
    """Builds the rows' problems, with every size divided by `shrink`."""

    shrink: int

    def of(self, full: int) -> int:
        return max(full // self.shrink, 3)

    def grid(self, side: int, horizon: int | None, discount: float = 1.0) -> Model:
        return grid(self.of(side), self.of(side), horizon, discount=discount)

    def large_grid(self) -> Model:
        return self.grid(1000, 20)

    def medium_grid(self) -> Model:
        return self.grid(300, 20)

    def endless(self, states: int, actions: int, outcomes: int, reach: int | None = None) -> Model:
        return solvers.random_model(
            self.of(states), actions, outcomes, reach, horizon=None, discount=0.999
        )


def all_rows(scratch: Path, shrink: int = 1) -> dict[str, Row]:
    """The rows by name. `shrink` divides the sizes, so that tests can check the answers quickly."""
    sizes = _Sizes(shrink)
    rows = [
        *_solving(sizes),
        *_stepping(sizes),
        *_capping(sizes),
        *_solving_without_a_horizon(sizes),
        *_around_solve(sizes, scratch),
        *_reading(sizes, scratch),
        *_selling_a_stock(sizes),
        *_networks(sizes),
        *_histories(sizes, scratch),
        *_starting(scratch),
    ]
    return {row.name: row for row in rows}


def _solving(sizes: _Sizes) -> Iterator[Row]:
    peer = "QuantEcon backward_induction"
    dense = partial(solvers.random_model, sizes.of(2000), 5, sizes.of(200), horizon=50)
    yield Row(
        "large",
        work="solve, 1000x1000 grid, horizon 20",
        peer=peer,
        target=0.3,
        prepare=lambda: solvers.finite(sizes.large_grid()),
    )
    yield Row(
        "medium",
        work="solve, 100x100 grid, horizon 100",
        peer=peer,
        target=0.6,
        prepare=lambda: solvers.finite(sizes.grid(100, 100)),
    )
    yield Row(
        "dense",
        work="solve, 2,000 states x 5 actions x 200 outcomes, horizon 50",
        peer=peer,
        target=0.9,
        prepare=lambda: solvers.finite(dense()),
    )
    yield Row(
        "storm",
        work="solve, 32x32 grid, horizon 32",
        peer="Storm, unrolled",
        target=1 / 500,
        prepare=lambda: beside_storm(sizes.grid(32, 32)),
    )
    yield Row(
        "lp",
        work="solve by LP, grid()",
        peer="Algorithm 1, one dense LP a state",
        target=1 / 100,
        prepare=lambda: programs.paper_algorithm(sizes.grid(10, 9)),
    )


def _stepping(sizes: _Sizes) -> Iterator[Row]:
    steps = sizes.of(50_000)
    copies = sizes.of(4096)
    yield Row(
        "env",
        work="SMDPGrid-v0, 50,000 steps",
        peer="FrozenLake-v1",
        target=1 / 2,
        prepare=lambda: environments.single(steps),
    )
    yield Row(
        "copy",
        work="deepcopy of an environment, 1000x1000 grid",
        peer="FrozenLake-v1",
        target=1,
        prepare=lambda: environments.copying(sizes.large_grid()),
    )
    yield Row(
        "vector",
        work="make_vec, 4,096 copies, 200 steps",
        peer="CartPole-v1's native one",
        target=1 / 1.5,
        prepare=lambda: environments.vector(copies),
    )
    yield Row(
        "regret-env",
        work="RecordRegret on SMDPGrid-v0, 50,000 steps",
        peer="the bare environment",
        target=2,
        prepare=lambda: environments.single_regret(steps),
    )
    yield Row(
        "regret-vector",
        work="RecordRegret on 4,096 copies, 200 steps",
        peer="the bare vector environment",
        target=2,
        prepare=lambda: environments.vector_regret(copies),
    )
    yield Row(
        "view-env",
        work="SMDPGrid-v0 with a view of depth 3, 50,000 steps",
        peer="with features",
        target=5,
        prepare=lambda: environments.single_view(steps),
    )
    yield Row(
        "view-vector",
        work="that view on 4,096 copies, 200 steps",
        peer="with features",
        target=5,
        prepare=lambda: environments.vector_view(copies),
    )
    yield Row(
        "sb3-vector",
        work="SB3VecEnv on 256 copies, 200 steps",
        peer="the bare vector environment, with restarts",
        target=None,
        prepare=lambda: environments.adapted(sizes.of(256)),
    )
    yield Row(
        "simulate",
        work="simulate, 100,000 episodes",
        peer="a loop over our environment",
        target=1 / 100,
        prepare=lambda: environments.simulating(sizes.of(100_000)),
    )


def _capping(sizes: _Sizes) -> Iterator[Row]:
    twice_uniform = 2 / sizes.of(10) ** 2
    yield Row(
        "capped",
        work="solve_constrained, grid(), cap 0.02",
        peer="the plain LP, linprog's default",
        target=1 / 7,
        prepare=lambda: programs.capped(sizes.grid(10, 9), twice_uniform),
    )


def _solving_without_a_horizon(sizes: _Sizes) -> Iterator[Row]:
    yield Row(
        "endless-grid",
        work="solve, 317x317 grid, no horizon, discount 0.999",
        peer="QuantEcon policy iteration",
        target=1,
        prepare=lambda: solvers.infinite_horizon(sizes.grid(317, None, 0.999), "pi"),
    )
    yield Row(
        "endless-random",
        work="solve, 100,000 states x 5 x 5 at random, discount 0.999",
        peer="QuantEcon modified policy iteration",
        target=0.7,
        prepare=lambda: solvers.infinite_horizon(sizes.endless(100_000, 5, 5), "mpi"),
    )
    yield Row(
        "endless-wide",
        work="solve, 100,000 x 5 x 20 at random, discount 0.999",
        peer="mdpsolver",
        target=0.2,
        prepare=lambda: solvers.beside_mdpsolver(sizes.endless(100_000, 5, 20)),
    )
    yield Row(
        "endless-actions",
        work="solve, 5,000 x 100 x 10 at random, discount 0.999",
        peer="mdpsolver",
        target=0.2,
        prepare=lambda: solvers.beside_mdpsolver(sizes.endless(5000, 100, 10)),
    )
    yield Row(
        "endless-local",
        work="solve, 50,000 x 5 x 5 with local moves, discount 0.999",
        peer="mdpsolver",
        target=0.2,
        prepare=lambda: solvers.beside_mdpsolver(sizes.endless(50_000, 5, 5, reach=10)),
    )


def _around_solve(sizes: _Sizes, scratch: Path) -> Iterator[Row]:
    side = sizes.of(1000)
    states = sizes.of(50_000)
    yield Row(
        "lookahead",
        work="solve_lookahead, 1000x1000 grid, horizon 20",
        peer="solve",
        target=4,
        prepare=lambda: paths.looking_ahead(sizes.large_grid()),
    )
    yield Row(
        "lookahead-outcomes",
        work="the same, with a reward for each outcome",
        peer="solve",
        target=12,
        prepare=lambda: paths.looking_ahead(sizes.large_grid(), by_outcome=True),
    )
    yield Row(
        "command",
        work="smdp solve, 1000x1000 grid, horizon 20",
        peer="a script that builds and solves it",
        target=3,
        prepare=lambda: paths.whole_command(side),
    )
    yield Row(
        "evaluate-function",
        work="evaluate a one-line function, 300x300 grid, horizon 20",
        peer="solve",
        target=20,
        prepare=lambda: paths.evaluating_a_function(sizes.medium_grid()),
    )
    yield Row(
        "regret",
        work="regret of that function",
        peer="solve",
        target=40,
        prepare=lambda: paths.tracing_regret(sizes.medium_grid()),
    )
    yield Row(
        "order",
        work="best_order on that grid",
        peer="solve",
        target=25,
        prepare=lambda: paths.ordering(sizes.medium_grid()),
    )
    yield Row(
        "rule",
        work="write the rule as CSV, 100x100 grid, horizon 20",
        peer="Arrow's write_csv of that table",
        target=2,
        prepare=lambda: paths.writing_the_rule(sizes.grid(100, 20), scratch),
    )
    yield Row(
        "ten-million",
        work="build and solve a grid of 10 million states, horizon 20",
        peer="a million",
        target=12,
        prepare=lambda: paths.growing(side),
    )
    yield Row(
        "build",
        work="build the 1000x1000 grid",
        peer="solve it",
        target=5,
        prepare=lambda: paths.building(side),
    )
    yield Row(
        "many-grids",
        work="build and solve 10,000 grids of 10x10",
        peer="one 1000x1000 grid",
        target=None,
        prepare=lambda: paths.many_grids(sizes.of(10_000)),
    )
    yield Row(
        "function",
        work="from_function, a million outcomes",
        peer="calling the function alone",
        target=5,
        prepare=lambda: functions.exploring(states),
    )
    yield Row(
        "function-tenfold",
        work="from_function, those 50,000 states",
        peer="a tenth of the states",
        target=12,
        prepare=lambda: growth(functions.exploring, states, states // 10),
    )
    yield Row(
        "evaluate",
        work="evaluate its plan's policy",
        peer="solve it",
        target=3,
        prepare=lambda: paths.evaluating(sizes.large_grid()),
    )


def _reading(sizes: _Sizes, scratch: Path) -> Iterator[Row]:
    side = sizes.of(200)
    side_of_a_tenth = round(side / 10**0.5) + 1
    reading = partial(files.reading, scratch=scratch)
    yield Row(
        "read",
        work="read and solve a table of a million rows",
        peer="pandas.read_csv alone",
        target=5,
        prepare=lambda: reading(side),
    )
    yield Row(
        "workbook",
        work="read a workbook of 100,000 rows",
        peer="python-calamine's cells alone",
        target=3,
        prepare=lambda: files.reading_a_workbook(sizes.of(64), scratch),
    )
    yield Row(
        "tenfold",
        work="read and solve that table",
        peer="a tenth of the rows",
        target=None,
        prepare=lambda: growth(reading, side, side_of_a_tenth),
    )
    yield Row(
        "table",
        work="solve that table's model",
        peer="solve it as made by grid",
        target=None,
        prepare=lambda: files.solving_a_table(side, scratch),
    )


def _selling_a_stock(sizes: _Sizes) -> Iterator[Row]:
    prices = sizes.of(stock.PRICES)
    selling = partial(stock.selling, units=sizes.of(stock.UNITS))
    yield Row(
        "stock",
        work="build and solve 1,000 units x 365 epochs x 20,000 prices",
        peer="a NumPy recursion for that problem",
        target=2,
        prepare=lambda: selling(prices, building=True),
    )
    yield Row(
        "stock-solve",
        work="solve that",
        peer="the same recursion",
        target=1,
        prepare=lambda: selling(prices),
    )
    yield Row(
        "stock-prices",
        work="solve it with 2 million prices",
        peer="with 20,000",
        target=10,
        prepare=lambda: growth(selling, 100 * prices, prices),
    )


def _networks(sizes: _Sizes) -> Iterator[Row]:
    usual = networks.AirlineShape(spokes=sizes.of(8), horizon=sizes.of(600), arrival=0.9)
    wide = usual._replace(spokes=10 * usual.spokes)
    long = usual._replace(horizon=10 * usual.horizon, arrival=0.09)
    yield Row(
        "network",
        work="solve_network, airline of 16 legs, 600 epochs",
        peer="100 paths of the deterministic LP, solved 5 times each",
        target=0.5,
        prepare=lambda: networks.selling_seats(usual),
    )
    yield Row(
        "network-resources",
        work="the same seats in all, on 160 legs",
        peer="that airline",
        target=12,
        prepare=lambda: growth(networks.selling_seats, wide, usual),
    )
    yield Row(
        "network-epochs",
        work="the same seats and demand, over 6,000 epochs",
        peer="that airline",
        target=12,
        prepare=lambda: growth(networks.selling_seats, long, usual),
    )


def _histories(sizes: _Sizes, scratch: Path) -> Iterator[Row]:
    # However much they shrink, these must stay long enough for a backtest.
    fares = max(sizes.of(1_000_000), 10_000)
    many_fares = max(sizes.of(1_000_000), 100_000)
    advertisements = max(sizes.of(156_000), 2000)
    budget = max(sizes.of(1969), 50)
    studying = partial(histories.studying, scratch=scratch)
    yield Row(
        "history",
        work="read, fit and backtest a million fares",
        peer="pandas.read_csv alone",
        target=40,
        prepare=lambda: studying(fares),
    )
    yield Row(
        "history-tenfold",
        work="the same",
        peer="a tenth of the fares",
        target=12,
        prepare=lambda: growth(studying, many_fares, many_fares // 10),
    )
    yield Row(
        "history-budget",
        work="smdp offers, 156,000 rows of 300 sizes, budget 1,969 x 1,000",
        peer="one solve of its model",
        target=5,
        prepare=lambda: histories.spending(advertisements, budget, sizes.of(1000), scratch),
    )


def _starting(scratch: Path) -> Iterator[Row]:
    peer = "import gymnasium, scipy.sparse"
    yield Row(
        "start",
        work="smdp solve SMDPGrid-v0",
        peer=peer,
        target=2,
        prepare=lambda: files.starting("solve SMDPGrid-v0", "748.796", scratch),
    )
    yield Row(
        "help",
        work="smdp --help",
        peer=peer,
        target=1,
        prepare=lambda: files.starting("--help", "solve", scratch),
    )
