import openpyxl
import pytest

from abcg.errors import AbcgError
from abcg.io.tables import read, read_table

AB = {"a": [1.5, 3], "b": [2, -4.25]}


@pytest.mark.parametrize(
    "text",
    [
        "a, b\n1.5, 2\n3, −4.25",
        "   a      b\n 1.5      2\n   3  -4.25\n",
        "# a b\n1.5e0 2e0\n3e0 -4.25e0\n",
        "sep=;\na;b\n1,5;2\n3;-4,25\n",
        "a|b|\n1.5|2|\n3|-4.25|\n",
        "Exported,today\nRows,two\n\na,b\n1.5,2\n3,-4.25\n",
        "Unnamed: 0,a,b\n0,1.5,2\n1,3,-4.25\n",
        "Daily flux, by source\na,b\n1.5,2\n3,-4.25\n",
        "when,a,b\nJan-24,1.5,2\nFeb-24,3,-4.25\n",
        "stamp,a,b\n20240131,1.5,2\n20240201,3,-4.25\n",
        "t,a,b\n0.1,1.5,2\n0.2,3,-4.25\n",
        "X,a,b\n1,1.5,2\n2,3,-4.25\n",
        "year,a,b,remark\n2020,1.5,2,\n2021,3,-4.25,wet\n",
        "a,b,c\n1.5,2,\n3,-4.25,NA\n",
        "a,b\nNA,2\n1.5,-4.25\n3\n",
        "who,x\na,1.5\nb,2\na,3\nb,-4.25\nTotal,2.25\n",
        "x,who\n1.5,a\n2,b\n3,a\n-4.25,b\n",
        "who,obs\na,1.5\na,3\nb,2\nb,-4.25\n",
        "who,value,dose\na,1.5,7\nb,2,8\na,3,7\nb,-4.25,9\n",
        "who,x\na,NA\na,1.5\na,3\nb,2\nb,-4.25\n",
        "a,1.5\nb,2\na,3\nb,-4.25\n",
    ],
)
def test_forms_of_one_table(table, text):
    assert table(text) == AB


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\n1,4\n2,5\n3,6\n", {"a": [1, 2, 3], "b": [4, 5, 6]}),
        ("1.5,2\n3,4\n", {"1": [1.5, 3], "2": [2, 4]}),
        ("group,x\n7,1\n7,2\n3,5\n", {"7": [1, 2], "3": [5]}),
        ("g,value\n7,1\n3,2\n7,5\n3,6\n", {"7": [1, 5], "3": [2, 6]}),
        (",0,1\n0,1.5,2\n1,3,4\n", {"0": [1.5, 3], "1": [2, 4]}),
        ("date,10,20\n2024-01-01,1.5,2\n2024-01-02,3,4\n", {"10": [1.5, 3], "20": [2, 4]}),
        ("x\n1,5\n2,5\n", {"x": [1.5, 2.5]}),
        ("a;b\n1.234,5;2.000\n", {"a": [1234.5], "b": [2000]}),
        ("a,b\n9.325,1.470\n", {"a": [9.325], "b": [1.47]}),
        ("land,x\nNA,1\nDE,2\nNA,3\n", {"NA": [1, 3], "DE": [2]}),
        (" a b\n0 1.5 2\n1  4\n", {"a": [1.5], "b": [2, 4]}),
    ],
)
def test_cases_that_the_cells_settle(table, text, expected):
    assert table(text) == expected


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Новгород"]),
        ("cp1253", ["Αθήνα", "Θεσσαλονίκη"]),
        ("cp1250", ["Łódź", "Wrocław", "Gdańsk"]),
    ],
)
def test_other_code_pages_are_read_by_name(table, encoding, names):
    text = f"{';'.join(names)}\n{';'.join('1,5' for _ in names)}\n"
    assert list(table(text.encode(encoding), encoding=encoding)) == names


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("2020,2021\n1.5,2\n", "line 1 .*--header 1", {"header": 1}, {"2020": [1.5], "2021": [2]}),
        ("a,b\nkg,m\n1.5,2\n3,-4.25\n", "lines 1 and 2 .*--header 1", {"header": 1}, AB),
        ("a,b\n1.5,2\nlost,lost\n3,-4.25", "line 3, column 'a' holds 'lost'.*--missing=lost",
         {"missing": "lost", "gaps": "drop"}, AB),
        ("a,b\n1.5,2\n,-4.25\n3,\n", "line 3, column 'a' .*--gaps drop", {"gaps": "drop"}, AB),
        ("who,day,x\na,1,1.5\na,3,3\nb,1,2\nb,2,-4.25\nb,3,\n", "line 2.*'1' to '3'.*--gaps drop",
         {"gaps": "drop"}, AB),
        ("a\tb\n1,234\t12\n", "line 2, column 'a' .*--decimal", {"decimal": "."},
         {"a": [1234], "b": [12]}),
        ("a;b\n1,5;2.125\n", "'2.125' and .*'1,5'.*--decimal", {"decimal": "comma"},
         {"a": [1.5], "b": [2125]}),
        ("who,x,y\na,1.5,0\na,3,0\nb,2,1\nb,-4.25,1\n", "groups could be in: 'who', 'y'",
         {"value": "X"}, AB),
        ("who,arm,x\na,p,1.5\na,q,3\nb,p,2\nb,q,-4.25\n", "--value x.\n.*'who', 'arm'",
         {"group": 1}, AB),
        ("k,x\n1,0.5\n1,2\n2,3\n2,4\n", "--group k .*\n.*--layout wide", {"layout": "long"},
         {"1": [0.5, 2], "2": [3, 4]}),
        ("n,a\n" + "".join(f"{n},5\n" for n in range(8)), "--ignore n", {"ignore": ["n"]},
         {"a": [5] * 8}),
        ("a,b,a\n1.5,2,0\n3,-4.25,0\n", "both named 'a'.*--ignore 3", {"ignore": 3}, AB),
        ("a,b,c\n1.5,2,5%\n3,-4.25,7%\n", "column 'c' holds '5%'", {"columns": ["a", "b"]}, AB),
        ("a:b\n1.5:2\n3:-4.25\n", "--delimiter", {"delimiter": ":"}, AB),
    ],
)  # fmt: skip
def test_a_doubt_names_the_place_and_the_option_that_settles_it(
    table, text, message, options, expected
):
    with pytest.raises(AbcgError, match=message):
        table(text)
    assert table(text, **options) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("a,b\n1,inf\n2,3\n", "line 2, column 'b' holds 'inf'"),
        ("a,b\n1,1e999\n", "line 2, column 'b' holds '1e999', which is not a finite"),
        ("a,b\n1.5,2\n3,4,5\n", "header on line 1 has 2 cells, but line 3 has 3"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n", "line 3 has 2 cells"),
        ('who,x\na,1\n"b,2\nc,3\nd,4\n', "line 3 opens a quotation mark"),
        ("who,x\na,1\n,2\nb,3\n", "line 3, column 'who' is empty"),
        ("a,b\n", "only line 1.*the data are absent"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(32)) * 4, "not a text table"),
        (b"\xd0\xcf\x11\xe0 and so on", "old or encrypted workbook"),
        (b"PK\x03\x04 cut off", "not a readable .xlsx"),
    ],
)
def test_broken_files(table, content, message):
    with pytest.raises(AbcgError, match=message):
        table(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colums": "a"}, "Did you mean 'columns'"),
        ({"layout": "tall"}, "wide or long"),
        ({"encoding": "klingon"}, "no text encoding"),
        ({"group": "c"}, "out of 'a', 'b'"),
        ({"group": "a", "columns": "b"}, "one layout only"),
        ({"header": 9}, "line 9 is empty"),
    ],
)
def test_wrong_options(table, options, message):
    with pytest.raises(AbcgError, match=message):
        table("a,b\n1.5,2\n", **options)


def test_the_account_of_a_reading(tmp_path):
    (tmp_path / "t.csv").write_bytes(
        "Flux\ndate;Genève;b\n1.2.2024;1,5;2\n2.2.2024;;3".encode("cp1252")
    )
    assert read(tmp_path / "t.csv").notes[1:] == [
        "  Windows-1252 (a guess: if names look wrong, give --encoding), "
        "separated by semicolons, decimal commas, header on line 2",
        "  2 groups of 1 to 2 observations: 'Genève' (1), 'b' (2)",
        "  left out: 1 empty or missing cell",
        "  set aside: line 1 (above the data), column 'date' (times)",
    ]


def test_sheets_and_formulas(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for name, value in {"2023": 1.5, "2024": "=1+1"}.items():
        sheet = book.create_sheet(name)
        for row in (["a", "b"], [value, "2,5"], [3, 4]):
            sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    groups = read_table(tmp_path / "t.xlsx", sheet=2023)
    assert [values.tolist() for values in groups.values()] == [[1.5, 3], [2.5, 4]]
    with pytest.raises(AbcgError, match="cell A2 is a formula"):
        read_table(tmp_path / "t.xlsx", sheet="2024")
    book["2024"]["A2"] = 2
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(AbcgError, match=r"'2023', '2024' hold numbers.*--sheet"):
        read_table(tmp_path / "t.xlsx")


def test_a_named_encoding_overrides_the_guess(table):
    content = "x,año\n1.5,2\n".encode("mac_roman")
    assert list(table(content, encoding="mac_roman")) == ["x", "año"]
    with pytest.raises(AbcgError, match="line 1 is not valid utf-8"):
        table(content, encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "first", "groups", "size"),
    [
        ("fluxcorrige8GHz.csv", "0134+329", 7, 207),
        ("toydata.csv", "V1", 5, 100),
        ("toyparam.csv", "R_1", 2, 5),
        ("toyparamsig.csv", "x", 1, 5),
    ],
)
@pytest.mark.data("fluxcorrige8GHz.csv", "toydata.csv", "toyparam.csv", "toyparamsig.csv")
def test_the_files_of_the_paper(mirror, name, first, groups, size):
    found = read_table(mirror / name)
    assert next(iter(found)) == first
    assert [values.size for values in found.values()] == [size] * groups


@pytest.mark.parametrize(
    ("name", "code_page"), [("Zürich", None), ("Città", None), ("Омск", "cp1251")]
)
@pytest.mark.parametrize("options", [{}, {"layout": "frame"}, {"where": {"town": "Bern"}}])
def test_one_name_in_two_encodings_is_refused(saved, name, code_page, options):
    rows = f"{name},1.5\nBern,2\n{name},3\n"
    joined = f"town,x\n{rows * 3}".encode(code_page or "cp1252") + rows.encode()
    with pytest.raises(AbcgError, match=f"both '{name}' and '.*two encodings"):
        read(saved(joined), encoding=code_page, **options)


def test_text_that_was_guarded_from_a_spreadsheet_is_read_as_it_was(table):
    assert list(table("who,x\n'=a,1\n''-b,2\n'c,3\n'+',4\n")) == ["=a", "'-b", "'c", "'+'"]
