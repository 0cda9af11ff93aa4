"""Times in their many spellings. Expected days are counted on the calendar."""

import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import data

WEEKLY = [0, 7, 14, 21]
MONTHLY = [0, 30, 61, 92]  # November, December, January and February
QUARTERLY = [0, 92, 184, 275]  # from July 2019; 2020 is a leap year


def table(header, *times):
    """A file whose last column numbers its rows."""
    rows = [f"{time},{index}" for index, time in enumerate(times)]
    return "|".join([f"{header},n", *rows])


def assert_times(outcome, expected):
    assert outcome.series == {time: index for index, time in enumerate(expected)}


@pytest.mark.parametrize(
    ("file", "flags", "times", "values", "note"),
    [
        ("yyyyww.csv", "", WEEKLY, [50, 80, 110, 140], "ISO weeks"),
        ("yyyyww.csv", "--weeks mmwr", WEEKLY, [50, 80, 110, 140], "2018-12-16"),
        ("year_week_local.csv", "", [*WEEKLY, 28], [1, 0, 3, 13, 211], "year+week"),
        (
            "year_week_local.csv",
            "--time år+veckonummer --weeks iso",
            [*WEEKLY, 28],
            [1, 0, 3, 13, 211],
            "year+week",
        ),
        ("ano_se.csv", "--time ano+SE", WEEKLY, [1, 4, 9, 20], "year+week"),
        (
            "year_quarter.csv",
            "--time year+quarter",
            QUARTERLY,
            [10, 12, 15, 19],
            "each quarter",
        ),
        (
            "year_biweek.csv",
            "--time year+biweek",
            [0, 14, 28, 42],
            [10, 12, 15, 19],
            "biweek 1 is",
        ),
        ("end_as_written.csv", "--end 30.04.2020", [0, 1, 2], [5, 7, 4], "3 of 4"),
        (
            "week53_january.csv",
            "--time year+weekofyear --where city=sj",
            [*WEEKLY, 28],
            [36, 31, 30, 32, 28],
            "is that of 1992",
        ),
        ("day_called_date.csv", "", [0, 1, 2, 3, 4], [4, 6, 9, 13, 20], "month+day"),
        (
            "month_day_no_year.csv",
            "--time month+day",
            [0, 1, 31, 32],
            [4, 6, 9, 13],
            "assumed",
        ),
        ("year_dash_week.csv", "", [*WEEKLY, 28], [4, 6, 9, 13, 20], "weeks"),
        ("year_dash_week.csv", "--weeks iso", [*WEEKLY, 28], [4, 6, 9, 13, 20], "ISO"),
        ("no_year.csv", "", [0, 1, 2, 3], [4, 6, 9, 13], "2001, which is assumed"),
        ("labelled_weeks_footnotes.csv", "", [1, 2, 3], [40, 65, 90], "footer"),
        ("exact_duplicates.csv", "", [2001, 2002], [40, 55], "exact duplicate"),
        (
            "typo_outside_range.csv",
            "--end 2021-05-15",
            [0, 1, 2],
            [4, 6, 9],
            "'16.05,2021'",
        ),
        ("typo_outside_range.csv", "--start 17.05.2021", [0], [20], "'16.05,2021'"),
        (
            "wide_dates.csv",
            "--where Country/Region=Aland",
            [0, 1, 2],
            [0, 2, 5],
            "names",
        ),
        (
            "linelist.csv",
            "--combine count",
            [0, 1, 2, 3],
            [1, 2, 0, 1],
            "1 undated case",
        ),
    ],
)
def test_sample_files(file, flags, times, values, note):
    outcome = data(file, flags)
    assert outcome.series == dict(zip(times, values, strict=True))
    assert note in outcome.said and len(outcome.columns) == 1


@pytest.mark.parametrize(
    ("name", "spelling"),
    [
        ("when", "{y}-W{n:02}"),
        ("when", "{y}W{n}"),
        ("when", "W{n:02} {y}"),
        ("when", "{y} week {n}"),
        ("when", "KW {n}/{y}"),
        ("when", "Semana {n:02} de {y}"),
        ("when", "{y}年第{n}周"),
        ("when", "{y}-W{n:02}-1"),
        ("when", "{y}-S{n:02}"),
        ("when", "{y}-{n:02}"),
        ("t", "{y}{n:02}"),
        ("epiweek", "{y}{n:02}.0"),
        ("YearWeek", "{y}_{n}"),
        ("Meldewoche", "{n}/{y}"),
        ("semaine", "{y}.{n:02}"),
    ],
)
def test_weeks_in_one_column(name, spelling):
    weeks = [(2018, 51), (2018, 52), (2019, 1), (2019, 2)]
    text = table(name, *(spelling.format(y=y, n=n) for y, n in weeks))
    assert_times(data(text), WEEKLY)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (table("when", "2019Q3", "2019-Q4", "Q1 2020", "2Q2020"), QUARTERLY),
        (table("when", "2019-T3", "2019-T4", "2020-T1", "2020-T2"), QUARTERLY),
        (table("quarter", 20193, 20194, 20201, 20202), QUARTERLY),
        (table("quarter", "2019-3", "2019-4", "2020-1", "2020-2"), QUARTERLY),
        (table("when", "2019M11", "2019M12", "2020M01", "2020M02"), MONTHLY),
        (table("when", "nov. 2019", "déc. 2019", "janv. 2020", "févr. 2020"), MONTHLY),
        (table("when", "2019年11月", "2019年12月", "2020年1月", "2020年2月"), MONTHLY),
        (table("when", "2019-11", "2019-12", "2020-01", "2020-02"), MONTHLY),
        (table("t", 201911, 201912, 202001, 202002), MONTHLY),
        (table("month", 202001, 202002), [0, 31]),
        (table("week", 202001, 202002), [0, 7]),
        (table("date", "2020-01", "2020-02"), [0, 31]),
        (table("when", "2019H2", "2020H1"), [0, 184]),
        (table("season", "2010-11", "2011-12"), [2010, 2011]),
        (table("t", 100001, 100002), [100001, 100002]),
        (table("year", 2020.01, 2020.02), [2020.01, 2020.02]),
        (table("date", 15032020, 16032020, 1042020), [0, 1, 17]),
        (table("when", "Day 1", "Day 2", "Day 10"), [1, 2, 10]),
        (table("when", "1ª semana", "2ª semana"), [1, 2]),
        (table("s,week", "2017/18,52", "2017/18,1", "2018/19,52"), [0, 7, 364]),
        (table("s,week", "2018-19,40", "2018-19,39", "2019-20,40"), [0, 357, 364]),
        (table("when", "März", "April", "Mai"), [3, 4, 5]),
        (table("time", "12:00:00", "36:00:00", "2 days 00:00:00"), [0.5, 1.5, 2]),
    ],
)
def test_other_periods(text, expected):
    assert_times(data(text), expected)


@pytest.mark.parametrize(
    "header",
    [
        "Jahr,Kalenderwoche",
        "année,semaine",
        "año,semana_epidemiologica",
        "anno,settimana",
        "jaar,weeknummer",
        "vuosi,viikko",
        "rok,tydzień",
        "yıl,hafta",
        "год,неделя",
        "年,週",
        "MMWR_Year,MMWR_Week",
    ],
)
def test_words_for_year_and_week(header):
    text = table(header, "2020,1", "2020,2", "2020,3", "2020,4")
    first, second = header.split(",")
    for flags in ("", f"--time {first}+{second}", f"--time {second}+{first}"):
        assert_times(data(text, flags), WEEKLY)


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("ano,mês", ["2020,1", "2020,2"], [0, 31]),
        ("Jahr,Quartal", ["2020,1", "2020,2"], [0, 91]),
        ("year,p", ["2019,Q4", "2020,Q1"], [0, 92]),
        ("y,m,d", ["2020,1,2", "2020,2,1"], [0, 30]),
        ("Tag,Monat,Jahr", ["31,Dezember,2019", "1,Januar,2020"], [0, 1]),
        ("a,b,c", ["2020,1,31", "2020,2,1"], [0, 1]),
        ("year,dayofyear", ["2020,366", "2021,1"], [0, 1]),
        ("year,fortnight", ["2020,1", "2020,2"], [0, 14]),
        ("year,b", ["2019,12", "2020,1"], [0, 31]),
        ("year,b", ["2019,52", "2020,1"], [0, 7]),
        ("year,month", ["99,12", "00,1"], [0, 31]),
        ("year,date", ["2019,31 Dec", "2020,1 Mar"], [0, 61]),
        ("date,time", ["2020-03-01,18:00", "2020-03-02,06:00"], [0, 0.5]),
    ],
)
def test_times_in_several_columns(header, rows, expected):
    flags = f"--time {header.replace(',', '+')}"
    assert_times(data(table(header, *rows), flags), expected)


@pytest.mark.parametrize(
    "rows",
    [
        ["2010,51", "2011,52", "2011,1", "2011,2"],  # 1 January 2011 is in week 52
        ["2019,51", "2019,52", "2019,1", "2020,2"],  # 30 December 2019 is in week 1
        ["2021,53", "2021,1", "2021,2", "2021,3"],
        ["2018,51", "2018,52", "2018,1", "2018,2"],  # a season, by its first year
        ["2016,52", "2016,53", "2016,1", "2016,2"],  # and by its second
    ],
)
def test_weeks_around_new_year(rows):
    assert_times(data(table("year,week", *rows)), WEEKLY)
    assert_times(data(table("year,week", *rows[::-1])), WEEKLY[::-1])


def test_numbers_that_start_again_count_on():
    weeks = table("week", 51, 52, 1, 2)
    assert_times(data(weeks), [51, 52, 53, 54])
    assert_times(data(weeks, "--end 1"), [51, 52, 53])
    assert_times(data(weeks, "--time week:number"), [51, 52, 1, 2])
    assert_times(data(table("month", "Nov", "Dec", "Jan")), [11, 12, 13])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("31. März", "1. April"),
        ("31 mars", "1er avril"),
        ("31 de marzo", "1 de abril"),
        ("31 maggio", "1 giugno"),
        ("31 maart", "1 apr."),
        ("31 de outubro", "1 de novembro"),
        ("31 października", "1 listopada"),
        ("30. června", "1. července"),
        ("30. marraskuuta", "1. joulukuuta"),
        ("31 мая", "1 июня"),
        ("31 Ağustos", "1 Eylül"),
        ("Tue 31 Dec", "Wed 1 Jan"),
        ("March 31st", "April 1st"),
        ("31-Mar", "01-Apr"),
    ],
)
def test_month_names_with_and_without_a_year(first, second):
    assert_times(data(table("when", first, second)), [0, 1])
    year = 2020 if "Jan" in second else 2019
    assert_times(data(table("when", f"{first} 2019", f"{second} {year}")), [0, 1])


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        (table("date", "30.03.", "01.04."), "", [0, 2]),
        (table("date", "30.03", "01.04"), "", [0, 2]),
        (table("date", "3/30", "4/1"), "", [0, 2]),
        (table("date", "3月30日", "4月1日"), "", [0, 2]),
        (table("date", "2 Jan", "1 Jan", "31 Dec"), "", [2, 1, 0]),
        (table("date", "1 Jan", "30 Dec", "2 Jan", "31 Dec"), "", [2, 0, 3, 1]),
        (table("date", "28 Feb", "29 Feb", "1 Mar"), "", [0, 1, 2]),
        (table("date", "31 Dec", "29 Feb", "1 Mar"), "", [0, 60, 61]),
        (table("date", "28 Feb", "1 Mar"), "--origin 2024-02-27", [1, 3]),
        (table("date", "31 Dec", "1 Mar"), "--origin 2024-01-01", [-1, 60]),
        (table("date", "28 Feb", "1 Mar"), "--end 2023-12-31", [0, 1]),
        (table("year,date", "2024,28 Feb", "2024,1 Mar"), "", [0, 2]),
    ],
)
def test_dates_without_a_year(text, flags, expected):
    assert_times(data(text, flags), expected)


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("date", ["30.04.2020", "01.05.2020", "02.05.2020", "03.05.2020"]),
        ("date", ["4/30/20", "5/1/20", "5/2/20", "5/3/20"]),
        ("date", ["20200430", "20200501", "20200502", "20200503"]),
        ("date", ["43951", "43952", "43953", "43954"]),
        ("date", ["30 Dec", "31 Dec", "1 Jan", "2 Jan"]),
        ("week", ["201851", "201852", "201901", "201902"]),
        ("week", ["2021-01", "2021-02", "2021-03", "2021-04"]),
        ("week", ["2020-W09", "2020-W10", "2020-W11", "2020-W12"]),
        ("when", ["2019Q3", "2019Q4", "2020Q1", "2020Q2"]),
        ("when", ["Week 1", "Week 2", "Week 3", "Week 4"]),
        ("year,week", ["2020,1", "2020,2", "2020,3", "2020,4"]),
        ("month,day", ["3,1", "3,2", "4,1", "4,2"]),
    ],
)
def test_start_end_and_origin_as_the_file_writes_them(header, rows):
    _, start, end, _ = (row.replace(",", "+") for row in rows)
    flags = f"--start '{start}' --end '{end}' --origin '{end}'"
    outcome = data(table(header, *rows), flags)
    assert list(outcome.series.values()) == [1, 2] and outcome.time[1] == 0


def test_an_end_includes_its_whole_period():
    text = table("date", "2020-03-01", "2020-03-31", "2020-12-31", "2021-01-01")
    for end, count in (("2020-W09", 1), ("2020-03", 2), ("2020Q1", 2), ("2020", 3)):
        assert len(data(text, f"--end {end}").time) == count


@pytest.mark.parametrize(
    ("flags", "note"),
    [
        ("--weeks iso", "weeks has no effect"),
        ("--dayfirst", "dayfirst has no effect"),
        ("--decimal ,", "decimal has no effect"),
        ("--missing -999", "missing has no effect for '-999'"),
    ],
)
def test_a_flag_with_nothing_to_act_on_is_named(flags, note):
    text = table("date", "2020-03-01", "2020-03-02")
    assert note in data(text, flags).said and "no effect" not in data(text).said


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (table("t", 61, 62), "--time t:week", "cannot be read as t:week"),
        (table("t", 1, 2), "--time t:eon", "Choose from: day, week"),
        (table("t", 202001, 202060), "--weeks iso", "2020 has no week 60"),
        (table("t", 1, 2), "--end 2020-03-01", "end must be a number"),
        (table("date", "2020-03-01"), "--end soon", "end must be a date"),
        (table("time", "22:00", "23:00", "00:00"), "", "pass midnight"),
        ("typo_outside_range.csv", "--end 2021-05-16", "'16.05,2021' is not a valid"),
        ("wide_dates.csv", "--time 1/22/20", "names of the columns"),
    ],
)
def test_refusals_name_their_cause(text, flags, message):
    outcome = data(text, flags)
    assert outcome.time is None and message in outcome.said


@given(
    st.dates(datetime.date(1950, 1, 1), datetime.date(2050, 1, 1)),
    st.integers(3, 120),
    st.sampled_from(["{0}-W{1:02}", "{0}{1:02}", "{0}-{1:02}", "{0},{1}", "{2},{1}"]),
    st.booleans(),
)
def test_any_run_of_iso_weeks_is_seven_days_apart(first, count, spelling, backward):
    """The weeks come from Python's calendar. Field 2 is the year of the date itself."""
    days = [first + datetime.timedelta(weeks=index) for index in range(count)]
    rows = [spelling.format(*day.isocalendar()[:2], day.year) for day in days]
    step = -1 if backward else 1
    text = table("year,week" if "," in spelling else "week", *rows[::step])
    assert_times(data(text), list(range(0, 7 * count, 7))[::step])
