"""The options by, cumulative and censored, and the calendar."""

from pathlib import Path

import numpy as np
import pytest

import jaxdelay as jd

NAN = np.nan


def read(text, **options):
    Path("data.csv").write_text(text.replace("|", "\n"), "utf-8")
    return jd.read_data("data.csv", **options)


def assert_holds(frame, expected):
    assert list(frame) == list(expected)
    np.testing.assert_array_equal(frame.to_numpy().T, list(expected.values()))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (
            "day,age,cases|2,child,4|1,child,3|1,Adult,7|3,adult,9",
            {"by": "AGE"},
            {"cases[child]": [3, 4, NAN], "cases[Adult]": [7, NAN, 9]},
        ),
        (
            "day,age,sex,n|1,1,m,1|1,1,f,2|1,2,m,4|1,2,f,8|1,2,Total,12",
            {"by": "age", "combine": "sum"},
            {"n[1]": [3], "n[2]": [12]},
        ),
        (
            "onset,age|2020-03-01,child|2020-03-03,adult|2020-03-03,|2020-03-03,adult",
            {"by": "age", "combine": "count"},
            {
                "count[child]": [1, 0, 0],
                "count[adult]": [0, 0, 2],
                "count[NA]": [0, 0, 1],
            },
        ),
        (
            "country,1/22/20,1/23/20,1/24/20|Aland,0,2,5|Borduria,1,4,9",
            {"by": "country", "cumulative": "value"},
            {"value[Aland]": [NAN, 2, 3], "value[Borduria]": [NAN, 3, 5]},
        ),
        (
            "day,cases,beds|5,9,1|4,10,2|3,NA,3|2,4,4|1,1,5",
            {"cumulative": ["Cases"]},
            {"cases": [NAN, 3, NAN, NAN, -1], "beds": [5, 4, 3, 2, 1]},
        ),
        (
            "day;load|1;<0,5|2;< 0,5|3;2,5|4;≥100",
            {"censored": True},
            {
                "load": [NAN, NAN, 2.5, NAN],
                "load<": [0.5, 0.5, NAN, NAN],
                "load>=": [NAN, NAN, NAN, 100],
            },
        ),
        (
            "day,age,n|1,<5,<3|1,>=5,7|2,<5,4|2,>=5,8",
            {"censored": True, "by": "age"},
            {"n[<5]": [NAN, 4], "n[>=5]": [7, 8], "n[<5]<": [3, NAN]},
        ),
    ],
)
def test_columns_are_split_differenced_and_censored(text, options, expected):
    assert_holds(read(text, **options), expected)


def test_notes_tell_of_falling_totals_and_the_calendar_leads_back_to_the_dates():
    frame = read("date,n|2020-03-01,5|2020-03-08,3", cumulative="n", unit="weeks")
    assert "n falls in 1 row, first at time 1" in "; ".join(frame.attrs["notes"])
    assert frame.attrs["calendar"] == {"origin": "2020-03-01", "days": 7}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("day,n|1,<5|2,7|3,8", {}, "--censored"),
        ("day,age,n|1,a,1|1,b,2|2,a,3|2,b,5", {}, "--by age"),
        ("day,age,n|1,a,1|1,a,2", {"by": "age"}, "time 1 repeats"),
        ("day,n|1,1", {"by": "day"}, "which is the time"),
        ("day,n|1,1", {"cumulative": "m"}, "unknown cumulative column"),
        ("day,n|1,<5|2,7", {"cumulative": "n", "censored": True}, "holds limits"),
        ("day,n|1,<5|1,7", {"combine": "sum", "censored": True}, "cannot be added"),
    ],
)
def test_what_cannot_be_done_is_refused(text, options, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        read(text, **options)
