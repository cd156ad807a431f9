import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from reference import random_model, seeds

import planners
from smdp_gym import InputError, Model, admissions, grid, load, read_map

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_version_1_files_open_whole():
    rows = [
        ("Zürich", "=bus", (1, "b"), 0.25, -1.5),
        ("Zürich", "=bus", (1, "b"), 0.75, 2),
        ("Zürich", 7, "007", 1, 0.1),
        ("007", 7, "Zürich", 0.5, 1),
        ("007", 7, "007", 0.5, 1),
    ]
    assert load(FIXTURES / "labelled-v1.smdp") == Model.from_outcomes(
        rows, 3, start={"Zürich": 0.4, "007": 0.6}, terminal_rewards={(1, "b"): 4}, discount=0.9
    )
    assert load(FIXTURES / "grid-v1.smdp") == grid(2, 3, horizon=2)
    saved = planners.solve(load(FIXTURES / "admissions-v1.smdp"))
    assert saved.values == pytest.approx(planners.solve(admissions(2, (3, 8), 1)).values)


@given(seed=seeds)
def test_save_and_load(tmp_path_factory, seed):
    path = tmp_path_factory.mktemp("model") / "model.smdp"
    random_model(seed).save(path)
    assert load(path) == random_model(seed) != random_model(seed + 1)


def rewritten(path, name, change):
    with zipfile.ZipFile(FIXTURES / "grid-v1.smdp") as old, zipfile.ZipFile(path, "w") as new:
        for member in old.namelist():
            new.writestr(member, (change if member == name else bytes)(old.read(member)))
    return path


def manifest(**changes):
    return lambda data: json.dumps(json.loads(data) | changes)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("model.json", manifest(version=4), "format version 4.*upgrade"),
        ("model.json", manifest(states=2**31 - 1), "damaged"),
        ("model.json", manifest(actions=2**31 - 1), "list of actions is too large"),
        ("model.json", manifest(horizon=5), "damaged"),
        ("model.json", manifest(grid=[1, 5]), "damaged"),
        ("model.json", lambda data: b"[" * 100_000, "damaged"),
        ("transitions/0/next_state", lambda data: data[:-4] + b"\6\0\0\0", "out of range"),
        ("transitions/0/first_outcome", lambda data: data[:4] + bytes(4) + data[8:], "offsets"),
        ("transitions/0/probability", lambda data: np.float64(2).tobytes() + data[8:], "sum to"),
        ("rewards/1", lambda data: data[8:], "wrong length"),
        ("rewards/1", lambda data: b"\xff" * len(data), "must be finite"),
    ],
)
def test_damaged_and_newer_files(tmp_path, name, change, message):
    with pytest.raises(InputError, match=f"bad.smdp: .*{message}"):
        load(rewritten(tmp_path / "bad.smdp", name, change))


def test_a_file_that_is_cut_short_or_missing(tmp_path):
    (tmp_path / "cut.smdp").write_bytes((FIXTURES / "grid-v1.smdp").read_bytes()[:500])
    for name, message in [("cut.smdp", "damaged"), ("gone.smdp", "No such file")]:
        with pytest.raises(InputError, match=message):
            load(tmp_path / name)


@pytest.mark.parametrize(
    ("method", "name"), [("save", "m.smdp"), ("to_table", "m.csv"), ("to_table", "m.xlsx")]
)
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, method, name):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / name).write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match=f"No space.*{name}"):
        getattr(grid(2, 2), method)(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "text",
    [
        "type octile\r\nheight 2\r\nwidth 4\r\nmap\r\n..T.\r\n@G@@\r\n",
        "..#.\n#.##",
        "\ufeff0010\n1011\n\n",
    ],
)
def test_maps(tmp_path, text):
    (tmp_path / "map").write_bytes(text.encode())
    model = read_map(tmp_path / "map", 2, success=1.0)
    moves = [row[:3] for row in model.outcomes() if row[1] != "stay"]
    assert moves == [(0, "right", 1), (1, "down", 3), (1, "left", 0), (3, "up", 1)]
    assert model.n_states == 4


def test_an_open_map_is_the_grid(tmp_path):
    (tmp_path / "map").write_text("....\n" * 3)
    assert read_map(tmp_path / "map", 5) == grid(3, 4, 5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("..\n.?\n", "line 2, column 2: '\\?'"),
        ("width 2\n..\n...\n", "line 3 has 3 cells"),
        ("height 999999999\nwidth 1\nmap\n.\n", "height 999999999, but 1 rows"),
        ("##\n", "no free cell"),
    ],
)
def test_bad_maps(tmp_path, text, message):
    (tmp_path / "map").write_text(text)
    with pytest.raises(InputError, match=message):
        read_map(tmp_path / "map")
