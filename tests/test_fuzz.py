"""Any input gives a result or a JaxdelayError.

For a long run: pytest tests/test_fuzz.py --hypothesis-profile=long
"""

import contextlib
import io
import tomllib
from pathlib import Path

import openpyxl
import pytest
from helpers import ROOT, load_text, toml, toml_value
from hypothesis import example, given
from hypothesis import strategies as st

import jaxdelay as jd
from jaxdelay.language.latex.model import latex_of
from jaxdelay.language.public import definition_of

pytestmark = pytest.mark.filterwarnings("ignore:.*is not Unicode")
NAMES = [
    "x",
    "y",
    "k",
    "t",
    "s",
    "a",
    "b",
    "pi",
    "0",
    "1",
    "0.5",
    "1e308",
    "99999999999",
    "dt",
    "dW",
    "dy",
]
expressions = st.recursive(
    st.sampled_from(NAMES[:-3] + ["x", "k", "x(t - s)", "y(t - k)"] * 2 + NAMES[-3:]),
    lambda inner: st.one_of(
        st.builds(
            "({} {} {})".format,
            inner,
            st.sampled_from(["+", "-", "*", "/", "^", "<"]),
            inner,
        ),
        st.builds(
            "{}({})".format,
            st.sampled_from(["exp", "sqrt", "log", "-", "x", "a"]),
            inner,
        ),
        st.builds("{}(t - {})".format, st.sampled_from("xyab"), inner),
        st.builds("integral({}, s, 0, {})".format, inner, inner),
        st.builds("where({}, {}, {})".format, inner, inner, inner),
    ),
    max_leaves=6,
)
soup = st.lists(
    st.sampled_from([*NAMES, *"()()+-*/^,<=. ²β", "integral", "min", "**"]), max_size=14
).map("".join)


def mutated(original, pieces):
    @st.composite
    def strategy(draw):
        data = original
        for _ in range(draw(st.integers(1, 4))):
            at = draw(st.integers(0, len(data)))
            data = (
                data[:at]
                + draw(st.sampled_from(pieces) | st.binary(max_size=2))
                + data[at + draw(st.integers(0, 8)) :]
            )
        return data

    return strategy()


def check_model(load):
    try:
        built = load()
    except jd.JaxdelayError:
        return
    assert built.states and latex_of(definition_of(built))
    assert all(isinstance(value, float) for value in built.thresholds().values())


@given(
    expressions | soup,
    expressions,
    st.sampled_from(["k", "x*y"]) | expressions,
    st.just("k") | expressions,
)
def test_expressions(drift, a, b, threshold):
    tables = {"define": {"a": a, "b": b}, "thresholds": {"R": threshold}}
    check_model(
        lambda: load_text(
            toml({"x": 1, "y": 1}, {"k": 1}, dx=f"({drift})*dt", dy="x*dW", **tables)
        )
    )


@given(
    mutated(
        (ROOT / "jaxdelay/models/sirs.toml").read_bytes(),
        [
            b"",
            b"\n",
            b'"',
            b"[",
            b"]",
            b"=",
            b".",
            b"{}",
            b"inf",
            b"9" * 400,
            b"1979-05-27",
        ],
    )
)
def test_model_files(raw):
    Path("m.toml").write_bytes(raw)
    check_model(lambda: jd.load_model("m.toml", "persistence"))


EXAMPLES = sorted(path.stem for path in ROOT.glob("jaxdelay/examples/*.toml"))
ODD_ENTRIES = [
    *(0, -1, 1e308, 10**9, True, "", "a", "t", "dt", "1/0", "I[a]", "normal(0, 1)"),
    *([], [[]], [1, "a"], [[1, 2], [3]], {}, {"file": 1}, {"rate": "1"}),
]


def places_in(tree):
    """The path of keys to each entry, at any depth."""
    if isinstance(tree, dict | list):
        for key in tree if isinstance(tree, dict) else range(len(tree)):
            yield (key,)
            yield from ((key, *rest) for rest in places_in(tree[key]))


def tables_of(name):
    return tomllib.loads((ROOT / f"jaxdelay/examples/{name}.toml").read_text("utf-8"))


@given(
    st.sampled_from(
        [(name, place) for name in EXAMPLES for place in places_in(tables_of(name))]
    ),
    st.sampled_from(ODD_ENTRIES),
)
@example(("switching", ("regimes", "weather", "rates", 0, 0)), "")
@example(("switching", ("regimes", "weather", "rates", 1, 1)), [[1, 2], [3]])
def test_any_entry_of_an_example_replaced(where, entry):
    name, (*path, last) = where
    part = tables = tables_of(name)
    for key in path:
        part = part[key]
    part[last] = entry
    text = "\n".join(f"{key} = {toml_value(value)}" for key, value in tables.items())
    check_model(lambda: load_text(text))


def check_data(raw, time=None, **options):
    Path("d").write_bytes(raw)
    with contextlib.suppress(jd.JaxdelayError):
        frame = jd.read_data("d", time, **options)
        assert (
            len(frame) and frame.index.is_monotonic_increasing and frame.index.is_unique
        )
        assert (frame.dtypes == "float64").all()


CELLS = [
    "date",
    "t",
    "year",
    "week",
    "month",
    "day",
    "n",
    "",
    "1",
    "53",
    "2020",
    "9999",
    "-1",
    "1,250",
    "1.5",
    "1e999",
    "NA",
    '"',
    "#",
    "Total",
]
CELLS += [
    "2020-02-30",
    "2020-03-01",
    "01/02/2020",
    "13.01.20",
    "2020-W53",
    "Mar 2020",
    "0001-01-01 00:00+05",
    "9999-12-31 23:59",
    "٣",
    "5%",
]
CELLS += ["202001", "2021-01", "2020Q1", "Week 3", "29 Feb", "Jan-20", "12:30", "<5"]


@given(
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6),
    st.sampled_from(",;\t |"),
    st.sampled_from([None, "t", "year+week", "date"]),
)
@example([["date", "t"], ["0001-01-01 00:00+05"]], ",", None)
def test_tables(rows, separator, time):
    check_data("\n".join(separator.join(row) for row in rows).encode(), time)


TIMES = [*CELLS, "52", "12", "2", "0", "31 Dec", "Mai", "2019/20", "20-03-15", "43902"]
READING_OPTIONS = {
    "combine": st.sampled_from(["sum", "count"]),
    "weeks": st.just("mmwr"),
    "censored": st.booleans(),
    **dict.fromkeys(["by", "cumulative"], st.sampled_from(CELLS[:7])),
    "dayfirst": st.booleans(),
    "missing": st.sampled_from(CELLS),
    **dict.fromkeys(["start", "end", "origin"], st.sampled_from(TIMES)),
}


@given(
    st.lists(st.sampled_from(CELLS[:6] + CELLS[-12:]), min_size=3, max_size=3),
    st.lists(st.lists(st.sampled_from(TIMES), min_size=3, max_size=3), max_size=4),
    st.sampled_from([None, "{0}", "{0}+{1}", "{0}+{1}+{2}", "{0}:week", "{0}+{1}:day"]),
    st.fixed_dictionaries({}, optional=READING_OPTIONS),
)
def test_times_under_any_options(names, rows, time, options):
    text = "\n".join(";".join(row) for row in [names, *rows])
    check_data(text.encode(), time and time.format(*names), **options)


@given(
    mutated(
        b"Title\ndate;n;year;week\n12.03.2020 10:00;1.250;2020;11\n"
        b"13.03.2020;2,5;2020;12\nTotal;3\n",
        [c.encode() for c in [*CELLS, "\n", ";"]],
    ),
    st.sampled_from([None, "year+week", "n"]),
)
def test_damaged_text(raw, time):
    check_data(raw, time)


@pytest.mark.parametrize("options", [{"origin": 1e308}, {"unit": 1e-320}])
def test_times_that_floats_cannot_hold(options):
    Path("d").write_text("t,n\n1,2\n2,3\n")
    with pytest.raises(jd.JaxdelayError, match="overflow or run together"):
        jd.read_data("d", **options)


def test_wide_tables_and_the_limits_of_size():
    names = "t\t\t" + "\t".join(f"c{index}" for index in range(2000)) + "\n"
    Path("d").write_text(
        names + "".join(f"{row}\t" + "\t1.250" * 2000 + "\n" for row in range(5))
    )
    assert jd.read_data("d").to_numpy().tolist() == [[1.25] * 2000] * 5
    for text in (names + "1\t\t2\n" * 3000, "\n" * 2_000_000, "a" * 2_000_000):
        Path("d").write_text(text)
        with pytest.raises(jd.JaxdelayError, match="past the limit"):
            jd.read_data("d")


def test_the_sheets_of_a_workbook_share_the_limit_of_cells(monkeypatch):
    monkeypatch.setattr("jaxdelay.data.grid.MAX_CELLS", 100)
    book = openpyxl.Workbook()
    for row in (["t", "n"], [1, 2]):
        book.active.append(row)
    for name in "ab":
        book.create_sheet(name).cell(1, 60, "note")
    book.save("d.xlsx")
    with pytest.raises(jd.JaxdelayError, match="sheet 'b' is past the limit"):
        jd.read_data("d.xlsx")
    assert jd.read_data("d.xlsx", sheet="Sheet")["n"].tolist() == [2]


def workbook():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in (["t", "n"], [1, 2], [2, 3]):
        book.active.append(row)
    book.save(buffer)
    return buffer.getvalue()


@given(mutated(workbook(), [b""]) | st.binary(max_size=60))
def test_damaged_workbooks_and_noise(raw):
    check_data(raw)
