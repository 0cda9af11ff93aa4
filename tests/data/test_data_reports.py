"""Tables as agencies publish them. Days are counted on the calendar, sums by hand."""

import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import advice, data, follow, workbook

WEEKLY = [0, 7, 14, 21]
MONTHLY = [0, 30, 61, 92]  # November, December, January and February


def times_of(header, rows, flags=""):
    """The time of each row, in the order of the file."""
    lines = [f"{row},{index}" for index, row in enumerate(rows)]
    series = data("|".join([f"{header},n", *lines]), flags).series
    return sorted(series, key=series.get)


@pytest.mark.parametrize(
    ("name", "cells", "flags", "expected"),
    [
        ("Monat", "11.2019 12.2019 01.2020 02.2020", "", MONTHLY),
        ("Monat", "11.2019 12.2019 1.202 2.202", "", MONTHLY),
        ("Monat", "112019 122019 012020 022020", "", MONTHLY),
        ("Datum", "11.2019 12.2019 01.2020 02.2020", "", MONTHLY),
        ("Woche", "51.2019 52.2019 1.2020 2.2020", "", WEEKLY),
        ("Woche", "51.2019 52.2019 1.2020 2.2020", "--time Woche:week", WEEKLY),
        ("Woche", "51.2019 52.2019 1.2020 2.2020", "--end 01.2020", WEEKLY[:3]),
        ("Quartal", "4.2019 1.2020", "", [0, 92]),
        ("month", "2020.09 2020.1 2020.11", "", [0, 30, 61]),
        ("month", "2020.09 2020.1 2020.11", "--time month:month", [0, 30, 61]),
        ("month", "2020.9 2020.1 2020.11", "", [0, 30, 61]),
        ("month", "2019.11 2019.12 2020.1 2020.2", "", MONTHLY),
        ("week", "2020.19 2020.2 2020.21 2020.22", "", WEEKLY),
        ("yearweek", "1951 1952 2001 2002", "", WEEKLY),
        ("yearweek", "1951 1952 2001 2002", "--weeks iso --end 2001", WEEKLY[:3]),
        ("month", "1911 1912 2001 2002", "", MONTHLY),
        ("week", "1001 1002", "", [1001, 1002]),
        ("t", "1.2000 2.2000", "", [1.2, 2.2]),
        ("t", "1.202 2.202", "", [1.202, 2.202]),
        ("year", "1951 1952 2001", "", [1951, 1952, 2001]),
    ],
)
def test_periods_that_look_like_numbers(name, cells, flags, expected):
    assert times_of(name, cells.split(), flags) == expected


def test_months_stored_as_numbers_in_a_workbook():
    rows = [["month", "n"], [2020.09, 1], [2020.1, 2], [2021.01, 3]]
    assert data(workbook(rows)).series == {0: 1, 30: 2, 122: 3}


def test_a_code_does_not_show_the_decimal_mark():
    outcomes = follow("Monat;n|11.2019;1.250|12.2019;984")
    assert [outcome.series[0] for outcome in outcomes] == [1.25, 1250]


def test_doubtful_codes_are_asked_about():
    weeks, *_, numbers = follow("t,n|5.2019,1|6.2019,2")
    assert weeks.time == [0, 7] and numbers.time == [5.2019, 6.2019]
    weeks, numbers = follow("week,n|1820,1|1920,2")
    assert weeks.time == [0, 364] and numbers.time == [1820, 1920]


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("week", "50 51 2 3", [50, 51, 54, 55]),
        ("week", "46 48 50 2 4", [46, 48, 50, 54, 56]),
        ("week", "52 53 2", [52, 53, 55]),
        ("month", "October November January", [10, 11, 13]),
        ("quarter", "3 4 1 2", [3, 4, 5, 6]),
        ("week", "1 2 40", [1, 2, 40]),
        ("year,week", "2018,50 2018,51 2018,2 2018,3", [0, 7, 28, 35]),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_season_with_a_gap_at_new_year(header, rows, expected, step):
    rows, expected = rows.split()[::step], expected[::step]
    assert times_of(header, rows) == expected
    if "," not in header:
        assert times_of(header, rows, f"--time {header}:{header}") == expected


@pytest.mark.parametrize("weeks", [[50, 1, 51, 52, 2, 52], [1, 2, 50, 51, 52, 52]])
def test_counting_a_season_asks_before_it_fills_the_summer(weeks):
    text = "|".join(["id,week", *(f"{i},{week}" for i, week in enumerate(weeks))])
    season, numbers = follow(text, "--combine count")
    assert season.series == {50: 1, 51: 1, 52: 2, 53: 1, 54: 1}
    assert numbers.time == list(range(1, 53))


@given(
    st.sampled_from(["Total", "All ages", "all", "Both sexes", "Insgesamt"]),
    st.lists(st.integers(0, 50), min_size=4, max_size=4),
    st.randoms(use_true_random=False),
)
def test_a_total_is_not_added_to_its_parts(label, counts, random):
    a, b, c, d = counts
    rows = [f"1,M,{a}", f"1,F,{b}", f"1,{label},{a + b}"]
    rows += [f"2,M,{c}", f"2,F,{d}", f"2,{label},{c + d}"]
    random.shuffle(rows)
    outcome = data("|".join(["t,group,n", *rows]), "--combine sum")
    assert outcome.series == {1: a + b, 2: c + d} and "2 totals" in outcome.said


@pytest.mark.parametrize(
    ("text", "flags", "total", "note"),
    [
        ("t,g,n|1,A,1|1,B,2|1,Total,4", "", 3, "is not the sum"),
        ("t,g,n|1,A,1|1,All Saints,2|1,All other,5", "", 8, "added up 3 rows"),
        ("t,g,n|1,A,1|1,B,2|1,England,3", "", 6, "England equals the sum"),
        ("t,code,g,n|1,a,A,1|1,b,B,2|1,z,Total,3", "", 3, "1 total"),
        ("t,age,n|1,0,1|1,1,2|1,Total,3", "--columns n", 3, "1 total"),
        ("t,p,g,n|1,N,M,1|1,N,All,1|1,S,M,2|1,S,All,2", "", 3, "2 totals"),
        ("t,p,g,n|1,N,M,1|1,N,All,4|1,S,All,2", "--where g=All", 6, "2 rows"),
        ("g,Day 1,Day 2|Total,3,6|A,1,2|B,2,4", "", 3, "1 total"),
    ],
)
def test_which_rows_are_totals(text, flags, total, note):
    outcome = data(text, f"--combine sum {flags}")
    assert outcome.series[1] == total and note in outcome.said


@pytest.mark.parametrize(
    "text",
    [
        "t,age,sex,n|1,All,M,1|1,All,F,2|1,young,All,2|1,old,All,1|1,All,All,3",
        "t,place,sex,n|1,N,M,1|1,N,All,1|1,S,All,2",
    ],
)
def test_totals_without_clear_parts_are_asked_about(text):
    assert [outcome.series for outcome in follow(text, "--combine sum")] == [{1: 3}]


# Clocks in central Europe went forward on 29 March 2020.
SPRING = (
    "date,n|2020-03-28T00:00:00+01:00,5|2020-03-29T00:00:00+01:00,6"
    "|2020-03-30T00:00:00+02:00,7|2020-03-31T00:00:00+02:00,8"
)


@pytest.mark.parametrize(
    ("flags", "hours", "values"),
    [
        ("", [0, 24, 47, 71], [5, 6, 7, 8]),
        ("--start 2020-03-29 --end 2020-03-30", [0, 23], [6, 7]),
        ("--origin 2020-03-28 --start 2020-03-30", [47, 71], [7, 8]),
        ("--end 2020-03-29T22:00Z", [0, 24, 47], [5, 6, 7]),
        ("--end 2020-03-29T22:00", [0, 24], [5, 6]),
    ],
)
def test_zones_keep_elapsed_times_and_written_days(flags, hours, values):
    outcome = data(SPRING, f"{flags} --unit hours")
    assert outcome.time == pytest.approx(hours) and outcome.columns["n"] == values


@pytest.mark.parametrize("zone", ["+01:00", "-13:00", "Z"])
def test_cases_are_counted_on_the_day_written(zone):
    stamps = ["01T00:00", "02T00:00", "02T12:00"]
    text = "|".join(["id,onset", *(f"a,2020-03-{stamp}{zone}" for stamp in stamps)])
    outcome = data(text, "--combine count")
    assert outcome.series == {0: 1, 1: 2} and "since 2020-03-01." in outcome.said


@pytest.mark.parametrize(
    ("names", "flags", "times"),
    [
        ("W51,W52,W01,W02", "", [51, 52, 53, 54]),
        ("W51,W52,W1,W2", "", [51, 52, 53, 54]),
        ("W51,W52,W01,W02", "--time header:week", [51, 52, 53, 54]),
        ("51,52,1,2", "--time header:week", [51, 52, 53, 54]),
        ("Nov,Dec,Jan,Feb", "--time header", [11, 12, 13, 14]),
    ],
)
def test_numbered_weeks_as_names(names, flags, times):
    (outcome,) = follow(f"Region,{names}|A,1,2,3,4|B,4,5,6,7", flags)
    assert outcome.time == times and outcome.columns == {"value": [1, 2, 3, 4]}


def test_short_names_are_offered_as_the_times():
    (outcome,) = follow("Region,Q1,Q2|A,5,6")
    assert outcome.series == {1: 5, 2: 6}


@pytest.mark.parametrize(
    "mark", ["*", "**", "†", " ‡", "²", " [note 1]", "[1]", " (provisional)", " (p)"]
)
def test_footnote_marks(mark):
    for first, second in (("2020", "2021"), ("2020-03-01", "2020-03-02")):
        text = f"when,n|{first}{mark},12{mark}|{second},15{mark}|* provisional"
        outcome = data(text, "--time when")
        assert outcome.columns == {"n": [12, 15]} and "3 cells" in outcome.said
        assert outcome.time[1] - outcome.time[0] == 1


@pytest.mark.parametrize("cell", ["10⁵", "12 (3)", "12 [3]", "12 d", "12 (thousands)"])
def test_what_may_change_a_value_is_no_footnote(cell):
    assert f"'{cell}' is not a number" in data(f"t,n|1,5|2,{cell}|3,6").said


def test_options_may_name_a_cell_with_its_mark():
    assert data("t,n|1,5|2,12*", "--missing 12*").series == {1: 5, 2: None}
    assert data("t,k,n|1,1,5|1,1*,6", "--where k=1* --columns n").series == {1: 6}


def test_eurostat_flags():
    (outcome,) = follow("geo\\time\t2020\t2019\t2018|AT\t12 p\t11\t: c|BE\t5\t6\t7")
    assert outcome.series == {2018: None, 2019: 11, 2020: 12}


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("Year,Week", ["2020,52", ",53", "2021,1", ",2"], WEEKLY),
        ("Year,Week", ["2021,2", ",1", "2020,53", ",52"], WEEKLY[::-1]),
        ("year,month,day", ["2020,1,30", ",,31", ",2,1"], [0, 1, 2]),
        ("rok,kwartał", ["2020,III", "2020,IV", "2021,I"], [0, 92, 184]),
        ("trimestre", ["IV trimestre 2020", "I trimestre 2021"], [0, 92]),
        ("when", ["Week ending 6 March 2020", "Week ending 13 March 2020"], [0, 7]),
        ("week", ["08/03/2020 - 14/03/2020", "15/03/2020 - 21/03/2020"], [0, 7]),
    ],
)
def test_times_as_reports_write_them(header, rows, expected):
    assert times_of(header, rows) == expected


def test_cases_by_week_ending_are_counted_by_week():
    text = "id,week|1,w/e 6 March 2020|2,w/e 20 March 2020"
    assert data(text, "--combine count").series == {0: 1, 7: 0, 14: 1}


def test_a_header_in_two_rows():
    groups = [None, "Cases", None, "Deaths", None]
    rows = [groups, ["Date", *"MFMF"], [datetime.date(2020, 3, 1), 1, 2, 3, 4]]
    expected = {"Cases M": [1], "Cases F": [2], "Deaths M": [3], "Deaths F": [4]}
    assert data(workbook(rows)).columns == expected
    assert data("t,Cases,,Deaths,|,M,F,M,F|0,1,2,3,4").columns == expected


def test_a_week_split_by_new_year_can_be_added_up():
    added, _ = follow("year,week,n|2020,52,5|2020,53,3|2021,53,4|2021,1,8")
    assert added.series == {0: 5, 7: 7, 14: 8}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Year,Quarter,n|2019/20,Q1,5|2019/20,Q2,6", "may start in any month"),
        ("quarter,n|2019/20 Q3,1|2019/20 Q4,2", "may start in any month"),
        ("year,week,n|2020,52,5|2021,0,6|2021,1,7", "cuts its weeks at New Year"),
        ("month,n|2020.1,1|2020.12,2", "could end in 1 or in 10"),
        ("year,week,n|2020,51,1|,52,2|,1,3", "the time is missing"),
        ("year,week,n|2020,1,1|2020,2,2|,3,3", "the time is missing"),
    ],
)
def test_what_the_file_does_not_say_is_refused(text, message):
    outcome = data(text)
    assert message in outcome.said and not advice(outcome)
