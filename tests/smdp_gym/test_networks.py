import random

import networkx as nx
import pandas as pd
import pytest
from spreadsheets import xlsx

import planners
from smdp_gym import InputError, Notice, routing

EDGES = [("a", "b", 2), ("b", "c", 3.5), ("a", "c", 9)]
DELAYS = {"1": 0.9, "5": 0.1}


def cost(*arguments, **keywords):
    return -planners.solve(routing(*arguments, **keywords)).value


@pytest.mark.filterwarnings("ignore:junctions with no way")
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("seed", range(3))
def test_sure_times_give_dijkstras_distances(kind, seed):
    rng, graph = random.Random(seed), kind()
    graph.add_edge(1, 0, minutes=50)
    for _ in range(90):
        graph.add_edge(rng.randrange(30), rng.randrange(30), minutes=rng.randrange(20) / 3)
    inward = graph.reverse() if graph.is_directed() else graph
    distances = nx.single_source_dijkstra_path_length(inward, 0, weight="minutes")
    model = routing(graph, 0, weight="minutes")
    assert dict(zip(model.states, -planners.solve(model).values[0], strict=True)) == pytest.approx(
        distances
    )


def test_the_horizon_lets_a_driver_circle_for_a_clear_road():
    # A bridge takes 10 once in ten, else 1,000; a turn around the block takes 1 or 100.
    edges, delays = [("a", "b", 10), ("a", "a", 1)], {1: 0.1, 100: 0.9}
    value = 0.1 * 10 + 0.9 * (90.1 + (0.1 * 10 + 0.9 * 90.1) / 0.1)
    assert cost(edges, delays=delays, two_way=False) == pytest.approx(value, rel=1e-11)
    with pytest.warns(Notice, match="with no limit it costs 820.9"):
        assert cost(edges, horizon=2, delays=delays, two_way=False) > value


def test_parallel_roads_are_separate_draws_but_a_mirrored_one_is_not():
    assert cost([("a", "b", 1)] * 2, delays=DELAYS, two_way=False) == pytest.approx(0.9 + 0.14)
    mirrored = [("a", "b", 1), ("b", "a", 1)]
    assert cost(mirrored, "b", delays=DELAYS, two_way=True) == pytest.approx(1.4)


def test_what_is_assumed_is_said():
    with pytest.warns(Notice, match="taken as two-way"):
        assert cost(EDGES, "a", start="c") == 5.5
    with pytest.warns(Notice, match="taken as one-way"):
        assert cost([*EDGES, ("c", "a", 20)], "a", start="c") == 20
    with pytest.warns(Notice, match="left out: 'c'"):
        assert cost(EDGES, "b", two_way=False) == 2
    with pytest.warns(Notice, match="a time of 1"):
        assert cost(nx.grid_2d_graph(3, 3), (2, 2)) == 4


FILES = [
    b"from,to,time\na,b,2\nb,c,3.5\na,c,9\n",
    b"Roads\n\nName;Target;Source;Weight\nx;b;a;2\ny;c;b;3,5\nz;c;a;9\n",
    b"a,b,2\nb,c,3.5\na,c,9\n",
    b"# roads, of a town\na b 2\nb  c 3.5 # slow\n\na c 9\n",
    b"u v time\na b 2\nb c 3.5\na c 9\n",
    b"a b {'weight': 2, 'lanes': 1}\nb c {'weight': 3.5, 'lanes': 1}\na c {'weight': 9}\n",
    xlsx([("from", "to", "time"), *EDGES]),
]


@pytest.mark.parametrize("index", range(len(FILES)))
def test_files(tmp_path, index):
    (path := tmp_path / "roads.txt").write_bytes(FILES[index])
    assert cost(path, two_way=False) == 5.5


@pytest.mark.parametrize("time", ["", "NA"])
def test_a_first_road_without_a_time_is_no_header(tmp_path, time):
    (path := tmp_path / "roads.csv").write_text(f"a,b,{time}\nb,c,1\n")
    with pytest.raises(InputError, match="row 1, column 'time'"):
        routing(path)


def test_a_file_takes_the_options_and_notices_of_a_table(tmp_path):
    (path := tmp_path / "roads.csv").write_bytes("Köln;b;1,250\nKÖLN;b;2".encode("cp850"))
    with pytest.warns(Notice, match="'Köln' and 'KÖLN' look alike"):
        assert cost(path, two_way=False, encoding="cp850", decimal=",") == 1.25


def test_frames_and_lists_of_data():
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from(EDGES, "km")
    for roads in (
        nx.to_pandas_edgelist(graph),
        graph.edges(data=True),
        graph.edges(keys=True, data=True),
    ):
        assert cost(roads, weight="km", two_way=False) == 5.5
    assert cost(pd.DataFrame(EDGES), two_way=False) == 5.5


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"roads": [("a", "b", -1)]}, "road from 'a' to 'b' must be a finite number of at least"),
        ({"roads": [("a", "b", {"km": 1})]}, "has no 'weight'; it has 'km'"),
        ({"roads": [("a", "b", 1), ("b", "c")]}, "from 'b' to 'c' has no 'weight'"),
        (
            {"roads": pd.DataFrame(columns=["from", "to", "km", "lanes"], data=[[*"ab12"]])},
            "weight=",
        ),
        ({"delays": {1: 0.9, 5: 0.2}}, "sum to 1.1"),
        ({"delays": "slow"}, "delays must map"),
        ({"two_way": True}, "destination="),
        ({"destination": "b", "start": "c"}, "'c', has no way to"),
        ({"destination": "a"}, "no road leads to"),
    ],
)
def test_bad_networks(keywords, message):
    with pytest.raises(InputError, match=message):
        routing(**{"roads": EDGES, "two_way": False, **keywords})
