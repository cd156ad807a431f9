import csv
import zipfile

import gymnasium as gym
import numpy as np
import openpyxl
import pytest
from hypothesis import given
from reference import random_model, seeds

import planners
from smdp_gym import InputError, Model, Notice, grid, read_table

HEADER = "state,action,next_state,probability,reward\n"
CLEAN = HEADER + "Zürich,train,NA,0.25,-1200.5\nZürich,train,007,0.75,30\nZürich,bus,None,1,8\n"
ROWS = [
    ("Zürich", "train", "NA", 0.25, -1200.5),
    ("Zürich", "train", "007", 0.75, 30),
    ("Zürich", "bus", "None", 1, 8),
]
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **keywords):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, *arguments, **keywords)

    return read


SPELLINGS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": CLEAN.replace("0.25", '"0,25"')
    .replace("0.75", '"0,75"')
    .replace("-1200.5", '"-1200,5"'),
    "thousands": CLEAN.replace("-1200.5", '"-1,200.50"'),
    "European thousands": SEMICOLONS.replace(".", ",").replace("-1200", "\u22121.200"),
    "accounts": CLEAN.replace("-1200.5", "($1200.50)"),
    "percentages": CLEAN.replace("0.25", "25%").replace("0.75", "75 %"),
    "a percent column": CLEAN.replace("probability", "Prob (%)")
    .replace("0.25", "25")
    .replace("0.75", "75")
    .replace(",1,", ",100,"),
    "fractions": CLEAN.replace("0.25", "1/4").replace("0.75", "3 / 4"),
    "costs": CLEAN.replace("reward", "Cost [min]")
    .replace("-1200", "1200")
    .replace("30", "-30")
    .replace("8", "-8"),
    "untidy header": CLEAN.replace(HEADER, " STATE , Action,Next  State ,PROB.,Reward \n"),
    "craam header": CLEAN.replace(
        HEADER, '"idstatefrom","idaction","idstateto","probability","reward"\n'
    ),
    "title": 'Routes; "2026, state by state\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "extra columns": "".join(f'{i},{line},"a\nb"\n' for i, line in enumerate(CLEAN.splitlines())),
    "padding": CLEAN.replace(",", " , ").replace("train", '"train"'),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_tables_as_people_save_them(read, name):
    assert read(SPELLINGS[name]) == Model.from_outcomes(ROWS, 1)


def test_code_pages(read):
    with pytest.warns(Notice, match="read as Windows-1252"):
        assert read(CLEAN.encode("cp1252")) == read(CLEAN)
    assert (
        read(CLEAN.replace("Zürich", "Łódź").encode("cp1250"), encoding="cp1250").states[0]
        == "Łódź"
    )


def test_other_headings(read):
    table = CLEAN.replace("state,action", "Town,Means")
    with pytest.raises(InputError, match="no state column among 'Town'.*columns=.\"state\""):
        read(table)
    assert read(table, columns={"state": "town", "action": "Means"}) == read(CLEAN)


@pytest.mark.parametrize(
    ("number", "decimal", "reward"),
    [("1,234", ",", 1.234), ("1,234", ".", 1234), ("1.234", ",", 1234)],
)
def test_an_ambiguous_number_needs_the_option(read, number, decimal, reward):
    table = HEADER.replace(",", ";") + f"a;x;b;1;{number}\n"
    with pytest.raises(InputError, match=f"row 2, column 'reward': '{number}'.*decimal="):
        read(table)
    assert next(read(table, decimal=decimal).outcomes())[4] == reward


@pytest.mark.parametrize("third", ["0.33", "0.3333", "33%", "33.3%", "3.33e-1", "0.33333334"])
def test_rounded_probabilities_are_rescaled(read, third):
    with pytest.warns(Notice, match="rescaled.*state 'a', action 'x'"):
        model = read(HEADER + "".join(f"a,x,b,{third},{reward}\n" for reward in (0, 3, 6)))
    assert planners.solve(model).value == pytest.approx(3)


@pytest.mark.parametrize(
    "chances",
    [("0.5", "0.4"), ("0.330",) * 3, ("0.32",) * 3, ("1/3", "1/2"), ("0.5", "0.3", "0.1"), ("0",)],
)
def test_a_larger_miss_is_an_error(read, chances):
    rows = "".join(f"a,x,b,{chance},0\n" for chance in chances)
    with pytest.raises(
        InputError, match=r"table.csv: row 5, state 'a', action 'x': the probabilities sum to 0"
    ):
        read("Title\n" + HEADER + "a,w,b,1,0\n\n" + rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (HEADER, "no rows"),
        (b"\xd0\xcf\x11\xe0 and so on", "damaged, or not an xlsx, xls"),
        (b"PK\x03\x04 and so on", "damaged, or not an xlsx"),
        (CLEAN + "a,x,b,1,nan\n", "row 5, column 'reward': 'nan' is not a finite number"),
        (CLEAN + "a,x,b,1/0,1\n", "row 5, column 'probability'"),
        (CLEAN + "a,,b,1,1\n", "row 5, column 'action': the empty cell"),
        (CLEAN + "a,x,b,1,1,5\n", "row 5 has 6 cells"),
        (CLEAN + "a,x,b,-1,0\na,x,c,2,0\n", "row 5, state 'a', action 'x': the probability -1.0"),
        (HEADER.strip() + ',note\na,x,b,1,0,"open\na,y,b,1,9,\n', "row 2 .* quote left open"),
        (SEMICOLONS.replace("0.25", "0,25"), "decimal comma, but other cells have a point"),
        (CLEAN.replace("reward", "minutes"), 'columns=."cost": "HEADING"'),
        ("from,origin,action,to,p,r\na,a,x,b,1,0\n", "'from' and 'origin' could both be"),
        (HEADER + "a,x,a,1,0\n", "give the number of decisions with horizon="),
        ("epoch," + HEADER + "0,a,x,a,1,0\n2,a,x,a,1,0\n", "no row is for epoch 1"),
        ("epoch," + HEADER + "0.5,a,x,a,1,0\n", "'0.5' is not a whole number"),
    ],
)
def test_bad_tables(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_horizon_of_a_table_that_always_ends(read):
    assert read(HEADER + "a,x,b,1,0\na,y,d,1,0\nb,x,c,1,0\nc,x,d,1,0\n").horizon == 3


def test_dated_rows_replace_undated_ones(read):
    model = read("epoch," + HEADER + ",a,x,a,1,1\n,a,y,a,1,2\n1,a,x,a,1,5\n", 3)
    assert [[row[4] for row in model.outcomes(epoch)] for epoch in range(3)] == [
        [1, 2],
        [5, 2],
        [1, 2],
    ]
    with pytest.warns(Notice, match="counts epochs from 1"):
        assert planners.solve(read("epoch," + HEADER + "1,a,x,a,1,1\n2,a,x,a,1,5\n")).value == 6


def test_a_log_with_and_without_counts(read):
    trips = {"a,x,b,10": 9, "a,x,b,30": 3, "a,y,b,20": 2}
    with pytest.warns(Notice) as notices:
        model = read(
            "state,action,next,cost\n" + "".join(f"{trip}\n" * n for trip, n in trips.items())
        )
    assert [row[3:] for row in model.outcomes()] == [
        (0.25, -30),
        (pytest.approx(0.75), -10),
        (1, -20),
    ]
    assert "estimated from 14 transitions" in str(notices[0].message)
    assert str(notices[1].message).endswith("observations: state 'a', action 'y' (2)")
    with pytest.warns(Notice, match="read as a log"):
        counted = read(
            "s,a,s',cost,count\n" + "".join(f"{t},{n}\n" for t, n in trips.items()), few=2
        )
    assert planners.solve(counted).value == pytest.approx(planners.solve(model).value)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "table.xlsx"
    book.active.append(["Notes"])
    sheet = book.create_sheet("Routes")
    for row in [["A title"], [], HEADER.strip().split(","), *ROWS]:
        sheet.append(row)
    book.save(path)
    assert read_table(path) == Model.from_outcomes(ROWS, 1)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="sheet="):
        read_table(path)
    assert read_table(path, sheet="Routes") == Model.from_outcomes(ROWS, 1)


def test_size_limits(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**30 + 1)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.filelist[0].file_size = 2**31
    for name in ("huge.csv", "bomb.xlsx"):
        with pytest.raises(InputError, match="too large: the limit is 1,024 MiB"):
            read_table(tmp_path / name)


@pytest.mark.filterwarnings("ignore:these states have")
@given(seed=seeds)
def test_to_table_and_back(tmp_path_factory, seed):
    model = random_model(seed)
    path = tmp_path_factory.mktemp("table") / ("t.csv", "t.tsv", "t.xlsx", "t.csv")[seed % 4]
    model.to_table(path)
    back = read_table(path)
    assert (back.start.tolist(), back.discount) == (model.start.tolist(), model.discount)
    assert np.array_equal(planners.solve(back).values, planners.solve(model).values)


def test_a_grid_through_a_table_and_an_environment(tmp_path):
    grid().to_table(tmp_path / "grid.csv")
    env = gym.make("SMDP-v0", model=tmp_path / "grid.csv", discount=0.9)
    assert planners.solve(env).value == pytest.approx(480.1190742586277, rel=1e-12)


@pytest.mark.parametrize("name", ["table.csv", "table.xlsx"])
def test_labels_never_become_formulas(tmp_path, name):
    labels = ("=1+1", "+SUM(A1)", "-2+3", "@x", "'=quoted", "-5", "#N/A", 'a,"b"\nc', "ü")
    model = Model.from_outcomes([(label, label, label, 1, -1) for label in labels], 1)
    model.to_table(tmp_path / name)
    assert read_table(tmp_path / name) == model
    if name.endswith("xlsx"):
        assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / name).active["A"]} == {
            "s"
        }
    else:
        with open(tmp_path / name, encoding="utf-8-sig", newline="") as file:
            assert [row[0] for row in csv.reader(file) if row[0][0] in "=+-@"] == ["-5"]


def test_what_is_left_unused_gets_a_notice(read):
    with pytest.warns(Notice, match="'Fuel cost' is not used.*columns=.\"cost\""):
        read("Fuel cost," + HEADER + "3,a,x,b,1,1\n")
    with pytest.warns(Notice, match="rows for epoch 2 are not used"):
        read("epoch," + HEADER + "1,a,x,b,1,5\n2,a,x,b,1,9\n,a,y,a,1,0\n", 2)
    with pytest.warns(Notice, match="by the counts in column 'n'"):
        read("n,from,choice,to,cost\n10,a,x,b,0\n")
