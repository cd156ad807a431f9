import csv
import math
import re
import shlex
from pathlib import Path

import openpyxl
import pytest
from network_shapes import long_stays

import planners
from smdp_gym import Request, ResourceNetwork
from smdp_gym.support import require_memory

CODE = """
from smdp_gym import Distribution, Request, ResourceNetwork

def ferry(horizon=12):
    requests = [
        Request({"=deck": 1}, 10, 0.35, "car"),
        Request({"=deck": 2, "$cabin$": 1}, 45, 0.2, "van"),
        Request({"$cabin$": 1}, Distribution([5, 30]), 0.3, "walker"),
    ]
    return ResourceNetwork({"=deck": 5, "$cabin$": 3}, requests, horizon)

def row(count=2):
    requests = [Request({k: 1}, 100 + k, 0.5 / count) for k in range(count)]
    return ResourceNetwork({k: 2 * (k > 0) for k in range(count)}, requests, 6)

def twins():
    return ResourceNetwork({"a": 1}, [Request({"a": 1}, r, 0.5, "x") for r in (1, 2)], 2)

built = ferry()
"""
FERRY = "nets.py:ferry"


@pytest.fixture(autouse=True)
def ferry(smdp):
    Path("nets.py").write_text(CODE)
    exec(CODE, names := {})
    return names["built"]


def first_come(network):
    """The exact value of accepting whatever fits."""
    values = {(deck, cabin): 0.0 for deck in range(6) for cabin in range(4)}
    kinds = [((1, 0), 10, 0.35), ((2, 1), 45, 0.2), ((0, 1), 17.5, 0.3)]
    for _ in range(network.horizon):
        values = {
            (deck, cabin): value
            + sum(
                chance * (reward + values[deck - a, cabin - b] - value)
                for (a, b), reward, chance in kinds
                if a <= deck and b <= cabin
            )
            for (deck, cabin), value in values.items()
        }
    return values[5, 3]


def test_solve_brackets_the_optimum(smdp, ferry):
    found, best = smdp("solve", FERRY, "--json").json, planners.solve(ferry.to_model()).value
    assert found["value"] - 4 * found["stderr"] <= best <= found["bound"] < found["lp_bound"]
    error = 4 * found["first_come_stderr"]
    assert found["first_come_value"] == pytest.approx(first_come(ferry), abs=error)
    assert found["first_come_value"] + error < found["value"]
    assert smdp("solve", FERRY, "--json", "--seed", 1).json["value"] != found["value"]
    assert smdp("solve", FERRY, "--json", "--group-size", 2).json["bound"] == pytest.approx(best)
    assert smdp("solve", FERRY, "--json", "--horizon", 3).json["horizon"] == 3


def test_the_sentence_rounds_the_bound_up_and_claims_no_optimum(smdp):
    found, out = smdp("solve", FERRY, "--json").json, smdp("solve", FERRY).out
    (sentence,) = re.findall("The rule earns .*", out)
    value, bound, gap = map(float, re.findall(r"\d+\.\d+", sentence))
    assert 0 <= bound - found["bound"] < 0.1
    assert (value, gap) == pytest.approx((found["value"], 100 * found["gap"]), abs=0.051)
    assert "optim" not in out
    assert "a gap too small to measure" in smdp("solve", FERRY, "--group-size", 2).out


@pytest.mark.parametrize("name", ["prices.csv", "prices.tsv", "prices.xlsx"])
def test_the_prices_give_the_plans_cutoffs(smdp, ferry, name):
    assert smdp("solve", FERRY, "--cutoffs", name).status == 0
    if name.endswith("xlsx"):
        header, *rows = openpyxl.load_workbook(name, data_only=True).active.values
    else:
        lines = Path(name).read_text().replace("'=", "=").splitlines()
        header, *rows = csv.reader(lines, delimiter="," if name.endswith("csv") else "\t")
    assert list(header) == ["resource", "epoch", "left", "price", "total"]
    assert len(rows) == 12 * (5 + 3)
    price, total = (
        {(r[0], int(r[2])): float(r[k]) for r in rows if int(r[1]) == 4} for k in (3, 4)
    )
    plan = planners.solve_network(ferry)
    cutoff = plan.cutoff({"=deck": 4, "$cabin$": 2}, {"=deck": 2, "$cabin$": 1}, 4)
    assert price["=deck", 4] + price["=deck", 3] + price["$cabin$", 2] == pytest.approx(cutoff)
    assert total["=deck", 4] - total["=deck", 2] + price["$cabin$", 2] == pytest.approx(cutoff)


@pytest.mark.parametrize("size", [1, 2])
def test_explain_adds_up_the_prices(smdp, ferry, size):
    asked = "explain", FERRY, "--left", "=deck=3", "--epoch", 2, "--group-size", size
    plan = planners.solve_network(ferry, size)
    cutoff = plan.cutoff({"=deck": 3}, {"=deck": 2, "$cabin$": 1}, 2)
    named = smdp(*asked, "--request", "van", "--json").json
    assert (named["cutoff"], named["reward"], named["accepts"]) == (cutoff, 45, cutoff <= 45)
    assert len(named["prices"]) == 3 - size
    assert sum(each["price"] for each in named["prices"]) == pytest.approx(cutoff)
    assert smdp(*asked, "--json").json["requests"][1]["cutoff"] == cutoff
    for amount, word in (cutoff + 1e-5, "Accept"), (cutoff - 1e-5, "Reject"):
        out = smdp(*asked, "--uses", "=deck=2", "--uses", "$cabin$=1", "--offer", amount).out
        *prices, total, pays, least = map(float, re.findall(r"\d+\.\d+", out))
        assert out.splitlines()[-1].startswith(word)
        assert math.fsum(prices) == pytest.approx(total, abs=1e-9)
        assert (total, pays >= least) == (least, word == "Accept")


def test_explain_says_what_does_not_fit_and_what_depends_on_the_amount(smdp):
    asked = "explain", FERRY, "--left", "=deck=1"
    assert "needs 2 of =deck with 1 left" in smdp(*asked, "--request", "van").out
    assert "Accept walker if it pays at least" in smdp(*asked, "--request", "walker").out
    assert re.search(r"van .*does not fit\s+walker .*depends on the amount", smdp(*asked).out)
    assert smdp("explain", "nets.py:row", "--request", 1, "--json").json["reward"] == 101


@pytest.mark.slow
@pytest.mark.parametrize("name", ["my hotel.xlsx", "my hotel.csv", "hotel.tsv"])
def test_the_template_is_solved_by_the_command_that_it_prints(smdp, refused, name):
    made = smdp("template", name, "--network")
    _, *arguments = shlex.split(made.out.partition("run: ")[2])
    solved = smdp(*arguments, "--json", "--save", "saved.smdp")
    assert (solved.err, solved.json["n_resources"], solved.json["horizon"]) == ("", 4, 300)
    assert solved.json["first_come_value"] < solved.json["value"] < solved.json["bound"]
    assert smdp("solve", "saved.smdp", "--json").json == solved.json
    assert "exists already" in refused("template", name, "--network")
    assert "--discount does not apply" in refused(*arguments, "--discount", 0.5)
    assert "--horizon inf does not apply" in refused(*arguments, "--horizon", "inf")


def test_a_pair_of_tables_is_asked_for_and_never_replaced(smdp, refused):
    Path("a-resources.csv").write_text("mine")
    assert "a-resources.csv exists already" in refused("template", "a.csv", "--network")
    assert (Path("a-resources.csv").read_text(), Path("a.csv").exists()) == ("mine", False)
    smdp("template", "b.csv", "--network")
    assert "add --set resources=FILE" in refused("solve", "b.csv")
    pair = "b.csv", "--set", "resources=b-resources.csv"
    assert "would overwrite" in refused("solve", *pair, "--cutoffs", "b-resources.csv")
    assert smdp("solve", *pair, "--horizon", 400, "--json").json["horizon"] == 400


def test_benchmark_text_and_our_makers_are_problems(smdp):
    Path("one.txt").write_text("2\n1\n0 1 1\n1\n0 1 0 8\n0 [ 0 1 0 ] 0.5\n1 [ 0 1 0 ] 0.5\n")
    assert smdp("solve", "one.txt", "--json").json["bound"] == pytest.approx(8 * 0.75)
    found = smdp("solve", "smdp_gym:hotel", "--set", "nights=3", "--horizon", 20, "--json").json
    assert (found["n_resources"], found["horizon"]) == (3, 20)
    found = smdp("solve", "SMDPNetwork-v0", "--set", "spokes=2", "--horizon", 20, "--json").json
    assert (found["n_resources"], found["horizon"]) == (4, 20)


@pytest.mark.parametrize("count", [2, 17])
def test_the_picture_names_each_resource(smdp, count):
    assert smdp("solve", "nets.py:row", "--set", f"count={count}", "--plot", "a.svg").status == 0
    assert all(f"<!-- {each} -->" in Path("a.svg").read_text() for each in range(count))


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve nets.py:ferry --rule a.csv", "--rule is for a problem with listed states"),
        ("solve nets.py:ferry --page a.html", "--page is for a problem with listed states"),
        ("solve nets.py:ferry --method threshold", "--method is for"),
        ("solve nets.py:ferry --best-order", "--best-order is for"),
        ("solve nets.py:ferry --discount 0.9", "--discount does not apply"),
        ("solve nets.py:ferry --start 1", "--start does not apply"),
        ("solve nets.py:ferry --set unseen=a", "--set unseen does not apply"),
        ("solve nets.py:built --horizon 3", "--horizon cannot change a finished network"),
        ("solve nets.py:ferry --group-size 2 --cutoffs a.csv", "the group's other resources"),
        ("solve SMDPRouting-v0 --group-size 1", "--group-size is for a network"),
        ("solve SMDPRouting-v0 --seed 1", "--seed is for a network"),
        ("explain SMDPRouting-v0 --left a=1", "--left is for a network"),
        ("explain nets.py:ferry --state 1", "--state is for"),
        ("explain nets.py:ferry --offer 1", "give --request or --uses"),
        ("explain nets.py:ferry --request bus", "unknown request 'bus'"),
        ("explain nets.py:ferry --request van --uses =deck=1", "give only one"),
        ("explain nets.py:ferry --uses roof=1", "--uses: unknown resource 'roof'"),
        ("explain nets.py:ferry --uses =deck=1.5", "in whole units"),
        ("explain nets.py:ferry --uses =deck=0", "at least one unit"),
        ("explain nets.py:ferry --left =deck=1 --left =deck=2", "twice"),
        ("explain nets.py:ferry --left =deck=6", "has a capacity of 5"),
        ("explain nets.py:ferry --epoch 12", "--epoch must be from 0 to 11"),
        ("explain nets.py:twins --request x", "2 different requests"),
        ("template a.csv --network --history", "give only one"),
        ("play nets.py:ferry", "is a network of resources"),
        ("compare nets.py:ferry --learner q-learning", "is a network of resources"),
    ],
)
def test_refusals(refused, command, words):
    assert words in refused(*command.split())


def test_a_smaller_group_is_advised_only_by_a_command_that_can_give_one(refused, monkeypatch):
    def require_no_memory(n_bytes, what):
        require_memory(10**20, what)

    monkeypatch.setattr("planners.networks.solve.require_memory", require_no_memory)
    assert "fewer epochs or a smaller --group-size)" in refused("solve", FERRY)
    assert "(try larger units or fewer epochs)" in refused("simulate", FERRY)


def test_a_larger_group_is_advised_only_by_a_command_that_can_give_one(smdp, monkeypatch):
    def accept_any_challenger(contest, values, margin):
        """The last challenger is the rule without prices."""
        contest.best = values
        return 0.0

    monkeypatch.setattr("planners.networks.selection._Contest.challenge", accept_any_challenger)
    assert "with a larger --group-size" in smdp("solve", FERRY).err
    notices = smdp("simulate", FERRY, "--episodes", 20).err
    assert "accepts whatever fits" in notices
    assert "group" not in notices


def test_a_wide_gap_on_a_small_network_is_closed_by_the_advice(smdp, monkeypatch):
    network = long_stays(0)
    network.save("hotel.smdp")
    assert "give --group-size 7." in smdp("solve", "hotel.smdp").out
    exact = smdp("solve", "hotel.smdp", "--group-size", 7)
    assert "too small to measure" in exact.out
    assert "--group-size" not in exact.out
    monkeypatch.setattr("smdp_experiments.reports.network.answer._QUICKLY_EXACT", 1000)
    assert "--group-size" not in smdp("solve", "hotel.smdp").out


def test_every_command_gives_one_heading_with_right_plurals(smdp):
    request = Request(uses={"seat": 1}, reward=5, probability=0.5)
    ResourceNetwork({"seat": 1}, [request], horizon=3).save("one.smdp")

    heading = "one.smdp: 1 resource, 1 request, horizon 3"
    assert heading in smdp("solve", "one.smdp").out
    assert heading in smdp("simulate", "one.smdp", "--episodes", 20).out
