"""Feed damaged files to the readers. Each must give a usable result or our own error.

    python tests/helpers/fuzz.py CASES [FIRST_SEED]

A case is made from its seed alone, so a finding can be run again by its number.
"""

import contextlib
import faulthandler
import io
import json
import lzma
import random
import re
import resource
import shutil
import sys
import tempfile
import traceback
import warnings
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import spreadsheets

import planners
import smdp_gym
from smdp_experiments.bench.reporting.page import write_page
from smdp_experiments.bench.reporting.standings import write_standings
from smdp_experiments.bench.results.folder import read_results
from smdp_gym.files.networks.reading import is_network_file
from smdp_gym.files.tables.history import read_history
from smdp_gym.model.data import total_outcomes
from smdp_gym.model.diagnostics import notify_identical_actions, notify_typing_slips

FIXTURES = Path(__file__).parents[1] / "fixtures"
MEMORY_BYTES, SECONDS_A_CASE = 4 * 2**30, 60
_TEXTS = [
    b"State;Action;Next state;Probability;Cost\na;x;b;0,5;1.000,5\na;x;a;1/2;2\na;y;b;100%;3\n",
    b'Log\n\nfrom,choice,to,reward,count,epoch\n"a,1",1,b,1,3,0\n"a,1",2,b,2,1,\nb,1,c,-1,2,1\n',
    b"s\ta\tto\tp\tr\tmodel_horizon\n0\t0\t0\t.33\t1\t3\n0\t0\t1\t.67\t2\n0\t1\t1\t1\t0\n",
    b"state,action,low,high,sold,r,model_horizon\nlow,x,0.5,0.5,,1,2\nhigh,x,0,0.5,0.5,3,\n",
    b"s,a,to,p,r,done,run\n,,,%,EUR,,\na,9,b,100,1,no,1\na,2,a,100,2,yes,1\nTotal,,,200,3,,\n",
    b"s,a,to,r,done,model_horizon\na,x,a,1,0,3\na,x,a,1,1,\na,x,a,1,0,\na,y,b,2,1,\nb,x,b,0,1,\n",
    b's;a;to;p;r\na;x;b;1;binomial(4; 0,5)\na;y;b;1;"randbetween(1, 3)"\n',
]
_MOVES = b"0,0,0,0.5,1\n0,0,1,0.5,2\n0,1,1,1,0\n"
_MAPS = [b"type octile\nheight 3\nwidth 4\nmap\n..@.\n.T..\n....\n", b"..#\n...\n"]
_MAPS += [b"3 4\n####\n#S  \n# G\n", b"1 1 1\n1 0 2\n"]
_ROADS = [
    b"from;to;time\na;b;2\nb;c;3,5\na;c;9\nb;a;1\n",
    b"# town\na b 2\nb c 3.5\na a 1\nd c 0\n",
    b"a b {'weight': 2}\nb c {'weight': 3.5, 'lanes': 1}\n",
]
_HISTORIES = [
    b'day,fare,min\n2025-12-31T10:00Z,"$1,200.50",3\n2025-12-30T09:00+01:00,$7,2.5\nTotal,9,5\n',
    b"day;fare;min\n31.12.25 9:30;1,5 EUR;3\n5 Jan 2026;;1\n1.1.26;2;4\n2.1.26;3;4\n",
    b"day,fare,min\n20260105,1,1\n20260104,2,1\n20260103,3,2\n",
    b"day\tfare\tmin\n1767571200\t1\t1\n1767571100.5\t(2)\t1\n1767571000\t3\t2\n",
]
_NETWORK_TABLES = {
    ".requests": b"id;fare;p;count;first;last;A;B\nx;1,5;20%;;0;3;1;\ny;poisson(0,5);;2;;;2;1\n",
    ".resources": b"resource,capacity,model_horizon\nA,3,6\nB,2,\nTotal,5,\n",
}
_TOKENS = [
    *(b"", b" ", b"0", b"1", b"-1", b"2", b"99999", b"9" * 30, b"9" * 5000, b"1e308", b"-1e308"),
    *(b"1e-320", b"1e999", b"nan", b"inf", b"1/0", b"0/0", b"%", b"1,234", b"0x1", b"1_0", b'"'),
    *(b"'", b"'=1", b",", b";", b"\t", b"\n", b"\r", b"\0", b"\x1a", b"\xff\xfe", b"\xef\xbb\xbf"),
    *(b"\xed\xa0\x80", "\u0663\u00b2\u2028".encode(), b"$\\x$", b"epoch", b"count", b"state"),
    *(b"\xff\xff\xff\x7f", b"\0\0\0\x80", b"\0\0\0\0\0\0\xf8\x7f", b"\0\0\0\0\0\0\xef\x7f"),
]
_VALUES = [
    *(None, True, 0, 1, -1, 2, 0.5, 1.0, 10**9, 2**31 - 1, 10**400, 1e100, -1e100, 1e308, 1e-320),
    *(float("nan"), "", "all", "0", "\ud800", "$\\x$\0", "x" * 5000, [], [[]], [0], [0, 0], {}),
]


def damage_bytes(data, luck):
    for _ in range(luck.choice((1, 1, 1, 2, 4))):
        at, way = luck.randrange(len(data) + 1), luck.randrange(7)
        words = [word.span() for word in re.finditer(rb"[\w.]+", data)]
        lines, token = data.splitlines(keepends=True), luck.choice(_TOKENS)
        if way < 2 and words:
            low, high = luck.choice(words)
            data = data[:low] + luck.choice((token, data[slice(*luck.choice(words))])) + data[high:]
        elif way == 2 and lines:
            lines[luck.randrange(len(lines))] = luck.choice(lines) * luck.choice((0, 1, 2, 50))
            data = b"".join(lines)[: 2**22]  # Repeats of repeats would outlast the time limit.
        elif way == 3:
            data = data[: at - at % 4] + token + data[at - at % 4 + len(token) :]
        elif way == 4:
            data = data[:at] + luck.randbytes(1) + data[at + 1 :]
        else:
            data = data[:at] + token + data[at + luck.choice((0, 0, 1, 8, len(data))) :]
    return data


def damage_json(value, luck):
    if not isinstance(value, dict | list) or not value or luck.random() < 0.1:
        return luck.choice(_VALUES)
    key = luck.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if luck.random() < 0.1:
        del value[key]
    else:
        value[key] = damage_json(value[key], luck)
    return value


def damage(name, data, luck):
    """Mostly inside the structure, since a broken checksum or bracket is refused at once."""
    if luck.random() < 0.1:
        return damage_bytes(data, luck)
    if name.endswith(".json"):
        return json.dumps(damage_json(json.loads(data), luck)).encode()
    if not data.startswith(b"PK"):
        return damage_bytes(data, luck)
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        names = old.namelist()
        victim = luck.choice(
            names + 8 * [each for each in names if re.search("json|sheet1|content", each)]
        )
        for each in names:
            new.writestr(
                each, damage(each, old.read(each), luck) if each == victim else old.read(each)
            )
    return out.getvalue()


def samples(scratch):
    files = [(".csv", text) for text in _TEXTS] + [(".map", text) for text in _MAPS]
    files += [(".roads", text) for text in _ROADS] + [(".offers", text) for text in _HISTORIES]
    files += [(".xlsx", spreadsheets.xlsx(spreadsheets.GAMBLE, ["A2:A4"]))]
    files += [(".ods", spreadsheets.merged_ods()), (".xls", (FIXTURES / "gamble.xls").read_bytes())]
    files += [(".rewards", b"state,action,cost\n0,0,1\n0,1,2.5\n"), (".bare", _MOVES)]
    pd.read_csv(io.BytesIO(_TEXTS[2]), sep="\t").set_index("s").to_parquet(scratch / "sample")
    files += [(".frame", _TEXTS[4]), (".parquet", (scratch / "sample").read_bytes())]
    for model in (smdp_gym.routing("three-exits"), smdp_gym.grid(1, 2, horizon=2)):
        for suffix in (".csv", ".xlsx"):
            model.to_table(scratch / f"sample{suffix}")
            files.append((suffix, (scratch / f"sample{suffix}").read_bytes()))
    hotel = spreadsheets.workbook(stays=spreadsheets.STAYS, nights=spreadsheets.NIGHTS)
    networks = hotel, spreadsheets.HUB_TEXT, lzma.compress(spreadsheets.HUB_TEXT)
    files += [*_NETWORK_TABLES.items(), *((".network", data) for data in networks)]
    for path in sorted(FIXTURES.glob("*.smdp")):
        files.append((".network" if is_network_file(path) else ".smdp", path.read_bytes()))
    return files


def read_other_table(path):
    columns = {"state": 1, "action": 2, "next_state": 3, "probability": 4}
    if path.suffix == ".bare":
        return smdp_gym.read_table(path, 2, columns={**columns, "reward": 5}, order="listed")
    if path.suffix == ".rewards":
        (moves := path.with_name("moves.csv")).write_bytes(_MOVES)
        return smdp_gym.read_table(moves, 2, columns=columns, rewards=path)
    try:
        return pd.read_csv(path)
    except (ValueError, OverflowError):
        raise smdp_gym.InputError("pandas makes no frame of it") from None


def try_model(path):
    if path.suffix in (".bare", ".rewards", ".frame"):
        path = read_other_table(path)
    elif path.suffix == ".roads":
        path = smdp_gym.routing(path, "c", delays={1: 0.9, 5: 0.1})
    env = gym.make("SMDP-v0", model=path, render_mode="ansi", disable_env_checker=True)
    model = env.unwrapped.model
    env.reset(seed=0)
    env.render()
    env.step(0)
    notify_identical_actions(model)
    notify_typing_slips(model)
    if total_outcomes(model) < 20_000:
        planners.solve(model).explain(model.states[0])


def try_network(path):
    resources = None
    if path.suffix in _NETWORK_TABLES:
        for suffix in _NETWORK_TABLES.keys() - {path.suffix}:
            path.with_suffix(suffix).write_bytes(_NETWORK_TABLES[suffix])
        path, resources = map(path.with_suffix, _NETWORK_TABLES)
    network = smdp_gym.read_network(path, resources=resources)
    if network.horizon < 1000:
        network.save(copy := path.with_suffix(".copy"))
        assert smdp_gym.read_network(copy) == network


def try_history(path, luck):
    columns = luck.choice(({"cost": 2}, {"reward": "fare", "size": "min", "date": "day"}))
    rows = read_history(path, **columns)
    assert 0 < len(rows.rewards) == np.isfinite(rows.rewards).sum()


def try_results(folder, luck):
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(FIXTURES / luck.choice(("results-v1", "results-v5")), folder)
    path = luck.choice([folder / "settings.json", luck.choice(sorted(folder.glob("runs/*")))])
    path.write_bytes(damage(path.name, path.read_bytes(), luck))
    results = read_results(folder)
    write_standings(folder / "report.csv", results)
    write_page(folder / "report.html", results)


def fuzz(seeds, scratch):
    """How many inputs were read, and how many gave something other than our error."""
    files, read, findings = samples(scratch), 0, 0
    for seed in seeds:
        (scratch / "seed").write_text(str(seed))  # For a case that ends the process.
        faulthandler.dump_traceback_later(SECONDS_A_CASE, exit=True)
        if seed > seeds[0] and seed % 1000 == 0:
            print(f"At seed {seed:,}, with {findings} findings", file=sys.stderr)
        luck = random.Random(seed)
        try:
            with contextlib.suppress(smdp_gym.InputError):
                if seed % 25 == 0:
                    try_results(scratch / "results", luck)
                else:
                    suffix, data = luck.choice(files)
                    (path := scratch / f"case{suffix}").write_bytes(damage(suffix, data, luck))
                    is_network_file(path)  # The command asks this of every file.
                    if suffix in (".network", *_NETWORK_TABLES):
                        try_network(path)
                    else:
                        try_history(path, luck) if suffix == ".offers" else try_model(path)
                read += 1
        except Exception:
            findings += 1
            print(f"Seed {seed}: {traceback.format_exc(-3)[-1500:]}", file=sys.stderr)
    faulthandler.cancel_dump_traceback_later()
    return read, findings


if __name__ == "__main__":
    cases, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory(prefix="smdp-fuzz-") as folder:
        read, findings = fuzz(range(first, first + cases), Path(folder))
    print(f"{cases} cases: {read} read, {cases - read - findings} refused, {findings} findings")
    sys.exit(findings > 0)
