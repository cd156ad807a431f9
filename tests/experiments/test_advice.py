import csv
from pathlib import Path

import openpyxl
import pytest

from smdp_gym import grid

HEADER = "state,action,next_state,probability,reward\n"


@pytest.mark.parametrize("name", ["exits.csv", "exits.tsv", "exits.xlsx"])
def test_from_template_to_rule(smdp, refused, name):
    smdp("template", name)
    result = smdp("solve", name, "--rule", "rule.csv", "--json")
    assert (result.json["standard_value"], result.json["value"]) == pytest.approx((-17, -10.35))
    rule = list(csv.DictReader(Path("rule.csv").read_text().splitlines()))
    assert [row["decision"] for row in rule] == ["reject", "accept"] * 2 + ["forced"] * 2
    assert [rule[1][key] for key in ("action", "value_if_accepted", "value_if_rejected")] == [
        "Exit 1",
        "-10.0",
        "-10.7",
    ]
    assert "exists already" in refused("template", name)
    assert "overwrite the problem" in refused("solve", name, "--rule", name)


def test_explain(smdp):
    lines = smdp("explain", "SMDPRouting-v0", "--set", "roads=three-exits").out.splitlines()
    assert lines[1].startswith("Exit 1: take it if it costs 10.7 or less. Otherwise go on; the")
    assert lines[3] == "Exit 3: the last choice, so take it unseen; it has an expected cost of 17."
    assert (
        "admit: take it if it pays 8.53812 or more"
        in smdp("explain", "SMDPAdmissions-v0", "--state", "1 left").out
    )
    assert (
        "right: take it if it leads to 56, 45 or 55."
        in smdp("explain", "SMDPGrid-v0", "--state", 55, "--epoch", 3).out
    )
    assert "terminal" in smdp("explain", "SMDPRouting-v0", "--state", "Office").out


def test_typing_slips_get_a_notice(smdp):
    Path("t.csv").write_text(HEADER + "Home,Walk,Statoin,1,0\nStation,walk,Office,1,0\n")
    notes = smdp("solve", "t.csv").err
    assert "end the episode: 'Statoin' (did you mean 'Station'?), 'Office'\n" in notes
    assert "'Walk' and 'walk' look alike" in notes
    Path("t.csv").write_text("epoch," + HEADER + "0,a,x,b,1,0\n0,b,x,b,1,0\n1,a,x,b,1,0\n")
    assert "'b' in epoch 1" in smdp("solve", "t.csv").err


def test_labels_stay_text_everywhere(smdp):
    Path("[red]$x^$.csv").write_text(
        HEADER + "$\\bad{$,=1+1,[/b]\x1b[2J,1,0\n$\\bad{$,[/i],end,1,1\n"
    )
    result = smdp("solve", "[red]$x^$.csv", "--rule", "rule.xlsx", "--plot", "plot.svg")
    assert "[red]$x^$.csv: 3 states" in result.out
    assert "\x1b" not in result.out + result.err
    assert "$\\bad{$" in Path("plot.svg").read_text()
    action = openpyxl.load_workbook("rule.xlsx").active["D2"]
    assert (action.value, action.data_type) == ("=1+1", "s")
    assert "\n[/i]: the last choice" in smdp("explain", "[red]$x^$.csv").out


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Grid", "Routing", "Admissions", "Investment"])
def test_pictures(smdp, name):
    assert smdp("solve", f"SMDP{name}-v0", "--plot", "new/plot.png").status == 0
    assert Path("new/plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["saved.smdp", "saved.dat", "table.txt", "open.map", "open.txt"])
def test_every_kind_of_file_is_a_problem(smdp, name):
    if name.startswith("saved"):
        grid().save(name)
    elif name.startswith("table"):
        grid().to_table("table.csv")
        Path("table.csv").rename(name)
    else:
        Path(name).write_text("..........\n" * 10)
    for command in ("solve", "simulate"):
        assert smdp(command, name, "--discount", 0.9, "--json").json["value"] == pytest.approx(
            480.11907426
        )


def test_reader_options(smdp, refused):
    Path("t.csv").write_bytes("Miasto;action;to;p;Zł\nŁódź;x;b;1;1,500\n".encode("cp1250"))
    options = ("t.csv", "--encoding", "cp1250", "--column", "state=Miasto", "--column", "cost=Zł")
    assert "--decimal" in refused("solve", *options)
    assert (
        smdp("solve", *options, "--decimal", ",", "--start", "Łódź", "--json").json["value"] == -1.5
    )


def test_mixed_currencies_get_a_notice_in_every_kind_of_file(smdp):
    Path("t.csv").write_text(HEADER + "a,b,c,0.5,€300\na,b,c,0.5,¥20000\n", "utf-8")
    assert "mix currencies (€ in row 2, ¥ in row 3)" in smdp("solve", "t.csv").err
    Path("t.csv").write_text(HEADER + "a,b,c,0.5,€300\na,b,c,0.5,€200\n", "utf-8")
    assert "currencies" not in smdp("solve", "t.csv").err
    Path("r.csv").write_text("resource,capacity\nx,2\n")
    Path("n.csv").write_text("reward,probability,x\n$3,0.2,1\n£4,0.2,1\n", "utf-8")
    network = smdp("solve", "n.csv", "--set", "resources=r.csv", "--horizon", 5)
    assert "mix currencies" in network.err
    Path("h.csv").write_text("fee,paid\n" + "$3,€2\n$5,€6\n" * 9, "utf-8")
    history = smdp("offers", "h.csv", "--reward", "fee", "--outcome", "paid", "--horizon", 2)
    assert "mix currencies" in history.err
    for row, is_mixed in (("₹3,$2", True), ("3 EUR,2 CHF", True), ("€3,2 EUR", False)):
        Path("h.csv").write_text("fee,paid\n" + f"{row}\n" * 18, "utf-8")
        history = smdp("offers", "h.csv", "--reward", "fee", "--outcome", "paid", "--horizon", 2)
        assert ("mix currencies" in history.err) == is_mixed


def test_advice_fits_the_size_of_the_problem(smdp):
    Path("u.csv").write_text(HEADER + 'a,b,c,1,"randbetween(1,900)"\na,d,c,1,5\n')
    assert "--cutoffs is far shorter" in smdp("solve", "u.csv", "--rule", "rule.csv").err
    Path("u.csv").write_text(HEADER + 'a,b,c,1,"randbetween(1,90)"\na,d,c,1,5\n')
    assert "--cutoffs" not in smdp("solve", "u.csv", "--rule", "rule.csv").err
    smdp("template", "f.csv", "--history")
    ample = smdp("offers", "f.csv", "--reward", "fare", "--horizon", 10, "--capacity", 20)
    assert "take each offer that fits" in " ".join(ample.out.split())


@pytest.mark.parametrize(
    "rows", ["a,x,b,.5,1\na,x,b,.5,-30\na,y,b,1,-25\n", "a,x,b,.5,-9\na,x,b,.5,-30\na,y,b,1,5\n"]
)
def test_an_offer_that_may_be_meant_as_a_cost_gets_a_notice(rows, smdp):
    Path("t.csv").write_text(HEADER + rows)
    assert "for a cost, say --offer -40" in smdp("explain", "t.csv", "--offer", 40).err
    as_cost = smdp("explain", "t.csv", "--offer", -40, "--json")
    assert not as_cost.json["accepts"]
    assert "--offer" not in as_cost.err
    Path("t.csv").write_text(HEADER + rows.replace("-", ""))
    assert "--offer" not in smdp("explain", "t.csv", "--offer", 40).err
