import io
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nirb_core import InputError, NirbWarning
from nirb_core.files.tables.table import read_table, write_rows, write_table
from nirb_core.files.text import read_text

CLEAN = "mu,b,path\n0.5,-2,run é.pvd\n1.125,1e-3,b.pvd\n"


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_in_any_form(encoding, newline, mark, save):
    text = '[fine]\nscript = "é 温度 𝜇.edp"\n'
    path = save((mark + text.replace("\n", newline)).encode(encoding))
    assert tomllib.loads(read_text(path, limit=999)) == {"fine": {"script": "é 温度 𝜇.edp"}}


def test_a_code_page_is_not_guessed_in_silence(save):
    with pytest.warns(NirbWarning, match="Windows-1252, so line 2 reads '0.5,-2,run é.pvd'"):
        assert read_text(save(CLEAN.encode("cp1252")), limit=999) == CLEAN


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04abc", r"\.xlsx"),
        (bytes(range(256)), "binary"),
        (bytes(64), "binary"),
        (CLEAN.encode("utf-16")[:-1], "damaged UTF-16"),
        (b"a\x81\x8d", "neither Unicode nor Windows-1252"),
        (b"a" * 1000, "1,000 bytes; the limit is 999"),
    ],
)
def test_what_is_not_text_is_named(content, message, save):
    with pytest.raises(InputError, match=message):
        read_text(save(content), limit=999)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"no\.csv does not exist"):
        read_text(tmp_path / "no.csv", limit=9)
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, limit=9)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n,,,,\n\n"),
        CLEAN.replace("mu,b,path", " MU ,B\xa0,Path"),
        CLEAN.replace("-2", "−2\xa0").replace("1e-3", "1.0D-03"),
        "# " + CLEAN,
        'Runs of mu and b, for the 5" pipe\n\nmade on,3 May\n' + CLEAN,
        "mu, b, path\n" + CLEAN,
        "sep=|\n" + CLEAN.replace(",", "|"),
        "mu;b;path\n0,5;-2;run é.pvd\n1,125;1,0E-03;b.pvd\n",
        '"mu","b","path"\n"0,5","-2","run é.pvd"\n"1,125","0,001","b.pvd"',
        ',path,"long\nnote",b,mu\n0,run é.pvd,"x,\ny",-2,.5\n1,b.pvd,,0.001,+1.125\n',
        'mu  b  path\n 0.5  -2  "run é.pvd" \n1.125 1e-3 b.pvd\n',
        CLEAN.replace("mu,b,path", "Mu [m²/s],b (W/(m K)),path"),
        CLEAN.replace("mu,b,path", "mu/(m2/s),b （W）,path"),
        CLEAN.replace("mu,b,path", "mu / Pa s,b_{-},path"),
        'mu [Pa s] b (W) path\n0.5 -2 "run é.pvd"\n1.125 1e-3 b.pvd\n',
        CLEAN.replace("path\n", "path\n[m],(1/s),\n"),
        CLEAN.replace("\n1.125", '\n# the pipe,"5\n#7,8,c.pvd\n1.125'),
        "mu,b,path,c\n0.5,-2,run é.pvd,\n1.125,1e-3,b.pvd,\n",
        "mu,b,path,c,remark\n0.5,-2,run é.pvd\n1.125,1e-3,b.pvd,,again\n",
    ],
)
def test_forms_of_one_table(text, save):
    table = read_table(save(text), numbers=["mu", "b", "c"], texts=["path"], optional=["c"])
    assert {k: list(v) for k, v in table.numbers.items()} == {"mu": [0.5, 1.125], "b": [-2, 1e-3]}
    assert table.texts == {"path": ["run é.pvd", "b.pvd"]}


@pytest.mark.parametrize(
    "text",
    ["mu\n0,5\n1 234,5\n", "Values of mu\nmu\n0.5\n1234.5\n", "mu,\n0.5,\n1234.5,\n"],
)
def test_a_single_column(text, save):
    assert list(read_table(save(text), numbers=["mu"]).numbers["mu"]) == [0.5, 1234.5]


def test_lines_other_columns_and_names_that_differ_by_case(save):
    table = read_table(save("Title\nA,note,a\n\n1,x,2\n3,y,4\n"), numbers=["a", "A"])
    assert (len(table), table.lines, table.others) == (2, [4, 5], ["note"])
    assert (list(table.numbers["a"]), list(table.numbers["A"])) == ([2, 4], [1, 3])
    with pytest.raises(InputError, match="no column 'A'"):
        read_table(save("a\n1\n"), numbers=["a", "A"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("alpha;b\n1,234;2\n", "line 2, column 'alpha': '1,234' is ambiguous"),
        ("alpha;b\n1.234;2\n", "'1.234' is ambiguous"),
        ("alpha;b\n1.234;2,5\n", "'1.234' is ambiguous"),
        ('alpha,b\n"1,234",2.5\n', "'1,234' is ambiguous"),
        ("alpha;b\n1;2\n1.234,5;2\n", "line 3.*'1.234,5' is ambiguous"),
        ("alpha,b\n1,\n", "line 2: column 'b' is empty"),
        *(
            (f"alpha,b\n1,{cell}\n", f"'{cell}' is not a finite number")
            for cell in ("nan", "inf", "1e999", "#N/A", "1_0", "5%", "2 3")
        ),
        ("alpha,b\n1,2\n3\n", "line 3: 1 cells"),
        ("alpha,b\n0,5,2\n", "line 2: 3 cells.*decimal commas"),
        ("alpha,b,\n0,5,2\n", "line 2: 3 cells"),
        ("alpha,b,b\n1,2,3\n", "columns 2 and 3 are both named 'b'"),
        ("alpah,b\n1,2\n", "no column 'alpha'. Is it 'alpah'"),
        ("Title\nalpah;c\n1;2\n", "line 2: no column 'alpha'. Is it 'alpah'"),
        ('alpha,b,note\n1,2,"open\n3,4,x\n', "line 2: a quotation mark is never closed"),
        ("alpha,b\n1,2\nalpha,b\n3,4\n", "line 3.*not a finite number"),
        ("alpha,b\n", "no rows"),
        ("alpha (min),alpha (max),b\n1,2,3\n", "columns 1 and 2 are both named 'alpha'"),
        ("alpha,b,c\n1,2,3\n4,5\n", "line 3: 2 cells"),
        *(
            (f"alpha,b\n{row}\n1,2\n", "line 2")
            for row in (
                "nan,nan",
                "#N/A,#N/A",
                "#DIV/0!,2",
                "0.5x,",
                "1 m,2 s",
                "one,2",
                "(5),(3)",
            )
        ),
        ("\n\n", "is empty"),
    ],
)
def test_faults_are_named(text, message, save):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        read_table(save(text), numbers=["alpha", "b"])


@pytest.mark.parametrize(
    "note",
    [
        *("Second batch", "Second batch,,", "after the repair, in May", "repeated", "#b,5,6"),
        *("Total,1,2", ",2nd batch"),
    ],
)
def test_notes_between_rows_are_skipped_and_named(note, save):
    with pytest.warns(NirbWarning, match=f"skipped as notes: line 2, ',m,1/s'; line 4, '{note}'"):
        table = read_table(save(f"case,x,y\n,m,1/s\n#1,1,2\n{note}\nc,3,4\n"), numbers=["x", "y"])
    assert (table.lines, list(table.numbers["y"])) == ([3, 5], [2, 4])
    assert table.labels == {"case": ["#1", "c"]}


def test_dashes_under_the_header_are_no_row(save):
    with pytest.warns(NirbWarning, match="skipped as notes: line 2"):
        assert read_table(save("x,y\n-,-\n1,2\n"), numbers=["x", "y"]).lines == [3]
    with pytest.raises(InputError, match="line 3"):
        read_table(save("x,y\n1,2\n-,-\n"), numbers=["x", "y"])


@pytest.mark.parametrize("unit", ["(%)", "[x1000]", "[10^-3 m]", "(log10)"])
def test_a_factor_in_a_unit_is_not_ignored_in_silence(unit, save):
    with pytest.warns(NirbWarning, match="with no scaling"):
        assert read_table(save(f"a {unit},b\n5,1\n"), numbers=["a", "b"]).numbers["a"] == [5]


def test_other_columns_come_back_as_typed(save):
    table = read_table(save("id;T [K];t (s);id;\n007;1;2;'=x;\n1,50;3;4;;\n"), numbers=["t", "T"])
    assert (list(table.numbers["T"]), list(table.numbers["t"])) == ([1, 3], [2, 4])
    assert table.labels == {"id": ["007", "1,50"], "id (column 4)": ["=x", ""]}


@given(
    st.lists(
        st.tuples(
            st.floats(allow_nan=False, allow_infinity=False),
            st.text("=+-@'\",;\né a1", min_size=1).filter(lambda text: text == text.strip()),
        ),
        min_size=1,
    )
)
def test_a_written_table_reads_back_exactly(tmp_path_factory, rows):
    write_table(path := tmp_path_factory.getbasetemp() / "t.csv", ["-x", "name"], iter(rows))
    table = read_table(path, numbers=["-x"], texts=["name"])
    assert list(zip(table.numbers["-x"], table.texts["name"], strict=True)) == rows


def test_text_is_never_a_formula():
    write_rows(file := io.StringIO(), ["=a", "b"], [["@x", -1.5], ["\t+1", -2], ["a\r=1", None]])
    assert file.getvalue() == "'=a,b\n'@x,-1.5\n'\t+1,-2\n\"a\n=1\",\n"


def test_a_failed_write_keeps_the_old_table(save):
    with pytest.raises(ZeroDivisionError):
        write_table(path := save(CLEAN), ["x"], ([1 / n] for n in (1, 0)))
    assert path.read_text(encoding="utf-8") == CLEAN
