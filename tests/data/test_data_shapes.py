"""Wide tables, line lists, footnotes and the cells of workbooks."""

import collections
import datetime
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import INPUTS, data, source, workbook

import jaxdelay as jd


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("2020-03-01,2020-03-02,2020-03-04", [0, 1, 3]),
        ("X1.22.20,X1.23.20,X1.24.20", [0, 1, 2]),
        ("2020-W01,2020-W02,2020-W03", [0, 7, 14]),
        ("2019Q4,2020Q1,2020Q2", [0, 92, 183]),
        ("Jan 2020,Feb 2020,Mar 2020", [0, 31, 60]),
        ("1990,1995,2000", [1990, 1995, 2000]),
        ("Week 1,Week 2,Week 3", [1, 2, 3]),
    ],
)
@pytest.mark.parametrize("above", ["", "Source,Survey|Updated,2021-01-01||"])
def test_wide_tables(names, times, above):
    text = f"{above}place,{names},Total|A,1,,3,4|B,10,20,30,60|Total,11,20,33,64"
    assert data(text, "--where place=a").series == dict(
        zip(times, [1, None, 3], strict=True)
    )
    assert data(text, "--combine sum").series == dict(
        zip(times, [11, None, 33], strict=True)
    )


def test_a_wide_workbook():
    days = [datetime.date(2020, 3, day) for day in (1, 2, 3)]
    path = workbook([["Cases"], [], ["place", *days], ["A", 0, 2, 5], ["B", 1, 4, 9]])
    outcome = data(path, "--where place=B --start 2020-03-02")
    assert outcome.time == [0, 1] and outcome.columns == {"value": [4, 9]}


def test_years_as_names_beside_a_time_are_not_a_wide_table():
    text = "week,2019,2020|1,5,6|2,7,8"
    assert data(text).columns == {"2019": [5, 7], "2020": [6, 8]}
    assert data(text.replace("week", "age"), "--time age").time == [1, 2]


@pytest.mark.parametrize("separator", [";", ",", "\t"])
@pytest.mark.parametrize("label", ["{}", "Semana {}"])
def test_footnotes_are_not_the_table(separator, label):
    rows = [f"{label.format(week)}{separator}{40 + week}" for week in (1, 2, 3)]
    notes = [f"Dados de {year} revistos em 14/02/{year}" for year in range(2010, 2024)]
    text = "|".join([f"Semana{separator}Casos", *rows, "Notas sobre cada ano", *notes])
    assert data(text).series == {1: 41, 2: 42, 3: 43}


@pytest.mark.parametrize("footer", ["Updated 3 March 2021", "Week 53 is provisional"])
def test_a_remark_with_a_time_in_it_is_no_row(footer):
    assert data(f"date,n|2020-03-01,1|2020-03-02,2|{footer}").series == {0: 1, 1: 2}


def test_a_column_called_data_is_the_time_only_if_it_holds_dates():
    assert data("t,data|1,9|2,4").series == {1: 9, 2: 4}
    assert data("t,data,n|5,20200301,9|6,20200303,4").series == {0: 9, 2: 4}


@pytest.mark.parametrize(
    ("text", "flags", "expected", "note"),
    [
        (
            "id,date|A,|B,2020-03-01|C,NA|D,2020-03-03|E,?",
            "",
            {0: 1, 1: 0, 2: 1},
            "3 undated cases",
        ),
        ("date|2020-03-01|2020-03-01|2020-03-02", "", {0: 2, 1: 1}, "each day"),
        (
            "id,date|1,2020-03-01 23:00|2,2020-03-02 01:00|3,2020-03-02 09:30",
            "",
            {0: 1, 1: 2},
            "each day",
        ),
        (
            "id,date|1,2020-03-01|2,unknown",
            "--missing unknown",
            {0: 1},
            "1 undated case,",
        ),
        ("id,week|1,2020-W53|2,2021-W02", "", {0: 1, 7: 0, 14: 1}, "each week"),
        ("id,month|1,2020-01|2,2020-03", "", {0: 1, 31: 0, 60: 1}, "each month"),
        ("id,day|1,3|2,5|3,3", "", {3: 2, 4: 0, 5: 1}, "whole time"),
        ("id,t|1,0.5|2,2.5|3,0.5", "", {0.5: 2, 2.5: 1}, "that occurs"),
        ("linelist.csv", "--start 2020-03-03", {0: 0, 1: 1}, "since 2020-03-03"),
    ],
)
def test_counting(text, flags, expected, note):
    outcome = data(text, f"--combine count {flags}")
    assert outcome.series == expected and list(outcome.columns) == ["count"]
    assert note in outcome.said


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(-5, 5)), min_size=1))
def test_sums_and_counts_agree_with_plain_python(rows):
    path = source("|".join(["t,n", *(f"{time},{value}" for time, value in rows)]))
    counts = collections.Counter(time for time, _ in rows)
    sums = {day: sum(value for time, value in rows if time == day) for day in counts}
    assert jd.read_data(path, combine="sum")["n"].to_dict() == sums
    assert jd.read_data(path, combine="count")["count"].to_dict() == {
        day: counts[day] for day in range(min(counts), max(counts) + 1)
    }


def test_what_may_spoil_a_sum_is_noted():
    outcome = data("t,place,n|1,A,2|1,A,2|2,A,|2,B,1|3,Total,1", "--combine sum")
    assert outcome.series == {1: 4, 2: None, 3: 1}
    for note in ("1 exact duplicate", "1 sum missing", "line 6 looks like a total"):
        assert note in outcome.said


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("linelist.csv", {"combine": "mean"}, "Choose from: sum, count"),
        ("linelist.csv", {"combine": "count", "columns": ["id"]}, "leave out columns"),
        ("wide_dates.csv", {"combine": "count"}, "cannot be counted"),
    ],
)
def test_combining_where_it_has_no_meaning(name, options, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.read_data(INPUTS / name, **options)


def test_a_numeric_mark_matches_any_spelling_of_its_number():
    outcome = data("t,n|1,-999.0|2,3", "--missing -999")
    assert outcome.series == {1: None, 2: 3} and "no effect" not in outcome.said


def test_a_formula_that_gave_empty_text_is_missing():
    path = workbook([["t", "n"], [1, 5], [2, '=""'], [3, 7]])
    assert "never calculated" in data(path).said
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    # Excel marks a formula's result as text with t="str".
    with zipfile.ZipFile(path, "w") as book:
        for name, content in parts.items():
            book.writestr(name, content.replace(b'<c r="B3"', b'<c r="B3" t="str"'))
    assert data(path).series == {1: 5, 2: None, 3: 7}


def test_percent_cells_are_noted():
    rows = [["t", "share"], [1, 0.05]]
    outcome = data(workbook(rows, [("B", "0.0%")]))
    assert outcome.series == {1: 0.05} and "5% is 0.05" in outcome.said
    assert "percent" not in data(workbook(rows, [("B", '0.00"%"')])).said


def test_duration_cells_are_days():
    hours = [datetime.timedelta(hours=count) for count in (0, 12, 36)]
    path = workbook([["time", "stay"], *zip(hours, hours, strict=True)])
    outcome = data(path, "--unit hours --encoding utf-8")
    assert outcome.series == {0: 0, 12: 0.5, 36: 1.5}
    assert "read in days" in outcome.said and "encoding has no effect" in outcome.said
    clock = [[datetime.time(6), 1], [datetime.time(18), 2]]
    assert data(workbook([["time", "n"], *clock])).series == {0.25: 1, 0.75: 2}
