"""Every piece of advice is followed: pasted after the command, and run."""

import datetime

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import advice, data, follow, workbook

# Each case is a file, its flags, and what each piece of advice must give, in order.
# The days are counted on the calendar.
CASES = {
    "day or month first": (
        "date,n|01/02/2020,1|01/03/2020,2",
        "",
        [{0: 1, 29: 2}, {0: 1, 1: 2}],
    ),
    "the wrong order was given": (
        "date,n|13/02/2020,1|14/02/2020,2",
        "--monthfirst",
        [{0: 1, 1: 2}],
    ),
    "year first or last": (
        "date,n|20-03-15,1|20-03-16,2",
        "",
        [{0: 1, 1: 2}, {0: 1, 366: 2}],
    ),
    "six digits, year first or last": (
        "date,n|210315,1|210316,2",
        "",
        [{0: 1, 1: 2}, {0: 1, 366: 2}],
    ),
    "a short year or a day": (
        "date,n|Mar-20,1|Apr-20,2|May-21,3",
        "",
        [{0: 1, 31: 2, 426: 3}, {0: 1, 31: 2, 62: 3}],
    ),
    "February without a year": (
        "date,n|28 Feb,1|1 Mar,2",
        "",
        [{0: 1, 1: 2}, {0: 1, 2: 2}],
    ),
    "a winter without a year": (
        "month,day,n|12,31,1|3,1,2",
        "",
        [{0: 1, 60: 2}, {0: 1, 61: 2}],
    ),
    "an ambiguous end": (
        "date,n|2020-01-02,1|2020-02-01,2",
        "--end 01/02/2020",
        [{0: 1}, {0: 1, 30: 2}],
    ),
    "an unknown unit beside the year": (
        "year,p,n|2020,1,1|2020,2,2",
        "--time year+p",
        [{0: 1, gap: 2} for gap in (7, 31, 91, 14, 182, 1)],
    ),
    "a multiple of a known unit": (
        "year,two_week,n|2020,20,1|2020,21,2",
        "--time year+two_week",
        [{0: 1, gap: 2} for gap in (7, 14, 1)],
    ),
    "month and day in either order": (
        "a,b,c,n|2020,1,2,1|2020,1,3,2",
        "--time a+b+c",
        [{0: 1, 1: 2}, {0: 1, 29: 2}],
    ),
    "an unknown unit after a dash": (
        "period,n|2021-05,1|2021-06,2",
        "",
        [{0: 1, gap: 2} for gap in (7, 31, 14, 1)],
    ),
    "an unknown unit in digits": (
        "t,n|202030,1|202031,2",
        "",
        [{0: 1, 7: 2}, {0: 1, 1: 2}, {202030: 1, 202031: 2}],
    ),
    "ISO or MMWR": (
        "year,week,n|2014,50,1|2015,3,2",
        "",
        [{0: 1, 35: 2}, {0: 1, 42: 2}],
    ),
    "the wrong weeks were given": (
        "year,week,n|2014,53,1|2015,1,2",
        "--weeks iso",
        [{0: 1, 7: 2}],
    ),
    "which column": ("a b,c|1,5|2,7", "", [{1: 5, 2: 7}, {5: 1, 7: 2}]),
    "which date": (
        "onset,report,n|2020-03-01,2020-03-04,1|2020-03-02,2020-03-09,2",
        "",
        [{0: 1, 1: 2}, {0: 1, 5: 2}],
    ),
    "a day without its month": (
        "day_called_date.csv",
        "--time date",
        [{0: 4, 1: 6, 2: 9, 3: 13, 4: 20}],
    ),
    "a day and year without the month": (
        "year,month,date,n|2020,12,31,1|2021,1,2,2|2021,2,1,3",
        "--time year+date",
        [{0: 1, 2: 2, 32: 3}],
    ),
    "a month without its day": (
        "day_called_date.csv",
        "--time year+month",
        [{0: 4, 1: 6, 2: 9, 3: 13, 4: 20}],
    ),
    "a week without its year": (
        "year,week,n|2018,52,1|2019,2,2",
        "--time week",
        [{0: 1, 14: 2}],
    ),
    "a year without its week": ("ano_se.csv", "", [{0: 1, 7: 4, 14: 9, 21: 20}]),
    "a date without its hour": (
        "date,at,n|2020-03-01,06:00,1|2020-03-01,18:00,2",
        "",
        [{0: 1, 0.5: 2}],
    ),
    "a month too many": (
        "year,month,week,n|2020,1,5,1|2020,2,6,2",
        "--time year+month+week",
        [{0: 1, 7: 2}],
    ),
    "a year too many": (
        "year,date,n|2020,2020-03-01,1|2020,2020-03-02,2",
        "--time year+date",
        [{0: 1, 1: 2}],
    ),
    "two keys": ("two_keys.csv", "", [{0: 40, 1: 45}]),
    "the second key": (
        "two_keys.csv",
        "--where indicator=deaths",
        [{0: 1, 1: 3}, {0: 2, 1: None}],
    ),
    "a key with a space": ("where_space.csv", "", [{0: 2}, {0: 3}]),
    "a key that a shell would run": (
        "t,the place,n|1,Côte d'Or $HOME; x,5|1,B,6",
        "",
        [{1: 5}, {1: 6}],
    ),
    "an empty key": ("t,sex,n|1,,5|1,f,2|2,,7|2,f,3", "", [{1: 5, 2: 7}, {1: 2, 2: 3}]),
    "a numeric key": (
        "t,set,n|1,1,5|2,1,6|1,2,7|2,2,8",
        "",
        [{1: 5, 2: 6}, {1: 7, 2: 8}],
    ),
    "a key beside week 53": (
        "week53_january.csv",
        "",
        [
            {0: 36, 7: 31, 14: 30, 21: 32, 28: 28},
            {0: None, 7: None, 14: None, 21: 3, 28: 4},
        ],
    ),
    "no key": ("t,n|1,5|1,6|2,7", "", [{1: 11, 2: 7}, {1: 2, 2: 1}]),
    "values are no keys": ("t,m,n|1,0,5|1,1,6", "", [{1: 11}, {1: 2}]),
    "a key, and parts within it": (
        "t,what,n|1,cases,5|1,cases,6|1,deaths,1",
        "",
        [{1: 11}, {1: 3}],
    ),
    "a line list with ages": (
        "id,sex,age,day|1,f,30,1|2,m,41,1|3,m,8,3",
        "",
        [{1: 30}, {1: 2, 2: 0, 3: 1}],
    ),
    "a line list": ("linelist.csv", "", [{0: 1, 1: 2, 2: 0, 3: 1}]),
    "a dated line list": (
        "case_id,date|1,2020-03-01|2,2020-03-01|3,2020-03-03",
        "",
        [{0: 2, 1: 0, 2: 1}],
    ),
    "a line list of text": (
        "name,date|Ann,2020-03-01|Bo,2020-03-02",
        "",
        [{0: 1, 1: 1}],
    ),
    "a wide table": ("wide_dates.csv", "", [{0: 0, 1: 2, 2: 5}]),
    "a wide table without keys": ("2019,2020|1,2|3,4", "", [{2019: 4, 2020: 6}]),
    "a slip in a date": ("typo_outside_range.csv", "", [{0: 4, 1: 6, 2: 9, 4: 20}]),
    "subtotals": ("t,n|1,5|Subtotal,5|2,6|,7|3,8", "", [{1: 5, 2: 6, 3: 8}]),
    "the decimal mark": (
        "t;n|1;1.250|2;984",
        "",
        [{1: 1.25, 2: 984}, {1: 1250, 2: 984}],
    ),
    "the wrong decimal mark was given": ("t;n|1;1,5", "--decimal .", [{1: 1.5}]),
    "a limit": (
        't,"a, b",n|1,1,<5|2,2,6|3,3,7',
        "",
        [{1: None, 2: 6, 3: 7}, {1: 5, 2: None, 3: None}, {1: 1, 2: 2, 3: 3}],
    ),
    "mostly limits": (
        "t,n|1,<5|2,<9|3,7",
        "",
        [{1: None, 2: None, 3: 7}, {1: 5, 2: 9, 3: None}],
    ),
}


@pytest.mark.parametrize(("file", "flags", "expected"), CASES.values(), ids=CASES)
def test_advice_leads_to_the_right_result(file, flags, expected):
    assert [outcome.series for outcome in follow(file, flags)] == expected


def test_a_second_question_may_follow_the_first():
    text = "year,period,n|2020,1,5|2020,2,6"
    (flags,) = advice(data(text))
    weeks, months, *_ = follow(text, flags)
    assert weeks.series == {0: 5, 7: 6} and months.series == {0: 5, 31: 6}


def test_all_marks_are_named_at_once():
    outcome, limits = follow("censored.csv")
    assert limits.columns["deaths<"] == [100, 100, 200, 200, 500]
    assert outcome.columns == {
        "new_infections": [None, None, 1200, 1400, 1500],
        "deaths": [None] * 5,
    }


def test_a_cell_that_no_flag_can_mend_is_shown_without_advice():
    for flags in ("", "--columns plhiv"):
        outcome = data("brackets.csv", flags)
        assert "line 2, column plhiv: '1 300 [1 200 - 1 500]'" in outcome.said
        assert not advice(outcome)


def test_each_sheet_is_offered():
    path = workbook([["t", "n"], [1, 2]])
    book = openpyxl.load_workbook(path)
    second = book.copy_worksheet(book.active)
    second["B2"] = 3
    book.save(path)
    assert [outcome.series for outcome in follow(path)] == [{1: 2}, {1: 3}]


@given(
    st.lists(st.text("ab'\"$;&*=é-", max_size=5), min_size=2, max_size=4, unique=True),
    st.integers(1, 3),
    st.randoms(use_true_random=False),
)
def test_advice_on_stacked_series_keeps_each_series_whole(labels, kinds, random):
    """Series s has the value 100 s + d on day d, and the rows are in any order."""
    series = [(f"p {label}", kind) for label in labels for kind in "uvw"[:kinds]]
    rows = [
        [datetime.date(2020, 3, 1 + day), *keys, 100 * number + day]
        for number, keys in enumerate(series)
        for day in range(3)
    ]
    random.shuffle(rows)
    one, *split = follow(workbook([["date", "place", "kind", "n"], *rows]))
    first = one.series[0]
    assert one.series == {day: first + day for day in range(3)}
    assert len(split) == (kinds == 1)
    for outcome in split:
        whole = [[100 * s + day for day in range(3)] for s in range(len(series))]
        assert sorted(outcome.columns.values()) == whole
