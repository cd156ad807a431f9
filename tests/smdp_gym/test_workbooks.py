import datetime
from pathlib import Path

import pytest
from spreadsheets import GAMBLE, HEADER, edited, merged_ods, ods, xlsx, zipped

import planners
from smdp_gym import InputError, Model, read_table

XLS = (Path(__file__).parents[1] / "fixtures" / "gamble.xls").read_bytes()
DATED = [HEADER, *((datetime.date(2026, 1, 5), *row[1:]) for row in GAMBLE[1:])]
FORMULA = xlsx([HEADER, ("a", "x", "b", 1, "=2+3")])
NO_RESULT = b'<c r="E2"><f>2+3</f><v /></c>'
STRICT = [
    (b"schemas.openxmlformats.org/%s/2006/" % part, b"purl.oclc.org/ooxml/%s/" % part)
    for part in (b"spreadsheetml", b"officeDocument")
]
ODS_ERROR = (
    '<table:table-cell office:value-type="string" office:string-value="" '
    'calcext:value-type="error"><text:p>#DIV/0!</text:p></table:table-cell>'
)


@pytest.fixture
def read(tmp_path):
    def read(data, **keywords):
        (path := tmp_path / "book").write_bytes(data)
        return read_table(path, **keywords)

    return read


@pytest.mark.parametrize(
    "data",
    [xlsx(DATED, ["A2:A4"]), edited(xlsx(DATED, ["A2:A4"]), *STRICT), merged_ods(), XLS],
    ids=["xlsx", "strict", "ods", "xls"],
)
def test_a_merged_date_labels_all_its_rows(read, data):
    assert planners.solve(read(data, start="2026-01-05")).value == 2.5


REFUSED = {
    "formula": (FORMULA, "E2 holds a formula that was never calculated"),
    "placeholder": (edited(FORMULA, (b"<v />", b"<v>0</v>")), "E2 holds a formula"),
    "error": (xlsx([HEADER, ("a", "x", "#REF!", 1, 1)]), "C2 holds the error '#REF!'"),
    "ods error": (ods([HEADER, ("a", ODS_ERROR, "b", 1, 1)]), "B2 holds the error '#DIV/0!'"),
    "ods formula": (
        ods([HEADER, ("a", "x", "b", 1, '<table:table-cell table:formula="of:=1"/>')]),
        "E2 holds a formula",
    ),
    "far off": (xlsx(GAMBLE, change=lambda book: book.active.cell(2**20, 2**14, 1)), "XFD1048576"),
    "ods far off": (
        edited(
            ods([HEADER, ['<table:table-cell table:number-columns-repeated="9999"/>', 1], [1]]),
            (b"</table:table-row><table:table-row>", b"</table:table-row><table:table-row "
             b'table:number-rows-repeated="999999"/><table:table-row>'),
        ),
        "nearly empty",
    ),
    "password": (XLS[:512] + "EncryptedPackage".encode("utf-16-le"), "password-protected"),
    "cut xls": (XLS[:900], "damaged"),
    "cut xlsx": (FORMULA[:900], "damaged"),
    "other zip": (zipped({"notes.txt": "hello"}), "not an xlsx"),
}  # fmt: skip


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(read, case):
    data, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        read(data)


def test_formulas_with_results_and_faults_in_other_columns_are_read(read):
    assert planners.solve(read(edited(FORMULA, (b"<v />", b"<v>5</v>")))).value == 5
    empty = edited(FORMULA, (NO_RESULT, b'<c r="E2" t="str"><f>""</f><v></v></c>'))
    with pytest.raises(InputError, match="the empty cell is not a finite number"):
        read(empty)
    noted = xlsx([[*HEADER, "note"], ("a", "x", "b", 1, 3, "#N/A", "=1+1")])
    assert planners.solve(read(noted)).value == 3


def test_a_hidden_sheet_is_read_only_by_name(read):
    def hide(book):
        old = book.copy_worksheet(book.active)
        old.title, old.sheet_state, old["E2"] = "Old", "hidden", 8

    data = xlsx(GAMBLE, change=hide)
    assert [planners.solve(read(data, sheet=name)).value for name in (None, "Old")] == [2.5, 4.5]
    with pytest.raises(InputError, match="C2 holds the error '#REF!'"):
        read(XLS, sheet="Broken")


def test_cells_keep_their_places_and_read_as_typed(read):
    cells = [datetime.datetime(2026, 1, 5, 9, 30), datetime.time(9, 30), 7.0, 0.1, True]
    rows = [[], [None, *HEADER], *([None, cell, "go", "end", 1, 0] for cell in cells)]
    states = {state for state, *_ in read(xlsx(rows)).outcomes()}
    assert states == {"2026-01-05 09:30", "09:30", "7", "0.1", "True"}
    with pytest.raises(InputError, match="row 8, column"):
        read(xlsx([*rows, [None, "a", "go", "end", 1, "much"]]))


def test_our_own_cells_come_back(tmp_path):
    labels = ["_x000D_", "a_x0041_b", "_x005F_", "a\nb", "c  d", "#REF!", "=1", "007", "<&>"]
    model = Model.from_outcomes([(label, "go", "end", 1, 0.1 + 0.2) for label in labels], 1)
    model.to_table(path := tmp_path / "ours.xlsx")
    assert list(read_table(path).outcomes()) == list(model.outcomes())
