import gzip
import io
import lzma
from collections import namedtuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from spreadsheets import GAMBLE, HUB_TEXT, NIGHTS, STAYS, edited, workbook

import smdp_gym
from smdp_gym import Distribution, InputError, Notice, Request, ResourceNetwork, read_network
from smdp_gym.files.networks.reading import is_network_file

SAVED = Path(__file__).parents[1] / "fixtures" / "network-v1.smdp"
HUB = ResourceNetwork(
    {"1-0": 2, "0-2": 3, "2-1": 1},
    [
        Request({"1-0": 1}, 24, [0.5, 0.25], "1-0 class 0"),
        Request({"1-0": 1, "0-2": 1}, 53.5, [0.25, 0.5], "1-2 class 1"),
        Request({"2-1": 1}, 40, [0, 0.1], "2-1 class 0"),
    ],
    2,
)
HOTEL = ResourceNetwork(
    {"Fri": 3, "Sat": 2},
    [
        Request({"Fri": 1}, 90.5, [0.5] * 4 + [0] * 6, "early"),
        Request({"Fri": 2, "Sat": 1}, 1200, 0.3, "group"),
    ],
    10,
)
STOCK = "resource,capacity\nFri,3\nSat,2\n"
HEAD = "name,reward,probability,Fri,Sat\n"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(data, name="file"):
    Path(name).write_bytes(data.encode() if isinstance(data, str) else data)
    return name


def tables(requests, resources=STOCK, horizon=10, **keywords):
    first, second = written(requests, "stays.csv"), written(resources, "nights.csv")
    return read_network(first, horizon, resources=second, **keywords)


@pytest.mark.parametrize(
    "data",
    [
        HUB_TEXT,
        lzma.compress(HUB_TEXT),
        gzip.compress(HUB_TEXT),
        HUB_TEXT.replace(b"\n", b"\r\n").replace(b"[ ", b"[").decode().encode("utf-16"),
        b"\xef\xbb\xbf" + HUB_TEXT.replace(b"\n", b"\r"),
    ],
    ids=["plain", "xz", "gzip", "utf-16", "marked"],
)
def test_benchmark_text(data):
    assert read_network(written(data)) == HUB
    assert is_network_file("file")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"0 2 3", b"0 2 -3", "line 7: the capacity of '0-2' must be a whole number"),
        (b"0 2 3", b"1 0 3", "line 7: flight '1-0' is listed twice"),
        (b"0 2 3", b"0 3 3", "line 11: request '1-2 class 1' needs flight '0-2'"),
        (b"53.5", b"nan", "line 11: request '1-2 class 1': the fare must be"),
        (b"2 1 0 40", b"1 0 0 40", "line 12: request '1-0 class 0' is listed twice"),
        (b"flights\n3", b"flights\n4", r"line 9: expected flight 4 of 4 \(from"),
        (b"periods\n2", b"periods\n3", "the file ends before the probabilities of epoch 2"),
        (b"periods\n2", b"periods\n1", "line 14: the file goes on after its 1 epochs"),
        (b"\n1\t", b"\n0\t", "line 14: expected the line of epoch 1"),
        (b"\t[ 2 1 0 ]\t1E-1", b"", "line 14: request '2-1 class 0' has no probability"),
        (b"[ 2 1 0 ]\t1E-1", b"[ 2 1", r"line 14: expected \[ from to class \]"),
        (b"0 ]\t1E-1", b"7 ]\t1E-1", "line 14: request '2-1 class 7' is not among"),
        (b"2 1 0 ]\t1E", b"1 0 0 ]\t1E", "line 14: request '1-0 class 0' has two"),
        (b"1E-1", b"-0.1", "line 14: request '2-1 class 0': the probability must be"),
        (b"1E-1", b"0.3", "line 14: the probabilities of epoch 1 sum to 1.05"),
    ],
)
def test_faulty_benchmark_text(old, new, message):
    with pytest.raises(InputError, match=f"^file: {message}"):
        read_network(written(HUB_TEXT.replace(old, new)))


def test_a_packed_file_is_whole_and_within_the_limit(monkeypatch):
    with pytest.raises(InputError, match="file: this is damaged"):
        read_network(written(lzma.compress(HUB_TEXT)[:-20]))
    monkeypatch.setattr("smdp_gym.files.networks.reading.MAX_TABLE_BYTES", 2**20)
    with pytest.raises(InputError, match="the unpacked file is too large"):
        read_network(written(gzip.compress(HUB_TEXT + b" " * 2**20)))


@pytest.mark.parametrize("keywords", [{"horizon": 5}, {"resources": "x"}, {"decimal": ","}])
def test_keywords_for_tables_are_not_ignored(keywords):
    with pytest.raises(InputError, match=f"{next(iter(keywords))}="):
        read_network(written(HUB_TEXT), **keywords)


def test_a_workbook_two_files_and_two_frames_agree():
    assert read_network(written(workbook(stays=STAYS, notes=[["Hello"]], nights=NIGHTS))) == HOTEL
    assert is_network_file("file")
    stays, nights = (pd.DataFrame(rows[1:], columns=rows[0]) for rows in (STAYS, NIGHTS))
    assert read_network(stays, resources=nights) == HOTEL
    assert read_network(stays.set_index("name"), resources=nights.set_index("resource")) == HOTEL
    assert tables(stays.to_csv(), nights.to_csv(), "auto") == HOTEL


def test_tables_as_people_write_them():
    stays = (
        "2026\n\nRequest;Tarif;Expected count;SAT;fri;Last epoch;Notes\n"
        "early;90,50 €;2;-;1;3;7\ngroup;1.200,00 €;3;1;2;;\nTotal;;5;1;3;;\n"
    )
    nights = "Night;Rooms\nFri;3\nSat;2\n;5"
    with pytest.warns(Notice, match="skipped the total") as notices:
        network = tables(stays, nights, columns={"reward": "Tarif", "capacity": "Rooms"})
    assert (network, len(notices)) == (HOTEL, 2)


def test_a_last_row_that_only_looks_like_a_total_is_kept():
    with pytest.warns(Notice, match="row 4, 'total care', was not taken for a total"):
        network = tables(HEAD + "a,1,.1,1,\nb,1,.1,,1\ntotal care,2,.1,1,1")
    assert len(network.requests) == 3
    with pytest.warns(Notice, match="row 4 adds up the others"):
        assert len(tables(HEAD + "a,1,.1,1,\nb,1,.1,,1\nboth,2,.2,1,1").requests) == 3


def test_a_reward_may_name_a_distribution():
    (request,) = tables(HEAD + 'a,"randbetween(4, 6)",20%,1,').requests
    assert (request.reward.values.tolist(), request.probability) == ([4, 5, 6], 0.2)


@pytest.mark.parametrize("labels", [("1-12", "11-2"), ("P", "Price"), ("a", "A"), ("2", "1")])
def test_resources_with_awkward_names(labels):
    stock = "resource,capacity\n{},3\n{},4".format(*labels)
    network = tables("reward,probability,{1},{0}\n5,0.5,2,1".format(*labels), stock)
    assert network.requests[0].uses == {labels[0]: 1, labels[1]: 2}


def test_sheets_can_be_chosen():
    written(workbook(a=STAYS, b=STAYS[:2], c=NIGHTS, d=NIGHTS[:2]))
    with pytest.raises(InputError, match="'c', 'd' all hold tables: choose one with resources_sh"):
        read_network("file")
    with pytest.raises(InputError, match="'a', 'b' all hold tables: choose one with sheet="):
        read_network("file", resources_sheet="c")
    assert read_network("file", sheet="a", resources_sheet="c") == HOTEL


def test_where_the_horizon_comes_from():
    with pytest.warns(Notice, match="the 6 expected requests were spread over 30 epochs"):
        network = tables("reward,demand,Fri,Sat\n5,6,1,1", horizon="auto")
    assert (network.horizon, network.requests[0].probability) == (30, 0.2)
    with pytest.warns(Notice, match="from 0 to 3"):
        network = tables("reward,demand,first,last,Fri,Sat\n5,1,2,3,1,1", horizon="auto")
    assert network.requests[0].probability.tolist() == [0, 0, 0.5, 0.5]
    stated = "reward,p,Fri,Sat,model_horizon\n5,0.1,1,1,7"
    assert [tables(stated, horizon=each).horizon for each in ("auto", 9)] == [7, 9]
    with pytest.raises(InputError, match="'7' differs from the horizon of 8"):
        tables(stated, "resource,capacity,model_horizon\nFri,1,8\nSat,1,")
    with pytest.raises(InputError, match="give the number of epochs, with horizon="):
        tables(HEAD + "a,5,0.1,1,1", horizon="auto")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "a,5,0.1,1,-1", r"row 2 \('a'\), column 'Sat': '-1' must be a whole number"),
        (HEAD + "a,5,0.1,1.5,1", r"row 2 \('a'\), column 'Fri': '1.5' must be a whole number"),
        (HEAD + "a,5,0.1,x,1", "column 'Fri': 'x' is not a finite number"),
        (HEAD + "a,5,0.1,0,", r"row 2 \('a'\).* uses no resource"),
        (HEAD + "a,,0.1,1,", "column 'reward': the empty cell"),
        (HEAD + "a,5,,1,", "must give a probability or an expected count"),
        (HEAD + "a,5,2,1,", "'2' must be from 0 to 1"),
        (HEAD + "a,5,0.4,1,\nb,5,0.7,1,", r"row 3 \('b'\).* 1.1 requests expected in epoch 0"),
        ("reward,count,Fri,Sat\n5,11,1,1", "1.1 requests expected in epoch 0"),
        ("reward,count,p,Fri,Sat\n5,1,0.1,1,1", "give only one"),
        ("reward,p,last,Fri,Sat\n5,0.1,10,1,1", "'10' is past the end: epochs run from 0 to 9"),
        ("reward,p,first,last,Fri,Sat\n5,0.1,4,3,1,1", "'3' is before the first epoch"),
        ("name,reward,p,Fri,Satt\na,5,0.1,1,1", "'a'.*'Satt'.*unknown resource. Is it 'Sat'"),
        ("reward,p,Fri,Sat,Sun\n5,0.1,1,1,1", "column 'Sun'.*unknown resource"),
        ("reward,p,Fri,Sat,\n5,0.1,1,1,1", "column 5.*unknown resource"),
        ("reward,p,Fri,Sat,fri\n5,0.1,1,1,1", "resource 'Fri' has two columns"),
        ("reward,p\n5,0.1", "need a column for each resource"),
        ("reward,Fri\n5,1", "no table of requests.*probability or count"),
    ],
)
def test_faulty_requests(text, message):
    with pytest.raises(InputError, match=f"^stays.csv: .*{message}"):
        tables(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STOCK + "Fri,1", "row 4, column 'resource': 'Fri' is listed twice"),
        (STOCK + "Sun,", r"row 4 \('Sun'\), column 'capacity': the empty cell"),
        (STOCK + "Sun,2.5", "'2.5' must be a whole number"),
        (HEAD, "found no table of resources"),
    ],
)
def test_faulty_resources(text, message):
    with pytest.raises(InputError, match=f"^nights.csv: .*{message}"):
        tables(HEAD + "a,5,0.1,1,1", text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("reward,p,Fri\n5,0.1,1", "no request uses 'Sat'"),
        ("reward,p,Fri,Sat,Satt\n5,0.1,1,,x", "column 'Satt' is not used. Is it 'Sat'"),
        (HEAD + "a,5,0.1,1,1\na,5,0.1,1,1", "row 3 repeats an earlier request"),
    ],
)
def test_doubtful_requests(text, message):
    with pytest.warns(Notice, match=message):
        tables(text)


def saved_network():
    """What the fixture of version 1 holds."""
    leg, price = namedtuple("Leg", "origin end")("A", "Zürich"), Distribution([1, 2, 2, 7])
    requests = [
        Request({"seats": 1, leg: 2}, 10.5, 0.25, "=fixed"),
        Request({7: 1}, 3 * price + 1, [0.1, 0.2, 0.3]),
        Request({(1, None): 1, 7: 1}, 20 - price, 0.125, "falling"),
        Request({"seats": 3}, price, np.array([0.5, 0, 0.25]), "shared"),
    ]
    return ResourceNetwork({"seats": 4, leg: 3, 7: 2, (1, None): 0}, requests, 3)


def test_version_1_opens_whole():
    network = read_network(SAVED)
    assert network == saved_network()
    assert list(network.capacities)[1].end == "Zürich"
    assert network.requests[2].reward.values.tolist() == [13, 18, 19]


@pytest.mark.parametrize("make", [saved_network, smdp_gym.airline, smdp_gym.cargo])
def test_a_saved_network_comes_back_equal(make):
    make().save("file")
    assert read_network("file") == make()
    assert is_network_file("file")


def test_a_failed_save_keeps_the_old_file():
    HUB.save("file")
    with pytest.raises(InputError, match="cannot save the label"):
        ResourceNetwork({len: 1}, [Request({len: 1}, 1, 1)], 1).save("file")
    assert read_network("file") == HUB


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version": 1', b'"version": 2', "upgrade smdp-gym"),
        (b'"uses": [[2, 1]]', b'"uses": [[-1, 1]]', "damaged"),
        (b'"scale": 3.0', b'"scale": NaN', "damaged"),
        (b'"probability": 0.25', b'"probability": 0.75', "probabilities sum to"),
    ],
)
def test_a_saved_network_is_checked(old, new, message):
    with pytest.raises(InputError, match=f"^file: .*{message}"):
        read_network(written(edited(SAVED.read_bytes(), (old, new))))


def test_the_wrong_reader_names_the_right_one():
    smdp_gym.grid(1, 2).save("model.smdp")
    with pytest.raises(InputError, match=r"a saved model.*smdp_gym\.load"):
        read_network("model.smdp")
    with pytest.raises(InputError, match=r"a saved network.*read_network"):
        smdp_gym.load(SAVED)
    with pytest.raises(InputError, match="with resources="):
        read_network(written(HEAD + "a,5,0.1,1,1"))
    with pytest.raises(InputError, match="damaged, or not a saved network"):
        read_network(written(SAVED.read_bytes()[:-40]))


def test_other_files_are_not_networks():
    smdp_gym.grid(1, 2).save("model.smdp")
    pd.DataFrame(GAMBLE[1:], columns=GAMBLE[0]).to_parquet(parquet := io.BytesIO())
    others = [b"", b"PK\x03\x04", b"\x1f\x8b\x08x", b"##\n01\n10\n00\n", b"3 4\n####\n", STOCK]
    others += [HEAD, parquet.getvalue(), workbook(a=GAMBLE), workbook(a=GAMBLE, b=NIGHTS)]
    others += [SAVED.with_name("gamble.xls").read_bytes()]
    names = [written(data, str(place)) for place, data in enumerate(others)]
    assert [name for name in (*names, "model.smdp", "missing", ".") if is_network_file(name)] == []


def test_a_discount_is_refused_and_idle_last_epochs_get_a_notice():
    with pytest.raises(InputError, match="no discount: remove the column 'model_discount'"):
        tables(HEAD + "a,9,0.5,1,1\n", "resource,capacity,model_discount\nFri,3,0.9\nSat,2,0.9\n")
    with pytest.warns(Notice, match="no request comes after epoch 4, though they run to 9"):
        tables("name,reward,probability,last_epoch,Fri,Sat\na,9,0.5,4,1,1\n")
